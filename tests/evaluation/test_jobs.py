import os
import signal
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from scpf_torch.errors import InputError
from scpf_torch.evaluation.jobs import job_seed, run_jobs

JOBS = {f"run/{size}": {"size": size} for size in range(1, 6)}
KILLED_STUDY = """
import multiprocessing, os, signal, time
from scpf_torch.evaluation.jobs import run_jobs

def job(seed, kills):
    if kills:
        os.kill(multiprocessing.parent_process().pid, signal.SIGKILL)
        time.sleep(60)
        print("still running")

if __name__ == "__main__":
    run_jobs(job, {"a": {"kills": False}, "b": {"kills": True}}, workers=2)
"""


def draw(seed, size, fault=None):
    if fault == "raise":
        raise ZeroDivisionError("on purpose")
    if fault == "input":
        raise InputError("no such column")
    if fault == "die":
        os.kill(os.getpid(), signal.SIGKILL)
    return np.random.default_rng(seed).random(size).tolist()


def echo(seed, value):
    return value


def read(seed, path):
    return path.read_text()


def thread_limit(seed):
    return os.environ.get("OPENBLAS_NUM_THREADS"), os.getpid()


def torch_threads(seed):
    return sys.modules["torch"].get_num_threads()


def test_seed_depends_on_key_and_study_seed_alone():
    results = run_jobs(draw, JOBS, seed=7, workers=1).results
    assert results["run/3"] == np.random.default_rng(job_seed("run/3", 7)).random(3).tolist()
    alone = run_jobs(draw, {"run/3": {"size": 3}}, seed=7).results
    assert alone["run/3"] == results["run/3"]
    assert len({job_seed(key, seed) for key in JOBS for seed in (0, 1)}) == 10


def test_local_workers_match_a_serial_run_despite_failures_and_without_dask(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    faults = {fault: {"size": 1, "fault": fault} for fault in ("die", "raise", "input")}
    seen = {}
    outcome = run_jobs(draw, faults | JOBS, workers=2, on_finish=seen.__setitem__)
    assert list(outcome.results.items()) == list(run_jobs(draw, JOBS, workers=1).results.items())
    assert {key: (f.message, f.bad_input) for key, f in outcome.failures.items()} == {
        "die": ("its worker process died with exit status -9", False),
        "raise": ("ZeroDivisionError: on purpose", False),
        "input": ("no such column", True),
    }
    assert "in draw" in outcome.failures["raise"].traceback
    assert seen == dict.fromkeys(JOBS) | outcome.failures


def test_workers_are_other_processes_with_one_thread(monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "5")
    results = run_jobs(thread_limit, {"a": {}, "b": {}}, workers=2).results
    limits, processes = zip(*results.values(), strict=True)
    assert limits == ("1", "1")
    assert len({*processes, os.getpid()}) == 3
    assert os.environ["OPENBLAS_NUM_THREADS"] == "5"


def test_workers_end_when_their_caller_is_killed(tmp_path):
    (tmp_path / "study.py").write_text(KILLED_STUDY)
    # The output ends only when every process that shares it has.
    done = subprocess.run([sys.executable, tmp_path / "study.py"], capture_output=True)
    assert (done.returncode, done.stdout) == (-signal.SIGKILL, b"")


def test_serial_job_has_one_thread_and_the_caller_keeps_its_own():
    import torch

    before = torch.get_num_threads()
    torch.set_num_threads(3)
    try:
        assert run_jobs(torch_threads, {"a": {}}).results == {"a": 1}
        assert torch.get_num_threads() == 3
    finally:
        torch.set_num_threads(before)


def test_restart_does_only_what_is_missing_or_damaged(tmp_path):
    def interrupt(key, failure):
        if key == "run/3":
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run_jobs(draw, JOBS, folder=tmp_path, workers=1, on_finish=interrupt)
    (damaged,) = tmp_path.glob("run-2-*")
    damaged.write_bytes(damaged.read_bytes()[:-30])
    outcome = run_jobs(draw, JOBS, folder=tmp_path, workers=1)
    assert outcome.reused == ["run/1", "run/3"]
    assert outcome.results == run_jobs(draw, JOBS, workers=1).results
    assert run_jobs(draw, JOBS, folder=tmp_path).reused == list(JOBS)


def test_result_is_not_reused_for_other_arguments_seed_or_file_contents(tmp_path):
    def reused(value, seed=0):
        return bool(run_jobs(echo, {"a": {"value": value}}, folder=tmp_path, seed=seed).reused)

    values = [1, "1", [1], np.zeros(2), np.ones(2), np.ones((1, 2)), {"x": 1, "y": 2}]
    assert not any(map(reused, values))
    assert all(map(reused, [*values, {"y": 2, "x": 1}]))
    assert not reused(1, seed=1)
    file = tmp_path / "input.txt"
    for text in ("old", "new"):
        file.write_text(text)
        assert run_jobs(read, {"a": {"path": file}}, folder=tmp_path).results == {"a": text}


def test_kept_result_comes_back_as_it_was(tmp_path):
    value = {"a": np.eye(2, dtype=np.float32), 3: (None, [0.1, float("inf")]), "array": "é"}
    for _ in range(2):
        found = run_jobs(echo, {"../a": {"value": value}}, folder=tmp_path).results["../a"]
        np.testing.assert_equal(found, value)
        assert found["a"].dtype == np.float32
        assert isinstance(found[3], tuple)
    assert len(list(tmp_path.iterdir())) == 1


def test_result_that_would_need_pickle_is_a_failure():
    outcome = run_jobs(echo, {"a": {"value": np.array([Path()])}})
    assert "cannot be kept" in outcome.failures["a"].message


def test_full_disk_fails_the_job_and_leaves_no_part_of_a_file(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError("No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    outcome = run_jobs(echo, {"a": {"value": 1}}, folder=tmp_path)
    assert "No space left" in outcome.failures["a"].message
    assert not list(tmp_path.iterdir())


def test_bad_requests_are_named(tmp_path, monkeypatch):
    with pytest.raises(InputError, match="1 or more"):
        run_jobs(draw, JOBS, workers=0)
    with pytest.raises(InputError, match="seed from its key"):
        run_jobs(draw, {"a": {"seed": 1}})
    with pytest.raises(InputError, match="module-level function"):
        run_jobs(lambda seed, size: 0, JOBS, workers=2)
    with pytest.raises(InputError, match="module-level function"):
        run_jobs(lambda seed, size: 0, JOBS, workers=1, folder=tmp_path)
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(InputError, match="needs Dask"):
        run_jobs(draw, JOBS, scheduler="unused")


def test_scheduler_that_does_not_answer_is_named():
    dask = pytest.importorskip("dask")
    with socket.socket() as ours, dask.config.set({"distributed.comm.timeouts.connect": "0.2s"}):
        ours.bind(("127.0.0.1", 0))  # Bound but not listening, so it refuses.
        with pytest.raises(InputError, match="no Dask scheduler answers"):
            run_jobs(draw, JOBS, scheduler=f"tcp://127.0.0.1:{ours.getsockname()[1]}")
