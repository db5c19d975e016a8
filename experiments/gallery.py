"""The pictures of docs/examples.md: `python -m experiments.gallery`."""

from __future__ import annotations

import runpy
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

import scpf_torch as scpf
from experiments.sbc.models import EXAMPLES

FOLDER = Path(__file__).parents[1] / "docs" / "images" / "examples"
_PANELS = 3


def draw(result: scpf.Result, truth: pd.DataFrame) -> Figure:
    """A path with its 95% band, or the draws of a constant, each with the truth."""
    names, draws = result.quantities[-_PANELS:], result.sample(2000)
    figure = Figure((2.9 * len(names), 2.1), 80, layout="constrained")
    for panel, name in zip(figure.subplots(1, len(names), squeeze=False)[0], names, strict=True):
        if truth[name].nunique() == 1:
            panel.hist(draws[name][:, -1], 20, color="C0", alpha=0.6)
            panel.axvline(truth[name][0], color="black", linestyle="--", linewidth=1)
            panel.set(xlabel=name, yticks=[])
            panel.locator_params("x", nbins=4)
            continue
        times, mean, sd = (result.parent[x] for x in (result.time_name, name, f"{name}_sd"))
        panel.fill_between(times, mean - 1.96 * sd, mean + 1.96 * sd, alpha=0.3, linewidth=0)
        panel.plot(times, mean, "C0", times, truth[name], "k--", linewidth=1)
        panel.set(xlabel="scan", ylabel=name)
    return figure


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    for path in sorted(EXAMPLES.glob("*.py")):
        names = runpy.run_path(str(path), run_name="__main__")
        draw(names["result"], names["truth"].parent).savefig(FOLDER / f"{path.stem}.png")
