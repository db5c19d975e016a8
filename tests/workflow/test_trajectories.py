"""Whole trajectories against closed forms and known scenes."""

from dataclasses import replace

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from numpy.testing import assert_allclose

import scpf_torch as scpf
from scpf_torch.smoothing.trajectories import lineage

SQUARE = [-200, 200, -200, 200]


class Plain(scpf.Model):
    filter, survival, motion = "pmb", 0.99, scpf.ConstantVelocity(0.05)
    birth = scpf.UniformBirth(SQUARE, scpf.Poisson(0.05), 3.0, scpf.Poisson(5.0))
    measurement = scpf.Position(1.0)

    def sensor(self, parent, scan):
        return scpf.Sensor(self.measurement, 0.9, scpf.Clutter(scpf.Poisson(2.0), 1 / 400**2))


def scene(seed=0):
    """One object missed at first and in a gap, one from scan 10 to 29, and a false detection."""
    rng, times = np.random.default_rng(seed), np.arange(40)
    paths = np.stack([np.c_[2.0 * times - 50, 20 + 0 * times], np.c_[60 + 0 * times, -1.5 * times]])
    seen = np.stack([~np.isin(times, [0, 18, 19, 20]), (times >= 10) & (times < 30)])
    scans, owners = [], []
    for t in times:
        points = np.r_[rng.normal(paths[seen[:, t], t], 1.0), rng.uniform(100, 200, (1, 2))]
        scans.append(scpf.Scan(float(t), points))
        owners += [*np.flatnonzero(seen[:, t]), -1]
    return scans, paths, np.array(owners)


@pytest.mark.parametrize("filter", ["pmb", "phd"])
def test_starts_are_found_gaps_bridged_ends_trimmed_and_each_detection_assigned(filter):
    scans, paths, owners = scene()
    result = scpf.infer(Plain(), scans, filter=filter)
    first, second = (rows for _, rows in result.objects.groupby("label"))
    assert first.time.tolist() == list(range(40))
    assert second.time.tolist() == list(range(10, 30))
    assert abs(first[["x", "y"]].to_numpy() - paths[0]).max() < 1.5
    table = result.tables["associations"]
    assert table.detection.tolist() == list(range(len(owners)))
    assert table.label.tolist() == owners.tolist()
    assert table.probability.min() > 0.9
    assert "associations" not in scpf.infer(Plain(), scans, smooth=False).tables


def test_clearing_dead_tracks_on_the_way_changes_nothing(monkeypatch):
    scans = scene()[0]
    whole = scpf.infer(Plain(), scans).objects
    monkeypatch.setattr(lineage, "_BLOCK", 3)
    assert_allclose(scpf.infer(Plain(), scans).objects, whole, atol=1e-9)


def test_a_known_object_is_smoothed_as_by_the_joint_normal_law():
    class Known(Plain):
        birth, survival, motion = None, 1.0, scpf.Brownian(0.5)
        objects = scpf.GaussianMixture([1.0], [[0.0, 0.0]], [4 * np.eye(2)])

    times, seen = np.array([0, 1, 3, 3.5, 6]), np.array([True, False, True, True, False])
    points, spread = np.random.default_rng(0).normal(size=(5, 2)), np.array([0.5, 0, 1, 0, 0])
    scans = [
        scpf.Scan(t, x[None][: int(on)], np.full((int(on), 1), sd))
        for t, x, on, sd in zip(times, points, seen, spread, strict=True)
    ]
    prior = 4 + 0.25 * np.minimum.outer(times, times)
    gain = prior[:, seen] @ np.linalg.inv((prior + np.diag(1 + spread**2))[np.ix_(seen, seen)])
    rows = scpf.infer(Known(), scans).objects
    assert_allclose(rows[["x", "y"]], gain @ points[seen], atol=1e-9)
    assert_allclose(rows.x_sd**2, np.diag(prior - gain @ prior[seen]), atol=1e-9)


