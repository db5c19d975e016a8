"""The log likelihood of the noise that drives the parent, given some tracks' detections.

The tracks' states are integrated out by Laplace's approximation:

    -log p(detections | noise) = (the least sum of squares + log det(its Hessian in the states)) / 2

Plain bundle adjustment leaves the determinant out. With a motion model that is a gross error: a
smaller scene has smaller accelerations, so the fit would shrink it as far as the geometry allows.

Derivatives in the S numbers of the noise are differences over C = 1 + S *columns*. Column 0 is the
current solution. Column k has the k-th number nudged, and the states that are best under it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from scpf_torch.core.birth import DetectionBirth
from scpf_torch.core.gaussian import Linearised, wrap
from scpf_torch.core.measurement import Measurement
from scpf_torch.core.scans import Scan
from scpf_torch.kernels.compiled.jit import Floats, Integers
from scpf_torch.model.base import Parent
from scpf_torch.refit.chains import Chains, solve
from scpf_torch.refit.parents import NUDGE, Parents, tangent
from scpf_torch.refit.sharing import groups, representatives
from scpf_torch.smoothing.trajectories.lineage import Tracks

_FLAT = 1e6  # times a newborn's variance: a prior on its position that moves no estimate
# A residual beyond this many standard deviations counts as if it were this long. It is then a
# wrong association or a track that has not converged, and must not drag the constants along.
_OUTLIER = 5.0
_TRUST = 5.0  # the longest step of a track's states, in their posterior standard deviations
PERIODS = 8  # the recording is cut into this many, whose evidence the checks compare


class Quadratic(NamedTuple):
    """Minus the log likelihood near the current noise (S,), in parts that add up.

    Attributes:
        scores: (I, PERIODS, S) its gradient, by track and period.
        information: (PERIODS, S, S) its Gauss-Newton Hessian, by period.
        assumed: (S, S) the part of that which comes from the motion model and the births.
    """

    scores: Floats
    information: Floats
    assumed: Floats


class _Observations(NamedTuple):
    """E whitened observations of the states at `node` (E,), padded with zeros to the length Y.

    Attributes:
        residual: (C, E, Y).
        jacobian: (C, E, Y, D).
    """

    node: Integers
    residual: Floats
    jacobian: Floats


class Scene:
    """What all bundles of a recording share: its R detections, and which scans share a call.

    Attributes:
        same_sensor, same_step: (T,) the first scan with the same sensor; with the same dynamics.
        period: (T,) the period of each scan.
        born_at_detections: Whether the births have a density of detections, not of positions.
    """

    def __init__(self, parents: Parents) -> None:
        self.program, self.scans = parents.program, [x.scan for x in parents.scans]
        birth = self.program.layout.birth
        self.axes, members = getattr(birth, "axes", 0), getattr(birth, "members", [birth])
        self.born_at_detections = any(isinstance(x, DetectionBirth) for x in members)
        self.starts = np.append(0, np.cumsum([len(scan.detections) for scan in self.scans]))
        self.dt = np.array([scan.dt for scan in self.scans], float)
        self.period = np.arange(len(self.scans)) * PERIODS // len(self.scans)
        self.points, self.variances = (
            torch.cat([_padded(x, max(x.shape[1] for x in each)) for x in each])
            for each in zip(*map(_columns, self.scans), strict=True)
        )
        self.same_sensor = self.same_step = np.arange(len(self.scans))
        if parents.constant:
            self._share({k: x[0] for k, x in parents.at(np.zeros((1, 0))).parent.items()})

    def _share(self, parent: Parent) -> None:
        program = self.program
        state = program.like.new_ones(1, 1, program.layout.state_size())
        self.same_sensor = representatives(
            self.scans, lambda x: program.sensor(parent, x).measurement(state)
        )
        steps = representatives(
            self.scans, lambda x: program.dynamics(parent, x).motion.move(state, 1.0)
        )
        _, first, kind = np.unique([steps, self.dt], True, True, axis=1)
        self.same_step = first[kind]


def _columns(scan: Scan) -> tuple[Tensor, Tensor]:
    points, spread = scan.detections, scan.uncertainty
    return points, 0 * points if spread is None else spread.square().expand_as(points)


def _padded(values: Tensor, width: int) -> Tensor:
    return torch.nn.functional.pad(values, (0, width - values.shape[-1]))


class Bundle:
    """Tracks with their detections, each of which is right with a `probability` (R,).

    A *node* is a track's state at one time, which the scans of several sensors may share.

    Attributes:
        states: (L, D) those of the nodes.
        slopes: (L, D, S) their derivatives in the noise.
    """

    def __init__(self, scene: Scene, tracks: Tracks, probability: Floats, size: int) -> None:
        self.scene, self.tracks = scene, tracks
        opens = scene.dt[tracks.scan] > 0
        opens[tracks.starts[:-1]] = True
        node, held = opens.cumsum() - 1, tracks.detection >= 0
        self.starts = np.append(node[tracks.starts[:-1]], opens.sum())
        self.scan, self.track = tracks.scan[opens], tracks.track[opens]
        self.states = tracks.states[opens].copy()
        self.slopes = np.zeros((*self.states.shape, size))
        self._node, self._seen_in = node[held], tracks.scan[held]
        self._detection = tracks.detection[held]
        self._weight = probability[self._detection]
        self._births = (held & tracks.diffuse[tracks.track] & _firsts(tracks))[held]

    def move(self, step: Floats, change: Floats) -> None:
        """Follow a step (S,) of the noise, whose new numbers act as `change` (S, S) the old."""
        self.states += self.slopes @ step
        self.slopes = self.slopes @ change

    def fit(self, parent: Parent) -> Quadratic:
        """Take a Gauss-Newton step in the states of all columns of the parent (T|1, C, ...)."""
        columns = self.states + NUDGE * np.moveaxis(np.pad(self.slopes, _FIRST_COLUMN), -1, 0)
        states = torch.from_numpy(columns).to(self.scene.program.like)
        transition, turned, offset, noise = self._steps(parent, states)
        seen, detections, stretch = self._observe(parent, states)
        jacobian, bent = tangent(seen.jacobian)
        residual = _stacked(seen.residual)
        information, pull = np.zeros_like(noise), np.zeros_like(offset)
        np.add.at(information, seen.node, jacobian.mT @ jacobian)
        np.add.at(pull, seen.node, jacobian.mT @ residual)
        found = solve(Chains(self.starts, transition, offset, noise, information, pull))

        # The gradient of each node's squares, and of its part in the log determinant.
        residual -= jacobian @ found.mean[seen.node]
        design, multiplier = residual[..., 1:], found.multiplier[..., 1:]
        pushed = noise @ multiplier
        scores = np.einsum("lds,ld->ls", pushed, found.multiplier[..., 0]) - stretch
        own = np.einsum("eys,ey->es", design, residual[..., 0])
        own += np.einsum("eyd,eyds->es", jacobian @ found.covariance[seen.node], bent)
        np.add.at(scores, seen.node, own)
        if turned is not None:
            weights = found.ahead @ transition @ np.roll(found.covariance, 1, 0)
            scores += np.einsum("lij,lijs->ls", weights, turned)

        period = self.scene.period[self.scan]
        summed = np.zeros((len(self.starts) - 1, PERIODS, scores.shape[1]))
        np.add.at(summed, (self.track, period), scores)
        moving = [_gram(multiplier[period == k], pushed[period == k]) for k in range(PERIODS)]
        looking = [_gram(*[design[period[seen.node] == k]] * 2) for k in range(PERIODS)]
        self._update(found.mean, found.covariance)
        assumed = sum(moving) + _gram(*[design[detections:]] * 2)
        return Quadratic(summed, np.add(moving, looking), assumed)

    def _update(self, step: Floats, covariance: Floats) -> None:
        variances = covariance.diagonal(0, 1, 2)
        lengths = abs(step[..., 0]) / np.sqrt(np.where(variances > 0, variances, np.inf))
        share = _TRUST / np.maximum.reduceat(lengths.max(1), self.starts[:-1]).clip(_TRUST)
        self.states += share[self.track, None] * step[..., 0]
        self.slopes += step[..., 1:]

    def _steps(
        self, parent: Parent, states: Tensor
    ) -> tuple[Floats, Floats | None, Floats, Floats]:
        """Each node's transition with its slopes (L, D, D, S) if any, its offset and its noise."""
        scene, tracks, first = self.scene, self.tracks, self.starts[:-1]
        columns, nodes, size = states.shape
        transition, noise, turned = *np.zeros((2, nodes, size, size)), None
        later, moved = np.delete(np.arange(nodes), first), states.numpy(force=True).copy()
        for rows in (later[x] for x in groups(scene.same_step[self.scan[later]])):
            index = self.scan[rows[0]]
            scan, before = scene.scans[index], states[:, rows - 1]
            motion = scene.program.dynamics(_at(parent, index), scan).motion
            step = _arrays(motion.linearise(before, _tight(before), scan.dt))
            moved[:, rows], transition[rows], noise[rows] = (
                step[0],
                _first(step[1]),
                _first(step[2]),
            )
            if step[1].ndim == 4 and len(step[1]) == columns:
                turned = np.zeros((nodes, size, size, columns - 1)) if turned is None else turned
                turned[rows] = tangent(step[1])[1]
        flat = tracks.diffuse[:, None] & (np.arange(size) < scene.axes)
        moved[:, first] = np.where(flat, moved[:, first], tracks.prior_mean)
        wide = _FLAT * flat * tracks.prior_covariance.diagonal(0, 1, 2)
        noise[first] = tracks.prior_covariance + wide[:, None] * np.eye(size)
        return transition, turned, _stacked(moved - states.numpy(force=True)), noise

    def _observe(self, parent: Parent, states: Tensor) -> tuple[_Observations, int, Floats]:
        """The detections and then the births' priors, the number of the former, and the slopes
        (L, S) of the log of what turns a density of first detections into one of positions."""
        scene, detected, born = self.scene, [], []
        stretch = np.zeros((len(self.states), len(states) - 1))
        for rows in groups(scene.same_sensor[self._seen_in]):
            index, node, detection = self._seen_in[rows[0]], self._node[rows], self._detection[rows]
            scan, given = scene.scans[index], _at(parent, index)
            measurement, width = (
                scene.program.sensor(given, scan).measurement,
                len(scan.detections.T),
            )
            points, extra = scene.points[detection, :width], scene.variances[detection, :width]
            residual, jacobian = _whitened(measurement, states[:, node], points, extra)
            lengths = np.linalg.norm(residual[0], axis=-1).clip(_OUTLIER)
            root = np.sqrt(self._weight[rows] * _OUTLIER / lengths)[:, None]
            detected.append(_Observations(node, root * residual, root[..., None] * jacobian))
            new = self._births[rows]
            if new.any() and scene.born_at_detections:
                located = measurement.locate(points[torch.from_numpy(new)])
                born.append(_left_open(located, node[new], states[:, node[new]], width))
                both = np.concatenate([jacobian[:, new], born[-1].jacobian], 2)[..., : scene.axes]
                stretch[node[new]] = tangent(np.linalg.slogdet(both.mT @ both)[1] / 2)[1]
        return _joined([*detected, *born]), len(self._node), np.nan_to_num(stretch, False, 0, 0, 0)


