"""Several recordings that one pass filters in step, and the rule for which can share a pass.

Step k of a pass calls the model's methods once, with scan k of the longest recording. That is right
for the others only if they agree with it in every field of the scan that the model reads. So the
model gets a scan that notices what is read, and a field in which they differ parts the recordings.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import fields
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from scpf_torch.core.scans import Recording, Scan, check_order
from scpf_torch.core.tensors import trusted
from scpf_torch.kernels.compiled.jit import Integers
from scpf_torch.model import context
from scpf_torch.model.base import Model
from scpf_torch.model.forms import overrides

_FIELDS = frozenset(field.name for field in fields(Scan))
_PER_DETECTION = ("detections", "uncertainty", "time_offsets", "extras")
# Besides its fields, two things about a scan: which columns its detections have, and whether the
# parent makes a transition on the way to it.
COLUMNS, MOVES = "columns", "moves"


class Disagreement(Exception):
    """The recordings of a batch differ in a `field` that turned out to matter."""

    def __init__(self, field: str) -> None:
        self.field = field


class Batch:
    """C recordings of up to T scans, for N filters, of which number n takes recording n % C.

    Args:
        recordings: One may be empty, to keep the place of a row of the model's parameters.
        shape: The batch shape of the filters, whose product is N.

    Attributes:
        scans: Those of the longest recording.
        active: (T, C) which recordings have each scan.
        sizes: (T, C) the numbers of detections.
        gaps: (T, C) the times since the scans before.
    """

    def __init__(self, recordings: Sequence[Sequence[Scan]], shape: tuple[int, ...]) -> None:
        self.recordings, self.shape, self.rows = recordings, shape, math.prod(shape)
        self.scans, self._agreed = max(recordings, key=len), set[str]()
        self.active = np.arange(len(self.scans))[:, None] < [len(x) for x in recordings]
        self.sizes = np.zeros(self.active.shape, np.int64)
        self.gaps = _gaps(self.scans)[:, None].repeat(len(recordings), 1)
        for column, scans in enumerate(recordings):
            self.sizes[: len(scans), column] = [x.detections.shape[0] for x in scans]
            self.gaps[: len(scans), column] = _gaps(scans)
        self._even = (self.gaps == self.gaps[:, :1]).all(1)

    @cached_property
    def starts(self) -> Integers:
        """(T, C) each scan's place among all detections, listed by step and then by recording."""
        return self.sizes.cumsum().reshape(self.sizes.shape) - self.sizes

    @cached_property
    def first_labels(self) -> Integers:
        """(T, C) the number of detections before each scan in its own recording."""
        return self.sizes.cumsum(0) - self.sizes

    def gaps_at(self, index: int) -> list[float]:
        """The C recordings' times since their last scans, or just one if they are all the same."""
        return list(self.gaps[index, : 1 if self._even[index] else None].tolist())

    def masked(self, terms: Tensor, part: range) -> Tensor:
        """The terms (S, N) of these steps, with 0 where a recording has no scan."""
        active = self.active[part.start : part.stop]
        if active.all():
            return terms
        mask = torch.from_numpy(np.tile(active, self.rows // active.shape[1]))
        return torch.where(mask.to(terms.device), terms, 0.0)

    def joined(self, start: int, stop: int) -> Scan:
        """Scan `start`, with the detections of all recordings' scans from there to `stop`."""
        scans = [x[k] for k in range(start, stop) for x in self.recordings if k < len(x)]
        if len(scans) == 1:
            return scans[0]
        present = (name for name in _PER_DETECTION if getattr(scans[0], name) is not None)
        columns = {name: _joined([getattr(x, name) for x in scans]) for name in present}
        return trusted(Scan, **vars(self.scans[start]) | columns)

    def require(self, *names: str) -> None:
        """Raise a `Disagreement` unless the recordings agree in these fields of their scans."""
        for name in names:
            if name not in self._agreed:
                present = [x for x in self.recordings if x]
                if len(present) > 1 and len(groups(present, [name])) > 1:
                    raise Disagreement(name)
                self._agreed.add(name)

    def watched(self, model: Model) -> Model:
        """A copy of the model that `require`s each field of a scan that it reads."""
        if len(self.recordings) == 1:
            return model

        def watching(method: Callable[..., Any]) -> Callable[..., Any]:
            def call(parent: Any, scan: Scan) -> Any:
                return method(parent, trusted(_Watched, **vars(scan), _require=self.require))

            return call

        copy = context.twin(model)
        names = (name for name in ("transition", "dynamics", "sensor") if overrides(model, name))
        vars(copy).update({name: watching(getattr(copy, name)) for name in names})
        return copy


class _Watched(Scan):
    """A scan that reports each field that is read."""

    def __getattribute__(self, name: str) -> Any:
        own = super().__getattribute__("__dict__")
        if name in _FIELDS and "_require" in own:
            own["_require"](name)
        if name == "__dict__" and "_require" in own:
            return {field: getattr(self, field) for field in _FIELDS}
        return super().__getattribute__(name)


def groups(recordings: Sequence[Sequence[Scan]], names: Collection[str]) -> list[list[int]]:
    """The places of recordings that agree in these fields at each step, the longest first."""
    found: list[tuple[list[list[Any]], list[int]]] = []
    for place in sorted(range(len(recordings)), key=lambda k: -len(recordings[k])):
        keys = [_keys(recordings[place], name) for name in names]
        for longest, members in found:
            if all(own == other[: len(own)] for own, other in zip(keys, longest, strict=True)):
                members.append(place)
                break
        else:
            found.append((keys, [place]))
    return [members for _, members in found]


def _keys(scans: Sequence[Scan], name: str) -> list[Any]:
    """For each scan, a value that equals another scan's if the two agree in this field."""
    if name == COLUMNS:
        return [columns_of(scan) for scan in scans]
    if name == "dt":
        return list(_gaps(scans).tolist())
    if name == MOVES:
        pairs = zip(_gaps(scans).tolist(), scans, strict=True)
        return [dt > 0 or scan.control is not None for dt, scan in pairs]
    values = [getattr(scan, name) for scan in scans]
    if name in _PER_DETECTION:  # a pass joins these, so that even equal ones would look different
        return [None if x is None else object() for x in values]
    return [_comparable(x) for x in values]


def _comparable(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {name: _comparable(x) for name, x in value.items()}
    if isinstance(value, Tensor):
        return id(value) if value.requires_grad else value.tolist()
    return value


def columns_of(scan: Scan) -> tuple[Any, ...]:
    """What scans must share to be joined."""
    spread = None if scan.uncertainty is None else scan.uncertainty.shape[1]
    return scan.detections.shape[1], spread, scan.time_offsets is None, *sorted(scan.extras or ())


def _gaps(scans: Sequence[Scan]) -> np.ndarray:
    times = np.array([scan.time for scan in scans], float)
    gaps = times - np.concatenate([times[:1], times[:-1]])
    if (gaps < 0).any():
        check_order(times)
    return gaps


def _joined(values: list[Any]) -> Any:
    if isinstance(values[0], Tensor):
        return torch.cat(values)
    return {name: torch.cat([x[name] for x in values]) for name in values[0]}


def unpacked(scans: Iterable[Scan]) -> list[Scan]:
    """The scans as a list. A `Recording` was checked as a whole, so its scans need no checks."""
    if not isinstance(scans, Recording) or scans.controls or scans.time_offsets is not None:
        return list(scans)
    sizes, nothing = np.diff(scans.starts).tolist(), [None] * len(scans)

    def cut(values: np.ndarray | None) -> Sequence[Any]:
        return nothing if values is None else torch.from_numpy(values.copy()).split(sizes)

    extras = {name: cut(x) for name, x in (scans.extras or {}).items()}
    columns = scans.times.tolist(), cut(scans.points), cut(scans.uncertainty)
    return [
        trusted(
            Scan,
            time=time,
            detections=detections,
            uncertainty=uncertainty,
            sensor=scans.sensors and scans.sensors[k],
            control=None,
            dt=0.0,
            time_offsets=None,
            extras={name: x[k] for name, x in extras.items()} if extras else None,
        )
        for k, (time, detections, uncertainty) in enumerate(zip(*columns, strict=True))
    ]
