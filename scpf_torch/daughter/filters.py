"""The table of daughter filters."""

from __future__ import annotations

from scpf_torch.core.counts import Cardinality, Panjer, Poisson
from scpf_torch.daughter.bernoulli import MultiBernoulli
from scpf_torch.daughter.interface import DaughterFilter
from scpf_torch.errors import InputError

FILTERS: dict[str, DaughterFilter] = {
    "phd": DaughterFilter(Poisson),
    "so-phd": DaughterFilter(Panjer),
    "cphd": DaughterFilter(Cardinality),
    "pmb": MultiBernoulli(Poisson),
}


def register_filter(name: str, filter: DaughterFilter) -> None:
    """Make a filter of your own available under a new name, wherever a filter is named."""
    if not isinstance(filter, DaughterFilter):
        raise InputError(f"a filter must be an instance of DaughterFilter, not {filter!r}")
    # The same class may come again, as when a notebook's cell is run twice.
    if type(FILTERS.get(name, filter)).__qualname__ != type(filter).__qualname__:
        raise InputError(f"there is already a filter called {name!r}")
    FILTERS[name] = filter


def filter_named(name: str) -> DaughterFilter:
    """The filter of this name."""
    if name not in FILTERS:
        raise InputError(f"unknown filter {name!r}; the choices are {', '.join(FILTERS)}")
    return FILTERS[name]
