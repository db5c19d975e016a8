"""What the paper plots, read from a folder that the user names. The project ships none of it.

sensor_paths.csv has the columns experiment (1 or 2), time, x and y. curves.csv has experiment,
quantity (count or rmse), filter (phd, so-phd, cphd or truth), likelihood (L1 or L2), time, value.
"""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from scpf_torch.errors import InputError


def sensor_path(folder: Path, experiment: str) -> NDArray[np.float64]:
    """(T, 2) the true sensor path. Experiments 2.1 and 2.2 share one."""
    table = _read(folder / "sensor_paths.csv", ["experiment", "time", "x", "y"])
    rows = table[table.experiment == experiment.partition(".")[0]]
    return rows.sort_values("time")[["x", "y"]].to_numpy(np.float64)


def curves(folder: Path) -> pd.DataFrame:
    """The plotted means, one row a point."""
    columns = ["experiment", "quantity", "filter", "likelihood", "time", "value"]
    return _read(folder / "curves.csv", columns)


def _read(path: Path, columns: list[str]) -> pd.DataFrame:
    try:
        return pd.read_csv(path, usecols=columns, dtype={"experiment": str})
    except (OSError, ValueError) as error:
        raise InputError(
            f"cannot read {path} as a table of {', '.join(columns)} ({error}); "
            "mend it, or leave out --plotted"
        ) from error
