"""What the engine asks of a daughter filter."""

from __future__ import annotations

from torch import Tensor

from scpf_torch.core.birth import Birth
from scpf_torch.core.counts import CountLaw
from scpf_torch.core.dynamics import Dynamics
from scpf_torch.core.mixture import GaussianMixture, Reduction
from scpf_torch.core.regions import Region
from scpf_torch.core.scans import Scan
from scpf_torch.core.sensor import Sensor
from scpf_torch.daughter import fused, gated, regional
from scpf_torch.daughter.extract import as_arrays, heaviest_first
from scpf_torch.daughter.gated import Innovations
from scpf_torch.daughter.predict import predict
from scpf_torch.daughter.state import Daughter, Prediction
from scpf_torch.kernels.eager.reduce import COMPONENTS
from scpf_torch.kernels.eager.room import Room
from scpf_torch.kernels.eager.update import backend_in
from scpf_torch.kernels.interface import UNDETECTED, Assignment, Components, Loadings, Pairs


class DaughterFilter:
    """A filter over the objects of N particles. As it stands, the PHD-type one of a count law.

    Another filter overrides the steps in which it differs, and is named by `register_filter`.

    Args:
        law: The kind of count law that it carries from scan to scan.

    Attributes:
        is_intensity: Whether a weight is an expected number of objects, which a miss cuts, as
            opposed to the probability that one exists.
    """

    is_intensity = True

    def __init__(self, law: type[CountLaw]) -> None:
        self.law = law

    def start(self, known: GaussianMixture, particles: int) -> Daughter:
        """The objects before the first scan, from those (J,) that are known."""
        return Daughter.start(known, self.law, particles)

    def predict(
        self, daughter: Daughter, dynamics: Dynamics, dt: float | None, backend: str
    ) -> Prediction:
        """The objects `dt` later. It is None at the first scan."""
        if fused.applies(backend, daughter.unseen):
            return fused.predict(daughter, dynamics, dt, backend)
        parts = dynamics.motion, dynamics.survival, dynamics.birth
        return predict(daughter, *parts, dt, backend, dynamics.survival_time)

    def innovate(
        self,
        prediction: Prediction,
        scan: Scan,
        sensor: Sensor,
        birth: Birth | None,
        first_label: int,
        backend: str,
    ) -> Innovations:
        """A scan set against the prediction. Objects born in it are numbered from `first_label`."""
        if fused.applies(backend, prediction.unseen):
            return fused.prepare(prediction, scan, sensor, birth, first_label)
        return gated.prepare(prediction, scan, sensor, birth, first_label, backend)

    def update(
        self, innovations: Innovations, reduction: Reduction
    ) -> tuple[GaussianMixture, Assignment]:
        """The reduced posterior mixture (N, J'), and the scan's likelihood and assignment."""
        return innovations.backend.update(innovations.terms, reduction)

    def correct(
        self, innovations: Innovations, pairs: Pairs, reduction: Reduction, loadings: Loadings
    ) -> tuple[Components, Assignment]:
        """As `update`, from given pairs, where means have loadings on a Gaussian parent."""
        return innovations.backend.correct(innovations.terms, pairs, reduction, loadings)

    def posterior(
        self, innovations: Innovations, mixture: GaussianMixture, assignment: Assignment
    ) -> Daughter:
        """The objects after the scan, from the result of `update` or `correct`."""
        if fused.applies("auto", mixture.weights):
            return fused.posterior(innovations, mixture, assignment)
        return gated.posterior(innovations, mixture, assignment)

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

        Once the `room` has its sizes, this reads nothing from the device and has fixed shapes, so
        `torch.compile` takes it as one graph. The result counts only if `room.fits()` afterwards.
        """
        prediction = self.predict(daughter, dynamics, scan.dt, "torch")
        innovations = self.innovate(prediction, scan, sensor, dynamics.birth, first_label, "torch")
        innovations = innovations._replace(backend=backend_in(room))
        mixture, assignment = self.update(innovations, reduction)
        return self.posterior(innovations, mixture, assignment), assignment.log_likelihood

    def count(self, daughter: Daughter) -> tuple[Tensor, Tensor]:
        """The mean and variance (N,) of the number of objects."""
        return daughter.count.mean, daughter.count.variance

    def count_in(
        self, region: Region, innovations: Innovations, pairs: Pairs, birth: Birth | None
    ) -> tuple[Tensor, Tensor]:
        """The posterior mean and variance (N,) of the number of objects in a region."""
        return regional.count_in(region, innovations, pairs, birth)

    def objects(self, mixture: GaussianMixture) -> GaussianMixture:
        """(I,) the components to list as objects, on the CPU, of one particle's mixture (J,)."""
        weights, means, covariances, labels = as_arrays(mixture)
        return heaviest_first(weights * (labels >= UNDETECTED), means, covariances, labels)


def update_in(
    room: Room, filter: DaughterFilter, innovations: Innovations, reduction: Reduction
) -> tuple[GaussianMixture, Assignment]:
    """A filter's `update` on the torch back end, taken again until its lists fit in the room."""
    innovations, room.needs = innovations._replace(backend=backend_in(room)), {}
    mixture, assignment = filter.update(innovations, reduction)
    while not room.fits():
        mixture, assignment = filter.update(innovations, reduction)
    # The width must not depend on the room, which a resumed run starts afresh.
    width = room.needed.get(COMPONENTS, mixture.weights.shape[1])
    if assignment.history is not None and assignment.origin is not None:
        history, origin = assignment.history[:, :width], assignment.origin[:, :width]
        assignment = assignment._replace(history=history, origin=origin)
    return mixture[:, :width], assignment
