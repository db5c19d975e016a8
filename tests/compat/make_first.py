"""Writes first.json and first.zip. Run it once, with the Python of the first release:

git worktree add ../first 974d55c && (cd ../first && make install)
../first/.venv/bin/python tests/compat/make_first.py
"""

import inspect
import json
import os
import re
import shutil
import tempfile
import zipfile
from contextlib import suppress
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import surface
import user_models

import scpf_torch as scpf
from scpf_torch import limits
from scpf_torch.cli.main import main
from scpf_torch.cli.progress import Reporter
from scpf_torch.report import board, figures

HERE = Path(__file__).absolute().parent
PLAIN = "user_models.py:Plain plain/detections.csv"
DRIFT = "drift drift/detections.csv"
RADARS = "registration registration/detections.csv --config registration/settings.toml"
# The arguments of `scpf run`, and the step after which the run is stopped.
RUNS = {
    "unnamed": (f"{PLAIN} --particles 30", 6),
    "bootstrap": (f"{PLAIN} --method bootstrap --filter so-phd --particles 150", 6),
    "guided": (f"{PLAIN} --method guided --filter cphd --particles 20 --no-smooth --seed 3", 6),
    "laplace": (f"{PLAIN} --method laplace --filter cphd", 6),
    "hooked": ("user_models.py:Hooked plain/detections.csv --particles 30", 6),
    "drift": (f"{DRIFT} --config drift/settings.toml", 10),
    "drift_tuned": (DRIFT, 10),
    "clutter": ("clutter clutter/detections.csv --config clutter/settings.toml --particles 40", 8),
    "registration": (RADARS, 12),
    "registration_guided": (f"{RADARS} --method guided --particles 30", 12),
    "slam": ("slam slam/detections.csv --config slam/settings.toml", 12),
    "slam_passive": ("slam avenue/detections.csv --config avenue/settings.toml", 26),
}
SCENES = {
    "plain": "user_models.py:Plain --scans 12",
    "drift": "drift --scans 20 --set object_motion=static --set initial_objects=15 "
    "--set birth_rate=0.05 --set clutter_rate=2 --set drift_noise=0.03 --set survival=0.999",
    "clutter": "clutter --scans 16 --set initial_objects=8",
    "registration": "registration --scans 21 --set initial_objects=6 --set clutter_rate=2",
    "slam": "slam --scans 24",
}


def documented():
    """The names, members and attributes in the release's own API reference."""
    page = (Path(scpf.__file__).parents[1] / "docs" / "api.md").read_text(encoding="utf-8")
    names = {}
    for name, text in re.findall(r"^## (\w+)\n\n```text\n(.*?)\n```", page, re.M | re.S):
        value, members = getattr(scpf, name), {}
        for member in re.findall(r"^\.(\w+)", text, re.M):
            held = inspect.getattr_static(value, member)
            is_property = isinstance(held, property)
            members[member] = None if is_property else surface.parameters(getattr(value, member))
        listed = re.search(r"^    Attributes:\n((?:        .*\n?)+)", text, re.M)
        heads = re.findall(r"^        (\w+(?:, \w+)*):", listed[1] if listed else "", re.M)
        is_settings = inspect.isclass(value) and issubclass(value, scpf.Settings)
        names[name] = {
            "call": surface.constructor(value),
            "members": members,
            "attributes": [each for head in heads for each in head.split(", ")],
            "settings": surface.settings(value) if is_settings else {},
        }
    return names


def command(line):
    try:
        main(line.split())
    except SystemExit as stop:
        return stop.code


def avenue(folder, scans=32):
    """A straight drive past so many landmarks that those behind go to the passive map."""
    random, rows = np.random.default_rng(0), []
    landmarks = random.uniform([0, -5], [2 * scans + 8, 5], (190, 2)) @ [1, 1j]
    for time in range(scans):
        seen = landmarks - 2.0 * time
        seen = seen[(abs(seen) < 8) & (seen.real > 0) & (random.random(len(seen)) < 0.9)]
        polar = random.normal(np.c_[abs(seen), np.angle(seen)], [0.03, 0.005]).round(4)
        rows += [(time, *each) for each in polar]
    folder.mkdir()
    table = pd.DataFrame(rows, columns=["time", "range", "bearing"])
    table.to_csv(folder / "detections.csv", index=False)
    odometry = pd.DataFrame({"time": range(scans + 1), "speed": 2.0, "turn_rate": 0.0})
    odometry.to_csv(folder / "odometry.csv", index=False)
    (folder / "settings.toml").write_text(
        'odometry = "odometry.csv"\nmax_range = 8.0\nfield_of_view = 3.14\nrange_noise = 0.03\n'
        "bearing_noise = 0.005\nheading_noise = 0.005\nbirth_rate = 5.0\nclutter_rate = 0.1\n"
        "detection = 0.8\n"
    )


def stop_after(steps):
    def step(self, tracker, estimate):
        if tracker.steps == steps:
            raise KeyboardInterrupt

    return step


def write_runs():
    for name, (line, steps) in RUNS.items():
        # Pictures are most of a folder's bytes, so one folder has them.
        drawn = figures.sections if name == "laplace" else lambda view: []
        with mock.patch.object(figures, "sections", drawn):
            assert command(f"run {line} --out finished/{name}") == 0
        with mock.patch.object(Reporter, "step", stop_after(steps)):
            assert command(f"run {line} --out stopped/{name} --checkpoint-every 0") == 130
    with np.load("stopped/slam_passive/checkpoint.npz") as archive:
        assert (archive["state/engine/shelf/weights"] > 0.5).sum() > 50
    scans = user_models.controlled_scans()
    with mock.patch.object(scpf.Observer, "step", stop_after(4)), suppress(KeyboardInterrupt):
        observers = [scpf.Checkpoint("listed.npz", scans, every=0), scpf.Observer()]
        scpf.infer(user_models.Plain(), scans, observers=observers, method="laplace")


def write_archive(root, release):
    """The folder that the runs were made in is written as @ROOT@."""
    with zipfile.ZipFile(HERE / f"{release}.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        for path in sorted(path for path in root.rglob("*") if path.is_file()):
            data = path.read_bytes().replace(bytes(root), b"@ROOT@")
            archive.writestr(path.relative_to(root).as_posix(), data)


def write_all(root):
    names = documented()
    shutil.copy(HERE / "user_models.py", root)
    for name, line in SCENES.items():
        assert command(f"simulate {line} --out {name} --seed 1") == 0
    avenue(root / "avenue")
    write_log = board.write_log
    with mock.patch.object(board, "write_log", lambda *x, trial: write_log(*x, trial="run")):
        write_runs()
    outcome = scpf.run_jobs(user_models.job, user_models.jobs(names), folder="jobs", workers=1)
    assert not outcome.failures
    write_archive(root, "first")
    write_surface("first", names, ("clutter", "drift", "registration", "slam"), runs=RUNS)


def write_surface(release, names, models, **more):
    released = {
        "names": names,
        "models": {model: surface.model_settings(model) for model in models},
        "commands": surface.commands(),
        "limits": [name for name in vars(limits) if name.startswith("MAX_")],
        **more,
    }
    lines = (
        f"{json.dumps(part)}: "
        + (json.dumps(value) if isinstance(value, list) else "{\n" + _entries(value) + "\n}")
        for part, value in released.items()
    )
    (HERE / f"{release}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


def _entries(mapping):
    return ",\n".join(f"  {json.dumps(key)}: {json.dumps(x)}" for key, x in mapping.items())


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        write_all(Path(scratch).resolve())
