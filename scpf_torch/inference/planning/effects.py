"""What each site does to a model, measured by a `Probe`.

Sizes are those of shifts of the detections, in standard deviations of the measurement's noise.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import NamedTuple

from scpf_torch.inference.gaussian.linear import differ
from scpf_torch.inference.planning.probe import HIDDEN, REPLICATES, Outputs, Probe, changed

_TANGENT = 1e-4  # the step along which a tangent is measured, in standard deviations of the prior
_NO_EFFECT = 1e-7  # a smaller shift is rounding
_STRAIGHT = 0.1  # a transition whose tangent is off by less than this share of a step is linear
_NEEDS_GUIDE = 0.5  # a step this long is many standard deviations of the mean of a scan's shifts


class Effect(NamedTuple):
    """What one site does, while the sampled ones vary.

    Attributes:
        sets: Why a Gaussian cannot learn it, if it sets a rate, a noise or a distribution.
        interaction: The shift that it causes only jointly with other noise, over its own shift.
        in_hierarchy: Whether it changes a number of the first parent only jointly with other
            sites, as the scale of a hierarchical prior does.
    """

    sets: str
    interaction: float
    in_hierarchy: bool


class Sampling(NamedTuple):
    """What sampling some sites involves.

    Attributes:
        static: Those of `initial`, unless sampled steps renew all that they do.
        constants: The places of the parent's numbers that are random and never change.
        learned: The names of the rates and noises that they set.
    """

    static: tuple[str, ...] = ()
    constants: tuple[int, ...] = ()
    learned: frozenset[str] = frozenset()


class Effects:
    """Asks a probe about the model's `sites`.

    Attributes:
        constants: As in `Sampling`, where every site is sampled.
    """

    def __init__(self, probe: Probe) -> None:
        self.probe, self.constants = probe, _constants(probe.run([{}]))
        self.sites = probe.sites
        # The factor under which the noise of all the probe's steps adds up to that of one.
        self._per_step = max(sum(timed.moves for timed in probe.scans), 1) ** -0.5

    def moving(self, names: Collection[str]) -> list[str]:
        """Those of the sites that are drawn in `transition`."""
        return [name for name in names if self.sites[name].method == "transition"]

    def static(self, names: Collection[str]) -> list[str]:
        """The others."""
        return [name for name in names if self.sites[name].method != "transition"]

    def size(self, names: Collection[str]) -> int:
        """How many numbers these sites have in all."""
        return sum(self.sites[name].size for name in names)

    def of(self, names: list[str], sampled: Collection[str], hidden: bool) -> dict[str, Effect]:
        """Each site's effect. With `hidden`, unknown velocities count as other noise."""
        zero = dict.fromkeys(names + [HIDDEN] * hidden, 0.0)
        variants = [zero, {}, *(x for k in names for x in (zero | {k: 1.0}, {k: 0.0}))]
        outputs, effects = self.probe.run(variants, sampled), {}
        first = outputs.parents[0]
        for place, name in enumerate(names):
            alone, without = 2 + 2 * place, 3 + 2 * place
            own, joint = outputs.size({alone: 1}), outputs.size({1: 1, without: -1, alone: -1})
            sets = changed(outputs.settings, 1, without)
            sets += changed(outputs.fields, 1, without) if own < _NO_EFFECT else []
            others = changed(outputs.densities, 1, without)
            sets += [f"distribution of {k!r}" for k in others if k != name]
            only_jointly = differ(first[1], first[without]) & ~differ(first[0], first[alone])
            effects[name] = Effect(
                f"it sets the {sets[0]}" if sets else "",
                joint / max(own, _NO_EFFECT) * (joint > _NO_EFFECT),
                bool(only_jointly.any()),
            )
        return effects

    def errors(self, subsets: Sequence[Collection[str]], others: Collection[str]) -> list[float]:
        """The error of the tangent over each subset's prior, with the other sites at rest."""
        zero, variants = dict.fromkeys(others, 0.0), []
        for names in subsets:
            scales = {k: self._per_step if self.moving([k]) else 1.0 for k in names}
            variants += [zero | scales, zero | {k: _TANGENT * x for k, x in scales.items()}]
        outputs = self.probe.run([zero, *variants])
        return [outputs.size({1 + 2 * k: 1, 2 + 2 * k: -1 / _TANGENT}) for k in range(len(subsets))]

    def straight(self, moving: list[str], others: Collection[str]) -> bool:
        """Whether the parent is linear in these steps, with the other sites at rest."""
        zero = dict.fromkeys(others, 0.0)
        scales = (dict.fromkeys(moving, x * self._per_step) for x in (1.0, _TANGENT))
        rest, whole, tangent = self.probe.run([zero, *(zero | x for x in scales)]).parents[-1]
        error = (whole - rest - (tangent - rest) / _TANGENT).norm(dim=0)
        return bool((error <= _STRAIGHT * (whole - rest).norm(dim=0)).all())

    def shifting(self, names: list[str]) -> list[str]:
        """Those sites of which one step moves the detections too far for blind draws."""
        if not (names := [name for name in names if self.sites[name].driven]):
            return []
        zero = dict.fromkeys([k for k in self.moving(self.sites) if self.sites[k].driven], 0.0)
        outputs = self.probe.run([zero, *(zero | {name: self._per_step} for name in names)])
        return [name for k, name in enumerate(names) if outputs.size({k + 1: 1}) > _NEEDS_GUIDE]

    def sampling(self, sampled: list[str]) -> Sampling:
        """What it involves to sample these sites."""
        if not sampled:
            return Sampling()
        zero = {name: 0.0 for name in self.sites if name not in sampled}
        variants = [
            zero,
            *(zero | {k: 0.0} for k in sampled),
            {},
            *({k: 0.0} for k in sampled),
            zero | dict.fromkeys(self.moving(sampled), 0.0),
        ]
        outputs, count = self.probe.run(variants, sampled), len(sampled)
        last, lasting, learned = outputs.parents[-1], False, set[str]()
        renewed = differ(last[0], last[-1]).any(0)
        for place, name in enumerate(sampled, 1):
            for values in (outputs.settings, outputs.fields):
                learned.update(changed(values, count + 1, count + 1 + place))
            if self.sites[name].method == "initial":
                lasting |= bool((differ(last[0], last[place]).any(0) & ~renewed).any())
                lasting |= outputs.size({place: 1}) > _NO_EFFECT
        first = tuple(name for name in sampled if self.sites[name].method == "initial")
        return Sampling(first if lasting else (), _constants(outputs), frozenset(learned))


def _constants(outputs: Outputs) -> tuple[int, ...]:
    """The places of the parent's numbers that take any value, and keep it, in variant 0."""
    first, last = outputs.parents[0][0], outputs.parents[-1][0]
    free = (first.sort(0).values.diff(dim=0) > 0).sum(0) == REPLICATES - 1
    return tuple((free & (first == last).all(0)).nonzero()[:, 0].tolist())
