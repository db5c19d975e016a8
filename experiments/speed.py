"""Speed and memory: `python -m experiments.speed [STUDY]... [--device cuda]`.

A step is the whole of `Filter.step`, without compilation. Each time is the median of repeats that
take turns with those it is compared to. Use an idle machine. By default it runs `table`, `default`
and `study`, and `slam` too if SCPF_DATA holds Victoria Park.
"""

from __future__ import annotations

import argparse
import multiprocessing
import os
import statistics
import tempfile
import time
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from scpf_torch.models.drift import Drift
from torch.utils._python_dispatch import TorchDispatchMode

import scpf_torch as scpf
from experiments import parents
from experiments.calibration import gradient_seconds
from experiments.memory import peak_megabytes
from experiments.paper.scenes import make_scene
from models.examples.learning.study import Beads, simulated
from scpf_torch.cli.problem import Request

PARTICLES, SCANS = 300, 100
FILTERS = ("phd", "pmb", "so-phd", "cphd")
SLAM_PARTICLES, SLAM_SCANS = 100, 1609


def paper_model(**changes: Any) -> tuple[scpf.Model, scpf.Recording]:
    """The model and a recording of the paper's experiment 2.2."""
    scene = make_scene("2.2", seed=0)
    settings = Drift.Settings(**scene.settings | {"clutter_variance": None})
    return Drift(settings.model_copy(update=changes)), scene.recording


def steady_model(objects: float) -> scpf.Model:
    """A scene that holds this many objects, at the density of experiment 2.2 after its births."""
    side = 100 * (objects / 30) ** 0.5
    rates = {"birth_rate": objects / 100, "birth_variance": None, "clutter_rate": objects / 3}
    return paper_model(region=[0, side, 0, side], initial_objects=objects, **rates)[0]


def step_seconds(model: scpf.Model, scans: Any, threads: int = 0, **options: Any) -> float:
    """The mean time of a step. It ends by reading its estimate, so a device has finished too."""
    before = torch.get_num_threads()
    torch.set_num_threads(threads or before)
    options = {"method": "bootstrap", "particles": PARTICLES, **options}
    tracker = scpf.Filter(model, **options)
    tracker.preview(scans)
    seconds = statistics.fmean(tracker.step(scan).seconds for scan in scans)
    torch.set_num_threads(before)
    return seconds


def in_turns(runs: Mapping[str, Callable[[], float]], repeats: int) -> dict[str, float]:
    """Each run's median, after one round to warm up."""
    rounds = [{name: run() for name, run in runs.items()} for _ in range(1 + repeats)]
    return {name: statistics.median(each[name] for each in rounds[1:]) for name in runs}


def table(repeats: int, device: str) -> None:
    """Experiment 2.2 under each filter and method, beside Stone Soup's GM-PHD."""
    from experiments.stone_soup import run_gm_phd

    step = partial(step_seconds, *paper_model(), threads=2, device=device)
    peer, first, alone = "Stone Soup", "bootstrap, phd", "bootstrap, phd, one thread"
    gaussian, gradient = "Gaussian parent, phd", "value and gradient, no parent"
    runs: dict[str, Callable[[], float]] = {
        peer: lambda: run_gm_phd(make_scene("2.2", seed=0), scpf.Reduction())[0],
        **{f"bootstrap, {name}": partial(step, filter=name) for name in FILTERS},
        alone: partial(step, threads=1),
        "guided, phd": partial(step, method="guided"),
        gaussian: partial(step, method="laplace"),
        gradient: partial(gradient_seconds, device=device),
    }
    seconds = in_turns(runs, repeats)
    print(f"{'':30}{'filters':>8}{'ms a scan':>11}{'times Stone Soup, a filter':>28}")
    for name, value in seconds.items():
        filters = 1 if name in (peer, gaussian, gradient) else PARTICLES
        print(f"{name:30}{filters:8}{1e3 * value:11.2f}{filters * seconds[peer] / value:28,.0f}")
    print(f"Two threads are {seconds[alone] / seconds[first]:.2f} times as fast as one.")
    for name in FILTERS[1:]:
        print(f"{name} costs {seconds[f'bootstrap, {name}'] / seconds[first]:.2f} times phd.")


