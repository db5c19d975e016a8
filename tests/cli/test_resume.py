"""Runs that are killed, interrupted or short of disk."""

import errno
import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from scpf_torch.io.results import files as results
from scpf_torch.io.results.folder import claimed

pytestmark = pytest.mark.usefixtures("drift", "no_pictures")
RUN = "run mine.py in.csv --method guided --particles 12"


def same_tables(one, other):
    names = ("parent.csv", "counts.csv", "objects.csv", "corrected.csv")
    return all(Path(one, name).read_bytes() == Path(other, name).read_bytes() for name in names)


@pytest.fixture
def interrupted(scpf, drift, monkeypatch):
    """The answer of a run into `out` that got Ctrl-C in its sixth scan."""
    monkeypatch.setenv("SIGNAL_AT_5", str(int(signal.SIGINT)))
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield scpf(f"{RUN} --out out")
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler


def test_killed_run_resumes_to_the_same_bytes(scpf):
    command = [sys.executable, "-m", "scpf_torch", *RUN.split(), "--out", "out"]
    environment = os.environ | {"SIGNAL_AT_5": str(int(signal.SIGKILL))}
    killed = subprocess.run([*command, "--checkpoint-every", "0"], env=environment, check=False)
    assert killed.returncode == -signal.SIGKILL
    assert "Resuming after step 5 of 10" in scpf(f"{RUN} --out out --resume").out
    scpf(f"{RUN} --out whole")
    assert same_tables("out", "whole")
    assert not Path("out/checkpoint.npz").exists()
    assert len(list(Path("out/tensorboard").iterdir())) == 1


def test_ctrl_c_saves_the_scan_in_hand(scpf, interrupted):
    assert (interrupted.status, interrupted.err.strip()) == (130, "")
    assert "--resume" in interrupted.out
    assert scpf(f"{RUN} --out out").refused("unfinished", "--resume")
    assert "Resuming after step 6 of 10" in scpf(f"{RUN} --out out --resume").out
    scpf(f"{RUN} --out whole")
    assert same_tables("out", "whole")


@pytest.mark.parametrize("finished", [False, True])
def test_resuming_with_anything_changed_is_refused(scpf, interrupted, contents, finished):
    if finished:
        scpf(f"{RUN} --out out --resume")
    before, again = contents("out"), f"{RUN} --out out --resume"
    assert scpf(f"{again} --set noise=0.06").refused("noise = 0.05, not 0.06")
    assert scpf(f"{again} --set noise=0.05").refused('settings given = [], not ["noise"]')
    assert scpf(f"{again} --seed 1").refused("seed = 0, not 1")
    for name, addition, word in (("in.csv", "1,1,9,a\n", "input"), ("mine.py", "#\n", "model")):
        text = Path(name).read_text()
        Path(name).write_text(text + addition)
        assert scpf(again).refused(f"another {word}")
        Path(name).write_text(text)
    assert contents("out") == before


def test_file_that_a_setting_names_counts_by_its_contents(scpf):
    line = "run mine.py in.csv --out out --resume --set"
    for name, text in (("a.txt", "1"), ("b.txt", "1"), ("c.txt", "2")):
        Path(name).write_text(text)
    assert scpf(f"{line} notes=a.txt").status == 0
    assert scpf(f"{line} notes=b.txt").status == 0
    assert scpf(f"{line} notes=c.txt").refused("another notes")


def test_resume_starts_an_empty_folder_and_leaves_a_finished_one(scpf, contents):
    assert scpf(f"{RUN} --out out --resume").status == 0
    before, answer = contents("out"), scpf(f"{RUN} --out out --resume")
    assert (answer.status, contents("out")) == (0, before)
    assert "already finished" in answer.out


def test_truncated_checkpoint_is_named_and_can_be_given_up(scpf, interrupted):
    os.truncate("out/checkpoint.npz", 2000)
    assert scpf(f"{RUN} --out out --resume").refused("checkpoint.npz", "cut short", "--overwrite")
    assert scpf(f"{RUN} --out out --overwrite").status == 0


def test_full_disk_leaves_earlier_results_whole_and_loses_no_work(scpf, contents, monkeypatch):
    scpf("run mine.py in.csv --out out")
    before, sync = contents("out"), os.fsync

    def fill_up(handle):
        if Path("out/.scpf-unfinished/report.html").exists():
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        sync(handle)

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fill_up)
        answer = scpf(f"{RUN} --out out --overwrite")
    assert answer.refused(f"out/{results.SUMMARY}", "No space left")
    after = contents("out")
    del after[Path("out/checkpoint.npz")]
    assert after == before
    assert "Resuming after step 10 of 10" in scpf(f"{RUN} --out out --resume").out


def test_two_runs_do_not_share_a_folder(scpf):
    with claimed(Path("out")):
        assert scpf(f"{RUN} --out out --overwrite").refused("another run is writing")


def test_a_run_of_the_first_release_is_known_though_a_row_is_now_left_out(scpf):
    Path("in.csv").write_text(Path("in.csv").read_text() + "-9999,-9999,4,lost\n")
    scpf(f"{RUN} --out out --as-written")
    assert scpf(f"{RUN} --out out --resume").refused("another input")
    summary = json.loads(Path("out/summary.json").read_text())
    del summary["given"]["begun by version"]
    Path("out/summary.json").write_text(json.dumps(summary))
    assert "already finished" in scpf(f"{RUN} --out out --resume").out
    assert "left out 1 row" in scpf(f"{RUN} --out out --resume --overwrite --seed 1").out
