"""Short misfits, as when a wheel slips, which widen the error bars round them and fail no check.

The scans that follow one either mend the error, or add it to all the others, or lose the scene.
The checks of the whole run see the last two. At the end of a run no scans follow, so there a short
misfit does fail.
"""

from __future__ import annotations

import math
from typing import NamedTuple, Self

import numpy as np

from scpf_torch.checks.stretches import Stretches
from scpf_torch.kernels.compiled.jit import Floats

FEW_SCANS = 10  # about as many as a filter needs to get over a bad one


def long(stretches: Stretches) -> np.ndarray:
    """(W,) which stretches are too long to be episodes: a quarter of the run, and 10 scans."""
    return np.asarray(stretches.lasting & (stretches.lengths >= FEW_SCANS))


def judged(stretches: Stretches) -> np.ndarray:
    """(W,) the stretches in which a misfit fails a check: the long ones, and the last."""
    return np.asarray(long(stretches) | (stretches.bounds[1] > len(stretches.times) - FEW_SCANS))


class Episodes(NamedTuple):
    """(B,) the `first` and `last` time of each, and the `ratio` of variances that it calls for."""

    first: Floats
    last: Floats
    ratio: Floats

    @classmethod
    def of(cls, stretches: Stretches, ratios: Floats) -> Self:
        """The short stretches whose ratios (W,) are above 1."""
        chosen = (ratios > 1) & ~long(stretches)
        starts, stops = (x[chosen] for x in stretches.bounds)
        return cls(stretches.times[starts], stretches.times[stops - 1], ratios[chosen])

    def around(self, times: Floats, memory: float) -> Floats:
        """(T,) the factors on the variance of a quantity that averages `memory` of these times."""
        ratios = np.ones(len(times))
        for first, last, ratio in zip(*self, strict=True):
            rows = ratios[times.searchsorted(first) : times.searchsorted(last, "right")]
            np.maximum(rows, 1 + (ratio - 1) * min(len(rows) / memory, 1), out=rows)
        return ratios

    def note(self, stretches: Stretches) -> str:
        """A sentence on the worst episode, to append to a message, or "" if there is none."""
        if not len(self.ratio):
            return ""
        first, last, ratio = (x[self.ratio.argmax()] for x in self)
        return (
            f". It is larger for a while, so error bars are widened, by up to "
            f"{math.sqrt(ratio):.2g} at {stretches.wording.span(first, last)}"
        )
