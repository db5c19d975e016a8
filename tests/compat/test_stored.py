"""Checkpoints, results, settings and jobs that either release stored still open.

The engines have changed since, so what follows a checkpoint is held to the release's answer within
the error bars, and what the checkpoint holds must come back as it was.
"""

import json
import sys
from importlib import import_module
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import scpf_torch as scpf
from scpf_torch.cli.main import main
from scpf_torch.cli.models import load_model
from scpf_torch.cli.problem import Request
from tests.compat.releases import RELEASES, each_of

pytestmark = pytest.mark.usefixtures("stored")
every_run = pytest.mark.parametrize(("release", "name"), each_of("runs"))
first, second = (pytest.mark.parametrize("release", [name]) for name in RELEASES)
DEVIATIONS = 4  # of the difference of two estimates, were they independent
# Few particles leave error bars near 0. These are then added: a detection's noise in that scene.
NOISES = {"range_bias": 2.0, "bearing_bias": 0.004, "": 0.1}


def command(line, capsys):
    with pytest.raises(SystemExit) as stop:
        main(line.split())
    assert stop.value.code == 0
    return capsys.readouterr().out


def assert_as_released(name, parent, counts, objects):
    then = {x: pd.read_csv(f"finished/{name}/{x}.csv") for x in ("parent", "counts", "objects")}
    np.testing.assert_allclose(parent.iloc[:, 0], then["parent"].iloc[:, 0])
    summary = json.loads(Path(f"finished/{name}/summary.json").read_text())
    gaussian = pd.read_csv(f"finished/{name}/diagnostics.csv")["effective_size"].isna().all()
    gaussian |= summary["settings"]["method"] == "laplace"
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


@every_run
def test_a_checkpoint_resumes_from_python(release, name):
    (line, steps), path = RELEASES[release]["runs"][name], f"stopped/{name}/checkpoint.npz"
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


@every_run
def test_a_checkpoint_resumes_from_the_command(release, name, capsys):
    line, steps = RELEASES[release]["runs"][name]
    out = command(f"run {line} --out stopped/{name} --resume", capsys)
    assert f"Resuming after step {steps} of" in out
    tables = (pd.read_csv(f"stopped/{name}/{x}.csv") for x in ("parent", "counts", "objects"))
    assert_as_released(name, *tables)
    then, now = (
        json.loads(Path(x, name, "summary.json").read_text()) for x in ("finished", "stopped")
    )
    assert set(then) <= set(now)
    assert {file for file in then["files"] if "/" not in file} <= set(now["files"])


@first
def test_a_checkpoint_of_listed_scans_with_controls_resumes():
    import user_models

    scans = user_models.controlled_scans()
    saver = scpf.Checkpoint("listed.npz", scans)
    result = scpf.infer(user_models.Plain(), scans, observers=[saver], method="laplace")
    assert saver.resumed_at == 4
    np.testing.assert_allclose(result.parent.iloc[-1][result.quantities], [3.5, -1.75], atol=0.02)


@every_run
def test_a_finished_run_is_recognised_and_left_as_it_is(release, name, capsys):
    folder = Path("finished", name)
    before = {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}
    line = RELEASES[release]["runs"][name][0]
    assert "already finished" in command(f"run {line} --out {folder} --resume", capsys)
    assert {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()} == before


@every_run
def test_a_settings_file_gives_the_settings_of_its_run(release, name):
    kind = RELEASES[release]["runs"][name][0].split()[0]
    problem = Request.parse(kind, [f"finished/{name}/settings.toml"]).load()
    now = json.loads(problem.options.model_dump_json())
    now |= json.loads(problem.settings.model_dump_json())
    then = json.loads(Path(f"finished/{name}/summary.json").read_text())["settings"]
    assert {key: now[key] for key in then} == then


@first
def test_each_hook_of_a_users_model_is_still_called(release, capsys):
    line, called = RELEASES[release]["runs"]["hooked"][0], set()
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


@pytest.mark.parametrize(
    ("release", "module"), [("first", "user_models"), ("second", "second_models")]
)
def test_stored_jobs_are_reused(release, module):
    user = import_module(module)
    jobs = user.jobs(RELEASES[release]["names"])
    outcome = scpf.run_jobs(user.job, jobs, folder="jobs", workers=1)
    assert set(jobs) - set(outcome.reused) == set()
    assert outcome.results["records"] == user.job(outcome.results["records"]["seed"], None)


@every_run
def test_a_result_folder_is_read_whole(release, name):
    folder = Path("finished", name)
    result, summary = scpf.read_result(folder), json.loads((folder / "summary.json").read_text())
    for table in ("parent", "counts", "objects", "diagnostics", *result.tables):
        then = pd.read_csv(folder / f"{table}.csv")
        now = result.tables.get(table, getattr(result, table, None))
        pd.testing.assert_frame_equal(now[list(then)], then, check_dtype=False)
    assert list(result.warnings) == summary["warnings"]
    if release == "second":  # the first saved none of this
        read = json.loads(Path(f"finished/{name}.json").read_text())
        assert (sorted(result.tables), result.estimator) == (read["tables"], summary["estimator"])
        assert len(result.checks) == len(pd.read_csv(folder / "checks.csv"))
        np.testing.assert_equal(result.filtered.to_dict("list"), read["filtered"])
        plan, draws = json.loads(result.plan.to_json()), result.sample(2, seed=1)
        assert {key: plan[key] for key in read["plan"]} == read["plan"]
        assert set(draws) == set(read["draws"])
        for quantity, values in read["draws"].items():
            np.testing.assert_allclose(draws[quantity], values, rtol=1e-6, atol=1e-9)


@second
def test_a_finished_run_corrects_other_files_as_it_did(capsys):
    command("apply finished/drift drift/detections.csv --out again", capsys)
    tables = (pd.read_csv(f"{x}/corrected.csv") for x in ("again", "applied"))
    pd.testing.assert_frame_equal(*tables)


@second
def test_the_state_of_a_live_filter_is_restored(release):
    live, then = scpf.Filter(import_module("second_models").Walk()), RELEASES[release]["answers"]
    with np.load("live.npz") as state:
        live.restore(dict(state))
    last = [live.step(scan) for scan in scpf.read_scans("walk/detections.csv")[5:]][-1]
    assert last.parent == pytest.approx(then["live"]["parent"], abs=0.01)  # a fifth of its sd
    assert last.parent_sd == pytest.approx(then["live"]["parent_sd"], rel=0.1)
    assert last.count_mean == pytest.approx(then["live"]["count"], abs=0.1)


@second
def test_a_resumed_run_keeps_its_own_estimates_but_refuses_other_given_settings():
    kind, path = load_model("drift"), "stopped/drift_tuned/checkpoint.npz"
    recording = scpf.read_scans("drift/detections.csv")
    with pytest.raises(scpf.InputError, match=r"clutter_rate = .*, not 7\.5"):
        model = kind.build(kind.Settings(clutter_rate=7.5), recording)
        scpf.infer(model, recording, observers=[scpf.Checkpoint(path, recording)])
    model.given_settings = kind.Settings()  # as if this release estimated 7.5
    resumed = scpf.Checkpoint(path, recording).model_to_resume(model, recording)
    then = json.loads(Path("finished/drift_tuned/summary.json").read_text())["settings"]
    assert resumed.settings.clutter_rate == then["clutter_rate"] != 7.5
