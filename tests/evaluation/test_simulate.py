import numpy as np
from numpy.testing import assert_allclose

import scpf_torch as scpf
from tests.scenes import Walk


def test_gaussian_births_follow_their_mixture_though_many_scans_have_none():
    model = Walk(clutter=0.0)
    sources = scpf.GaussianMixture([0.25, 0.75], [[0.0, 0.0], [50.0, 0.0]], np.diag([1.0, 4.0]))
    model.birth, model.survival = scpf.GaussianBirth(sources), 0.0
    objects = scpf.simulate(model, np.int64(400)).objects
    assert_allclose(objects["frame"].nunique() / 400, 1 - np.exp(-1), atol=0.07)
    assert_allclose((objects["x"] > 25).mean(), 0.75, atol=0.07)
    assert_allclose(objects["y"].std(), 2, rtol=0.1)


def test_a_scan_holds_the_detected_objects_moved_by_the_parent():
    truth = scpf.simulate(Walk(objects=300, detection=0.5, clutter=0.0), 3)
    objects = truth.objects.query("frame == 2")[["x", "y"]].to_numpy()
    points = truth.scans[2].detections.numpy() - truth.parent.iloc[2, 1:].to_numpy()
    distances = np.linalg.norm(points[:, None] - objects, axis=-1).min(1)
    assert_allclose(len(points) / len(objects), 0.5, atol=0.09)
    assert_allclose(np.sqrt(np.mean(distances**2) / 2), 0.1, rtol=0.15)
