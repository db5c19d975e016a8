"""The program of particles that each have a Gaussian part: an assumed-density filter.

The Gaussian part is the Rao-Blackwellised state of a particle. Its parent, and the mean of each of
its components, are linear in K shared standard normal variables u. That keeps what resampling
forgets: an error of the parent is an error of all the objects too. A step adds the transition's
noise to u, finds the posterior of u from the scan, updates the daughter given u, and folds the
directions of u that matter least into the components' own covariances. With few objects and plain
associations it is the joint Kalman filter.

One source serves NumPy on the CPU, and torch on a device or under autograd.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyro
import torch
from torch import Tensor

from scpf_torch.core.deferred import require
from scpf_torch.core.mixture import GaussianMixture
from scpf_torch.core.scans import Scan
from scpf_torch.daughter import fused
from scpf_torch.daughter.gated import Innovations
from scpf_torch.daughter.state import Daughter
from scpf_torch.errors import InputError
from scpf_torch.inference.gaussian import hypotheses, invariant, passive, precision, recordings
from scpf_torch.inference.gaussian.exclusion import exclusive_mean
from scpf_torch.inference.gaussian.folding import fold
from scpf_torch.inference.gaussian.linear import Affine
from scpf_torch.inference.gaussian.loadings import as_pairs, standardised
from scpf_torch.inference.gaussian.tangents import (
    Advance,
    Linearisation,
    Tangents,
    numbers_of,
    parent_of,
)
from scpf_torch.kernels.arrays import (
    Array,
    converted,
    detached,
    indices,
    namespace,
    outer,
    product,
    square_root,
    to_tensor,
)
from scpf_torch.kernels.eager.room import EXACT, Room
from scpf_torch.kernels.eager.update import backend_in, growing_in
from scpf_torch.kernels.interface import Assignment, Backend, Loadings, Pairs
from scpf_torch.kernels.shift import Explanation, explain
from scpf_torch.model.base import Model
from scpf_torch.model.program import DAUGHTER, SITE, Program, State, StepInfo, Timed
from scpf_torch.model.reparameterised import Reparameterised
from scpf_torch.model.sites import NOT_A_DENSITY, Unplanned, factor

# The state's further entries: the loadings of the parent (N, P, K) and of the components
# (N, J, D, K), the rank (N,) of the mode to take next, and any draws for the next step to repeat.
PARENT, OBJECTS, RANK, DRAW = "gaussian.parent", "gaussian.objects", "gaussian.rank", "draw."
# A step costs the square of K for each particle, so many particles keep this part of the rank. By
# default that is 4, which holds a map's common shift, turn and scale.
_RANK_DIVISOR = 3
# The search on a device takes one detection at a time, in some 100 operator calls each. For a scan
# with more detections than this, and fewer particles, it is left to the host.
_MOST_IN_TURN = 256
_AS_ARRAYS = np.empty(0)


@dataclass(frozen=True, eq=False)
class GaussianStepInfo(StepInfo):
    """What a step with a Gaussian part found, besides what every step does.

    Attributes:
        shift, gain, rest: The last scan's u is shift (N, K) + gain (N, K, K) u + N(0, rest).
        pairs: Those of the update.
        driver: What ran the transition, with its draws.
        explanation: The posterior of the last scan's u and, after it, of the transition's noise.
        log_weight: (N,) the log density of the scan, and of what the model observed.
    """

    shift: Array
    gain: Array
    rest: Array
    pairs: Pairs
    driver: Reparameterised
    explanation: Explanation
    log_weight: Tensor

    def noise_moments(self, particles: Array) -> tuple[Array, Array]:
        """The posterior mean and variance (N', S) of the transition's noise, in some particles."""
        found, first = self.explanation, self.shift.shape[1]
        mean, covariance = (detached(x)[particles] for x in (found.mean, found.covariance))
        return mean[:, first:], covariance.diagonal(0, 1, 2)[:, first:]

    def by_site(self, mean: Array, variance: Array) -> dict[str, tuple[Array, Array]]:
        """One particle's `noise_moments` (S,), for each normal site."""
        first, moments = 0, {}
        for name, draw in self.driver.draws.items():
            own = slice(first, first := first + draw.driven * draw.fn.event_shape.numel())
            if draw.driven and name not in self.driver.laws:
                moments[name] = mean[own], variance[own]
        return moments


class _Updated(NamedTuple):
    """The objects after a scan, where the step's variables were mean + `root` (N, K, K) u."""

    daughter: Daughter
    assignment: Assignment
    innovations: Innovations
    root: Array
    log_likelihood: Array


class GaussianProgram(Program):
    """A `Program` that samples only the sites that its `plan` says, and holds the rest in u.

    The model runs in float64, which differences need. On a device, the option `dtype` applies to
    the mixtures.
    """

    def __init__(self, model: Model, **options: Any) -> None:
        super().__init__(model, **options | {"dtype": "float64"})
        self.narrow = options.get("dtype") == "float32" and not self.like.is_cpu
        self.passive = passive.serves(model, self.filter)
        self.pose = invariant.pose_place(self)
        self.tangents = Tangents(self)
        self._affine: tuple[list[Tensor], Affine] | None = None
        self._search_rooms: dict[tuple[int, int], Room] = {}  # by particles and pass

    def init(self, state: Any, static: Mapping[str, Tensor] | None = None) -> None:
        """Draw the sampled sites of `initial`. The others join u at the first scan."""
        with self.defaults():
            entries, log_ratio = self.started(state._num_particles, static)
            pyro.factor("proposal", log_ratio)
        state.update(entries)

    def started(
        self, particles: int, static: Mapping[str, Tensor] | None = None
    ) -> tuple[dict[str, Tensor], Tensor]:
        """The state before the first scan, and the log importance weights (N,) of its draws."""
        driver = Reparameterised(
            self.like.new_zeros(particles, 0), static, self.plan.sampled, particles
        )
        parent = driver.run(self.model.initial, observed=self.conditions)
        parent = self.batched(parent, particles, "initial")
        drawn = {SITE + name: x.value for name, x in driver.draws.items() if not x.driven}
        state = {**parent, **drawn, **self.blank(particles)}
        numbers, means = self.numbers(parent, particles).shape[1], state[DAUGHTER + "means"]
        rank = math.ceil(self.options.rank / (_RANK_DIVISOR if self.plan.particles > 1 else 1))
        size = numbers + rank if numbers else 0
        state[PARENT] = self.like.new_zeros(particles, numbers, size)
        state[OBJECTS] = self.like.new_zeros(*means.shape, size)
        if self.passive:
            state.update(passive.PassiveMap.empty(self.daughter(state).mixture, size).entries())
        return state, driver.log_ratio + self.like.new_zeros(particles)

    def assimilate(self, state: Any, scan: Scan) -> GaussianStepInfo | hypotheses.Branches:
        """Move the parent, update u and the daughters with a scan, and score it.

        If the scan calls for more hypotheses, the step stops there and returns them. Its caller
        then takes it again, from the state as it was, with a particle for each.
        """
        with self.defaults():
            entries, info = self.filtered(state, scan, state._log_weights)
            if isinstance(info, GaussianStepInfo):
                factor("likelihood", info.log_weight)
                state.update(entries)
        return info

    def filtered(
        self,
        state: State,
        scan: Scan,
        log_weights: Tensor | None = None,
        bounds: Sequence[int] | None = None,
    ) -> tuple[dict[str, Tensor], GaussianStepInfo | hypotheses.Branches]:
        """The step as a pure function: the entries of the state that change, and what it found.

        Args:
            state: That of N particles.
            scan: The next one.
            log_weights: (N,) those of the particles, if they are hypotheses that may branch.
            bounds: (N + 1,) where the detections of each particle begin, if each has its own.
        """
        with np.errstate(all="ignore"):
            timed, changed = self.timed(state, scan), dict[str, Tensor]()
            state = precision.widened(state) if self.narrow else state
            prefix, before = SITE if timed.first else DRAW, self.affine(state)
            fixed = {k.removeprefix(prefix): x for k, x in state.items() if k.startswith(prefix)}
            moved = self.tangents.advance(before, self.parent(state), timed, fixed)
            if self.passive:
                changed = self._exchange(state, timed, moved)
                state = {**state, **changed}
            result = self._search_and_update(state, timed, moved, log_weights, bounds)
            if timed.first:  # it met no components, so its lists say nothing of the later ones
                self._forget_rooms(len(before.mean))
            self._memo = None
            if isinstance(result, hypotheses.Branches):
                return {}, result
            birth, found, (daughter, assignment, innovations, root, log_likelihood) = result
            mixture, link, entries = self._folded(state, moved, found.mean, root, daughter)
            entries = changed | entries | self.stored(daughter._replace(mixture=mixture), timed)
            entries[RANK] = to_tensor(found.ranks)
            log_weight = to_tensor(moved.log_weight + log_likelihood)
        assert innovations.pairs is not None
        common = innovations, assignment, birth, timed.scan.dt
        info = GaussianStepInfo(*common, *link, innovations.pairs, moved.driver, found, log_weight)
        return precision.narrowed_state(entries) if self.narrow else entries, info

    def affine(self, state: State) -> Affine:
        """The parent of a state: as arrays on the CPU without a gradient, and else as tensors."""
        parent, memo = self.parent(state), self._affine
        tensors = [state[PARENT], *parent.values()]
        like = _AS_ARRAYS if fused.applies(self.options.backend, self.like) else self.like
        # A report and the next step both ask, so the last arrays are kept.
        if (
            like is _AS_ARRAYS
            and memo
            and all(a is b for a, b in zip(memo[0], tensors, strict=True))
        ):
            return memo[1]
        affine = Affine(
            numbers_of(self, parent, len(tensors[0]), like), converted(tensors[0], like)
        )
        self._affine = (tensors, affine) if like is _AS_ARRAYS else None
        return affine

    def with_clock(self, entries: State, source: State) -> State:
        """Particles that were selected from the last step's, with a clock that needs no wait."""
        if self.like.is_cpu or not (self._clock and self._clock[0] is source[DAUGHTER + "clock"]):
            return entries
        return {**entries, **self.entries(self.daughter(entries), *self._clock[1:])}

    def _exchange(self, state: State, timed: Timed, moved: Advance) -> dict[str, Tensor]:
        """The entries that change as components enter or leave the view."""
        centre = parent_of(self, moved.parent.mean, moved.like)
        sensor = self.call(len(moved.parent.mean), self.sensor, centre, timed.scan)
        heading = None if self.pose is None else state[PARENT][:, self.pose + 2]
        return passive.exchange(self, state, sensor, OBJECTS, heading)

    def _search_and_update(
        self,
        state: State,
        timed: Timed,
        moved: Advance,
        log_weights: Tensor | None,
        bounds: Sequence[int] | None,
    ) -> tuple[Any, Explanation, _Updated] | hypotheses.Branches:
        """The birth, the posterior of u and the objects' update; or the hypotheses that are needed.

        On a device, whether the search had room enough and whether the scan is ambiguous are known
        only after a wait. The update has to wait anyway, so it goes first.
        """
        like, draws = moved.parent.mean, self.plan.sampled or self.plan.particles > 1
        ranks, owners = indices(state[RANK], like), recordings.owners(bounds, like)
        spots = torch.rand(len(ranks), device="cpu").numpy() if draws else None
        while True:
            scan, found, checks = self._explained(state, timed, moved, ranks, spots, bounds)
            branches: Callable[[], hypotheses.Branches | None] = lambda: None  # noqa: E731
            if self.plan.hypotheses > 1 and log_weights is not None:
                modes = (converted(log_weights, like) + moved.log_weight)[:, None] + found.modes
                branches = hypotheses.branches_later(ranks, modes, self.plan.hypotheses)
            if self.like.is_cpu and (needed := branches()):
                return needed
            updated = self._updated(scan, found, owners if self.pose is None else None)
            if all([fits() for fits in checks]):  # noqa: C419, as every room must grow
                needed = None if self.like.is_cpu else branches()
                return needed or (scan.birth, found, updated)

    def _explained(
        self,
        state: State,
        timed: Timed,
        moved: Advance,
        ranks: Array,
        spots: Array | None,
        bounds: Sequence[int] | None,
    ) -> tuple[Linearisation, Explanation, list[Callable[[], bool]]]:
        """The scan, u's posterior in each ranked mode, and whether each pass had room enough."""
        held, about, checks = converted(state[OBJECTS], moved.parent.mean), None, []
        for left in reversed(range(self.plan.passes)):
            scan = self.tangents.scan(state, held, timed, moved, about)
            if bounds is not None:
                scan = scan._replace(innovations=recordings.restricted(scan.innovations, bounds))
            terms, expected = scan.innovations.terms, scan.moves.expected
            room = self._search_room(len(ranks), left, len(terms.detections), bounds)
            # Each pass but the last finds the point about which the next one linearises.
            asked = 0 * ranks if left else hypotheses.asked(ranks)
            gate = self.reduction.gate
            found = explain(terms, expected, moved.prior, gate, asked, spots, bounds, room)
            about = found.mean
            checks += [] if room is None or room.exact else [room.fits_later()]
        total = sum(detached(x).sum() for x in (found.covariance, found.mean, moved.log_weight))
        if isinstance(total, Tensor):
            require(~total.isnan(), NOT_A_DENSITY)
        elif math.isnan(total):
            raise InputError(NOT_A_DENSITY)
        if self.pose is not None and not self.filter.is_intensity:
            found = found._replace(mean=exclusive_mean(terms, expected, found))
        return scan, found, checks

    def _search_room(
        self, particles: int, left: int, detections: int, bounds: Sequence[int] | None
    ) -> Room | None:
        """The buffer capacities of the search in torch, or None where the compiled one runs."""
        longest = detections if bounds is None else np.diff(bounds).max()
        is_compiled = self.like.is_cpu or particles < _MOST_IN_TURN < longest
        if is_compiled and not self._only_torch():
            return None
        if self.like.is_cpu or torch.is_grad_enabled():
            return EXACT
        room = self._search_rooms.setdefault((particles, left), Room())
        room.needs = {}
        return room

    def _forget_rooms(self, particles: int) -> None:
        self._rooms.pop(particles, None)
        for left in range(self.plan.passes):
            self._search_rooms.pop((particles, left), None)

    def _only_torch(self) -> bool:
        return self.options.backend == "torch" or torch._C._are_functorch_transforms_active()

    def _has_adjoints(self) -> bool:
        """Whether a gradient is wanted, and comes from the CPU's hand-written adjoints."""
        return torch.is_grad_enabled() and self.like.is_cpu and not self._only_torch()

    def _backend(self, innovations: Innovations) -> Backend:
        """That of the update. A gradient may come through u alone, so the filter cannot tell."""
        if not torch.is_grad_enabled():
            if self.like.is_cpu:
                return innovations.backend
            return growing_in(self._rooms.setdefault(len(innovations.miss), Room()))
        if not self._has_adjoints():
            return backend_in(EXACT)
        from scpf_torch.kernels.adjoint.nodes import BACKEND

        return BACKEND

    def _updated(self, scan: Linearisation, found: Explanation, owners: Array | None) -> _Updated:
        """Update the daughter given u, which now stands for its posterior's standard variables."""
        (innovations, moves, _), root = scan, square_root(found.covariance)
        terms, by_hand = innovations.terms, self._has_adjoints()
        at_mean, loadings = standardised(terms, moves, found.mean, root, owners, by_hand)
        pairs, log_product = as_pairs(terms, found.matches, found.background, by_hand)
        loadings = loadings if self.pose is None else invariant.tagged(loadings, terms)
        innovations = innovations._replace(
            terms=at_mean,
            backend=self._backend(innovations),
            pairs=pairs,
            loadings=Loadings(*map(to_tensor, loadings)),
        )
        innovations = precision.narrowed(innovations) if self.narrow else innovations
        daughter, assignment = self.filter.update(innovations, self.reduction)
        if daughter.loadings is None:
            raise Unplanned(f"the update of {self.filter.class_name} returned no loadings")
        log_likelihood = converted(assignment.log_likelihood, root) + (
            found.log_weight - log_product
        )
        return _Updated(daughter, assignment, innovations, root, log_likelihood)

    def _folded(
        self, state: State, moved: Advance, shift: Array, root: Array, daughter: Daughter
    ) -> tuple[GaussianMixture, tuple[Array, Array, Array], dict[str, Tensor]]:
        """Keep the K directions of u that matter most, and fold the others into the covariances.

        The variables of the step were `shift` (N, K + S) + `root` (N, K + S, K + S) u. Returns the
        mixture (N, J), the link between scans, and the state's entries other than the daughter's.
        """
        size, parent, parts = state[PARENT].shape[-1], moved.parent, daughter.mixture
        fields = parts.weights, parts.means, parts.covariances, daughter.loadings
        weights, means, covariances, moves = (converted(x, root) for x in fields)
        after, old = Affine(parent.at(shift), product(parent.loadings, root)), root[:, :size]
        if self.pose is not None:
            after, means, moves = invariant.corrected(self.pose, parent.mean, after, means, moves)
        stored, far = passive.PassiveMap.of(state) if self.passive else None, None
        if stored is not None:
            far = converted(stored.effects, root) @ converted(stored.gain, root) @ old
        covariances, *loadings, basis = fold(
            weights, moves, covariances, after.loadings, size, far, self._has_adjoints()
        )
        if stored is None:  # only smoothing needs the link then, and has no gradient
            shift, old, basis = map(detached, (shift, old, basis))
        link = (
            shift[:, :size],
            product(old, basis[..., :size]),
            outer(product(old, basis[..., size:])),
        )
        entries = parent_of(self, after.mean, moved.like)
        entries[OBJECTS], entries[PARENT] = map(to_tensor, loadings)
        if stored is not None:
            entries |= stored.linked(*map(to_tensor, link)).entries()
        means = np.ascontiguousarray(means) if namespace(means) is np else means
        own = to_tensor(means), to_tensor(covariances)
        return GaussianMixture.trusted(parts.weights, *own, parts.labels), link, entries
