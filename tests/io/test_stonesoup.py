"""Conversion to and from Stone Soup's detections."""

from datetime import datetime, timedelta

import pytest
import torch

from scpf_torch.core.scans import Scan
from scpf_torch.errors import InputError
from scpf_torch.io.stonesoup import from_stonesoup, to_stonesoup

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
