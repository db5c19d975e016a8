"""python -m experiments.sbc [NAME...] [--runs 40] [--picture FILE]"""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import numpy as np
import pandas as pd
import typer
from matplotlib.figure import Figure
from scipy import stats

from experiments.sbc import further, models
from experiments.sbc.study import study, summary

_COLUMNS = 5


def draw(studies: dict[str, pd.DataFrame], path: Path) -> None:
    """Each model's distribution of ranks against the uniform, in a pointwise 95% band."""
    rows = -(-len(studies) // _COLUMNS)
    figure, grid = Figure((10, 1.9 * rows), 90, layout="constrained"), np.linspace(0, 1, 101)
    panels = figure.subplots(rows, _COLUMNS, sharex=True, sharey=True, squeeze=False).ravel()
    for panel, (name, found) in zip(panels, studies.items(), strict=False):
        runs = found["seed"].nunique()
        panel.fill_between(
            grid,
            *(stats.binom.ppf(q, runs, grid) / runs - grid for q in (0.025, 0.975)),
            color="0.88",
        )
        for _, ranks in found.groupby("quantity")["rank"]:
            panel.plot(grid, (ranks.to_numpy()[:, None] <= grid).mean(0) - grid, linewidth=1)
        panel.set_title(name, fontsize=10)
    figure.supxlabel("rank of the truth among the draws", fontsize=10)
    figure.supylabel("share of runs below it, less the uniform's", fontsize=10)
    figure.savefig(path)


def main(
    names: Annotated[list[str] | None, typer.Argument()] = None,
    runs: int = 40,
    first: int = 0,
    picture: Path | None = None,
) -> None:
    """Print how well each model's posterior is calibrated, over so many simulations."""
    every, studies = models.cases() | further.cases(), {}
    for name in names or every:
        studies[name] = study(every[name], range(first, first + runs))
        print(name, {key: round(x, 2) for key, x in summary(studies[name]).items()}, flush=True)
    if picture:
        draw(studies, picture)


if __name__ == "__main__":
    typer.run(main)
