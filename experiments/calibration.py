"""How well settings are fitted: python -m experiments.calibration STUDY [options].

recovery   errors of `fit` in standard errors, for each filter
study      the shared constants of a hierarchical study under SVI, against their truth
score      the particle gradient against that of a Kalman filter
posterior  NUTS and SVI against a grid
memory     the peak memory of a gradient, with and without segments
"""

from __future__ import annotations

import itertools
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from pyro.infer import MCMC, NUTS, SVI, Trace_ELBO
from pyro.infer.autoguide import AutoMultivariateNormal
from torch import Tensor
from typer import Typer

import scpf_torch as scpf
from experiments.memory import peak_megabytes
from experiments.paper.scenes import make_scene
from models.drift import Drift
from models.examples.learning import study as example

app = Typer(add_completion=False, help=__doc__)
REGION = [0, 100, 0, 100]
TRUTH = {"clutter_rate": 10.0, "detection": 0.7, "measurement_noise": 0.1}
FURTHER = "drift_noise", "birth_rate", "survival", "object_noise", "initial_objects"


@app.command()
def recovery(
    filter: str = "pmb",
    first: int = 0,
    seeds: int = 8,
    scans: int = 80,
    far: bool = True,
    more: int = 0,
) -> None:
    """Seed k starts at the k-th of the 8 corners where each of three settings is 3 times off.

    So many `more` settings are fitted too, from their true values.
    """
    scene = {"region": REGION, "initial_objects": 20, "birth_rate": 0.4, "survival": 0.98}
    true, rows = Drift(scpf.DriftSettings().replace(**scene, **TRUTH)), []
    truth = pd.Series({name: getattr(true.settings, name) for name in [*TRUTH, *FURTHER[:more]]})
    # Three times this probability is none, so there the chance of a miss is a third.
    choices = [(x / 3, 1 - (1 - x) / 3 if k == "detection" else 3 * x) for k, x in TRUTH.items()]
    for seed in range(first, first + seeds):
        corner = list(itertools.product(*choices))[seed % 8]
        start = true.settings.replace(**dict(zip(TRUTH, corner, strict=True)) if far else {})
        recording, began = scpf.simulate(true, scans, seed).recording, time.process_time()
        fitted = scpf.fit(Drift(start), recording, list(truth.index), filter=filter)
        table = fitted.estimates
        errors = (table.estimate - truth) / table.standard_error
        own = {"pd": table.estimate["detection"], "seconds": time.process_time() - began}
        rows.append(errors.to_dict() | own | {"warnings": len(fitted.warnings)})
        print(filter, seed, {name: round(float(x), 2) for name, x in rows[-1].items()}, flush=True)
    print(pd.DataFrame(rows).agg(["mean", "std", "min", "max"]).round(2).to_string())


@app.command()
def study(first: int = 1, seeds: int = 10, recordings: int = 20, scans: int = 100) -> None:
    """Each seed draws the truth from the priors. The errors are in standard deviations."""
    rows = []
    for seed in range(first, first + seeds):
        data, truth = example.simulated(recordings, scans, seed)
        draws = example.posterior(data)
        errors = {
            k: (draws[k].mean(0) - x) / draws[k].std(0) for k, x in truth.items() if k in draws
        }
        rows.append({k: float(errors[k]) for k in example.SHARED})
        rows[-1]["noise (RMS)"] = float(errors["noise"].square().mean().sqrt())
        print(seed, {name: round(x, 2) for name, x in rows[-1].items()}, flush=True)
    table = pd.DataFrame(rows)
    print(pd.DataFrame({"mean": table.mean(), "RMS": (table**2).mean() ** 0.5}).round(2))


class Walk(scpf.Model):
    """One known object, always detected, seen by a sensor that takes a random walk."""

    objects = scpf.GaussianMixture([1.0], [[0.0]], [[[1.0]]])
    survival = 1.0
    reduction = scpf.Reduction(gate=30)

    def __init__(self, step: Any, noise: Any) -> None:
        self.step, self.noise = step, noise

    def initial(self) -> scpf.Parent:
        return {"offset": torch.zeros(1)}

    def transition(self, parent: scpf.Parent, scan: scpf.Scan) -> scpf.Parent:
        step = pyro.sample("step", dist.Normal(torch.zeros(1), self.step).to_event(1))
        return {"offset": parent["offset"] + step}

    def sensor(self, parent: scpf.Parent, scan: scpf.Scan) -> scpf.Sensor:
        return scpf.Sensor(scpf.Position(self.noise, parent["offset"]))

    def exact(self, scans: Sequence[scpf.Scan]) -> Tensor:
        """The log likelihood."""
        times = torch.arange(len(scans), dtype=torch.float64)
        shared = 1 + self.step**2 * torch.minimum(times[:, None], times)
        law = dist.MultivariateNormal(0 * times, shared + self.noise**2 * torch.eye(len(scans)))
        return law.log_prob(torch.cat([scan.detections[0] for scan in scans]))


@app.command()
def score(scans: int = 20, seeds: int = 20) -> None:
    """Bias and spread of the gradient in log step and log noise, as shifts in standard errors."""
    place = torch.tensor([0.3, 0.3], dtype=torch.float64).log().requires_grad_()
    drawn = scpf.simulate(Walk(0.3, 0.3), scans).scans
    exact = torch.autograd.grad(Walk(*place.exp()).exact(drawn), place)[0]
    hessian = torch.autograd.functional.hessian(lambda x: Walk(*x.exp()).exact(drawn), place)
    covariance = torch.linalg.inv(-hessian)
    for particles in (4, 32, 256):
        errors = []
        for seed in range(seeds):
            value = scpf.log_likelihood(
                Walk(*place.exp()), drawn, method="guided", particles=particles, seed=seed
            )
            errors.append(covariance @ (torch.autograd.grad(value, place)[0] - exact))
        shifts = (torch.stack(errors) / covariance.diagonal().sqrt()).numpy()
        bias, spread = shifts.mean(0), shifts.std(0, ddof=1)
        error = (spread / seeds**0.5).round(2)
        print(f"{particles} particles: bias {bias.round(2)} +- {error}, spread {spread.round(2)}")