def default_method(repeats: int, device: str) -> None:
    """The default method on parents of several kinds, and the cost of its gradient."""

    def recording(model: scpf.Model) -> Any:
        return scpf.simulate(model, SCANS, seed=1).scans

    def timed(function: Callable[[], Any]) -> float:
        start = time.perf_counter()
        function()
        return (time.perf_counter() - start) / SCANS

    def steps(model: scpf.Model, **options: Any) -> Callable[[], float]:
        options = {"method": None, "device": device, **options}
        return partial(step_seconds, model, recording(model), **options)

    def likelihood(has_gradient: bool) -> float:
        step = torch.tensor(0.2, dtype=torch.float64, device=device, requires_grad=has_gradient)
        with torch.set_grad_enabled(has_gradient):
            value = scpf.log_likelihood(parents.Drifting(step), drifting, device=device)
            return (torch.autograd.grad(value, step)[0] if has_gradient else value).item()

    def whole(numbers: int) -> Callable[[], float]:
        model = parents.Warped(numbers, 0.1)
        return partial(timed, partial(scpf.infer, model, recording(model), device=device))

    drifting = recording(parents.Drifting())
    value, gradient = "log_likelihood, no gradient", "value and gradient"
    few, many = "infer, a parent of 6 numbers", "infer, a parent of 60 numbers"
    runs: dict[str, Callable[[], float]] = {
        "a Gaussian parent": steps(parents.Drifting()),
        "a sampled constant, with replays": steps(parents.UnknownStep()),
        "four cameras in plain torch": steps(parents.Rig(), method="laplace"),
        value: partial(timed, partial(likelihood, False)),
        gradient: partial(timed, partial(likelihood, True)),
        few: whole(6),
        many: whole(60),
    }
    seconds = in_turns(runs, repeats)
    print(f"the default method, {SCANS} scans{'':9}{'ms a scan':>11}")
    for name, each in seconds.items():
        print(f"{name:38}{1e3 * each:11.2f}")
    print(f"Value and gradient cost {seconds[gradient] / seconds[value]:.1f} forward passes.")
    print(f"60 numbers cost {seconds[many] / seconds[few]:.1f} times 6.", flush=True)


def slam(repeats: int, device: str) -> None:
    """Guided particles on every one of the first scans of Victoria Park, on one thread."""
    from experiments.slam import victoria_park

    drive = victoria_park(Path(os.environ["SCPF_DATA"]) / "victoria_park")
    with tempfile.TemporaryDirectory() as scratch:
        detections, odometry = Path(scratch, "detections.csv"), Path(scratch, "odometry.csv")
        drive.detections.to_csv(detections, index=False)
        drive.odometry.to_csv(odometry, index=False)
        changes = [f"odometry={odometry}", "scan_interval=0"]
        request = Request.parse("slam", ["victoria_park"], changes)
        problem = request.load()
        read = problem.read(detections)
        model = problem.build(read)
    scans = model.prepare(read.recording, problem.options)[:SLAM_SCANS]
    options: dict[str, Any] = {"method": "guided", "particles": SLAM_PARTICLES, "device": device}

    def run(some: Any) -> float:
        return step_seconds(model, some, 1, **request.options | options)

    run(scans[:10])
    start = time.process_time()
    wall, cpu = run(scans), (time.process_time() - start) / len(scans)
    print(
        f"Victoria Park, guided, {SLAM_PARTICLES} particles, {len(scans):,} scans: "
        f"{1e6 * cpu / SLAM_PARTICLES:.0f} µs of CPU a particle and scan "
        f"({1e6 * wall / SLAM_PARTICLES:.0f} of wall time)"
    )


class OperatorCount(TorchDispatchMode):
    """Counts the calls of torch's operators."""

    calls = 0

    def __torch_dispatch__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        self.calls += 1
        return function(*args, **(kwargs or {}))


def torch_back_end(repeats: int, device: str) -> None:
    """The torch back end: its time beside the compiled one's, and its calls in one scan."""
    step = partial(step_seconds, *paper_model())
    times = in_turns(
        {"numba": step, "torch": partial(step, backend="torch", device=device)}, repeats
    )
    slower = times["torch"] / times["numba"]
    print(f"torch {1e3 * times['torch']:.1f} ms a scan, {slower:.1f} times numba")
    for filter in FILTERS:
        for objects in (30, 300):
            model = steady_model(objects)
            *scans, last = scpf.simulate(model, 4).scans
            options: dict[str, Any] = {"backend": "torch", "device": device, "resample_below": 1.0}
            tracker = scpf.Filter(model, filter=filter, method="bootstrap", particles=30, **options)
            for scan in scans:
                tracker.step(scan)
            with OperatorCount() as count:
                tracker.step(last)
            print(f"{filter:7}{len(last.detections):4} detections: {count.calls:6} operator calls")


def whole_run(
    device: str, particles: int = PARTICLES, scans: int = 30, objects: int = 30
) -> tuple[float, float]:
    """The seconds of `infer`, and the megabytes by which it raises the process's peak."""
    model = steady_model(objects)
    run = partial(scpf.infer, model, method="bootstrap", device=device)
    recording = scpf.simulate(model, scans).recording
    run(recording[:2], particles=2)
    before, start = peak_megabytes(), time.perf_counter()
    run(recording, particles=particles)
    return time.perf_counter() - start, peak_megabytes() - before


