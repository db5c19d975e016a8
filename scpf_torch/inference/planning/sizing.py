"""Spending the budget of particles on the sites that must be sampled."""

from __future__ import annotations

from typing import NamedTuple

# A particle with a Gaussian part costs about five without, and fewer are needed. One that
# Metropolis steps move costs more than two, and they keep it from being a copy.
_GAUSSIAN_COST, _MOVED_COST, _HYPOTHESIS_COST = 5, 2, 20
_FEWEST_GROUPS = 16  # enough to fit a Metropolis proposal to
# Under static sites, a group must be large enough to estimate a likelihood. These divide the budget
# into the number of groups and into their size, without a Gaussian part and with one.
_NESTED = {False: (10, 15), True: (15, 30)}


class Sizes(NamedTuple):
    """The fields of `Plan` with these names."""

    groups: int
    group_size: int
    hypotheses: int


def sizes(budget: int, gaussian: bool, static: bool, inner: bool) -> Sizes:
    """The sizes for a run with or without a Gaussian part, sampled constants, and other draws."""
    groups, size = 1, 1
    if static and inner:
        groups, size = (max(budget // x, 2) for x in _NESTED[gaussian])
    elif static or inner:
        alone = budget // (_MOVED_COST if static else 1)
        number = max(budget // _GAUSSIAN_COST, 2) if gaussian else alone
        groups, size = (number, 1) if static else (1, number)
    hypotheses = max(budget // _HYPOTHESIS_COST, 1) if gaussian and not (static or inner) else 1
    return Sizes(max(groups, _FEWEST_GROUPS) if static else 1, size, hypotheses)
