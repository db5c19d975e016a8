"""What the paper plots, read from a folder that the user names. The project ships no curve.

sensor_paths.csv has the columns experiment (1 or 2), time, x and y. curves.csv has experiment,
quantity (count or rmse), filter (phd, so-phd, cphd or truth), likelihood (L1 or L2), time, value.
"""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from experiments.paper.scenes import SCANS
from scpf_torch.errors import InputError

# Prediction + update + likelihood with L1 and with L2, from the two run-time tables of Schlangen,
# Clark and Delande. They do not say of what the times are averages, so compare only ratios.
SECONDS = {
    ("1", "phd"): (0.3009, 1.2234),
    ("1", "so-phd"): (0.6129, 1.2985),
    ("1", "cphd"): (4.8331, 5.4878),
    ("2.1", "phd"): (0.0859, 0.1084),
    ("2.1", "so-phd"): (0.2053, 0.2123),
    ("2.1", "cphd"): (1.9722, 1.8919),
    ("2.2", "phd"): (0.2448, 0.3164),
    ("2.2", "so-phd"): (0.7795, 0.7837),
    ("2.2", "cphd"): (5.4663, 5.2147),
}


def sensor_path(folder: Path, experiment: str) -> NDArray[np.float64]:
    """(T, 2) the true sensor path. Experiments 2.1 and 2.2 share one."""
    table = _read(folder / "sensor_paths.csv", ["experiment", "time", "x", "y"])
    rows = table[table.experiment == experiment.partition(".")[0]]
    path = rows.sort_values("time")[["x", "y"]].to_numpy(np.float64)
    if len(path) != SCANS[experiment] or not np.isfinite(path).all():
        raise InputError(
            f"{folder / 'sensor_paths.csv'} needs {SCANS[experiment]} finite positions for "
            f"experiment {experiment}; mend it, or leave out --plotted"
        )
    return path


def reported(folder: Path | None) -> pd.DataFrame:
    """The paper's results as one run of the study's own table, with NaN for what is not known."""
    names = ["experiment", "filter", "likelihood"]
    seconds = [
        (experiment, name, likelihood, value)
        for (experiment, name), pair in SECONDS.items()
        for likelihood, value in zip(("L1", "L2"), pair, strict=True)
    ]
    table = pd.DataFrame(seconds, columns=[*names, "seconds"])
    if folder is not None:
        points = _read(folder / "curves.csv", [*names, "quantity", "time", "value"])
        curves = points.pivot_table("value", [*names, "time"], "quantity").reset_index()
        table = table.merge(curves.rename(columns={"rmse": "error"}), how="outer", on=names)
    return table.reindex(columns=[*names, "time", "error", "count", "seconds"]).assign(run=0)


def _read(path: Path, columns: list[str]) -> pd.DataFrame:
    types = {name: float if name in ("time", "x", "y", "value") else str for name in columns}
    try:
        return pd.read_csv(path, usecols=columns, dtype=types)
    except (OSError, ValueError) as error:
        raise InputError(
            f"cannot read {path} as a table of {', '.join(columns)} ({error}); "
            "mend it, or leave out --plotted"
        ) from error
