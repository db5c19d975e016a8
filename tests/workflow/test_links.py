"""The probability of each link of a track, against exact sums and simulated scenes."""

from itertools import permutations

import numpy as np
import pandas as pd
import pytest
from scipy.stats import multivariate_normal

import scpf_torch as scpf
from experiments import links
from scpf_torch.smoothing.trajectories.rivals import log_odds_against

SQUARE = [-50, 50, -50, 50]


def test_the_odds_against_two_pairs_with_a_free_node_are_those_of_all_matchings():
    weights = np.array([[50.0, 20.0, 3.0], [30.0, 40.0, 0.0]])  # the third right node is free
    left, right = np.nonzero(weights)
    odds = np.exp(log_odds_against(left, right, np.log(weights[left, right]), np.array([0, 1])))
    padded = np.c_[weights, np.ones(2)]  # index 3 stands for no partner
    total = {x: padded[0, x[0]] * padded[1, x[1]] for x in [*permutations(range(4), 2), (3, 3)]}
    kept = sum(weight for x, weight in total.items() if x[0] == 0)
    assert 1 / (1 + odds[0]) == pytest.approx(kept / sum(total.values()), rel=0.01)


class Walkers(scpf.Model):
    filter, survival, motion = "pmb", 1.0, scpf.Brownian(1.0)
    birth = scpf.UniformBirth(SQUARE, scpf.Poisson(1e-6), initial=scpf.Poisson(2.0))

    def sensor(self, parent, scan):
        return scpf.Sensor(scpf.Position(0.2), 0.99, scpf.Clutter(scpf.Poisson(1e-6), 1e-4))


@pytest.mark.parametrize("gap", [0, 3])
def test_two_walkers_that_meet_have_the_exact_probability_of_not_having_swapped(gap):
    apart, times = np.array([4.5, 3.0, 0.6, 0.5, 3.0, 4.5]), np.array([0, 1, 2, 3, 4, 5])
    times[3:] += gap
    paths = np.stack([apart, -apart])
    seen = {t: [[x, 0.0], [-x, 0.0]] for t, x in zip(times, apart, strict=True)}
    scans = [
        scpf.Scan(float(t), np.reshape(seen.get(t, []), (-1, 2))) for t in range(times[-1] + 1)
    ]
    model = Walkers()
    if gap:
        clutter = scpf.Clutter(scpf.Poisson(1e-6), 1e-4)
        model.sensor = lambda parent, scan: scpf.Sensor(scpf.Position(0.2), 0.7, clutter)
    table = scpf.infer(model, scans).tables["associations"]
    walk = multivariate_normal(cov=1e6 + np.minimum.outer(times, times) + 0.04 * np.eye(6))
    sides = np.array(list(np.ndindex(*[2] * 6)))  # every association of two objects
    density = walk.pdf(paths[sides, range(6)]) * walk.pdf(paths[1 - sides, range(6)])
    exact = density @ (sides[:, 1:] == sides[:, :-1]) / density.sum()
    found = table["link_probability"].to_numpy()[::2]
    assert np.isnan(found[0]) and exact.min() < 0.85
    assert found[1:] == pytest.approx(exact, abs=0.03)


@pytest.mark.slow
def test_links_in_a_crowd_are_wrong_about_as_often_as_they_say():
    drawn = (links.scene(links.KINDS["diffusing"], seed) for seed in (50, 51, 52))
    found = pd.concat(links.links(scpf.infer(model, scans), truth) for model, scans, truth in drawn)
    expected, wrong = (1 - found["link_probability"]).sum(), found["wrong"].sum()
    assert expected > 50 and 0.6 < wrong / expected < 1.4
    assert found["wrong"][found["link_probability"] > 0.99].sum() < wrong / 10
