import numpy as np
import pytest

from experiments.paper.scenes import make_scene
from scpf_torch.errors import InputError


@pytest.mark.parametrize(("experiment", "after"), [("2.1", 1), ("2.2", 30)])
def test_count_changes_at_time_15(experiment, after):
    scene = make_scene(experiment, 0)
    assert scene.recording.times.tolist() == list(range(1, 31))
    assert scene.alive.sum(axis=1).tolist() == [15] * 14 + [after] * 16


def test_experiment_1_has_the_stated_rates_and_noises():
    scene = make_scene("1", 0, scans=400)
    real, scans = scene.labels >= 0, scene.recording.scan_of_point
    assert scene.alive[100:].sum(axis=1).mean() == pytest.approx(4 / 0.05, rel=0.1)
    assert real.sum() / scene.alive.sum() == pytest.approx(0.99, abs=0.003)
    assert (~real).sum() / 400 == pytest.approx(10, rel=0.05)
    seen = scene.objects[scans[real], scene.labels[real]] + scene.sensor_path[scans[real]]
    assert np.std(scene.recording.points[real] - seen) == pytest.approx(0.1, rel=0.02)
    # A second difference is the mean of two accelerations.
    for path, noise in ((scene.objects, 0.3), (scene.sensor_path, 0.2)):
        assert np.nanstd(np.diff(path, 2, axis=0)) == pytest.approx(noise / 2**0.5, rel=0.1)


def test_errors_of_the_bound_have_the_spread_that_it_states():
    scores = []
    for seed in range(150):
        scene = make_scene("2.2", seed, scans=17)
        bound = scene.bound()
        scores.append((bound.mean - scene.sensor_path)[1:] / bound.sd[1:, None])
    np.testing.assert_allclose(np.std(scores, axis=(0, 2)), 1, atol=0.15)


def test_given_path_is_used_and_must_be_long_enough():
    path = np.outer(np.arange(30), [0.1, -0.2])
    np.testing.assert_array_equal(make_scene("2.1", 0, sensor_path=path).sensor_path, path)
    with pytest.raises(InputError, match="needs 100"):
        make_scene("1", 0, sensor_path=path)
