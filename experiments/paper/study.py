"""The three studies: which runs each makes, and what it writes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from itertools import product
from pathlib import Path
from typing import Any

import pandas as pd
from rich.console import Console
from rich.progress import Progress

from experiments.paper import figures, plotted, tables
from experiments.paper.claims import FILTERS, claims_table
from experiments.paper.logs import log_run
from experiments.paper.runs import LEARNED_BIRTHS, LIKELIHOODS, Variant, run_once
from experiments.paper.scenes import EXPERIMENTS
from scpf_torch.errors import InputError
from scpf_torch.evaluation.jobs import Failure, job_seed, run_jobs

STUDIES = ("claims", "accuracy", "coverage")
METHODS = ("auto", LEARNED_BIRTHS, "laplace", "guided", "bootstrap")


@dataclass(frozen=True)
class Study:
    """One of `STUDIES`. `plotted` is the folder of the paper's plotted values, if any."""

    name: str
    out: Path
    experiments: Sequence[str] | None = None
    methods: Sequence[str] | None = None
    runs: int = 50
    particles: int = 300
    scans: int | None = None
    seed: int = 0
    plotted: Path | None = None

    def __post_init__(self) -> None:
        if self.runs < 1 or self.particles < 1:
            raise InputError("--runs and --particles must each be 1 or more")
        if self.name == "claims" and self.methods:
            raise InputError("the claims are about the paper's bootstrap filter; drop --method")

    def variants(self) -> list[Variant]:
        paths = ["prior"] if self.plotted is None else ["paper", "prior"]
        experiments, methods = self.experiments or EXPERIMENTS, self.methods or METHODS
        if self.name == "claims":
            return [
                Variant(experiment, paths[0], "bootstrap", name, likelihood, resampling="roulette")
                for experiment, name, likelihood in product(experiments, FILTERS, LIKELIHOODS)
            ]
        if self.name == "accuracy":
            return [Variant(*choice) for choice in product(experiments, paths, methods)]
        choices = product(self.experiments or ["1"], ["prior"], methods)
        return [Variant(*choice, smooth=True) for choice in choices]

    def jobs(self) -> dict[str, dict[str, Any]]:
        """In each run all variants see one scene, so that their differences can be paired."""
        paths = {
            variant: plotted.sensor_path(self.plotted, variant.experiment)
            for variant in self.variants()
            if self.plotted is not None and variant.paths == "paper"
        }
        return {
            f"{variant.name}/{run}": {
                "variant": variant,
                "scene_seed": job_seed(f"scene/{variant.experiment}/{run}", self.seed),
                "particles": self.particles,
                "scans": self.scans,
                "sensor_path": paths.get(variant),
            }
            for run in range(self.runs)
            for variant in self.variants()
        }


def carry_out(study: Study, workers: int | None, scheduler: str | None) -> dict[str, Failure]:
    """Do the runs that are missing, write all the outputs, and return the runs that failed."""
    jobs, paper = study.jobs(), plotted.reported(study.plotted)
    with Progress(console=Console(stderr=True)) as progress:
        task = progress.add_task(study.name, total=len(jobs))

        def advance(key: str, failure: Failure | None) -> None:
            progress.advance(task)
            if failure is not None:
                progress.console.print(f"{key} failed: {failure.message}", markup=False)

        outcome = run_jobs(
            run_once,
            jobs,
            folder=study.out / "runs",
            seed=study.seed,
            workers=workers,
            scheduler=scheduler,
            on_finish=advance,
        )
    parts = []
    for key, columns in outcome.results.items():
        labels = asdict(jobs[key]["variant"]) | {"run": int(key.rpartition("/")[2])}
        log_run(study.out / "tensorboard" / key, labels | {"particles": study.particles}, columns)
        parts.append(pd.DataFrame(labels | columns))

    sections = {}
    if parts:
        ours = pd.concat(parts, ignore_index=True)
        ours.to_parquet(study.out / "scans.parquet")
        sections = _tables(study, ours, paper)
        _draw(study, ours, paper)
        sections["Cost"] = f"{len(parts)} runs took {ours.seconds.sum():.0f} CPU s of inference.\n"
    if outcome.failures:
        sections["Failed runs, left out of the above"] = "".join(
            f"{key}: {failure.message}\n\n```\n{failure.traceback}```\n"
            for key, failure in outcome.failures.items()
        )
    text = "\n".join(f"## {title}\n\n{body}" for title, body in sections.items())
    (study.out / "results.md").write_text(text, encoding="utf-8")
    return outcome.failures


def _tables(study: Study, ours: pd.DataFrame, paper: pd.DataFrame) -> dict[str, str]:
    if study.name == "accuracy":
        return {"Sensor error without smoothing": tables.accuracy_table(ours)}
    if study.name == "coverage":
        return {"Coverage of the smoothed 95% intervals": tables.coverage_table(ours)}
    return {
        "Claims": claims_table(ours, paper),
        "Sensor error and count": tables.errors_table(ours, paper),
        "Run times": tables.times_table(ours, paper),
    }


def _draw(study: Study, ours: pd.DataFrame, paper: pd.DataFrame) -> None:
    for experiment, rows in ours.groupby("experiment"):
        title = f"Experiment {experiment}: means of {rows.run.nunique()} runs ± 1 standard error"
        if study.name == "claims":
            figure = figures.error_and_count(rows, paper[paper.experiment == experiment], title)
        else:
            figure = figures.error_by_method(rows, title)
        figure.savefig(study.out / f"experiment-{experiment}.png", dpi=110)
