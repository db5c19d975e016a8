"""`scpf fit`."""

import json
import tomllib
from pathlib import Path

import pandas as pd
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator


def test_fitted_settings_are_written_logged_and_read_by_a_run(scpf, drift, no_pictures):
    assert scpf("fit mine.py in.csv --out fit --set noise=0.15").status == 0
    row = pd.read_csv("fit/estimates.csv").iloc[0]
    assert (row.setting, row.start) == ("noise", 0.15)
    assert abs(row.estimate - 0.05) < 3 * row.standard_error < 0.02
    assert tomllib.loads(Path("fit/settings.toml").read_text()) == {
        "noise": pytest.approx(row.estimate)
    }

    losses = [x.value for x in EventAccumulator("fit/tensorboard").Reload().Scalars("fit/loss")]
    assert losses == pytest.approx(pd.read_csv("fit/history.csv").loss.tolist())
    assert losses[-1] < losses[0] - 1

    assert scpf("run mine.py in.csv --out run --config fit/settings.toml").status == 0
    used = json.loads(Path("run/summary.json").read_text())["settings"]["noise"]
    assert used == pytest.approx(row.estimate)
    assert scpf("fit mine.py in.csv --out fit").refused("--overwrite")
    assert scpf("fit mine.py in.csv --out fit --overwrite --config fit/settings.toml").status == 0
    assert len(list(Path("fit/tensorboard").iterdir())) == 1


def test_a_wrong_name_is_refused_and_leaves_no_folder(scpf, drift):
    assert scpf("fit mine.py in.csv --out fit --fit nois").refused("did you mean 'noise'")
    assert not Path("fit").exists()
