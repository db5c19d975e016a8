"""Each track's likeliest detections, traced back through the hypotheses of the filter "pmb".

A *node* is a hypothesis about a track at one scan. It points to the node of the scan before that
gave it most of its weight.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from scpf_torch.core.birth import DiffuseBirth
from scpf_torch.core.columns import Arrays, Columns
from scpf_torch.core.mixture import GaussianMixture, Reduction
from scpf_torch.core.switching import branches_of
from scpf_torch.daughter.extended.filter import ExtendedObjects
from scpf_torch.daughter.filters import FILTERS
from scpf_torch.inference.smc import ImpossibleScan
from scpf_torch.kernels.compiled.jit import Floats, Integers
from scpf_torch.kernels.interface import HISTORY_BASE, UpdateTerms
from scpf_torch.limits import MAX_COMPONENTS
from scpf_torch.smoothing.trajectories.cells import CellLog
from scpf_torch.smoothing.trajectories.modes import mode_changes, smoothed_modes
from scpf_torch.smoothing.trajectories.scene import Conditioned, values

_BLOCK = 256  # scans between clearings of the nodes of dead tracks, which bound the memory
_LEAST_DEATH = 1e-9  # even where objects last, one that was this certain did exist
_ROUNDING = 1e-15
# In a dense group the light hypotheses multiply, and merging them costs the square of their number.
# Only each track's likeliest line is wanted, so above this many for an object more are pruned:
_CROWDED, _COARSEST_PRUNE = 10, 1e-3
_BELOW_NEWBORN = 0.1  # but only those well below a new track's weight


class Tracks(NamedTuple):
    """I tracks, as L rows in the order of track and then scan.

    Attributes:
        starts: (I + 1,) track i has the rows from `starts[i]` to `starts[i + 1]`.
        scan: (L,) the index of each row's scan.
        detection: (L,) its number among all the scans' detections, or -1 for a miss.
        exists: (L,) the probability that the object exists and has not died yet.
        states: (L, D) state estimates, near which the model is linearised.
        modes: (L, K) the chance of each mode of a switching motion. For any other, K is 0.
        prior_mean, prior_covariance: (I, D), (I, D, D) of the state in the first row.
        diffuse: (I,) whether it was born diffusely, so that its position has no prior.
    """

    starts: Integers
    scan: Integers
    detection: Integers
    exists: Floats
    states: Floats
    modes: Floats
    prior_mean: Floats
    prior_covariance: Floats
    diffuse: np.ndarray

    @property
    def track(self) -> Integers:
        """(L,) the track of each row."""
        return np.repeat(np.arange(len(self.diffuse)), np.diff(self.starts))

    def select(self, keep: np.ndarray) -> Tracks:
        """The rows that a mask (L,) keeps, and the tracks that have any."""
        lengths = np.bincount(self.track[keep], minlength=len(self.diffuse))
        starts = np.append(0, lengths[lengths > 0].cumsum())
        return Tracks(starts, *(x[keep] for x in self[1:6]), *(x[lengths > 0] for x in self[6:]))


class Evidence(NamedTuple):
    """What a filter's pass says about the R detections of T scans, besides the tracks.

    Attributes:
        background: (R,) the intensity of clutter and of first detections at each.
        newborn: (R,) the part of that which is first detections.
        births: (T,) the expected number born since the scan before.
        log_likelihood: That of all the scans.
        cut: (T,) whether the mixture was cut to `max_components`.
        cells: For extended objects, the cells that stand for the detections here and in the tracks.
    """

    background: Floats
    newborn: Floats
    births: Floats
    log_likelihood: float
    cut: np.ndarray
    cells: CellLog | None = None


def trace(given: Conditioned) -> tuple[Tracks, Evidence]:
    """Filter the scans, and keep the tracks that are likelier to have existed than not."""
    program = given.program
    cells = CellLog() if isinstance(program.filter, ExtendedObjects) else None
    pmb = FILTERS["pmb"] if cells is None else program.filter
    size, backend = program.layout.state_size(), program.options.backend
    known = program.layout.objects or GaussianMixture.empty(size, program.like)
    daughter = pmb.start(known.to(program.like), 1)
    lattice, log = _Lattice(len(known.weights), program.model.set_aside), Columns()
    first, changes = 0, []
    for index, (scan, dt, dynamics, sensor) in enumerate(given.moments()):
        prediction = pmb.predict(daughter, dynamics, dt, backend)
        innovations = pmb.innovate(prediction, scan, sensor, dynamics.birth, first, backend)
        terms = innovations.terms
        objects, clutter = (values(x).item() for x in terms.counts[:2])
        born, false = (values(x).ravel() for x in (terms.born, terms.clutter_density))
        newborn, background = objects * born, objects * born + clutter * false
        reduction, branches = program.reduction, branches_of(dynamics.motion, dt)
        if branches == 1:  # a rare mode's hypotheses are light by design
            reduction = _for_crowds(reduction, prediction.mixture, newborn, background)
        if lattice.passive:  # the cap is for the objects in view, and this pass holds the whole map
            room = reduction.max_components + len(lattice.latest)
            reduction = replace(reduction, max_components=min(room, MAX_COMPONENTS))
        daughter, assignment = pmb.update(innovations, reduction)
        if not assignment.log_likelihood.isfinite():
            raise ImpossibleScan
        assert assignment.history is not None and assignment.origin is not None
        mixture = daughter.mixture
        place = values(assignment.history)[0] % HISTORY_BASE
        detection = np.where(place > 0, first + place - 1, -1)
        if (change := mode_changes(dynamics.motion, dt)) is not None:
            changes.append(change)
            lattice.modes = len(change)
        lattice.add(index, terms, branches, mixture, values(assignment.origin)[0], detection)
        log.extend(
            background=background,
            newborn=newborn,
            births=values(prediction.births.mean).ravel()
            * isinstance(dynamics.birth, DiffuseBirth),
            log_likelihood=values(assignment.log_likelihood),
            cut=[mixture.weights.shape[1] >= reduction.max_components],
        )
        first += len(terms.detections)
        if cells is not None:
            cells.add(scan, sensor, innovations.own, daughter, assignment)
    found = log.arrays()
    total = float(found["log_likelihood"].sum())
    tracks = lattice.tracks()
    modes = tracks.modes[:, :0]
    if changes and len(changes) == len(given.scans):
        modes = smoothed_modes(tracks.modes, tracks.starts, tracks.scan, np.array(changes))
    intensities = found["background"], found["newborn"], found["births"]
    evidence = Evidence(*intensities, total, found["cut"], cells)
    return tracks._replace(modes=modes), evidence


def _for_crowds(
    reduction: Reduction, mixture: GaussianMixture, newborn: Floats, background: Floats
) -> Reduction:
    """The reduction, with more pruning if a prediction (1, J) has many hypotheses for an object.

    `newborn` (M,) is the part of the `background` (M,) intensity that is first detections.
    """
    weights, labels = values(mixture.weights)[0], values(mixture.labels)[0]
    if len(weights) <= _CROWDED * max(weights.sum(), _CROWDED) or not reduction.prune:
        return reduction
    if (weights[labels < 0] > 0).any():  # a Gaussian birth's new tracks have unknown weights
        return reduction
    kept = newborn > reduction.prune * background
    lightest = (newborn[kept] / background[kept]).min(initial=1.0)
    prune = min(_COARSEST_PRUNE, _BELOW_NEWBORN * lightest)
    return replace(reduction, prune=max(prune, reduction.prune))


class _Lattice:
    """The nodes so far. Where objects are `passive`, one out of view needs no new node."""

    def __init__(self, known: int, passive: bool) -> None:
        self.passive, self.count, self.modes = passive, 0, 0
        self.latest = np.full(known, -1)  # the node of each of the filter's components
        self.labels = self.latest
        self.nodes, self.priors = Columns(), Columns()
        self.finished: list[Arrays] = []
        self.finished_priors: list[Arrays] = []

    def add(
        self,
        index: int,
        terms: UpdateTerms,
        branches: int,
        posterior: GaussianMixture,
        origin: Integers,
        detection: Integers,
    ) -> None:
        """Take in the posterior (1, J') of scan `index`, with each component's two indices."""
        weights, means, covariances, labels = (values(x)[0] for x in vars(posterior).values())
        predicted = values(terms.mixture.weights)[0]
        before = np.full(len(predicted) + 1, -1)  # the last entry serves the newborn
        before[: branches * len(self.latest)] = self.latest.repeat(branches)
        parent = before[origin]
        new = labels >= 0
        if self.passive:
            new &= (parent < 0) | (np.append(values(terms.found)[0], 0)[origin] > 0)
        self.latest = np.where(new, self.count + new.cumsum() - 1, parent)
        # Each track's predicted existence probability r. The fall from the last r is its death.
        old = values(terms.mixture.labels)[0]
        survived = np.append(0, predicted[old >= 0].cumsum())
        ends = (old[old >= 0].searchsorted(labels[new], side) for side in ("left", "right"))
        low, high = ends
        self.nodes.extend(
            number=self.latest[new],
            parent=parent[new],
            label=labels[new],
            scan=np.full(len(low), index),
            weight=weights[new],
            predicted=survived[high] - survived[low],
            detection=detection[new],
            state=means[new],
        )
        starts = new & (parent < 0)
        mean, covariance, placed = means[starts], covariances[starts], origin[starts] >= 0
        if placed.any():
            mean[placed] = values(terms.mixture.means)[0, origin[starts][placed]]
            covariance[placed] = values(terms.mixture.covariances)[0, origin[starts][placed]]
        self.priors.extend(
            number=self.latest[starts], mean=mean, covariance=covariance, diffuse=~placed
        )
        self.count, self.labels = self.count + len(low), labels
        if index % _BLOCK == _BLOCK - 1:
            self._finish(self.labels)

    def _finish(self, alive: Integers) -> None:
        """Trace back the tracks that have died out, and drop their nodes."""
        nodes, priors = self.nodes.arrays(), self.priors.arrays()
        dead = ~np.isin(nodes["label"], alive)
        rows = _traced({name: x[dead] for name, x in nodes.items()}, self.labels, self.modes)
        first = priors["number"].searchsorted(rows["number"][rows["parent"] < 0])
        self.finished.append(rows)
        self.finished_priors.append({name: x[first] for name, x in priors.items()})
        kept = np.isin(priors["number"], nodes["number"][~dead])
        self.nodes = Columns({name: x[~dead] for name, x in nodes.items()})
        self.priors = Columns({name: x[kept] for name, x in priors.items()})

    def tracks(self) -> Tracks:
        """All the tracks, once the last scan is in."""
        self._finish(self.labels[:0])
        rows, priors = (
            {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
            for parts in (self.finished, self.finished_priors)
        )
        starts = np.append(np.flatnonzero(rows["parent"] < 0), len(rows["parent"]))
        return Tracks(
            starts,
            *(rows[name] for name in ("scan", "detection", "exists", "state", "modes")),
            *(priors[name] for name in ("mean", "covariance", "diffuse")),
        )


def _traced(nodes: Arrays, alive: Integers, modes: int) -> Arrays:
    """The nodes on the likeliest line of each real track, by label and scan.

    Each gets `exists`, and the filter's weight for each of so many `modes`.
    """
    order = np.lexsort((-nodes["weight"], nodes["scan"], nodes["label"]))
    label, scan = nodes["label"][order], nodes["scan"][order]
    opens = (np.diff(label, prepend=-1) != 0) | (np.diff(scan, prepend=-1) != 0)
    step, heaviest = opens.cumsum() - 1, order[opens]
    label, filtered = label[opens], np.bincount(step, nodes["weight"][order])
    last = np.diff(label, append=-1) != 0
    # With D the chance, given all scans, that the object is not there: D = D' (1 - r) / (1 - pS r).
    # A track that was pruned is not there after its end.
    ahead = np.where(
        last, filtered * ~np.isin(label, alive), np.roll(nodes["predicted"][heaviest], -1)
    )
    absent = np.log((1 - filtered).clip(_ROUNDING)) - np.log((1 - ahead).clip(_LEAST_DEATH))
    totals = np.append(0, absent.clip(max=0).cumsum())
    ends = np.flatnonzero(last)[np.cumsum(last) - last]
    exists = -np.expm1(totals[ends + 1] - totals[:-1])

    likely = exists > 0.5
    current = heaviest[likely & (last | ~np.roll(likely, -1))]
    on_line = np.zeros(len(order), bool)
    parents = np.where(nodes["parent"] < 0, -1, nodes["number"].searchsorted(nodes["parent"]))
    while len(current):
        on_line[current] = True
        current = parents[current]
        current = current[current >= 0]
    kept = on_line[order]
    weights, mode = np.zeros((len(label), modes)), nodes["state"][order, -1]
    for k in range(modes):
        weights[:, k] = np.bincount(step, nodes["weight"][order] * (mode.round() == k + 1))
    own = {"exists": exists[step[kept]], "modes": weights[step[kept]]}
    return {name: x[order[kept]] for name, x in nodes.items()} | own
