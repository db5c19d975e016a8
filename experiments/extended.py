"""The figures for extended objects.

python -m experiments.extended scaling
python -m experiments.extended walkers A.csv [B.csv ...]   # one person each: frame, x, y in metres
"""

from __future__ import annotations

import sys
import time

import numpy as np
import pandas as pd
from scipy import ndimage
from scipy.spatial.distance import cdist
from scpf_torch.models.track import Track

import scpf_torch as scpf

_BODY, _NEAR, _APART = 0.3, 0.6, 1.2  # metres: a kernel's width, and two limits of the score
_ARTEFACTS = 0.5  # the radars report false points at their own feet


def scaling() -> None:
    """The filter's CPU time for each detection, in fields of one density and three sizes."""
    for objects in (10, 100, 1000):
        field = [0, 25 * objects**0.5] * 2

        class Field(scpf.Model):
            birth = scpf.UniformBirth(field, scpf.Poisson(0.01), initial=scpf.Poisson(objects))
            clutter = scpf.Clutter(scpf.Poisson(objects), region=field)
            reduction = scpf.Reduction(max_components=20_000)

            def sensor(self, parent: scpf.Parent, scan: scpf.Scan) -> scpf.Sensor:
                position, returns = scpf.Position(0.2), scpf.Poisson(10)
                return scpf.Sensor(position, 0.95, self.clutter, returns=returns, extent=1.0)

        truth, tracker = scpf.simulate(Field(), 12), scpf.Filter(Field())
        for scan in truth.scans[:4]:
            tracker.step(scan)
        start = time.process_time()
        last = [tracker.step(scan) for scan in truth.scans[4:]][-1]
        size = sum(len(scan.detections) for scan in truth.scans[4:])
        each = 1e6 * (time.process_time() - start) / size
        print(
            f"{size / 8:.0f} detections a scan: {each:.0f} us "
            f"each; {last.count_mean:.0f} objects of {(truth.objects['frame'] == 11).sum()}"
        )


def _path(table: pd.DataFrame) -> np.ndarray:
    """(T, 2) where one person is: the mode of the points of five scans, smoothed over time."""
    table, modes = table[table["y"] > _ARTEFACTS], []
    for frame in range(table["frame"].max() + 1):
        points = table.loc[table["frame"].between(frame - 2, frame + 2), ["x", "y"]].to_numpy()
        closeness = np.exp(-cdist(points, points, "sqeuclidean") / (2 * _BODY**2))
        modes.append(np.average(points, 0, closeness[closeness.sum(0).argmax()]))
    steady = ndimage.median_filter(modes, 9, axes=0, mode="nearest")
    return ndimage.gaussian_filter1d(steady, 1.5, axis=0)


def walkers(files: list[str]) -> None:
    """Run `track` on the recordings laid over each other, with every second one mirrored."""
    tables = [pd.read_csv(file) for file in files]
    for table in tables[1::2]:
        table["x"] *= -1
    paths = np.array([_path(table) for table in tables])
    recording = scpf.read_scans(pd.concat(tables).sort_values(["frame", "x"])[["frame", "x", "y"]])
    start = time.process_time()
    objects = scpf.infer(Track.build(Track.Settings(), recording), recording).objects
    seconds, single, changes = time.process_time() - start, [], 0
    for person, path in enumerate(paths):
        alone = (np.linalg.norm(np.delete(paths, person, 0) - path, axis=2) >= _APART).all(0)
        near = np.linalg.norm(objects[["x", "y"]] - path[objects["frame"]], axis=1) < _NEAR
        labels = objects[near].groupby("frame")["label"].agg(["size", "first"])
        labels = labels.reindex(np.flatnonzero(alone))
        single += list(labels["size"] == 1)
        changes += int(np.count_nonzero(np.diff(labels.loc[labels["size"] == 1, "first"])))
    print(f"one label in {np.mean(single):.1%} of scans; {changes} changes; {seconds:.0f} CPU s")


if __name__ == "__main__":
    if sys.argv[1:] == ["scaling"]:
        scaling()
    elif sys.argv[1:2] == ["walkers"] and sys.argv[2:]:
        walkers(sys.argv[2:])
    else:
        sys.exit(__doc__)
