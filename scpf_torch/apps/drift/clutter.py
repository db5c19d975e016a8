"""The false detections of the drift model."""

from __future__ import annotations

from torch import Tensor

from scpf_torch.apps.drift.settings import DriftSettings
from scpf_torch.core.regions import Box
from scpf_torch.core.sensor import Clutter

_ELSEWHERE = 0.05  # the share that is spread over the whole region, so that any may be false


def clutter_of(settings: DriftSettings, scans: float) -> Clutter:
    """Those of this many scans together: even over `clutter_region`, or else over `region`."""
    count = settings.clutter_count(settings.clutter_rate * scans)
    if settings.clutter_region is None or settings.window is not None or settings.region is None:
        return Clutter(count, region=settings.region)
    box, whole = Box(settings.clutter_region), Box(settings.region)

    def density(points: Tensor) -> Tensor:
        inside = ((points >= box.low.to(points)) & (points <= box.high.to(points))).all(-1)
        return inside.to(points) * ((1 - _ELSEWHERE) / box.volume) + _ELSEWHERE / whole.volume

    return Clutter(count, density, whole)
