"""The drift model's own rows of `Result.checks`: gaps, and scans that the filter cannot match."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.ndimage import label
from scipy.special import xlogy

from scpf_torch.apps.drift.settings import DriftSettings
from scpf_torch.checks.table import Check
from scpf_torch.core.regions import Box
from scpf_torch.core.scans import Recording, Scan
from scpf_torch.kernels.compiled.jit import Floats
from scpf_torch.smoothing.static_map.checks import scan_check
from scpf_torch.smoothing.static_map.lost import SURELY_SEEN
from scpf_torch.workflow.result import Result

_LONG_GAP = 0.01  # of the recording; the prior bridges a shorter one well
# The filter is locked on to the objects in a scan that gains this share of the usual log evidence
# over clutter. It never was if the scans up to this quantile gain less than 1.
_LOCK_SHARE, _BEST_SCANS = 0.3, 0.9

# Each check's message where it fails, and where it holds.
_MESSAGES = {
    "fixed": (
        "the data cannot fix the drift in {}: no object is found again there",
        "objects are found again",
    ),
    "lock": (
        "lock was lost at {}: the detections there do not match the objects seen before, "
        "so the drift there, and its offset from there on, may be wrong",
        "the detections match the objects seen before",
    ),
    "gaps": (
        "there are no detections in {}, so the drift there comes from its prior alone",
        "there is no long run of empty scans",
    ),
}


def gap_checks(recording: Recording, time_name: str) -> list[Check]:
    """Runs of empty scans that are long for the rate of detections and for the recording."""
    counts = np.diff(recording.starts)
    run, _ = label(counts == 0)
    length = np.bincount(run)[run] * (run > 0)
    rate = counts.sum() / (len(counts) - length)  # elsewhere
    long = (length * rate > SURELY_SEEN) & (length > _LONG_GAP * len(counts))
    return [scan_check("gaps", _MESSAGES["gaps"], long, recording.times, time_name)]


def unfixed_checks(times: Floats, time_name: str) -> list[Check]:
    """For a recording with these times (T,), in which no object was found twice."""
    return [scan_check("fixed", _MESSAGES["fixed"], np.ones(len(times), bool), times, time_name)]


def filter_checks(result: Result, scans: Sequence[Scan], settings: DriftSettings) -> list[Check]:
    """Where the filter explained a scan little better than detections that fall at random.

    `scans` are those that it took.
    """
    assert settings.region is not None
    times, box = result.parent.iloc[:, 0].to_numpy(), Box(settings.window or settings.region)
    ends, counts = np.array([(scan.time, len(scan.detections)) for scan in scans]).T
    at_random = xlogy(counts, counts / box.volume) - counts
    gain = np.diff(result.diagnostics["log_evidence"], prepend=0) - at_random
    later = gain[1:][counts[1:] > 0]
    if not len(later) or np.quantile(later, _BEST_SCANS) < 1:
        return unfixed_checks(times, result.time_name)
    expected = counts * gain[1:].clip(0).sum() / max(counts[1:].sum(), 1)
    # Until the filter has had lock, it cannot lose it.
    had_lock = np.maximum.accumulate(gain > _LOCK_SHARE * expected + 1)
    lost = had_lock & (expected > SURELY_SEEN) & (gain < 0)
    lost = lost[np.searchsorted(ends, times)]
    return [scan_check("lock", _MESSAGES["lock"], lost, times, result.time_name)]
