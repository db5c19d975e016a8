"""Breaks that give just the data which the model gives for another truth, so no check can see them.

Each function returns that other truth. The study shows that the answer is right for it.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import scpf_torch as scpf
from experiments.misfit.breaks import STRETCH
from experiments.misfit.world import World


def _more_strain(world: World, truth: scpf.Simulation) -> scpf.Simulation:
    """An affine map that is stretched is an affine map."""
    parent = truth.parent.copy()
    parent[["strain_0", "strain_1", "shift_0"]] *= STRETCH
    parent["strain_0"] += STRETCH - 1
    return replace(truth, parent=parent)


def _other_paths(world: World, truth: scpf.Simulation) -> scpf.Simulation:
    """A slow shear adds a small, nearly constant velocity to each object."""
    objects, end = truth.objects.copy(), truth.scans[-1].time
    last = objects.iloc[:, 0] == end
    (moved,) = world.edits[0]([scpf.Scan(end, objects.loc[last, ["x", "y"]].to_numpy())])
    objects.loc[last, ["x", "y"]] = moved.detections.numpy()
    return replace(truth, objects=objects)


ABSORBED: dict[tuple[str, str], Callable[[World, scpf.Simulation], scpf.Simulation]] = {
    ("colours", "stretch"): _more_strain,
    ("track", "shear"): _other_paths,
}
