"""The true values of a parent's quantities, and the errors of an estimate against them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from difflib import get_close_matches
from typing import Any

import numpy as np
import pandas as pd

from scpf_torch.errors import InputError
from scpf_torch.evaluation.simulate import Simulation
from scpf_torch.io.tables.sheet import Floats

_TIME_COLUMNS = ("frame", "time")


class Truth:
    """The argument `truth` of `infer`.

    Args:
        given: A `Simulation`, a data frame, or a mapping. Each entry is one value for all scans or
            one for each. An entry "offset" may hold the quantities "offset_0", "offset_1", and so
            on. With an entry "frame" or "time", rows are matched by that, and may leave scans out.
        times: (T,) those of the scans.
    """

    def __init__(self, given: object, times: Floats) -> None:
        given = given.parent if isinstance(given, Simulation) else given
        if not isinstance(given, pd.DataFrame | Mapping):
            raise InputError(
                "truth takes a dict of true values by name, a data frame or a Simulation, "
                f"not a {type(given).__name__}"
            )
        self._is_table = isinstance(given, pd.DataFrame)  # which may have other columns too
        numeric = given.select_dtypes(["number", "bool"]) if self._is_table else given  # type: ignore
        self._values = {str(name): _array(name, x) for name, x in numeric.items()}
        clock = next((name for name in _TIME_COLUMNS if name in self._values), None)
        self._clocks = [self._values.pop(clock).ravel()] if clock else [times, np.unique(times)]
        if not np.isin(self._clocks[0], times).any():
            raise InputError(f"no {clock} in truth is that of a scan")
        self._times = np.unique(times)

    def table(self, quantities: Sequence[str]) -> pd.DataFrame:
        """The true values of those quantities that have any, indexed by the scans' times."""
        columns: dict[str, Floats] = {}
        for name, values in self._values.items():
            parts = _parts(name, quantities)
            if parts:
                columns |= dict(zip(parts, self._rows(name, values, len(parts)).T, strict=True))
        return pd.DataFrame(columns, index=self._times)

    def complaint(self, quantities: Sequence[str]) -> str | None:
        """What to tell the user if a name is none of these quantities."""
        unknown = [name for name in self._values if not _parts(name, quantities)]
        if not unknown or (self._is_table and len(unknown) < len(self._values)):
            return None
        close = get_close_matches(unknown[0], quantities, n=1)
        hint = (
            f"did you mean {close[0]!r}?" if close else f"it has {', '.join(quantities) or 'none'}"
        )
        return f"truth names {unknown[0]!r}, which is no quantity of the model; {hint}"

    def _rows(self, name: str, values: Floats, width: int) -> Floats:
        """(distinct times, width), with NaN where the truth is not known."""
        if values.size == width and len(self._clocks[0]) > 1:
            return np.tile(values.ravel(), (len(self._times), 1))
        for clock in self._clocks:
            if values.size == len(clock) * width and len(clock) in (1, len(values)):
                rows = pd.DataFrame(values.reshape(-1, width), index=clock)
                return rows[~rows.index.duplicated("last")].reindex(self._times).to_numpy()
        raise InputError(
            f"truth[{name!r}] has the shape {values.shape}, but needs {width} value(s) for the "
            f"whole run, or as many for each of {len(self._clocks[0])} scans"
        )


def _array(name: object, value: Any) -> Floats:
    try:
        return np.atleast_1d(
            np.asarray(value.tolist() if hasattr(value, "detach") else value, float)
        )
    except (TypeError, ValueError):
        raise InputError(f"truth[{name!r}] must be a number or an array of numbers") from None


def _parts(name: str, quantities: Sequence[str]) -> list[str]:
    """The quantities that a name stands for: itself, or its numbered elements."""
    if name in quantities:
        return [name]
    parts: list[str] = []
    while (part := f"{name}_{len(parts)}") in quantities:
        parts.append(part)
    return parts


def errors(estimates: pd.DataFrame, true: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The estimate less the truth, and that over the standard deviation (z), both indexed by time.

    Where the standard deviation is 0, as at a first scan that fixes the frame, z is NaN.
    """
    names = [name for name in true if name in estimates]
    error = estimates[names] - true[names].reindex(estimates.index)
    spread = estimates[[f"{name}_sd" for name in names]].set_axis(names, axis=1)
    return error, error / spread.where(spread > 0)
