"""What a Pyro user would write works, or is refused with its cause."""

from dataclasses import replace

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import scpf_torch as scpf
from experiments.sbc.models import cases
from tests.inference.test_statics import NOISE, SCANS, Seen, Sized, Walking
from tests.scenes import METHODS, Walk

TRUTH = scpf.simulate(Walk(), 6, seed=1)


@pytest.mark.parametrize("method", ["auto", "laplace", "guided"])
def test_a_condition_around_infer_fixes_its_site(method):
    with pyro.condition(data={"size": torch.tensor(0.2)}):
        fixed = scpf.infer(Sized(), SCANS[:8], method=method)
    plain = scpf.infer(Walking(), SCANS[:8], method=method)
    assert_allclose(fixed.parent[["size", "size_sd"]], [[0.2, 0]] * 8, atol=1e-7)
    assert_allclose(fixed.parent["offset_0"], plain.parent["offset_0"], atol=1e-6)
    prior = dist.LogNormal(-1.2, 0.7).log_prob(torch.tensor(0.2))
    assert fixed.log_evidence == pytest.approx(plain.log_evidence + float(prior), abs=1e-4)


def test_a_condition_on_no_site_is_reported():
    with pyro.condition(data={"sise": torch.tensor(0.2)}):
        result = scpf.infer(Walking(), SCANS[:3])
    assert "pyro.condition names 'sise'" in result.warnings[0]


@pytest.mark.parametrize("method", METHODS)
def test_deterministic_sites_change_nothing(method):
    class Named(Walk):
        def transition(self, parent, scan):
            return {
                "offset": pyro.deterministic("offset", super().transition(parent, scan)["offset"])
            }

        def sensor(self, parent, scan):
            return super().sensor({"offset": pyro.deterministic("seen", parent["offset"])}, scan)

    named, plain = (
        scpf.infer(x(), TRUTH.scans, method=method, particles=30) for x in (Named, Walk)
    )
    assert_frame_equal(named.parent, plain.parent)


@pytest.mark.parametrize("leap", [0.5, 6.0])
@pytest.mark.parametrize(
    "law", [dist.StudentT(3.0, 0.0, 0.3), dist.Laplace(0.0, 1.0), dist.Cauchy(0.0, 0.2)], ids=str
)
def test_a_heavy_tailed_step_has_nearly_its_exact_posterior(law, leap):
    class Heavy(Seen):
        def transition(self, parent, scan):
            return {"offset": parent["offset"] + pyro.sample("step", law)[:, None]}

    result = scpf.infer(Heavy(), [scpf.Scan(0, [[0.0]]), scpf.Scan(1, [[leap]])])
    grid = torch.linspace(-3, 9, 4000)
    weights = (law.log_prob(grid) + dist.Normal(grid, NOISE).log_prob(torch.tensor(leap))).softmax(
        0
    )
    mean = float(weights @ grid)
    exact = [mean, float(weights @ (grid - mean) ** 2) ** 0.5]
    assert result.plan.particles == 1
    assert_allclose(result.parent.iloc[1, 1:], exact, atol=0.15 * NOISE)


def test_an_observed_site_updates_a_gaussian_part_exactly_through_a_dict_of_controls():
    class Read(Walking):
        def transition(self, parent, scan):
            parent = super().transition(parent, scan)
            law = dist.Normal(parent["offset"][:, 0], scan.control["sd"])
            pyro.sample("reading", law, obs=scan.control["value"])
            return parent

    scans = [scpf.Scan(0, [[0.0]]), scpf.Scan(1, [[0.4]], control={"value": 0.1, "sd": 0.1})]
    result = scpf.infer(Read(), scpf.Recording.from_scans(scans))
    precision = 0.2**-2 + NOISE**-2 + 0.1**-2
    exact = [(0.4 / NOISE**2 + 0.1 / 0.1**2) / precision, precision**-0.5]
    assert_allclose(result.parent.iloc[1, 1:], exact, rtol=1e-6)
    both = dist.MultivariateNormal(torch.zeros(2), 0.04 + torch.tensor([NOISE**2, 0.01]).diag())
    evidence = both.log_prob(torch.tensor([0.4, 0.1])) + dist.Normal(0, NOISE).log_prob(
        torch.zeros(())
    )
    assert result.log_evidence == pytest.approx(float(evidence), abs=1e-4)


class Shaken(Walk):
    def sensor(self, parent, scan):
        shake = pyro.sample("shake", dist.Normal(torch.zeros(2), 0.01).to_event(1))
        return super().sensor({"offset": parent["offset"] + shake}, scan)


class Unnamed(Walk):
    def transition(self, parent, scan):
        return {"offset": parent["offset"] + 0.3 * torch.randn_like(parent["offset"])}


class Shared(Walk):
    def transition(self, parent, scan):
        return {"offset": parent["offset"] + dist.Normal(torch.zeros(2), 0.3).sample()}


class Forgetful(Walk):
    velocity = 0.0

    def transition(self, parent, scan):
        self.velocity = self.velocity + pyro.sample(
            "push", dist.Normal(torch.zeros(2), 0.1).to_event(1)
        )
        return {"offset": parent["offset"] + self.velocity}


class Smuggled(Walk):
    step_taken = 0.0

    def transition(self, parent, scan):
        self.step_taken = pyro.sample("step", dist.Normal(torch.zeros(2), 0.1).to_event(1))
        return parent

    def sensor(self, parent, scan):
        return super().sensor({"offset": parent["offset"] + self.step_taken}, scan)


