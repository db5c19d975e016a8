"""Studies of drift correction with no settings given. docs/drift-method.md describes them."""

from __future__ import annotations

import argparse
import os
from pathlib import Path

import pandas as pd

from experiments.microscopy import groups, simulated, still, untouched
from experiments.microscopy.cases import CASES
from experiments.microscopy.compare import compare


def _data() -> Path:
    if "SCPF_DATA" not in os.environ:
        raise SystemExit("set SCPF_DATA to the folder of the recordings; see docs/drift-method.md")
    return Path(os.environ["SCPF_DATA"])


def _compare(given: argparse.Namespace) -> None:
    rows, extra = [], [word for each in given.set for word in ("--set", each)]
    for case in given.case or CASES:
        for row in compare(case, _data(), given.seeds, given.out, given.peers, extra):
            print(
                "{case} {seed} {tool} {settings} {error:.3f} in {cpu_seconds:.1f} s".format(**row)
            )
            rows.append(row)
    table = pd.DataFrame(rows)
    table.to_csv(given.out / "compare.csv", index=False)
    first = table[table["seed"] == 0]
    best = first.loc[first.groupby(["case", "tool"], sort=False)["error"].idxmin()]
    print("\nSeed 0, each tool at its best:", best.round(2).to_string(index=False), sep="\n")
    ours = table[table["tool"] == "scpf"].groupby("case", sort=False)[["error", "cpu_seconds"]]
    print("\nscpf over all seeds:", ours.agg(["min", "max"]).round(2).to_string(), sep="\n")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.microscopy", description=__doc__)
    add = parser.add_argument
    add("study", choices=["compare", "untouched", "still", "coverage", "groups", "large"])
    add("--out", type=Path, default=Path("out/microscopy"))
    add("--seeds", type=int, default=3)
    add("--case", choices=CASES, action="append", help="only this; may be repeated")
    add("--peers", type=Path, metavar="PYTHON", help="the Python that has the other tools")
    add("--set", action="append", default=[], metavar="NAME=VALUE", help="a setting for scpf")
    given = parser.parse_args()
    if given.study == "compare":
        return _compare(given)
    if given.study == "untouched":
        studies = (untouched.fiducials, untouched.camera, untouched.origami)
        lines = (line for study in studies for line in study(_data(), given.out))
    elif given.study == "still":
        lines = (line for line in still.study(_data(), given.seeds))
    elif given.study == "groups":
        lines = (line for line in groups.study(given.seeds))
    elif given.study == "coverage":
        lines = (line for line in simulated.coverage(given.seeds))
    else:
        lines = (line for line in simulated.large(given.out))
    for line in lines:
        print(line, flush=True)


if __name__ == "__main__":
    main()
