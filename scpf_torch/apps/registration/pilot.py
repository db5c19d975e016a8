"""Pilot runs: where to start the search for a parent that does not change.

From a wide prior, a filter must choose among associations in its first few scans, and it never
undoes a wrong choice. It also linearises those scans far from the truth. Short runs on several
segments of a recording seldom make the same mistake, so their median is a safe place to start.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import torch
from numpy.typing import NDArray

from scpf_torch.apps.registration.settings import NetworkSettings
from scpf_torch.core.scans import Scan
from scpf_torch.errors import InputError
from scpf_torch.model.base import Model
from scpf_torch.workflow.infer import infer

Floats = NDArray[np.float64]

# A prior this many times wider than a short run's posterior counts next to none of the data twice.
_WIDER = 5.0


def rehearse(
    model: Model, scans: Sequence[Scan], length: int, runs: int = 7
) -> tuple[Floats, Floats]:
    """A mean (Q,) for each of the model's quantities, and a generous standard deviation (Q,).

    They come from `runs` runs of the method laplace, each on `length` scans.
    """
    if min(length, runs) < 1:
        raise InputError(f"pilot runs need a positive length and runs, not {length} and {runs}")
    starts = np.unique(np.linspace(0, max(len(scans) - length, 0), runs).astype(int))
    results = (infer(model, scans[k : k + length], method="laplace", smooth=False) for k in starts)
    ends = np.array([result.filtered.iloc[-1, 1:] for result in results], dtype=np.float64)
    means, deviations = ends[:, 0::2], ends[:, 1::2]
    weights = 1 / deviations.clip(1e-100)

    def median(values: Floats) -> Floats:
        return np.quantile(values, 0.5, axis=0, weights=weights, method="inverted_cdf")

    centre = median(means)
    return centre, _WIDER * median(np.maximum(deviations, np.abs(means - centre)))


def with_steps(
    settings: NetworkSettings, scans: Sequence[Scan], spreads: Mapping[str, Floats]
) -> list[Scan]:
    """The scans, each with the standard deviations (2,) or (3,) of its biases' step as its control.

    Resampling alone would leave one value of a fixed bias. So each takes a random step at its own
    sensor's scans, which shrinks as they add up. `spreads` are the priors' standard deviations.
    """
    seen, stepped = Counter[str](), []
    for scan in scans:
        name = settings.named(scan.sensor)
        seen[name] += 1
        noise = np.array(settings.noise(name))
        if settings.time_bias_sd:  # the time in which an object moves by the range noise
            lag = noise[0] / settings.birth_speed if settings.birth_speed else 0.0
            noise = np.append(noise, min(lag, settings.time_bias_sd))
        step = np.maximum(spreads[name], noise) / seen[name] ** 1.5 + noise / seen[name]
        stepped.append(replace(scan, control=torch.from_numpy(step)))
    return stepped
