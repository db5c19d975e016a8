import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

import scpf_torch as scpf
from scpf_torch.daughter.filters import FILTERS
from scpf_torch.kernels.eager.room import EXACT, Room
from scpf_torch.kernels.eager.update import growing_in
from tests.scenes import random_mixture

REGION = [-3, 3, -3, 3]
DYNAMICS = scpf.Dynamics(
    scpf.ConstantVelocity(0.2), scpf.UniformBirth(REGION, scpf.Poisson(1.0)), 0.9
)
OFFSETS = [[0, 0], [0.1, 0], [0, -0.3]]
SENSOR = scpf.Sensor(
    scpf.Position(0.3, OFFSETS), 0.8, scpf.Clutter(scpf.Poisson(2.0), region=REGION)
)
LIMITS = scpf.Reduction()


def scene(name, sizes):
    rng = np.random.default_rng(0)
    daughter = FILTERS[name].start(random_mixture(rng, 3), len(OFFSETS))
    return daughter, [scpf.Scan(t, rng.uniform(-3, 3, (x, 2)), dt=1.0) for t, x in enumerate(sizes)]


def summary(daughter, log_likelihood):
    """Numbers that neither padding nor the order of the components changes."""
    weights, means, covariances, labels = vars(daughter.mixture).values()
    values = torch.cat([means, covariances.flatten(2), labels[..., None] % 7], -1)
    sums = (weights[..., None] ** 2 * values).sum(1)
    return torch.cat([sums, torch.stack([log_likelihood, (weights > 0).sum(1)], 1)], 1)


@pytest.mark.parametrize("name", ["phd", "so-phd", "pmb"])
def test_fixed_shapes_give_the_exact_result_however_the_scans_grow(name):
    (daughter, scans), room, repeats = scene(name, [0, 2, 2, 30, 0, 1, 1]), Room(), []
    exact, step = daughter, FILTERS[name].step
    for index, scan in enumerate(scans):
        given = DYNAMICS, SENSOR, scan, LIMITS
        result = step(daughter, *given, room, 100 * index)
        repeats.append(0)
        while not room.fits():
            result = step(daughter, *given, room, 100 * index)
            repeats[-1] += 1
        expected = step(exact, *given, EXACT, 100 * index)
        assert_allclose(summary(*result), summary(*expected), rtol=1e-9, atol=1e-9)
        daughter, exact = result[0], expected[0]
    assert repeats[3] > 0 and repeats[-1] == 0


@pytest.mark.parametrize("name", ["phd", "so-phd", "pmb"])
def test_torch_compiles_a_step_as_one_graph_that_gives_the_eager_result(name):
    (daughter, scans), room, step = scene(name, [4, 4]), Room(), FILTERS[name].step
    graphs = []

    def counted(graph, inputs):
        graphs.append(graph)
        return graph.forward

    compiled = torch.compile(step, fullgraph=True, backend=counted)
    step(daughter, DYNAMICS, SENSOR, scans[0], LIMITS, room)
    room.fits()
    for scan in scans:
        given = daughter, DYNAMICS, SENSOR, scan, LIMITS, room
        expected, needs = step(*given), {k: int(x) for k, x in room.needs.items()}
        room.needs = {}
        assert_allclose(summary(*compiled(*given)), summary(*expected), rtol=1e-12)
        assert {k: int(x) for k, x in room.needs.items()} == needs
    assert len(graphs) == 1


def test_an_update_that_overflows_is_taken_again_and_has_the_exact_width():
    (daughter, (scan,)), pmb, room = scene("pmb", [30]), FILTERS["pmb"], Room()
    pmb.step(daughter, DYNAMICS, SENSOR, scan.select(slice(1)), LIMITS, room)
    assert room.fits()
    prediction = pmb.predict(daughter, DYNAMICS, 1.0, "torch")
    innovations = pmb.innovate(prediction, scan, SENSOR, DYNAMICS.birth, 0, "torch")
    width = room.sizes["components"]
    (mixture, *_), assignment = pmb.update(innovations._replace(backend=growing_in(room)), LIMITS)
    (expected, *_), shares = pmb.update(innovations, LIMITS)
    assert expected.weights.shape[1] > width
    assert_allclose(mixture.weights, expected.weights, rtol=1e-12)
    assert torch.equal(assignment.history, shares.history)
