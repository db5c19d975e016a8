"""Fitting a model, with a progress bar and a log."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from itertools import count
from typing import Any

from torch import nn
from torch.distributions import Distribution

from scpf_torch.calibration import fitting
from scpf_torch.calibration.fitted import Fit
from scpf_torch.core.scans import Scan
from scpf_torch.model.base import Model
from scpf_torch.workflow.infer import log_folder
from scpf_torch.workflow.progress import Bar


def fit(
    model: Model,
    scans: Sequence[Scan] | Sequence[Sequence[Scan]],
    names: Sequence[str | nn.Module] | None = None,
    *,
    priors: Mapping[str, Distribution] | None = None,
    max_steps: int = 40,
    learning_rate: float = 0.03,
    minibatch: tuple[int, int] = (8, 20),
    on_step: Callable[[dict[str, float]], None] | None = None,
    progress: bool | None = None,
    tensorboard: str | os.PathLike[str] | None = None,
    **options: Any,
) -> Fit:
    """Fit settings, `pyro.param`s and modules by maximum likelihood, with autograd's gradient.

    Settings and small tensors get standard errors. A module of more than 8 weights, or a parameter
    of more than 64 numbers, is trained on minibatches first. Parameters and modules are left at
    their estimates. `Fit.differenced` names any value that needed finite differences.

    Args:
        model: The model to start from. Each trial of its settings is `rebuilt` from it.
        scans: A recording, as scans in the order of their times, or a list of recordings. A
            `pyro.param` with a value for each of them gives each its own.
        names: What to fit: settings, `pyro.param`s, or modules by their attribute or their name in
            `pyro.module`. By default the clutter rate, the detection probability and the sensor's
            noises; for a model with none of these, every setting that is a float; and for one with
            no settings, all its parameters and modules.
        priors: Distributions for some of them, which make this the maximum of the posterior
            density. That of a module serves each of its weights.
        max_steps: The most steps on the whole of the recordings. A module is trained on five
            times as many minibatches.
        learning_rate: That of Adam, on the minibatches.
        minibatch: The most recordings in one, and the number of consecutive scans of each.
        on_step: Called with each row of `Fit.history`, as it comes.
        progress: As for `infer`. The bar has no end, since the number of steps is not known.
        tensorboard: As for `infer`. The log has the loss and the settings at each step.
        **options: As for `log_likelihood`.
    """
    folder, followers, steps = log_folder(tensorboard), [on_step] if on_step else [], count(1)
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
            model,
            scans,
            names,
            priors=priors,
            max_steps=max_steps,
            learning_rate=learning_rate,
            minibatch=minibatch,
            on_step=follow,
            **options,
        )
    if folder is not None:
        board.log_fit(log, fitted, board.trial_name(folder))
    return fitted
