import numpy as np
import pytest
from scpf_torch.models.slam import Slam

import scpf_torch as scpf
from scpf_torch.inference.gaussian import passive
from scpf_torch.inference.sampled import guides

FAR = 100 + 4.0 * np.stack(np.divmod(np.arange(2000), 40), -1)


@pytest.fixture(scope="module")
def scene():
    """Once round a loop, so that the first landmarks leave the view and come back."""
    world, blanks = Slam.example(Slam.Settings(detection=0.7), 56)
    return world, scpf.simulate(world, blanks).scans


def mapper(world, set_aside=True, **options):
    model = Slam(world.settings, world.odometry)
    model.set_aside = set_aside
    return scpf.Filter(model, history=True, **options)


def follow(tracker, scans):
    for scan in scans:
        tracker.step(scan)
    return tracker.result()


def test_setting_aside_changes_neither_the_path_nor_the_map(scene, monkeypatch):
    monkeypatch.setattr(passive, "BATCH", 3)
    world, scans = scene
    trackers = mapper(world, False), mapper(world)
    plain, shelved = (follow(tracker, scans) for tracker in trackers)
    assert shelved.diagnostics["components"].iloc[-1] < 0.7 * plain.diagnostics["components"].max()
    assert shelved.parent.to_numpy() == pytest.approx(plain.parent.to_numpy(), abs=0.02)
    assert shelved.counts.to_numpy() == pytest.approx(plain.counts.to_numpy(), rel=0.01)
    maps = [
        x.objects[x.objects["time"] == scans[-1].time].sort_values("label")[["x", "y", "x_sd"]]
        for x in (plain, shelved)
    ]
    assert maps[1].to_numpy() == pytest.approx(maps[0].to_numpy(), abs=0.03)
    counts = [tracker.count_in([0, 20, -20, 20]) for tracker in trackers]
    assert counts[1] == pytest.approx(counts[0], rel=0.01)


def test_a_restored_filter_has_its_shelf(scene, monkeypatch):
    monkeypatch.setattr(passive, "BATCH", 3)
    world, scans = scene
    first, second = mapper(world), mapper(world)
    for scan in scans[:25]:
        first.step(scan)
    second.restore(first.state())
    results = [follow(tracker, scans[25:30]) for tracker in (first, second)]
    assert results[0].objects.equals(results[1].objects)


def test_a_large_map_out_of_view_is_counted_and_reported_but_not_filtered(scene):
    world, scans = scene
    model = Slam(world.settings, world.odometry)
    model.objects = scpf.GaussianMixture(np.ones(len(FAR)), FAR, 0.01 * np.eye(2))
    result = follow(scpf.Filter(model, history=True, max_components=500), scans[:5])
    assert result.diagnostics["components"].max() < 50
    assert result.counts["mean"].min() > len(FAR)
    assert (result.objects["x"] > 99).sum() == len(FAR)


def test_objects_that_move_or_die_cannot_be_set_aside(scene):
    model = Slam(scene[0].settings, scene[0].odometry)
    model.survival = 0.9
    with pytest.raises(scpf.InputError, match="survival of 1"):
        scpf.Filter(model)


def test_the_guide_proposes_the_same_from_the_landmarks_in_view_as_from_all(scene, monkeypatch):
    world, scans = scene
    model = Slam(world.settings, world.odometry)
    model.objects = scpf.GaussianMixture(np.ones(len(FAR)), FAR, 0.01 * np.eye(2))

    def path():
        tracker = scpf.Filter(model, history=True, method="guided", particles=8)
        return follow(tracker, scans[:6]).parent.to_numpy()

    from_view = path()
    monkeypatch.setattr(guides, "_detectable", lambda terms: None)
    assert from_view == pytest.approx(path(), abs=1e-8)
