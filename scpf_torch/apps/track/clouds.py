"""The track model's settings where objects give several detections in a scan."""

from __future__ import annotations

from collections.abc import Callable

from scpf_torch.apps.track.settings import TrackSettings
from scpf_torch.calibration.initial import pilots
from scpf_torch.calibration.initial.clouds import estimate_clouds
from scpf_torch.calibration.initial.clusters import Clusters
from scpf_torch.core.sampling import noise_floor
from scpf_torch.core.scans import Recording

# A detection's own noise cannot be told from the extent. It is set to this share of that, which
# keeps an ellipse from collapsing onto a row of detections that share a rounded coordinate.
_NOISE_SHARE = 0.5
_OF_CLOUDS = {"returns", "returns_variance", "extent", "measurement_noise"}
_OF_CLOUDS |= {"clutter_rate", "clutter_variance"}
_SUREST = 0.99  # the highest detection probability that the centroids can show


def tuned_for_clouds(
    given: TrackSettings,
    recording: Recording,
    rough: Clusters,
    tuned_for_points: Callable[[TrackSettings, Recording], TrackSettings],
) -> TrackSettings:
    """The settings with none left out. Motion, births and deaths are those of the centroids."""
    clouds = estimate_clouds(pilots.first_scans(recording), rough)
    noise = given.given("measurement_noise") or max(
        _NOISE_SHARE * clouds.extent, float(noise_floor(recording.points).max())
    )
    own = given.filled(
        returns=clouds.returns,
        extent=max(clouds.extent**2 - noise**2, (_NOISE_SHARE * clouds.extent) ** 2) ** 0.5,
        measurement_noise=noise,
        clutter_rate=clouds.clutter_rate,
    )
    assert own.returns is not None
    own = own.filled(
        returns_variance=clouds.returns_variance * own.returns / clouds.returns,
        clutter_variance=clouds.clutter_variance * own.clutter_rate / clouds.clutter_rate,
    )
    shared = {name: getattr(given, name) for name in given.model_fields_set - _OF_CLOUDS}
    settings = tuned_for_points(type(given)(**shared).replace(extended=False), clouds.centroids)
    changes = {name: getattr(own, name) for name in _OF_CLOUDS}
    if given.given("detection") is None and not given.mode_detections:
        # The centroids leave out small cells, so a faint object seems to be missed. To the filter
        # it only has a low rate. The mode that is detected most often shows true misses best.
        seen = max(settings.mode_detections or [settings.detection])
        changes |= {"detection": min(seen / clouds.share_kept, _SUREST), "mode_detections": None}
    return settings.replace(**changes, extended=True)
