"""What "auto" makes of each kind of site, and what the other methods refuse."""

import pyro
import pyro.distributions as dist
import pytest
import torch

import scpf_torch as scpf
from experiments.sbc.models import cases
from tests.scenes import Walk

CASES = cases()


def scans_of(name):
    case = CASES[name]
    blanks = 6 if isinstance(case.blanks, int) else case.blanks[:6]
    return case.scans(scpf.simulate(case.model(), blanks))


def planned(name, **options):
    tracker = scpf.Filter(CASES[name].model(), **options)
    tracker.preview(scans_of(name))
    return tracker.plan


@pytest.mark.parametrize(
    ("name", "filter", "sampled", "static"),
    [
        ("pointing", "phd", "", ""),
        ("colours", "phd", "", ""),
        ("encoder", "phd", "", ""),
        ("current", "phd", "", ""),
        ("heavytails", "phd", "", ""),
        ("turntable", "phd", "", ""),
        ("detector", "pmb", "noise detection rate", "noise detection rate"),
        ("blurred", "pmb", "noise", "noise"),
        ("lives", "pmb", "births survival wander", "births survival wander"),
        ("stage", "phd", "size", "size"),
        ("compass", "phd", "roll", "roll"),
        ("hum", "phd", "frequency", "frequency"),
        ("lag", "phd", "lag", "lag"),
        ("pump", "phd", "running", ""),
        ("gusty", "phd", "log_size", ""),
        ("weather", "phd", "size log_rate", "size"),
    ],
)
def test_a_site_is_sampled_only_where_a_gaussian_cannot_learn_it(name, filter, sampled, static):
    plan = planned(name)
    assert (plan.filter, plan.sampled) == (filter, set(sampled.split()))
    assert set(plan.static) == set(static.split())
    assert (plan.particles == 1) == (not sampled)
    assert scpf.Plan.from_json(plan.to_json()) == plan


def test_a_named_filter_and_a_named_site_overrule_the_choice():
    assert planned("detector", filter="phd").filter == "phd"
    plan = planned("pointing", sites={"error": "sampled"})
    assert plan.static == ("error",)
    assert "error: sampled, and moved by Metropolis steps (as asked)" in str(plan)
    assert planned("compass", sites={"roll": "gaussian"}).particles == 1
    assert planned("encoder", sites={"offset": "guided"}).guided


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("stage", {"method": "laplace"}, "'size', as it only scales other noise"),
        ("stage", {"sites": {"size": "gaussian"}}, "cannot learn the site 'size'"),
        ("blurred", {"method": "laplace"}, "'noise', as it sets the measurement noise"),
        ("pump", {"method": "laplace"}, "'running', as its distribution is Bernoulli"),
        ("stage", {"sites": {"sise": "sampled"}}, "no site 'sise'.*size, step"),
        ("stage", {"method": "guided", "sites": {"size": "sampled"}}, "needs the method auto"),
    ],
)
def test_what_cannot_be_learned_is_refused_by_name(name, options, message):
    with pytest.raises(scpf.InputError, match=message):
        planned(name, **options)


def test_laplace_warns_of_a_prior_too_wide_to_linearise():
    result = scpf.infer(CASES["compass"].model(), scans_of("compass"), method="laplace")
    assert "the prior of roll is too wide to linearise" in result.warnings[0]


@pytest.mark.parametrize("method", ["guided", "bootstrap"])
def test_a_static_site_that_collapses_is_reported(method):
    result = scpf.infer(CASES["pointing"].model(), scans_of("pointing"), method=method)
    assert any("a static site has collapsed" in warning for warning in result.warnings)


def test_blind_draws_that_seldom_hit_are_reported_though_no_scan_leaves_only_one():
    model = CASES["spring"].model()
    with pyro.condition(data={"memory": torch.tensor(0.9)}):
        scans = scpf.simulate(model, 6).scans
        blind, guided = (
            scpf.infer(model, scans, method=x, particles=400) for x in ("bootstrap", "guided")
        )
    assert blind.diagnostics["effective_size"].min() > 1.5
    assert any("a typical scan left" in warning for warning in blind.warnings)
    assert not guided.warnings


@pytest.mark.parametrize("name", ["stage", "colours"])
def test_a_live_filter_comes_to_the_plan_of_a_whole_recording(name):
    tracker, scans = scpf.Filter(CASES[name].model()), scans_of(name)
    live = [tracker.step(scan) for scan in scans][-1]
    whole = scpf.infer(CASES[name].model(), scans)
    assert tracker.plan == whole.plan
    for quantity, sd in live.parent_sd.items():
        assert live.parent[quantity] == pytest.approx(whole.parent[quantity].iloc[-1], abs=0.7 * sd)


def test_a_site_that_appears_late_is_planned_for_when_it_does():
    class Knocked(Walk):
        def transition(self, parent, scan):
            if scan.time != 5:
                return parent
            return {
                "offset": parent["offset"]
                + pyro.sample("knock", dist.Normal(torch.zeros(2), 1.0).to_event(1))
            }

    truth = scpf.simulate(Knocked(), 20)
    result = scpf.infer(Knocked(), truth.scans)
    assert list(result.plan.sites) == ["knock"]
    last = result.parent.iloc[-1]
    assert 0 < last["offset_0_sd"] < 0.05
    assert last["offset_0"] == pytest.approx(truth.parent["offset_0"].iloc[-1], abs=0.1)


@pytest.mark.parametrize("method", ["auto", "guided", "bootstrap"])
def test_a_model_with_no_parent_costs_one_particle(method):
    class Still(scpf.Model):
        birth = Walk().birth

        def sensor(self, parent, scan):
            return scpf.Sensor(scpf.Position(0.1), 0.9, Walk().clutter)

    assert scpf.infer(Still(), scpf.simulate(Still(), 2).scans, method=method).plan.particles == 1
