"""Checkpoints, results, settings and jobs that release 0.1.0 stored still open: see make.py.

The engines have changed since, so what follows a checkpoint is held to the release's answer within
the error bars, and what the checkpoint holds must come back as it was.
"""

import json
import sys
import zipfile
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import scpf_torch as scpf
from scpf_torch.cli.main import main
from scpf_torch.cli.models import load_model
from scpf_torch.cli.problem import Request
from scpf_torch.report import figures

RELEASED = json.loads(Path(__file__).with_name("released.json").read_text())
RUNS = RELEASED["runs"]
DEVIATIONS = 4  # of the difference of two estimates, were they independent
# Few particles leave error bars near 0. These are then added: a detection's noise in that scene.
NOISES = {"range_bias": 2.0, "bearing_bias": 0.004, "": 0.1}


@pytest.fixture(autouse=True)
def stored(tmp_path, monkeypatch):
    """The archive, unpacked in the working folder."""
    with zipfile.ZipFile(Path(__file__).with_name("released.zip")) as archive:
        archive.extractall(tmp_path)
    for path in (*tmp_path.rglob("*.toml"), *tmp_path.rglob("*.json")):
        path.write_bytes(path.read_bytes().replace(b"@ROOT@", tmp_path.as_posix().encode()))
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [*sys.path, str(tmp_path)])
    monkeypatch.setattr(figures, "sections", lambda view: [])
    monkeypatch.setattr("os.fsync", lambda handle: None)
    monkeypatch.setenv("SCPF_TRACEBACK", "1")
    yield
    sys.modules.pop("user_models", None)


def command(line, capsys):
    with pytest.raises(SystemExit) as stop:
        main(line.split())
    assert stop.value.code == 0
    return capsys.readouterr().out


def assert_as_released(name, parent, counts, objects):
    then = {x: pd.read_csv(f"finished/{name}/{x}.csv") for x in ("parent", "counts", "objects")}
    np.testing.assert_allclose(parent.iloc[:, 0], then["parent"].iloc[:, 0])
    summary = json.loads(Path(f"finished/{name}/summary.json").read_text())
    gaussian = summary["settings"]["method"] == "laplace"
    for quantity in summary["quantities"]:
        old, new = then["parent"][f"{quantity}_sd"], parent[f"{quantity}_sd"]
        noise = 0 if gaussian else next(x for end, x in NOISES.items() if quantity.endswith(end))
        allowed = DEVIATIONS * np.sqrt(old**2 + new**2 + noise**2) + 1e-9
        assert (abs(parent[quantity] - then["parent"][quantity]) <= allowed).all(), quantity
        assert new.mean() <= 3 * (old.mean() + noise) + 1e-9, f"{quantity} has become vague"
    count = then["counts"]["mean"].iloc[-1]
    assert counts["mean"].iloc[-1] == pytest.approx(count, abs=1.5, rel=0.25)
    assert set(then["objects"]) <= set(objects)


def flags_of(line):
    """The options of `infer` that a command line gives."""
    words = line.split()
    pairs = dict(pairwise(words))
    options = {x: pairs[f"--{x}"] for x in ("method", "filter") if f"--{x}" in pairs}
    options |= {x: int(pairs[f"--{x}"]) for x in ("particles", "seed") if f"--{x}" in pairs}
    configs = [pairs["--config"]] if "--config" in pairs else []
    return configs, options | ({"smooth": False} if "--no-smooth" in words else {})


@pytest.mark.parametrize("name", RUNS)
def test_a_checkpoint_resumes_from_python(name):
    (line, steps), path = RUNS[name], f"stopped/{name}/checkpoint.npz"
    (kind, source), (configs, options) = line.split()[:2], flags_of(line)
    with np.load(path) as archive:
        keys = ("times", "mean", "log_evidence")
        times, means, evidence = (archive[f"state/scans/{key}"] for key in keys)
        quantities = archive["state/names"].tolist()
    problem = Request.parse(kind, configs).load()
    recording = problem.read(Path(source)).recording
    with scpf.Checkpoint(path, recording) as saver:
        model = problem.kind.build(problem.settings, recording)
        result = scpf.infer(model, recording, observers=[saver], **options)
    assert saver.resumed_at == steps
    np.testing.assert_array_equal(result.diagnostics["log_evidence"][:steps], evidence)
    filtered = result.filtered.set_index(result.time_name)
    np.testing.assert_allclose(filtered.loc[times, quantities], means, atol=1e-9)
    assert_as_released(name, result.parent, result.counts, result.objects)


