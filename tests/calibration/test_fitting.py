"""`fit` against closed forms, and on a simulated drift."""

import sys
from typing import Annotated

import numpy as np
import pyro.distributions as dist
import pytest
import torch
from pydantic import Field, PositiveFloat
from scipy.optimize import minimize

import scpf_torch as scpf
from experiments.calibration import Walk
from models.drift import Drift
from scpf_torch.calibration.bounds import coordinates


class Empty(scpf.Model):
    """Nothing but clutter, whose rate has the mean count as its estimate."""

    class Settings(scpf.Settings):
        rate: float = Field(1.0, ge=0)
        unused: float = 0.0
        absent: PositiveFloat | None = None
        whole: int = 1

    birth = scpf.UniformBirth([0, 1], scpf.Poisson(0.0))

    def __init__(self, settings):
        self.settings = settings

    def sensor(self, parent, scan):
        clutter = scpf.Clutter(scpf.Poisson(self.settings.rate), region=[0, 1])
        return scpf.Sensor(scpf.Position(0.1, axes=1), 0.5, clutter)


class Walking(Walk):
    class Settings(scpf.Settings):
        step: PositiveFloat
        noise: PositiveFloat

    def __init__(self, settings):
        super().__init__(settings.step, settings.noise)
        self.settings = settings


def counted(counts, start=1.0, names="rate", **options):
    scans = [scpf.Scan(t, torch.full((n, 1), 0.5)) for t, n in enumerate(counts)]
    return scpf.fit(Empty(Empty.Settings(rate=start)), scans, names, **options)


@pytest.mark.parametrize("start", [0.0, 1e3])
def test_a_poisson_rate_is_the_mean_count_with_its_standard_error(start):
    fitted = counted([9, 11, 10, 14], start)
    assert fitted.converged
    assert not fitted.warnings
    assert fitted.model.settings.rate == pytest.approx(11, rel=0.02)
    assert fitted.estimates.standard_error["rate"] == pytest.approx((11 / 4) ** 0.5, rel=0.05)


def test_counts_that_vary_too_much_widen_the_standard_error():
    counts = [2, 30, 5, 22, 0, 19]
    error = counted(counts).estimates.standard_error["rate"]
    assert error == pytest.approx(np.std(counts) / 6**0.5, rel=0.1)


def test_a_prior_gives_the_mode_of_the_posterior():
    fitted = counted([9, 11, 10, 14], priors={"rate": dist.Gamma(21.0, 6.0)})
    assert fitted.model.settings.rate == pytest.approx((44 + 20) / (4 + 6), rel=0.01)


def test_a_search_that_is_cut_short_says_so():
    fitted = counted([40] * 3 + [41], start=28.0, max_steps=1)
    assert not fitted.converged
    assert "stopped short" in fitted.warnings[0]


def test_a_setting_that_the_data_do_not_fix_is_named_and_keeps_its_start():
    class Idle(Empty):
        class Settings(scpf.Settings):
            rate: PositiveFloat = 1.0
            idle: PositiveFloat = 2.0

    scans = [scpf.Scan(t, torch.full((5 + t, 1), 0.5)) for t in range(3)]
    fitted = scpf.fit(Idle(Idle.Settings()), scans)
    assert fitted.estimates.estimate.tolist() == pytest.approx([6, 2], rel=0.03)
    assert fitted.warnings[0].startswith("idle")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"names": "rat"}, "did you mean 'rate'"),
        ({"names": "whole"}, "type float"),
        ({"names": "absent"}, "start from"),
        ({"names": "unused"}, "does not depend on unused"),
        ({"priors": {"unused": dist.Normal(0.0, 1.0)}}, "not fitted"),
        ({"priors": {"rate": dist.Uniform(2.0, 3.0)}}, "no density"),
        ({"filter": "kalman"}, "phd, so-phd, cphd, pmb"),
        ({"likelihood": "association"}, "not the data's density"),
    ],
)
def test_a_mistake_is_named(options, words):
    with pytest.raises(scpf.InputError, match=words):
        counted([1, 2], **options)


