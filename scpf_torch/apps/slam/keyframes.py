"""Which of a fast sensor's scans to filter."""

from __future__ import annotations

from collections.abc import Sequence

from scpf_torch.core.scans import Recording, Scan
from scpf_torch.parts.odometry import Floats


def join_frames(scans: Sequence[Scan], jitter: float) -> list[Scan]:
    """The scans, with those less than `jitter` after another joined to it."""
    groups: list[list[Scan]] = []
    for scan in scans:
        if groups and 0 <= scan.time - groups[-1][0].time < jitter:
            groups[-1].append(scan)
        else:
            groups.append([scan])
    return [group[0] if len(group) == 1 else _joined(group) for group in groups]


def _joined(scans: Sequence[Scan]) -> Scan:
    whole = Recording.from_scans(scans)
    return Scan(scans[0].time, whole.points, whole.uncertainty, extras=whole.extras)  # type: ignore[arg-type]


def choose_keyframes(
    scans: Sequence[Scan], turned: Floats, interval: float, turn: float, fullest: bool
) -> list[Scan]:
    """One scan of each window, which lasts until `interval` has passed or `turned` (T,) by `turn`.

    It is the first, or else the one with the most detections. The very first scan is always
    taken, as it fixes the frame of the map.
    """
    kept, start = list(scans[:1]), 0
    for index, scan in enumerate(scans[1:], 1):
        soon = 0 < scan.time - scans[start].time < interval
        if not soon or turned[index] - turned[start] >= turn:
            kept.append(scan)
            start = index
        elif fullest and start and len(scan.detections) > len(kept[-1].detections):
            kept[-1] = scan
    return kept
