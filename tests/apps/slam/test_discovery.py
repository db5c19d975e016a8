import numpy as np
import pytest

import scpf_torch as scpf
from scpf_torch.apps.slam.discovery import first_detections

VIEW = scpf.FieldOfView(0.6, 10.0, width=2.0)


def test_first_detections_thin_out_on_ground_that_has_been_in_view_and_only_there():
    scans = [scpf.Scan(time, [[5.0, 0.0], [20.0, 0.0]]) for time in range(5)]
    poses = np.array([[0, 0, 0], [0, 0, 0], [0, 0, np.pi], [10, 0, np.pi], [50, 0, 0]])
    found = np.array(first_detections(scans, poses, VIEW))
    assert found[:, 0] == pytest.approx(0.6 * 5 * np.array([1, 0.4, 1, 0.4**2, 1]))
    assert not found[:, 1].any()


def test_the_density_is_that_of_the_detections_unless_a_birth_rate_is_given():
    points = np.c_[np.arange(1.0, 8), np.zeros(7)]
    recording = scpf.Recording.from_scans([scpf.Scan(0, points)], ("range", "bearing"))
    given = scpf.RobotSettings(max_range=10, range_fade=0, field_of_view=2, detection=0.6)
    assert given.completed(recording).landmark_density == pytest.approx((7 - 1) / 0.6 / 100)
    assert given.replace(birth_rate=0.1).completed(recording).landmark_density is None
