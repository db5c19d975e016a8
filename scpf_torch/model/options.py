"""How a model is run, as opposed to what it says about the world."""

from __future__ import annotations

from dataclasses import asdict
from typing import Annotated, Any, Literal

import torch
from pydantic import Field, field_validator

from scpf_torch.core.mixture import Reduction
from scpf_torch.core.settings import Settings
from scpf_torch.daughter.association import Association
from scpf_torch.daughter.filters import filter_named
from scpf_torch.errors import InputError
from scpf_torch.model.methods import DEFAULT, PARTICLES_ALONE, Treatments, method_named

Treatment = Literal["gaussian", "sampled", "guided"]


class Options(Settings):
    """The keyword arguments of `infer`, `Filter` and `Program`.

    Attributes:
        filter: The daughter filter: phd, so-phd, cphd, pmb or extended. By default the model's,
            or the planner's choice, which is phd unless the model needs another.
        method: How the parent is inferred: "auto", "laplace", "guided" or "bootstrap". By default
            the model's choice, or "auto". That marginalises all sites that it can in a Gaussian
            which is correlated with the objects, the *Gaussian part*, and samples the rest.
        likelihood: "association" weighs particles by an explicit sum over associations to the
            estimated objects (the paper's L2), in place of the filter's own likelihood.
        particles: The number of particles for the parent. Under "auto" it is a budget: a Gaussian
            site needs no particles, and up to a twentieth as many hypotheses are kept while the
            association is ambiguous. "laplace" does not use it.
        seed: Fixes every random draw. Torch's global generator is left as it was.
        smooth: Whether `infer` estimates the parent and the objects' trajectories from the whole
            recording. "parent" leaves the trajectories out.
        smoothers: The names of further smoothers to run, in place of the model's own choice.
        device: Where the tensors live.
        dtype: Their precision. Weights and the distributions of counts are always float64.
        backend: "auto" takes Numba on the CPU, and torch on a GPU or for gradients.
        resampling: "systematic", or the paper's multinomial "roulette".
        resample_below: Resample when the effective sample size falls below this share.
        rank: The number of directions, besides the parent's own, in which a Gaussian part keeps
            the correlation between objects. Beside sampled sites it keeps a third of them.
        gate, prune, merge, max_components: See `Reduction`. By default, the model's.
        association_threshold, association_first_threshold, association_group_cap: The limits on
            the pairs and groups that the "association" likelihood sums over. A cap of 0 is none.
        sites: How "auto" is to treat named sites, whatever it would choose: "gaussian",
            "sampled", or "guided", which is sampled with proposals from the scan. "gaussian" in
            place of the dict asks that of every site that a Gaussian can learn.
    """

    filter: str = "phd"
    method: str | None = None
    likelihood: Literal["full", "association"] = "full"
    particles: Annotated[int, Field(ge=1)] = 300
    seed: Annotated[int, Field(ge=0)] = 0
    smooth: bool | Literal["parent"] = True
    device: str = "cpu"
    dtype: Literal["float32", "float64"] = "float64"
    backend: Literal["auto", "numba", "torch"] = "auto"
    resampling: Literal["systematic", "roulette"] = "systematic"
    resample_below: Annotated[float, Field(gt=0, le=1)] = 0.5
    rank: Annotated[int, Field(ge=0, le=1000)] = 12
    gate: float | None = None
    prune: float | None = None
    merge: float | None = None
    max_components: int | None = None
    association_threshold: Annotated[float, Field(ge=0)] = Association.threshold
    association_first_threshold: Annotated[float, Field(ge=0)] = Association.first_threshold
    association_group_cap: Annotated[int, Field(ge=0)] = Association.group_cap or 0
    sites: dict[str, Treatment] | Literal["gaussian"] | None = None
    smoothers: tuple[str, ...] | None = None

    @field_validator("device", "dtype", mode="before")
    @classmethod
    def _name(cls, value: Any) -> Any:
        named = isinstance(value, torch.device | torch.dtype)
        return str(value).removeprefix("torch.") if named else value

    @field_validator("filter")
    @classmethod
    def _known(cls, name: str) -> str:
        filter_named(name)
        return name

    @field_validator("method")
    @classmethod
    def _known_method(cls, name: str | None) -> str | None:
        method_named(name or DEFAULT)
        return name

    @field_validator("device")
    @classmethod
    def _present(cls, name: str) -> str:
        try:
            torch.zeros(1, dtype=torch.float64, device=name).item()
        except (RuntimeError, AssertionError, TypeError, ImportError):
            present = ["cpu", *(f"cuda:{i}" for i in range(torch.cuda.device_count()))]
            raise ValueError(
                f"this device is not available, or has no float64; here are {', '.join(present)}"
            ) from None
        return name

    @property
    def reduction(self) -> Reduction:
        """The limits on the mixture, with the defaults for those that were not given."""
        limits = {name: getattr(self, name) for name in asdict(Reduction())}
        return Reduction(**{name: x for name, x in limits.items() if x is not None})

    @property
    def allowed(self) -> Treatments:
        """What the method may do."""
        return method_named(self.method or DEFAULT)

    @property
    def has_particles(self) -> bool:
        """Whether `particles` has a meaning for the method."""
        return self.allowed.samples

    def completed(self, method: str, filter: str | None, reduction: Reduction) -> Options:
        """These options, with a model's choices for those that were not given."""
        if self.likelihood == "association":
            if not self.allowed.samples:
                raise InputError(
                    "the association likelihood needs particles: use the method bootstrap or guided"
                )
            method = PARTICLES_ALONE if method_named(method).gaussian else method
        defaults = asdict(reduction) | {"method": method}
        changes = {name: x for name, x in defaults.items() if getattr(self, name) is None}
        if filter is not None and "filter" not in self.model_fields_set:
            changes["filter"] = filter
        allowed = method_named(self.method or method)
        if not allowed.samples:
            changes["dtype"] = "float64"
        if self.sites and not allowed.chooses:
            raise InputError(f"the option sites needs the method {DEFAULT}")
        return self.replace(**changes)
