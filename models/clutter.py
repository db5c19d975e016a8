"""A still sensor whose clutter rate and detection probability change from scan to scan."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal, Self

import pyro
import pyro.distributions as dist
import torch
from pydantic import Field
from torch import Tensor

import scpf_torch as scpf

# Beyond these bounds the data say nothing, and a walk would wander too far to come back.
LEAST_LOG_RATE, LOG_ODDS = -3.0, (-3.0, 5.0)
LEAST_GUESS, SUREST_GUESS = 0.1, 0.03  # keep the first rate and probability well within them


class ClutterSettings(scpf.SceneSettings):
    """`clutter_rate` and `detection` are starting guesses. What is left out comes from the data."""

    measurement_noise: float = Field(0.1, gt=0)
    rate_noise: float = Field(0.03, gt=0, description="of the log of the rate, in one scan")
    detection_noise: float = Field(0.03, gt=0, description="of its log odds, in one scan")
    change_probability: float = Field(0.03, gt=0, lt=1, description="of a sudden step in a scan")
    profile: Literal["learned", "uniform"] = "learned"
    # Accepted so that the drift model's settings file serves here too.
    drift_motion: Literal["random-walk", "ncv"] | None = None
    drift_noise: float | None = Field(None, ge=0)

    @classmethod
    def from_file(cls, values: dict[str, Any]) -> dict[str, Any]:
        """Of a file that the drift model wrote, the scene's settings serve, but not its options."""
        if not values.keys() & (scpf.DriftSettings.model_fields.keys() - cls.model_fields.keys()):
            return values
        foreign = scpf.DriftSettings.model_fields.keys() | scpf.Options.model_fields.keys()
        return {k: x for k, x in values.items() if k in cls.model_fields or k not in foreign}


class ChangingClutter(scpf.Model):
    Settings = ClutterSettings
    optional_axes = ("z",)
    other_axes = (("x",),)
    method = "bootstrap"
    reduction = scpf.Reduction(prune=1e-4)
    start_sd = 1.0  # of the log of the first rate, and of the log odds of the first detection

    def __init__(self, settings: ClutterSettings, profile: scpf.Profile | None = None) -> None:
        self.settings, self.profile = settings, profile
        self.motion, self.survival = settings.motion(), settings.survival
        self.survival_time = settings.survival_time
        self.birth = birth = settings.birth()
        self.region = birth.region
        self.position = scpf.Position(settings.measurement_noise, axes=birth.axes)

    @classmethod
    def build(cls, settings: Any, recording: scpf.Recording) -> Self:
        found = scpf.estimate_settings(recording, settings, [settings.given("measurement_noise")])
        region = settings.region or scpf.Box.around(recording.points).limits
        settings = found.settings.replace(measurement_noise=found.noise[0], region=region)
        if settings.profile == "uniform":
            return cls(settings)
        return cls(settings, scpf.Profile.fit(region, found.points, found.false))

    def rebuilt(self, settings: Any, recording: scpf.Recording) -> Self:
        """For `fit`: `clutter_rate` and `detection` are then exact values at the first scan."""
        model = type(self)(settings, self.profile)
        model.start_sd = 0.0
        return model

    @classmethod
    def example(cls, settings: Any, scans: int) -> tuple[Self, Sequence[scpf.Scan]]:
        settings = settings.filled(region=[0, 100, 0, 100], initial_objects=15, birth_rate=0.15)
        settings = settings.filled(object_noise=0.02, birth_speed=0.2)
        ramp = (
            torch.linspace(1, 0.2, 32).square().reshape(-1, *[1] * (len(settings.region) // 2 - 1))
        )
        profile = scpf.Profile(settings.region, ramp) if settings.profile == "learned" else None
        return cls(settings, profile), [scpf.Scan(t, torch.zeros(0, 1)) for t in range(scans)]

    def initial(self) -> scpf.Parent:
        log_rate = torch.as_tensor(self.settings.clutter_rate).clamp(min=LEAST_GUESS).log()
        log_odds = torch.as_tensor(self.settings.detection).logit(eps=SUREST_GUESS)
        errors = self.start_sd * pyro.sample("start", dist.Normal(torch.zeros(2), 1.0).to_event(1))
        return {
            "log_rate": log_rate + errors[..., 0],
            "log_odds": log_odds + errors[..., 1],
            "count": torch.tensor(-1.0),  # of the last scan's detections
        }

    def transition(self, parent: scpf.Parent, scan: scpf.Scan) -> scpf.Parent:
        given, one, count = self.settings, torch.ones(1), len(scan.detections)
        step = scpf.jumpy_normal(given.rate_noise * one, one, given.change_probability)
        log_rate = scpf.follow_count("rate_step", parent["log_rate"], step, parent["count"], count)
        step = scpf.jumpy_normal(given.detection_noise * one, one, given.change_probability)
        log_odds = parent["log_odds"] + pyro.sample("detection_step", step)[..., 0]
        log_rate, log_odds = log_rate.clamp(min=LEAST_LOG_RATE), log_odds.clamp(*LOG_ODDS)
        return {"log_rate": log_rate, "log_odds": log_odds, "count": count * one[0]}

    def sensor(self, parent: scpf.Parent, scan: scpf.Scan) -> scpf.Sensor:
        count = self.settings.clutter_count(parent["log_rate"].exp())
        # All particles filter with one detection probability, and `observe` weighs their own.
        detection = parent["log_odds"].sigmoid().mean()
        return scpf.Sensor(self.position, detection, scpf.Clutter(count, self.profile, self.region))

    def observe(self, parent: scpf.Parent, scan: scpf.Scan, sightings: scpf.Sightings) -> None:
        lives = self.settings.survival_over(scan.dt)
        pyro.factor("sightings", sightings.log_ratio(parent["log_odds"].sigmoid(), lives))

    def quantities(self, parent: scpf.Parent) -> dict[str, Tensor]:
        return {"clutter_rate": parent["log_rate"].exp(), "detection": parent["log_odds"].sigmoid()}

    def refine(self, result: scpf.Result, scans: Sequence[scpf.Scan]) -> scpf.Result:
        if self.settings.drift_noise:
            ignored = "the clutter model takes the sensor to be still, so drift_noise has no effect"
            result = replace(result, warnings=(*result.warnings, ignored))
        return replace(result, tables={"profile": self.profile.table()}) if self.profile else result
