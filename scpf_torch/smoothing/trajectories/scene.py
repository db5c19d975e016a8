"""A model's objects and sensor at each scan, given the parent's path."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from pyro import poutine
from torch import Tensor

from scpf_torch.core.dynamics import Dynamics
from scpf_torch.core.scans import Scan
from scpf_torch.core.sensor import Sensor
from scpf_torch.model.base import Parent
from scpf_torch.model.program import Program


class Moment(NamedTuple):
    """A `scan`, the `dynamics` over the `dt` before it (None at the first), and its `sensor`."""

    scan: Scan
    dt: float | None
    dynamics: Dynamics
    sensor: Sensor


@dataclass(frozen=True)
class Conditioned:
    """A model whose parent is given.

    Attributes:
        program: The model, with the options of a run.
        scans: The T scans that were filtered.
        paths: (T, 1 + S, ...) a likely path of the parent, then S draws from its posterior.
    """

    program: Program
    scans: Sequence[Scan]
    paths: Parent

    @property
    def columns(self) -> int:
        """1 + S."""
        return next((x.shape[1] for x in self.paths.values()), 1)

    @contextmanager
    def running(self) -> Iterator[None]:
        """The context in which to call the model."""
        with self.program.defaults(), poutine.block(), torch.no_grad():
            yield

    def moments(self, columns: int = 1) -> Iterator[Moment]:
        """Each scan in turn, with the first of the paths as the batch."""
        time, program = math.nan, self.program
        for index, given in enumerate(self.scans):
            scan, first, _ = program.after(time, given)
            parent = {name: x[index, :columns] for name, x in self.paths.items()}
            dynamics, sensor = program.dynamics(parent, scan), program.sensor(parent, scan)
            yield Moment(scan, None if first else scan.dt, dynamics, sensor)
            time = scan.time


def values(tensor: Tensor) -> np.ndarray:
    """A tensor as an array on the host, in float64 if it is a floating-point one."""
    array = tensor.numpy(force=True)
    return array.astype(np.float64, copy=False) if array.dtype.kind == "f" else array
