"""Pyro's handlers, inside a model and around a run, act as they do in Pyro or are refused."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from pyro import poutine
from pyro.infer import Predictive
from pyro.nn import PyroModule, PyroParam

import scpf_torch as scpf
from tests.inference.test_statics import SCANS, Sized, Walking
from tests.scenes import METHODS

FEW = SCANS[:5]


class Gauged(Walking):
    """A gauge reads the offset at each step. `observe_gauge` says how the model states that."""

    def __init__(self, observe_gauge):
        self.observe_gauge = observe_gauge

    def transition(self, parent, scan):
        parent = super().transition(parent, scan)
        self.observe_gauge(parent["offset"][:, 0], scan)
        return parent


def gauge(noise=0.1, **keywords):
    reading = torch.tensor(0.3)
    return lambda x, scan: pyro.sample("gauge", dist.Normal(x, noise), obs=reading, **keywords)


def run(model, method="auto", **options):
    return scpf.infer(model, FEW, method=method, particles=50, smooth="parent", **options)


@pytest.mark.parametrize("method", METHODS)
def test_a_reading_with_a_true_obs_mask_is_a_plain_one(method):
    masked, plain = (run(Gauged(x), method) for x in (gauge(obs_mask=torch.tensor(True)), gauge()))
    assert_frame_equal(masked.parent, plain.parent)
    assert masked.log_evidence == pytest.approx(plain.log_evidence)


@pytest.mark.parametrize("method", ["auto", "guided"])
def test_a_reading_that_is_masked_at_some_scans_is_absent_from_those(method):
    def masked(x, scan):
        gauge(obs_mask=torch.tensor(scan.time != 2))(x, scan)

    exact = run(Gauged(lambda x, scan: scan.time == 2 or gauge()(x, scan)))
    found = scpf.infer(Gauged(masked), FEW, method=method, particles=3000, smooth="parent")
    error = 1e-6 if method == "auto" else 0.15
    assert found.log_evidence == pytest.approx(exact.log_evidence, abs=error)
    assert_allclose(found.parent, exact.parent, atol=error / 5)


def test_a_scaled_reading_is_a_sharper_one():
    scaled = run(Gauged(poutine.scale(gauge(0.2), scale=4.0)))
    assert_allclose(scaled.parent, run(Gauged(gauge(0.1))).parent, atol=1e-7)


@pytest.mark.parametrize("method", METHODS)
def test_a_scaled_latent_site_is_refused(method):
    class Scaled(Walking):
        transition = poutine.scale(Walking.transition, scale=0.5)

    with pytest.raises(scpf.InputError, match=r"poutine\.scale on the latent site 'step'"):
        run(Scaled(), method)


@pytest.mark.parametrize("handler", [poutine.scale(scale=0.5), poutine.mask(mask=False)])
def test_a_scale_or_mask_around_a_run_is_refused_unless_it_is_blocked(handler):
    with handler:
        with pytest.raises(scpf.InputError, match="around a filter"):
            run(Walking())
        with poutine.block():
            blocked = run(Walking())
    assert blocked.log_evidence == run(Walking()).log_evidence


def size_drawn():
    return scpf.simulate(Sized(), 2).parent["size"][0]


def test_the_outer_of_two_conditions_wins():
    inner = pyro.condition(size_drawn, {"size": torch.tensor(0.5)})
    assert pyro.condition(inner, {"size": torch.tensor(0.25)})() == 0.25
    assert pyro.condition(poutine.block(inner), {"size": torch.tensor(0.25)})() == 0.5


@pytest.mark.parametrize("parallel", [False, True])
def test_predictive_keeps_an_outer_site_from_an_inner_one_of_its_name(parallel):
    inner = []

    def outer():
        pyro.sample("size", dist.Normal(0.0, 1.0))
        inner.extend([size_drawn(), run(Sized(), "bootstrap").parent["size"][0]])

    Predictive(outer, {"size": torch.tensor([77.0, 77.0])}, parallel=parallel)()
    assert len(inner) >= 6 and max(inner) < 10


def test_an_outer_model_can_hand_its_site_to_an_inner_one():
    def outer():
        size = pyro.sample("size", dist.LogNormal(0.0, 1.0))
        return pyro.condition(size_drawn, {"size": size})()

    given = pyro.condition(poutine.mask(outer, mask=False), {"size": torch.tensor(7.0)})
    assert poutine.trace(given).get_trace().nodes["_RETURN"]["value"] == 7


def test_a_run_inside_a_plate_is_the_same_run():
    with pyro.plate("particles", 3), pyro.plate("truth", 2):
        inside = run(Walking()).log_evidence, size_drawn()
    assert inside == (run(Walking()).log_evidence, size_drawn())


def test_an_intervention_sets_a_site_without_weighing_it():
    with pyro.do(data={"size": torch.tensor(0.2), "of an outer model": 1.0}):
        result = run(Sized())
    assert result.log_evidence == pytest.approx(run(Walking()).log_evidence, abs=1e-6)
    assert result.warnings == ()


class Learned(Walking, PyroModule):
    def __init__(self):
        PyroModule.__init__(self)
        self.size = PyroParam(torch.tensor(0.2), constraint=dist.constraints.positive)
        self.shift = torch.nn.Parameter(torch.zeros(()))

    def transition(self, parent, scan):
        step = pyro.sample("step", dist.Normal(self.shift, self.size))
        return {"offset": parent["offset"] + step[:, None]}


def test_a_run_leaves_a_pyro_module_its_parameters():
    with pyro.get_param_store().scope():
        model = pyro.module("learned", Learned())
        result = run(model)
        assert all(x.unconstrained() is x for x in model.parameters())
    assert result.log_evidence == pytest.approx(run(Walking()).log_evidence, abs=1e-5)


def test_a_parameter_that_substitute_cannot_reach_is_refused():
    class Tuned(Walking):
        def initial(self):
            return super().initial() | {"size": pyro.param("size", torch.tensor(0.2))}

    with pyro.get_param_store().scope(), poutine.substitute(data={"size": torch.tensor(0.5)}):
        pyro.param("size", torch.tensor(0.2))
        with pytest.raises(scpf.InputError, match="cannot reach the parameter 'size'"):
            run(Tuned())
