"""The multi-Bernoulli update against sums over every association."""

import itertools
import math

import pytest
import torch
from scipy.stats import norm

import scpf_torch as scpf
from scpf_torch.daughter.filters import FILTERS
from scpf_torch.kernels.eager.belief import match


def test_belief_propagation_is_exact_where_the_pairs_form_no_loop():
    pairs = [(0, 0, 30.0), (0, 1, 2.0), (1, 1, 7.0), (2, 1, 0.4), (2, 2, 900.0)]
    background = [0.5, 0.1, 2.0, 0.3]
    total, chances = 0.0, [0.0] * len(pairs)
    for used in itertools.product((0, 1), repeat=len(pairs)):
        chosen = list(itertools.compress(pairs, used))
        tracks, slots = {pair[0] for pair in chosen}, {pair[1] for pair in chosen}
        if len(tracks) == len(slots) == len(chosen):
            weight = math.prod(pair[2] for pair in chosen)
            weight *= math.prod(b for z, b in enumerate(background) if z not in slots)
            total += weight
            chances = [x + weight * on for x, on in zip(chances, used, strict=True)]
    track, slot, odds = torch.tensor(pairs, dtype=torch.float64).T
    found = match(odds, track.long(), slot.long(), odds.new_tensor([background]), 3)
    wishes = odds * found[0]
    marginals = wishes / (1 + track.long().bincount(wishes))[track.long()]
    assert marginals.tolist() == pytest.approx([x / total for x in chances], rel=1e-5)
    assert float(found[1]) == pytest.approx(math.log(total))


class Lone(scpf.Model):
    birth = scpf.GaussianBirth(
        scpf.GaussianMixture([1], [[0.0]], [[[1.0]]], labels=torch.tensor([0])),
        scpf.Poisson(0.0),
        scpf.Poisson(0.5),
    )
    survival = 0.9
    reduction = scpf.Reduction(prune=0, merge=0)

    def sensor(self, parent, scan):
        return scpf.Sensor(scpf.Position(0.5, axes=1), 0.6, scpf.Clutter(scpf.Poisson(2.0), 0.01))


def test_an_object_outlives_a_miss_as_the_exact_posterior_says():
    scans = [scpf.Scan(t, torch.tensor(x).view(-1, 1)) for t, x in enumerate([[1.0], [], [0.5]])]
    # The first detection is clutter or one of a Poisson number of objects; so is the last.
    first, last = 0.5 * 0.6 * norm.pdf(1, 0, 1.25**0.5), norm.pdf(0.5, 0, 1.25**0.5)
    again = 0.9 * 0.4 * 0.9 * 0.6 * norm.pdf(0.5, 0.8, 0.45**0.5)
    never = 0.1 + 0.9 * 0.4 * (0.1 + 0.9 * 0.4)
    late = 0.02 + 0.5 * 0.36**2 * 0.6 * last
    silence = -3 * 2.0 - 0.5 * 0.6 * (1 + 0.36 + 0.36**2)
    exact = silence + math.log(first * again + (first * never + 0.02) * late)
    assert float(scpf.log_likelihood(Lone(), scans)) == pytest.approx(exact)

    for method in ("bootstrap", "laplace"):
        result = scpf.infer(Lone(), scans, filter="pmb", method=method, particles=2)
        assert result.log_evidence == pytest.approx(exact)


class Known(Lone):
    birth, survival = None, 1.0
    objects = scpf.GaussianMixture([1.0, 0.5, 3.0], [[0.0], [100.0], [200.0]], [[[1.0]]])


@pytest.mark.parametrize("backend", ["torch", "numba"])
def test_a_known_object_of_weight_at_most_one_is_a_track_and_a_heavier_one_is_poisson(backend):
    tracker = scpf.Filter(Known(), filter="pmb", particles=1, backend=backend)
    estimate = tracker.step(scpf.Scan(0, torch.zeros(0, 1)))
    left = 0.5 * 0.4 / (1 - 0.5 * 0.6)
    assert estimate.log_evidence == pytest.approx(math.log(0.4 * 0.7) - 3 * 0.6 - 2)
    assert estimate.count_mean == pytest.approx(1 + left + 1.2)
    assert estimate.count_variance == pytest.approx(left * (1 - left) + 1.2)
    assert estimate.objects.means.tolist() == [[0.0]]
    assert tracker.count_in([0, 50]) == pytest.approx((0.5, 0.25))
    assert tracker.count_in([50, 300]) == pytest.approx((left + 1.2, left * (1 - left) + 1.2))


def test_a_track_keeps_distant_hypotheses_apart_and_is_listed_once_with_their_spread():
    class One(Known):
        objects = scpf.GaussianMixture([1.0], [[0.0]], [[[25.0]]])
        reduction = scpf.Reduction()

    tracker = scpf.Filter(One(), filter="pmb", particles=1)
    estimate = tracker.step(scpf.Scan(0, [[-4.0], [4.1]]))
    assert (estimate.mixture.weights > 0.3).sum() == 2
    listed = FILTERS["pmb"].objects(estimate.mixture)
    assert listed.weights.tolist() == pytest.approx([1])
    assert listed.means.item() == pytest.approx(-4, abs=1)
    assert listed.covariances.item() > 4**2
