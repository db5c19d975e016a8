import numpy as np
from numpy.testing import assert_allclose
from scipy import stats

import scpf_torch as scpf
from scpf_torch.core.regions import share_inside
from tests.scenes import random_mixture


def test_a_box_holds_scipys_share_of_a_correlated_gaussian():
    mixture = random_mixture(np.random.default_rng(0), 8, 3, extent=1)
    expected = [
        stats.multivariate_normal(mean[:2], spread[:2, :2], seed=0).cdf(
            [0.5, 2], lower_limit=[-1, 0]
        )
        for mean, spread in zip(mixture.means, mixture.covariances, strict=True)
    ]
    assert_allclose(
        share_inside([-1, 0.5, 0, 2], mixture.means, mixture.covariances), expected, atol=1e-3
    )


def test_the_box_around_points_reaches_one_mean_gap_beyond_them():
    box = scpf.Box.around(np.array([[0.0, 10], [1, 14], [2, 11]]))
    assert (box.limits, box.volume) == ([-1, 3, 8, 16], 32)
