"""Programs that were written from the second release's manual run as they did."""

import runpy
from importlib import import_module

import numpy as np
import pyro
import pytest
import torch

import scpf_torch as scpf
from scpf_torch.daughter.filters import FILTERS
from tests.compat.releases import RELEASES

pytestmark = [pytest.mark.usefixtures("stored"), pytest.mark.parametrize("release", ["second"])]


def test_a_users_filter_has_its_overrides_called_and_their_effect(release):
    scans, known = scpf.read_scans("walk/detections.csv")[:4], set(FILTERS)
    try:
        answers = import_module("second_models").filter_answers(scans)
    finally:
        for name in set(FILTERS) - known:
            del FILTERS[name]
    assert answers == RELEASES[release]["answers"]["filters"]


@pytest.mark.slow
def test_the_daughter_step_is_one_graph_in_a_room(monkeypatch):
    compile_ = torch.compile  # tracing shows that it is one graph; making machine code is torch's
    monkeypatch.setattr(torch, "compile", lambda f, **x: compile_(f, backend="eager", **x))
    names = runpy.run_path("pages/devices.py")
    assert names["room"].fits() and names["log_likelihood"].shape == (50,)
    assert names["log_likelihood"].isfinite().all() and names["log_likelihood"].std() > 0
    found = scpf.extract(names["after"].mixture).means[:, 0]
    assert (found + names["offsets"] - torch.tensor([5.1, 4.9])).abs().max() < 0.02


@pytest.mark.slow
def test_the_page_on_writing_a_model_runs():
    names = runpy.run_path("pages/models.py")
    found, true = names["result"].parent, names["truth"].parent
    assert (np.abs(found["offset_0"] - true["offset_0"]) <= 4 * found["offset_0_sd"]).all()
    assert names["paths"].shape == (100, 20)
    last = true[["offset_0", "offset_1"]].iloc[-1].to_numpy()
    assert names["offset"].tolist() == pytest.approx(last, abs=4 * found["offset_0_sd"].iloc[-1])


def test_an_observer_sees_the_filter_at_each_scan_and_can_resume_a_run():
    class Keeper(scpf.Observer):
        def __init__(self, state=None):
            self.state, self.seen = state, []

        def start(self, tracker, total):
            if self.state is not None:
                tracker.restore(self.state)
            self.seen.append((total, tracker.options.filter))

        def step(self, tracker, estimate):
            self.seen.append((tracker.steps, estimate.time, tracker.plan.gaussian))
            if tracker.steps == 2:
                self.state, self.fit = tracker.state(), tracker.last_fit()

    model, scans = import_module("second_models").Walk(), scpf.read_scans("walk/detections.csv")[:4]
    whole = scpf.infer(model, scans, observers=[first := Keeper()])
    resumed = scpf.infer(model, scans, observers=[second := Keeper(first.state)])
    assert first.seen == [(4, "phd"), *((k + 1, k, True) for k in range(4))]
    assert second.seen == [first.seen[0], *first.seen[3:]] and first.fit["matched"] > 1
    np.testing.assert_allclose(resumed.parent, whole.parent, atol=1e-9)


def test_a_program_under_pyros_filter_shows_its_last_innovations_and_assignment():
    program = scpf.Program(import_module("second_models").Walk(), filter="phd")
    smc = pyro.infer.SMCFilter(program, scpf.BootstrapGuide(), 5, 0, ess_threshold=1e-9)
    smc.init()
    total = torch.zeros(5, dtype=torch.float64)
    for scan in scpf.read_scans("walk/detections.csv")[:3]:
        smc.step(scan)
        total += program.assignment.log_likelihood
        assert program.innovations.terms is not None
    weights = smc.get_empirical()["offset"].log_weights.double()
    torch.testing.assert_close(weights - weights.max(), total - total.max(), rtol=1e-4, atol=1e-3)
    assert program.parent(smc.state)["offset"].shape == (5, 2) and total.std() > 0
