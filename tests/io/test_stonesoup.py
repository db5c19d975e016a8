"""Conversion to and from Stone Soup's detections."""

from datetime import datetime, timedelta

import numpy as np
import pytest
import torch

from scpf_torch.core.scans import Recording, Scan
from scpf_torch.errors import InputError
from scpf_torch.io.formats.stonesoup import from_stonesoup, to_stonesoup

Detection = pytest.importorskip("stonesoup.types.detection").Detection
nonlinear = pytest.importorskip("stonesoup.models.measurement.nonlinear")
arrays = pytest.importorskip("stonesoup.types.array")
State = pytest.importorskip("stonesoup.types.state").State
CLOCK = {"start": datetime(2024, 1, 1), "step": timedelta(milliseconds=100)}


def test_scans_survive_the_round_trip_with_empty_scans_sensors_and_uncertainty():
    scans = [
        Scan(0, torch.tensor([[3.0, 4], [1, 2]]), torch.tensor([[0.5], [0.25]]), "a"),
        Scan(5, torch.zeros(0, 2)),
    ]
    pairs = to_stonesoup(scans, **CLOCK)
    assert pairs[1] == (datetime(2024, 1, 1, 0, 0, 0, 500_000), set())
    assert {tuple(each.state_vector.ravel()) for each in pairs[0][1]} == {(1, 2), (3, 4)}
    back = from_stonesoup(pairs, **CLOCK)
    assert (back.times.tolist(), back.starts.tolist(), back.sensors[0]) == ([0, 5], [0, 2, 2], "a")
    assert back.points.tolist() == [[1, 2], [3, 4]]
    assert back.uncertainty.tolist() == [[0.25, 0.25], [0.5, 0.5]]


def test_loose_detections_with_angles_are_grouped_by_time():
    from stonesoup.types.angle import Bearing

    found = [
        Detection([Bearing(0.5), 10.0 * s], timestamp=datetime(1970, 1, 1, 0, 0, s)) for s in (2, 1)
    ]
    scans = from_stonesoup(found, axes=("bearing", "range"))
    assert (scans.times.tolist(), scans.points.tolist()) == ([1, 2], [[0.5, 10], [0.5, 20]])


def test_a_detection_without_a_timestamp_is_refused():
    with pytest.raises(InputError, match="no timestamp"):
        from_stonesoup([Detection([1, 2])])


def test_an_empty_scan_keeps_its_sensor_and_a_detection_its_time_and_score():
    full = Scan(0, [[5.0, 0.5]], sensor="a", time_offsets=[0.25], extras={"score": [0.75]})
    scans = Recording.from_scans(
        [full, Scan(0, torch.zeros(0, 2), sensor="b")], ("range", "bearing")
    )
    back = from_stonesoup(to_stonesoup(scans))
    assert (back.sensors, back.axes) == (("a", "b"), ("range", "bearing"))
    assert (back.time_of_point.tolist(), back[0].score.tolist()) == ([0.25], [0.75])


def test_a_polar_model_gets_bearing_first_and_its_detections_are_named_so():
    from stonesoup.types.angle import Bearing

    model = nonlinear.CartesianToBearingRange(
        ndim_state=2, mapping=(0, 1), noise_covar=[[1, 0], [0, 1]]
    )
    scans = Recording.from_scans([Scan(0, [[5.0, 0.5]])], ("range", "bearing"))
    [(time, [detection])] = to_stonesoup(scans, measurement_model=model)
    assert detection.state_vector.ravel().tolist() == [0.5, 5]
    for own in (
        Detection([0.5, 5], time, measurement_model=model),
        Detection([Bearing(0.5), 5], time),
    ):
        assert from_stonesoup([own]).axes == ("bearing", "range")


OBJECTS = [State([300.0, 1, 400, -2, 50, 3]), State([-200.0, 0, 100, 1, 80, 0])]


def radar(place, rotation=(0, 0, 0), kind="CartesianToBearingRange", size=2, noise=1.0):
    return getattr(nonlinear, kind)(
        ndim_state=6,
        mapping=(0, 2, 4)[: len(place)],
        noise_covar=noise * np.eye(size),
        translation_offset=arrays.StateVector(place),
        rotation_offset=arrays.StateVector(rotation),
    )


def look(second, model):
    time = datetime(1970, 1, 1) + timedelta(seconds=second)
    return {Detection(model.function(x), time, measurement_model=model) for x in OBJECTS}


