"""A run's tables, with the ways to look at them."""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path
from textwrap import shorten
from typing import TYPE_CHECKING, Any

import pandas as pd

from scpf_torch.core.columns import Arrays
from scpf_torch.core.scans import Scan
from scpf_torch.errors import InputError
from scpf_torch.inference.tables import ResultTables
from scpf_torch.io.results.saved import ARRAYS, read_tables
from scpf_torch.io.tables.sheet import counted
from scpf_torch.markup import as_html, as_text
from scpf_torch.model.base import Model
from scpf_torch.posteriors import arviz_posterior, check_draws

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# What a `repr` lists, so that it fits on a screen.
_MOST_QUANTITIES, _MOST_PLAN_LINES, _MOST_WARNINGS, _WARNING_WIDTH = 8, 4, 3, 160


class Result(ResultTables):
    __doc__ = ResultTables.__doc__

    def plot(self, scans: Sequence[Scan] | None = None, model: Model | None = None) -> Figure:
        """The figures of `report.html` as one Matplotlib figure, which a notebook shows.

        With the run's scans it has the detections, and with its model their correction too.
        """
        from scpf_torch.report.figures import overview, sections  # Matplotlib is slow to import
        from scpf_torch.report.view import View

        return overview(sections(View.of(self, scans, model)))

    def sample(self, n: int, seed: int = 0) -> Arrays:
        if self.paths is None and self.options.smooth:
            raise InputError(
                f"this result has no joint draws, as when its folder is from before {ARRAYS}; "
                "run the model again, or use the means and deviations in `parent`"
            )
        return super().sample(n, seed)

    sample.__doc__ = ResultTables.sample.__doc__

    def to_arviz(self, draws: int = 250, chains: int = 4, seed: int = 0) -> Any:
        """The draws of `sample` as an `InferenceData`, or as ArviZ 1's `DataTree`.

        Each quantity of its posterior has the dimensions chain, draw, and frame or time.
        """
        check_draws(draws, chains)
        if not self.quantities:
            raise InputError("the model has no parent, so there is no posterior to give ArviZ")
        drawn = self.sample(chains * draws, seed)
        values = {name: x.reshape(chains, draws, -1) for name, x in drawn.items()}
        return arviz_posterior(values, {self.time_name: self.parent[self.time_name].to_numpy()})

    def _account(self, warnings: Sequence[str]) -> tuple[str, pd.DataFrame, list[str]]:
        """A title, the quantities at the last scan, and notes that end on these warnings."""
        names, last = self.quantities[:_MOST_QUANTITIES], self.parent.iloc[-1]
        table = pd.DataFrame(
            [(name, last[name], last[f"{name}_sd"]) for name in names],
            columns=[f"at {self.time_name} {last.iloc[0]:.15g}", "mean", "sd"],
        )
        title = f"Result of {counted(len(self.parent), 'scan')}; estimator: {self.estimator}"
        plan = str(self.plan or f"Filter {self.options.filter}").splitlines()
        tables = ["parent", "filtered", "counts", "objects", "diagnostics", "checks"]
        notes = [
            *_rest(len(self.quantities) - len(names), "parent"),
            f"{self.counts['mean'].iloc[-1]:.1f} objects at the end; "
            f"log evidence {self.log_evidence:,.1f}",
            *plan[:_MOST_PLAN_LINES],
            *_rest(len(plan[_MOST_PLAN_LINES:]), "plan"),
            "tables: " + ", ".join([*tables, *(f"tables[{name!r}]" for name in self.tables)]),
            *(f"note: {note}" for note in self.notes),
            *(f"warning: {warning}" for warning in warnings),
            *_rest(len(self.warnings) - len(warnings), "warnings"),
        ]
        return title, table, notes

    def __repr__(self) -> str:
        first = [shorten(text, _WARNING_WIDTH) for text in self.warnings[:_MOST_WARNINGS]]
        return as_text(*self._account(first))

    def _repr_html_(self) -> str:
        return as_html(*self._account(self.warnings))


def _rest(count: int, attribute: str) -> list[str]:
    return [f"and {count} more in .{attribute}"] if count else []


def read_result(folder: str | os.PathLike[str], *, date_order: str | None = None) -> Result:
    """The run that `scpf run` or `write_result` saved in a folder. Dates come back as seconds.

    A folder without `result.npz`, from an earlier release, has an empty `filtered`, the estimator
    "unknown" and no draws. If its dates are ambiguous, give `date_order`: "dmy", "mdy" or "ymd".
    """
    return Result(**vars(read_tables(Path(folder), date_order)))
