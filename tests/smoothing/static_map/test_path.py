"""The path's smoother against dense linear algebra, and the fit of its prior."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import multivariate_normal

from scpf_torch.smoothing.static_map.path import Known, PathPrior, Series, find_jumps, fit_prior


def covariance(series, prior):
    """The prior's covariance of the path, from how each random number moves it."""
    times, dt = series.times - series.times[0], np.nan_to_num(series.dt)
    after = np.tril(np.ones((len(times), len(times))))
    steps = after * np.sqrt(np.nan_to_num(series.steps(prior), nan=series.vague))
    pushes = after * prior.acceleration * dt * (times[:, None] - times + dt / 2)
    first = prior.speed**2 + (prior.acceleration * times[-1]) ** 2 / len(times)
    return steps @ steps.T + pushes @ pushes.T + first * np.outer(times, times)


def observe(prior, scans, seed, noise=1.0):
    rng, times = np.random.default_rng(seed), np.arange(1.0 * scans)
    blank = Series(times, times, np.full(scans, noise**-2), np.zeros(scans, bool))
    return replace(blank, values=blank.draw(prior, rng) + noise * rng.normal(size=scans))


def test_smoother_equals_the_dense_gaussian_posterior_with_gaps_and_a_jump():
    rng, prior = np.random.default_rng(0), PathPrior(0.3, 0.2, 0.5)
    weights = rng.uniform(0.5, 4, 12) * (np.arange(12) % 4 != 0)
    series = Series(
        rng.uniform(0.2, 2, 12).cumsum(), rng.normal(size=12), weights, np.arange(12) == 7
    )
    full, seen = covariance(series, prior), weights > 0
    observed = full[np.ix_(seen, seen)] + np.diag(1 / weights[seen])
    gain = full[:, seen] @ np.linalg.inv(observed)
    mean, variance = series.smooth(prior)[:2]
    assert mean == pytest.approx(gain @ series.values[seen], abs=1e-8)
    assert variance == pytest.approx(np.diag(full - gain @ full[seen]), abs=1e-7)
    exact = multivariate_normal(cov=observed).logpdf(series.values[seen])
    assert series.log_likelihood(prior) - seen.sum() / 2 * np.log(2 * np.pi) == pytest.approx(exact)


def test_fit_tells_a_walk_from_an_acceleration():
    fitted = fit_prior(observe(PathPrior(0.2, 0.002), 20_000, 0), Known())
    assert fitted.walk == pytest.approx(0.2, rel=0.15)
    assert fitted.acceleration == pytest.approx(0.002, rel=0.3)


def test_a_given_part_of_the_prior_is_held():
    known = Known(walk=0.7, acceleration=0.0, coasts=False)
    assert fit_prior(observe(PathPrior(0.2), 500, 0), known) == PathPrior(0.7, 0.0, 0.0)


def test_a_jump_is_found_at_its_scan_and_a_false_one_is_dropped():
    prior = PathPrior(0.05)
    series = observe(prior, 2000, 1)
    scans = np.arange(2000)
    series = replace(series, values=series.values + 8 * (scans >= 1234), jumps=scans == 300)
    assert np.flatnonzero(find_jumps([series], [prior])).tolist() == [1234]
