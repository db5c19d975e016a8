"""The step-by-step form, for live data."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from scpf_torch.checks.hindsight import lapses, mended
from scpf_torch.checks.matching import Matched
from scpf_torch.checks.record import FitRecord, match, split_totals
from scpf_torch.checks.review import reviewed, series
from scpf_torch.core.columns import Arrays, nest, part
from scpf_torch.core.scans import Scan
from scpf_torch.errors import InputError
from scpf_torch.inference.engine import Belief
from scpf_torch.inference.filter import ScanFilter
from scpf_torch.inference.smc import ImpossibleScan
from scpf_torch.kernels.interface import UpdateTerms
from scpf_torch.model.base import Model
from scpf_torch.smoothing.trajectories.tables import smoothed_objects
from scpf_torch.workflow.result import Result


def _recorded(record: FitRecord, step: int, scan: Scan, belief: Belief) -> Matched:
    """Add the fit of a scan to a record."""
    matched, checksum = match(belief.terms())
    record.add(step, scan.time, scan.sensor, checksum, matched)
    for site, moments in belief.noise.items():
        record.add_noise(scan.time, site, *moments)
    return matched


class Filter(ScanFilter):
    __doc__ = ScanFilter.__doc__

    def __init__(self, model: Model, *, history: bool = False, **options: Any) -> None:
        super().__init__(model, history=history, **options)
        self._record = FitRecord() if history else None
        self._terms: Callable[[], UpdateTerms] | None = None
        self._matched: Matched | None = None

    def _review(self, scan: Scan, belief: Belief) -> None:
        self._terms, self._matched = belief.terms, None
        if self._record is not None:
            self._matched = _recorded(self._record, self.steps, scan, belief)

    def last_fit(self) -> dict[str, float]:
        """How well the last scan fitted: the columns that the checks add to `Result.diagnostics`.

        It needs no history, so a live filter can be watched by it.
        """
        if self._terms is None:
            raise InputError("last_fit needs a step first")
        totals = split_totals((self._matched or match(self._terms())[0]).totals[None])
        return {name: float(values[0]) for name, values in series(*totals).items()}

    def result(self, time_name: str = "time") -> Result:
        """Everything so far, checked, and smoothed unless the option `smooth` is off."""
        own, past = self._checked(time_name), self._past
        return own if past is None else smoothed_objects(self, own, own, past, past)

    def _checked(self, time_name: str) -> Result:
        """The result with the objects as each scan left them."""
        result = Result(**vars(self._tables(time_name)))
        assert self._record is not None
        axes = (*self.model.axes, *self.model.optional_axes)
        causal = reviewed(result, self._record, axes)
        if not (self.options.smooth and self._program.plan.static and lapses(causal)):
            return causal
        record, scans = FitRecord(), self._past
        assert self._engine is not None and scans is not None
        try:
            with self._running(0):
                evidence = self._engine.hindsight(
                    scans, lambda k, x: _recorded(record, k, scans[k], x)
                )
        except ImpossibleScan:
            return causal
        return mended(causal, reviewed(result, record, axes), evidence)

    def state(self) -> Arrays:
        """Plain arrays from which a filter with the same model and options can `restore` itself."""
        return super().state() | nest(checks={} if self._record is None else self._record.state())

    def restore(self, state: Arrays) -> None:
        """Continue from a `state`, exactly as the filter that gave it would.

        If the state holds no record of the fit, the checks cover only the scans to come.
        """
        super().restore(state)
        self._terms = None
        if self._record is not None:
            self._record = FitRecord(part(state, "checks"))
