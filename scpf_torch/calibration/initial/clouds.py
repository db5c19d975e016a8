"""Initial estimates for extended objects, from each scan's cells alone.

The scans are divided into cells as if every object were new, and the cells give better estimates
to divide them by. Their centroids then serve the estimators for point objects.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from scpf_torch.calibration.initial.clusters import Clusters
from scpf_torch.core.counts import Panjer
from scpf_torch.core.regions import Box
from scpf_torch.core.scans import Recording
from scpf_torch.daughter.extended.cells import Cells, Clumps, Returns
from scpf_torch.daughter.extended.partition import partition
from scpf_torch.daughter.extended.shapes import PRIOR_DETECTIONS, PRIOR_SHAPE
from scpf_torch.daughter.extended.sources import Sources

_ROUNDS, _TRIAL_SCANS = 3, 40  # the estimates settle on so many scans, before all are divided
# A cell with less than this share of the detections of a typical object is taken for clutter.
# The typical object is that of a typical detection, so many small clumps do not lower it.
_LEAST_SHARE = 1 / 3


class Clouds(NamedTuple):
    """What the cells of a recording say.

    Attributes:
        returns, returns_variance: The mean and variance of an object's detections in a scan.
        extent: Their standard deviation about its centre, along each axis.
        objects: The number of objects in a scan.
        clutter_rate, clutter_variance: Those of the detections that belong to none. The variance is
            what the sizes of their clumps give.
        centroids: The recording with one detection for each object.
        share_kept: The share of the objects that give enough detections to have a centroid there.
    """

    returns: float
    returns_variance: float
    extent: float
    objects: float
    clutter_rate: float
    clutter_variance: float
    centroids: Recording
    share_kept: float = 1.0


def estimate_clouds(recording: Recording, rough: Clusters) -> Clouds:
    """The estimates for a recording of positions, from rough ones."""
    size, volume = len(recording.points) / len(recording), Box.around(recording.points).volume
    returns, clutter = (rough.returns, rough.returns), (size / 2, size / 2)
    found = Clouds(*returns, rough.extent, size / rough.returns, *clutter, recording)
    every = np.arange(len(recording))
    for turn in range(_ROUNDS + 1):
        scans = every if turn == _ROUNDS else every[:: max(len(every) // _TRIAL_SCANS, 1)]
        cells = [_cells(recording, scan, found, float(volume)) for scan in scans]
        count, centroid, scatter = (np.concatenate([x[k] for x in cells]) for k in (1, 2, 3))
        several = count[count > 1]
        fewest = math.ceil(max(2, _LEAST_SHARE * several @ several / max(several.sum(), 1)))
        kept = count >= fewest
        if kept.sum() < 2:
            return found
        variance = scatter[kept].trace(0, 1, 2).sum() / (count[kept] - 1).sum() / centroid.shape[1]
        found = Clouds(
            float(count[kept].mean()),
            float(max(count[kept].var(), count[kept].mean())),
            math.sqrt(variance) or found.extent,
            kept.sum() / len(scans),
            (count[~kept].sum() + 0.5) / len(scans),
            (count[~kept] @ count[~kept] + 0.5) / len(scans),
            recording,
        )
    scan = np.repeat(every, [len(x.count) for x in cells])[kept]
    starts = scan.searchsorted(np.arange(len(recording) + 1))
    plain = Recording(recording.times, starts, centroid[kept], recording.axes, recording.time_name)
    too_few = Panjer(found.returns, found.returns_variance).log_pmf(fewest).exp().sum()
    centroids = replace(plain, sensors=recording.sensors)
    return found._replace(centroids=centroids, share_kept=1 - float(too_few))


def _cells(recording: Recording, scan: int, guess: Clouds, volume: float) -> Cells:
    points = torch.tensor(recording.points[recording.starts[scan] : recording.starts[scan + 1]])
    number, axes = points.shape
    if not number:
        return Cells.of(points, torch.arange(0), 0)

    def each(value: float) -> torch.Tensor:
        return points.new_full([number], value)

    variability = (guess.returns_variance - guess.returns) / guess.returns**2
    certainty, shape = (1 / (1 / x + variability) for x in (PRIOR_DETECTIONS, PRIOR_SHAPE))
    unit = torch.eye(axes).to(points).expand(number, axes, axes)
    returns = Returns(unit, each(certainty), each(guess.returns), each(shape), each(variability))
    log_density = axes * math.log(guess.extent) - math.log(volume)
    clumps = Clumps.of(*points.new_tensor([guess.clutter_rate, guess.clutter_variance]))
    log_births = each(math.log(guess.objects) + log_density)
    scaled = (points - points.mean(0)) / guess.extent
    log_clutter = each(math.log(clumps.singles) + log_density)
    sources = Sources(scaled, log_clutter, returns, log_births, points[:0], unit[:0], clumps.ratio)
    found = partition(sources.on_numpy())
    return Cells.of(points, torch.from_numpy(found.member), len(found.first))