@pytest.mark.parametrize(
    ("kind", "size", "place", "rotation"),
    [
        ("CartesianToBearingRange", 2, (10, 20), (0, 0, 2.9)),
        ("CartesianToBearingRange", 2, (10, 20), (0.2, -0.3, 2.9)),
        ("Cartesian2DToBearing", 1, (10, 20), (0.2, -0.3, 2.9)),
        ("CartesianToBearingRangeRate2D", 3, (10, 20), (0.2, -0.3, 2.9)),
        ("CartesianToBearingRangeRate", 3, (10, 20, 5), (0, 0, -2.9)),
        ("CartesianToElevationBearing", 2, (10, 20, 5), (0.2, -0.3, 2.9)),
        ("CartesianToElevationBearingRange", 3, (10, 20, 5), (0.2, -0.3, 2.9)),
        ("CartesianToElevationBearingRangeRate", 4, (10, 20, 5), (0.2, -0.3, 2.9)),
        ("CartesianToElevationRateBearingRateRangeRate", 6, (10, 20, 5), (0, 0, 2.9)),
    ],
)
def test_a_rotated_sensor_reads_as_stone_soups_own_unrotated_one(kind, size, place, rotation):
    scans = from_stonesoup(look(0, radar(place, rotation, kind, size)))
    level = radar(place, kind=kind, size=size)
    expected = sorted(level.function(x).astype(float).ravel().tolist() for x in OBJECTS)
    np.testing.assert_allclose(scans.points, expected, atol=1e-9)
    assert [values[0] for values in scans.extras.values()] == list(place)


def test_a_rotation_that_cannot_be_undone_is_refused_or_kept_in_the_extras():
    found = look(0, radar((0, 0, -9), (0, 0, 0.5), "CartesianToAzimuthElevationRange", 3))
    with pytest.raises(InputError, match="rotate=False"):
        from_stonesoup(found)
    assert from_stonesoup(found, rotate=False).extras["sensor_heading"].tolist() == [0.5, 0.5]


NETWORKS = {
    "fixed": lambda t, k: (t, radar((900 * k, 0))),
    "taking turns": lambda t, k: (t + k / 3, radar((900 * k, 0))),
    "rotating": lambda t, k: (t, radar((900 * k, 0), (0, 0, t + k))),
    "crossing": lambda t, k: (t, radar(((k - 1) * 100 * (t - 2.4), k))),
    "moving in turns": lambda t, k: (t + k / 3, radar((900 * k + 10 * t, t**2))),
    "on one mast": lambda t, k: (t, radar((5, 5), noise=k + 1.0)),
    "one after another": lambda t, k: (t + 6 * k, radar((900 * k, 0))),
}


@pytest.mark.parametrize("name", NETWORKS)
def test_three_unnamed_radars_keep_their_own_scans(name):
    looks = {(t, k): NETWORKS[name](t, k) for t in range(6) for k in range(3)}
    found = {key: look(*each) for key, each in looks.items()}
    for (_, k), detections in found.items():
        for detection in detections:
            detection.metadata["extras"] = {"truth": k}
    scans = from_stonesoup(set().union(*found.values()))
    pairs = {(scan.sensor, truth) for scan in scans for truth in scan.extras["truth"].tolist()}
    assert (len(scans), len(set(scans.sensors)), len(pairs)) == (18, 3, 3)


def test_an_empty_set_belongs_to_the_radar_that_reported_nothing():
    pairs = [(0, look(0, radar((0, 0)))), (0, look(0, radar((9, 0))))]
    pairs += [(1, set()), (1, look(1, radar((9, 0))))]
    scans = from_stonesoup((datetime(1970, 1, 1, 0, 0, second), x) for second, x in pairs)
    assert (scans.sensors, scans.starts.tolist()) == (("sensor_1", "sensor_2") * 2, [0, 2, 4, 4, 6])


def test_a_noise_for_each_detection_does_not_make_each_a_sensor():
    found = [min(look(t, radar((0, 0), noise=k + 1.0)), key=id) for t in (0, 1) for k in (0, 1)]
    assert from_stonesoup(found).sensors is None


@pytest.mark.parametrize("rotate", [True, False])
def test_stone_soup_locates_the_objects_again_after_the_round_trip(rotate):
    scans = from_stonesoup(look(0, radar((10, 20), (0, 0, 1))), rotate=rotate)
    [(_, found)] = to_stonesoup(scans, measurement_model=radar((0, 0), (0, 0, 1)))
    places = sorted(x.measurement_model.inverse_function(x)[[0, 2], 0].tolist() for x in found)
    np.testing.assert_allclose(places, [[-200, 100], [300, 400]])
    np.testing.assert_allclose(from_stonesoup(found, rotate=rotate).points, scans.points)


def test_coordinates_that_are_not_asked_for_become_extras():
    model = radar((0, 0, 0), kind="CartesianToElevationBearingRange", size=3)
    scans = from_stonesoup(look(0, model), axes=("range", "bearing"))
    heights = scans.points[:, 0] * np.sin(scans.extras["elevation"])
    np.testing.assert_allclose(heights, [50, 80])
