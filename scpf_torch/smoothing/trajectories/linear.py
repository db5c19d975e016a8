"""A model, linearised along its tracks."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch

from scpf_torch.core.columns import Columns
from scpf_torch.core.kinds import Kinds
from scpf_torch.core.measurement import LinearMeasurement, Position
from scpf_torch.core.switching import Modal, Switching
from scpf_torch.daughter.marked import mark_terms
from scpf_torch.kernels.compiled.jit import Floats, Integers
from scpf_torch.smoothing.trajectories.lineage import Tracks
from scpf_torch.smoothing.trajectories.modes import mixed_step
from scpf_torch.smoothing.trajectories.scene import Conditioned, Moment, values


class Detections(NamedTuple):
    """The R detections of T scans. Where sensors differ in Z, the shorter are padded with zeros.

    Attributes:
        starts: (T + 1,).
        points, variances: (R, Z).
        periods: (T, Z) each scan's, with 0 where a coordinate does not wrap.
    """

    starts: Integers
    points: Floats
    variances: Floats
    periods: Floats


class Linear(NamedTuple):
    """For each of L rows, with x0 its `state`, under each of C paths of the parent:

        x = offset + F x_before + N(0, Q)        z = reading + H (x - x0) + N(0, R)

    Rows share their matrices where they can: `step` (L,) indexes F and Q, and `look` (L,) H and R.

    Attributes:
        state: (L, D).
        offset: (L, D, C|1).
        reading: (L, Z, C).
        detection: (L,) the detection probability.
        survival: (L,) that of having lived since the row before.
        factor_start: (L,) with `factors`, the marks' density for a row and a detection, by its
            number, is `factors[factor_start + detection]`. `factors` is empty if all are 1.
        mode_noises: (T, K, D, D) the Q of each mode of a switching motion. For any other, K is 0.
        exact: Whether other states would have given the same, as the model is linear.
    """

    state: Floats
    offset: Floats
    reading: Floats
    detection: Floats
    survival: Floats
    step: Integers
    look: Integers
    factor_start: Integers
    transitions: Floats
    motion_noises: Floats
    jacobians: Floats
    noises: Floats
    factors: Floats
    mode_noises: Floats
    exact: bool

    def select(self, keep: np.ndarray) -> Linear:
        """The rows that a mask (L,) keeps."""
        return Linear._make([*(x[keep] for x in self[:8]), *self[8:]])

    def marks(self, row: Integers, detection: Integers) -> Floats | float:
        """The density of the marks of each detection, under the object of each row."""
        return self.factors[self.factor_start[row] + detection] if len(self.factors) else 1.0


def linearise(given: Conditioned, tracks: Tracks) -> tuple[Linear, Detections]:
    """The model near the states of the tracks, of which there must be some."""
    order, like = tracks.scan.argsort(kind="stable"), given.program.like
    bounds = tracks.scan[order].searchsorted(np.arange(len(given.scans) + 1))
    before = np.roll(tracks.states, 1, 0)
    before[tracks.starts[:-1]] = tracks.states[tracks.starts[:-1]]
    states, earlier = (torch.from_numpy(x[order]).to(like) for x in (tracks.states, before))
    columns, modes = given.columns, tracks.modes[order]
    width = max(scan.detections.shape[1] for scan in given.scans)
    rows, scans, steps, looks = Columns(), Columns(), _Shared(), _Shared()
    exact, first, factors = True, 0, _Factors(max(len(x.detections) for x in given.scans))
    mode_noises = np.zeros((len(given.scans), modes.shape[1], *[states.shape[1]] * 2))
    for index, moment in enumerate(given.moments(columns)):
        scan, sensor, part = moment.scan, moment.sensor, slice(*bounds[index : index + 2])
        exact = exact and _is_linear(moment)
        points, periods = values(scan.detections), sensor.measurement.periods
        spread = 0.0 if scan.uncertainty is None else values(scan.uncertainty)
        scans.extend(
            sizes=[len(points)],
            points=_padded(points, width),
            variances=_padded(np.zeros_like(points) + spread**2, width),
            periods=_padded(np.array([periods or [0.0]], float), width),
        )
        first += len(points)
        if part.start == part.stop:
            continue
        state = states[None, part]
        number, size = state.shape[1:]
        step = _motion(moment, earlier[None, part], state, modes[part])
        offset, transition, noise, lives, mode_noises[index] = step
        moved = columns if given.program.moves_objects else 1
        seen = sensor.measurement.linearise(state, _tight(state))
        jacobian, errors = (_first(values(x), 3) for x in seen[1:])
        reading = np.broadcast_to(values(seen.mean), (columns, number, points.shape[1]))
        if blind := width - points.shape[1]:  # a coordinate that reads 0, whatever the state
            jacobian = np.pad(jacobian, ((0, 0), (0, blind), (0, 0)))
            errors = np.pad(errors, ((0, 0), (0, blind), (0, blind)))
            errors[:, -blind:, -blind:] = np.eye(blind) / (2 * np.pi)
        rows.extend(
            offset=np.broadcast_to(offset, (moved, number, size)).transpose(1, 2, 0),
            reading=_padded(reading, width).transpose(1, 2, 0),
            detection=np.broadcast_to(_first(values(sensor.detection_at(state)), 1), number),
            survival=np.broadcast_to(lives, number),
            step=steps.add(transition, noise, number),
            look=looks.add(jacobian, errors, number),
            factor_start=factors.add(moment, state) - (first - len(points)),
        )
    back, found = order.argsort(), scans.arrays()
    own = (np.ascontiguousarray(x[back]) for x in rows.arrays().values())
    starts = np.append(0, found.pop("sizes").cumsum())
    linear = Linear._make(
        [tracks.states, *own, *steps.arrays(), *looks.arrays(), factors.flat(), mode_noises, exact]
    )
    return linear, Detections(starts, **found)


def _is_linear(moment: Moment) -> bool:
    dynamics, sensor = moment.dynamics, moment.sensor
    kinds = range(len(dynamics.members) if isinstance(dynamics, Kinds) else 1)
    detections = (sensor.of_kind(kind).detection for kind in kinds)
    return (
        type(sensor.measurement) in (LinearMeasurement, Position)
        and dynamics.motion.is_linear
        and not any(map(callable, detections))
    )


def _motion(
    moment: Moment, before: torch.Tensor, state: torch.Tensor, modes: Floats
) -> tuple[Floats, Floats, Floats, Floats, Floats]:
    """The step from the states `before` to these, both (1, J, D).

    Returns:
        Its offsets (C|1, J, D), F and Q (J|1, D, D), the survivals (J|1,), and each mode's Q.
    """
    size, dt, motion = state.shape[-1], moment.dt, moment.dynamics.motion
    each = no_noise = np.zeros((1, size, size))
    if not dt:
        return np.zeros((1, 1, size)), np.eye(size)[None], no_noise, np.ones(1), each
    earlier, switches = before, isinstance(motion, Modal)
    if switches:
        before = torch.cat([before[..., :-1], state[..., -1:]], -1)
    if modes.shape[1] and isinstance(motion, Switching):
        moved, transition, noise, each = mixed_step(motion, earlier, _tight(before), modes, dt)
    else:
        moved, transition, noise = map(values, motion.linearise(before, _tight(before), dt))
    transition, noise = _first(transition, 3), _first(noise, 3)
    if switches:  # the mode is given
        transition = transition * (np.arange(size) < size - 1)
    lives = moment.dynamics.survival_over(dt, before)
    offset = moved - (transition @ values(before)[0, :, :, None])[..., 0]
    return offset, transition, noise, _first(values(lives), 1), each


def _tight(states: torch.Tensor) -> torch.Tensor:
    """Covariances so small that an unscented transform gives the tangent."""
    precision = torch.finfo(states.dtype).eps
    return torch.diag_embed(precision**0.5 + precision * states.square())


def _first(array: Floats, dimensions: int) -> Floats:
    """The first path's values, with just so many dimensions."""
    return array[0] if array.ndim > dimensions else np.array(array, ndmin=dimensions, copy=None)


