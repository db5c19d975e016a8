"""The filter "extended", against a sum over all partitions and on simulated scenes."""

from functools import cache
from itertools import permutations

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from numpy.testing import assert_allclose
from scipy import special, stats

import scpf_torch as scpf
from scpf_torch.daughter.extended.shapes import PRIOR_DETECTIONS, PRIOR_SHAPE

FIELD, AREA = [-20, 20, -20, 20], 1600
RETURNS, EXTENT, NOISE, DETECTION, BIRTHS = 3.0, 0.6, 0.2, 0.9, 0.5
EXISTS, PLACES, SPREAD = np.array([0.9, 0.6]), np.array([[-3.0, 0], [3.0, 1]]), 0.5


class Known(scpf.Model):
    """Two objects that may be there, and any number of others."""

    objects = scpf.GaussianMixture(EXISTS, PLACES, [SPREAD**2 * np.eye(2)] * 2)
    birth = scpf.UniformBirth(FIELD, scpf.Poisson(BIRTHS))

    def __init__(self, clutter, extent=EXTENT):
        self.clutter, self.extent = scpf.Clutter(clutter, region=FIELD), extent

    def sensor(self, parent, scan):
        cloud = {"returns": scpf.Poisson(RETURNS), "extent": self.extent}
        return scpf.Sensor(scpf.Position(NOISE), DETECTION, self.clutter, **cloud)


def partitions(items):
    if not items:
        yield []
        return
    for rest in partitions(items[1:]):
        yield [items[:1], *rest]
        for k, cell in enumerate(rest):
            yield [*rest[:k], items[:1] + cell, *rest[k + 1 :]]


def summed_over_partitions(points, mean, variance):
    """The log likelihood, with each object's ellipse integrated by Monte Carlo."""
    spread = (EXTENT**2 + NOISE**2) * np.eye(2)
    ellipses = stats.invwishart(PRIOR_DETECTIONS + 3, PRIOR_DETECTIONS * spread).rvs(1000, 0)
    count = stats.nbinom(PRIOR_SHAPE, PRIOR_SHAPE / (PRIOR_SHAPE + RETURNS))

    @cache
    def density(cell, centre, width):
        """Of detections that share a normal centre."""
        size, own = len(cell), points[list(cell)]
        joint = np.kron(np.eye(size), ellipses) + width**2 * np.tile(np.eye(2), (size, size))
        apart = (own - (own.mean(0) if centre is None else centre)).ravel()
        squares = np.linalg.solve(joint, apart[:, None])[..., 0] @ apart
        return np.exp(-(squares + np.linalg.slogdet(2 * np.pi * joint)[1]) / 2).mean()

    def anywhere(cell):
        return density(cell, None, 1e3) * 2 * np.pi * 1e6 / AREA * special.factorial(len(cell))

    ratio, heard = 1 - mean / variance, DETECTION * count.sf(0)
    singles = mean * (1 - ratio)
    clumps = singles * (-np.log1p(-ratio) / ratio if ratio else 1)

    def untracked(cell):
        size = len(cell)
        false = singles * ratio ** (size - 1) / size
        return (false + BIRTHS * DETECTION * count.pmf(size)) * anywhere(cell)

    def tracked(cell, k):
        ways = count.pmf(len(cell)) * special.factorial(len(cell))
        return EXISTS[k] * DETECTION * ways * density(cell, tuple(PLACES[k]), SPREAD)

    total = 0.0
    for cells in partitions(tuple(range(len(points)))):
        for taken in set(permutations([*cells, None, None], 2)):
            own = [tracked(x, k) if x else 1 - EXISTS[k] * heard for k, x in enumerate(taken)]
            total += np.prod(own) * np.prod([untracked(x) for x in cells if x not in taken])
    return np.log(total) - clumps - BIRTHS * heard


SCENES = {
    "nothing": [],
    "one object": [[-3.2, 0.3], [-2.5, -0.4], [-3.4, -0.5]],
    "two, and a false one": [[-3.2, 0.3], [-2.5, -0.4], [3.3, 1.5], [2.4, 0.8], [11, -9]],
    "a new one": [[-3.2, 0.3], [-2.5, -0.4], [9.2, 7.1], [10.1, 7.9], [9.6, 6.6], [9.9, 7.2]],
    "a doubtful member": [[-3.2, 0.3], [-2.5, -0.4], [-3.1, -0.6], [-0.9, 1.2]],
}


