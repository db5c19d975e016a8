"""The two examples of learning, on less data than they use as scripts."""

import pyro
import pytest
import torch

from models.examples.learning import network, study

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def own_store():
    with pyro.get_param_store().scope(), torch.random.fork_rng(devices=[]):
        yield


def test_the_network_beats_the_best_constant_detection_probability_and_clutter():
    fitted = network.learn(recordings=4, scans=8, max_steps=6)
    truth = network.Camera(network.true_maps)
    constant = truth.detection(network.GRID).std(), truth.clutter(network.GRID).log().std()
    assert all(x < y for x, y in zip(network.errors(fitted.model), constant, strict=True))


def test_the_study_finds_its_shared_constants_and_each_recordings_noise():
    data, truth = study.simulated(count=3, scans=10, seed=2)
    draws = study.posterior(data, steps=60)
    for name in ("detection", "clutter_rate", "noise"):
        mean, sd = draws[name].mean(0), draws[name].std(0)
        assert ((mean - truth[name]).abs() < 3.5 * sd).all()
        assert (sd < 0.12 * mean).all()
