"""The likelihood of a recording: its value, its gradient, and its use inside Pyro."""

import math
import re
from functools import partial
from pathlib import Path

import pyro
import pyro.distributions as dist
import pytest
import torch

import scpf_torch as scpf
from experiments.calibration import Still, Walk, grid_moments
from models.drift import Drift
from scpf_torch.calibration import likelihood

SETTINGS = scpf.DriftSettings(region=[0, 20, 0, 20], initial_objects=4, clutter_rate=2)
NAMES = ["clutter_rate", "detection", "measurement_noise", "object_noise", "drift_noise"]
NAMES += ["survival", "birth_rate", "birth_speed", "initial_objects"]


def leaf(*values):
    return torch.tensor(values, dtype=torch.float64, requires_grad=True)


@pytest.mark.parametrize("filter", ["pmb", "phd", "so-phd", "cphd"])
def test_the_gradient_in_every_setting_is_the_slope_of_the_value(filter):
    scans = scpf.simulate(Drift(SETTINGS), 4).scans
    options = {"filter": filter, "particles": 3, "resample_below": 1, "proposal": Drift(SETTINGS)}

    def value(numbers, **more):
        model = Drift(SETTINGS.replace(**dict(zip(NAMES, numbers, strict=True))))
        return scpf.log_likelihood(model, scans, **options, **more)

    place = leaf(*(getattr(SETTINGS, name) for name in NAMES))
    whole, pieced = (torch.autograd.grad(value(place, segment=n), place)[0] for n in (4, 1))
    assert whole.all()
    assert pieced.tolist() == pytest.approx(whole.tolist(), rel=1e-9)
    nudge = 1e-7 * torch.linspace(0.5, 1.5, len(NAMES), dtype=torch.float64)
    up, down = (value((place + x).tolist()) for x in (nudge, -nudge))
    assert float(up - down) / 2 == pytest.approx(float(whole @ nudge), rel=1e-5)


def test_drawing_from_the_model_itself_leaves_its_caches_their_gradient():
    scans, rate = scpf.simulate(Drift(SETTINGS), 2).scans, leaf(2.0)[0]
    model = partial(SETTINGS.replace, clutter_rate=rate)
    own, fixed = (
        scpf.log_likelihood(Drift(model()), scans, proposal=proposal, method="guided")
        for proposal in (None, Drift(SETTINGS))
    )
    assert torch.autograd.grad(own, rate) == torch.autograd.grad(fixed, rate)


@pytest.mark.parametrize("method", ["guided", "bootstrap"])
def test_many_particles_give_the_kalman_filters_value_and_score(method):
    scans, place = scpf.simulate(Walk(0.3, 0.3), 6).scans, leaf(0.6, 0.5)
    exact = Walk(*place).exact(scans)
    value = scpf.log_likelihood(Walk(*place), scans, particles=4000, method=method)
    assert value.item() == pytest.approx(exact.item(), abs=0.1)
    score = torch.autograd.grad(exact, place)[0].tolist()
    assert min(map(abs, score)) > 2
    assert torch.autograd.grad(value, place)[0].tolist() == pytest.approx(score, abs=0.4)


@pytest.mark.parametrize("options", [{}, {"method": "laplace", "segment": 4, "seed": 1}])
def test_a_gaussian_parent_gives_the_kalman_filters_value_and_score(options):
    scans, place = scpf.simulate(Walk(0.3, 0.3), 6).scans, leaf(0.6, 0.5)
    values = scpf.log_likelihood(Walk(*place), scans, **options), Walk(*place).exact(scans)
    found, exact = ([x.item(), *torch.autograd.grad(x, place)[0].tolist()] for x in values)
    assert found == pytest.approx(exact, rel=1e-5)


@pytest.mark.parametrize("kind", [Still, Walk])
def test_torch_func_finds_autograds_gradient(kind):
    scans, place = scpf.simulate(kind(0.3, 0.5), 2).scans, leaf(0.3)[0]

    def value(x):
        return scpf.log_likelihood(kind(x, 0.5), [scans, scans[:1]]).sum()

    found = torch.func.grad(value)(place.detach())
    torch.testing.assert_close(
        found, torch.autograd.grad(value(place), place)[0], rtol=1e-5, atol=0
    )


