"""Trajectories of extended objects, which are those of the centroids of their cells."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from scpf_torch.core.columns import Arrays, Columns
from scpf_torch.core.gaussian import diagonal
from scpf_torch.core.scans import Scan
from scpf_torch.core.sensor import Sensor
from scpf_torch.daughter.extended.filter import Divided
from scpf_torch.daughter.state import Daughter
from scpf_torch.kernels.compiled.jit import Floats, Integers
from scpf_torch.kernels.interface import Assignment
from scpf_torch.smoothing.trajectories.scene import values


class CellLog:
    """The C cells into which a pass of the filter "extended" divided R detections.

    Attributes:
        scans: The scans so far, with a detection for each cell.
    """

    def __init__(self) -> None:
        self.scans, self._cells, self._axes = list[Scan](), 0, 0
        self._detections, self._shapes = Columns(), Columns()

    def add(
        self,
        scan: Scan,
        sensor: Sensor,
        divided: Divided | None,
        after: Daughter,
        taken: Assignment,
    ) -> None:
        """Note a scan of one particle. It is not `divided` if its sensor has no `returns`."""
        member, certainty = np.arange(len(scan.detections)), np.ones(len(scan.detections))
        if divided is not None:
            member, certainty = values(divided.cells.member), values(divided.certainty)
            # The smoother adds the sensor's own noise again.
            extra = diagonal(divided.noise - sensor.measurement.noise.to(divided.noise)).clamp(
                min=0
            )
            own = {"detections": divided.cells.centroid, "time_offsets": None, "extras": None}
            scan = replace(scan, uncertainty=extra.reshape(-1, extra.shape[-1]).sqrt(), **own)  # type: ignore[arg-type]
            self._axes = divided.prior.ellipse.shape[-1]
        # Each cell gets the shape of the heaviest hypothesis that took it. The last row is spare.
        assert taken.detection is not None
        order = values(after.mixture.weights)[0].argsort()
        shapes = {}
        for name in ("ellipse", "rate"):
            own_values = values(after.attributes[name])[0]
            rows = np.full((len(scan.detections) + 1, *own_values.shape[1:]), np.nan)
            rows[values(taken.detection)[0, order]] = own_values[order]
            shapes[name] = rows[:-1]
        self._detections.extend(cell=self._cells + member, certainty=certainty)
        self._shapes.extend(**shapes)
        self._cells += len(scan.detections)
        self.scans.append(scan)

    def by_detection(self, owner: Integers, probability: Floats) -> tuple[Integers, Floats]:
        """(R,) the owner of each detection and its probability, from those (C,) of the cells."""
        cell, certainty = self._detections.arrays().values()
        return owner[cell], probability[cell] * certainty

    def columns(self, cell: Integers, track: Integers) -> Arrays:
        """(L,) the ellipse and rate in the rows of tracks, which took these cells or missed (-1).

        The extents are standard deviations. `extent_angle` runs anticlockwise from x to the major
        axis, in radians. A row without a cell has the shape of the one before it.
        """
        ellipse, rate = self._shapes.arrays().values()
        known = (cell >= 0) & (np.append(rate, 0)[cell] > 0)
        by_track = pd.Series(np.where(known, cell, np.nan)).groupby(track)
        nearest = by_track.ffill().fillna(by_track.bfill()).fillna(-1).to_numpy(np.int64)
        ellipse, rate = (
            np.concatenate([x, np.full((1, *x.shape[1:]), np.nan)])[nearest]
            for x in (ellipse, rate)
        )
        xx, xy, yy = ellipse[:, 0, 0], ellipse[:, 0, 1], ellipse[:, 1, 1]
        if self._axes < 2:
            return {"returns": rate, "extent": np.sqrt(xx)}
        middle, half = (xx + yy) / 2, np.hypot((xx - yy) / 2, xy)
        planar = {
            "returns": rate,
            "extent_major": np.sqrt(middle + half),
            "extent_minor": np.sqrt((middle - half).clip(0)),
            "extent_angle": np.arctan2(2 * xy, xx - yy) / 2,
        }
        return planar | ({"extent_z": np.sqrt(ellipse[:, 2, 2])} if self._axes > 2 else {})
