"""A change at an unknown time, which few particles of a wide prior can foresee."""

import math
from dataclasses import replace

import pyro
import pyro.distributions as dist
import pytest
import torch

import scpf_torch as scpf
from scpf_torch.checks.hindsight import mended

FIELD = [0, 80, 0, 80]


class Knock(scpf.Model):
    birth = scpf.UniformBirth(FIELD, scpf.Poisson(0.1), initial=scpf.Poisson(15))

    def __init__(self, low, high):
        self.prior = dist.Uniform(torch.tensor(low).double(), high)

    def initial(self):
        wide = dist.Normal(torch.zeros(2), 2.0).to_event(1)
        return {"when": pyro.sample("when", self.prior), "jump": pyro.sample("jump", wide)}

    def sensor(self, parent, scan):
        offset = (scan.time > parent["when"])[:, None] * parent["jump"]
        clutter = scpf.Clutter(scpf.Poisson(5), region=FIELD)
        return scpf.Sensor(scpf.Position(0.15, offset), 0.9, clutter)


@pytest.fixture(scope="module")
def scans():
    given = {"when": torch.tensor(13.5), "jump": torch.tensor([3.0, -2.0])}
    return pyro.condition(scpf.simulate, given)(Knock(5, 45), 24).scans


@pytest.fixture(scope="module")
def told(scans):
    """The run whose prior is the posterior: uniform between the two scans."""
    return scpf.infer(Knock(13, 14), scans)


@pytest.mark.parametrize("seed", [0, 8])
def test_the_time_of_a_change_is_found_and_keeps_its_spread(scans, told, seed):
    result = scpf.infer(Knock(5, 150), scans, seed=seed)
    assert result.warnings == ()
    assert "hindsight" not in result.checks["check"].tolist()
    assert result.parent["when"].iloc[-1] == pytest.approx(13.5, abs=0.2)
    assert result.parent["when_sd"].iloc[-1] == pytest.approx(12**-0.5, rel=0.35)
    assert result.log_evidence == pytest.approx(told.log_evidence - math.log(145), abs=1.5)


def test_a_change_that_is_found_late_is_no_warning_and_costs_no_evidence(scans, told):
    result = scpf.infer(Knock(5, 400), scans)
    assert result.warnings == ()
    assert result.checks.set_index("check")["where"]["hindsight"] == "time 14"
    assert 13 < result.parent["when"].iloc[-1] < 14
    assert result.log_evidence == pytest.approx(told.log_evidence - math.log(395), abs=0.5)


def test_a_causal_run_warns_of_it_and_hindsight_widens_a_wrong_filtered_estimate(scans, told):
    causal = scpf.infer(Knock(5, 400), scans, smooth=False)
    assert "time 14: the scene was lost" in causal.warnings[0]
    wrong = told.filtered.copy()
    wrong.loc[14, "jump_0"] = 0.0
    widened = mended(causal, replace(told, filtered=wrong), 0.0).filtered["jump_0_sd"]
    assert widened[14] == pytest.approx(3, abs=0.1)
    assert widened.drop(14).equals(wrong["jump_0_sd"].drop(14))


def test_a_second_jump_that_no_constant_explains_still_warns(scans):
    moved = [replace(x, detections=x.detections + 9 * (x.time > 18)) for x in scans]
    result = scpf.infer(Knock(5, 45), moved)
    assert any("the scene was lost" in warning for warning in result.warnings)
    assert "hindsight" not in result.checks["check"].tolist()
