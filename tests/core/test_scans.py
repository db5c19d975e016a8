import numpy as np
import pytest
import torch

import scpf_torch as scpf
from tests.scenes import Walk

POINTS = [[1, 2], [3, 4]]


def test_lists_and_tensors_become_the_documented_types():
    recording = scpf.Recording([0, 2], [0, 0, 2], POINTS, uncertainty=torch.ones(2, 1))
    assert recording[1].detections.tolist() == POINTS
    assert recording.points.dtype == recording.uncertainty.dtype == np.float64
    scan = scpf.Scan(torch.tensor(2.5), POINTS, control=[1, 0])
    assert type(scan.time) is float
    assert scan.to("cpu", torch.float32).control.dtype == torch.float32


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: scpf.Scan("noon", POINTS), "time must be numbers, not 'noon'"),
        (lambda: scpf.Scan(np.nan, POINTS), "time must be one finite number"),
        (lambda: scpf.Scan(3, [[1, 2], [3]]), "detections of the scan at time 3 must be numbers"),
        (lambda: scpf.Scan(3, [[1, np.inf]]), "NaN or infinite"),
        (lambda: scpf.Recording([0, 1], [0, 2], POINTS), r"starts \(T \+ 1,\)"),
        (lambda: scpf.Recording([0, 1], [0, 1, 1], POINTS), "rise from 0 to 2"),
        (lambda: scpf.Recording([1, 0], [0, 1, 2], POINTS), "time 0 comes after one at time 1"),
        (lambda: scpf.Recording([0], [0, 1], [[np.nan, 0]]), "points must be finite"),
        (lambda: scpf.Recording([0], [0, 2], POINTS, uncertainty=[1, 1]), r"\(2, 1\)"),
        (lambda: scpf.Recording([0], [0, 2], POINTS, sensors=("a", "b")), "one name for each"),
        (
            lambda: scpf.Recording.from_scans([scpf.Scan(0, POINTS), scpf.Scan(1, [[1, 2, 3]])]),
            r"number of coordinates: \[2, 3\]",
        ),
        (
            lambda: scpf.simulate(Walk(), [scpf.Scan(1, POINTS), scpf.Scan(0, POINTS)]),
            "comes after",
        ),
        (lambda: scpf.update(None, scpf.Poisson(1.0), POINTS, None), "must be a GaussianMixture"),
    ],
)
def test_a_malformed_scan_or_recording_gets_a_message_that_names_the_fault(make, message):
    with pytest.raises(scpf.InputError, match=message):
        make()
