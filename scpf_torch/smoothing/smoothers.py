"""The table of smoothers, and the choice among them for a run."""

from __future__ import annotations

from collections.abc import Sequence

from scpf_torch.core.scans import Scan
from scpf_torch.errors import InputError
from scpf_torch.model.program import Program
from scpf_torch.smoothing.interface import Smoother
from scpf_torch.smoothing.known_count import KnownCount
from scpf_torch.smoothing.parent import ParentPaths
from scpf_torch.smoothing.static_map.smoother import StaticMap
from scpf_torch.smoothing.trajectories.tables import WholeTrajectories

# A run's smoothers take their turns in this order, within each stage.
SMOOTHERS: dict[str, Smoother] = {
    "parent": ParentPaths(),
    "static map": StaticMap(),
    "trajectories": WholeTrajectories(),
    "known count": KnownCount(),
}


def register_smoother(name: str, smoother: Smoother) -> None:
    """Make a smoother of your own available under a new name. It runs after the built-in ones."""
    if not isinstance(smoother, Smoother):
        raise InputError(f"a smoother must be an instance of Smoother, not {smoother!r}")
    # The same class may come again, as when a notebook's cell is run twice.
    if type(SMOOTHERS.get(name, smoother)).__qualname__ != type(smoother).__qualname__:
        raise InputError(f"there is already a smoother called {name!r}")
    SMOOTHERS[name] = smoother


def smoother_named(name: str) -> Smoother:
    """The smoother of this name."""
    if name not in SMOOTHERS:
        raise InputError(f"unknown smoother {name!r}; the choices are {', '.join(SMOOTHERS)}")
    return SMOOTHERS[name]


def choose_smoothers(program: Program, scans: Sequence[Scan]) -> tuple[str, ...]:
    """The names of the smoothers that a run gets: the default ones and those asked for.

    A model may name one that suits only some of its settings. The caller's must all apply.
    """
    asked = program.options.smoothers
    for name in asked or ():
        if not smoother_named(name).applies(program, scans):
            raise InputError(f"the smoother {name!r} does not apply to this model and these scans")
    wanted = {smoother_named(x) for x in (program.model.smoothers if asked is None else asked)}
    staged = sorted(
        SMOOTHERS.items(), key=lambda x: (not x[1].before_checks, not x[1].before_refine)
    )
    return tuple(
        name
        for name, smoother in staged
        if (smoother.by_default or smoother in wanted) and smoother.applies(program, scans)
    )
