"""The posterior of one scan by brute force, sharing no code with the library."""

import itertools
import math
from collections import Counter

import numpy as np
from scipy import stats


def enumerate_scan(rho, clutter_rho, miss, yields, clutter_density):
    """Sum over the number of objects, and over every map from detections to objects or clutter.

    `miss` is one object's chance to be missed, and `yields` (M,) its density at each detection.
    Returns the likelihood and the posterior of (number of objects, which detections are theirs).
    """
    joint, size = Counter(), len(yields)
    for objects, chance in enumerate(rho):
        for source in itertools.product(range(-1, objects), repeat=size):
            real = [index for index in source if index >= 0]
            false = size - len(real)
            if len(set(real)) == len(real) and false < len(clutter_rho):
                term = chance * miss ** (objects - len(real))
                term *= clutter_rho[false] * math.factorial(false) * clutter_density**false
                term *= math.prod(yields[z] for z in range(size) if source[z] >= 0)
                joint[objects, tuple(index >= 0 for index in source)] += term
    likelihood = sum(joint.values())
    return likelihood, {case: term / likelihood for case, term in joint.items()}


def panjer_pmf(mean, variance, size):
    """The law that docs/mathematics.md gives a mean and a variance, from SciPy's."""
    counts, p = np.arange(size), 1 - variance / mean
    if p < 0:
        return stats.nbinom.pmf(counts, -mean / p, 1 / (1 - p))
    trials, part = divmod(mean / p, 1)
    low, high = (stats.binom.pmf(counts, n, p) for n in (trials, trials + 1))
    return (1 - part) * low + part * high
