"""Unused columns, such as a well or a file number, whose values drift differently."""

from __future__ import annotations

from dataclasses import replace
from itertools import combinations

import numpy as np
from scipy.spatial import KDTree

from scpf_torch.apps.drift.channels import Channels, compare_channels, with_column_as_channel
from scpf_torch.apps.drift.groups.search import fitted_group
from scpf_torch.apps.drift.settings import DriftSettings
from scpf_torch.checks.table import Check
from scpf_torch.core.scans import Recording
from scpf_torch.kernels.compiled.jit import Integers
from scpf_torch.smoothing.static_map.arrays import Flags
from scpf_torch.smoothing.static_map.checks import MOST_APART
from scpf_torch.smoothing.static_map.coarse import BLINK, PROBES
from scpf_torch.smoothing.static_map.path import Known

_LEAST_SHARE = 0.05  # of the detections, for a value to be fitted
# A single track has under this many detections a scan, and steps under this share of the view.
_ONE_A_SCAN, _SHORT_STEP = 1.5, 0.1
_PROBE_POINTS = 500  # detections in each probe, which fix Cohen's kappa to a few percent
# The kappa from which a column labels objects. One that rates each detection, such as the number of
# iterations of its fit, stays below it. Separate samples give 0.6 to 1.
_LABELS_OBJECTS = 0.5


def compare_columns(
    recording: Recording, settings: DriftSettings, known: Known
) -> tuple[Channels | None, list[Check]]:
    """Look for an unused column whose values drift differently.

    If each value's drift can be estimated alone, the values become separate channels. Otherwise
    this returns a failed check.
    """
    for column, labels in (recording.groups or {}).items() if settings.channels != "shared" else ():
        codes = np.asarray(labels.codes, np.int64)
        values, counts = np.unique(codes, return_counts=True)
        large = values[(counts >= _LEAST_SHARE * len(codes)) & (values >= 0)]
        if len(large) < 2 or _agreement(recording, codes) < _LABELS_OBJECTS:
            continue
        several = [k for k in large if not _is_one_object(recording, codes == k)]
        fits = {labels.categories[k]: fitted_group(recording, codes == k) for k in several}
        motions = {value: group.motion for value, group in fits.items() if group}
        pairs = [(a, b) for a, b in combinations(motions, 2) if motions[a].differs_from(motions[b])]
        if not pairs:
            continue
        if recording.channels is None and (codes >= 0).all():
            channels = compare_channels(
                with_column_as_channel(recording, column), settings, known, True
            )
            if channels and channels.own:
                return replace(channels, column=column), []
        one, other = pairs[0]
        apart = motions[one].share_apart(motions[other])
        message = (
            f"the rows with {column}={one} and those with {column}={other} drift differently in "
            f"{apart:.0%} of the scans, but all get one drift. Run on each alone, as with "
            f"--only {column}={one}, or set channels=shared if they belong together"
        )
        return None, [Check.at_most("columns", f"column {column}", apart, MOST_APART, message)]
    return None, []


def _is_one_object(recording: Recording, rows: Flags) -> bool:
    """Whether some detections (R,) are those of a single track, which is not worth a fit."""
    points, scans = recording.points[rows], recording.scan_of_point[rows]
    if len(points) < 2 or len(points) > _ONE_A_SCAN * len(np.unique(scans)):
        return len(points) < 2
    steps = np.linalg.norm(np.diff(points, axis=0), axis=1)
    extent = np.linalg.norm(recording.points.std(0))
    return bool(np.quantile(steps, 1 - _LEAST_SHARE) < _SHORT_STEP * extent)


def _agreement(recording: Recording, codes: Integers) -> float:
    """Cohen's kappa between the codes (R,) of detections and of their nearest earlier neighbours.

    Rows can drift differently only if they are of different objects. This shows that without a fit.
    """
    starts, scans = recording.starts, len(recording)
    pool = int(np.clip(_PROBE_POINTS * scans / len(codes), 1, max(scans // PROBES, 1)))
    lag = pool + min(BLINK, scans // PROBES**2)  # so that one blink is seldom on both sides
    same = chance = total = 0.0
    for first in np.unique(np.linspace(0, max(scans - lag - pool, 0), PROBES).astype(int)).tolist():
        before, after = (
            np.arange(starts[min(t, scans)], starts[min(t + pool, scans)])
            for t in (first, first + lag)
        )
        if len(before) and len(after):
            nearest = KDTree(recording.points[before]).query(recording.points[after])[1]
            shares = np.bincount(codes[before] + 1, minlength=codes.max() + 2) / len(before)
            same += (codes[before][nearest] == codes[after]).sum()
            chance, total = chance + shares[codes[after] + 1].sum(), total + len(after)
    # Values that take turns in time, as cycles do, meet in too few probes to be judged.
    return (same - chance) / max(total - chance, _LEAST_SHARE * total, 1)
