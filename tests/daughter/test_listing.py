"""Which components of an intensity are listed as objects."""

import numpy as np
import pytest
import torch

import scpf_torch as scpf

NOTHING = torch.zeros(0, 2)


class Still(scpf.Model):
    birth = scpf.UniformBirth([0, 100, 0, 100], scpf.Poisson(0.1), initial=scpf.Poisson(2.0))
    detection = 0.9

    def sensor(self, parent, scan):
        clutter = scpf.Clutter(scpf.Poisson(0.1), region=[0, 100, 0, 100])
        return scpf.Sensor(scpf.Position(0.5), self.detection, clutter)


def listed(model, filter, *scans, resume_at=None):
    tracker, found = scpf.Filter(model, filter=filter), []
    for time, points in enumerate(scans):
        if time == resume_at:
            state, tracker = tracker.state(), scpf.Filter(model, filter=filter)
            tracker.restore(state)
        found.append(tracker.step(scpf.Scan(time, points)).objects)
    return found


@pytest.mark.parametrize("filter", ["phd", "so-phd", "cphd", "pmb"])
def test_an_established_object_is_listed_through_a_miss_but_not_for_ever(filter):
    both, one = [[20.0, 20.0], [70.0, 70.0]], [[70.0, 70.0]]
    found = listed(Still(), filter, *[both] * 4, one, both, *[one] * 5, resume_at=4)
    assert [sorted(x.labels) for x in found[3:6]] == [[0, 1]] * 3
    assert found[4].weights.min() > 0.5
    assert np.sort(found[4].means, 0) == pytest.approx(np.array(both))
    assert found[-1].means == pytest.approx(np.array(one))


def test_two_objects_in_one_component_are_listed_twice_and_one_that_is_often_missed_once():
    pair = listed(Still(), "phd", *[[[20.0, 20.0], [20.1, 20.0]]] * 5)[-1]
    assert len(set(pair.labels)) == 2
    faint = Still()
    faint.detection = 0.5
    (weight,) = listed(faint, "phd", *[[[20.0, 20.0]]] * 8)[-1].weights
    assert weight > 1.9


@pytest.mark.parametrize("filter", ["phd", "so-phd", "cphd", "pmb"])
def test_a_birth_component_is_listed_only_once_it_is_detected(filter):
    model = Still()
    model.birth = scpf.GaussianBirth(scpf.GaussianMixture([8.0], [[50, 50]], [400 * np.eye(2)]))
    first, second = listed(model, filter, NOTHING, [[40.0, 60.0]])
    assert len(first.labels) == 0
    assert second.means == pytest.approx(np.array([[40, 60]]), abs=0.1)


@pytest.mark.parametrize("filter", ["phd", "pmb"])
def test_a_score_weighs_the_odds_that_a_detection_is_false(filter):
    scan = scpf.Scan(0, [[20.0, 20.0], [70.0, 70.0]], extras={"score": [0.5, 0.02]})
    weights = scpf.Filter(Still(), filter=filter).step(scan).mixture.weights
    assert (weights / (1 - weights)).tolist() == pytest.approx([18, 18 / 49])
    with pytest.raises(scpf.InputError, match="score"):
        scpf.Filter(Still()).step(scpf.Scan(0, [[1.0, 1.0]], extras={"score": [37.0]}))
