"""Monte Carlo studies on the paper's experiments. docs/paper.md describes them."""

from __future__ import annotations

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

from experiments.paper.scenes import CHANGE_TIME, EXPERIMENTS
from experiments.paper.study import METHODS, STUDIES, Study, carry_out
from scpf_torch.errors import InputError

# Enough scans for every claim to have a figure.
QUICK = {"runs": 2, "particles": 20, "scans": CHANGE_TIME + 2}


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m experiments.paper", description=__doc__)
    add = parser.add_argument
    add("study", nargs="?", choices=STUDIES, default="claims", help="default: claims")
    add("--out", type=Path, default=Path("out/paper"), help="each study gets a folder in this one")
    add("--plotted", type=Path, help="a folder with the paper's curves.csv and sensor_paths.csv")
    add("--quick", action="store_true", help="a few short runs, to check that the study works")
    add("--experiment", choices=EXPERIMENTS, action="append", help="only this; may be repeated")
    add("--method", choices=METHODS, action="append", help="only this; may be repeated")
    add("--runs", type=int, help=f"default: {Study.runs}")
    add("--particles", type=int, help=f"default: {Study.particles}")
    add("--seed", type=int, help=f"default: {Study.seed}")
    add("--workers", type=int, help="local processes; default: one for each core")
    add("--scheduler", metavar="ADDRESS", help="run on this Dask cluster instead")
    given = parser.parse_args(arguments)

    sizes = {name: getattr(given, name) for name in ("runs", "particles", "seed")}
    sizes = (QUICK if given.quick else {}) | {k: x for k, x in sizes.items() if x is not None}
    out = given.out / (f"{given.study}-quick" if given.quick else given.study)
    try:
        study = Study(
            given.study, out, given.experiment, given.method, plotted=given.plotted, **sizes
        )
        failures = carry_out(study, given.workers, given.scheduler)
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    print((out / "results.md").read_text(encoding="utf-8"))
    print(f"Tables, figures and TensorBoard logs are in {out}")
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
