"""A small recording, a user's model file, and the command called in this process."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from scpf_torch.cli.main import main
from scpf_torch.report import figures

MODEL = """
import os
from pathlib import Path

import pandas as pd
import pyro
import pyro.distributions as dist
import torch

import scpf_torch as scpf


class Mine(scpf.Model):
    class Settings(scpf.Settings):
        noise: float = 0.05
        notes: Path | None = None

    birth = scpf.UniformBirth([0, 50, 0, 50], scpf.Poisson(0.01), initial=scpf.Poisson(6.0))
    method = "laplace"

    def __init__(self, settings):
        self.settings = settings

    def initial(self):
        return {"offset": torch.zeros(2)}

    def transition(self, parent, scan):
        step = pyro.sample("step", dist.Normal(torch.zeros(2), 0.2).to_event(1))
        return {"offset": parent["offset"] + step}

    def sensor(self, parent, scan):
        if scan.time == 5 and "SIGNAL_AT_5" in os.environ:
            os.kill(os.getpid(), int(os.environ.pop("SIGNAL_AT_5")))
        clutter = scpf.Clutter(scpf.Poisson(0.1), region=[0, 50, 0, 50])
        return scpf.Sensor(scpf.Position(self.settings.noise, parent["offset"]), 0.99, clutter)

    def correct(self, recording, result):
        path = result.parent[["offset_0", "offset_1"]].to_numpy()
        return recording.points - path[recording.scan_of_point]

    def side_tables(self, scans):
        return {"notes": pd.DataFrame({"time": [scan.time for scan in scans]})}
"""


@dataclass
class Answer:
    status: int
    out: str
    err: str

    def refused(self, *words):
        """Whether it is one message with these words, and the status of a user's mistake."""
        assert self.status == 2
        assert self.err.startswith("error: ")
        assert self.err.count("\n") == 1
        assert [word for word in words if word not in self.err] == []
        return True


@pytest.fixture
def scpf(capsys):
    def call(line, *more):
        with pytest.raises(SystemExit) as stop:
            main([*line.split(), *more])
        return Answer(stop.value.code, *capsys.readouterr())

    return call


@pytest.fixture
def drift(tmp_path, monkeypatch):
    """(10, 2) the truth behind in.csv, in a working folder that also has mine.py."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("SCPF_TRACEBACK", raising=False)
    random = np.random.default_rng(0)
    path = np.cumsum(np.r_[[[0, 0]], random.normal(0, 0.2, (9, 2))], axis=0)
    points = random.uniform(5, 45, (6, 2)) + path[:, None] + random.normal(0, 0.05, (10, 6, 2))
    table = pd.DataFrame(points.reshape(-1, 2), columns=["x", "y"])
    table.assign(frame=np.repeat(np.arange(10), 6), note="kept").to_csv("in.csv", index=False)
    Path("mine.py").write_text(MODEL)
    return path


@pytest.fixture
def no_pictures(monkeypatch):
    """Drawing takes most of a small run's time."""
    monkeypatch.setattr(figures, "sections", lambda view: [])


@pytest.fixture
def contents():
    def read(folder):
        return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}

    return read
