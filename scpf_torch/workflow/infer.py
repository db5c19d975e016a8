"""The batch form: a whole recording in, a `Result` out."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

from scpf_torch.core.scans import Recording, Scan, checked
from scpf_torch.parent.budget import check_memory
from scpf_torch.parent.model import Model
from scpf_torch.parent.observer import Observer
from scpf_torch.parent.program import Program
from scpf_torch.workflow.filter import Filter
from scpf_torch.workflow.result import Result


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
    tracker.preview(prepared)
    for observer in observers:
        observer.start(tracker, len(prepared))
    for index in range(tracker.steps, len(prepared)):
        estimate = tracker.step(prepared[index])
        for observer in observers:
            observer.step(tracker, estimate)
    time_name = scans.time_name if isinstance(scans, Recording) else "time"
    return model.refine(tracker.result(time_name), scans)
