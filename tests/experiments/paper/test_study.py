import pandas as pd
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from experiments.paper import runs
from experiments.paper.__main__ import main


def quick(tmp_path, *arguments):
    return main([*arguments, "--quick", "--workers", "1", "--out", str(tmp_path)])


def test_quick_study_runs_every_variant_and_logs_it(tmp_path):
    assert quick(tmp_path, "--runs", "1", "--particles", "5") == 0
    out = tmp_path / "claims-quick"
    scans = pd.read_parquet(out / "scans.parquet")
    assert scans.groupby(["experiment", "filter", "likelihood"]).size().tolist() == [17] * 18
    # All six variants of an experiment saw one scene, and gave six answers.
    last = scans[scans.time == 17].groupby("experiment")
    assert (last.bound.nunique().tolist(), last.error.nunique().tolist()) == ([1] * 3, [6] * 3)
    assert len(list(out.glob("experiment-*.png"))) == 3

    log = EventAccumulator(str(out / "tensorboard/2.1/prior-bootstrap-cphd-L2/0")).Reload()
    run = scans.query("experiment == '2.1' and filter == 'cphd' and likelihood == 'L2'")
    assert [event.value for event in log.Scalars("error")] == pytest.approx(run.error.tolist())
    assert log.PluginTagToContent("hparams")


def test_default_method_stays_near_the_bound_and_a_restart_reruns_nothing(tmp_path, monkeypatch):
    arguments = ("accuracy", "--experiment", "2.2", "--method", "laplace")
    assert quick(tmp_path, *arguments) == 0
    out = tmp_path / "accuracy-quick"
    scans, text = pd.read_parquet(out / "scans.parquet"), (out / "results.md").read_text()
    assert (scans.error - scans.bound).abs().mean() < 0.25 * scans.bound.mean()

    monkeypatch.delattr(runs, "make_scene")  # From here on, any run that is made fails.
    assert quick(tmp_path, *arguments) == 0
    assert (out / "results.md").read_text() == text
    assert quick(tmp_path, *arguments, "--runs", "3") == 1
    assert (out / "results.md").read_text().startswith(text)
    assert "2.2/prior-laplace-phd-L1/2: NameError" in (out / "results.md").read_text()


def test_quick_coverage_leaves_out_the_first_scan(tmp_path):
    assert quick(tmp_path, "coverage", "--method", "laplace") == 0
    scans = pd.read_parquet(tmp_path / "coverage-quick/scans.parquet")
    assert scans.covered.isna().tolist() == (scans.time == 1).tolist()
    assert scans.covered.mean() > 0.7


def test_mistake_gives_status_2_and_one_message(tmp_path, capsys):
    assert quick(tmp_path, "--runs", "0") == 2
    assert capsys.readouterr().err == "error: --runs and --particles must each be 1 or more\n"
