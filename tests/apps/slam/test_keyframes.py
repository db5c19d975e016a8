import math

import numpy as np

import scpf_torch as scpf
from scpf_torch.apps.slam.keyframes import choose_keyframes, join_frames


def scans(times, sizes):
    return [scpf.Scan(time, np.full((n, 2), time)) for time, n in zip(times, sizes, strict=True)]


def test_rows_stamped_a_moment_apart_are_one_scan():
    joined = join_frames(scans([0.0, 0.001, 0.2, 0.201, 0.202], [1, 2, 1, 1, 1]), 0.05)
    assert [(scan.time, len(scan.detections)) for scan in joined] == [(0, 3), (0.2, 3)]


def test_a_window_gives_its_first_or_its_fullest_scan_and_a_turn_ends_it():
    some, still = scans(range(7), [1, 3, 1, 1, 1, 2, 1]), np.zeros(7)

    def times(*arguments):
        return [scan.time for scan in choose_keyframes(some, *arguments)]

    assert times(still, 3, math.inf, False) == [0, 3, 6]
    assert times(still, 3, math.inf, True) == [0, 5, 6]
    assert times(np.array([0, 0, 0, 0, 1, 2, 2]), 3, 1.0, False) == [0, 3, 4, 5]
