"""The public names, which `scpf_torch` hands out on first use."""

from scpf_torch.birth import Birth, DetectionBirth, GaussianBirth, UniformBirth
from scpf_torch.counts import Cardinality, CountLaw, Panjer, Poisson
from scpf_torch.daughter.exact import Posterior, update
from scpf_torch.daughter.extract import Objects, extract
from scpf_torch.errors import InputError
from scpf_torch.evaluation.simulate import Simulation, simulate
from scpf_torch.io.read import read_scans
from scpf_torch.measurement import (
    LinearMeasurement,
    Measurement,
    NonlinearMeasurement,
    Position,
    RangeBearing,
)
from scpf_torch.mixture import GaussianMixture, Reduction
from scpf_torch.motion import Brownian, ConstantVelocity, Motion, NonlinearMotion, Static
from scpf_torch.parent.filter import Estimate, Filter
from scpf_torch.parent.guides import BootstrapGuide, ScanGuide
from scpf_torch.parent.infer import Observer, infer
from scpf_torch.parent.model import Model, Parent
from scpf_torch.parent.options import Options
from scpf_torch.parent.program import Program
from scpf_torch.parent.result import Result
from scpf_torch.parent.sites import jumpy_normal
from scpf_torch.parent.smc import ParticleFilter
from scpf_torch.polar import FieldOfView, check_bearings
from scpf_torch.regions import Box
from scpf_torch.scans import Recording, Scan
from scpf_torch.scene import SceneSettings
from scpf_torch.sensor import Clutter, Sensor
from scpf_torch.settings import Settings

__all__ = [
    "Birth",
    "BootstrapGuide",
    "Box",
    "Brownian",
    "Cardinality",
    "Clutter",
    "ConstantVelocity",
    "CountLaw",
    "DetectionBirth",
    "Estimate",
    "FieldOfView",
    "Filter",
    "GaussianBirth",
    "GaussianMixture",
    "InputError",
    "LinearMeasurement",
    "Measurement",
    "Model",
    "Motion",
    "NonlinearMeasurement",
    "NonlinearMotion",
    "Objects",
    "Observer",
    "Options",
    "Panjer",
    "Parent",
    "ParticleFilter",
    "Poisson",
    "Position",
    "Posterior",
    "Program",
    "RangeBearing",
    "Recording",
    "Reduction",
    "Result",
    "Scan",
    "ScanGuide",
    "SceneSettings",
    "Sensor",
    "Settings",
    "Simulation",
    "Static",
    "UniformBirth",
    "check_bearings",
    "extract",
    "infer",
    "jumpy_normal",
    "read_scans",
    "simulate",
    "update",
]