class Still(scpf.Model):
    """Objects at rest, seen by a sensor at rest."""

    birth = scpf.UniformBirth(REGION, scpf.Poisson(0.1), initial=scpf.Poisson(15.0))

    def __init__(self, noise: Any, rate: Any) -> None:
        clutter = scpf.Clutter(scpf.Poisson(rate), region=REGION)
        self.camera = scpf.Sensor(scpf.Position(noise), 0.9, clutter)

    def sensor(self, parent: scpf.Parent, scan: scpf.Scan) -> scpf.Sensor:
        return self.camera


class Tracker(scpf.Model):
    """The objects and the sensor of the drift model, with no drift."""

    def __init__(self, settings: scpf.DriftSettings) -> None:
        self.motion, self.birth = settings.motion(), settings.birth()
        self.survival, self.settings = settings.survival, settings
        self.clutter = scpf.Clutter(scpf.Poisson(settings.clutter_rate), region=settings.region)

    def sensor(self, parent: scpf.Parent, scan: scpf.Scan) -> scpf.Sensor:
        given = self.settings
        return scpf.Sensor(scpf.Position(given.measurement_noise), given.detection, self.clutter)


def gradient_seconds(**options: Any) -> float:
    """The time a scan of the value and its gradient in five settings, in experiment 2.2.

    The drift is taken off the detections, as it is for Stone Soup.
    """
    scene = make_scene("2.2", seed=0)
    pairs = zip(scene.recording, torch.from_numpy(scene.sensor_path), strict=True)
    scans = [scpf.Scan(scan.time, scan.detections - drift) for scan, drift in pairs]
    settings = scpf.DriftSettings().replace(**scene.settings)
    names = "measurement_noise", "object_noise", "detection", "survival", "clutter_rate"
    values = {name: torch.tensor(scene.settings[name], requires_grad=True) for name in names}
    start = time.perf_counter()
    scpf.log_likelihood(Tracker(settings.replace(**values)), scans, **options).backward()
    return (time.perf_counter() - start) / len(scans)


def grid_moments(
    model: Callable[[], None], axes: Mapping[str, Tensor]
) -> dict[str, tuple[float, float]]:
    """Each site's posterior mean and standard deviation, on a grid that is even in the logs."""
    points = torch.cartesian_prod(*axes.values())
    traces = (
        poutine.trace(poutine.condition(model, dict(zip(axes, point, strict=True)))).get_trace()
        for point in points
    )
    densities = torch.stack([torch.as_tensor(trace.log_prob_sum()) for trace in traces])
    weights = (densities + points.log().sum(1)).softmax(0).to(points)
    mean = weights @ points
    deviation = (weights @ (points - mean) ** 2).sqrt()
    return {name: (float(mean[k]), float(deviation[k])) for k, name in enumerate(axes)}


@app.command()
def posterior(scans: int = 3, samples: int = 300) -> None:
    """The posterior mean and standard deviation of the noise and the clutter rate, three ways."""
    drawn = scpf.simulate(Still(0.3, 8.0), scans).scans

    def model() -> None:
        noise = pyro.sample("noise", dist.LogNormal(-1.0, 0.7))
        rate = pyro.sample("rate", dist.LogNormal(2.0, 0.7))
        pyro.factor("scans", scpf.log_likelihood(Still(noise, rate), drawn))

    axes = {"noise": np.geomspace(0.15, 0.7, 21), "rate": np.geomspace(2, 25, 21)}
    rows = {"grid": grid_moments(model, {name: torch.tensor(x) for name, x in axes.items()})}
    pyro.set_rng_seed(0)
    mcmc = MCMC(NUTS(model), samples, warmup_steps=100, disable_progbar=True)
    mcmc.run()
    guide = AutoMultivariateNormal(model)
    svi = SVI(model, guide, pyro.optim.ClippedAdam({"lr": 0.1, "lrd": 0.99}), Trace_ELBO())
    for _ in range(samples):
        svi.step()
    fitted = pd.DataFrame([{name: x.item() for name, x in guide().items()} for _ in range(2000)])
    for method, draws in {"NUTS": mcmc.get_samples(), "SVI": fitted}.items():
        rows[method] = {x: (float(draws[x].mean()), float(draws[x].std())) for x in axes}
    for method, row in rows.items():
        print(method, {name: f"{mean:.3f} +- {sd:.3f}" for name, (mean, sd) in row.items()})


@app.command()
def memory(scans: int = 1000, segment: int | None = None) -> None:
    """How far one gradient raises the peak memory of this process."""
    recording = scpf.simulate(Still(0.3, 8.0), scans).recording
    noise = torch.tensor(0.3, requires_grad=True)
    scpf.log_likelihood(Still(noise, 8.0), recording[:2]).backward()
    before, began = peak_megabytes(), time.process_time()
    scpf.log_likelihood(Still(noise, 8.0), recording, segment=segment).backward()
    more = peak_megabytes() - before
    print(f"{scans} scans, segment {segment}: {more:.0f} MB, {time.process_time() - began:.1f} s")


if __name__ == "__main__":
    app()
