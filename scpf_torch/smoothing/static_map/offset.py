"""Recognising a model whose objects are static and whose sensor adds a drift to their positions."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch

from scpf_torch.core.measurement import LinearMeasurement
from scpf_torch.core.motion import Static
from scpf_torch.core.scans import Scan
from scpf_torch.errors import InputError
from scpf_torch.kernels.compiled.jit import Floats
from scpf_torch.model.base import Parent
from scpf_torch.model.program import Program
from scpf_torch.model.reparameterised import Reparameterised
from scpf_torch.smoothing.static_map.cloud import Cloud

MOST_AXES = 3
_PARENTS, _SCANS = 8, 8  # tried on the model: a line through so many points is no coincidence
_TOLERANCE = 1e-3  # of the offset's variation: far above the rounding of single precision


class Offset(NamedTuple):
    """The sensor's offset along each of Z axes, as `gain * quantity + constant`.

    Attributes:
        names: The parent's quantity for each axis.
        gain, constant: (Z,).
    """

    names: list[str]
    gain: Floats
    constant: Floats

    @classmethod
    def plain(cls, names: Sequence[str]) -> Offset:
        """An offset that equals these quantities."""
        return cls(list(names), np.ones(len(names)), np.zeros(len(names)))

    def in_scans(self, parent: pd.DataFrame, cloud: Cloud) -> tuple[Floats, Floats]:
        """(T, D) the offset and its standard deviation in a cloud's scans, from a parent table."""
        rows = np.searchsorted(parent.iloc[:, 0], cloud.times)
        mean, sd = (parent[[x + end for x in self.names]].to_numpy()[rows] for end in ("", "_sd"))
        mean, sd = self.gain * mean + self.constant, np.abs(self.gain) * sd
        return mean[:, cloud.varying], sd[:, cloud.varying]


def additive_drift(program: Program, scans: Sequence[Scan]) -> tuple[Offset, Floats] | None:
    """The offset of a model of static objects, and its measurement noise (Z,), or else None.

    The model is called with a few random parents, on a few scans and on one of each sensor.
    """
    spaced = [scans[i] for i in range(0, len(scans), len(scans) // _SCANS + 1)]
    tried = [*spaced, *{scan.sensor: scan for scan in scans}.values()]
    offsets, values = [], []
    with program.running():
        for given in tried:
            scan, parent = program.after(math.nan, given).scan, _random_parents(program)
            try:
                dynamics = program.call(_PARENTS, program.dynamics, parent, scan)
                measurement = program.call(_PARENTS, program.sensor, parent, scan).measurement
            except InputError:  # the model does not accept such values
                return None
            if not (isinstance(getattr(dynamics, "motion", None), Static) and _shifts(measurement)):
                return None
            offsets.append(measurement.offset.expand(_PARENTS, -1).numpy(force=True))
            quantities = program.model.quantities(parent)
            values.append({k: x.expand(_PARENTS).numpy(force=True) for k, x in quantities.items()})
    if not values or not values[0] or len({each.shape for each in offsets}) > 1:
        return None
    table = pd.concat(map(pd.DataFrame, values)).astype(float)
    lines = [_line(table, column) for column in np.concatenate(offsets).astype(float).T]
    if len({line[0] for line in lines if line}) < len(lines):
        return None
    names, gain, constant = zip(*filter(None, lines), strict=True)
    variances = measurement.noise.diagonal(0, -2, -1).reshape(-1, len(names)).mean(0)
    noise = variances.sqrt().numpy(force=True).astype(float)
    return Offset(list(names), np.array(gain), np.array(constant)), noise


def _random_parents(program: Program) -> Parent:
    """The parent at the first scan, with each number shrunk at random, or drawn if it is 0."""
    first = Reparameterised(program.like.new_zeros(1, 0)).run(program.model.initial)
    parent = {}
    for name, x in program.batched(first, 1, "initial").items():
        parent[name] = x = x.expand(_PARENTS, *x.shape[1:])
        if x.is_floating_point():
            uniform = torch.rand(x.shape).to(x)
            parent[name] = torch.where(x == 0, uniform, x * (1 - uniform / 2))
    return parent


def _shifts(measurement: object) -> bool:
    """Whether a measurement is the object's position plus an offset."""
    if not isinstance(measurement, LinearMeasurement):
        return False
    axes, columns = measurement.matrix.shape[-2:]
    identity = torch.eye(axes, columns).to(measurement.matrix)
    return axes <= min(MOST_AXES, columns) and bool((measurement.matrix == identity).all())


def _line(quantities: pd.DataFrame, offset: Floats) -> tuple[str, float, float] | None:
    """The quantity of which an offset (N,) is a linear function, with the gain and the constant."""
    for name, values in quantities.items():
        if np.isfinite(values).all() and np.ptp(values) > 0 and np.ptp(offset) > 0:
            gain, constant = np.polyfit(values, offset, 1)
            if np.abs(gain * values + constant - offset).max() < _TOLERANCE * offset.std():
                return str(name), float(gain), float(constant)
    return None
