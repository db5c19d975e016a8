"""Running a model on a few scans, to measure what each of its sites does to the detections.

Every run has V variants of B replicates. A variant scales each site's noise by a factor of its
own, and all variants share the noise of a replicate. So the difference between two variants is the
effect of the sites in which they differ.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from scpf_torch.core.birth import DiffuseBirth, GaussianBirth
from scpf_torch.core.dynamics import Dynamics
from scpf_torch.core.gaussian import square_root, wrap
from scpf_torch.core.marks import marks_in
from scpf_torch.core.measurement import LinearMeasurement
from scpf_torch.core.motion import Brownian, ConstantVelocity
from scpf_torch.core.scans import Scan
from scpf_torch.core.sensor import Sensor
from scpf_torch.core.switching import Modal, Switching
from scpf_torch.core.tensors import ratio
from scpf_torch.daughter.extended.shapes import NEW, Prior, Shapes, extent_axes
from scpf_torch.daughter.marked import log_objects
from scpf_torch.inference.gaussian.linear import differ, rates_and_noises
from scpf_torch.model.base import Parent
from scpf_torch.model.program import Program, Timed
from scpf_torch.model.quantiles import Banded, quantile
from scpf_torch.model.reparameterised import Reparameterised, normal_residual, tiled, unwrapped
from scpf_torch.model.sites import log_density

REPLICATES = 8
HIDDEN = "(the objects' velocities)"  # varied like a site: what a detection leaves open of a state
_FIRST_SCANS, _LATER_SCANS, _OBJECTS = 5, 3, 16
_MOST_SEARCHED = 2000  # scans that are looked through for each sensor's first


class Site(NamedTuple):
    """A site of the model.

    Attributes:
        method: The name of the model's method that draws it.
        driven: Whether it can be written as a function of normal noise.
        family: The name of its distribution.
        size: How many numbers it has.
    """

    method: str
    driven: bool
    family: str = ""
    size: int = 1


class Outputs(NamedTuple):
    """What V variants gave.

    Attributes:
        shifts: (V, B, J, Z) for each scan, how J objects' detections or an observed site's
            residual differ from those of variant 0, in standard deviations of their noise.
        settings: (V, B, ...) rates, noises and densities, by name.
        fields: (V, B, ...) the same for functions of a place, which a pose moves too.
        densities: (V, B, ...) by site, its log density at variant 0's value.
        parents: (V, B, P) the parent's numbers at each scan.
    """

    shifts: list[Tensor]
    settings: dict[str, list[Tensor]]
    fields: dict[str, list[Tensor]]
    densities: dict[str, list[Tensor]]
    parents: list[Tensor]

    def size(self, factors: Mapping[int, float]) -> float:
        """The typical length of a sum of the variants' shifts, at the scan where it is longest."""
        sums = (sum(factor * x[v] for v, factor in factors.items()) for x in self.shifts)
        sizes = (torch.as_tensor(x).norm(dim=-1).mean(-1).square().mean().sqrt() for x in sums)
        return max((float(x.nan_to_num(math.inf)) for x in sizes), default=0.0)


def changed(outputs: Mapping[str, list[Tensor]], one: int, other: int) -> list[str]:
    """The names of the outputs in which two variants differ."""
    return [
        name for name, some in outputs.items() if any(differ(x[one], x[other]).any() for x in some)
    ]


