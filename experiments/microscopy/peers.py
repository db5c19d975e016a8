"""Runs one other tool on one table, in the environment of requirements.txt.

    python peers.py TOOL SETTINGS_AS_JSON DETECTIONS.csv DRIFT.csv

It prints the CPU seconds of the tool's own call, without imports and compilation.
"""

from __future__ import annotations

import json
import sys
import time
from collections.abc import Callable

import numpy as np
import pandas as pd

XY = ["x", "y"]


def comet(table: pd.DataFrame, frames: int, reach: float, sigma: float) -> np.ndarray:
    from comet.core.drift_optimizer import comet_run_kd

    rows = np.column_stack([table[XY], np.zeros(len(table)), table["frame"]])
    options = {"max_drift_nm": reach, "target_sigma_nm": sigma, "mode": "cpu"}
    return comet_run_kd(rows, 2, frames, **options)[:, :2]


def aim(table: pd.DataFrame, frames: int, distance: float, reach: float) -> np.ndarray:
    from picasso.aim import aim

    # AIM works in pixels, inside an image that starts at 0, and counts frames from the first.
    pixel, first = 5 * distance, table["frame"].min()
    locs = (
        table[XY].sub(table[XY].min() - 10 * reach).div(pixel).assign(frame=table["frame"] - first)
    )
    side, count = int(locs[XY].max().max() + 10 * reach / pixel), int(locs["frame"].max()) + 1
    info = [{"Width": side, "Height": side, "Pixelsize": pixel, "Frames": count}]
    drift = aim(locs, info, frames, distance / pixel, reach / pixel)[2][XY].to_numpy() * pixel
    return np.pad(drift, ((first, 0), (0, 0)), "edge")


def trackpy(table: pd.DataFrame, reach: float, memory: int) -> np.ndarray:
    import trackpy

    trackpy.quiet()
    linked = trackpy.link(table, reach, memory=memory, adaptive_stop=reach / 20)
    drift = trackpy.compute_drift(linked)[XY].reindex(range(table["frame"].max() + 1))
    return drift.ffill().fillna(0).to_numpy()


TOOLS: dict[str, Callable[..., np.ndarray]] = {"COMET": comet, "AIM": aim, "trackpy": trackpy}


def main(tool: str, settings: str, source: str, target: str) -> None:
    function = TOOLS[tool]
    table, given = pd.read_csv(source), json.loads(settings)
    function(table[table["frame"] <= table["frame"].min() + 6 * given.get("frames", 1)], **given)
    start = time.process_time()
    drift = function(table, **given)
    seconds = time.process_time() - start
    pd.DataFrame(drift, columns=XY).to_csv(target, index_label="frame")
    print(seconds)


if __name__ == "__main__":
    main(*sys.argv[1:])