def test_a_gaussian_parent_takes_a_batch_of_step_sizes():
    scans, steps = scpf.simulate(Walk(0.3, 0.3), 4).scans, leaf(0.2, 0.4, 0.8)
    exact = [Walk(step, 0.5).exact(scans).item() for step in steps]
    assert scpf.log_likelihood(Walk(steps[:, None], 0.5), scans).tolist() == pytest.approx(exact)


def test_a_batch_is_not_given_a_gaussian_parent_that_cannot_learn_its_sites():
    class Unsure(Walk):
        def initial(self):
            return super().initial() | {"size": pyro.sample("size", dist.LogNormal(0.0, 0.5))}

        def transition(self, parent, scan):
            step = super().transition({"offset": 0}, scan)["offset"]
            return parent | {"offset": parent["offset"] + parent["size"][:, None] * step}

    with pytest.raises(scpf.InputError, match="summed out by particles"):
        scpf.log_likelihood(
            Unsure(0.3, leaf(0.2, 0.4)[:, None]), [scpf.Scan(t, [[0.0]]) for t in (0, 1)]
        )


def test_a_sensor_with_several_returns_gets_the_filter_that_allows_them():
    class Large(Still):
        def sensor(self, parent, scan):
            parts = self.camera.measurement, 0.9, self.camera.clutter
            return scpf.Sensor(*parts, returns=scpf.Poisson(4.0), extent=0.5)

    scans, model = scpf.simulate(Large(0.3, 2.0), 2).scans, Large(0.3, 2.0)
    value = scpf.log_likelihood(model, scans)
    assert value == scpf.log_likelihood(model, scans, filter="extended")
    with pytest.raises(scpf.InputError, match="extended"):
        scpf.log_likelihood(model, scans, filter="pmb")


def test_a_constant_that_the_particles_draw_once_is_warned_of():
    class Unsure(Still):
        def initial(self):
            return {"rate": pyro.sample("rate", dist.LogNormal(1.0, 1.0))}

        def sensor(self, parent, scan):
            return Still(0.3, parent["rate"]).camera

    with pytest.warns(UserWarning, match="draws rate once"):
        scpf.log_likelihood(Unsure(0.3, 2.0), scpf.simulate(Still(0.3, 2.0), 2).scans)


def test_the_value_repeats_and_shows_pyro_no_site_but_its_parameters():
    class Learned(Walk):
        def sensor(self, parent, scan):
            self.noise = pyro.param("learned", torch.tensor(0.3))
            return super().sensor(parent, scan)

    scans, state = scpf.simulate(Walk(0.3, 0.3), 3).scans, torch.get_rng_state()
    with pyro.get_param_store().scope(), pyro.poutine.trace() as tracer:
        values = [
            scpf.log_likelihood(Learned(0.3, 0), scans, seed=x, method="guided").item()
            for x in (0, 0, 1)
        ]
    assert values[0] == values[1] != values[2]
    assert list(tracer.trace.nodes) == ["learned"]
    assert torch.equal(state, torch.get_rng_state())


def test_the_tensors_saved_at_once_do_not_grow_with_the_recording():
    class Held:
        now = most = 0

        def __init__(self, tensor):
            self.tensor, Held.now = tensor.detach(), Held.now + 1
            Held.most = max(Held.most, Held.now)

        def __del__(self):
            Held.now -= 1

    scans, peaks = scpf.simulate(Still(0.3, 1.0), 24).scans, []
    for part in (scans[:6], scans):
        with torch.autograd.graph.saved_tensors_hooks(Held, lambda held: held.tensor):
            scpf.log_likelihood(Still(leaf(0.3)[0], 1.0), part, segment=3).backward()
        peaks.append(Held.most)
    assert 0 < peaks[1] < 1.5 * peaks[0]


def test_a_second_derivative_across_segments_is_refused():
    noise = leaf(0.3)
    value = scpf.log_likelihood(Still(noise, 1), scpf.simulate(Still(0.3, 1), 2).scans, segment=1)
    with pytest.raises(scpf.InputError, match="segment="):
        torch.autograd.grad(value, noise, create_graph=True)


