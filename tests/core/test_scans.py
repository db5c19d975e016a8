import numpy as np
import pytest
import torch

import scpf_torch as scpf
from scpf_torch.core.axes import matched
from scpf_torch.core.scans import content
from scpf_torch.evaluation.job_store import fingerprint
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


def rich_scans():
    points = torch.tensor([[1.0, 2.0], [3.0, 4.0]])
    return [
        scpf.Scan(0, points, time_offsets=[-0.5, 0.5], extras={"score": [0.25, 0.75]}),
        scpf.Scan(1, points[:0], control={"gps": [7.0, 8.0]}),
        scpf.Scan(2, points[1:], control=torch.ones(3), extras={"score": [1.0]}),
    ]


def test_a_recording_gives_back_controls_times_and_extras():
    recording = scpf.Recording.from_scans(rich_scans())
    assert recording.time_of_point.tolist() == [-0.5, 0.5, 2.0]
    assert [scan.score.tolist() for scan in recording] == [[0.25, 0.75], [], [1.0]]
    assert recording[0].control is None
    assert recording[1].to("cpu", torch.float32).control["gps"].dtype == torch.float32
    assert recording[2].control.tolist() == [1, 1, 1]


def test_a_selection_keeps_each_detection_with_its_own_values():
    recording = scpf.Recording.from_scans(rich_scans())
    kept = recording.select(np.array([False, True, True]))
    for scan in (kept[0], recording[0].select(torch.tensor([1]))):
        values = scan.detections[0].tolist(), scan.time_offsets.item(), scan.score.item()
        assert values == ([3, 4], 0.5, 0.75)


def test_extras_that_do_not_cover_every_detection_are_refused():
    with pytest.raises(scpf.InputError, match=r"score of the scan at time 0 .* each of 2"):
        scpf.Scan(0, torch.zeros(2, 2), extras={"score": [1.0]})
    with pytest.raises(scpf.InputError, match="only some of the scans have 'score'"):
        scpf.Recording.from_scans([*rich_scans(), scpf.Scan(3, torch.zeros(1, 2))])


def test_scans_that_differ_in_a_control_alone_differ_in_content():
    def digest(value):
        scans = [scpf.Scan(0, torch.zeros(1, 2), control={"gps": [value]})]
        return [fingerprint(content(x)) for x in (scans, scpf.Recording.from_scans(scans))]

    assert digest(1.0) == digest(1.0)
    assert not set(digest(1.0)) & set(digest(2.0))


class Radar(scpf.Model):
    def sensor(self, parent, scan):
        return scpf.Sensor(scpf.RangeBearing([1, 0.1]), 0.9, scpf.Clutter(scpf.Poisson(1), 0.1))


class NamedRadar(scpf.Model):
    axes = ("range", "bearing")


@pytest.mark.parametrize("model", [Radar(), NamedRadar])
def test_axes_are_matched_by_name_even_where_only_the_measurement_tells(model):
    scan = scpf.Scan(0, [[0.3, 100.0]], uncertainty=[[0.01, 2.0]])
    recording = matched(scpf.Recording.from_scans([scan], ("bearing", "range")), model)
    assert (recording.points.tolist(), recording.uncertainty.tolist()) == (
        [[100, 0.3]],
        [[2, 0.01]],
    )
    unnamed = scpf.Recording.from_scans([scan])
    assert matched(unnamed, model) is unnamed