def _padded(array: Floats, width: int) -> Floats:
    if array.shape[-1] == width:
        return array
    return np.concatenate([array, np.zeros((*array.shape[:-1], width - array.shape[-1]))], -1)


class _Factors:
    """The tables of the scans' `PairFactors`, end to end, after a row of `most` ones."""

    def __init__(self, most: int) -> None:
        self._tables, self._size = [np.ones(most)], most

    def add(self, moment: Moment, states: torch.Tensor) -> Integers:
        """Add a scan's table for states (1, J, D), and return where each one's row starts."""
        marks = moment.sensor.marks or {}
        found = None
        if not all(mark.is_shared for mark in marks.values()):
            found = mark_terms(moment.sensor, moment.scan, states)
        if found is None or found.pairs is None:
            return np.zeros(states.shape[1], np.int64)
        table, row = (values(x)[0] for x in found.pairs)
        self._tables.append(table.ravel())
        self._size += table.size
        return np.asarray(self._size - table.size + row * table.shape[1])

    def flat(self) -> Floats:
        """All the tables, or nothing if no scan had one."""
        return np.concatenate(self._tables) if len(self._tables) > 1 else np.zeros(0)


class _Shared:
    """A table of pairs of matrices, each for one row or for all the rows of a scan."""

    def __init__(self) -> None:
        self._table, self._size = Columns(), 0

    def add(self, first: Floats, second: Floats, rows: int) -> Integers:
        """Add matrices (rows|1, ...), and return each row's place."""
        number = max(len(first), len(second))
        self._table.extend(
            first=first.repeat(number // len(first), 0),
            second=second.repeat(number // len(second), 0),
        )
        self._size += number
        return self._size - number + np.arange(rows) % number

    def arrays(self) -> tuple[Floats, Floats]:
        """The two tables."""
        first, second = self._table.arrays().values()
        return first, second
