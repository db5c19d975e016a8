"""Checkpoints from Python. The stored ones were written by the release of format 1."""

import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import scpf_torch as scpf
from scpf_torch.io.results import checkpoint
from tests.scenes import Walk

STORED = Path(__file__).with_name("checkpoints")
STORED_OPTIONS = {
    "guided": {"method": "guided", "filter": "cphd", "particles": 16},
    "laplace": {"method": "laplace", "filter": "so-phd", "rank": 2},
}
TIMES = np.arange(8.0)
DRIFT = np.column_stack([0.15 * TIMES, -0.1 * TIMES])
SCANS = [
    scpf.Scan(time, torch.from_numpy(np.array([[5, 5], [12, 7], [8, 15]]) + shift))
    for time, shift in zip(TIMES, DRIFT, strict=True)
]


class Crash(scpf.Observer):
    def step(self, tracker, estimate):
        if tracker.steps == 4:
            raise ConnectionAbortedError


def crash(path, **options):
    observers = [scpf.Checkpoint(path, SCANS, every=0, resume=False), Crash()]
    with pytest.raises(ConnectionAbortedError):
        scpf.infer(Walk(), SCANS, observers=observers, **options)


def resume(path, scans=SCANS, **options):
    with scpf.Checkpoint(path, scans) as saver:
        result = scpf.infer(Walk(), scans, observers=[saver], **options)
    assert saver.resumed_at == 4
    return result


@pytest.mark.parametrize("smooth", [True, False])
@pytest.mark.parametrize(
    "options",
    [
        *STORED_OPTIONS.values(),
        {"method": "bootstrap", "particles": 30, "dtype": "float32", "backend": "torch"},
    ],
)
def test_resumed_run_equals_an_unbroken_one(tmp_path, monkeypatch, options, smooth):
    monkeypatch.setattr(checkpoint, "BLOCK_BYTES", 64 if smooth else 1 << 20)
    monkeypatch.setattr("os.fsync", lambda handle: None)
    crash(tmp_path / "c.npz", smooth=smooth, **options)
    resumed = resume(tmp_path / "c.npz", smooth=smooth, **options)
    whole = scpf.infer(Walk(), SCANS, smooth=smooth, **options)
    for name in ("parent", "counts", "objects"):
        pd.testing.assert_frame_equal(
            getattr(resumed, name), getattr(whole, name), check_exact=True
        )
    assert resumed.log_evidence == whole.log_evidence


@pytest.mark.parametrize("name", STORED_OPTIONS)
def test_stored_checkpoint_of_format_1_resumes(tmp_path, name):
    path = Path(shutil.copy(STORED / f"{name}.npz", tmp_path))
    with np.load(path, allow_pickle=False) as archive:
        assert dict(archive)["format_version"] == 1
        first_four = archive["state/scans/mean"]
    result = resume(path, **STORED_OPTIONS[name])
    np.testing.assert_array_equal(result.filtered[result.quantities][:4], first_four)
    np.testing.assert_allclose(result.parent[result.quantities], DRIFT, atol=0.08)
    assert result.objects["label"].nunique() == 3


def test_other_scans_or_options_are_refused(tmp_path):
    crash(tmp_path / "c.npz", method="laplace")
    moved = [*SCANS[:-1], replace(SCANS[-1], detections=SCANS[-1].detections + 1e-9)]
    with pytest.raises(scpf.InputError, match="another input"):
        resume(tmp_path / "c.npz", moved, method="laplace")
    with pytest.raises(scpf.InputError, match="rank = 12, not 3"):
        resume(tmp_path / "c.npz", method="laplace", rank=3)


def test_growing_array_writes_each_block_once(tmp_path, monkeypatch):
    monkeypatch.setattr(checkpoint, "BLOCK_BYTES", 800)
    path, log, blocks = tmp_path / "c.npz", np.arange(450.0), tmp_path / "c.npz.blocks"
    checkpoint.write_checkpoint(path, {"log": log[:250], "other": -log[:100]}, {})
    before = {file: file.stat().st_ino for file in blocks.iterdir()}
    checkpoint.write_checkpoint(path, {"log": log.reshape(-1, 3)}, {})
    after = {file: file.stat().st_ino for file in blocks.iterdir()}
    assert (len(before), len(after), len(before.items() & after.items())) == (3, 4, 2)
    np.testing.assert_array_equal(checkpoint.read_state(path)["log"], log.reshape(-1, 3))
    next(iter(after)).write_bytes(bytes(800))
    with pytest.raises(scpf.InputError, match="damaged"):
        checkpoint.read_state(path)
    checkpoint.remove_checkpoint(path)
    assert not list(tmp_path.iterdir())


def test_file_cut_anywhere_or_with_a_changed_value_is_called_damaged(tmp_path):
    path, values = tmp_path / "c.npz", np.arange(40.0)
    checkpoint.write_checkpoint(path, {"a": values}, {})
    data = path.read_bytes()
    changed = data.replace(values[30].tobytes(), values[31].tobytes())
    for broken in (changed, *(data[:size] for size in range(0, len(data), 37))):
        path.write_bytes(broken)
        with pytest.raises(scpf.InputError, match="damaged or cut short"):
            checkpoint.read_state(path)


def test_later_format_and_pickle_are_refused(tmp_path):
    np.savez(tmp_path / "later.npz", format_version=3)
    with pytest.raises(scpf.InputError, match=r"format 3.*upgrade"):
        checkpoint.read_state(tmp_path / "later.npz")
    checkpoint.write_checkpoint(tmp_path / "pickled.npz", {"a": np.array([{}])}, {})
    with pytest.raises(scpf.InputError, match="damaged"):
        checkpoint.read_state(tmp_path / "pickled.npz")


def test_no_more_than_ten_seconds_pass_between_saves(tmp_path, monkeypatch):
    saves, tracker = [], scpf.Filter(Walk(), history=True, method="laplace")
    monkeypatch.setattr(checkpoint.time, "monotonic", lambda: 3.0 * tracker.steps)
    monkeypatch.setattr(checkpoint, "write_checkpoint", lambda *_: saves.append(tracker.steps))
    saver = scpf.Checkpoint(tmp_path / "c.npz", SCANS)
    saver.start(tracker, 7)
    for scan in SCANS[:7]:
        saver.step(tracker, replace(tracker.step(scan), seconds=3.0))
    assert saves == [2, 4, 6, 7]