def pick_scans(scans: Sequence[Scan]) -> list[int]:
    """The places of the first few scans, of each sensor's first, and of a few up to the last."""
    sensors = getattr(scans, "sensors", None) or [x.sensor for x in scans[:_MOST_SEARCHED]]
    firsts = {name: place for place, name in reversed(list(enumerate(sensors)))}
    later = ((len(scans) - 1) * (k + 1) // _LATER_SCANS for k in range(_LATER_SCANS))
    return (
        sorted({*range(min(_FIRST_SCANS, len(scans))), *firsts.values(), *later}) if scans else []
    )


class _Varied(Reparameterised):
    """Gives each site the noise of its replicate at one scan, times its variant's factor."""

    def __init__(self, probe: Probe, factors: Sequence[Mapping[str, float]], step: int) -> None:
        super().__init__(probe.program.like.new_zeros(len(factors) * REPLICATES, 0))
        self.probe, self.factors, self.step, self._gaussian = probe, factors, step, True

    def scales(self, name: str) -> Tensor:
        """(V B,) a site's factors."""
        return torch.tensor([x.get(name, 1.0) for x in self.factors]).repeat_interleave(REPLICATES)

    def noise_of(self, name: str, *shape: int) -> Tensor:
        """(V B, ...) a site's scaled noise."""
        key = name, self.step, shape
        if key not in self.probe.noises:
            self.probe.noises[key] = torch.randn(REPLICATES, *shape)
        scales = self.scales(name).view(-1, *[1] * len(shape))
        return scales * tiled(self.probe.noises[key], len(self.factors))

    def _noise(self, name: str, width: int) -> Tensor:
        return self.noise_of(name, width)

    def _linear(self, name: str, base: Any, law: Banded, noise: Tensor) -> Tensor:
        """A true value, drawn towards the median by the factor. So it stays within its support."""
        scales = self.scales(name).view(-1, *[1] * (noise.dim() - 1))
        centre, value = law.centre.view_as(noise), quantile(base, ratio(noise, scales))
        assert value is not None, "a banded distribution has a quantile function"
        return centre + scales * (value - centre)

    def _draw(self, name: str, fn: Any) -> Tensor:
        """Variant 0's draws, or the last variant's where the factor is 0."""
        values, rows = super()._draw(name, fn), torch.arange(self.rows) % REPLICATES
        return values[torch.where(self.scales(name) == 0, rows - REPLICATES, rows)]


class Probe:
    """Runs a program's model on some scans, which need not follow each other.

    Attributes:
        sites: Those met so far, by name.
        observed: The names of the observed ones.
        marks: The names of the marks that counted in any scan.
        curved: Whether a measurement or a motion was not linear in the objects' states.
        open_births: Whether objects were born at detections that do not fix their position.
        extended: Whether a sensor had `returns`.
        unusual: Whether objects switched between kinds, or the parent could move a mixture
            of births. The refit serves neither.
    """

    def __init__(self, program: Program, scans: Sequence[Timed]) -> None:
        self.program, self.scans = program, scans
        self.sites: dict[str, Site] = {}
        self.observed: set[str] = set()
        self.marks: set[str] = set()
        self.noises: dict[Any, Tensor] = {}
        self.curved = self.open_births = self.unusual = self.extended = False

    def run(self, factors: Sequence[Mapping[str, float]], sampled: Collection[str] = ()) -> Outputs:
        """The outputs of variants with these factors, which are 1 for a site that has none."""
        program, model = self.program, self.program.model
        outputs = Outputs([], defaultdict(list), defaultdict(list), defaultdict(list), [])
        rows, parent = len(factors) * REPLICATES, Parent()

        def call(name: str, function: Any, *arguments: Any) -> Any:
            driver = _Varied(self, factors, step)
            driver.stepping = name == "transition"
            result = driver.run(function, *arguments, observed=program.conditions)
            self._note(driver, name, sampled, outputs)
            return result

        for step, timed in enumerate(self.scans):
            scan = timed.scan
            if step == 0:
                parent = program.batched(call("initial", model.initial), rows, "initial")
            elif timed.moves:
                parent = program.batched(
                    call("transition", model.transition, parent, scan), rows, "transition"
                )
            outputs.parents.append(_by_variant(program.numbers(parent, rows)))
            dynamics = call("dynamics", program.dynamics, parent, scan)
            sensor = call("sensor", program.sensor, parent, scan)
            sensor.check(scan.detections)
            self._note_parts(sensor, dynamics, scan)
            for name, value in rates_and_noises(sensor, dynamics):
                if len(value) == rows:
                    outputs.settings[name].append(_by_variant(value))
            self._look(sensor, dynamics, timed, _Varied(self, factors, step), outputs)
        return outputs

    def _note_parts(self, sensor: Sensor, dynamics: Dynamics, scan: Scan) -> None:
        birth, motion = dynamics.birth, dynamics.motion
        self.curved |= not isinstance(sensor.measurement, LinearMeasurement)
        motions = motion.motions if isinstance(motion, Switching) else [motion]
        self.curved |= not all(isinstance(x, Brownian | ConstantVelocity) for x in motions)
        self.marks.update(marks_in(scan, sensor.marks))
        self.extended |= sensor.returns is not None
        self.open_births |= isinstance(birth, DiffuseBirth) and birth.axes > len(scan.detections.T)
        self.unusual |= isinstance(motion, Modal) and motion.branches > 1
        self.unusual |= self.program.moves_objects and isinstance(birth, GaussianBirth)

    def _note(
        self, driver: _Varied, method: str, sampled: Collection[str], outputs: Outputs
    ) -> None:
        rows, copies = driver.rows, len(driver.factors)
        for name, (fn, value, driven) in driver.draws.items():
            known = self.sites.get(name, Site(method, True))
            moving = method if known.method == "initial" else known.method
            kind, size = type(unwrapped(fn)).__name__, fn.event_shape.numel()
            self.sites[name] = Site(moving, driven and known.driven, kind, size)
            if name in sampled or not driven:
                density = fn.log_prob(tiled(value[:REPLICATES], copies))
                outputs.densities[name].append(_by_variant(density.expand(rows)))
            for part, own in zip(driver.laws.get(name, ()), (1, 2, 2), strict=False):
                if part.dim() > own and len(part) == rows:
                    outputs.densities[name].append(_by_variant(part))
        for name, site in driver.observed.items():
            self.observed.add(name)
            if method not in ("initial", "transition"):
                self.sites[name] = Site(method, False)
            normal = normal_residual(site, rows)
            density = normal[1] if normal else log_density(site).expand(rows)
            outputs.settings[f"density of the site {name!r}"].append(_by_variant(density))
            if normal:
                residual = _by_variant(normal[0])
                outputs.shifts.append((residual - residual[0])[:, :, None])

    def _look(
        self, sensor: Sensor, dynamics: Dynamics, timed: Timed, driver: _Varied, outputs: Outputs
    ) -> None:
        """Add what the sensor makes of a few objects."""
        scan, rows, measurement = timed.scan, driver.rows, sensor.measurement
        detections = scan.detections[:: max(len(scan.detections) // _OBJECTS, 1)]
        states = self._objects(sensor, dynamics, detections, driver)
        if measurement.batch_shape(states) not in ((), (1,), (rows,)) or not states.shape[1]:
            return  # the first step says what is wrong with the shape
        noise = _first(measurement.noise.to(states), 2)
        if scan.uncertainty is not None and len(detections):
            noise = (
                noise + scan.uncertainty.expand_as(scan.detections).median(0).values.square().diag()
            )
        if sensor.returns is not None:  # the filter works on the centroids of extended objects
            noise = _centroid_noise(sensor, dynamics, states)
        whiten = torch.linalg.cholesky(noise).inverse().mT

        def add(readings: Tensor) -> None:
            readings = _by_variant(readings.expand(rows, -1, -1))
            outputs.shifts.append(wrap(readings - readings[0], measurement.periods) @ whiten)

        add(measurement(states))
        if self.program.moves_objects and scan.dt:  # a change of velocity shows a step later
            add(measurement(dynamics.motion.move(dynamics.motion.move(states, scan.dt), scan.dt)))
        if self.program.moves_objects and isinstance(dynamics.birth, GaussianBirth):
            add(measurement(dynamics.birth.mixture.means.to(states).expand(rows, -1, -1)))
        if timed.first and isinstance(dynamics.birth, DiffuseBirth) and len(detections):
            located = measurement.locate(detections)  # the first objects are placed by the prior
            places = _by_variant(located.mean.expand(rows, -1, -1))
            back = torch.linalg.pinv(_first(located.jacobian, 3))
            outputs.shifts.append((back @ (places - places[0])[..., None])[..., 0] @ whiten)
        for name, mark in marks_in(scan, sensor.marks).items():
            if mark.reads_state and scan.extras:
                values = {name: scan.extras[name][:_OBJECTS, None, None]}
                densities = log_objects(sensor, {name: mark}, values, states).transpose(0, 1)
                own = _by_variant(densities.expand(rows, -1, -1))
                outputs.settings[f"distribution of the mark {name!r}"].append(own)
        for name, function, points in (
            ("detection probability", sensor.detection, states),
            ("survival probability", dynamics.survival, states),
            ("clutter density", sensor.clutter.density, detections),
        ):
            if callable(function):
                outputs.fields[name].append(_by_variant(function(points).expand(rows, -1)))

    def _objects(
        self, sensor: Sensor, dynamics: Dynamics, detections: Tensor, driver: _Varied
    ) -> Tensor:
        """(V B, J, D) states such as the filter will meet. Variants differ in `HIDDEN` alone."""
        program, birth, rows = self.program, dynamics.birth, driver.rows
        size, parts = program.layout.state_size(), []
        for mixture in (program.layout.objects, getattr(birth, "mixture", None)):
            if mixture is not None and mixture.weights.numel():
                mixture = mixture.to(program.like)
                mixture = mixture[0] if mixture.weights.dim() > 1 else mixture
                mixture = mixture[torch.linspace(0, len(mixture.weights) - 1, _OBJECTS).long()]
                noise = driver.noise_of("(their places)", _OBJECTS, size)
                seen = torch.arange(size) < detections.shape[1]
                noise = torch.where(seen, noise, driver.noise_of(HIDDEN, _OBJECTS, size))
                root = square_root(mixture.covariances)
                parts.append(mixture.means + (root @ noise[..., None])[..., 0])
        if isinstance(birth, DiffuseBirth):
            places = _first(sensor.measurement.locate(detections).mean, 2)
            hidden = driver.noise_of(HIDDEN, len(detections), max(size - places.shape[-1], 0))
            if places.dim() <= 3:
                places = tiled(places.expand(REPLICATES, -1, -1), len(driver.factors))
                born = torch.cat([places, hidden * birth.speed.to(places).mean()], -1)
                parts += [born] if program.kinds is None else program.kinds.in_each_kind(born)
        return torch.cat([program.like.new_zeros(rows, 0, size), *parts], 1)


def _centroid_noise(sensor: Sensor, dynamics: Dynamics, states: Tensor) -> Tensor:
    """(B, Z, Z) the covariance of a new object's centroid, at the first of states (V B, J, D)."""
    first, size = states[:, :1], states.shape[-1]
    prior = Prior.of(sensor, extent_axes(dynamics.birth, sensor, size), states)
    blank = {name: x.to(states).expand(len(first), 1, *x.shape) for name, x in NEW.items()}
    seen = sensor.measurement.linearise(first, torch.eye(size).expand(len(first), 1, size, size))
    returns = Shapes.of(prior, blank, seen).returns[:REPLICATES, 0]
    return returns.spread * (1 / returns.mean.clamp(min=1) + returns.variability)[:, None, None]


def _by_variant(values: Tensor) -> Tensor:
    return values.unflatten(0, (-1, REPLICATES))


def _first(values: Tensor, own: int) -> Tensor:
    """Variant 0's rows, of values that may have rows before their `own` dimensions."""
    return values[:REPLICATES] if values.dim() > own else values
