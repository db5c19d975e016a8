"""The table of daughter filters."""

from __future__ import annotations

from functools import singledispatch

from scpf_torch.daughter.bernoulli import MultiBernoulli
from scpf_torch.daughter.extended.filter import ExtendedObjects
from scpf_torch.daughter.interface import DaughterFilter
from scpf_torch.daughter.phd import CPHD, PHD, SecondOrderPHD
from scpf_torch.errors import InputError

FILTERS: dict[str, DaughterFilter] = {
    "phd": PHD(),
    "so-phd": SecondOrderPHD(),
    "cphd": CPHD(),
    "pmb": MultiBernoulli(),
    "extended": ExtendedObjects(),
}


@singledispatch
def as_filter(filter: object) -> DaughterFilter:
    """The filter itself. A class with another interface may register an adapter here."""
    if not isinstance(filter, DaughterFilter):
        raise InputError(f"a filter must be an instance of DaughterFilter, not {filter!r}")
    return filter


def register_filter(name: str, filter: DaughterFilter) -> None:
    """Make a filter of your own available under a new name, wherever a filter is named."""
    filter = as_filter(filter)
    # The same class may come again, as when a notebook's cell is run twice.
    if FILTERS.get(name, filter).class_name != filter.class_name:
        raise InputError(f"there is already a filter called {name!r}")
    FILTERS[name] = filter


def filter_named(name: str) -> DaughterFilter:
    """The filter of this name."""
    if name not in FILTERS:
        raise InputError(f"unknown filter {name!r}; the choices are {', '.join(FILTERS)}")
    return FILTERS[name]
