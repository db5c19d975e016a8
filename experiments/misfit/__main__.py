"""Run the study of broken models, and print how often the checks warn."""

from __future__ import annotations

import argparse
from itertools import product

import pandas as pd

from experiments.misfit.breaks import KNOWN, NEED_A_PARENT
from experiments.misfit.held_back import HELD_BACK
from experiments.misfit.scenes import SCENES
from experiments.misfit.study import WHOLE, rates, trial

# A rate of 5% needs many runs to measure, so each seed gives several that are well specified.
SETS = {"whole": ([WHOLE], 8), "known": (list(KNOWN), 1), "held-back": (list(HELD_BACK), 1)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument(
        "--first", type=int, default=200, help="the checks were developed below 200"
    )
    parser.add_argument("--models", nargs="+", choices=SCENES, default=list(SCENES))
    parser.add_argument("--sets", nargs="+", choices=SETS, default=list(SETS))
    parser.add_argument("--out", help="a CSV file for the single runs")
    given = parser.parse_args()
    scenes = {name: SCENES[name]() for name in given.models}
    rows = []
    for seed, part, name in product(range(given.seeds), given.sets, scenes):
        (ways, repeats), scene = SETS[part], scenes[name]
        rows += [
            trial(name, scene, way, given.first + seed * repeats + repeat) | {"set": part}
            for way, repeat in product(ways, range(repeats))
            if scene.key or way not in NEED_A_PARENT
        ]
        if given.out:  # a study that is stopped keeps what it has
            pd.DataFrame(rows).to_csv(given.out, index=False)
    runs = pd.DataFrame(rows)
    for part, some in runs.groupby("set", sort=False):
        print(f"\n{part}\n{rates(some, 'model').to_string()}\n{rates(some, 'break').to_string()}")
    print(f"\n{rates(runs, 'set').to_string()}")


if __name__ == "__main__":
    main()
