"""The joint posterior of the parent's quantities over all scans."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from scpf_torch.core.columns import Arrays, nest, part
from scpf_torch.inference import history as histories
from scpf_torch.inference.backward import Floats, GaussianSmoother, SampledSmoother
from scpf_torch.inference.history import History


@dataclass(frozen=True, eq=False, repr=False)
class Paths:
    """A run's history, with what it takes to smooth it and to draw from it.

    Attributes:
        names: Those of the Q quantities.
        times: (T,) those of the scans that were filtered.
        history: Their particles.
        weights: (n,) the particles' at the end.
        group_size: The number of particles that share their static sites.
        sampled: (2, T, Q) where the history is a replay of a few paths, the means and standard
            deviations that all particles give to the sampled quantities; NaN for the rest.
    """

    names: list[str]
    times: Floats
    history: History
    weights: Floats
    group_size: int
    sampled: Floats | None = None

    @property
    def smoother(self) -> GaussianSmoother | SampledSmoother:
        """The one that suits the history."""
        numbers = self.history[-1]["values"].shape[1] - len(self.names)
        if "gain" in self.history[-1]:
            return GaussianSmoother(self.history, self.weights, numbers)
        return SampledSmoother(self.history, self.weights, numbers, self.group_size)

    @cached_property
    def moments(self) -> tuple[Floats, Floats]:
        """The smoothed means and standard deviations (T, Q)."""
        found = np.array(self.smoother.moments())[..., : len(self.names)]
        if self.sampled is not None:
            found = np.where(np.isnan(self.sampled), found, self.sampled)
        return found[0], found[1]

    def draw(self, number: int, seed: int) -> Floats:
        """(number, T, Q) joint draws."""
        return self.smoother.draw(number, np.random.default_rng(seed))[..., : len(self.names)]

    def arrays(self) -> Arrays:
        """Plain arrays, which `from_arrays` reads."""
        own = {"names": np.array(self.names, dtype=str), "times": self.times}
        own |= {"weights": self.weights, "group_size": np.array(self.group_size)}
        own |= {} if self.sampled is None else {"sampled": self.sampled}
        return own | nest(history=histories.pack(self.history))

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> Paths:
        """The paths that gave these `arrays`."""
        history = histories.unpack(part(arrays, "history"))
        names, size = arrays["names"].tolist(), int(arrays["group_size"])
        return cls(names, arrays["times"], history, arrays["weights"], size, arrays.get("sampled"))
