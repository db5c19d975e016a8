"""The drift model's last step: tables with a row for every scan, and its own checks."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from scpf_torch.apps.drift import diagnostics
from scpf_torch.apps.drift.pooling import as_recording, on_every_scan, pool_scans
from scpf_torch.apps.drift.tuning import DriftTuning
from scpf_torch.apps.drift.turning import turn_check
from scpf_torch.checks.review import FILTER_CHECKS
from scpf_torch.checks.table import check_rows, with_checks, without_checks
from scpf_torch.core.scans import Scan
from scpf_torch.smoothing.static_map.checks import MAP_CHECKS
from scpf_torch.smoothing.static_map.cloud import Cloud
from scpf_torch.smoothing.static_map.estimator import MAPS
from scpf_torch.smoothing.static_map.offset import Offset
from scpf_torch.workflow.result import Result


def finish_drift(result: Result, scans: Sequence[Scan], tuning: DriftTuning) -> Result:
    """Finish a run of the drift model on these scans, as they were before any pooling."""
    settings, name = tuning.settings, result.time_name
    recording = as_recording(tuning.seen(scans))
    if not len(recording.points):
        return result
    cloud, found = Cloud.of(recording), tuning.estimates if tuning.recording is scans else None
    result = on_every_scan(result, recording, settings)
    if settings.pool > 1:  # the filter's checks hold only for detections that were not merged
        result = without_checks(result, FILTER_CHECKS)
    if result.estimator in MAPS:
        checks = []
    elif found and not found.informed:
        checks = diagnostics.unfixed_checks(cloud.times, name)
    else:
        pools = pool_scans(as_recording(tuning.filtered(scans)), settings)
        checks = diagnostics.filter_checks(result, pools, settings)
    checks += diagnostics.gap_checks(recording, name)
    if not settings.turns:
        offset = Offset.plain(result.quantities[: len(cloud.varying)])
        path = offset.in_scans(result.parent, cloud)[0]
        checks += turn_check(cloud, path, settings.measurement_noise, settings.pool, name)
    if tuning.channels and recording.channels == tuning.channels.names:
        table = tuning.channels.table(result.parent)
        result = replace(result, tables=result.tables | {"channels": table})
        checks += tuning.channels.checks
    # The drift's own warnings name their cause more closely than the filter's, so they come first.
    own = [*(row for row in check_rows(result.checks) if row.check in MAP_CHECKS), *checks]
    if groups := tuning.groups_in(scans):
        table, row = groups.table(result.parent[name]), groups.check(name)
        result = replace(result, tables=result.tables | {"groups": table})
        own, checks = [row, *own], [*checks, row]
    own, checks = [*tuning.checks, *own], [*checks, *tuning.checks]
    failed = tuple(check.message for check in own if not check.passed)
    return with_checks(replace(result, warnings=failed + result.warnings), checks)