def test_a_track_across_the_seam_of_a_bearing_stays_one():
    class Radar(Plain):
        measurement = scpf.RangeBearing((1.0, 0.01))

        def sensor(self, parent, scan):
            return scpf.Sensor(self.measurement, 0.9, scpf.Clutter(scpf.Poisson(0.1), 1e-3))

    rng, y = np.random.default_rng(0), np.linspace(-20, 20, 21)
    readings = rng.normal(np.c_[np.hypot(100, y), np.arctan2(y, -100)], [1, 0.01])
    result = scpf.infer(Radar(), [scpf.Scan(t, x[None]) for t, x in enumerate(readings)])
    assert (result.tables["associations"].label == 0).all()
    assert abs(result.objects[["x", "y"]].to_numpy() - np.c_[0 * y - 100, y]).max() < 1.5


def test_an_objects_deviation_includes_that_of_the_parent():
    class Biased(Plain):
        def initial(self):
            return {"bias": pyro.sample("bias", dist.Normal(torch.zeros(2), 5.0).to_event(1))}

        def sensor(self, parent, scan):
            self.measurement = scpf.Position(1.0, parent["bias"])
            return super().sensor(parent, scan)

    # Nothing tells the bias from the objects' places, so it keeps its prior.
    assert scpf.infer(Biased(), scene()[0]).objects.x_sd.median() == pytest.approx(5, rel=0.35)


def test_detections_are_named_as_given_though_a_model_drops_some():
    class Choosy(Plain):
        def prepare(self, scans, options):
            return [scan.select(scan.detections[:, 0] < 100) for scan in scans]

    scans, _, owners = scene()
    table = scpf.infer(Choosy(), scans).tables["associations"]
    assert table.detection.tolist() == np.flatnonzero(owners >= 0).tolist()
    assert table.label.tolist() == owners[owners >= 0].tolist()


def test_a_model_that_lists_its_own_objects_keeps_them_and_no_object_is_no_trouble():
    class Own(Plain):
        def refine(self, result, scans):
            return replace(result, objects=result.objects[:3])

    assert len(scpf.infer(Own(), scene()[0][:9]).objects) == 3
    result = scpf.infer(Plain(), [scpf.Scan(t, torch.zeros(0, 2)) for t in range(3)])
    assert result.objects.empty
    assert result.tables["associations"].empty


def test_a_cap_that_the_smoothing_alone_reaches_is_warned_of():
    class Crowded(Plain):
        def sensor(self, parent, scan):
            return scpf.Sensor(self.measurement, 0.9, scpf.Clutter(scpf.Poisson(2.0), 1e-4))

    scans = [scpf.Scan(t, [[0.0, 0.0], [0.0, 2.0], [2.0, 0.0]]) for t in range(5)]
    free = scpf.infer(Crowded(), scans, filter="phd")
    cap = int(free.diagnostics["components"].max()) + 1
    added = set(scpf.infer(Crowded(), scans, filter="phd", max_components=cap).warnings)
    (warning,) = added - set(free.warnings)
    assert "in smoothing the objects" in warning


def test_a_long_track_leaves_its_earlier_neighbour_its_detections():
    class Walking(Plain):
        motion = scpf.Brownian(1.5)
        measurement = scpf.Position(0.1)

    rng, times = np.random.default_rng(0), np.arange(120)
    places = rng.normal(np.where(times[:, None] < 20, [0, 0], [16, 0]), 0.1)
    seen = (times < 20) | (times >= 30)
    scans = [scpf.Scan(float(t), places[t][None][: int(seen[t])]) for t in times]
    labels = scpf.infer(Walking(), scans).tables["associations"].label
    assert labels.tolist() == [0] * 20 + [1] * 90


def test_a_crowd_is_pruned_harder_but_never_to_the_weight_of_a_new_track():
    def prune(hypotheses, newborn, label=0):
        weights, means = torch.full((1, hypotheses), 2 / hypotheses), torch.zeros(1, hypotheses, 1)
        labels = torch.full((1, hypotheses), label)
        mixture = scpf.GaussianMixture(weights, means, torch.eye(1), labels)
        return lineage._for_crowds(scpf.Reduction(), mixture, np.array([newborn]), np.ones(1)).prune

    usual = scpf.Reduction().prune
    assert prune(500, 0.5) > prune(500, 1e-3) > usual and prune(500, 1e-3) < 1e-3
    assert prune(20, 0.5) == prune(500, 0.5, label=-1) == usual
