"""The settings of the track model, and the parts that they stand for."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Annotated, Any, Literal, Self

import torch
from pydantic import Field, NonNegativeFloat, PositiveFloat, model_validator
from torch import Tensor

from scpf_torch.apps.track.parts import Resting
from scpf_torch.core.counts import Panjer
from scpf_torch.core.dynamics import Dynamics
from scpf_torch.core.linearise import StateFunction
from scpf_torch.core.mixture import Reduction
from scpf_torch.core.motion import Brownian, ConstantVelocity
from scpf_torch.core.scans import Recording, Scan
from scpf_torch.core.scene import SceneSettings
from scpf_torch.core.sweeps import in_windows
from scpf_torch.errors import InputError

_LUMPED = 8  # windows from one chance to change mode to the next
_OFF_BEAT = 0.0137  # of a window: keeps round times off the edges, where rounding would decide
_DOUBLES, _DOUBLE_REACH = 0.01, 5.0  # the chance of a second report, and its reach in noises
_REPORTS = Reduction(prune=5e-4, merge=3.0, max_components=50_000)


class TrackSettings(SceneSettings):
    """What is left out comes from the data. With modes, the single motion's settings are unused."""

    measurement_noise: float = Field(1.0, gt=0)
    mode_motions: list[Literal["ncv", "brownian"]] | None = None
    mode_noises: list[NonNegativeFloat] | None = Field(None, min_length=1)
    mode_shares: list[PositiveFloat] | None = None
    mode_detections: list[Annotated[float, Field(gt=0, le=1)]] | None = None
    mode_intervals: list[PositiveFloat] | None = Field(None, description="mean, between reports")
    switch_rate: float = Field(0.0, ge=0, description="draws of a mode in one unit of time")
    window: float | None = Field(None, ge=0, description="of time, whose reports make a scan")
    time_noise: float = Field(0.0, ge=0, description="standard deviation of a report's time")
    count: int | None = Field(None, ge=1, description="of objects that are there throughout")
    extended: bool | None = Field(None, description="whether an object gives several detections")
    returns: float | None = Field(None, gt=0, description="detections of such an object in a scan")
    returns_variance: float | None = Field(None, gt=0, description="that of their number")
    extent: float | None = Field(None, ge=0, description="their standard deviation about it")
    score_centre: float = Field(0.5, description="the score that says nothing")
    score_slope: float = Field(0.0, ge=0, description="log odds of being true, a unit of score")

    @model_validator(mode="after")
    def _modes_agree(self) -> Self:
        lists = self.mode_motions, self.mode_shares, self.mode_detections, self.mode_intervals
        if any(x is not None and len(x) != len(self.mode_noises or ()) for x in lists):
            raise ValueError("each list for the modes must be as long as mode_noises")
        if self.extended is False and not (self.returns is None and self.extent is None):
            raise ValueError("`returns` and `extent` describe extended objects, but extended=false")
        if self.count and not self.birth_rate:
            raise ValueError(
                "with `count`, leave out `birth_rate`: an object that was lost is found again as a "
                "new track, and the tracks are joined afterwards"
            )
        return self

    @property
    def kinds(self) -> Sequence[str]:
        """The motion of each mode, or of the objects if there are no modes."""
        usual = "ncv" if self.object_motion == "ncv" else "brownian"
        return self.mode_motions or [usual] * len(self.mode_noises or [0])

    @property
    def shares(self) -> Sequence[float]:
        """The chance of each mode."""
        shares = self.mode_shares or [1.0] * len(self.kinds)
        return [share / sum(shares) for share in shares]

    def modes_in(self, scan: Scan | None = None, start: float = 0.0) -> dict[str, Dynamics] | None:
        """The modes as kinds of object, if there are any. An object draws its mode afresh at times.

        Between reports, modes change only every few windows: in a single window a change is so
        unlikely that its hypothesis would be pruned. The windows are counted from the time `start`.
        """
        if self.mode_noises is None:
            return None
        rate, whole, modes = self.switch_rate, self.birth(), {}
        if self.window and scan is not None and scan.dt:
            period = _LUMPED * self.window
            elapsed = scan.time - start + _OFF_BEAT * self.window
            rate *= (elapsed // period - (elapsed - scan.dt) // period) * period / scan.dt
        walk, shares = Resting if "ncv" in self.kinds else Brownian, self._by_mode(self.shares)
        for name, kind, noise in zip(shares, self.kinds, self.mode_noises, strict=True):
            birth = copy.copy(whole)
            birth.count, birth.initial = (
                x.over(shares[name]) for x in (whole.count, whole.initial)
            )
            switches = {other: rate * share for other, share in shares.items() if other != name}
            motion = (ConstantVelocity if kind == "ncv" else walk)(noise)
            modes[name] = Dynamics(motion, birth, self.survival, self.survival_time, switches)
        return modes

    @staticmethod
    def _by_mode(values: Iterable[float]) -> dict[str, float]:
        return {f"mode_{number}": value for number, value in enumerate(values, 1)}

    def cloud(self) -> dict[str, Any]:
        """The `returns` and `extent` of the sensor, for extended objects."""
        if not self.extended:
            return {}
        if self.returns is None or self.extent is None:
            raise InputError("extended objects need `returns` and `extent`, or the method build()")
        returns = Panjer(self.returns, self.returns_variance or self.returns)
        return {"returns": returns, "extent": self.extent}

    def reduction(self) -> Reduction:
        """The limits on the mixture. They are tighter where silent objects pile up hypotheses."""
        return _REPORTS if self.window else Reduction(max_components=_REPORTS.max_components)

    def detection_in(self, scan: Scan) -> float | dict[str, float]:
        """The detection probability. Objects that report do so at random, each mode at its pace."""
        if not self.mode_intervals:
            return self._by_mode(self.mode_detections) if self.mode_detections else self.detection
        span = scan.dt or self.window or min(self.mode_intervals)
        return self._by_mode(-math.expm1(-span / interval) for interval in self.mode_intervals)

    def clutter_density(self, volume: float) -> float | StateFunction:
        """Even over the region; and high at a second report of one object within a window."""
        if not (self.window and self.clutter_rate):
            return 1 / volume
        reach = _DOUBLE_REACH * (self.birth_speed * self.window + self.measurement_noise)

        def density(points: Tensor) -> Tensor:
            doubled = (torch.cdist(points, points) < reach).sum(-1) > 1
            local = _DOUBLES / self.clutter_rate / (2 * reach) ** points.shape[-1]
            return 1 / volume + local * doubled.to(points)

        return density

    def scans_from(self, scans: Sequence[Scan]) -> Sequence[Scan]:
        """The scans to filter: reports in windows, and scores as probabilities."""
        if not self.window and all(scan.score is None for scan in scans):
            return scans
        recording = scans if isinstance(scans, Recording) else Recording.from_scans(scans)
        if self.window:
            recording = in_windows(recording, self.window)[0]
        if recording.extras and "score" in recording.extras:
            odds = self.score_slope * (torch.tensor(recording.extras["score"]) - self.score_centre)
            recording = replace(recording, extras={"score": odds.sigmoid().numpy(force=True)})
        return recording
