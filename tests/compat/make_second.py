"""Writes second.json and second.zip. Run it once, with the Python of the second release:

git worktree add ../second 9b712d7 && (cd ../second && make install)
../second/.venv/bin/python tests/compat/make_second.py
"""

import json
import os
import re
import shutil
import tempfile
from pathlib import Path
from unittest import mock

import numpy as np
import second_models
from make_first import HERE, command, documented, stop_after, write_archive, write_surface

import scpf_torch as scpf
from scpf_torch.cli.progress import Reporter
from scpf_torch.report import board, figures

SOURCE = Path(scpf.__file__).parents[1]
MODELS = ("clutter", "drift", "registration", "slam", "track")


def own(model, flags=""):
    return f"second_models.py:{model} {model.lower()}/detections.csv {flags}".strip()


def built_in(model, flags=""):
    return f"{model} {model}/detections.csv --config {model}/settings.toml {flags}".strip()


SCENES = {
    name.lower(): f"second_models.py:{name} --scans 9"
    for name in ("Walk", "Ambiguous", "Stage", "Detector", "Pump", "Current")
} | {
    "drift": "drift --scans 16 --set object_motion=static --set initial_objects=12 "
    "--set birth_rate=0.05 --set clutter_rate=2 --set drift_noise=0.03 --set survival=0.999",
    "clutter": "clutter --scans 8 --set initial_objects=4 --set birth_rate=0.2",
    "registration": "registration --scans 15 --set initial_objects=5 --set clutter_rate=2",
    "slam": "slam --scans 12",
    "track": "track --scans 16 --set initial_objects=5 --set clutter_rate=2",
}
# The arguments of `scpf run`, and the step after which the run is stopped.
RUNS = {
    "gaussian": (own("Walk"), 5),
    "hypotheses": (own("Ambiguous"), 5),
    "pmb": (own("Walk", "--filter pmb"), 5),
    "bootstrap": (own("Walk", "--method bootstrap --filter cphd --particles 20"), 5),
    "constant_and_gaussian": (own("Stage", "--particles 60"), 5),
    "constants": (own("Detector", "--particles 60"), 5),
    "discrete": (own("Pump", "--particles 60"), 5),
    "dynamics": (own("Current"), 5),
    "drift": (built_in("drift"), 8),
    "drift_tuned": ("drift drift/detections.csv", 8),
    "clutter": (built_in("clutter", "--particles 20"), 4),
    "registration": (built_in("registration"), 9),
    "slam": (built_in("slam"), 6),
    "track": (built_in("track"), 8),
    "track_tuned": ("track track/detections.csv", 8),
}


def write_runs():
    """Finished and stopped runs, and what this release reads from each finished one."""
    for name, (line, steps) in RUNS.items():
        assert command(f"run {line} --out finished/{name}") == 0
        with mock.patch.object(Reporter, "step", stop_after(steps)):
            assert command(f"run {line} --out stopped/{name} --checkpoint-every 0") == 130
        result = scpf.read_result(f"finished/{name}")
        read = {
            "filtered": result.filtered.to_dict("list"),
            "draws": {k: x.tolist() for k, x in result.sample(2, seed=1).items()},
            "plan": json.loads(result.plan.to_json()),
            "tables": sorted(result.tables),
        }
        Path(f"finished/{name}.json").write_text(json.dumps(read))
    with np.load("stopped/hypotheses/checkpoint.npz") as archive:
        assert len(archive["state/engine/log_weights"]) > 1
    assert scpf.read_result("finished/constants").plan.filter == "pmb"
    assert scpf.read_result("finished/constant_and_gaussian").plan.static == ("size",)


def write_live_state():
    """The state of a filter without a history, and its last estimate had it gone on."""
    live, scans = scpf.Filter(second_models.Walk()), scpf.read_scans("walk/detections.csv")
    for scan in scans[:5]:
        live.step(scan)
    np.savez("live.npz", **live.state())
    last = [live.step(scan) for scan in scans[5:]][-1]
    return {"parent": last.parent, "parent_sd": last.parent_sd, "count": last.count_mean}


def write_pages():
    """The code of the manual's pages, each as a program."""
    Path("pages").mkdir()
    for name in ("devices", "models"):
        page = (SOURCE / "docs" / f"{name}.md").read_text(encoding="utf-8")
        blocks = re.findall(r"```python\n(.*?)```", page, re.DOTALL)
        Path(f"pages/{name}.py").write_text("\n".join(blocks), encoding="utf-8")


def write_all(root):
    names = documented()
    shutil.copy(HERE / "second_models.py", root)
    jobs = second_models.jobs(names)
    assert not scpf.run_jobs(second_models.job, jobs, folder="jobs", workers=1).failures
    for name, line in SCENES.items():
        assert command(f"simulate {line} --out {name} --seed 1") == 0
        Path(name, "true_objects.csv").unlink()
    write_log = board.write_log
    with (
        mock.patch.object(figures, "sections", lambda view: []),  # most of a folder's bytes
        mock.patch.object(board, "write_log", lambda *x: write_log(*x[:4], "run", *x[5:])),
    ):
        write_runs()
    assert command("apply finished/drift drift/detections.csv --out applied") == 0
    write_pages()
    answers = {
        "live": write_live_state(),
        "filters": second_models.filter_answers(scpf.read_scans("walk/detections.csv")[:4]),
    }
    shutil.rmtree("__pycache__", ignore_errors=True)
    write_archive(root, "second")
    write_surface("second", names, MODELS, runs=RUNS, answers=answers)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        write_all(Path(scratch).resolve())
