import numpy as np
import pandas as pd
import pytest
import torch
from scpf_torch.models.registration import Registration

import scpf_torch as scpf
from experiments import radars
from scpf_torch.apps.registration.radar import Radar

Settings = Registration.Settings
PLACES = {"1": (0.0, 0.0), "2": (600.0, 100.0)}
BIASES = {"1": (0.0, 0.0), "2": (25.0, -0.06)}
GIVEN = {"sensors": PLACES, "range_noise": 2.0, "bearing_noise": 0.004}


@pytest.fixture(scope="module")
def truth():
    model, blank = Registration.example(Settings(**GIVEN, biases=BIASES), 30)
    return scpf.simulate(model, blank, seed=0)


@pytest.fixture(scope="module")
def model(truth):
    return Registration.build(Settings(**GIVEN, reference=1), truth.recording)


@pytest.fixture(scope="module")
def result(model, truth):
    return scpf.infer(model, truth.recording)


def biases(table):
    """(2, 2) each: the last means and deviations, by sensor and then range and bearing."""
    return table.iloc[-1, 1:].to_numpy(float).reshape(2, 2, 2).transpose(2, 0, 1)


def changed(recording, points):
    return scpf.Recording(**vars(recording) | {"points": points})


def test_biases_are_recovered_with_honest_deviations_and_the_reference_has_none(result):
    assert result.quantities == ["1_range_bias", "1_bearing_bias", "2_range_bias", "2_bearing_bias"]
    mean, deviation = biases(result.parent)
    assert not mean[0].any() and not deviation[0].any()
    assert (abs(mean[1] - BIASES["2"]) < 3 * deviation[1]).all()
    assert (deviation[1] < [0.5, 0.001]).all()
    assert result.parent["2_range_bias"].nunique() == 1
    assert result.warnings == ()


def test_the_correction_takes_each_sensors_bias_from_its_own_rows(model, truth, result):
    recording = truth.recording
    expected = np.array([BIASES[name] for name in recording.sensors])[recording.scan_of_point]
    assert (abs(recording.points - model.correct(recording, result) - expected) < [1, 0.002]).all()


@pytest.mark.parametrize("method", ["guided", "bootstrap"])
def test_particles_do_not_collapse_on_to_one_bias(model, truth, result, method):
    found = scpf.infer(model, truth.recording, method=method, particles=100, filter="so-phd")
    (mean, deviation), (_, best) = biases(found.parent), biases(result.parent)
    assert (abs(mean[1] - BIASES["2"]) < 3 * deviation[1]).all()
    assert (best[1] < deviation[1]).all() and (deviation[1] < 4 * best[1]).all()
    assert found.parent["2_range_bias"].nunique() == 1


def test_particles_learn_a_clock_offset_too():
    case = radars.CASES["clock"]
    model, recording = radars.build(radars.returns(case, 0, 12), **case.settings)
    found = scpf.infer(model, recording, method="guided", particles=100)
    assert max(map(abs, radars.errors(case, found).values())) < 3


def test_only_the_places_are_needed_in_any_unit_with_bearings_from_0_to_2_pi(truth):
    ranges, bearings = truth.recording.points.T
    recording = changed(truth.recording, np.stack([ranges / 1e3, bearings % (2 * np.pi)], -1))
    settings = Settings(sensors={name: np.divide(x, 1e3) for name, x in PLACES.items()})
    model = Registration.build(settings, recording)
    assert model.settings.noise("1") == pytest.approx([0.002, 0.004], rel=0.25)
    mean, deviation = biases(scpf.infer(model, recording).parent)
    assert (abs(mean - [[0, 0], [0.025, -0.06]]) < 3 * deviation).all()
    assert (deviation < [0.001, 0.002]).all()


@pytest.mark.parametrize("method", ["laplace", "guided"])
def test_told_biases_give_a_plain_tracker(model, truth, method):
    told = Registration(model.settings.replace(biases=BIASES))
    found = scpf.infer(told, truth.recording, method=method, particles=2)
    np.testing.assert_allclose(biases(found.parent), [[*BIASES.values()], [[0, 0]] * 2], atol=1e-9)
    last = (x[x["time"] == 14.5][["x", "y"]] for x in (found.objects, truth.objects))
    assert scpf.ospa(*last, cutoff=5.0) < 2  # less than the noise of one detection


def test_a_sensor_that_shares_no_objects_gets_a_warning(model, truth):
    far = Registration(model.settings.replace(sensors=PLACES | {"2": (9000.0, 0.0)}))
    warnings = scpf.infer(far, truth.recording[:10]).warnings
    assert any("say little about 2_bearing_bias" in warning for warning in warnings)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"sensors": {"1": (0, 0)}}, "the sensor '2' has no place"),
        ({"reference": "north"}, "the sensor 'north' has no place"),
        ({"reference": "2", "biases": BIASES}, "has biases of 0"),
        ({"max_range": 1.0}, "many ranges exceed max_range"),
        ({"bearing_noise": 2.0}, "looks like degrees"),
        ({"noises": {"2": (1, 2)}}, "looks like degrees"),
        ({"sector": {"2": (0, 90)}}, "looks like degrees"),
        ({"reach": {"3": 5}}, "the sensor '3' has no place"),
        ({"reach": {"2": 5}}, "many ranges exceed reach.2 = 5"),
        ({"region": [0, 1]}, "xmin, xmax, ymin, ymax"),
    ],
)
def test_a_mistake_in_the_settings_is_named(truth, changes, message):
    with pytest.raises(scpf.InputError, match=message):
        Registration.build(Settings(**GIVEN | changes), truth.recording)


