"""The settings for objects and clutter that models share, and the parts that they describe."""

from __future__ import annotations

import math
from typing import Any, ClassVar, Literal, Self

from pydantic import Field, PrivateAttr

from scpf_torch.core.birth import UniformBirth
from scpf_torch.core.counts import CountLaw, Panjer, Poisson
from scpf_torch.core.motion import Brownian, ConstantVelocity, Motion, Static
from scpf_torch.core.sampling import survival_settings
from scpf_torch.core.settings import Settings
from scpf_torch.core.tensors import TensorLike, as_tensor, ratio
from scpf_torch.errors import InputError


class SceneSettings(Settings):
    """Subclass this to add a model's own settings. Each noise is a standard deviation.

    Attributes:
        object_motion: "static", "brownian" (a random walk) or "ncv" (nearly constant velocity).
        object_noise: The process noise of that motion, as in `Brownian` and `ConstantVelocity`.
        birth_speed: The standard deviation of a new object's velocity along each axis.
        survival: The probability that an object lives for a time of `survival_time`.
        survival_time: The time to which `survival` refers. It is estimated along with `survival`,
            and stays 1 unless the probability for one unit of time is too near 0 or 1 for a float.
        detection: The probability that an object in view is detected in a scan.
        initial_objects: The mean number of objects at the first scan. By default, `birth_rate`.
        birth_rate, birth_variance: The mean and variance of the births in one unit of time.
        clutter_rate, clutter_variance: The mean and variance of the number of false detections
            in one scan. A count without a variance is Poisson.
        region: [xmin, xmax, ymin, ymax, ...], where objects are born. A detection outside it
            is false, or comes from an object that is already known.
    """

    object_motion: Literal["static", "brownian", "ncv"] = "ncv"
    object_noise: float = Field(default=0.1, ge=0)
    birth_speed: float = Field(default=0.1, ge=0)
    survival: float = Field(default=0.99, ge=0, le=1)
    survival_time: float = Field(default=1.0, gt=0)
    detection: float = Field(default=0.9, ge=0, le=1)
    initial_objects: float | None = Field(default=None, ge=0)
    birth_rate: float = Field(default=1.0, ge=0)
    birth_variance: float | None = Field(default=None, ge=0)
    clutter_rate: float = Field(default=10.0, ge=0)
    clutter_variance: float | None = Field(default=None, ge=0)
    region: list[float] | None = None

    # A region that was estimated is the box of the detections, so it moves with a drifting sensor.
    births_extend_to: ClassVar[Literal["view", "everywhere"]] = "view"
    _placeholders: tuple[dict[str, Any], str] = PrivateAttr(({}, ""))

    def replace(self, **changes: Any) -> Self:
        """A checked copy with these changes."""
        copy = super().replace(**changes)
        copy._placeholders = self._placeholders
        return copy

    def with_placeholders(self, values: dict[str, Any], cause: str) -> Self:
        """A copy that knows these values for arbitrary ones, which the data could not inform.

        A run fails the check "settings", with the `cause`, while any setting has such a value.
        """
        copy = self.replace()
        copy._placeholders = values, cause
        return copy

    def placeholders(self) -> tuple[list[str], str]:
        """The names of the settings that hold placeholders, and the cause of that."""
        values, cause = self._placeholders
        return [name for name, x in values.items() if getattr(self, name, None) == x], cause

    def given(self, name: str) -> Any:
        """The value of a setting, or None where it was left to its default."""
        return getattr(self, name) if name in self.model_fields_set else None

    def filled(self, **guesses: Any) -> Self:
        """A copy with these values for the settings that were not given."""
        return self.replace(**{name: x for name, x in guesses.items() if self.given(name) is None})

    def survival_over(self, dt: float) -> float:
        """The probability that an object lives for a time of `dt`."""
        return self.survival ** (dt / self.survival_time)

    def survival_for(self, death_rate: float, step: float) -> dict[str, float]:
        """Estimates of `survival` and `survival_time`, of those two that were not given.

        Args:
            death_rate: The deaths of one object per unit of time, which is 1 / its mean lifetime.
            step: The usual time between scans.
        """
        if self.given("survival") is not None:
            return {}
        if self.given("survival_time") is not None:
            return {"survival": math.exp(-death_rate * self.survival_time)}
        return survival_settings(death_rate, step)

    def motion(self) -> Motion:
        """How the objects move."""
        if self.object_motion == "static":
            return Static()
        return (ConstantVelocity if self.object_motion == "ncv" else Brownian)(self.object_noise)

    def birth(self) -> UniformBirth:
        """How the objects appear."""
        if self.region is None:
            raise InputError("the model needs the setting `region`, or its method build()")
        count: CountLaw = Poisson(self.birth_rate)
        if self.birth_variance is not None:
            count = Panjer(self.birth_rate, self.birth_variance)
        initial = None if self.initial_objects is None else Poisson(self.initial_objects)
        return UniformBirth(self.region, count, self.birth_speed, initial, self.births_extend_to)

    def clutter_count(self, rate: TensorLike | None = None) -> CountLaw:
        """The distribution of the clutter's count. Another rate (...) keeps variance / mean."""
        mean = as_tensor(self.clutter_rate if rate is None else rate, "the clutter rate")
        if self.clutter_variance is None:
            return Poisson(mean)
        usual = as_tensor(self.clutter_rate, "the clutter rate")
        return Panjer(mean, self.clutter_variance * ratio(mean, usual.to(mean)))