@pytest.mark.parametrize("name", RUNS)
def test_a_checkpoint_resumes_from_the_command(name, capsys):
    line, steps = RUNS[name]
    out = command(f"run {line} --out stopped/{name} --resume", capsys)
    assert f"Resuming after step {steps} of" in out
    tables = (pd.read_csv(f"stopped/{name}/{x}.csv") for x in ("parent", "counts", "objects"))
    assert_as_released(name, *tables)
    then, now = (
        json.loads(Path(x, name, "summary.json").read_text()) for x in ("finished", "stopped")
    )
    assert set(then) <= set(now)
    assert {file for file in then["files"] if "/" not in file} <= set(now["files"])


def test_a_checkpoint_of_listed_scans_with_controls_resumes():
    import user_models

    scans = user_models.controlled_scans()
    saver = scpf.Checkpoint("listed.npz", scans)
    result = scpf.infer(user_models.Plain(), scans, observers=[saver], method="laplace")
    assert saver.resumed_at == 4
    np.testing.assert_allclose(result.parent.iloc[-1][result.quantities], [3.5, -1.75], atol=0.02)


@pytest.mark.parametrize("name", RUNS)
def test_a_finished_run_is_recognised_and_left_as_it_is(name, capsys):
    folder = Path("finished", name)
    before = {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}
    assert "already finished" in command(f"run {RUNS[name][0]} --out {folder} --resume", capsys)
    assert {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()} == before


@pytest.mark.parametrize("name", RUNS)
def test_a_settings_file_gives_the_settings_of_its_run(name):
    problem = Request.parse(RUNS[name][0].split()[0], [f"finished/{name}/settings.toml"]).load()
    now = json.loads(problem.options.model_dump_json())
    now |= json.loads(problem.settings.model_dump_json())
    then = json.loads(Path(f"finished/{name}/summary.json").read_text())["settings"]
    assert {key: now[key] for key in then} == then


def test_each_hook_of_a_users_model_is_still_called(capsys):
    line, called = RUNS["hooked"][0], set()
    for words in (f"run {line}", f"simulate {line.split()[0]} --scans 3"):
        command(f"{words} --out {words.split()[0]}", capsys)
        called |= sys.modules["scpf_model_user_models"].Hooked.calls
    kind, recording = load_model(line.split()[0]), scpf.read_scans("plain/detections.csv")
    scans = scpf.Recording.from_scans(recording[:4])
    scpf.fit(kind(kind.Settings()), scans, ["noise"], max_steps=1, particles=4)
    hooks = "build rebuilt example side_tables prepare observe refine correct"
    assert called | kind.calls == set(hooks.split())
    parent = pd.read_csv("run/parent.csv")
    assert_as_released("hooked", parent, *map(pd.read_csv, ("run/counts.csv", "run/objects.csv")))
    shift = pd.read_csv("plain/detections.csv") - pd.read_csv("run/corrected.csv")
    assert shift["x"].iloc[-1] == pytest.approx(parent["east"].iloc[-1])
    assert pd.read_csv("run/sizes.csv")["size"].tolist() == np.diff(recording.starts).tolist()
    summary = json.loads(Path("run/summary.json").read_text())
    assert "refined" in summary["warnings"]
    assert summary["settings"]["middle"] == round(recording.points.mean(), 3)


def test_stored_jobs_are_reused():
    import user_models

    jobs = user_models.jobs(RELEASED["names"])
    outcome = scpf.run_jobs(user_models.job, jobs, folder="jobs", workers=1)
    assert set(jobs) - set(outcome.reused) == set()
    assert outcome.results["records"]["values"] == [1.5, "two"]
