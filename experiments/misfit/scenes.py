"""The models under test, each in a small scene of its own."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from scpf_torch.models.clutter import ChangingClutter
from scpf_torch.models.drift import Drift
from scpf_torch.models.examples.colours import Colours
from scpf_torch.models.examples.current import Current
from scpf_torch.models.examples.pointing import Pointing
from scpf_torch.models.registration import Registration
from scpf_torch.models.slam import Slam
from scpf_torch.models.track import Track

import scpf_torch as scpf
from experiments.misfit.world import Scene

SCANS, EXAMPLE_SCANS = 60, 40


def _example(kind: Any, **settings: Any) -> tuple[Any, Any]:
    return kind.example(kind.Settings(**settings), SCANS)


def drift() -> Scene:
    model, blanks = _example(Drift, measurement_noise=0.2, drift_noise=0.2, initial_objects=15)
    return Scene(model, model, blanks, [0.2, 0.2], "offset", [0.2, 0.0])


def registration() -> Scene:
    model, blanks = _example(Registration, reference="east")
    noise = [model.settings.range_noise, model.settings.bearing_noise]
    return Scene(model, model, blanks, noise, "west", [noise[0], 0.0])


def slam() -> Scene:
    source, blanks = _example(Slam)
    noise = [source.settings.range_noise, source.settings.bearing_noise]
    model = Slam(source.settings, source.odometry)
    return Scene(model, source, blanks, noise, "pose", [noise[0], 0.0, 0.0])


def clutter() -> Scene:
    model, blanks = _example(ChangingClutter, profile="uniform", change_probability=0.003)
    return Scene(model, model, blanks, [0.1, 0.1], "log_rate", 0.05)


def track() -> Scene:
    model, blanks = _example(Track)
    return Scene(model, model, blanks, [model.settings.measurement_noise] * 2)


def _blanks(*sensors: str | None) -> list[scpf.Scan]:
    none = torch.zeros(0, 2)
    return [scpf.Scan(t, none, sensor=sensors[t % len(sensors)]) for t in range(EXAMPLE_SCANS)]


def pointing() -> Scene:
    return Scene(Pointing(), Pointing(), _blanks(None), [0.4, 0.4], "error", [0.4, 0.0])


def current() -> Scene:
    return Scene(Current(), Current(), _blanks(None), [0.15, 0.15], "flow", [0.15, 0.0])


def colours() -> Scene:
    return Scene(Colours(), Colours(), _blanks("green", "red"), [0.15, 0.15], "shift", [0.15, 0.0])


SCENES: dict[str, Callable[[], Scene]] = {
    each.__name__: each
    for each in (drift, registration, slam, clutter, track, pointing, current, colours)
}
