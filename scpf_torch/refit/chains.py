"""Integrating out the states of many linear Gaussian Markov chains, for several right-hand sides.

This is the two-filter smoother in information form (Mayne 1966): a backward pass gathers what the
later observations say about each state, and a forward pass applies it. It inverts neither the
motion's noise nor an observation's information, both of which are often singular. Beside the
means it gives what the gradient of the log determinant needs, which the track smoother does not.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from scpf_torch.kernels.compiled.jit import Floats, Integers


class Chains(NamedTuple):
    """L states of length D, in the order of chain and then time, with C right-hand sides.

        x = transition x_before + offset + N(0, noise)
        log p(observations | x) = pull' x - x' information x / 2 + a constant

    Attributes:
        starts: (I + 1,) chain i has the states from `starts[i]` to `starts[i + 1]`.
        transition, noise, information: (L, D, D). A chain's first transition is zero.
        offset, pull: (L, D, C).
    """

    starts: Integers
    transition: Floats
    offset: Floats
    noise: Floats
    information: Floats
    pull: Floats


class Posterior(NamedTuple):
    """The states of `Chains`, given all their observations.

    Attributes:
        mean: (L, D, C).
        covariance: (L, D, D).
        multiplier: (L, D, C) `noise` times this is the posterior mean of the step's noise.
        ahead: (L, D, D) the information that this and later observations hold about the state
            before its step's noise is added.
    """

    mean: Floats
    covariance: Floats
    multiplier: Floats
    ahead: Floats


def solve(chains: Chains) -> Posterior:
    """The posterior of every chain. Each step of the two loops serves all the chains at once."""
    starts, transition, offset, noise = chains[:4]
    lengths, eye = np.diff(starts), np.eye(noise.shape[-1])
    levels = [starts[:-1][lengths > k] + k for k in range(lengths.max(initial=0))]
    information, pull = chains.information.copy(), chains.pull.copy()
    shrink, ahead = np.empty_like(noise), np.empty_like(noise)
    for depth in range(len(levels) - 1, -1, -1):
        rows = levels[depth]
        known = information[rows]
        shrink[rows] = kept = np.linalg.inv(eye + noise[rows] @ known)
        passed = known @ kept
        ahead[rows] = passed = (passed + passed.mT) / 2
        if depth:
            back = transition[rows].mT
            information[rows - 1] += back @ passed @ back.mT
            pull[rows - 1] += back @ (kept.mT @ pull[rows] - passed @ offset[rows])
    gain, mean, covariance = shrink @ transition, shrink @ (offset + noise @ pull), shrink @ noise
    for rows in levels[1:]:
        carry = gain[rows]
        mean[rows] += carry @ mean[rows - 1]
        covariance[rows] += carry @ covariance[rows - 1] @ carry.mT
    # Equal to pull - information mean, which would lose its digits where the noise is wide.
    predicted = transition @ np.roll(mean, 1, 0) + offset
    return Posterior(mean, covariance, shrink.mT @ pull - ahead @ predicted, ahead)
