"""The space that the cameras share, within which objects are listed."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from scpf_torch.apps.cameras.rig import Rig
from scpf_torch.checks.table import AnyResult, Check, with_checks
from scpf_torch.inference.tables import IDENTIFIED
from scpf_torch.parts.pinhole import Pinhole
from scpf_torch.smoothing.interface import Smoother
from scpf_torch.smoothing.run import Run
from scpf_torch.smoothing.smoothers import register_smoother


class Views:
    """What the cameras of a rig can see.

    Attributes:
        each: The cameras one by one.
    """

    def __init__(self, rig: Rig) -> None:
        poses = zip(rig.lenses, rig.poses.vectors, rig.poses.positions, strict=True)
        self.each = [Pinhole(1.0, rotation=r, position=p, **lens) for lens, r, p in poses]

    def seeing(self, states: Tensor) -> Tensor:
        """(..., J) the number of cameras that have each of the states (..., J, D) in the image."""
        return torch.stack([camera.visible(states) for camera in self.each]).sum(0)

    def showing(self, states: np.ndarray, boxes: bool) -> np.ndarray:
        """(J,) the number that show the whole box of each of the states (J, D), or its point."""
        given, count = torch.tensor(states), np.zeros(len(states))
        for camera in self.each:
            inside = camera.visible(given) > 0
            if boxes:
                points, depth = camera.in_frame(given)
                half = given[:, 3:5].exp() / depth / 2
                low, high = (camera.pixels(points + side * half)[0] for side in (-1, 1))
                inside &= ((low >= 0) & (high <= high.new_tensor(camera.size))).all(-1)
            count += inside.numpy()
        return count


class SharedVolume(Smoother):
    """Lists an object only while as many cameras show it whole as the setting `views` asks."""

    def run(self, run: Run, result: AnyResult) -> AnyResult:
        scene, objects = vars(run.model)["scene"], result.objects
        states, least = objects[run.model.state_names()].to_numpy(), scene.settings.views
        listed = scene.views.showing(states, scene.sides is not None) >= least
        if listed.all():
            return result
        message = (
            f"{1 - listed.mean():.1%} of the objects' rows are left out, as fewer than {least} "
            "cameras show the object whole there; the setting views changes that"
        )
        row = Check(IDENTIFIED, "the objects", float(1 - listed.mean()), np.nan, True, message)
        return with_checks(replace(result, objects=objects[listed].reset_index(drop=True)), [row])


SHARED_VOLUME = "shared volume"
register_smoother(SHARED_VOLUME, SharedVolume())