def test_bearings_in_degrees_are_refused(truth):
    recording = changed(truth.recording, truth.recording.points * [1, 180 / np.pi])
    with pytest.raises(scpf.InputError, match="looks like degrees"):
        Registration.build(Settings(**GIVEN), recording)


@pytest.mark.parametrize("name", [x for x in radars.CASES if x not in ("plain", "noisy")])
def test_a_radar_that_departs_from_the_plain_case_gets_its_biases(name):
    case = radars.CASES[name]
    model, recording = radars.build(radars.returns(case, 0, 30), **case.settings)
    found = scpf.infer(model, recording)
    assert max(map(abs, radars.errors(case, found).values())) < 3
    assert found.parent["ship_range_bias_sd"].iloc[-1] < 4
    assert found.warnings == ()
    assert set(model.settings.reach) == ({"ship"} if name == "short_reach" else set())
    assert set(model.settings.sector) == ({"ship"} if name == "sector" else set())
    assert (found.objects["time"] == found.objects["time"].max()).sum() == radars.AIRCRAFT


def test_a_noisier_radar_is_given_its_own_noises():
    case = radars.CASES["noisy"]
    given = radars.build(radars.returns(case, 0), **case.settings)[0].settings
    assert given.noise("port") == pytest.approx(radars.NOISE, rel=0.4)
    assert given.noise("ship") == pytest.approx(np.multiply(4, radars.NOISE), rel=0.4)


def test_compass_bearings_are_corrected_as_compass_bearings_and_warned_of_if_not_declared():
    table = radars.returns(radars.CASES["compass"], 1, 20)
    model, recording = radars.build(table, bearings="compass")
    change = model.correct(recording, scpf.infer(model, recording)) - recording.points
    ship = np.array(recording.sensors)[recording.scan_of_point] == "ship"
    assert change[ship, 1] == pytest.approx(radars.BIASES["bearing"], abs=0.002)
    assert any("bearings=compass" in x for x in scpf.infer(*radars.build(table)).warnings)


def test_a_sensor_that_reports_its_place_needs_none_in_the_settings_but_both_columns():
    table = radars.returns(radars.CASES["moving"], 0, 4)
    assert radars.build(table, sensors=None)[0].settings.sensors["port"] == (0, 0)
    with pytest.raises(scpf.InputError, match="both of the columns"):
        radars.build(table.drop(columns="sensor_y"))


def test_a_radar_locates_what_it_reads_and_its_jacobians_are_those_of_autograd():
    given = Settings(**GIVEN, bearings="compass")
    states = torch.tensor([[300.0, 50.0, 0.0, 0.0], [-200.0, -400.0, 0.0, 0.0]]).double()
    own = pd.DataFrame({"elevation": [0.5, 0.1], "sensor_x": [10.0, 12.0], "sensor_y": [0.0, 3.0]})
    x, y = states[:, :2].numpy().T - own[["sensor_x", "sensor_y"]].to_numpy().T
    points = np.c_[np.hypot(x, y) / np.cos(own["elevation"]) + 5, np.arctan2(x, y) - 0.1]
    extras = {name: column.to_numpy() for name, column in own.items()}
    scan = scpf.Scan(0, points, sensor="2", time_offsets=[0.5, -1.0], extras=extras)
    radar = Radar(given, scan, torch.tensor([5.0, 0.1]).double(), torch.tensor(0.25))
    np.testing.assert_allclose(radar(states), points, rtol=1e-6)
    located = radar.locate(scan.detections)
    np.testing.assert_allclose(located.mean, states[:, :2], rtol=1e-6)
    np.testing.assert_allclose(radar.locate(scan.detections[1:]).mean, located.mean[1:])
    jacobian = radar.linearise(states, torch.eye(4).double().expand(2, 4, 4)).jacobian
    exact = torch.autograd.functional.jacobian(radar, states).diagonal(dim1=0, dim2=2)
    np.testing.assert_allclose(jacobian, exact.permute(2, 0, 1), atol=1e-12)
    np.testing.assert_allclose(jacobian[..., :2] @ located.jacobian, [np.eye(2)] * 2, atol=1e-6)


def test_the_likelihood_has_a_gradient_in_the_range_noise(model, truth):
    def value(noise):
        told = Registration(model.settings.replace(biases=BIASES, range_noise=noise))
        return scpf.log_likelihood(told, truth.recording[:5])

    noise = torch.tensor(3.0, dtype=torch.float64, requires_grad=True)
    (slope,) = torch.autograd.grad(value(noise), noise)
    assert float(slope) == pytest.approx(float(value(3.001) - value(2.999)) / 0.002, rel=0.01)