_FIRST_COLUMN = (0, 0), (0, 0), (1, 0)


def informative(tracks: Tracks) -> Tracks:
    """The tracks up to their last detection, and a diffuse one from its first, if it has two."""
    held, track = tracks.detection >= 0, tracks.track
    total = np.bincount(track, held, len(tracks.diffuse))
    before = held.cumsum() - held - (total.cumsum() - total)[track]
    begun = (before + held > 0) & (total[track] > 1) | ~tracks.diffuse[track]
    lost = np.bincount(track, ~np.isfinite(tracks.states).all(1), len(total)) > 0
    return tracks.select(begun & (before < total[track]) & ~lost[track])


def _firsts(tracks: Tracks) -> np.ndarray:
    return np.diff(tracks.track, prepend=-1) != 0


def _whitened(
    measurement: Measurement, states: Tensor, points: Tensor, extra: Tensor
) -> tuple[Floats, Floats]:
    """The residuals (C, E, Z) and Jacobians (C, E, Z, D) of points (E, Z) with extra variances."""
    seen = measurement.linearise(states, _tight(states))
    residual = wrap(points - seen.mean, measurement.periods).numpy(force=True)
    _, jacobian, noise = _arrays(seen)
    noise = _first(noise) + torch.diag_embed(extra).numpy(force=True)
    whiten = np.linalg.inv(np.linalg.cholesky(noise))
    jacobian = np.broadcast_to(whiten @ jacobian, (*residual.shape, states.shape[-1]))
    residual = (whiten @ residual[..., None])[..., 0]
    sound = np.isfinite(residual.sum((0, 2)) + jacobian.sum((0, 2, 3)))[:, None]
    return np.where(sound, residual, 0), np.where(sound[..., None], jacobian, 0)


