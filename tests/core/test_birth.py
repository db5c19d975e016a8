"""Where objects are born, and which components may merge."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy.stats import norm

import scpf_torch as scpf
from scpf_torch.core.scene import SceneSettings

SQUARE = [0, 10, 0, 10]


class Field(scpf.Model):
    def __init__(self, offset=0.0, **birth):
        self.offset = [offset, 0.0]
        self.birth = scpf.UniformBirth(SQUARE, scpf.Poisson(3.0), **birth)

    def sensor(self, parent, scan):
        offset = parent.get("offset", self.offset)
        return scpf.Sensor(scpf.Position(0.5, offset), 1.0, scpf.Clutter(scpf.Poisson(1.0), 0.01))


def count(model, *points, **options):
    return scpf.Filter(model, **options).step(scpf.Scan(0, points)).count_mean


@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize("x", [-30.0, -1.0, 0.0, 0.4, 5.0, 10.5, 14.0])
def test_a_uniform_birth_is_its_region_blurred_by_the_noise(x, backend):
    born = 0.03 * (norm.cdf(10, x - 2, 0.5) - norm.cdf(0, x - 2, 0.5))
    assert count(Field(2.0), (x, 5), backend=backend) == pytest.approx(born / (born + 0.01))
    value = scpf.log_likelihood(Field(2.0), [scpf.Scan(0, [(x, 5)])], backend=backend)
    assert float(value) == pytest.approx(np.log(born + 0.01) - 4)


def test_an_uncertain_gaussian_parent_blurs_the_edge_further():
    class Shifted(Field):
        def initial(self):
            return {"offset": pyro.sample("offset", dist.Normal(torch.zeros(2), 1.2).to_event(1))}

    born = 0.03 * norm.cdf(10, 12, 1.3) * (1 - 2 * norm.cdf(0, 5, 1.3))
    assert count(Shifted(), (12, 5), method="laplace") == pytest.approx(born / (born + 0.01))


def test_an_object_that_left_the_region_before_its_first_detection_is_found():
    class Gate(scpf.Model):
        motion = scpf.ConstantVelocity(0.01)
        birth = scpf.UniformBirth([0, 1], scpf.Poisson(0.2), speed=3.0)

        def sensor(self, parent, scan):
            clutter = scpf.Clutter(scpf.Poisson(0.1), region=[-50, 50])
            return scpf.Sensor(scpf.Position(0.05, axes=1), 0.8, clutter)

    scans = [scpf.Scan(t, np.array([[0.5 + 3 * t]])[: t > 0]) for t in range(6)]
    assert scpf.infer(Gate(), scans).objects.query("time == 5").x.tolist() == pytest.approx(
        [15.5], 1e-3
    )


def test_births_may_extend_to_a_view_that_has_drifted_or_to_everywhere():
    view = Field(5.0, extends_to="view")
    assert (
        count(view, (1, 5)) == count(Field(extends_to="everywhere"), (90, 5)) == pytest.approx(0.75)
    )
    assert count(view, (13, 5)) == pytest.approx(0.75, abs=1e-4)
    assert count(view, (-3, 5)) < 1e-9
    assert SceneSettings(region=SQUARE).birth().extends_to == "view"


@pytest.mark.parametrize("backend", ["numba", "torch"])
@pytest.mark.parametrize("filter", ["phd", "pmb"])
@pytest.mark.parametrize("slow", [0.05, 0.5, 0.95])
def test_components_whose_velocities_differ_widely_in_spread_do_not_merge(slow, filter, backend):
    model = Field()
    spreads = np.array([np.diag([9, 9, v, v]) for v in (1e-6, 9)])
    mixture = scpf.GaussianMixture([slow, 1 - slow], [[5, 5, 0, 0]] * 2, spreads)
    model.motion, model.birth = scpf.ConstantVelocity(0.01), scpf.GaussianBirth(mixture)
    after = scpf.Filter(model, filter=filter, backend=backend).step(scpf.Scan(0, [(4, 6)])).mixture
    assert sorted(after.covariances[:, 2, 2].tolist()) == pytest.approx([1e-6, 9])
