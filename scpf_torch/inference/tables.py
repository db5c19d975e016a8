"""The outcome of a run over a whole recording."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import pandas as pd

from scpf_torch.core.columns import Arrays
from scpf_torch.core.kinds import Layout
from scpf_torch.errors import InputError
from scpf_torch.inference.paths import Paths
from scpf_torch.model.options import Options
from scpf_torch.model.plan import Plan

IDENTIFIED = "identified"  # the check that says what the data cannot fix, even where it passes


@dataclass(frozen=True, eq=False)
class ResultTables:
    """Tables whose first column is the scan's frame or time. Scans that share one share a row.

    Attributes:
        parent: Each quantity and its `<name>_sd`, smoothed unless the option `smooth` was off.
        filtered: The same columns for the causal estimate, which uses only the scans so far.
        counts: The `mean` and `variance` of the number of objects, and each `mean_<kind>`.
        objects: A row for each object in each scan: `label`, `weight`, its state and their `_sd`,
            and its `kind` if the model has kinds.
        diagnostics: A row for each scan that was filtered: `effective_size`, `log_evidence` so
            far, the number of `components`, and `seconds`.
        options: The options that the run used.
        warnings: What the user should know before trusting the rest.
        tables: Further tables by name, such as "associations". Each is saved as `<name>.csv`.
        checks: A row for each check of fit. Those that fail are also in `warnings`.
        estimator: What produced `parent`: the filter, or the name that a model's `refine` gave.
        plan: What ran at each stage, and how each of the model's sites was treated.
        paths: What `sample` draws from.
        files: The text of any files that the model adds, by name, which `scpf run` writes too.
    """

    parent: pd.DataFrame
    filtered: pd.DataFrame
    counts: pd.DataFrame
    objects: pd.DataFrame
    diagnostics: pd.DataFrame
    options: Options
    warnings: tuple[str, ...] = ()
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    checks: pd.DataFrame = field(default_factory=pd.DataFrame)
    estimator: str = "filter"
    plan: Plan | None = None
    paths: Paths | None = None
    files: dict[str, str] = field(default_factory=dict)

    @property
    def notes(self) -> tuple[str, ...]:
        """What the data cannot fix, where that is no cause for a warning."""
        if not len(self.checks):
            return ()
        rows = self.checks[(self.checks["check"] == IDENTIFIED) & self.checks["passed"]]
        return tuple(rows["message"])

    @property
    def time_name(self) -> str:
        """The name of each table's first column: "frame" or "time"."""
        return str(self.parent.columns[0])

    @property
    def quantities(self) -> list[str]:
        """The names of the parent's quantities."""
        return list(self.parent.columns[1::2])

    @property
    def log_evidence(self) -> float:
        """The log density of the whole recording."""
        return float(self.diagnostics["log_evidence"].iloc[-1])

    @property
    def seconds_per_scan(self) -> float:
        """The filter's time, compilation left out, over the scans, however many it pooled."""
        scans = max(len(self.diagnostics), len(self.parent))
        return float(self.diagnostics["seconds"].sum()) / scans

    def sample(self, n: int, seed: int = 0) -> Arrays:
        """Joint draws (n, rows of `parent`) of the whole path, for each quantity by name.

        They have the means and error bars of `parent`. Where a check has widened those, or a
        model's `refine` has replaced them, the filter's draws are shifted and scaled to match.
        """
        if not (isinstance(n, int | np.integer) and n >= 1):
            raise InputError(f"the number of draws must be a whole number of 1 or more, not {n!r}")
        if self.paths is None:
            raise InputError("this result has no paths to draw from: run with smooth=True")
        paths, draws = self.paths, {}
        rows = (paths.times.searchsorted(self.parent[self.time_name], "right") - 1).clip(0)
        drawn, (means, deviations) = paths.draw(n, seed)[:, rows], (x[rows] for x in paths.moments)
        for name in self.quantities:
            if name not in paths.names:
                raise InputError(f"the filter has no draws of {name!r}, which the model added")
            k = paths.names.index(name)
            mean, deviation = (self.parent[x].to_numpy() for x in (name, f"{name}_sd"))
            own = deviations[:, k]
            moved = mean + (drawn[..., k] - means[:, k]) * deviation / np.where(own > 0, own, 1)
            draws[name] = np.where((mean == means[:, k]) & (deviation == own), drawn[..., k], moved)
        return draws

    def with_paths(self, paths: Paths) -> Self:
        """This result with `parent` and the draws of `sample` taken from a smoothed posterior."""
        last = np.append(np.diff(paths.times) > 0, True)
        columns = with_deviations(paths.names, *(x[last] for x in paths.moments))
        parent = pd.DataFrame({self.time_name: self.filtered[self.time_name]} | columns)
        return replace(self, parent=parent, paths=paths)

    @classmethod
    def gather(
        cls,
        scans: Arrays,
        objects: Arrays,
        paths: Paths | None,
        names: Sequence[str],
        state_names: Sequence[str],
        time_name: str,
        options: Options,
        kinds: Layout | None = None,
    ) -> Self:
        """Build the tables from a filter's history."""
        times = scans["times"]
        if time_name == "frame" and (times % 1 == 0).all():
            times = times.astype(np.int64)
        last = np.append(np.diff(times) > 0, True)

        def table(rows: np.ndarray, **columns: np.ndarray) -> pd.DataFrame:
            return pd.DataFrame({time_name: times} | columns)[rows].reset_index(drop=True)

        filtered = table(last, **with_deviations(names, scans["mean"], scans["deviation"]))
        tracks = {
            time_name: times[objects["scan"]],
            "label": objects["labels"],
            "weight": objects["weights"],
        }
        tracks |= with_deviations(state_names, objects["means"], objects["deviations"])
        counts = {"mean": scans["count"][:, 0], "variance": scans["count"][:, 1]}
        if kinds is not None:
            tracks["kind"] = kinds.names_of(objects["means"])
            counts |= {f"mean_{name}": scans["kinds"][:, k] for k, name in enumerate(kinds.names)}
        checks = ("effective_size", "log_evidence", "components", "seconds")
        diagnostics = table(np.ones_like(last), **{name: scans[name] for name in checks})
        causal = cls(
            parent=filtered,
            filtered=filtered,
            counts=table(last, **counts),
            objects=pd.DataFrame(tracks)[last[objects["scan"]]].reset_index(drop=True),
            diagnostics=diagnostics,
            options=options,
        )
        return causal if paths is None else causal.with_paths(paths)


def with_deviations(names: Sequence[str], mean: np.ndarray, deviation: np.ndarray) -> Arrays:
    """Means and standard deviations (T, Q) as the columns name, name_sd, name, name_sd, ..."""
    return {
        name + suffix: values[:, index]
        for index, name in enumerate(names)
        for suffix, values in (("", mean), ("_sd", deviation))
    }


def name_scans(times: np.ndarray, flagged: np.ndarray, time_name: str, most: int = 8) -> str:
    """The flagged (T,) scans in words, such as "frames 3 to 9, 40"."""
    edges = np.flatnonzero(np.diff(np.r_[False, flagged, False])).reshape(-1, 2)
    spans = [
        f"{times[start]:.12g}" + (f" to {times[stop - 1]:.12g}" if stop - start > 1 else "")
        for start, stop in edges[:most]
    ]
    more = f" and {len(edges) - most} more stretches" if len(edges) > most else ""
    return f"{time_name}{'s' if flagged.sum() > 1 else ''} {', '.join(spans)}{more}"