def _left_open(located: Linearised, node: Integers, states: Tensor, fixed: int) -> _Observations:
    """The prior of newborn states (C, E, D) in all but the `fixed` directions of a detection."""
    place, _, spread = _arrays(located)
    columns, number, size = states.shape
    axes = place.shape[-1]
    variances, directions = np.linalg.eigh(np.broadcast_to(spread, (columns, number, axes, axes)))
    variances, directions = variances[..., None, fixed:], directions[..., fixed:]
    # The symmetric root, as an eigenvector's sign may differ between the columns.
    root = directions / np.sqrt(np.where(variances > 0, variances, np.inf)) @ directions.mT
    residual = (root @ (place - states.numpy(force=True)[..., :axes])[..., None])[..., 0]
    return _Observations(node, residual, np.pad(root, [(0, 0)] * 3 + [(0, size - axes)]))


def _joined(parts: list[_Observations]) -> _Observations:
    width = max(part.residual.shape[2] for part in parts)

    def padded(x: Floats) -> Floats:
        room = [(0, (width - x.shape[2]) * (axis == 2)) for axis in range(x.ndim)]
        return x if x.shape[2] == width else np.pad(x, room)

    nodes, *others = zip(*parts, strict=True)
    joined = (np.concatenate([padded(x) for x in each], 1) for each in others)
    return _Observations(np.concatenate(nodes), *joined)


def _at(parent: Parent, scan: int) -> Parent:
    return {name: x[min(scan, len(x) - 1)] for name, x in parent.items()}


def _arrays(linearised: Linearised) -> list[Floats]:
    return [x.numpy(force=True) for x in linearised]


def _first(matrices: Floats) -> Floats:
    """Column 0 of matrices that may have the columns before (J, ., .)."""
    return matrices[0] if matrices.ndim == 4 else matrices


def _stacked(values: Floats) -> Floats:
    """(..., C) the value and then the slopes, of values (C, ...)."""
    value, slopes = tangent(values)
    return np.concatenate([value[..., None], slopes], -1)


def _gram(one: Floats, other: Floats) -> Floats:
    return one.reshape(-1, one.shape[-1]).T @ other.reshape(-1, other.shape[-1])


def _tight(states: Tensor) -> Tensor:
    """(J, D, D) covariances so small that an unscented transform of (C, J, D) gives the tangent."""
    precision = torch.finfo(states.dtype).eps
    return torch.diag_embed(precision**0.5 + precision * states[0].square()).expand(
        *states.shape, -1
    )
