"""Belief propagation over the matchings of one particle's tracks, as in `eager/belief.py`."""

from __future__ import annotations

import math

import numpy as np

from scpf_torch.kernels.compiled.jit import Floats, Integers, inner, leaf, shared
from scpf_torch.kernels.compiled.past import Graph, revise
from scpf_torch.kernels.compiled.reduce import Mixture
from scpf_torch.kernels.compiled.terms import Shares, Terms, Weights
from scpf_torch.kernels.interface import LEAST_BACKGROUND, MESSAGE_ROUNDS, MESSAGE_TOLERANCE, TINY


@inner
def weigh_tracks(
    n: int, prior: Mixture, terms: Terms, pairs: Integers, weights: Weights, shares: Shares
) -> None:
    """Turn the `weights` of pairs and newborn, as parts of a_z, into posterior weights."""
    (missed, paired, newborn), labels = weights, prior.labels
    components, size, number = len(missed), len(newborn), len(paired)
    objects = terms.object_mean[shared(n, len(terms.object_mean))]
    clutter = terms.clutter_mean[shared(n, len(terms.clutter_mean))]
    density = terms.clutter_density[shared(n, len(terms.clutter_density))]
    log_sum = terms.log_objects[shared(n, len(terms.log_objects)), 0]
    log_sum += terms.log_clutter[shared(n, len(terms.log_clutter)), 0]

    # A track is known by its first component, and -1 stands for the Poisson part.
    track, found, detected = np.empty(components, np.int64), terms.found[n], 0.0
    for j in range(components):
        goes_on = j > 0 and labels[j] == labels[j - 1]
        track[j] = -1 if labels[j] < 0 else track[j - 1] if goes_on else j
        detected += objects * found[j] if labels[j] >= 0 else 0.0
        if detected > 0 and (j + 1 == components or labels[j + 1] != labels[j]):
            log_sum += detected / (1 + detected) - math.log1p(detected)
            detected = 0.0

    background, latest = np.empty(size), np.empty(size, np.int64)
    for z in range(size):
        background[z], latest[z] = objects * newborn[z] + clutter * density[z], -1
    edge_of, edges = np.empty(number, np.int64), np.empty((number, 2), np.int64)
    odds, used = np.empty(number), 0
    for p in range(number):
        t, z = track[pairs[p, 0]], pairs[p, 1]
        if t < 0:
            background[z] += objects * paired[p]
            continue
        if latest[z] < 0 or edges[latest[z], 0] != t:
            latest[z], edges[used, 0], edges[used, 1], odds[used] = used, t, z, 0.0
            used += 1
        edge_of[p] = latest[z]
        odds[latest[z]] += objects * paired[p]

    claim, offer = np.empty(used), np.empty(used)
    by_track, by_slot = np.empty(components), np.empty(size)
    log_sum += _pass_messages(edges, odds, background, claim, offer, by_track, by_slot)
    gain = objects if log_sum > -math.inf else 0.0
    shares.log_likelihood[n], shares.miss_gain[n] = log_sum, gain

    for j in range(components):
        missed[j] = gain * terms.missed[n, j]
    for p in range(number):
        paired[p] *= gain
    if gain > 0:
        graph = Graph(track, pairs, edge_of, edges, offer, background)
        revise(prior.weights, terms.history[n], graph, missed, paired, by_slot)
    for z in range(size):
        newborn[z] *= gain / by_slot[z]
        shares.from_object[n, z] = 1 - clutter * density[z] / by_slot[z] if gain > 0 else 0.0


@leaf
def _pass_messages(
    edges: Integers,
    odds: Floats,
    background: Floats,
    claim: Floats,
    offer: Floats,
    by_track: Floats,
    by_slot: Floats,
) -> float:
    """Fill in the last four arguments, and return Bethe's log of the sum over matchings."""
    number, possible = len(claim), True
    for z in range(len(by_slot)):
        by_slot[z] = background[z]
    for e in range(number):
        claim[e] = odds[e]
        by_slot[edges[e, 1]] += odds[e]
    for z in range(len(by_slot)):
        possible &= by_slot[z] > 0
        floor = max(background[z], LEAST_BACKGROUND * by_slot[z], TINY)
        by_slot[z] += floor - background[z]
        background[z] = floor

    for _ in range(MESSAGE_ROUNDS):
        for t in range(len(by_track)):
            by_track[t] = 1.0
        for e in range(number):
            z = edges[e, 1]
            offer[e] = 1 / max(by_slot[z] - claim[e], background[z] / 2)
            by_track[edges[e, 0]] += odds[e] * offer[e]
        for z in range(len(by_slot)):
            by_slot[z] = background[z]
        settled = True
        for e in range(number):
            new = odds[e] / max(by_track[edges[e, 0]] - odds[e] * offer[e], 0.5)
            settled &= abs(new - claim[e]) <= MESSAGE_TOLERANCE * claim[e]
            claim[e] = new
            by_slot[edges[e, 1]] += new
        if settled:
            break

    log_sum = 0.0
    for t in range(len(by_track)):
        log_sum += math.log(by_track[t]) if by_track[t] > 1 else 0.0
    for z in range(len(by_slot)):
        log_sum += math.log(by_slot[z])
    for e in range(number):
        log_sum -= math.log1p(claim[e] * offer[e])
    return log_sum if possible else -math.inf
