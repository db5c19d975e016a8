"""Bounded numbers as unconstrained coordinates, and the bounds that settings declare."""

from __future__ import annotations

import math
from collections.abc import Sequence
from difflib import get_close_matches
from typing import Annotated, Any, NamedTuple

import numpy as np
from pydantic import PydanticUserError, TypeAdapter
from scipy.special import expit, logit

from scpf_torch.core.settings import Settings
from scpf_torch.errors import InputError

USUAL = ("clutter_rate", "detection", "measurement_noise", "range_noise", "bearing_noise")


class Coordinate(NamedTuple):
    """A number to fit, its bounds, and the value `start` from which it is fitted.

    The coordinate is a logit between two bounds, and the log of the distance from a single one.
    Without any, it is the value in units of the start.
    """

    name: str
    low: float
    high: float
    start: float

    @property
    def bounded(self) -> bool:
        return math.isfinite(self.low) or math.isfinite(self.high)

    def value(self, place: Any) -> Any:
        """The number at a coordinate, or at an array of them."""
        if math.isfinite(self.high - self.low):
            return self.low + (self.high - self.low) * expit(np.clip(place, -30, 30))
        if not self.bounded:
            return place * (abs(self.start) or 1)
        if math.isfinite(self.low):
            return self.low + np.exp(np.clip(place, -300, 300))
        return self.high - np.exp(np.clip(-place, -300, 300))

    def origin(self) -> float:
        """The coordinate of the start. One on a bound is moved a little inside."""
        above, below = self.start - self.low, self.high - self.start
        if math.isfinite(above + below):
            share = above / (above + below)
            return float(logit(share if 0 < share < 1 else min(max(share, 0.02), 0.98)))
        if not self.bounded:
            return float(np.sign(self.start))
        return math.log(above or 0.1) if math.isfinite(above) else -math.log(below or 0.1)

    def derivative(self, place: float) -> float:
        """That of `value`, at a coordinate."""
        return float(self.value(place + 1e-4) - self.value(place - 1e-4)) / 2e-4


def coordinates(settings: Settings, names: Sequence[str] | None) -> list[Coordinate]:
    """Those of the named settings. By default the `USUAL` ones, or else all that are numbers."""
    bounds = {name: _bounds(field) for name, field in type(settings).model_fields.items()}
    numeric = {name: pair for name, pair in bounds.items() if pair is not None}
    if names is None:
        valued = [name for name in numeric if isinstance(getattr(settings, name), float | int)]
        names = [name for name in USUAL if name in valued] or valued
    if not names:
        raise InputError("there is nothing to fit: name a setting of the type float")
    for name in names:
        if name not in numeric:
            close = get_close_matches(name, numeric, n=1) if name not in bounds else []
            hint = f"did you mean {close[0]!r}?" if close else f"choose from {', '.join(numeric)}"
            raise InputError(f"cannot fit {name!r}, which is no setting of the type float; {hint}")
        if not isinstance(getattr(settings, name), float | int):
            raise InputError(f"cannot fit {name!r} without a number to start from: set one")
    return [Coordinate(x, *numeric[x], float(getattr(settings, x))) for x in dict.fromkeys(names)]


def _bounds(field: Any) -> tuple[float, float] | None:
    """The bounds of a field that can hold a float. Its schema has them, however they are spelt."""
    try:
        schema = TypeAdapter(Annotated[field.annotation, *field.metadata, None]).json_schema()
    except PydanticUserError:
        return None
    for choice in schema.get("anyOf", [schema]):
        if choice.get("type") == "number" and "enum" not in choice:
            limits = schema | choice
            lows = (limits.get(k, -math.inf) for k in ("minimum", "exclusiveMinimum", "ge", "gt"))
            highs = (limits.get(k, math.inf) for k in ("maximum", "exclusiveMaximum", "le", "lt"))
            return max(lows), min(highs)
    return None
