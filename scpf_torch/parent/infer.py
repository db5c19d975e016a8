"""The batch form: a whole recording in, a `Result` out."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

from scpf_torch.parent.budget import check_memory
from scpf_torch.parent.filter import Estimate, Filter
from scpf_torch.parent.model import Model
from scpf_torch.parent.program import Program
from scpf_torch.parent.result import Result
from scpf_torch.scans import Recording, Scan, checked


class Observer:
    """Follows a run of `infer`: a progress bar, a log, a checkpoint. Override what you need."""

    def start(self, tracker: Filter, total: int) -> None:
        """Called before the first of `total` scans. If it restores the filter, the run resumes."""

    def step(self, tracker: Filter, estimate: Estimate) -> None:
        """Called after each scan."""


def infer(
    model: Model, scans: Iterable[Scan], *, observers: Sequence[Observer] = (), **options: Any
) -> Result:
    """Estimate a model's parent and objects from scans in the order of their times.

    The other keyword arguments, such as `filter`, `method` and `particles`, are those of `Options`.
    """
    scans = checked(scans)
    check_memory(Program(model, **options), scans)
    tracker = Filter(model, history=True, **options)
    prepared = model.prepare(scans, tracker.options)
    for observer in observers:
        observer.start(tracker, len(prepared))
    for index in range(tracker.steps, len(prepared)):
        estimate = tracker.step(prepared[index])
        for observer in observers:
            observer.step(tracker, estimate)
    time_name = scans.time_name if isinstance(scans, Recording) else "time"
    return model.refine(tracker.result(time_name), scans)
