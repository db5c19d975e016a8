"""Pyro's handlers around `log_likelihood`."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import Predictive, Trace_ELBO
from pyro.infer.autoguide import AutoDelta
from pyro.nn import PyroModule, PyroParam

import scpf_torch as scpf
from experiments.calibration import Still, Walk

SCANS = [scpf.Scan(t, [[x]]) for t, x in enumerate([0.2, 0.6, 0.7, 1.3])]
STUDY = [scpf.simulate(Still(0.3, 2.0), 2 + seed, seed).scans for seed in range(3)]
METHODS = ["auto", "guided"]


@pytest.fixture(autouse=True)
def own_store():
    with pyro.get_param_store().scope(), torch.random.fork_rng(devices=[]):
        yield


def given_steps(step, noise=0.4):
    """The log density of `SCANS` where every step of the walk has this length."""
    shared = torch.ones(4, 4).double() + noise**2 * torch.eye(4)
    seen = dist.MultivariateNormal(step * torch.arange(4.0).double(), shared)
    return seen.log_prob(torch.cat([scan.detections[0] for scan in SCANS]))


@pytest.mark.parametrize("segment", [None, 2])
@pytest.mark.parametrize("method", METHODS)
def test_a_conditioned_site_counts_with_its_density_and_passes_on_its_gradient(method, segment):
    step = torch.tensor([0.25], dtype=torch.float64, requires_grad=True)
    with pyro.condition(data={"step": step}):
        value = scpf.log_likelihood(Walk(0.3, 0.4), SCANS, method=method, segment=segment)
    exact = given_steps(step) + 3 * dist.Normal(0.0, 0.3).log_prob(step).sum()
    assert value.item() == pytest.approx(exact.item(), abs=1e-5)
    slopes = [torch.autograd.grad(x, step)[0].item() for x in (value, exact)]
    assert slopes[0] == pytest.approx(slopes[1], rel=1e-5)


def test_an_intervention_sets_a_site_and_leaves_out_its_density():
    with pyro.do(data={"step": torch.tensor([0.25])}):
        value = scpf.log_likelihood(Walk(0.3, 0.4), SCANS)
    assert value.item() == pytest.approx(given_steps(0.25).item(), abs=1e-5)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("handler", "weight"), [(poutine.scale(scale=3.0), 3), (poutine.mask(mask=False), 0)]
)
def test_a_scale_or_a_mask_weighs_the_factor_once(handler, weight, method):
    def model():
        with handler:
            pyro.factor("scans", scpf.log_likelihood(Walk(0.3, 0.4), SCANS, method=method))

    plain = scpf.log_likelihood(Walk(0.3, 0.4), SCANS, method=method).item()
    assert float(poutine.trace(model).get_trace().log_prob_sum()) == pytest.approx(weight * plain)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("handler", [pyro.do, pyro.condition])
def test_a_value_for_an_outer_site_does_not_reach_an_inner_one_of_that_name(handler, method):
    def model():
        with pyro.plate("outer", 5):
            step = pyro.sample("step", dist.LogNormal(0.0, 1.0)).mean()
            return scpf.log_likelihood(Walk(step, 0.4), SCANS, method=method)

    value = poutine.trace(handler(model, data={"step": torch.full([5], 0.5)}))()
    assert value == scpf.log_likelihood(Walk(0.5, 0.4), SCANS, method=method)


def study(subsample=None):
    rate = pyro.sample("rate", dist.LogNormal(1.0, 0.3))
    with pyro.plate("recordings", len(STUDY), subsample=subsample) as chosen:
        noise = pyro.sample("noise", dist.LogNormal(-1.0, 0.3))
        values = scpf.log_likelihood(Still(noise[..., None], rate), [STUDY[k] for k in chosen])
        pyro.factor("scans", pyro.deterministic("values", values, event_dim=0))


@pytest.mark.parametrize("parallel", [False, True])
def test_predictive_gives_each_draw_and_recording_its_likelihood(parallel):
    draws = {"rate": torch.tensor([2.0, 3.0]), "noise": 0.2 + torch.rand(2, 3)}
    values = Predictive(study, draws, return_sites=["values"], parallel=parallel)()["values"]
    wanted = [
        [scpf.log_likelihood(Still(noise, rate), x) for noise, x in zip(own, STUDY, strict=True)]
        for rate, own in zip(*draws.values(), strict=True)
    ]
    torch.testing.assert_close(values.reshape(2, 3), torch.tensor(wanted))


def test_vectorised_particles_give_a_study_the_same_loss_and_gradient():
    guide, found = AutoDelta(study), []
    for vectorise in (False, True):
        elbo = Trace_ELBO(2, vectorize_particles=vectorise, max_plate_nesting=1)
        loss = elbo.differentiable_loss(study, guide)
        found.append([loss, *torch.autograd.grad(loss, list(guide.parameters()))])
    torch.testing.assert_close(*found)


def test_a_subsampled_plate_scales_the_recordings_that_it_picks():
    fixed = pyro.condition(study, {"rate": torch.tensor(2.0), "noise": torch.tensor([0.3, 0.4])})
    trace = poutine.trace(fixed).get_trace(torch.tensor([2, 0]))
    trace.compute_log_prob()
    pairs = (torch.tensor(0.3), STUDY[2]), (torch.tensor(0.4), STUDY[0])
    both = sum(scpf.log_likelihood(Still(noise, 2.0), x) for noise, x in pairs)
    assert trace.nodes["scans"]["log_prob_sum"].item() == pytest.approx(1.5 * both.item())


class Learned(Walk):
    def sensor(self, parent, scan):
        noise = pyro.param("noise", torch.tensor(0.9), dist.constraints.positive)
        return scpf.Sensor(scpf.Position(noise, parent["offset"]))


@pytest.mark.parametrize("segment", [None, 1])
@pytest.mark.parametrize("method", METHODS)
def test_a_substituted_parameter_gets_the_gradient_in_every_segment(method, segment):
    noise, options = torch.tensor(0.4, requires_grad=True), {"method": method, "segment": segment}
    with poutine.substitute(data={"noise": noise}):
        value = scpf.log_likelihood(Learned(0.3, None), SCANS, **options)
    plain = scpf.log_likelihood(Walk(0.3, noise), SCANS, method=method)
    assert value.item() == pytest.approx(plain.item())
    torch.testing.assert_close(*(torch.autograd.grad(x, noise)[0] for x in (value, plain)))


@pytest.mark.parametrize("recordings", [SCANS, [SCANS, SCANS[:3]]])
def test_a_model_that_is_a_pyro_module_trains_under_pyro_module(recordings):
    class Module(Walk, PyroModule):
        def __init__(self):
            PyroModule.__init__(self)
            self.step, self.noise = 0.3, PyroParam(torch.tensor(0.4), dist.constraints.positive)

    walk, log_noise = Module(), torch.tensor(0.4).log().requires_grad_()

    def model():
        pyro.module("walk", walk)
        pyro.factor("scans", scpf.log_likelihood(walk, recordings).sum())

    Trace_ELBO().loss_and_grads(model, lambda: None)
    scpf.log_likelihood(Walk(0.3, log_noise.exp()), recordings).sum().backward()
    torch.testing.assert_close(walk.noise_unconstrained.grad, -log_noise.grad)


def test_a_recording_is_matched_to_the_models_axes_by_name():
    class Wide(Still):
        def sensor(self, parent, scan):
            return scpf.Sensor(scpf.Position([0.1, 3.0]), 0.9, self.camera.clutter)

    swapped = [scpf.Scan(x.time, x.detections.flip(1)) for x in STUDY[2]]
    values = [STUDY[2], scpf.Recording.from_scans(swapped, ("y", "x"))]
    values = [scpf.log_likelihood(Wide(0.3, 2.0), x).item() for x in values]
    assert values[0] == pytest.approx(values[1])
