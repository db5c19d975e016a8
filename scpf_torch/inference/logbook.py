"""A run's causal estimates: the objects' labels from scan to scan, and a row for each scan."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np

from scpf_torch.core.columns import Arrays, Columns, nest, part
from scpf_torch.core.mixture import GaussianMixture
from scpf_torch.core.tensors import as_array
from scpf_torch.daughter.extract import Labeller, Objects, pooled_over_kinds
from scpf_torch.inference.belief import Belief
from scpf_torch.inference.tables import ResultTables
from scpf_torch.model.program import Program


class Logbook:
    """Lists the objects after each scan. With a `history` it keeps all estimates too.

    Attributes:
        names: Those of the model's quantities.
        labeller: Keeps each object's label from one scan to the next.
    """

    def __init__(self, history: bool) -> None:
        self.names, self.labeller, self._history = list[str](), Labeller(), history
        self._scans, self._objects = Columns(), Columns()

    def listed(self, program: Program, belief: Belief) -> Objects:
        """The objects after a scan. Those of an intensity stay listed through a miss."""
        filter, model, mixture = program.filter, program.model, _pooled(program, belief.listing)
        found = filter.objects(mixture)
        if not filter.is_intensity:
            return self.labeller.objects(found, mixture, False)
        lives = max(
            _lives(x, belief.dt) for x in (model.kinds.values() if model.kinds else [model])
        )
        return self.labeller.objects(found, mixture, True, belief.detectable, lives)

    def listed_aside(self, program: Program, mixture: GaussianMixture) -> Objects:
        """The objects of a mixture (J,) that no scan gave. Later labels stay as they would be."""
        mixture = _pooled(program, mixture)
        found, labeller = program.filter.objects(mixture), copy.deepcopy(self.labeller)
        return labeller.objects(found, mixture, program.filter.is_intensity)

    def add(
        self,
        step: int,
        time: float,
        belief: Belief,
        objects: Objects,
        seconds: float,
        kinds: dict[str, float],
    ) -> None:
        """Note the estimates after the scan of this number, with the count of each kind."""
        self.names = belief.names
        if not self._history:
            return
        self._objects.extend(scan=np.full(len(objects.labels), step), **objects._asdict())
        self._scans.append(
            times=float(time),
            mean=belief.mean,
            deviation=belief.deviation,
            count=belief.count_moments,
            effective_size=belief.effective_size,
            log_evidence=belief.log_evidence,
            components=int(belief.listing.weights.count_nonzero()),
            seconds=seconds,
            **{"kinds": list(kinds.values())} if kinds else {},
        )

    def tables(
        self, program: Program, time_name: str, whole_map: GaussianMixture | None
    ) -> ResultTables:
        """The estimates so far. A `whole_map` (J,) takes the place of the last scan's objects."""
        scans, objects = self._scans.arrays(), self._objects.arrays()
        if whole_map is not None:
            last, listed = len(scans["times"]) - 1, self.listed_aside(program, whole_map)
            rows = Columns({name: x[objects["scan"] < last] for name, x in objects.items()})
            rows.extend(scan=np.full(len(listed.labels), last), **listed._asdict())
            objects = rows.arrays()
        names = self.names, program.layout.state_names()
        kinds = program.kinds
        return ResultTables.gather(scans, objects, None, *names, time_name, program.options, kinds)

    def state(self) -> Arrays:
        """Plain arrays for a checkpoint."""
        rows = {"scans": self._scans.arrays(), "objects": self._objects.arrays()}
        own = {"names": np.array(self.names, dtype=str)}
        return own | nest(tracks=self.labeller.state(), **rows if self._history else {})

    def restore(self, state: Arrays) -> None:
        """Continue from a `state`."""
        self.names = state["names"].tolist()
        self.labeller.restore(part(state, "tracks"))
        if self._history:
            self._scans, self._objects = (Columns(part(state, x)) for x in ("scans", "objects"))


def _pooled(program: Program, mixture: GaussianMixture) -> GaussianMixture:
    """The mixture to list from. A filter of tracks adds up each one's hypotheses by itself."""
    if program.kinds is None or not program.filter.is_intensity:
        return mixture
    return pooled_over_kinds(mixture, program.kinds.axes)


def _lives(source: Any, dt: float) -> float:
    """The typical probability of living for `dt`, under a model's or a kind's `survival`."""
    if callable(source.survival):
        return 1.0
    return float(np.mean(as_array(source.survival, "survival")) ** (dt / source.survival_time))
