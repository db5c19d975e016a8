"""What the author of a filter, a smoother or a file format needs, besides `scpf_torch` itself."""

from scpf_torch.core.regions import Region
from scpf_torch.daughter.bernoulli import MultiBernoulli
from scpf_torch.daughter.filters import register_filter
from scpf_torch.daughter.gated import Innovations, correct
from scpf_torch.daughter.interface import DaughterFilter
from scpf_torch.daughter.mixture_filter import MixtureFilter
from scpf_torch.daughter.phd import CPHD, PHD, SecondOrderPHD
from scpf_torch.daughter.state import Daughter, Prediction
from scpf_torch.io.formats.registry import Format, InputFile, register_format
from scpf_torch.io.tables.sheet import Sheet
from scpf_torch.io.tables.typed import ColumnSheet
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
    "ColumnSheet",
    "Components",
    "Daughter",
    "DaughterFilter",
    "Format",
    "Innovations",
    "InputFile",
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
    "Sheet",
    "Smoother",
    "UpdateTerms",
    "correct",
    "register_filter",
    "register_format",
    "register_smoother",
]
