import math

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scpf_torch.models.clutter import ChangingClutter

import scpf_torch as scpf
from scpf_torch.io.results import write_tables

Settings = ChangingClutter.Settings
REGION = [0, 5000, 0, 5000]


class Truth(scpf.Model):
    """The rate goes 10, 50, 10, and four fifths of the clutter lie on the left."""

    motion = scpf.ConstantVelocity(1.0)
    birth = scpf.UniformBirth(REGION, scpf.Poisson(0.25), 10.0, initial=scpf.Poisson(25.0))

    def sensor(self, parent, scan):
        count = scpf.Poisson(50.0 if 20 <= scan.time < 40 else 10.0)
        clutter = scpf.Clutter(count, scpf.Profile(REGION, [[4.0], [1.0]]), REGION)
        return scpf.Sensor(scpf.Position(5.0), 0.7, clutter)


@pytest.fixture(scope="module")
def recording():
    return scpf.simulate(Truth(), 55, seed=0).recording


@pytest.fixture(scope="module")
def model(recording):
    return ChangingClutter.build(Settings(), recording)


@pytest.fixture(scope="module")
def result(model, recording):
    guessing = ChangingClutter(model.settings.replace(detection=0.95), model.profile)
    return scpf.infer(guessing, recording, particles=150)


def test_settings_left_out_come_from_the_data(model):
    found = model.settings
    assert found.measurement_noise == pytest.approx(5, rel=0.15)
    assert found.birth_speed == pytest.approx(11, rel=0.3)
    assert found.detection == pytest.approx(0.7, abs=0.07)
    assert found.clutter_rate == pytest.approx(24.5, rel=0.15)
    assert found.object_noise < 3


@pytest.mark.parametrize("table", ["filtered", "parent"])
def test_the_rate_is_followed_up_and_down_within_five_scans(result, table):
    rate = getattr(result, table)["clutter_rate"]
    for scans, true in ((slice(8, 20), 10), (slice(25, 40), 50), (slice(45, 55), 10)):
        np.testing.assert_allclose(rate[scans], true, atol=1.5 * true**0.5)
    assert result.warnings == ()


def test_the_detection_probability_is_learned_from_a_wrong_guess(result):
    assert result.quantities == ["clutter_rate", "detection"]
    assert result.parent["detection"][10:].mean() == pytest.approx(0.7, abs=0.05)


def test_the_profile_is_learned_and_written(result, tmp_path):
    cells = result.tables["profile"]
    left = cells["density"][cells["x"] < 2500].sum() / cells["density"].sum()
    assert left == pytest.approx(0.8, abs=0.05)
    write_tables(result, tmp_path)
    assert (tmp_path / "profile.csv").read_text().startswith("x,y,density\n")


def test_clutter_alone_is_not_taken_for_objects():
    random = np.random.default_rng(0)
    scans = [scpf.Scan(t, random.normal(size=(random.poisson(30), 3))) for t in range(20)]
    recording = scpf.Recording.from_scans(scans)
    model = ChangingClutter.build(Settings(clutter_rate=5, drift_noise=1.0), recording)
    assert model.settings.clutter_rate == 5
    result = scpf.infer(model, recording, particles=100, filter="cphd")
    assert result.parent["clutter_rate"][5:].mean() == pytest.approx(30, rel=0.12)
    assert result.counts["mean"].iloc[-1] < 1
    assert "drift_noise has no effect" in result.warnings[-1]


def test_the_example_simulates_and_a_short_recording_needs_its_noise():
    model, blank = ChangingClutter.example(Settings(region=[0, 50]), 2)
    recording = scpf.simulate(model, blank).recording
    assert recording.axes == ("x",)
    with pytest.raises(scpf.InputError, match="too few"):
        ChangingClutter.build(Settings(), recording)
    model = ChangingClutter.build(Settings(measurement_noise=0.1), recording)
    assert len(scpf.infer(model, recording, particles=10).parent) == 2
    with pytest.raises(scpf.InputError, match="observe"):
        scpf.infer(model, recording, method="laplace")


def test_the_clutters_dispersion_is_kept_as_its_rate_changes():
    count = Settings(clutter_rate=10, clutter_variance=30).clutter_count(torch.tensor([5.0, 50.0]))
    assert count.variance.tolist() == pytest.approx([15, 150])


def test_aiming_at_a_change_leaves_the_law_of_the_step_as_it_was():
    law, zeros = dist.Normal(torch.zeros(1), 1.0).to_event(1), torch.zeros(100_000)
    with torch.random.fork_rng(devices=[]), pyro.plate("particles", len(zeros)):
        torch.manual_seed(0)
        trace = pyro.poutine.trace(scpf.follow_count).get_trace("s", zeros + 2, law, zeros + 9, 52)
    steps, weights = (
        trace.nodes["_RETURN"]["value"] - 2,
        trace.nodes["s_aim"]["fn"].log_factor.exp(),
    )
    assert steps.median().item() == pytest.approx(math.log(50.4) - 2, abs=0.15)
    moments = [(weights * steps**power).mean().item() for power in range(3)]
    assert moments == pytest.approx([1, 0, 1], abs=0.03)


def test_the_likelihood_across_a_step_depends_on_the_seed_alone(model, recording):
    scans = [recording[t] for t in range(18, 23)]
    first, second = (scpf.log_likelihood(model, scans, particles=4) for _ in range(2))
    assert first == second


def test_a_fit_gives_the_rate_at_the_first_scan(model, recording):
    scans = [recording[t] for t in range(8)]
    row = scpf.fit(model, scans, ["clutter_rate"], particles=8).estimates.iloc[0]
    assert row.start > 20
    assert abs(row.estimate - 10) < 3 * row.standard_error < 9


def test_sightings_count_each_sure_object_as_one_trial():
    ratios = []

    class Watcher(scpf.Model):
        places = [[10.0, 10.0], [30.0, 10.0], [50.0, 10.0], [70.0, 10.0]]  # noqa: RUF012
        objects = scpf.GaussianMixture([1, 1, 1, 0.3], places, 1e-4 * torch.eye(2).expand(4, 2, 2))

        def sensor(self, parent, scan):
            return scpf.Sensor(scpf.Position(0.01), 0.5, scpf.Clutter(scpf.Poisson(1.0), 1e-4))

        def observe(self, parent, scan, sightings):
            ratios.extend(sightings.log_ratio(torch.tensor([0.5, 0.8]), 1.0).exp().tolist())

    scpf.infer(Watcher(), [scpf.Scan(0, Watcher.places[1:])], particles=2)
    assert ratios == pytest.approx([1, 0.2 * 0.8**2 / 0.5**3], rel=1e-5)


def test_the_settings_file_of_a_drift_run_serves():
    drift = scpf.DriftSettings(clutter_rate=7, pool=3).model_dump()
    values = Settings.from_file(drift | {"method": "laplace"})
    assert Settings(**values).clutter_rate == 7
    assert Settings.from_file({"method": "guided", "tpyo": 1}) == {"method": "guided", "tpyo": 1}
