"""A real Dask scheduler and two worker processes, all on loopback."""

import json
import os
import signal
import subprocess
import sys
import time
from contextlib import ExitStack, suppress
from pathlib import Path

import numpy as np
import pytest

from experiments.paper.runs import Variant, run_once
from scpf_torch.errors import InputError
from scpf_torch.evaluation.jobs import run_jobs

distributed = pytest.importorskip("distributed")
LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


@pytest.fixture
def start(tmp_path):
    """Starts a process of Dask's, which ends with the test."""
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parents[2])}
    with ExitStack() as stack:

        def launch(role, *arguments):
            command = [sys.executable, "-m", "dask", role, *LOOPBACK, *arguments]
            process = stack.enter_context(subprocess.Popen(command, cwd=tmp_path, env=environment))
            stack.callback(process.kill)
            return process

        yield launch


def start_scheduler(start, folder, *arguments):
    scheduler = start("scheduler", "--port", "0", "--scheduler-file", "scheduler.json", *arguments)
    while scheduler.poll() is None:
        with suppress(OSError, ValueError):
            return json.loads((folder / "scheduler.json").read_text())["address"]
        time.sleep(0.05)
    pytest.fail("the scheduler did not start")


@pytest.fixture
def cluster(start, tmp_path):
    """The scheduler's address and the worker processes."""
    address = start_scheduler(start, tmp_path)
    workers = [start("worker", address, "--nthreads", "1", "--no-nanny") for _ in range(2)]
    with distributed.Client(address, set_as_default=False) as client:
        client.wait_for_workers(2, timeout=120)
    return address, workers


def work(seed, fail=False, kill_once=None):
    if fail:
        raise ZeroDivisionError("on purpose")
    result = run_once(
        seed, Variant("2.2", "prior", "bootstrap", "cphd", resampling="roulette"), 0, 20, 8
    )
    del result["seconds"]
    if kill_once and not os.path.exists(kill_once):
        Path(kill_once).touch()
        os.kill(os.getpid(), signal.SIGKILL)
    return result


def test_study_that_loses_a_worker_gives_the_numbers_of_a_serial_run(cluster, tmp_path):
    address, workers = cluster
    jobs = {f"run {index}": {} for index in range(8)}
    serial = run_jobs(work, jobs, workers=1)
    jobs |= {"run 4": {"kill_once": str(tmp_path / "killed")}, "bad": {"fail": True}}
    outcome = run_jobs(work, jobs, scheduler=address, folder=tmp_path / "results")
    assert {worker.poll() for worker in workers} == {None, -signal.SIGKILL}
    assert len({result["error"][-1] for result in serial.results.values()}) == 8
    np.testing.assert_equal(outcome.results, serial.results)
    assert {key: failure.message for key, failure in outcome.failures.items()} == {
        "bad": "ZeroDivisionError: on purpose"
    }


def test_scheduler_without_the_package_is_named_as_the_cause(start, tmp_path):
    (tmp_path / "hide.py").write_text("import sys\nsys.modules['scpf_torch'] = None\n")
    address = start_scheduler(start, tmp_path, "--preload", "hide.py")
    with pytest.raises(InputError, match="not installed for the scheduler"):
        run_jobs(work, {"only": {}}, scheduler=address)
