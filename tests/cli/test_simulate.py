"""`scpf simulate` and `scpf demo`."""

import re
import shlex
import tomllib
from pathlib import Path

import numba
import numpy as np
import pandas as pd
import pytest

from scpf_torch import read_result
from scpf_torch.cli.models import built_in_names
from scpf_torch.cli.progress import noting_compilation

pytestmark = pytest.mark.usefixtures("drift")


@pytest.mark.parametrize("model", built_in_names())
def test_printed_command_runs_the_model_on_its_simulation(scpf, no_pictures, model):
    command = scpf(f"simulate {model} --out sim --scans 12").out.splitlines()[-1]
    assert scpf("", *shlex.split(command)[1:], "--particles", "20").status == 0
    truth, estimate = pd.read_csv("sim/true_parent.csv"), pd.read_csv("sim/run/parent.csv")
    assert [estimate.columns[0], *estimate.columns[1::2]] == list(truth)
    assert set(estimate.iloc[:, 0]) <= set(truth.iloc[:, 0])


def test_seed_fixes_the_simulation_and_side_tables_get_their_setting(scpf):
    for folder, seed in (("a", 1), ("b", 1), ("c", 2)):
        scpf(f"simulate mine.py --out {folder} --scans 3 --seed {seed} --set noise=0.5")
    a, b, c = (Path(folder, "detections.csv").read_bytes() for folder in "abc")
    assert a == b != c
    assert tomllib.loads(Path("a/settings.toml").read_text()) == {
        "noise": 0.5,
        "notes": "notes.csv",
    }
    assert list(pd.read_csv("a/notes.csv")["time"]) == [0, 1, 2]
    assert scpf("simulate mine.py --out a").refused("detections.csv", "--overwrite")


@pytest.mark.parametrize(
    ("flags", "word"), [("--scans 0", "--scans"), ("--set clutter_rate=1e12", "200,000")]
)
def test_impossible_simulation_is_refused(scpf, flags, word):
    assert scpf(f"simulate drift --out sim {flags}").refused(word)


def test_demo_infers_a_drift_among_moving_objects_by_smc_and_prints_its_true_error(scpf):
    answer = scpf("demo --out demo")
    printed, uncorrected = map(float, re.findall(r"\d+\.\d+", answer.out.splitlines()[-1]))
    truth, estimate = pd.read_csv("demo/scene/true_parent.csv"), pd.read_csv("demo/parent.csv")
    error = np.hypot(truth.x - estimate.x, truth.y - estimate.y)
    assert printed == pytest.approx(np.sqrt(np.mean(error**2)), abs=1e-3)
    # No method can tell the objects' mean motion from drift, and that alone is about 0.45 here.
    assert printed < 0.6 < 5 < uncorrected
    result, objects = read_result("demo"), pd.read_csv("demo/scene/true_objects.csv")
    assert ("Pyro SMC" in result.estimator, result.plan.particles, result.warnings) == (
        True,
        300,
        (),
    )
    assert objects.groupby("label")["x"].agg(np.ptp).median() > 1
    assert '<img alt="Parent" src="data:image/png' in Path("demo/report.html").read_text()
    assert scpf("demo --out demo").refused("--overwrite")


def test_compilation_is_mentioned_once_and_only_if_it_happens():
    lines, double = [], numba.njit(lambda x: 2 * x)
    for _ in range(2):
        with noting_compilation(lines.append):
            assert (double(1), double(1.5)) == (2, 3.0)
    assert len(lines) == 1
