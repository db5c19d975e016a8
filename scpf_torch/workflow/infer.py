"""The batch form: a whole recording in, a `Result` out."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from scpf_torch.core.axes import matched
from scpf_torch.core.scans import Recording, Scan
from scpf_torch.errors import InputError
from scpf_torch.evaluation.simulate import Simulation
from scpf_torch.inference.observer import Observer
from scpf_torch.inference.sampled.custom import Guide
from scpf_torch.io.results.checkpoint import Checkpoint
from scpf_torch.model.base import Model
from scpf_torch.workflow import stages
from scpf_torch.workflow.filter import Filter
from scpf_torch.workflow.progress import Bar
from scpf_torch.workflow.result import Result


def infer(
    model: Model,
    scans: Iterable[Scan],
    *,
    guide: Guide | None = None,
    observers: Sequence[Observer] = (),
    progress: bool | None = None,
    tensorboard: str | os.PathLike[str] | None = None,
    hparams: Mapping[str, Any] | None = None,
    truth: Mapping[str, Any] | pd.DataFrame | Simulation | None = None,
    **options: Any,
) -> Result:
    """Estimate a model's parent and objects from scans in the order of their times.

    Args:
        model: The model.
        scans: A `Recording`, as from `read_scans`, or any iterable of `Scan`.
        guide: A proposal for the sites of `transition`, called as `guide(parent, scan)` with the
            same arguments, like a guide of Pyro's `SMCFilter`. Every site is then sampled.
        observers: Each `Observer` is called before the first scan and after every one.
        progress: Whether to show a bar. By default one appears in a terminal or a notebook once
            the work has taken two seconds.
        tensorboard: A folder for a log of this run, live and then final. It replaces any earlier
            log of scpf's there, so give each run to be compared a folder of its own.
        hparams: More columns for the log's row in TensorBoard's table of runs.
        truth: True values of the quantities by name, each one number or one for each scan, or the
            `Simulation` that made the scans. The log then has the errors, and those over their
            standard deviations (z). The estimate does not use it.
        **options: Those of `Options`, such as `filter`, `method` and `particles`.

    Returns:
        The estimates with their standard deviations. Read its `warnings` before trusting them.
    """
    scans, folder = matched(scans, model), log_folder(tensorboard)
    for checkpoint in (each for each in observers if isinstance(each, Checkpoint)):
        model = checkpoint.model_to_resume(model, scans)
    tracker = Filter(model, history=True, guide=guide, **options)
    if folder is not None:
        from scpf_torch.report.board import InferLog  # TensorBoard is slow to import

        log = InferLog(folder, model, scans, hparams, truth)
        observers = [*observers, log]
    elif hparams is not None or truth is not None:
        warnings.warn("hparams and truth are unused without tensorboard=FOLDER", stacklevel=2)
    with Bar.asked(progress) as bar:
        bar.phase("Preparing")
        result = _run(tracker, scans, [*observers, bar])
    if folder is not None:
        log.finish(result)
    return result


def _run(tracker: Filter, scans: Sequence[Scan], observers: Sequence[Observer]) -> Result:
    """Plan, filter, and then the stages of `stages.finish`."""
    prepared = tracker.model.prepare(scans, tracker.options)
    tracker.preview(prepared)
    _filter(tracker, prepared, observers)
    time_name = scans.time_name if isinstance(scans, Recording) else "time"
    run = replace(tracker.run(time_name), given=scans)
    return stages.finish(run, lambda result: tracker.model.refine(result, scans))


def _filter(tracker: Filter, scans: Sequence[Scan], observers: Sequence[Observer]) -> None:
    for observer in observers:
        observer.start(tracker, len(scans))
    for index in range(tracker.steps, len(scans)):  # an observer may have restored a checkpoint
        estimate = tracker.step(scans[index])
        for observer in observers:
            observer.step(tracker, estimate)


def log_folder(tensorboard: object) -> Path | None:
    """The folder that the argument `tensorboard` names, if it names one."""
    if tensorboard is None or tensorboard is False:
        return None
    if not isinstance(tensorboard, str | os.PathLike) or not os.fspath(tensorboard):
        raise InputError(f'tensorboard takes a folder, such as "runs/first", not {tensorboard!r}')
    return Path(tensorboard).expanduser().absolute()
