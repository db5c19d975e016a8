"""The drift model on the paper's scenes, where the known-association bound is the yardstick."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from pyro.infer import SMCFilter
from scpf_torch.models.drift import Drift

import scpf_torch as scpf
from experiments.paper.scenes import make_scene
from tests.scenes import FILTERS


@pytest.mark.parametrize("filter", FILTERS)
def test_the_gaussian_parent_stays_with_the_filter_that_is_told_every_association(filter):
    scene = make_scene("2.2", seed=0)
    model, bound = Drift(Drift.Settings(**scene.settings)), scene.bound()
    path = scpf.infer(model, scene.recording, filter=filter, method="laplace").filtered
    assert (np.abs(path[["x", "y"]] - bound.mean).max(axis=1) <= 0.5 * bound.sd + 1e-9).all()
    assert_allclose(path["x_sd"], bound.sd, rtol=0.25)


@pytest.mark.parametrize("filter", FILTERS)
def test_the_drift_model_runs_unchanged_under_the_stock_smc_filter(filter):
    torch.manual_seed(0)
    scene = make_scene("2.2", seed=0, scans=8)
    program = scpf.Program(Drift(Drift.Settings(**scene.settings)), filter=filter)
    smc, bound = SMCFilter(program, scpf.BootstrapGuide(), 300, 0), scene.bound()
    smc.init()
    for scan in scene.recording:
        smc.step(scan)
    assert np.abs(bound.mean[-1]).max() > 4 * bound.sd[-1]
    assert_allclose(smc.get_empirical()["offset"].mean, bound.mean[-1], atol=2 * bound.sd[-1])
