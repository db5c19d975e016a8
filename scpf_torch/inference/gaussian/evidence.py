"""The evidence under a Gaussian parent, scan by scan, as a differentiable function.

There is one hypothesis, in which all modes of a scan are merged, and nothing is drawn. The gradient
is the exact derivative of the value, given the discrete choices of the search, gating and merging.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager

import torch
from pyro import poutine
from torch import Tensor

from scpf_torch.core.birth import newborn_of
from scpf_torch.core.counts import Poisson
from scpf_torch.core.scans import Scan
from scpf_torch.daughter.bernoulli import MultiBernoulli
from scpf_torch.daughter.phd import PHD
from scpf_torch.errors import InputError
from scpf_torch.inference.gaussian.program import RANK, GaussianProgram, GaussianStepInfo
from scpf_torch.inference.population import joined_entries
from scpf_torch.kernels.compiled.modes import MERGED
from scpf_torch.model.program import DAUGHTER


class Evidence:
    """The steps of a program whose plan samples nothing, for N rows at once.

    Args:
        program: The program, with its plan. It serves this object alone from now on.
        rows: N.
        own_parameters: Whether tensors of the model have the batch shape (N,), with a value for
            each row. The model is then called with exactly N rows at a time.
    """

    def __init__(
        self, program: GaussianProgram, rows: int = 1, own_parameters: bool = False
    ) -> None:
        if sampled := program.plan.sampled:
            raise InputError(f"the site {min(sampled)!r} is sampled, so the evidence is random")
        self.program, self.rows = program, rows
        program.tangents.apart = own_parameters and rows > 1
        self._joinable: dict[str | None, bool] = {}  # by sensor

    @contextmanager
    def _running(self) -> Iterator[None]:
        # Parameters stay in sight, so that SVI finds any that the model's methods ask for.
        with self.program.defaults(), poutine.block(hide_fn=lambda site: site["type"] != "param"):
            yield

    def start(self) -> dict[str, Tensor]:
        """(N, ...) the state before the first scan."""
        with self._running():
            state, _ = self.program.started(self.rows)
            return state | {RANK: torch.full([self.rows], MERGED)}

    def step(
        self, state: Mapping[str, Tensor], scan: Scan, bounds: Sequence[int] | None = None
    ) -> tuple[dict[str, Tensor], Tensor]:
        """The state after a scan, and the scan's log density (N,), which may be minus infinity.

        With `bounds` (N + 1,) the rows are different recordings, and the scan holds the detections
        of all. Row n owns those from `bounds[n]` to before `bounds[n + 1]`.
        """
        is_shared = bounds is None or len(bounds) == 2 or not len(scan.detections)
        bounds = None if is_shared or bounds is None else [int(x) for x in bounds]
        with self._running():
            if bounds is None or self._can_join(state, scan):
                return self._step(state, scan, bounds)
            states, terms = zip(
                *(self._alone(state, scan, bounds, n) for n in range(len(bounds) - 1)), strict=True
            )
            after = joined_entries(states)
        # The rows share one clock, and number their objects from the greatest count of detections.
        clock = after[DAUGHTER + "clock"]
        return after | {DAUGHTER + "clock": clock.amax(0).expand_as(clock)}, torch.cat(terms)

    def _step(
        self, state: Mapping[str, Tensor], scan: Scan, bounds: Sequence[int] | None
    ) -> tuple[dict[str, Tensor], Tensor]:
        entries, info = self.program.filtered(state, scan, None, bounds)
        assert isinstance(info, GaussianStepInfo)
        return {**state, **entries, RANK: state[RANK]}, info.log_weight

    def _alone(
        self, state: Mapping[str, Tensor], scan: Scan, bounds: Sequence[int], row: int
    ) -> tuple[dict[str, Tensor], Tensor]:
        """The step (1, ...) of one row. A model with a parameter for each has to run for all."""
        own, scan = slice(row, row + 1), scan.select(slice(bounds[row], bounds[row + 1]))
        if not self.program.tangents.apart:
            return self._step({name: x[own] for name, x in state.items()}, scan, None)
        after, terms = self._step(state, scan, None)
        return {name: x[own] for name, x in after.items()}, terms[own]

    @torch.no_grad()
    def _can_join(self, state: Mapping[str, Tensor], scan: Scan) -> bool:
        """Whether the likelihood of this sensor's scans is a plain product over the detections."""
        program, rows = self.program, len(state[RANK])
        if type(program.filter) not in (PHD, MultiBernoulli) or scan.score is not None:
            return False
        if scan.sensor not in self._joinable:
            given = program.parent(state), program.after(scan.time - 1, scan).scan
            sensor, dynamics = (
                program.call(rows, x, *given) for x in (program.sensor, program.dynamics)
            )
            new = newborn_of(dynamics.birth, sensor, given[1], state[DAUGHTER + "means"].shape[-1])
            is_poisson = (
                isinstance(sensor.clutter.count, Poisson) or not program.filter.is_intensity
            )
            is_plain = not (getattr(sensor, "marks", None) or getattr(sensor, "returns", None))
            is_single = new.means.shape[-2] == len(scan.detections)
            self._joinable[scan.sensor] = (
                is_poisson and is_plain and is_single and not program.kinds
            )
        return self._joinable[scan.sensor]
