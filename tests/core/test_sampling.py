"""Time steps, skipped frames and rounded coordinates are found in any unit."""

import math

import numpy as np
import pytest

import scpf_torch as scpf
from scpf_torch.core.sampling import noise_floor, rounding_step, without_skipped_frames


@pytest.mark.parametrize(("scale", "origin"), [(1, 0), (0.1613, 7.3), (1e-9, 0), (250, -3e6)])
@pytest.mark.parametrize("count", [10, 50_000])
def test_the_rounding_step_follows_the_unit(scale, origin, count):
    points = np.random.default_rng(count).uniform(0, 300, (count, 2))
    points[:, 0] = points[:, 0].round()
    assert rounding_step(points * scale + origin) == pytest.approx([scale, 0], rel=1e-6, abs=0)


def test_pixels_are_found_after_conversion_and_printing():
    pixels = np.random.default_rng(0).integers(0, 256, (400, 1))
    assert rounding_step((pixels * 0.1613).round(3)) == pytest.approx([0.1613], rel=0.01)
    assert noise_floor(pixels.astype(float)) == pytest.approx([12**-0.5])


def test_measured_values_are_seldom_taken_for_a_grid():
    rng = np.random.default_rng(1)
    found = [rounding_step(rng.normal(size=(n, 50))) for n in (2, 3, 4, 6, 10, 30, 300)]
    assert np.count_nonzero(found) <= 1


def frames(filled, sensors=(None,)):
    scans = [
        scpf.Scan(t, np.ones((int(filled(t, name)), 2)), sensor=name)
        for t in range(3, 100)
        for name in sensors
    ]
    return scpf.Recording.from_scans(scans)


def test_frames_between_the_examined_ones_are_dropped():
    kept, note = without_skipped_frames(frames(lambda t, _: t % 6 == 3 and t != 15))
    assert kept.times.tolist() == list(range(3, 100, 6))
    assert np.diff(kept.starts).tolist() == [1, 1, 0] + [1] * 14
    assert "steps of 6" in note


def test_a_step_need_not_be_whole_and_each_sensor_has_its_own():
    kept, note = without_skipped_frames(frames(lambda t, _: t % 5 in (0, 3)))
    assert np.diff(kept.starts).min() == 1 and "2.5" in note
    kept, _ = without_skipped_frames(frames(lambda t, name: name == "a" or t % 4 == 0, "ab"))
    assert [kept.sensors.count(name) for name in "ab"] == [97, 24]


def test_frames_that_are_empty_by_chance_stay():
    rng = np.random.default_rng(2)
    for share in np.repeat([0.04, 0.2, 0.6], 5):
        recording = frames(lambda t, _, share=share: rng.random() < share)
        assert without_skipped_frames(recording) == (recording, "")


@pytest.mark.parametrize("step", [1e-9, 1e-5, 0.04, 1, 1e9])
def test_an_estimated_survival_holds_in_any_unit_of_time(step):
    empty = scpf.SceneSettings()
    settings = empty.replace(**empty.survival_for(0.01 / step, step))
    assert settings.survival_over(step) == pytest.approx(math.exp(-0.01), rel=1e-9)
    assert (settings.survival_time == 1) == (step in (0.04, 1))


def test_a_given_survival_stays_per_unit_of_time():
    assert scpf.SceneSettings(survival=0.5).survival_for(1e3, 1e-5) == {}
    assert scpf.SceneSettings(survival=0.5).survival_over(2) == 0.25


@pytest.mark.parametrize("backend", ["numba", "torch"])
def test_survival_refers_to_the_survival_time_in_the_filter_and_the_likelihood(backend):
    class Stars(scpf.Model):
        def __init__(self, unit):
            self.survival, self.survival_time = 0.8, unit
            self.birth = scpf.UniformBirth([0, 9], scpf.Poisson(1 / unit), initial=scpf.Poisson(2))

        def sensor(self, parent, scan):
            return scpf.Sensor(scpf.Position(0.1, axes=1), 0.7, scpf.Clutter(scpf.Poisson(1), 0.1))

    found = []
    for unit in (1.0, 1e-7):
        scans = [scpf.Scan(t * unit, [[2.0], [5.0]][: 2 - t % 2]) for t in (0, 1, 2, 5, 6)]
        result = scpf.infer(Stars(unit), scans, backend=backend)
        evidence = scpf.log_likelihood(Stars(unit), scans, backend=backend).item()
        found.append([*result.counts["mean"], *result.objects["weight"], evidence])
    assert found[1] == pytest.approx(found[0])
