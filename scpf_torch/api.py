"""The names that a modeller needs, which `scpf_torch` hands out on first use."""

from scpf_torch.calibration.fitted import Fit
from scpf_torch.calibration.initial import InitialEstimates, estimate_settings
from scpf_torch.calibration.marginal import log_likelihood
from scpf_torch.checks.table import Check, with_checks, without_checks
from scpf_torch.core.axes import matched as match_axes
from scpf_torch.core.birth import Birth, DetectionBirth, GaussianBirth, UniformBirth
from scpf_torch.core.counts import Cardinality, CountLaw, Panjer, Poisson
from scpf_torch.core.dynamics import Dynamics
from scpf_torch.core.gaussian import Linearised
from scpf_torch.core.marks import Mark
from scpf_torch.core.measurement import (
    LinearMeasurement,
    Measurement,
    NonlinearMeasurement,
    Position,
    RangeBearing,
)
from scpf_torch.core.mixture import GaussianMixture, Reduction
from scpf_torch.core.motion import Brownian, ConstantVelocity, Motion, NonlinearMotion, Static
from scpf_torch.core.regions import Box
from scpf_torch.core.scans import Recording, Scan
from scpf_torch.core.scene import SceneSettings
from scpf_torch.core.sensor import Clutter, Sensor
from scpf_torch.core.settings import Settings
from scpf_torch.daughter.detection import DetectionLikelihood
from scpf_torch.daughter.exact import Posterior, update
from scpf_torch.daughter.extract import Objects, extract
from scpf_torch.errors import InputError
from scpf_torch.evaluation.bound import known_association_bound
from scpf_torch.evaluation.jobs import run_jobs
from scpf_torch.evaluation.metrics import gospa, ospa
from scpf_torch.evaluation.simulate import Simulation, simulate
from scpf_torch.inference.filter import Estimate
from scpf_torch.inference.observer import Observer
from scpf_torch.inference.sampled.guides import BootstrapGuide, ScanGuide
from scpf_torch.inference.smc import ParticleFilter
from scpf_torch.io.formats.stonesoup import from_stonesoup, to_stonesoup
from scpf_torch.io.read import read_columns, read_scans, read_table
from scpf_torch.io.results.checkpoint import Checkpoint
from scpf_torch.io.results.corrected import corrected_copy, write_corrected
from scpf_torch.io.tables.options import ReadOptions
from scpf_torch.io.tables.table import Table
from scpf_torch.model.base import Model, Parent
from scpf_torch.model.hooks import Hooks
from scpf_torch.model.options import Options
from scpf_torch.model.plan import Plan
from scpf_torch.model.program import Program
from scpf_torch.model.sites import jumpy_normal
from scpf_torch.parts.odometry import Odometry
from scpf_torch.parts.pinhole import Pinhole
from scpf_torch.parts.polar import FieldOfView, check_bearings
from scpf_torch.parts.profile import Profile
from scpf_torch.parts.rays import Bearing, RayBirth
from scpf_torch.report.save import write_result
from scpf_torch.workflow.filter import Filter
from scpf_torch.workflow.fit import fit
from scpf_torch.workflow.infer import infer
from scpf_torch.workflow.result import Result, read_result

__all__ = [
    "Bearing",
    "Birth",
    "BootstrapGuide",
    "Box",
    "Brownian",
    "Cardinality",
    "Check",
    "Checkpoint",
    "Clutter",
    "ConstantVelocity",
    "CountLaw",
    "DetectionBirth",
    "DetectionLikelihood",
    "Dynamics",
    "Estimate",
    "FieldOfView",
    "Filter",
    "Fit",
    "GaussianBirth",
    "GaussianMixture",
    "Hooks",
    "InitialEstimates",
    "InputError",
    "LinearMeasurement",
    "Linearised",
    "Mark",
    "Measurement",
    "Model",
    "Motion",
    "NonlinearMeasurement",
    "NonlinearMotion",
    "Objects",
    "Observer",
    "Odometry",
    "Options",
    "Panjer",
    "Parent",
    "ParticleFilter",
    "Pinhole",
    "Plan",
    "Poisson",
    "Position",
    "Posterior",
    "Profile",
    "Program",
    "RangeBearing",
    "RayBirth",
    "ReadOptions",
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
    "Table",
    "UniformBirth",
    "check_bearings",
    "corrected_copy",
    "estimate_settings",
    "extract",
    "fit",
    "from_stonesoup",
    "gospa",
    "infer",
    "jumpy_normal",
    "known_association_bound",
    "log_likelihood",
    "match_axes",
    "ospa",
    "read_columns",
    "read_result",
    "read_scans",
    "read_table",
    "run_jobs",
    "simulate",
    "to_stonesoup",
    "update",
    "with_checks",
    "without_checks",
    "write_corrected",
    "write_result",
]
