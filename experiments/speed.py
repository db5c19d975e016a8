"""Speed and memory: `python -m experiments.speed [peer|threads|torch|scaling|stream]...`.

A step is the whole of `Filter.step` under the bootstrap proposal, without compilation. Each time
is the median of repeats that take turns with those it is compared to. Use an idle machine.
"""

from __future__ import annotations

import argparse
import multiprocessing
import resource
import statistics
import sys
import time
from collections import Counter
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import torch
from pyro import poutine
from pyro.infer import SMCFilter
from scpf_torch.models.drift import Drift
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

import scpf_torch as scpf
from experiments.paper.scenes import make_scene

PARTICLES = 300
# The operators whose result, or its size, the host must wait for.
WAITS = {"_local_scalar_dense", "nonzero", "repeat_interleave", "_unique2", "equal", "is_nonzero"}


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
    """The mean time of a step."""
    before = torch.get_num_threads()
    torch.set_num_threads(threads or before)
    options = {"method": "bootstrap", "particles": PARTICLES, **options}
    tracker = scpf.Filter(model, **options)
    seconds = statistics.fmean(tracker.step(scan).seconds for scan in scans)
    torch.set_num_threads(before)
    return seconds


def in_turns(runs: Mapping[str, Callable[[], float]], repeats: int) -> dict[str, float]:
    """Each run's median, after one round to warm up."""
    rounds = [{name: run() for name, run in runs.items()} for _ in range(1 + repeats)]
    return {name: statistics.median(each[name] for each in rounds[1:]) for name in runs}


def peer(repeats: int, device: str) -> None:
    """The three filters and the three methods, beside Stone Soup's GM-PHD."""
    from experiments.stone_soup import run_gm_phd

    step = partial(step_seconds, *paper_model(), device=device)
    runs: dict[str, Callable[[], float]] = {
        "Stone Soup": lambda: run_gm_phd(make_scene("2.2", seed=0), scpf.Reduction())[0],
        **{name: partial(step, filter=name) for name in ("phd", "so-phd", "cphd")},
        **{f"phd, {name}": partial(step, method=name) for name in ("guided", "laplace")},
    }
    seconds = in_turns(runs, repeats)
    for name, value in seconds.items():
        print(f"{name:15} {1e3 * value:7.2f} ms a scan, {value / seconds['phd']:6.2f} times phd")
    ratio = seconds["Stone Soup"] * PARTICLES / seconds["phd"]
    print(f"Per particle and scan, phd is {ratio:,.0f} times as fast as Stone Soup.")


def threads(repeats: int, device: str) -> None:
    """What a second thread gains, as the particles grow and Python's part of a step shrinks."""
    for particles in (PARTICLES, 10 * PARTICLES):
        step = partial(step_seconds, *paper_model(), particles=particles)
        runs: dict[str, Callable[[], float]] = {str(n): partial(step, threads=n) for n in (1, 2)}
        one, two = in_turns(runs, repeats).values()
        print(
            f"{particles:5} particles: {1e3 * one:.1f} ms a scan on one thread, "
            f"{1e3 * two:.1f} on two ({one / two:.2f} times as fast)"
        )


class OperatorCount(TorchDispatchMode):
    """Counts the calls of each torch operator."""

    def __init__(self) -> None:
        super().__init__()
        self.calls: Counter[str] = Counter()

    def __torch_dispatch__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        self.calls[function.overloadpacket.__name__] += 1
        return function(*args, **(kwargs or {}))


class ReadCount(TorchFunctionMode):
    """Counts the reads of whole tensors, which wait for the device but are no operators."""

    calls = 0

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        self.calls += function in (torch.Tensor.tolist, torch.Tensor.numpy)
        return function(*args, **(kwargs or {}))


def backward_ratio(device: str) -> float:
    """The time of a backward pass through all scans, over that of the forward pass."""
    noise = torch.tensor(0.1, dtype=torch.float64, device=device, requires_grad=True)
    model, scans = paper_model(measurement_noise=noise, object_noise=noise)
    program, total = scpf.Program(model, backend="torch", device=device), 0 * noise
    smc = SMCFilter(program, scpf.BootstrapGuide(), PARTICLES, max_plate_nesting=0)
    with program.defaults():
        smc.init()
        start = time.perf_counter()
        for scan in scans:
            with smc.particle_plate:
                trace = poutine.trace(program.step).get_trace(smc.state, scan)
            factor: Any = trace.nodes["likelihood"]["fn"]
            total = total + factor.log_factor.logsumexp(0)
    total.item()
    middle = time.perf_counter()
    torch.autograd.grad(total, noise)[0].item()
    return (time.perf_counter() - middle) / (middle - start)


def torch_back_end(repeats: int, device: str) -> None:
    """The torch back end: its time, its backward pass, and its calls in one scan."""
    step = partial(step_seconds, *paper_model())
    runs = {"numba": step, "torch": partial(step, backend="torch", device=device)}
    times = in_turns({**runs, "backward": partial(backward_ratio, device)}, repeats)
    slower = times["torch"] / times["numba"]
    print(f"torch {1e3 * times['torch']:.1f} ms a scan, {slower:.1f} times numba")
    print(f"A backward pass costs {times['backward']:.1f} forward passes.")
    for filter in ("phd", "so-phd", "cphd"):
        for particles, objects in ((30, 30), (300, 30), (30, 300)):
            model = steady_model(objects)
            *scans, last = scpf.simulate(model, 4).scans
            options: dict[str, Any] = {"backend": "torch", "device": device, "resample_below": 1.0}
            tracker = scpf.Filter(
                model, filter=filter, method="bootstrap", particles=particles, **options
            )
            for scan in scans:
                tracker.step(scan)
            with OperatorCount() as count, ReadCount() as reads:
                tracker.step(last)
            waits = reads.calls + sum(count.calls[name] for name in WAITS)
            print(
                f"{filter:7}{particles:4} particles, {len(last.detections):4} detections: "
                f"{count.calls.total():6} operator calls, {waits} waits for the device"
            )


def peak_megabytes() -> float:
    """The most memory that this process has held."""
    unit = 1e6 if sys.platform == "darwin" else 1e3
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit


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


def main() -> None:
    studies = {"peer": peer, "threads": threads, "torch": torch_back_end}
    studies |= {"scaling": scaling, "stream": stream}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="+", choices=studies)
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--device", default="cpu")
    arguments = parser.parse_args()
    print(f"torch {torch.__version__}, {torch.get_num_threads()} threads, {arguments.device}")
    for name in arguments.studies:
        studies[name](arguments.repeats, arguments.device)


if __name__ == "__main__":
    main()
