"""What the engine asks of a daughter filter. docs/filters.md is the guide to writing one."""

from __future__ import annotations

from abc import ABC, abstractmethod

from torch import Tensor

from scpf_torch.core.birth import Birth, newborn_of
from scpf_torch.core.counts import CountLaw, Poisson
from scpf_torch.core.dynamics import Dynamics
from scpf_torch.core.kind_births import SHARES, DiffuseKinds
from scpf_torch.core.mixture import GaussianMixture, Reduction
from scpf_torch.core.regions import Region
from scpf_torch.core.scans import Scan
from scpf_torch.core.sensor import Sensor
from scpf_torch.daughter import fused, gated
from scpf_torch.daughter.extract import as_arrays, heaviest_first
from scpf_torch.daughter.gated import Innovations
from scpf_torch.daughter.marked import with_marks
from scpf_torch.daughter.state import Daughter, Prediction
from scpf_torch.errors import InputError
from scpf_torch.kernels import choose_backend
from scpf_torch.kernels.eager.room import Room
from scpf_torch.kernels.eager.update import backend_in
from scpf_torch.kernels.interface import UNDETECTED, Assignment, Pairs


class DaughterFilter(ABC):
    """A multi-object filter, run for N hypotheses about the parent at once.

    A filter defines `start`, `predict`, `update` and `estimate`, as pure functions of a `Daughter`:
    anything that it must remember goes in there, never on `self`. Every method of inference calls
    the same four. `MixtureFilter` supplies them for filters of the Gaussian-mixture PHD family.

    The attributes declare what the filter can do, and the planner goes by them.

    Attributes:
        law: The class of `Daughter.count`, the distribution of the number of objects.
        is_intensity: Whether a component's weight is an expected number of objects, which a missed
            detection cuts. If not, the components that share a label are hypotheses about one
            object, and their weights add up to the probability that it exists.
        serves_gaussian_parent: Whether `update` uses `Innovations.pairs` and `loadings`, and
            returns `Daughter.loadings`. If not, the parent's sites are sampled.
        separable: Whether components can be taken out of the state and put back later without
            loss, as `Model.set_aside` does with those out of view.
        several_returns: Whether an object may give several detections in one scan.
    """

    law: type[CountLaw] = Poisson
    is_intensity = True
    serves_gaussian_parent = False
    separable = False
    several_returns = False

    @abstractmethod
    def start(self, known: GaussianMixture, particles: int) -> Daughter:
        """The state of N = `particles` filters before the first scan, from known objects (J,)."""

    @abstractmethod
    def predict(
        self, daughter: Daughter, dynamics: Dynamics, dt: float | None, backend: str
    ) -> Prediction:
        """The objects `dt` later. `dt` is None at the first scan."""

    @abstractmethod
    def update(self, innovations: Innovations, reduction: Reduction) -> tuple[Daughter, Assignment]:
        """The state after a scan, and the scan's log likelihood and assignment to the objects."""

    @abstractmethod
    def estimate(self, daughter: Daughter) -> tuple[Tensor, Tensor]:
        """The mean and variance (N,) of the number of objects."""

    def innovate(
        self,
        prediction: Prediction,
        scan: Scan,
        sensor: Sensor,
        birth: Birth | None,
        first_label: int,
        backend: str,
    ) -> Innovations:
        """The input of `update`: the sensor, linearised about each predicted component.

        It is a step of its own because guides and Gaussian parents read it before the update.
        Objects that are born in this scan are labelled from `first_label`.
        """
        sensor.check(scan.detections)
        if sensor.returns is not None and not self.several_returns:
            raise InputError(
                f"the sensor has `returns`, but under the filter {self.class_name} an object gives "
                'one detection at most: use the filter "extended"'
            )
        is_fused = fused.applies(backend, prediction.unseen)
        newborn = fused.newborn if is_fused else newborn_of
        if isinstance(birth, DiffuseKinds):
            new, shares = birth.first_detections(prediction.extras[SHARES], sensor, scan, newborn)
            prediction = prediction._replace(extras={**prediction.extras, SHARES: shares})
        else:
            new = newborn(birth, sensor, scan, prediction.mixture.means.shape[-1])
        if is_fused:
            innovations = fused.prepare(prediction, scan, sensor, new, first_label)
        else:
            innovations = gated.prepare(prediction, scan, sensor, new, first_label, backend)
        terms, log_marks = with_marks(innovations.terms, sensor, scan)
        if log_marks is not None:
            marked = terms.clutter_density, terms.newborn.weights, *(terms.factors or ())
            if any(x.requires_grad for x in (*marked, log_marks)):
                innovations = innovations._replace(
                    backend=choose_backend(backend, *marked, log_marks)
                )
        return innovations._replace(terms=terms, log_marks=log_marks, edges=new.edges)

    def objects(self, mixture: GaussianMixture) -> GaussianMixture:
        """(I,) the components to list as objects, on the CPU, of one particle's mixture (J,)."""
        weights, means, covariances, labels = as_arrays(mixture)
        return heaviest_first(weights * (labels >= UNDETECTED), means, covariances, labels)

    def count_in(
        self, region: Region, innovations: Innovations, pairs: Pairs, birth: Birth | None
    ) -> tuple[Tensor, Tensor]:
        """The posterior mean and variance (N,) of the number of objects in a region."""
        raise InputError(f"the filter {self.class_name} does not define count_in")

    def step(
        self,
        daughter: Daughter,
        dynamics: Dynamics,
        sensor: Sensor,
        scan: Scan,
        reduction: Reduction,
        room: Room,
        first_label: int = 0,
    ) -> tuple[Daughter, Tensor]:
        """The objects after a scan, `scan.dt` later, and its log likelihood (N,), all in torch.

        Once `room` has its buffer capacities, this reads nothing from the device and has fixed
        shapes, so `torch.compile` takes it as one graph. The result is valid only if `room.fits()`
        afterwards.
        """
        prediction = self.predict(daughter, dynamics, scan.dt, "torch")
        innovations = self.innovate(prediction, scan, sensor, dynamics.birth, first_label, "torch")
        after, assignment = self.update(innovations._replace(backend=backend_in(room)), reduction)
        return after, assignment.log_likelihood

    @property
    def class_name(self) -> str:
        """The name of the filter's class, for messages."""
        return type(self).__qualname__
