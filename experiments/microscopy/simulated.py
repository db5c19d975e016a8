"""Simulated localisation tables: the error bars on several kinds of sample, and a large run."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

import scpf_torch as scpf
from experiments.microscopy.cases import creep
from experiments.microscopy.command import XY, errors, rms, run_drift


@dataclass(frozen=True)
class Sample:
    """Emitters that blink, in nm. One detection in eleven is false.

    Attributes:
        rate: True detections in a frame.
        blink: The mean number of frames for which an emitter stays on.
        wobble: The error that all detections of one blink share.
        filaments: If above 0, the emitters lie along this many lines.
        active: If above 0, an emitter blinks only within about this many frames.
    """

    frames: int = 10_000
    rate: float = 5.0
    emitters: int = 1000
    side: float = 20_000.0
    noise: float = 10.0
    blink: float = 1.0
    wobble: float = 0.0
    filaments: int = 0
    active: float = 0.0

    def draw(self, seed: int) -> tuple[pd.DataFrame, np.ndarray]:
        """The table, in the order of its frames, and the drift (frames, 2)."""
        rng, frames = np.random.default_rng(seed), self.frames
        places = rng.uniform(0, self.side, (self.emitters, 2))
        if self.filaments:
            ends = places[: 2 * self.filaments].reshape(-1, 2, 2)
            start, end = ends[rng.integers(self.filaments, size=self.emitters)].transpose(1, 0, 2)
            places = rng.normal(start + (end - start) * rng.random((self.emitters, 1)), 10)
        emitter = rng.integers(self.emitters, size=int(frames * self.rate / self.blink))
        onset = rng.uniform(0, frames, len(emitter))
        if self.active:
            onset = onset[emitter] + rng.exponential(self.active, len(emitter))
        lengths = rng.geometric(1 / self.blink, len(emitter))
        blink = np.repeat(np.arange(len(emitter)), lengths)
        age = np.arange(len(blink)) - (lengths.cumsum() - lengths)[blink]
        false = len(blink) // 10
        frame = np.append(onset.astype(int)[blink] + age, rng.integers(frames, size=false)) % frames
        points = rng.normal(places[emitter], self.wobble)[blink]
        points = np.vstack([points, rng.uniform(0, self.side, (false, 2))])
        spread = self.noise * rng.lognormal(0, 0.3, (len(frame), 1))
        drift = creep(rng, frames, 10, 300.0, 0.2)
        table = pd.DataFrame(rng.normal(points + drift[frame], spread), columns=XY)
        table.insert(0, "frame", frame)
        return table.assign(uncertainty=spread).sort_values("frame", kind="stable"), drift


def dendrite(seed: int, frames: int = 5000, molecules: int = 700) -> pd.DataFrame:
    """A still, filled shape in nm: a shaft with two heads. Each molecule gives one burst."""
    rng = np.random.default_rng(seed)
    shaft = np.c_[rng.uniform(0, 4000, molecules), rng.normal(0, 80, molecules)]
    heads = rng.normal([[1200, 150], [3000, -100]], [[250, 180], [200, 120]], (molecules, 2, 2))
    places = np.concatenate([shaft[:, None], heads], 1)
    places = places[np.arange(molecules), rng.integers(3, size=molecules)]
    molecule = np.repeat(np.arange(molecules), 1 + rng.poisson(2, molecules))
    frame = rng.integers(frames, size=molecules)[molecule] + rng.geometric(0.03, len(molecule))
    return _table(frame % frames, rng.normal(places[molecule], 12))


def short_tracks(seed: int, frames: int = 5000, tracks: int = 400) -> pd.DataFrame:
    """A still, round cell in pixels, whose molecules diffuse and are seen for about two frames."""
    rng = np.random.default_rng(seed)
    track = np.repeat(np.arange(tracks), rng.geometric(0.45, tracks))
    first = np.searchsorted(track, track)
    starts = 50 * np.sqrt(rng.random(tracks)) * np.exp(2j * np.pi * rng.random(tracks))
    walks = (
        rng.normal(size=(len(track), 2)) * rng.choice([0.2, 2, 2], tracks)[track, None]
    ).cumsum(0)
    frame = rng.integers(frames, size=tracks)[track] + np.arange(len(track)) - first
    return _table(frame, np.c_[starts.real, starts.imag][track] + walks - walks[first])


def _table(frames: np.ndarray, points: np.ndarray) -> pd.DataFrame:
    table = pd.DataFrame(points, columns=XY).assign(frame=frames)
    return table.sort_values("frame", kind="stable")


SAMPLES = {
    "sites, 1 detection a frame": Sample(frames=20_000, rate=1, emitters=500),
    "blinks of 10 frames with a shared error": Sample(blink=10, wobble=5, emitters=500),
    "filaments, emitters that blink once": Sample(rate=15, blink=3, emitters=10**6, filaments=40),
    "emitters that bleach in 500 frames": Sample(rate=10, blink=2, emitters=5000, active=500),
}
LARGE = Sample(frames=50_000, rate=1000 / 11, emitters=50_000, side=50_000, blink=3)


def coverage(seeds: int) -> Iterator[str]:
    """The smoother's error and its own estimate of it, apart from a constant offset."""
    for name, sample in SAMPLES.items():
        misses, bars = [], []
        for seed in range(seeds):
            table, drift = sample.draw(seed)
            found = scpf.tune_drift(
                scpf.DriftSettings(), recording := scpf.read_scans(table)
            ).estimates
            assert found is not None and found.fit is not None
            miss = found.fit.path - drift[recording.times.astype(int)]
            misses.append(miss - miss.mean(0))
            bars.append(found.fit.precision)
        miss, bar = np.vstack(misses), np.vstack(bars)
        inside = (np.abs(miss) < 1.96 * bar).mean()
        yield f"{name}: error {rms(miss):.2f} nm, stated {rms(bar):.2f} nm, {inside:.0%} covered"


def large(out: Path) -> Iterator[str]:
    """The whole command on 5 million rows."""
    table, drift = LARGE.draw(0)
    out.mkdir(parents=True, exist_ok=True)
    table.to_csv(out / "large.csv", index=False, float_format="%.2f")
    yield f"{len(table):,} rows in {LARGE.frames:,} frames"
    del table
    run = run_drift(out / "large.csv", out / "large")
    yield f"error {rms(errors(run.parent, pd.DataFrame(drift, columns=XY))):.2f} nm"
    yield f"{run.seconds:.0f} s, {run.cpu_seconds:.0f} CPU seconds, {run.gigabytes:.2f} GB"