@pytest.mark.parametrize("variance", [4.0, 7.0], ids=["Poisson clutter", "clumped clutter"])
@pytest.mark.parametrize("name", SCENES)
def test_the_likelihood_is_the_sum_over_all_partitions(name, variance):
    points = np.reshape(SCENES[name], (-1, 2))
    found = scpf.infer(Known(scpf.Panjer(4.0, variance)), [scpf.Scan(0, points)], smooth=False)
    assert found.plan.filter == "extended"
    exact = summed_over_partitions(points, 4.0, variance)
    assert found.log_evidence == pytest.approx(exact, abs=0.1)


def test_the_likelihood_has_the_gradient_of_its_values():
    scans = [scpf.Scan(t, SCENES[x]) for t, x in enumerate(["a doubtful member", "a new one"])]

    def value(clutter, extent):
        return scpf.log_likelihood(Known(scpf.Poisson(clutter), extent), scans, filter="extended")

    given = [torch.tensor(x, dtype=torch.float64, requires_grad=True) for x in (4.0, EXTENT)]
    assert torch.autograd.gradcheck(value, given, eps=1e-5, rtol=1e-3)


class Shaken(scpf.Model):
    """Long objects on a stage that takes a random walk."""

    birth = scpf.UniformBirth([0, 80, 0, 80], scpf.Poisson(0.02), initial=scpf.Poisson(7))
    survival = 1.0

    def __init__(self, extent=1.0):
        self.extent = extent

    def initial(self):
        return {"offset": torch.zeros(2)}

    def transition(self, parent, scan):
        step = pyro.sample("step", dist.Normal(torch.zeros(2), 0.4).to_event(1))
        return {"offset": parent["offset"] + step}

    def sensor(self, parent, scan):
        clutter = scpf.Clutter(scpf.Poisson(10), region=[0, 80, 0, 80])
        cloud = {"returns": scpf.Poisson(10), "extent": self.extent}
        return scpf.Sensor(scpf.Position(0.1, parent["offset"]), 0.95, clutter, **cloud)


TRUTH = scpf.simulate(Shaken([1.5, 0.5]), 20, seed=1)


def test_a_gaussian_parent_and_each_objects_ellipse_are_learned():
    result = scpf.infer(Shaken(), TRUTH.scans)
    assert result.plan.gaussian and result.warnings == ()
    for name in result.quantities:
        errors, sd = (result.parent[name] - TRUTH.parent[name])[1:], result.parent[f"{name}_sd"][1:]
        # Two scans of 7 objects with 10 detections each fix x to 1.5 / sqrt(35), or 0.25.
        assert ((errors / sd) ** 2).mean() < 2.5**2 and sd.median() < 0.3
    last = result.objects[result.objects["time"] == 19]
    assert len(last) == (TRUTH.objects["frame"] == 19).sum()
    shape = last[["extent_major", "extent_minor", "extent_angle", "returns"]].median()
    assert_allclose(shape, [1.5, 0.5, 0, 10], rtol=0.15, atol=0.06)
    owners = result.tables["associations"]["label"]
    assert len(owners) == len(TRUTH.recording.points)
    assert (owners < 0).sum() == pytest.approx(10 * 20, rel=0.2)


def test_a_cloud_that_straddles_the_cut_of_a_bearing_is_one_object():
    class Radar(scpf.Model):
        birth = scpf.UniformBirth([-60, 60, -60, 60], scpf.Poisson(1))

        def sensor(self, parent, scan):
            clutter = scpf.Clutter(scpf.Poisson(1), region=[0, 80, -np.pi, np.pi])
            cloud = {"returns": scpf.Poisson(20), "extent": 1.0}
            return scpf.Sensor(scpf.RangeBearing([0.1, 0.002]), 0.9, clutter, **cloud)

    places = np.random.default_rng(0).normal([-40, 0], [0.6, 1.4], (6, 20, 2))
    polar = np.stack([np.hypot(*places.T), np.arctan2(*places.T[::-1])]).T
    objects = scpf.infer(Radar(), [scpf.Scan(t, x) for t, x in enumerate(polar)]).objects
    assert objects["label"].nunique() == 1
    found = objects.iloc[-1][["x", "y", "extent_major", "extent_minor"]].astype(float)
    assert_allclose(found, [-40, 0, 1.4, 0.6], atol=0.25)


def test_a_filter_for_points_refuses_a_sensor_with_returns():
    with pytest.raises(scpf.InputError, match='use the filter "extended"'):
        scpf.infer(Shaken(), TRUTH.scans, filter="phd")


def test_returns_without_an_extent_are_refused():
    with pytest.raises(scpf.InputError, match="both `returns` and `extent`"):
        scpf.Sensor(scpf.Position(1.0), returns=scpf.Poisson(3))
