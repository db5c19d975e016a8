"""Run the README's model, and draw its picture: `python -m experiments.demo_picture`."""

import re
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

import scpf_torch as scpf

ROOT = Path(__file__).parents[1]


def draw(result: scpf.Result, truth: scpf.Simulation) -> Figure:
    """The detections, the drift with its 95% band, and the posterior of the step size."""
    figure = Figure((10, 2.9), 100, layout="constrained")
    scene, path, size = figure.subplots(1, 3, width_ratios=[1, 1.5, 1])
    recording = truth.recording
    scene.scatter(*recording.points.T, s=3, c=recording.scan_of_point, linewidths=0)
    scene.set(title="Detections, coloured by scan", xlabel="x", ylabel="y", aspect="equal")
    times = result.parent[result.time_name]
    for name, label in (("offset_0", "x"), ("offset_1", "y")):
        mean, half = result.parent[name], 1.96 * result.parent[f"{name}_sd"]
        path.fill_between(times, mean - half, mean + half, alpha=0.4, linewidth=0)
        path.plot(times, mean, label=label)
    path.plot(times, truth.parent["offset_0"], "k.", markersize=3, label="truth")
    path.plot(times, truth.parent["offset_1"], "k.", markersize=3)
    path.set(title="Estimated drift", xlabel="scan")
    path.legend(frameon=False)
    size.hist(result.sample(2000)["size"][:, -1], 10, alpha=0.6)
    size.axvline(truth.parent["size"].iloc[-1], color="black", linestyle=":", label="truth")
    size.set(title="Posterior of the step size", xlabel="size", yticks=[])
    size.legend(frameon=False)
    return figure


def main() -> None:
    names: dict[str, Any] = {}
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    exec(re.findall(r"```python\n(.*?)```", readme, re.DOTALL)[0], names)
    print(names["result"].plan)
    draw(names["result"], names["truth"]).savefig(ROOT / "docs/images/demo.png")


if __name__ == "__main__":
    main()
