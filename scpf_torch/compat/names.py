"""Names that earlier releases had at the top of the package, and that only their programs need.

They still work as `scpf.NAME`. The reference and `dir(scpf)` leave them out: each is another name
for something that is listed, serves one built-in model alone, or is now in `scpf_torch.extend`.
"""

from scpf_torch.apps.clutter.rates import follow_count
from scpf_torch.apps.drift.pooling import pool_scans
from scpf_torch.apps.drift.settings import DriftSettings
from scpf_torch.apps.drift.tuning import DriftTuning, tune_drift
from scpf_torch.apps.registration.pilot import rehearse
from scpf_torch.apps.registration.settings import NetworkSettings
from scpf_torch.apps.slam.postprocess import refine_slam
from scpf_torch.apps.slam.settings import RobotSettings
from scpf_torch.apps.slam.settling import Settling
from scpf_torch.calibration.initial import InitialEstimates as Census
from scpf_torch.calibration.initial import estimate_settings as take_census
from scpf_torch.compat.drift import refine_drift
from scpf_torch.compat.filters import DaughterFilter
from scpf_torch.daughter.detection import DetectionLikelihood as Sightings
from scpf_torch.daughter.filters import register_filter

__all__ = [
    "Census",
    "DaughterFilter",
    "DriftSettings",
    "DriftTuning",
    "NetworkSettings",
    "RobotSettings",
    "Settling",
    "Sightings",
    "follow_count",
    "pool_scans",
    "refine_drift",
    "refine_slam",
    "register_filter",
    "rehearse",
    "take_census",
    "tune_drift",
]
