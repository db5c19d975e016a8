"""Match a recording's coordinates to a model's by their names."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, overload

import torch
from pyro import poutine

from scpf_torch.core.measurement import RangeBearing
from scpf_torch.core.scans import Recording, Scan, checked
from scpf_torch.errors import InputError

POLAR = ("range", "bearing")


@overload
def matched(scans: Recording, model: Any) -> Recording: ...
@overload
def matched(scans: Iterable[Scan], model: Any) -> Sequence[Scan]: ...
def matched(scans: Iterable[Scan], model: Any) -> Sequence[Scan]:
    """The scans with their coordinates in the order of the `axes` of a model or of its class.

    Only a `Recording` has names. One whose names are not the model's is taken as it stands.
    `infer` and `fit` do this themselves, and any model's `build` is given the recording so.
    """
    scans = checked(scans)
    if not isinstance(scans, Recording) or len(scans.axes) != scans.points.shape[1]:
        return scans
    names, wanted = tuple(scans.axes), tuple(model.axes)
    polar = set(POLAR) <= set(names) and names[:2] != POLAR
    if polar and not set(wanted) <= set(names) and _measures_polar(model, scans[0]):
        wanted = POLAR
    if not set(wanted) <= set(names):
        if set(POLAR) <= set(wanted) and set(POLAR) & set(names):
            raise InputError(
                f"the model needs the axes {', '.join(wanted)}, "
                f"but the recording has {', '.join(names)}"
            )
        return scans
    ranks = dict.fromkeys([*wanted, *model.optional_axes, *names])
    return reordered(scans, [name for name in ranks if name in names])


def reordered(recording: Recording, axes: Sequence[str]) -> Recording:
    """The recording with the same coordinates in another order."""
    if tuple(axes) == tuple(recording.axes):
        return recording
    order, spread = [recording.axes.index(name) for name in axes], recording.uncertainty
    if spread is not None and spread.shape[1] > 1:
        spread = spread[:, order]
    points = recording.points[:, order]
    units = recording.units and tuple(recording.units[place] for place in order)
    return replace(recording, points=points, uncertainty=spread, axes=tuple(axes), units=units)


def _measures_polar(model: Any, scan: Scan) -> bool:
    """Whether a model that does not name its axes measures with `RangeBearing`."""
    if isinstance(model, type):
        return False
    with torch.random.fork_rng(devices=[]), poutine.block():
        parent = {name: torch.as_tensor(x)[None] for name, x in model.initial().items()}
        return isinstance(model.sensor(parent, scan).measurement, RangeBearing)
