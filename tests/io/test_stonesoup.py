"""Conversion to and from Stone Soup's detections."""

from datetime import datetime, timedelta

import pytest
import torch

from scpf_torch.core.scans import Recording, Scan
from scpf_torch.errors import InputError
from scpf_torch.io.formats.stonesoup import from_stonesoup, to_stonesoup

Detection = pytest.importorskip("stonesoup.types.detection").Detection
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
    from stonesoup.models.measurement.nonlinear import CartesianToBearingRange
    from stonesoup.types.angle import Bearing

    model = CartesianToBearingRange(ndim_state=2, mapping=(0, 1), noise_covar=[[1, 0], [0, 1]])
    scans = Recording.from_scans([Scan(0, [[5.0, 0.5]])], ("range", "bearing"))
    [(time, [detection])] = to_stonesoup(scans, measurement_model=model)
    assert detection.state_vector.ravel().tolist() == [0.5, 5]
    for own in (
        Detection([0.5, 5], time, measurement_model=model),
        Detection([Bearing(0.5), 5], time),
    ):
        assert from_stonesoup([own]).axes == ("bearing", "range")
