"""The base class of a user's model."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Literal, TypeAlias

from torch import Tensor

from scpf_torch.core.birth import Birth, GaussianBirth
from scpf_torch.core.dynamics import Dynamics
from scpf_torch.core.kinds import Kinds, Layout
from scpf_torch.core.linearise import StateFunction
from scpf_torch.core.mixture import Reduction
from scpf_torch.core.motion import Motion, Static
from scpf_torch.core.scans import Scan
from scpf_torch.core.sensor import Sensor
from scpf_torch.core.switching import Switching
from scpf_torch.core.tensors import TensorLike
from scpf_torch.daughter.detection import DetectionLikelihood
from scpf_torch.errors import InputError
from scpf_torch.model.hooks import Hooks
from scpf_torch.model.methods import DEFAULT
from scpf_torch.model.options import Treatment

Parent: TypeAlias = dict[str, Tensor]
"""The parent's tensors by name, each with the N particles as its first dimension."""


class Model(Hooks):
    """Objects, a sensor that detects them, and the *parent*: the unknowns that they all share.

    A subclass sets the attributes that describe the objects and writes `sensor`. With `initial`
    and `transition` as well it has a parent; without them it is a plain multi-object tracker.
    Each tensor of the parent that these methods receive has the particles as its first dimension.
    The base class `Hooks` has optional methods for settings, and for work before and after a run.

    Attributes:
        motion: How objects move.
        birth: How they appear, if they do.
        survival: The probability of living for a time of `survival_time`, which is 1 by default:
            a number, or a function from states (N, J, D) to (N, J).
        survival_time: See `Dynamics`.
        kinds: For several kinds of object, the `Dynamics` of each by name, in place of the four
            attributes above. Kinds never merge, and their states may differ in length.
        objects: A `GaussianMixture` (J,) of the objects that are known before the first scan, such
            as a star catalogue. With `kinds`, a dict of them by kind.
        object_count: The number of objects, if it is known that just these are there throughout.
            Smoothing then joins the tracks into so many. The filter still needs a `birth`, by
            which it finds an object again after losing it.
        method: The method used unless the caller names another.
        sites: How "auto" is to treat named sites, as in `Options`.
        filter: The daughter filter used unless the caller names another.
        smoothers: The names of the smoothers that it wants besides the default ones.
        reduction: The limits on the mixture, unless the caller names others.
        set_aside: Whether objects that are out of view may be left out of the update, so that a
            large map costs little. They must keep still and never die, and the run must have a
            Gaussian part and the filter phd or pmb.
            They are counted at every scan, but listed only at the last of a `Result`.
        pose: The parent's entry that is the sensor's x, y and heading among the objects, if any.
            A Gaussian part then updates as the invariant EKF does, and stays consistent.
    """

    motion: Motion = Static()
    birth: Birth | None = None
    survival: TensorLike | StateFunction = 0.99
    survival_time: float = 1.0
    kinds: Mapping[str, Dynamics] | None = None
    objects: Any = None
    object_count: int | None = None
    method: str = DEFAULT
    sites: Mapping[str, Treatment] | Literal["gaussian"] | None = None
    filter: str | None = None
    smoothers: tuple[str, ...] = ()
    reduction: Reduction = Reduction()
    set_aside: bool = False
    pose: str | None = None

    def initial(self) -> Parent:
        """The parent at the first scan, written as for one particle. It may call `pyro.sample`."""
        return {}

    def transition(self, parent: Parent, scan: Scan) -> Parent:
        """The parent (N, ...) at this scan, `scan.dt` after the last. It may call `pyro.sample`.

        It is not called at the first scan, nor where no time has passed and there is no control.
        """
        return parent

    def dynamics(self, parent: Parent, scan: Scan) -> Dynamics | Mapping[str, Dynamics]:
        """How the objects reach this scan, given the parent (N, ...) after its transition.

        For several kinds of object it returns a dict, with the same names at every scan.
        """
        if self.kinds is not None:
            return self.kinds
        return Dynamics(self.motion, self.birth, self.survival, self.survival_time)

    def sensor(self, parent: Parent, scan: Scan) -> Sensor:
        """The sensor that made this scan, given the parent (N, ...)."""
        raise InputError(f"the model {type(self).__name__} needs a method sensor(parent, scan)")

    def observe(self, parent: Parent, scan: Scan, sightings: DetectionLikelihood) -> None:
        """Add a `pyro.factor` for the parent (N, ...) that depends on how the scan matched."""

    def quantities(self, parent: Parent) -> dict[str, Tensor]:
        """The numbers (N,) to report. By default all of the parent's, as name or name_index."""
        return {
            name if value.dim() == 1 else f"{name}_{index}": column
            for name, value in parent.items()
            for index, column in enumerate(value.reshape(len(value), -1).unbind(-1))
        }

    def state_size(self) -> int:
        """D, the length of an object's state. With kinds, the longest, and 1 for the kind."""
        if self.kinds is not None:
            return Layout.of(self.kinds, self.objects).size
        sizes = [] if self.objects is None else [self.objects.means.shape[-1]]
        if isinstance(self.birth, GaussianBirth):
            sizes.append(self.birth.mixture.means.shape[-1])
        elif isinstance(self.birth, Birth):
            sizes.append(self.motion.state_size(self.birth.axes))
        if not sizes:
            raise InputError(f"the model {type(self).__name__} needs a `birth` or known `objects`")
        if len(set(sizes)) > 1:
            raise InputError(
                f"known objects have a state of {sizes[0]} numbers, births of {sizes[1]}"
            )
        return sizes[0]

    def state_names(self) -> list[str]:
        """The D names of an object's state: x, y, z, then vx, vy, vz, as far as these fit."""
        size, motion = self.state_size(), self.motion
        if self.kinds is not None:
            motion = Kinds.of(self.kinds, Layout.of(self.kinds, self.objects)).motion
        if isinstance(motion, Switching):  # the kind is a column of its own, with no uncertainty
            size, motion = size - 1, motion.motions[list(motion.sizes).index(size - 1)]
        axes = next((n for n in (1, 2, 3) if motion.state_size(n) == size), 0)
        if motion.state_size(1) == motion.state_size(2):  # a state of the user's own
            axes = 0
        names = [*"xyz"[:axes], *(f"v{axis}" for axis in "xyz"[:axes])][:size]
        return names + [f"state_{index}" for index in range(len(names), size)]
