"""The limits on memory and on counts."""

from types import SimpleNamespace

import pyro
import pyro.distributions as dist
import pytest
import torch

import scpf_torch as scpf
from scpf_torch import limits
from scpf_torch.inference.planning.budget import estimate_memory
from scpf_torch.workflow.progress import Bar, Display

SCANS = [scpf.Scan(t, 5.0 * torch.arange(40.0).reshape(20, 2)) for t in range(3)]


class Biased(scpf.Model):
    birth = scpf.UniformBirth([0, 200, 0, 200], scpf.Poisson(20.0))

    def initial(self):
        return {"bias": pyro.sample("bias", dist.Normal(torch.zeros(2), 1.0).to_event(1))}

    def sensor(self, parent, scan):
        clutter = scpf.Clutter(scpf.Poisson(1.0), density=1 / 40_000)
        return scpf.Sensor(scpf.Position(0.1, parent["bias"]), 0.99, clutter)


@pytest.mark.parametrize("options", [{"method": "bootstrap"}, {"method": "laplace", "rank": 100}])
def test_estimate_is_within_a_few_times_the_arrays_that_a_filter_holds(options):
    tracker = scpf.Filter(Biased(), history=True, **options)
    for scan in SCANS:
        tracker.step(scan)
    held = sum(array.nbytes for array in tracker.state().values())
    assert 0.5 * held < estimate_memory(scpf.Program(Biased(), **options), SCANS) < 5 * held


@pytest.mark.parametrize(("method", "advice"), [("guided", "particles"), ("laplace", "rank")])
def test_run_past_the_memory_limit_is_refused_with_what_to_change(monkeypatch, method, advice):
    monkeypatch.setattr(limits, "MAX_MEMORY", 10_000)
    with pytest.raises(scpf.InputError, match=f"memory.*{advice}"):
        scpf.infer(Biased(), SCANS, method=method)


def test_cphd_refuses_a_count_that_it_could_not_tabulate():
    model = Biased()
    model.birth = scpf.UniformBirth([0, 200, 0, 200], scpf.Poisson(1e9))
    with pytest.raises(scpf.InputError, match="lower its rate"):
        scpf.infer(model, SCANS, filter="cphd", particles=2)


@pytest.mark.parametrize(("seconds", "said"), [(0.01, []), (3.0, ["Expected time: roughly 4 min"])])
def test_the_time_of_a_long_run_is_announced_after_its_first_scans(seconds, said):
    class Listening(Display):
        def note(self, text):
            notes.append(text)

    notes, plan = [], scpf.Plan("phd", smoothers=("trajectories",))
    bar, tracker = Bar(Listening()), SimpleNamespace(plan=plan, steps=0)
    bar.start(tracker, 50)
    for tracker.steps in range(1, 13):
        bar.step(tracker, SimpleNamespace(seconds=seconds))
    assert notes[1:] == said
