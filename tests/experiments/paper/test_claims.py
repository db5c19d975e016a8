from itertools import product

import numpy as np
import pandas as pd
import pytest

from experiments.paper import plotted
from experiments.paper.claims import FILTERS, claims_table
from experiments.paper.statistics import ratio
from scpf_torch.errors import InputError


def made_up(runs, as_claimed):
    """Runs in which every claim is plainly true, or every claim is false."""
    names = ["experiment", "filter", "likelihood", "run", "time"]
    rows = product(["1", "2.1", "2.2"], FILTERS, ["L1", "L2"], range(runs), range(14, 19))
    table = pd.DataFrame(rows, columns=names)
    l2, name = table.likelihood == "L2", table["filter"]
    table = table.assign(error=(1 + table.run / 10) * (20 - table.time), count=5.0, seconds=1.0)
    if as_claimed:
        table.loc[l2, ["error", "seconds"]] *= 2
        table["count"] += 3 * (~l2 & (name == "cphd")) - 1 * (l2 & (name == "so-phd"))
    else:
        table["error"] = table.time * np.where(name == "cphd", 1.25, 1)
    return table


def last_columns(ours):
    lines = claims_table(ours, plotted.reported(None)).splitlines()[2:]
    return [[cell.strip() for cell in line.split("|")[-3:-1]] for line in lines]


def test_true_claims_hold_with_the_figures_put_in():
    figures, verdicts = zip(*last_columns(made_up(3, as_claimed=True)), strict=True)
    assert set(verdicts) == {"holds"}
    values = [float(figure.split()[0]) for figure in figures]
    assert values == [2, 2, 2, 1, 1, 1, 3, 2.2, 4.4, 1, 1, 1, 2, 2, 2]
    assert figures[7] == "2.20 ± 0.12"


def test_false_claims_do_not_hold_and_one_run_decides_nothing():
    assert {verdict for _, verdict in last_columns(made_up(3, False))} == {"does not hold"}
    assert {verdict for _, verdict in last_columns(made_up(1, True))} == {"too few runs"}


def test_standard_error_of_a_ratio_is_its_spread_over_studies():
    random = np.random.default_rng(0)
    bottoms = random.gamma(4, size=(300, 50))
    found = [ratio(pd.Series(x + random.gamma(2, size=50)), pd.Series(x)) for x in bottoms]
    spread = np.std([figure.value for figure in found])
    assert np.mean([figure.error for figure in found]) == pytest.approx(spread, rel=0.1)


def test_ratio_leaves_out_a_run_that_one_side_lacks():
    assert ratio(pd.Series({0: 2.0, 2: 4.0}), pd.Series({0: 1.0, 1: 9.0, 2: 2.0})).value == 2


def test_plotted_values_are_read_and_bad_files_named(tmp_path):
    with pytest.raises(InputError, match=r"curves\.csv"):
        plotted.reported(tmp_path)
    header = "experiment,quantity,filter,likelihood,time,value\n"
    (tmp_path / "curves.csv").write_text(header + "2.1,rmse,phd,L1,3,0.5\n2.1,count,phd,L1,3,7\n")
    (row,) = plotted.reported(tmp_path).dropna().to_dict("records")
    assert (row["experiment"], row["time"], row["error"], row["count"]) == ("2.1", 3, 0.5, 7)

    rows = "".join(f"2,{time},{time},0\n" for time in range(30, 0, -1))
    (tmp_path / "sensor_paths.csv").write_text("experiment,time,x,y\n" + rows)
    assert plotted.sensor_path(tmp_path, "2.2")[:, 0].tolist() == list(range(1, 31))
    with pytest.raises(InputError, match="needs 100"):
        plotted.sensor_path(tmp_path, "1")
