"""The drift model's `refine` of earlier releases, which also ran the static-map smoother."""

from __future__ import annotations

from collections.abc import Sequence

from scpf_torch.apps.drift.refining import finish_drift
from scpf_torch.apps.drift.smoother import mapped
from scpf_torch.apps.drift.tuning import DriftTuning
from scpf_torch.core.scans import Scan
from scpf_torch.smoothing.static_map.estimator import MAPS
from scpf_torch.workflow.result import Result


def refine_drift(result: Result, scans: Sequence[Scan], tuning: DriftTuning) -> Result:
    """Smooth and finish a run of a drift model on these scans, as they were before any pooling."""
    if tuning.allows_map and result.options.smooth and result.estimator not in MAPS:
        result = mapped(result, scans, tuning)
    return finish_drift(result, scans, tuning)
