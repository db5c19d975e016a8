"""Whole trajectories and associations, as the tables of a result."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np
import pandas as pd

from scpf_torch.core.birth import UniformBirth
from scpf_torch.core.scans import Recording, Scan
from scpf_torch.inference.smc import ImpossibleScan
from scpf_torch.inference.tables import ResultTables, with_deviations
from scpf_torch.kernels.compiled.jit import Floats, Integers
from scpf_torch.model.program import Program
from scpf_torch.smoothing.interface import Smoother
from scpf_torch.smoothing.run import Run
from scpf_torch.smoothing.trajectories.lineage import Evidence, Tracks, trace
from scpf_torch.smoothing.trajectories.linear import linearise
from scpf_torch.smoothing.trajectories.revision import (
    TrackSmoother,
    candidates,
    led_in,
    matched,
    revise,
)
from scpf_torch.smoothing.trajectories.scene import Conditioned, values

Tables = TypeVar("Tables", bound=ResultTables)

# Draws of the parent's path give its part in an object's deviation, to between 15% and 4%. Their
# cost is their number times that of the objects' rows, so a short recording gets more.
_FEWEST_DRAWS, _MOST_DRAWS, _DRAWN_ROWS = 24, 400, 500_000


class Trajectories(NamedTuple):
    """The objects of a whole recording, with R detections.

    Attributes:
        tracks: With smoothed states.
        variances: (L, D) theirs, the parent's uncertainty included.
        labels: (I,) from 0, in the order in which the tracks begin.
        owner: (R,) the label of each detection's object, or -1 where it is false.
        probability: (R,) the chance that this is right, if the rest of each track is.
        evidence: That of the filter's pass.
    """

    tracks: Tracks
    variances: Floats
    labels: Integers
    owner: Integers
    probability: Floats
    evidence: Evidence


def trajectories(given: Conditioned) -> Trajectories:
    """Find and smooth the tracks. The result depends on nothing but the argument."""
    program = given.program
    with given.running():
        tracks, evidence = trace(given)
        given = given if evidence.cells is None else replace(given, scans=evidence.cells.scans)
        birth, gate = program.layout.birth, program.reduction.gate
        axes, count = getattr(birth, "axes", 0), len(evidence.background)
        if len(tracks.scan):
            tracks, early = led_in(tracks)
            model, data = linearise(given, tracks)
            waits = any(isinstance(x, UniformBirth) for x in getattr(birth, "members", [birth]))
            tracks, keep = revise(tracks, early, model, data, evidence, axes, gate, waits)
            tracks, model = tracks.select(keep), model.select(keep)
        owner, labels = np.full(count, -1), np.zeros(0, np.int64)
        if not len(tracks.scan):
            return Trajectories(tracks, tracks.states, labels, owner, np.ones(count), evidence)
        if not model.exact:
            model, data = linearise(given, tracks)
    rows = TrackSmoother(tracks, model, data, axes).rows
    first, held = tracks.starts[:-1], tracks.detection >= 0
    labels = np.lexsort((rows.mean[first, 0], tracks.scan[first])).argsort()
    owner[tracks.detection[held]] = labels[tracks.track[held]]
    pairs = candidates(tracks, model, data, rows, gate)
    chance = matched(pairs, tracks.exists, model.detection, evidence.background)[0]
    chance = np.minimum(chance, tracks.exists[pairs.row])
    chosen = tracks.detection[pairs.row] == pairs.detection
    right, taken = (np.bincount(pairs.detection, x, count) for x in (chance * chosen, chance))
    probability = np.where(owner >= 0, right, 1 - taken).clip(0, 1)
    tracks = tracks._replace(states=rows.mean)
    return Trajectories(tracks, rows.variance, labels, owner, probability, evidence)


class WholeTrajectories(Smoother):
    """Replaces the filter's `objects` by smoothed trajectories, and adds "associations".

    It leaves a result alone that no longer rests on the filter's: one in which a model's `refine`
    has put other objects, another estimator's parent, or rows for scans that were pooled.
    """

    by_default = True

    def applies(self, program: Program, scans: Sequence[Scan]) -> bool:
        return program.options.smooth != "parent"

    def run(self, run: Run, result: Tables) -> Tables:
        own, scans, given = run.filtered, run.scans, run.given
        if scans is None or given is None or result.paths is None:
            return result
        if result.estimator != run.plan.estimator or result.objects is not own.objects:
            return result
        if len(result.parent) != len(own.parent) and _sizes(scans) != _sizes(given):
            return result
        rows = max(own.counts["mean"].sum(), sum(_sizes(scans)), len(scans))
        draws = min(max(int(_DRAWN_ROWS / rows), _FEWEST_DRAWS), _MOST_DRAWS)
        if (paths := run.parent_path(result.paths, draws)) is None:
            return result
        try:
            return with_trajectories(result, Conditioned(run.program, list(scans), paths), given)
        except ImpossibleScan:
            warning = (
                "the objects are not smoothed, since the detections cannot be explained if each "
                "object gives at most one a scan: allow for clutter or births"
            )
            return replace(result, warnings=(*result.warnings, warning))


def with_trajectories(result: Tables, given: Conditioned, scans: Sequence[Scan]) -> Tables:
    """The result with smoothed `objects`, and the "associations" of the scans as given."""
    found, program = trajectories(given), given.program
    tracks, times = found.tracks, np.array([scan.time for scan in given.scans], float)
    rows, scan = np.arange(len(tracks.scan)), tracks.scan
    if program.model.set_aside:  # the last scan lists the whole map
        seen = np.isin(tracks.track, tracks.track[tracks.detection >= 0])
        rows, scan = rows[seen], scan[seen]  # one that was never detected has that row alone
        ends = tracks.starts[1:] - 1
        rows, scan = np.append(rows, ends), np.append(scan, np.full(len(ends), len(times) - 1))
    name, kind = result.time_name, result.parent[result.time_name].dtype
    columns = {
        name: times[scan].astype(kind),
        "label": found.labels[tracks.track[rows]],
        "weight": tracks.exists[rows],
    }
    names, deviations = program.layout.state_names(), np.sqrt(found.variances[rows])
    objects = pd.DataFrame(columns | with_deviations(names, tracks.states[rows], deviations))
    owner, probability = found.owner, found.probability
    if (cells := found.evidence.cells) is not None:
        shapes = cells.columns(tracks.detection, tracks.track)
        objects = objects.assign(**{column: x[rows] for column, x in shapes.items()})
        owner, probability = cells.by_detection(owner, probability)
    if program.kinds is not None:
        objects["kind"] = program.kinds.names_of(tracks.states[rows])
    objects = objects.drop_duplicates([name, "label"], keep="last")
    objects = objects.sort_values([name, "label"], ignore_index=True)
    tables = dict(result.tables)
    if (source := _sources(given.scans, scans)) is not None:
        table = {"detection": source, "label": owner, "probability": probability}
        associations = pd.DataFrame(table)[source >= 0]
        tables.setdefault("associations", associations.sort_values("detection", ignore_index=True))
    warnings = result.warnings
    if (cut := found.evidence.cut).any():
        warnings += (
            f"in smoothing the objects, their hypotheses were cut to max_components at {cut.sum()} "
            f"of {len(cut)} scans, from {name} {times[cut][0]:.12g} on, so trajectories may be "
            "broken or missing; raise max_components",
        )
    return replace(result, objects=objects, tables=tables, warnings=warnings)


def _sizes(scans: Sequence[Scan]) -> list[int]:
    """The numbers of detections in the scans that have any."""
    if isinstance(scans, Recording):
        return [size for size in np.diff(scans.starts).tolist() if size]
    return [len(scan.detections) for scan in scans if len(scan.detections)]


def _sources(prepared: Sequence[Scan], scans: Sequence[Scan]) -> Integers | None:
    """(R,) the place of each prepared detection among those given, or -1. None if none has one."""
    if (sizes := _sizes(prepared)) == _sizes(scans):
        return np.arange(sum(sizes))
    new, old = ([values(x.detections) for x in each] for each in (prepared, scans))
    if len({x.shape[1] for x in (*new, *old)}) > 1:
        return None

    def keyed(parts: list[Floats]) -> pd.MultiIndex:
        points = pd.DataFrame(np.concatenate(parts))
        repeat = points.groupby(list(points.columns), sort=False).cumcount()
        return pd.MultiIndex.from_frame(points.assign(repeat=repeat))

    source = np.asarray(keyed(old).get_indexer(keyed(new)))
    return source if (source >= 0).any() else None
