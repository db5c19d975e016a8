"""The settings that the user left out: from the linked tracklets, and then from a pilot run."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from scpf_torch.apps.cameras.links import crossing_at, rays
from scpf_torch.apps.cameras.scene import Scene
from scpf_torch.apps.cameras.settings import CameraSettings
from scpf_torch.apps.cameras.start import Start
from scpf_torch.apps.cameras.tracklets import SIZE
from scpf_torch.calibration.initial.pilots import Pilot, hypothesis_cap
from scpf_torch.core.sampling import Floats
from scpf_torch.core.scans import Recording
from scpf_torch.model.base import Model

_TRIMMED = 0.02  # the share of any sample that is left out, as it may come from wrong links
_STRIDES = 1, 2, 4, 8  # frames between the points whose second differences show the acceleration
_FLATTEST = 0.04  # the least variance of a motion along any axis, as a share of the greatest
_MARGIN = 1.3  # on spreads seen in tracklets, which leave out the abrupt moves that break them
_LEAST_SPREAD, _LEAST_SIZE_NOISE = 0.1, 0.01  # of logs: few objects say little of the next one
_UNLISTED = 0.1  # the share of the objects' travel that may lie outside the space that is listed
_PILOT_FRAMES, _PILOT_DETECTIONS = 80, 4000
_BEST_DETECTION = 0.95  # occlusions come in runs, which a higher probability would take for deaths


def from_links(start: Start, step: float, boxes: bool) -> dict[str, Any]:
    """The noises, the motion, and the depths or sizes that the triangulated links show."""
    paths, depths, sizes, unlike = [], [], [], []
    for pair, (one, other, _) in start.links.items():
        met, poses = crossing_at(start.poses, pair, one, other), start.poses
        near, far = (np.where(x > 0, x, np.nan)[..., None] for x in met.depths)
        place = poses.positions[pair[0]] + near * rays(one, poses.rotations[pair[0]])
        paths.append((place, met.sine))
        depths += [near.ravel(), far.ravel()]
        both = one[..., SIZE] + np.log(near), other[..., SIZE] + np.log(far)
        sizes.append((both[0] + both[1]).reshape(-1, 2) / 2)
        unlike.append((both[0] - both[1]).reshape(-1, 2) / np.sqrt(2))
    places, sines = (np.concatenate(x) for x in zip(*paths, strict=True))
    places[sines < np.nanmedian(sines) / 2] = np.nan  # rays that are nearly parallel give no depth
    strides = (places[:, 4:] - places[:, :-4]) / (4 * step)
    found = {
        "noise": start.noise,
        "acceleration": (_MARGIN**2 * _acceleration(places) / step**4).tolist(),
        "speed": tuple(_MARGIN * np.sqrt(_rounded(_second_moment(strides)).diagonal())),
    }
    if not boxes:
        near, far = np.nanquantile(np.concatenate(depths), [_TRIMMED, 1 - _TRIMMED])
        return found | {"depth": (near / _MARGIN, far * _MARGIN)}
    typical = np.nanmedian(logs := np.concatenate(sizes), 0)
    noise = np.sqrt(_second_moment(np.concatenate(unlike)).diagonal()).clip(_LEAST_SIZE_NOISE)
    spread = max(_MARGIN * np.sqrt(_second_moment(logs - typical)[1, 1]), _LEAST_SPREAD)
    return found | {
        "object_size": tuple(np.exp(typical)),
        "size_noise": tuple(noise),
        "size_spread": spread,
    }


def _second_moment(vectors: Floats) -> Floats:
    """(n, n) that of the finite vectors (..., n), without the longest few."""
    vectors = vectors[np.isfinite(vectors).all(-1)]
    if not len(vectors):
        return np.zeros((vectors.shape[1],) * 2)
    lengths = np.linalg.norm(vectors, axis=1)
    kept = vectors[lengths <= np.quantile(lengths, 1 - _TRIMMED)]
    return kept.T @ kept / len(kept)


def _rounded(covariance: Floats) -> Floats:
    variances, axes = np.linalg.eigh(covariance)
    return axes * variances.clip(_FLATTEST * max(variances.max(), 1e-12)) @ axes.T


def _acceleration(places: Floats) -> Floats:
    """(3, 3) its covariance over a frame, from paths (G, frames, 3).

    A second difference over m frames has (2 m^3 / 3 - m / 6) times that, plus a noise that does
    not depend on m. The first stride at which the motion outweighs the noise gives the estimate.
    """

    def bend(m: int) -> Floats:
        return _second_moment(places[:, 2 * m :] - 2 * places[:, m:-m] + places[:, : -2 * m])

    for m in _STRIDES:
        short, long = bend(m), bend(2 * m)
        if long.trace() > 2.5 * short.trace():
            break
    return _rounded((long - short) / (14 * m**3 / 3 - m / 6))


def first_rates(recording: Recording, step: float) -> dict[str, Any]:
    """Guesses at the rates, which need only let a pilot run find the objects."""
    crowd = max(float(np.diff(recording.starts).mean()), 1.0)
    found = {"views": 2, "detection": 0.85, "clutter_rate": crowd / 4, "initial_objects": crowd}
    found |= {"lifetime": 100 * step, "birth_rate": crowd / (100 * step)}
    score = (recording.extras or {}).get("score")
    if score is not None and score.std() > 0:
        found |= {"score_centre": np.quantile(score, 0.25), "score_slope": 1 / score.std()}
    return found


def from_pilot(
    scene: Scene, model: Callable[[Scene], Model], recording: Recording
) -> dict[str, Any]:
    """The rates that the tracks of a short run show, in the busiest part of the recording."""
    part = _busiest(recording)
    prepared = scene.prepared(part)
    pilot = Pilot.run(model(scene), part, prepared, hypothesis_cap(part))
    tracks, names = pilot.tracks, np.array(part.sensors)
    if not pilot.links:
        return {}
    rates, in_view = pilot.rates(2 * scene.step), 0.0
    for name, view in zip(scene.rig.names, scene.views.each, strict=True):
        in_view += float(
            view.visible(torch.from_numpy(tracks.states[names[tracks.scan] == name])).sum()
        )
    found = {
        "views": _views(scene, tracks.states),
        "detection": min(((tracks.detection >= 0).sum() + 0.5) / (in_view + 1), _BEST_DETECTION),
        "clutter_rate": rates.clutter_rate,
        # The busiest part has few arrivals, and those present must have come at some time.
        "birth_rate": max(rates.birth_rate, rates.initial_objects / np.ptp(recording.times)),
        "lifetime": min(1 / rates.death_rate, np.ptp(recording.times)),
    }
    score = (part.extras or {}).get("score")
    if score is not None and score.std() > 0:
        found["score_centre"], found["score_slope"] = pilot.score_line(score)
    return found


def _views(scene: Scene, states: Floats) -> int:
    """A majority of the cameras, or fewer if the objects (L, D) often travel where fewer look."""
    shown = scene.views.showing(states, scene.sides is not None)
    speeds = np.linalg.norm(states[:, -3:], axis=1) + 1e-300
    usual = np.quantile(shown, _UNLISTED, weights=speeds, method="inverted_cdf")
    return int(np.clip(usual, 2, len(scene.rig.names) // 2 + 1))


def _busiest(recording: Recording) -> Recording:
    times, starts = np.unique(recording.times), recording.starts
    first = np.append(recording.times.searchsorted(times), len(recording.times))
    crowd = len(recording.points) / len(times)
    length = min(int(np.clip(_PILOT_DETECTIONS / crowd, 20, _PILOT_FRAMES)), len(times))
    best = (starts[first[length:]] - starts[first[:-length]]).argmax()
    low, high = first[best], first[best + length]
    return recording.regrouped(
        np.arange(starts[low], starts[high]),
        times=recording.times[low:high],
        starts=starts[low : high + 1] - starts[low],
        sensors=recording.sensors and recording.sensors[low:high],
        controls=None,
    )


def missing(settings: CameraSettings, boxes: bool) -> list[str]:
    """The names of the settings that only links can give, and that are still left out."""
    own = ("object_size", "size_noise", "size_spread") if boxes else ("depth",)
    return [
        name for name in ("noise", "acceleration", "speed", *own) if vars(settings)[name] is None
    ]
