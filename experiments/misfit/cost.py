"""What the checks add to `infer`: `python -m experiments.misfit.cost`."""

from __future__ import annotations

import time
from collections.abc import Callable
from functools import wraps
from typing import Any
from unittest.mock import patch

import numpy as np

import scpf_torch as scpf
from experiments.misfit.scenes import SCENES
from experiments.misfit.world import World
from scpf_torch.checks.record import record_fit
from scpf_torch.checks.review import reviewed
from scpf_torch.workflow import filter, stages

RUNS = 5


def timed(function: Callable[..., Any], seconds: list[float]) -> Callable[..., Any]:
    """The function, with the CPU time of each call added to a list."""

    @wraps(function)
    def call(*arguments: Any, **options: Any) -> Any:
        start, result = time.process_time(), function(*arguments, **options)
        seconds.append(time.process_time() - start)
        return result

    return call


def main() -> None:
    checks: list[float] = []
    whole: list[float] = []
    with (
        patch.object(filter, "record_fit", timed(record_fit, checks)),
        patch.object(stages, "reviewed", timed(reviewed, checks)),
    ):
        for name, make in SCENES.items():
            scans = World(scene := make(), np.random.default_rng(0)).draw()[0]
            scpf.infer(scene.model, scans)  # loads the kernels
            del checks[:], whole[:]
            for _ in range(RUNS):
                timed(scpf.infer, whole)(scene.model, scans)
            added = sum(checks) / (sum(whole) - sum(checks))
            print(f"{name}: the checks add {added:.0%}, to {sum(whole) / RUNS:.2f} CPU s")


if __name__ == "__main__":
    main()
