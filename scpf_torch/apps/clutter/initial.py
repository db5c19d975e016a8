"""The clutter model's settings and profile, from a recording."""

from __future__ import annotations

from typing import Any

from scpf_torch.calibration.initial import estimate_settings
from scpf_torch.core.axes import matched
from scpf_torch.core.regions import Box
from scpf_torch.core.scans import Recording
from scpf_torch.parts.profile import Profile


def estimated(given: Any, recording: Recording, model: Any) -> tuple[Any, Profile | None]:
    """The settings with none left out, and the learned profile, for a model's class."""
    recording = matched(recording, model)
    found = estimate_settings(recording, given, [given.given("measurement_noise")])
    region = given.region or Box.around(recording.points).limits
    settings = found.settings.replace(measurement_noise=found.noise[0], region=region)
    if settings.profile == "uniform":
        return settings, None
    return settings, Profile.fit(region, found.points, found.false)
