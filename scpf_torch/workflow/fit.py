"""Fitting settings, with a progress bar and a log."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from itertools import count
from typing import Any

from torch.distributions import Distribution

from scpf_torch.calibration import fitting
from scpf_torch.calibration.fitted import Fit
from scpf_torch.core.axes import matched
from scpf_torch.core.scans import Scan
from scpf_torch.model.base import Model
from scpf_torch.workflow.infer import log_folder
from scpf_torch.workflow.progress import Bar


def fit(
    model: Model,
    scans: Sequence[Scan],
    names: Sequence[str] | None = None,
    *,
    priors: Mapping[str, Distribution] | None = None,
    max_steps: int = 40,
    on_step: Callable[[dict[str, float]], None] | None = None,
    progress: bool | None = None,
    tensorboard: str | os.PathLike[str] | None = None,
    **options: Any,
) -> Fit:
    """Fit numeric settings, starting from `model.settings` and keeping the others as they are.

    Args:
        model: A model with `settings`, as `build` returns it. Each trial is `rebuilt` from it.
        scans: The scans, in the order of their times.
        names: The settings to fit. By default the clutter rate, the detection probability and
            the sensor's noises; for a model with none of these, every setting that is a float.
        priors: Laws for some of them, which make this the maximum of the posterior density.
        max_steps: The most steps on the whole recording.
        on_step: Called with each row of `Fit.history`, as it comes.
        progress: As for `infer`. The bar has no end, since the number of steps is not known.
        tensorboard: As for `infer`. The log has the loss and the settings at each step.
        **options: As for `log_likelihood`, but a Gaussian part serves where it can.
    """
    scans, folder = matched(scans, model), log_folder(tensorboard)
    followers, steps = [on_step] if on_step else [], count(1)
    if folder is not None:
        from scpf_torch.report import board  # TensorBoard is slow to import

        log = board.Log.replacing(folder, "fit")
        followers.insert(0, board.follow_fit(log))

    def follow(row: dict[str, float]) -> None:
        bar.phase(f"Fitting: step {next(steps)}, loss {row['loss']:.5g} on {row['scans']:,} scans")
        for follower in followers:
            follower(row)

    with Bar.asked(progress) as bar:
        bar.phase("Fitting")
        fitted = fitting.fit(
            model, scans, names, priors=priors, max_steps=max_steps, on_step=follow, **options
        )
    if folder is not None:
        board.log_fit(log, fitted, board.trial_name(folder))
    return fitted
