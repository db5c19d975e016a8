"""The multi-Bernoulli update against sums over every association."""

import itertools
import math

import pytest
import torch
from scipy.stats import norm

import scpf_torch as scpf
from scpf_torch.calibration.marginal import fitting_program
from scpf_torch.daughter.bernoulli import match
from scpf_torch.parent.laplace import LaplaceEngine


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
    assert found[0].tolist() == pytest.approx([x / total for x in chances], rel=1e-5)
    assert float(found[3]) == pytest.approx(math.log(total))


class Lone(scpf.Model):
    objects = scpf.GaussianMixture([0.5], [[0.0]], [[[1.0]]])
    survival = 0.9
    reduction = scpf.Reduction(prune=0)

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

    engine = LaplaceEngine(fitting_program(Lone(), method="laplace"), smooth=False)
    assert [engine.step(scan) for scan in scans][-1].log_evidence == pytest.approx(exact)