def test_bounds_are_found_however_they_are_declared():
    class Bounded(scpf.Settings):
        plain: float = -3.0
        share: float | None = Field(0.2, gt=0, le=1)
        inner: Annotated[float, Field(ge=2)] | None = 5.0
        below: Annotated[float, Field(lt=4)] = 1.0

    found = coordinates(Bounded(), None)
    assert [each[1:3] for each in found] == [(-np.inf, np.inf), (0, 1), (2, np.inf), (-np.inf, 4)]
    assert [each.value(each.origin()) for each in found] == pytest.approx([-3, 0.2, 5, 1])


def test_arviz_gets_draws_with_the_fitted_mean_and_spread(monkeypatch):
    fitted = counted([90, 110, 100, 100], start=80.0)
    draws = fitted.to_arviz().posterior["rate"]
    assert draws.shape == (4, 1000)
    assert float(draws.mean()) == pytest.approx(100, rel=0.01)
    assert float(draws.std()) == pytest.approx(fitted.covariance.iloc[0, 0] ** 0.5, rel=0.05)
    monkeypatch.setitem(sys.modules, "arviz", None)
    with pytest.raises(scpf.InputError, match=r"scpf-torch\[arviz\]"):
        fitted.to_arviz()


@pytest.mark.parametrize(("method", "share"), [("laplace", 0.1), ("guided", 0.7)])
def test_a_moving_parent_gives_the_kalman_filters_estimate(method, share):
    scans = scpf.simulate(Walk(0.3, 0.2), 12).scans
    best = minimize(lambda x: -Walk(np.exp(x[0]), 0.2).exact(scans).item(), [0.0])
    model = Walking(Walking.Settings(step=1.0, noise=0.2))
    row = scpf.fit(model, scans, ["step"], method=method, particles=100).estimates.iloc[0]
    error = np.exp(best.x[0]) * best.hess_inv[0, 0] ** 0.5
    assert row.estimate == pytest.approx(np.exp(best.x[0]), abs=share * error)
    assert 0.8 * error < row.standard_error < 2 * error


def test_a_noise_fitted_by_a_phd_likelihood_is_said_to_be_biased():
    model = Drift(scpf.DriftSettings(region=[0, 100, 0, 100], initial_objects=25))
    fitted = scpf.fit(model, scpf.simulate(model, 3).scans, ["measurement_noise"], filter="phd")
    assert "phd is biased in measurement_noise" in fitted.warnings[-1]


def test_a_start_that_loses_the_objects_still_finds_the_truth():
    truth = {"clutter_rate": 6.0, "detection": 0.75, "measurement_noise": 0.1}
    settings = scpf.DriftSettings(region=[0, 100, 0, 100], initial_objects=25, **truth)
    scans = scpf.simulate(Drift(settings), 8).scans
    table = scpf.fit(
        Drift(settings.replace(**{k: x / 3 for k, x in truth.items()})), scans
    ).estimates
    for name, value in truth.items():
        assert abs(table.estimate[name] - value) < 3 * table.standard_error[name] < 0.6 * value


def test_a_scale_with_no_bounds_is_not_stepped_to_zero():
    class Unbounded(scpf.Settings):
        step: float = 3.0

    class Drifting(Walk):
        Settings = Unbounded

        def __init__(self, settings):
            super().__init__(settings.step, 0.3)

    truth = scpf.simulate(Drifting(Unbounded(step=0.2)), 30)
    fitted = scpf.fit(Drifting.build(Unbounded(), truth.recording), truth.recording)
    assert fitted.history["step"].min() > 0
    low, high = fitted.estimates.loc["step", ["low", "high"]]
    assert 0 < low < 0.2 < high < 0.6
