"""The refit of the constants: its algebra, its answers, and what it says about them."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy.optimize import minimize_scalar

import scpf_torch as scpf
from scpf_torch.refit.chains import Chains, solve

MARKS = np.random.default_rng(0).uniform(-30, 30, (8, 2))


def test_the_chains_posterior_is_that_of_the_joint_gaussian_though_its_noises_are_singular():
    rng, starts = np.random.default_rng(0), np.array([0, 3, 4])
    transition, offset, pull = (rng.normal(size=(4, 2, 2)) for _ in range(3))
    transition[starts[:-1]] = 0
    noise, information = (x @ x.mT for x in rng.normal(size=(2, 4, 2, 1)))
    found = solve(Chains(starts, transition, offset, noise, information, pull))

    def blocks(matrices, below=0):
        return np.einsum("ij,iab->iajb", np.eye(4, k=-below), matrices).reshape(8, 8)

    carry = np.linalg.inv(np.eye(8) - blocks(transition, 1))
    prior = carry @ blocks(noise) @ carry.T
    shrink = np.linalg.inv(np.eye(8) + prior @ blocks(information))
    mean = shrink @ (carry @ offset.reshape(8, 2) + prior @ pull.reshape(8, 2))
    assert found.mean.reshape(8, 2) == pytest.approx(mean)
    assert found.covariance == pytest.approx(
        np.einsum("iaib->iab", (shrink @ prior).reshape(4, 2, 4, 2))
    )
    pushes = np.linalg.solve(carry, mean) - offset.reshape(8, 2)
    assert (noise @ found.multiplier).reshape(8, 2) == pytest.approx(pushes)


def test_a_gain_that_only_the_motion_reveals_has_its_exact_marginal_posterior_and_a_warning():
    """The joint mode over gain and states, which plain bundle adjustment finds, is far off."""

    class Gain(scpf.Model):
        motion, survival = scpf.Brownian(1.0), 1.0
        objects = scpf.GaussianMixture([1.0], [[0.0]], [[[1.0]]])

        def initial(self):
            return {"log_gain": pyro.sample("log_gain", dist.Normal(0.0, 0.5))}

        def sensor(self, parent, scan):
            gain = parent["log_gain"].exp()[:, None, None]
            return scpf.Sensor(scpf.NonlinearMeasurement(lambda x: gain * x, [0.5]), 1.0)

    rng = np.random.default_rng(2)
    seen = 1.3 * rng.normal(size=40).cumsum() + rng.normal(0, 0.5, 40)
    result = scpf.infer(Gain(), [scpf.Scan(t, [[z]]) for t, z in enumerate(seen)], method="laplace")

    def cost(log_gain):
        walk = np.minimum.outer(*[np.arange(1, 41)] * 2)
        covariance = np.exp(2 * log_gain) * walk + 0.25 * np.eye(40)
        return (
            seen @ np.linalg.solve(covariance, seen)
            + np.linalg.slogdet(covariance)[1]
            + 4 * log_gain**2
        )

    last = result.parent.iloc[-1]
    assert last["log_gain"] == pytest.approx(minimize_scalar(cost, (0, 0.5)).x, abs=0.02)
    assert last["log_gain_sd"] < 0.3
    assert any("do not fix log_gain" in x and "motion noise" in x for x in result.warnings)


class Ranges(scpf.Model):
    """Three sensors that measure only their ranges to known marks."""

    survival = 1.0

    def __init__(self, marks, centre, spread):
        self.objects = scpf.GaussianMixture(np.ones(len(marks)), marks, 1e-8 * np.eye(2))
        self.centre, self.spread = centre, spread

    def initial(self):
        prior = dist.Normal(torch.tensor(self.centre), torch.tensor(self.spread))
        return {"place": pyro.sample("place", prior.to_event(2))}

    def sensor(self, parent, scan):
        place = parent["place"][:, int(scan.sensor), None]
        ranges = scpf.NonlinearMeasurement(lambda x: (x - place).norm(dim=-1, keepdim=True), [0.2])
        return scpf.Sensor(ranges, 0.95, scpf.Clutter(scpf.Poisson(0.1), region=[0, 300]))


def ranged(marks, places):
    """Scans by the sensors at places (T, 3, 2)."""
    rng = np.random.default_rng(0)
    ranges = rng.normal(np.linalg.norm(places[:, :, None] - marks, axis=-1), 0.2)
    return [
        scpf.Scan(t, z[:, None], sensor=str(k))
        for t, x in enumerate(ranges)
        for k, z in enumerate(x)
    ]


PLACES = np.array([[40.0, 40], [-50, 30], [10, -60]])


@pytest.mark.slow
def test_a_mirror_image_that_fits_as_well_is_kept_as_a_mode():
    marks, places = np.array([[-20.0, 0], [0, 0], [25, 0]]), np.r_[[[-45, 12]], PLACES[1:]]
    model = Ranges(marks, np.r_[[[-45, 0.5]], PLACES[1:]], [[0.5, 12], [0.5, 0.5], [0.5, 0.5]])
    result = scpf.infer(model, ranged(marks, np.tile(places, (4, 1, 1))), sites="gaussian")
    draws = result.sample(400)["place_1"][:, -1]
    assert 0.35 < (draws > 0).mean() < 0.65
    assert abs(abs(draws) - 12).max() < 4
    assert any("2 separate modes" in warning for warning in result.warnings)


@pytest.mark.slow
def test_a_constant_that_changes_is_reported_and_one_that_does_not_is_not():
    model, places = Ranges(MARKS, PLACES + 0.5, 1.0), np.tile(PLACES, (16, 1, 1))
    steady = scpf.infer(model, ranged(MARKS, places), method="laplace")
    last = steady.parent.iloc[-1]
    assert steady.plan.refit and not steady.warnings
    assert abs((last.iloc[1::2] - PLACES.ravel()).to_numpy() / last.iloc[2::2].to_numpy()).max() < 3
    places[8:, 1, 0] += 0.8
    moved = scpf.infer(model, ranged(MARKS, places), method="laplace")
    assert any("periods of the recording scatter" in warning for warning in moved.warnings)
    assert moved.parent["place_2_sd"].iloc[-1] > 3 * last["place_2_sd"]
    assert not any("revised" in warning for warning in moved.warnings)


def test_a_place_that_no_detection_depends_on_is_noted_and_keeps_its_prior():
    scans = [x for x in ranged(MARKS, np.tile(PLACES, (3, 1, 1))) if x.sensor != "2"]
    result = scpf.infer(Ranges(MARKS, PLACES, 0.5), scans, method="laplace")
    assert result.parent["place_4_sd"].iloc[-1] == pytest.approx(0.5)
    assert not result.warnings
    (note,) = result.notes
    assert "place_4" in note and "place_0" not in note and "the prior" in note


@pytest.mark.slow
def test_a_sampled_noise_keeps_its_posterior_beside_refitted_places():
    class Noisy(Ranges):
        def initial(self):
            return super().initial() | {"noise": pyro.sample("noise", dist.LogNormal(-1.5, 0.3))}

        def sensor(self, parent, scan):
            plain = super().sensor(parent, scan)
            ranges = scpf.NonlinearMeasurement(plain.measurement.function, parent["noise"][:, None])
            return scpf.Sensor(ranges, plain.detection, plain.clutter)

    scans = ranged(MARKS, np.tile(PLACES, (2, 1, 1)))
    result = scpf.infer(Noisy(MARKS, PLACES, 0.3), scans, particles=80)
    assert result.plan.refit and result.plan.sampled == {"noise"}
    last, filtered = result.parent.iloc[-1], result.filtered.iloc[-1]
    assert last["noise"] == pytest.approx(filtered["noise"], rel=0.05)
    assert last["noise_sd"] == pytest.approx(filtered["noise_sd"], rel=0.15)
    assert last["place_0"] == pytest.approx(40, abs=3 * last["place_0_sd"])


def test_many_wide_numbers_stay_gaussian_and_an_override_pushes_no_site_into_sampling():
    class Turned(Ranges):
        def initial(self):
            stretch = pyro.sample("stretch", dist.Normal(1.0, 0.02))
            return {"place": stretch[:, None, None] * super().initial()["place"]}

    def planned(**options):
        tracker = scpf.Filter(Turned(MARKS, PLACES, 10.0), **options)
        tracker.preview(ranged(MARKS, np.tile(PLACES, (2, 1, 1))))
        return tracker.plan

    assert not planned().sampled and planned().starts > 1
    assert "Refit of the constants" in str(planned())
    assert not planned(sites={"place": "gaussian"}).sampled
    assert planned(sites={"stretch": "sampled"}).sampled == {"stretch"}
    assert "does not refit them" in planned(smooth=False).warnings[0]


@pytest.mark.slow
def test_kinds_of_object_are_refitted_each_under_its_own_motion():
    def birth(**more):
        return scpf.UniformBirth(
            [10, 60, 10, 60], scpf.Poisson(0.01), initial=scpf.Poisson(4), **more
        )

    class Mixed(scpf.Model):
        kinds = {  # noqa: RUF012
            "buoy": scpf.Dynamics(scpf.Static(), birth(), 1.0),
            "boat": scpf.Dynamics(scpf.ConstantVelocity(0.02), birth(speed=0.5), 1.0),
        }

        def initial(self):
            return {"heading": pyro.sample("heading", dist.Normal(0.0, 0.02))}

        def sensor(self, parent, scan):
            pose = ([70.0, 0.0], parent["heading"]) if scan.sensor == "b" else ()
            clutter = scpf.Clutter(scpf.Poisson(1), region=[0, 100, -3.2, 3.2])
            return scpf.Sensor(scpf.RangeBearing([0.1, 0.003], *pose), 0.95, clutter)

    truth = scpf.simulate(
        Mixed(), [scpf.Scan(t, np.zeros((0, 2)), sensor=x) for t in range(8) for x in "ab"]
    )
    result = scpf.infer(Mixed(), truth.scans, method="laplace")
    last, filtered = result.parent.iloc[-1], result.filtered.iloc[-1]
    assert result.plan.refit and set(result.objects["kind"]) == {"buoy", "boat"}
    assert last["heading"] == pytest.approx(truth.parent["heading"][0], abs=3 * last["heading_sd"])
    assert last["heading_sd"] == pytest.approx(filtered["heading_sd"], rel=0.4)


def test_scans_without_a_detection_leave_the_prior():
    scans = [scpf.Scan(t, np.zeros((0, 1)), sensor="0") for t in range(3)]
    last = scpf.infer(Ranges(MARKS, PLACES, 0.5), scans).parent.iloc[-1]
    assert last.iloc[1::2].tolist() == pytest.approx(PLACES.ravel())
    assert last.iloc[2::2].tolist() == pytest.approx([0.5] * 6)
