"""How the cost of a scan grows with the landmarks that are out of view.

python -m experiments.slam_cost [SIZE]...
"""

from __future__ import annotations

import math
import sys
import time

import numpy as np
from scpf_torch.models.slam import Slam

import scpf_torch as scpf

WARM_UP, SCANS = 20, 100


def cost(hidden: int) -> float:
    """The CPU seconds of a scan of the example, with this many known landmarks far away."""
    world, blanks = Slam.example(Slam.Settings(), WARM_UP + SCANS)
    scans = scpf.simulate(world, blanks).scans
    model, index, side = Slam(world.settings, world.odometry), np.arange(hidden), math.isqrt(hidden)
    places = 100 + 4.0 * np.stack(np.divmod(index, max(side, 1)), -1)
    model.objects = scpf.GaussianMixture(np.ones(hidden), places, 0.01 * np.eye(2))
    tracker = scpf.Filter(model)
    for scan in scans[:WARM_UP]:
        tracker.step(scan)
    start = time.process_time()
    for scan in scans[WARM_UP:]:
        tracker.step(scan)
    return (time.process_time() - start) / SCANS


if __name__ == "__main__":
    for size in map(int, sys.argv[1:] or ["100", "1000", "10000", "100000"]):
        print(f"{size:,} landmarks out of view: {1e3 * cost(size):.1f} ms a scan", flush=True)