def scaling(repeats: int, device: str) -> None:
    """What ten times the particles, the scans or the objects cost, each run in a new process."""
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:

        def cost(**size: int) -> list[float]:
            runs = [pool.apply(whole_run, (device,), size) for _ in range(repeats)]
            return [statistics.median(column) for column in zip(*runs, strict=True)]

        for name, small in (("particles", 300), ("scans", 100), ("objects", 100)):
            (seconds, memory), (longer, more) = cost(**{name: small}), cost(**{name: 10 * small})
            print(
                f"{small} to {10 * small} {name}: {seconds:.2f} to {longer:.2f} s "
                f"({longer / seconds:.1f} times), "
                f"{memory:.0f} to {more:.0f} MB ({more / memory:.1f} times)"
            )


def stream(repeats: int, device: str) -> None:
    """The peak memory of the step-by-step form, along 100,000 scans."""
    model = steady_model(10)
    tracker = scpf.Filter(model, method="bootstrap", particles=30, device=device)
    scans = scpf.simulate(model, 100).scans
    for index in range(100_000):
        tracker.step(scpf.Scan(index, scans[index % len(scans)].detections))
        if index + 1 in (1_000, 10_000, 50_000, 100_000):
            print(f"{index + 1:7,} scans: peak {peak_megabytes():.0f} MB", flush=True)


class BuiltEachScan(Beads):
    """The study's model as it is often written, with a new sensor at each scan."""

    def __init__(self, noise: Any, detection: Any, clutter_rate: Any) -> None:
        super().__init__(noise, detection, clutter_rate)
        self.noise = noise

    def sensor(self, parent: scpf.Parent, scan: scpf.Scan) -> scpf.Sensor:
        reading = scpf.Position(self.noise[..., None], parent.get("offset"))
        return scpf.Sensor(reading, self.camera.detection, self.camera.clutter)


class Drifting(BuiltEachScan):
    """The same with a Gaussian parent."""

    def initial(self) -> scpf.Parent:
        return {"offset": torch.zeros(2)}

    def transition(self, parent: scpf.Parent, scan: scpf.Scan) -> scpf.Parent:
        return {"offset": pyro.sample("offset", dist.Normal(parent["offset"], 0.1).to_event(1))}


def study(repeats: int, device: str) -> None:
    """The value and gradient of 20 recordings, each with its own noise, in one call and in 20."""
    recordings, truth = simulated(count=20, scans=100, seed=0)
    names = "noise", "detection", "clutter_rate"
    noise, *shared = (truth[name].double().to(device).requires_grad_() for name in names)

    def seconds(kind: type[Beads], together: bool) -> float:
        start = time.perf_counter()
        calls = [(noise, recordings)] if together else zip(noise, recordings, strict=True)
        values = [scpf.log_likelihood(kind(x, *shared), y, device=device).sum() for x, y in calls]
        torch.autograd.grad(torch.stack(values).sum(), noise)[0].tolist()
        return time.perf_counter() - start

    print(f"{torch.get_num_threads()} threads{'one call':>26}{'20 calls':>11}{'ratio':>7}")
    for kind in (Beads, BuiltEachScan, Drifting):
        runs = {"one": partial(seconds, kind, True), "many": partial(seconds, kind, False)}
        one, many = in_turns(runs, repeats).values()
        print(f"{kind.__name__:25}{one:8.2f} s{many:9.2f} s{many / one:7.1f}", flush=True)


def main() -> None:
    studies = {"table": table, "default": default_method, "slam": slam, "torch": torch_back_end}
    studies |= {"scaling": scaling, "stream": stream, "study": study}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", metavar="STUDY", help=", ".join(studies))
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--device", default="cpu")
    arguments = parser.parse_args()
    if unknown := set(arguments.studies) - set(studies):
        parser.error(f"unknown study {min(unknown)!r}; the choices are {', '.join(studies)}")
    has_park = "SCPF_DATA" in os.environ and Path(os.environ["SCPF_DATA"], "victoria_park").is_dir()
    if "slam" in arguments.studies and not has_park:
        parser.error("set SCPF_DATA to the folder that holds victoria_park: see docs/slam.md")
    print(f"torch {torch.__version__}, {os.cpu_count()} cores, device {arguments.device}")
    for name in arguments.studies or ["table", "default", "study", *["slam"] * has_park]:
        studies[name](arguments.repeats, arguments.device)


if __name__ == "__main__":
    main()
