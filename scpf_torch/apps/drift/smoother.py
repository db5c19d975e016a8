"""The static-map smoother as the drift model uses it: on the scans as given, before any pooling."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from scpf_torch.apps.drift.initial import BRIEF, initial_estimates
from scpf_torch.apps.drift.pooling import as_recording, on_every_scan
from scpf_torch.apps.drift.tuning import DriftTuning
from scpf_torch.checks.table import AnyResult
from scpf_torch.core.scans import Scan
from scpf_torch.kernels.compiled.jit import Floats
from scpf_torch.model.program import Program
from scpf_torch.smoothing.run import Run
from scpf_torch.smoothing.smoothers import register_smoother
from scpf_torch.smoothing.static_map.checks import agreement_check
from scpf_torch.smoothing.static_map.cloud import Cloud
from scpf_torch.smoothing.static_map.estimator import (
    BatchFit,
    burst_map,
    retried_from,
)
from scpf_torch.smoothing.static_map.offset import Offset
from scpf_torch.smoothing.static_map.smoother import StaticMap, with_map

DRIFT_MAP = "drift map"


class DriftMap(StaticMap):
    """`StaticMap`, bound by the settings that were given, and with the fit that tuning has made.

    It also serves short tracks of moving objects, through the static structure that they lie in.
    """

    def applies(self, program: Program, scans: Sequence[Scan]) -> bool:
        tuning: Any = getattr(program.model, "tuning", None)
        return isinstance(tuning, DriftTuning) and tuning.allows_map

    def run(self, run: Run, result: AnyResult) -> AnyResult:
        # A `Filter` is fed its scans directly, without their channels and groups sorted out.
        if run.given is None or run.given is run.scans:
            return result
        model: Any = run.model
        return mapped(result, run.given, model.tuning)


register_smoother(DRIFT_MAP, DriftMap())


def mapped(result: AnyResult, scans: Sequence[Scan], tuning: DriftTuning) -> AnyResult:
    """The result with the drift of a static map of these scans, or itself if there is no map."""
    recording = as_recording(tuning.seen(scans))
    if not len(recording.points):
        return result
    cloud, full = Cloud.of(recording), on_every_scan(result, recording, tuning.settings)
    offset, batch = Offset.plain(result.quantities[: len(cloud.varying)]), None
    path, sd = offset.in_scans(full.parent, cloud)
    if tuning.settings.object_motion == "static":
        batch = _map_of_static_objects(cloud, path, tuning, tuning.recording is scans)
    batch = batch or _map_of_tracks(cloud, path, sd, tuning)
    return with_map(full, batch, offset) if batch else result


def _map_of_static_objects(
    cloud: Cloud, path: Floats, tuning: DriftTuning, own: bool
) -> BatchFit | None:
    """The map that tuning found, or the one from the filter's `path` (T, D) if that is likelier.

    `own` says whether the cloud is the one that the settings were estimated from.
    """
    settings, found = tuning.settings, tuning.estimates if own else None
    if found is None:
        found = initial_estimates(cloud, tuning.known, "static", settings.pool)
    if (found.batch and settings.pool > 1) or (own and not found.informed):
        return found.batch
    noise = np.array(settings.noises(len(cloud.varying)))[cloud.varying]
    return retried_from(path, noise, cloud, tuning.known, found.batch)


def _map_of_tracks(cloud: Cloud, path: Floats, sd: Floats, tuning: DriftTuning) -> BatchFit | None:
    """The burst map of short tracks, if it agrees with the filter's `path` and is more precise.

    The filter passes the drift on from track to track, so its error grows without bound. The
    structure that the tracks lie in does not move, unless it is the edge of the view: then the
    two disagree, and the filter is right.
    """
    if tuning.settings.survival_over(np.ptp(cloud.times) / BRIEF) > np.exp(-1):
        return None
    batch = burst_map(cloud, tuning.known)
    if batch is None or np.median(batch.fit.sd) >= np.median(sd):
        return None
    return batch if agreement_check(batch, path, sd, "").passed else None
