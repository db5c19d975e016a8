"""`scpf simulate` and `scpf demo`."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pandas as pd

from scpf_torch import limits
from scpf_torch.cli.console import doing, say
from scpf_torch.cli.models import blaming
from scpf_torch.cli.problem import Problem, Request
from scpf_torch.cli.run import Policy, run_line, run_one
from scpf_torch.core.scans import Recording
from scpf_torch.errors import InputError
from scpf_torch.evaluation.simulate import Simulation, simulate
from scpf_torch.io.results.files import settings_toml, write_csv, write_text
from scpf_torch.io.results.folder import SUMMARY, claimed, protect, refuse_to_replace, staged
from scpf_torch.io.tables.sheet import counted
from scpf_torch.model.methods import PARTICLES_ALONE
from scpf_torch.report.save import SETTINGS
from scpf_torch.workflow.result import read_result

DETECTIONS, TRUE_PARENT, TRUE_OBJECTS = "detections.csv", "true_parent.csv", "true_objects.csv"
# The kind of scene in the paper's second experiment: the objects and the sensor all move with a
# nearly constant velocity, and particles carry the sensor.
DEMO_SCANS, DEMO_METHOD = 30, PARTICLES_ALONE
DEMO_SETTINGS = (
    "region=[0, 100, 0, 100]",
    "measurement_noise=0.1",
    "object_motion=ncv",
    "object_noise=0.03",
    "birth_speed=0.1",
    "drift_motion=ncv",
    "drift_noise=0.2",
    "survival=0.99",
    "detection=0.95",
    "initial_objects=25",
    "birth_rate=0.5",
    "clutter_rate=10",
)


def simulate_command(request: Request, folder: Path, scans: int, overwrite: bool) -> None:
    """Write a simulated recording, and say how to run the model on it."""
    recording = write_simulation(request.load(), folder, scans, overwrite).recording
    say(f"Wrote {_size(recording)}, their truth and their settings to {folder}. To run the model:")
    say(f"  {run_line(request.model, folder / DETECTIONS, folder)}")


def write_simulation(problem: Problem, folder: Path, scans: int, overwrite: bool) -> Simulation:
    """Draw from the model's example, and write the detections, the truth and the settings."""
    if not 1 <= scans <= limits.MAX_SCANS:
        raise InputError(f"--scans must be from 1 to {limits.MAX_SCANS:,}, not {scans}")
    doing("Simulating")
    with claimed(folder):
        if (folder / SUMMARY).exists():
            raise InputError(f"{folder} holds the results of a run; choose another folder")
        names = [DETECTIONS, TRUE_PARENT, TRUE_OBJECTS, SETTINGS]
        if not overwrite:
            refuse_to_replace(folder, names)
        with blaming(problem.request.model):
            model, blanks = problem.kind.example(problem.settings, scans)
            drawn = simulate(model, blanks, problem.options.seed)
            sides = model.side_tables(drawn.scans)
            files = {k: f"{k}.{'toml' if isinstance(x, str) else 'csv'}" for k, x in sides.items()}
            settings = (model.settings or problem.settings).replace(**files)
        if not overwrite:
            refuse_to_replace(folder, files.values())
        protect(folder, [*names, *files.values()], problem.sources(folder))
        tables: dict[str, pd.DataFrame | str] = {DETECTIONS: _table(drawn.recording)}
        tables[TRUE_PARENT] = drawn.parent
        tables |= {TRUE_OBJECTS: drawn.objects} | {files[name]: x for name, x in sides.items()}
        with staged(folder) as stage:
            for name, table in tables.items():
                if isinstance(table, str):
                    write_text(table, stage / name)
                else:
                    write_csv(table, stage / name)
            write_text(settings_toml(settings), stage / SETTINGS)
    return drawn


def _table(recording: Recording) -> pd.DataFrame:
    scans = recording.scan_of_point
    columns: dict[str, np.ndarray] = {recording.time_name: recording.times[scans]}
    if recording.sensors is not None:
        columns["sensor"] = np.array(recording.sensors)[scans]
    columns |= dict(zip(recording.axes, recording.points.T, strict=True))
    return pd.DataFrame(columns | dict(recording.extras or {}))


def _size(recording: Recording) -> str:
    return f"{counted(len(recording.points), 'detection')} in {counted(len(recording), 'scan')}"


def demo_command(folder: Path, seed: int | None, overwrite: bool) -> None:
    """Simulate a drifting sensor into DIR/scene, run the drift model, and print its error."""
    policy, scene = Policy(overwrite=overwrite), folder / "scene"
    policy.check(folder)
    request = Request.parse("drift", assignments=DEMO_SETTINGS, seed=seed)
    drawn = write_simulation(request.load(), scene, DEMO_SCANS, overwrite)
    say(f"Simulated a drifting sensor that sees moving objects among clutter, in {scene}")
    problem = Request.parse("drift", [str(scene / SETTINGS)], method=DEMO_METHOD).load()
    run_one(problem, scene / DETECTIONS, folder, policy)
    result = read_result(folder)
    path = result.parent.set_index("frame")
    truth = drawn.parent.set_index("frame").loc[path.index, ["x", "y"]]
    error, stated, drift = (
        np.sqrt((x**2).sum(axis=1).mean())
        for x in (path[["x", "y"]] - truth, path[["x_sd", "y_sd"]], truth)
    )
    say(f"The drift is from the {result.estimator}, which expects an RMS error of {stated:.3f}")
    say(f"RMS error of the drift against the truth: {error:.3f}; left uncorrected: {drift:.3f}")