@pytest.mark.parametrize("filter", ["pmb", "phd"])
def test_a_scan_that_nothing_explains_has_no_likelihood(filter):
    scans = [scpf.Scan(0, torch.tensor([[1e3]]))]
    assert scpf.log_likelihood(Walk(0.3, 0.3), scans, filter=filter) == -math.inf


def test_the_manuals_nuts_and_svi_agree_with_a_grid():
    page = (Path(__file__).parents[2] / "docs" / "fitting.md").read_text(encoding="utf-8")
    code = next(x for x in re.findall(r"```python\n(.*?)```", page, re.DOTALL) if "NUTS" in x)
    smaller = {"scans=100": "scans=2", "samples=300": "samples=80", "steps=100": "steps=10"}
    smaller["chains=2"] = "chains=1"
    # So short a warm-up cannot tune the sampler.
    untuned = "step_size=0.2, adapt_step_size=False, adapt_mass_matrix=False"
    smaller["step_size=0.01"] = untuned
    for old, new in (smaller | {"range(300)": "range(120)", "0.99}": "0.98}"}).items():
        assert old in code
        code = code.replace(old, new)
    names = {}
    with pyro.get_param_store().scope(), torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        exec(code, names)
        fitted = [names["guide"]() for _ in range(300)]
    axes = {"noise": torch.logspace(-0.9, 0, 11), "rate": torch.logspace(0.2, 1.5, 11)}
    for name, (mean, deviation) in grid_moments(names["model"], axes).items():
        for draws in (names["mcmc"].get_samples()[name], torch.stack([x[name] for x in fitted])):
            assert draws.mean().item() == pytest.approx(mean, abs=0.5 * deviation)
            assert draws.std().item() == pytest.approx(deviation, rel=0.35)


@pytest.mark.parametrize("segment", [None, 2])
@pytest.mark.parametrize("filter", ["pmb", "cphd"])
def test_a_batch_of_values_gives_each_its_own_likelihood_and_gradient(filter, segment):
    scans, rates = scpf.simulate(Still(0.3, 4.0), 5).scans, leaf(2.0, 4.0, 9.0)
    noises, options = leaf(0.2, 0.3, 0.5), {"filter": filter, "segment": segment}
    together = scpf.log_likelihood(Still(noises[:, None], rates), scans, **options)
    pairs = zip(noises, rates, strict=True)
    singly = torch.stack([scpf.log_likelihood(Still(*x), scans, **options) for x in pairs])
    assert together.tolist() == pytest.approx(singly.tolist(), rel=1e-9)
    gradients = (torch.autograd.grad(x @ leaf(1, 2, 3), noises)[0] for x in (together, singly))
    assert next(gradients).tolist() == pytest.approx(next(gradients).tolist(), rel=1e-7)


def test_a_batch_beside_particles_is_refused():
    model = Walk(0.3, leaf(0.2, 0.3, 0.4)[:, None])
    with pytest.raises(scpf.InputError, match="vectorize_particles=False"):
        scpf.log_likelihood(model, scpf.simulate(Walk(0.3, 0.3), 2).scans, method="guided")


def test_the_hessian_of_several_segments_is_refused_and_long_ones_are_the_default(monkeypatch):
    monkeypatch.setattr(likelihood, "_SEGMENT", 4)
    scans = [scpf.Scan(time, torch.full([1, 2], 50.0 + time)) for time in range(12)]

    def hessian(**options):
        def value(rate):
            return scpf.log_likelihood(Still(0.01, rate), scans, **options)

        return float(torch.autograd.functional.hessian(value, leaf(2.0)[0]))

    assert hessian() == pytest.approx(-12 / 2.0**2, rel=0.1)
    with pytest.raises(scpf.InputError, match="segment="):
        hessian(segment=4)


def test_nuts_rejects_a_step_to_a_noise_that_underflows():
    scans = scpf.simulate(Still(0.3, 1.0), 2).scans

    def energy(values):
        return -scpf.log_likelihood(Still(values["log_noise"].exp(), 1.0), scans)

    assert pyro.ops.integrator.potential_grad(energy, {"log_noise": torch.tensor(-900.0)})[
        1
    ].isnan()
