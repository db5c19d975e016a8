import numpy as np
import pytest
from scpf_torch.models.registration import Registration

import scpf_torch as scpf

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


def test_only_the_places_are_needed_in_any_unit_with_bearings_from_0_to_2_pi(truth):
    ranges, bearings = truth.recording.points.T
    recording = changed(truth.recording, np.stack([ranges / 1e3, bearings % (2 * np.pi)], -1))
    settings = Settings(sensors={name: np.divide(x, 1e3) for name, x in PLACES.items()})
    model = Registration.build(settings, recording)
    assert model.noise == pytest.approx([0.002, 0.004], rel=0.25)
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
