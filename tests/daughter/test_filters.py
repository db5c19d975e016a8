"""What holds for every filter in the table."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

import scpf_torch as scpf
from scpf_torch.core.dynamics import Dynamics
from scpf_torch.daughter.filters import FILTERS
from scpf_torch.kernels import choose_backend
from scpf_torch.kernels.eager.update import gate
from scpf_torch.kernels.interface import Loadings, Pairs
from tests.scenes import Walk, tensor

SQUARE = [0, 12, 0, 12]
NAMES = ["phd", "so-phd", "cphd", "pmb"]


def scans():
    rng = np.random.default_rng(0)
    objects = rng.uniform(0, 12, (5, 2))
    for time in range(5):
        points = np.vstack([rng.normal(objects, 0.2), rng.uniform(0, 12, (3, 2))])
        yield scpf.Scan(time, points[: 8 * (time != 2)], dt=float(time > 0))


def steps(name, backend, rows=slice(None), gaussian=False):
    """A crowded scene, where each of three particles has its own value of every parameter."""
    u = tensor([0.5, 1.0, 1.5])[rows]
    column, filter = u[:, None], FILTERS[name]
    birth = scpf.UniformBirth(SQUARE, scpf.Poisson(u), 0.3 * column, scpf.Poisson(5 * u))
    if gaussian:
        wide = scpf.GaussianMixture(column, [[6, 6, 0, 0]], np.diag([16, 16, 0.1, 0.1]))
        birth = scpf.GaussianBirth(wide)
    dynamics = Dynamics(scpf.ConstantVelocity(0.2 * column), birth, 1 - u / 10)
    clutter = scpf.Clutter(scpf.Poisson(3 * u), region=SQUARE)
    sensor = scpf.Sensor(scpf.Position(0.2 * column, 0.1 * column.expand(-1, 2)), u / 1.6, clutter)
    daughter = filter.start(scpf.GaussianMixture.empty(4, u), len(u))
    for scan in scans():
        prediction = filter.predict(daughter, dynamics, scan.dt or None, backend)
        innovations = filter.innovate(prediction, scan, sensor, birth, 100 * scan.time, backend)
        daughter, assignment = filter.update(innovations, scpf.Reduction())
        yield innovations, daughter, assignment


def assert_same_rows(first, second):
    """Fields (N, J, ...) that begin with weights and means, in whatever order within a row."""
    for n in range(len(first[0])):
        orders = [
            (x[1][n].flatten(1).sum(1) + 1e9 * (x[0][n] == 0)).argsort() for x in (first, second)
        ]
        for one, other in zip(first, second, strict=True):
            assert_allclose(one[n][orders[0]], other[n][orders[1]], rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("gaussian", [False, True])
@pytest.mark.parametrize("name", NAMES)
def test_every_parameter_may_differ_between_particles_on_both_back_ends(name, gaussian):
    *_, (_, eager, first) = steps(name, "torch", gaussian=gaussian)
    *_, (_, compiled, second) = steps(name, "numba", gaussian=gaussian)
    *_, (_, alone, third) = steps(name, "numba", slice(2, 3), gaussian)
    assert_same_rows(*(list(vars(x.mixture).values()) for x in (eager, compiled)))
    for one, other, last in zip(first[:4], second[:4], third[:4], strict=True):
        assert_allclose(one, other, rtol=1e-5, atol=1e-7)
        assert_allclose(other[2:], last, rtol=1e-6, atol=1e-9)
    assert_allclose(
        FILTERS[name].estimate(compiled)[1][2:], FILTERS[name].estimate(alone)[1], rtol=1e-6
    )


@pytest.mark.parametrize("name", NAMES)
def test_the_back_ends_agree_on_many_particles_with_loadings_and_pairs_in_any_order(name):
    rng, results = np.random.default_rng(1), []
    *_, (innovations, _, _) = steps(name, "numba")
    size = innovations.terms.found.shape[1]
    shapes = (3, size, 4, 5), (3, size, 2, 5), (3, 8, 4, 5)
    loadings = Loadings(*(tensor(rng.normal(0, 0.1, shape)) for shape in shapes))
    pairs = gate(innovations.terms, 6.0)
    order = torch.from_numpy(rng.permutation(len(pairs.weight)))
    pairs = Pairs(*(x[order] for x in pairs))
    for backend in ("torch", "numba"):
        chosen = innovations._replace(backend=choose_backend(backend))
        given = chosen._replace(pairs=pairs, loadings=loadings)
        results.append(FILTERS[name].update(given, scpf.Reduction()))
    (eager, first), (compiled, second) = results
    assert compiled.loadings.shape[2:] == (4, 5)
    assert_same_rows(*([*vars(x.mixture).values(), x.loadings] for x in (eager, compiled)))
    assert_allclose(first.log_likelihood, second.log_likelihood, rtol=1e-8)


@pytest.mark.parametrize("method", ["auto", "bootstrap"])
def test_a_released_subclass_that_overrides_update_takes_effect(monkeypatch, method):
    class Taxed(scpf.DaughterFilter):
        """The PHD filter, with each scan's likelihood divided by e."""

        def update(self, innovations, reduction):
            mixture, assignment = super().update(innovations, reduction)
            return mixture, assignment._replace(log_likelihood=assignment.log_likelihood - 1)

    monkeypatch.setitem(FILTERS, "taxed", None)  # so that the table is left as it was
    del FILTERS["taxed"]
    scpf.register_filter("taxed", Taxed(scpf.Poisson))
    data, options = list(scans()), {"method": method, "particles": 4}

    def evidences(name):
        live = scpf.Filter(Walk(), filter=name, **options)
        return np.array(
            [
                scpf.infer(Walk(), data, filter=name, **options).log_evidence,
                [live.step(scan) for scan in data][-1].log_evidence,
                float(scpf.log_likelihood(Walk(), data, filter=name, **options)),
            ]
        )

    assert_allclose(evidences("taxed"), evidences("phd") - len(data))
    with pytest.raises(scpf.InputError, match="already a filter"):
        scpf.register_filter("phd", Taxed(scpf.Poisson))
