"""Whether the slam model's error bars are honest, on simulated drives.

python -m experiments.slam_errors [--runs N] [--first-seed SEED]
"""

from __future__ import annotations

import argparse
from collections.abc import Sequence

import numpy as np
from scpf_torch.models.slam import Slam

import scpf_torch as scpf
from scpf_torch.cli.problem import Request

POSE = ["x", "y", "heading"]
CASES = {  # a preset, and the changes to it
    "default": ([], ["odometry_biases_sd=[0.05, 0.2, 0.005, 0.01]"]),
    "victoria_park": (["victoria_park"], []),
    "mrclam": (["mrclam"], []),
}
FAR = 4.0  # deviations


def errors(
    preset: Sequence[str], changes: Sequence[str], seed: int, scans: int = 40
) -> tuple[np.ndarray, bool]:
    """(T, 3) the errors of one drive's smoothed poses in stated deviations, and if it warned."""
    request = Request.parse("slam", preset, changes)
    world, blanks = Slam.example(request.load().settings, scans)
    drawn = scpf.simulate(world, blanks, seed)
    result = scpf.infer(Slam(world.settings, world.odometry), drawn.recording, **request.options)
    apart = (result.parent[POSE] - drawn.parent[POSE]).to_numpy(copy=True)[1:]
    apart[:, 2] = np.angle(np.exp(1j * apart[:, 2]))
    return apart / result.parent[[f"{x}_sd" for x in POSE]].to_numpy()[1:], bool(result.warnings)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=50)
    parser.add_argument("--first-seed", type=int, default=100)
    given = parser.parse_args()
    for name, case in CASES.items():
        runs = [errors(*case, given.first_seed + run) for run in range(given.runs)]
        z, warned = np.abs([x[0] for x in runs]), np.array([x[1] for x in runs], bool)
        worst = z.max((1, 2))
        print(
            f"{name}: RMS z {np.sqrt(np.mean(z**2)):.2f}, {np.mean(z < 1.96):.1%} within 1.96, "
            f"worst {worst.max():.1f}. Of {given.runs} runs, {warned.sum()} warn, and "
            f"{(worst > FAR).sum()} pass {FAR:g}, {(worst[~warned] > FAR).sum()} silently",
            flush=True,
        )


if __name__ == "__main__":
    main()
