"""`scpf run` on several inputs."""

from pathlib import Path

import pandas as pd
import pytest

from scpf_torch.cli import batch
from scpf_torch.evaluation.jobs import Outcome

pytestmark = pytest.mark.usefixtures("drift", "no_pictures")
RUN = "run mine.py --method bootstrap --particles 8 --seed 3"


@pytest.fixture(autouse=True)
def second_input(drift):
    pd.read_csv("in.csv").head(30).to_csv("half.csv", index=False)


def test_failed_input_stops_no_other_and_is_all_that_resume_runs(scpf, contents):
    Path("bad.csv").write_text("frame,x\n1,2\n")
    line = f"{RUN} in.csv bad.csv half.csv --out out --workers 1"
    assert scpf(line).refused("bad.csv", "y")
    assert [len(pd.read_csv(f"out/{stem}/parent.csv")) for stem in ("in", "half")] == [10, 5]
    assert scpf(line).refused("out/in", "--resume")
    before = contents("out")
    Path("bad.csv").write_bytes(Path("half.csv").read_bytes())
    assert scpf(f"{line} --resume").status == 0
    assert contents("out").items() > before.items()
    assert Path("out/bad/parent.csv").read_bytes() == before[Path("out/half/parent.csv")]


def test_cluster_gives_each_input_what_it_gets_alone(scpf):
    distributed = pytest.importorskip("distributed")
    loopback = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=1, processes=False, **loopback) as cluster:
        answer = scpf(f"{RUN} in.csv half.csv --out out --scheduler {cluster.scheduler_address}")
        assert cluster.scheduler.n_tasks == 2
    assert answer.status == 0
    scpf(f"{RUN} half.csv --out alone")
    assert Path("out/half/parent.csv").read_bytes() == Path("alone/parent.csv").read_bytes()


def test_an_unreadable_input_stops_no_other(scpf, monkeypatch):
    opened = Path.open

    def guarded(path, *arguments, **keywords):
        if path.name == "in.csv":
            raise PermissionError(13, "Permission denied")
        return opened(path, *arguments, **keywords)

    monkeypatch.setattr(Path, "open", guarded)
    monkeypatch.setattr("os.access", lambda path, mode, **_: Path(path).name != "in.csv")
    assert scpf(f"{RUN} in.csv half.csv --out out --workers 1").refused("in.csv", "Permission")
    assert len(pd.read_csv("out/half/parent.csv")) == 5


def test_the_client_of_a_cluster_needs_no_card(scpf, monkeypatch):
    sent = []

    def cluster(function, jobs, **keywords):
        sent.extend(job["request"].options["device"] for job in jobs.values())
        return Outcome(dict.fromkeys(jobs, (0, [])))

    monkeypatch.setattr(batch, "run_jobs", cluster)
    line = f"{RUN} in.csv --out out --device cuda:99"
    assert (scpf(f"{line} --scheduler unused").status, sent) == (0, ["cuda:99"])
    assert scpf(line).refused("device")
