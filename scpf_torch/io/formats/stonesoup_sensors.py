"""Tell which sensor made each of Stone Soup's detections, where their metadata does not say.

A sensor gives its detections a new measurement model at each time, which holds its pose but no
name. So the models of one time are matched to those of earlier times, by kind and by place.
"""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from scpf_torch.io.formats.stonesoup_models import vector_of

# A look that a sensor could reach only at this many times its usual speed is another sensor's.
_TOO_FAST = 3.0
_LOOKS_AHEAD = 32  # among so many later looks, one is the same sensor's
_ANGLE_COST = 1e-6  # small, so that the rotation only decides between sensors at one place
_NO_MATCH = 1e300


class Look(NamedTuple):
    """One sensor at one time.

    Attributes:
        kind: The model's class, and its noise.
        identity: That of a model object that serves at several times, and else 0.
    """

    time: float
    kind: str
    place: tuple[float, ...]
    rotation: tuple[float, ...]
    identity: int


@dataclass
class _Sensor:
    last: Look
    velocity: np.ndarray
    fastest: float = 0.0


def number_sensors(times: Sequence[float], models: Sequence[Any]) -> list[int]:
    """For detections with these times and measurement models, their sensors' numbers from 0."""
    looks = _looks(times, models)
    ordered = sorted(dict.fromkeys(looks), key=lambda look: look[:-1])
    speeds, last_seen = _speeds(ordered), {look.identity: look.time for look in ordered}
    crowd = Counter(look.time for look in ordered)

    def cost(sensor: _Sensor, look: Look) -> float:
        last, span = sensor.last, look.time - sensor.last.time
        if last.identity and last_seen[last.identity] >= look.time:
            return -1.0 if last.identity == look.identity else _NO_MATCH
        usual = max(sensor.fastest, min(speeds[last], speeds[look]))
        # Sensors that look together pass close to each other's places, which hides their speeds.
        if usual and crowd[last.time] == crowd[look.time] > 1:
            usual = math.inf
        if last.kind != look.kind or math.dist(last.place, look.place) > _TOO_FAST * usual * span:
            return _NO_MATCH
        turns = np.subtract(last.rotation, look.rotation)
        expected = last.place + sensor.velocity * span
        return math.dist(expected, look.place) + _ANGLE_COST * abs(np.sin(turns / 2)).sum()

    sensors, numbers = list[_Sensor](), dict[Look, int]()
    for _, group in groupby(ordered, key=lambda look: look.time):
        now = list(group)
        costs = np.array([[cost(sensor, look) for sensor in sensors] for look in now])
        allowed = costs < _NO_MATCH
        # A bound that is only just above the others keeps their differences from being rounded off.
        bounded = np.where(allowed, costs, 1 + abs(costs[allowed]).sum())
        matches = dict(zip(*linear_sum_assignment(bounded), strict=True))
        for row, look in enumerate(now):
            if row in matches and allowed[row, matches[row]]:
                numbers[look], sensor = int(matches[row]), sensors[matches[row]]
                way = np.subtract(look.place, sensor.last.place)
                sensor.velocity, sensor.last = way / (look.time - sensor.last.time), look
                sensor.fastest = max(sensor.fastest, math.hypot(*sensor.velocity))
            else:
                numbers[look] = len(sensors)
                sensors.append(_Sensor(look, np.zeros(3)))
    return [numbers[look] for look in looks]


def _looks(times: Sequence[float], models: Sequence[Any]) -> list[Look]:
    distinct, uses, moments = {id(x): x for x in models}, Counter(map(id, models)), defaultdict(set)
    for time, model in zip(times, models, strict=True):
        moments[id(model)].add(time)
    noises = {
        key: repr(np.ravel(getattr(x, "noise_covar", 0)).tolist()) for key, x in distinct.items()
    }
    # A model of its own for each detection may state that detection's noise, not the sensor's.
    shared = {noises[key] for key, count in uses.items() if count > 1}
    places = {key: vector_of(model, "translation_offset") for key, model in distinct.items()}
    described = {
        key: (
            type(model).__name__ + noises[key] * (noises[key] in shared),
            places[key],
            vector_of(model, "rotation_offset"),
            key * (len(moments[key]) > 1),
        )
        for key, model in distinct.items()
    }
    looks = [Look(time, *described[id(x)]) for time, x in zip(times, models, strict=True)]
    # A detection without a model, as some simulators' clutter is, goes with the others of its time.
    modelled = {x.time: x for x, model in zip(looks, models, strict=True) if model is not None}
    usual = next(iter(modelled.values()), looks[0])
    return [
        modelled.get(look.time, usual._replace(time=look.time)) if model is None else look
        for look, model in zip(looks, models, strict=True)
    ]


def _speeds(ordered: Sequence[Look]) -> dict[Look, float]:
    """For each look, the least speed that leads to a later one of its kind, or infinity."""
    return {
        look: min(
            (
                math.dist(look.place, later.place) / (later.time - look.time)
                for later in ordered[index + 1 : index + 1 + _LOOKS_AHEAD]
                if later.time > look.time and later.kind == look.kind
            ),
            default=math.inf,
        )
        for index, look in enumerate(ordered)
    }
