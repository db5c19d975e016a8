"""What the author of a filter, a smoother or a file format needs, besides `scpf_torch` itself."""

from scpf_torch.core.regions import Region
from scpf_torch.daughter.bernoulli import MultiBernoulli
from scpf_torch.daughter.filters import register_filter
from scpf_torch.daughter.gated import Innovations
from scpf_torch.daughter.interface import DaughterFilter
from scpf_torch.daughter.mixture_filter import MixtureFilter
from scpf_torch.daughter.phd import CPHD, PHD, SecondOrderPHD
from scpf_torch.daughter.state import Daughter, Prediction
from scpf_torch.kernels.eager.room import Room
from scpf_torch.kernels.interface import (
    Assignment,
    Backend,
    Components,
    Loadings,
    PairFactors,
    Pairs,
    UpdateTerms,
)
from scpf_torch.smoothing.interface import Smoother
from scpf_torch.smoothing.run import Run
from scpf_torch.smoothing.smoothers import register_smoother

__all__ = [
    "CPHD",
    "PHD",
    "Assignment",
    "Backend",
    "Components",
    "Daughter",
    "DaughterFilter",
    "Innovations",
    "Loadings",
    "MixtureFilter",
    "MultiBernoulli",
    "PairFactors",
    "Pairs",
    "Prediction",
    "Region",
    "Room",
    "Run",
    "SecondOrderPHD",
    "Smoother",
    "UpdateTerms",
    "register_filter",
    "register_smoother",
]
