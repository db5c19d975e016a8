"""In a pipe, no stage of the work stays silent for long."""

import threading
from pathlib import Path

import pytest

from scpf_torch import heartbeat
from scpf_torch.cli import console, problem
from scpf_torch.errors import InputError
from scpf_torch.workflow.progress import Lines


@pytest.fixture(autouse=True)
def short_silence(monkeypatch):
    monkeypatch.setattr(heartbeat, "SECONDS_OF_SILENCE", 0.01)


@pytest.mark.parametrize(("step", "words"), [("read", "Reading in.csv"), ("build", "Choosing")])
def test_a_stage_that_reports_no_steps_still_gets_lines(step, words, scpf, drift, monkeypatch):
    heard = threading.Event()

    def stall(*arguments):
        raise InputError("heard" if heard.wait(20) else "silent")

    monkeypatch.setattr(console.HEARTBEAT, "_tell", lambda line: words in line and heard.set())
    monkeypatch.setattr(problem.Problem, step, stall)
    assert scpf("run mine.py in.csv --out out").refused("heard")
    assert not Path("out").exists()


def test_a_log_of_infer_repeats_the_step_in_hand_and_ends_with_the_work():
    lines, threads, repeated = [], threading.active_count(), threading.Event()
    display = Lines(lambda line: (lines.append(line), "10 (" in line and repeated.set()))
    display.show("Filtering", 3, 10)
    assert repeated.wait(20)
    display.close(True)
    assert "Filtering: step 3 of 10" in lines
    assert threading.active_count() == threads