@pytest.mark.parametrize(
    ("model", "methods", "message"),
    [
        (Shaken, ["auto", "guided", "laplace"], r"sensor\(\) has the site 'shake'.*move it to"),
        (Unnamed, ["laplace"], "draws noise outside pyro.sample"),
        (Shared, METHODS, "all particles get the same"),
        (Forgetful, METHODS, "keeps state in self.velocity"),
        (Smuggled, METHODS, "keeps state in self.step_taken"),
    ],
)
def test_what_would_go_wrong_in_silence_is_refused(model, methods, message):
    for method in methods:
        with pytest.raises(scpf.InputError, match=message):
            scpf.infer(model(), TRUTH.scans, method=method)


@pytest.mark.parametrize(("model", "method"), [(Shaken, "bootstrap"), (Unnamed, "auto")])
def test_particles_still_serve_such_a_model_where_they_can(model, method):
    found = scpf.infer(model(), TRUTH.scans, method=method, particles=1000).parent
    assert_allclose(found["offset_0"], TRUTH.parent["offset_0"], atol=0.2)


def test_a_float32_network_runs_and_keeps_its_gradient():
    class Learned(Walk):
        network = torch.nn.Linear(2, 2)

        def sensor(self, parent, scan):
            return super().sensor({"offset": self.network(parent["offset"])}, scan)

    torch.nn.init.eye_(Learned.network.weight)
    torch.nn.init.zeros_(Learned.network.bias)
    assert_allclose(*(scpf.infer(x(), TRUTH.scans).parent for x in (Learned, Walk)), atol=1e-9)
    scpf.log_likelihood(Learned(), TRUTH.scans[:3], particles=4).backward()
    assert Learned.network.weight.grad.dtype == torch.float32
    assert Learned.network.weight.grad.abs().min() > 0


def test_a_float32_matrix_from_outside_is_named_as_the_cause():
    class Turned(Walk):
        def sensor(self, parent, scan, matrix=torch.eye(2)):  # noqa: B008
            return super().sensor({"offset": parent["offset"] @ matrix}, scan)

    with pytest.raises(scpf.InputError, match=r"convert it with .to\(torch.float64\)"):
        scpf.infer(Turned(), TRUTH.scans)
    found = scpf.infer(Turned(), TRUTH.scans, dtype="float32").parent
    assert_allclose(found["offset_0"], TRUTH.parent["offset_0"], atol=0.2)


def test_each_draw_of_predictive_is_a_new_simulation():
    def model():
        path = scpf.simulate(Walk(), 3).parent["offset_0"]
        pyro.deterministic("end", torch.tensor(path.iloc[-1]))

    runs = []
    for _ in range(2):
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(0)
            runs.append(pyro.infer.Predictive(model, num_samples=4)()["end"])
    assert len(runs[0].unique()) == 4
    assert torch.equal(*runs)


def test_pyro_finds_the_graph_of_a_model_with_a_likelihood():
    def model():
        step = pyro.sample("size", dist.LogNormal(-1.0, 0.1))
        pyro.factor(
            "scans", scpf.log_likelihood(Walk(detection=step), TRUTH.scans[:2], particles=3)
        )

    relations = pyro.infer.inspect.get_model_relations(model)
    assert relations["sample_sample"] == {"size": [], "scans": ["size"]}


def test_pyro_finds_the_graph_of_a_program():
    relations = pyro.infer.inspect.get_model_relations(scpf.Program(Sized()), (SCANS[:2],))
    assert relations["sample_sample"]["1/step"] == ["size"]
    assert "1/step" in relations["sample_sample"]["1/likelihood"]


@pytest.mark.parametrize("method", METHODS)
def test_a_forecast_widens_as_the_model_says_and_leaves_the_filter_alone(method):
    class Timed(Seen):
        motion, survival = scpf.Brownian(0.1), 0.95

        def transition(self, parent, scan):
            law = dist.Normal(parent["offset"] + 0.1 * scan.dt, 0.2 * scan.dt**0.5)
            return {"offset": pyro.sample("offset", law.to_event(1))}

    tracker, other = (scpf.Filter(Timed(), method=method, particles=3000) for _ in range(2))
    now = [(tracker.step(scan), other.step(scan))[0] for scan in SCANS[:3]][-1]
    later = tracker.forecast(6.0)
    assert later.parent["offset_0"] == pytest.approx(now.parent["offset_0"] + 0.4, abs=0.03)
    assert later.parent_sd["offset_0"] ** 2 == pytest.approx(
        now.parent_sd["offset_0"] ** 2 + 0.16, rel=0.1
    )
    assert later.count_mean == pytest.approx(0.95**4)
    assert later.objects.deviations**2 == pytest.approx(now.objects.deviations**2 + 0.04)
    assert tracker.step(SCANS[3]).parent == other.step(SCANS[3]).parent
    with pytest.raises(scpf.InputError, match="comes after"):
        tracker.forecast(1.0)


@pytest.mark.parametrize("method", METHODS)
def test_a_parent_that_carries_the_objects_is_found(method):
    model = cases()["current"].model
    truth = scpf.simulate(model(), 12, seed=3)
    found = scpf.infer(model(), truth.scans, method=method).parent
    errors = (found - truth.parent)[["flow_0", "flow_1"]][1:]
    assert (
        np.sqrt((errors**2).mean(axis=None))
        < 0.045
        < truth.parent[["flow_0", "flow_1"]].abs().mean(axis=None) / 2
    )


def test_a_motion_given_in_dynamics_alone_sets_the_objects_state():
    class Coasting(Walk):
        def dynamics(self, parent, scan):
            return replace(super().dynamics(parent, scan), motion=scpf.ConstantVelocity(0.01))

    truth = scpf.simulate(Coasting(), 3)
    assert "vx" in truth.objects and "vx" in scpf.infer(Coasting(), truth.scans).objects
