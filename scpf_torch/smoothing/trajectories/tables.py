"""Whole trajectories and associations, as the tables of a result."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np
import pandas as pd
from scipy.special import expit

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
from scpf_torch.smoothing.trajectories.links import link_probabilities
from scpf_torch.smoothing.trajectories.revision import (
    TrackSmoother,
    candidates,
    led_in,
    log_odds_of_mismatch,
    matched,
    revise,
)
from scpf_torch.smoothing.trajectories.scene import Conditioned, values

Tables = TypeVar("Tables", bound=ResultTables)

# Draws of the parent's path give the parent's share of an object's standard deviation, to between
# 15% and 4%. They cost their number times the objects' rows, so a short recording gets more.
_FEWEST_DRAWS, _MOST_DRAWS, _DRAWN_ROWS = 24, 400, 500_000


class Trajectories(NamedTuple):
    """The objects of a whole recording, with R detections.

    Attributes:
        tracks: The I tracks, as L rows with smoothed states.
        variances: (L, D) the variances of those states, the parent's uncertainty included.
        labels: (I,) from 0, in the order in which the tracks begin.
        owner: (R,) the label of each detection's object, or -1 where it is false.
        probability: (R,) the probability that this is right, if the rest of each track is.
        evidence: What the filter's pass says about the detections.
        link_probability: (R,) the probability that the detection and the one before it in its
            track are of one object. NaN if there is none before it. None unless it was asked for.
    """

    tracks: Tracks
    variances: Floats
    labels: Integers
    owner: Integers
    probability: Floats
    evidence: Evidence
    link_probability: Floats | None = None


def trajectories(given: Conditioned, links: bool = False) -> Trajectories:
    """Find and smooth the tracks. With `links`, say how sure each link is too."""
    program = given.program
    with given.running():
        tracks, evidence = trace(given)
        given = given if evidence.cells is None else replace(given, scans=evidence.cells.scans)
        birth, gate = program.layout.birth, program.reduction.gate
        axes, count = getattr(birth, "axes", 0), len(evidence.background)
        if len(tracks.scan):
            if any(axes > scan.detections.shape[1] for scan in given.scans):
                tracks = _triangulated(tracks, given)
            tracks, early = led_in(tracks)
            model, data = linearise(given, tracks)
            waits = any(isinstance(x, UniformBirth) for x in getattr(birth, "members", [birth]))
            tracks, keep = revise(tracks, early, model, data, evidence, axes, gate, waits)
            tracks, model = tracks.select(keep), model.select(keep)
        owner, labels = np.full(count, -1), np.zeros(0, np.int64)
        if not len(tracks.scan):
            sure, none = np.ones(count), np.full(count, np.nan)
            return Trajectories(tracks, tracks.states, labels, owner, sure, evidence, none)
        if not model.exact:
            model, data = linearise(given, tracks)
    smoother = TrackSmoother(tracks, model, data, axes)
    rows, first, held = smoother.rows, tracks.starts[:-1], np.flatnonzero(tracks.detection >= 0)
    labels = np.lexsort((rows.mean[first, 0], tracks.scan[first])).argsort()
    taken = tracks.detection[held]
    owner[taken] = labels[tracks.track[held]]
    pairs = candidates(tracks, model, data, rows, gate)
    chance = matched(pairs, tracks.exists, model.detection, evidence.background)[0]
    chance = np.minimum(chance, tracks.exists[pairs.row])
    probability = (1 - np.bincount(pairs.detection, chance, count)).clip(0, 1)
    mismatch = log_odds_of_mismatch(pairs, tracks, model.detection, evidence.background)
    probability[taken] = tracks.exists[held] * expit(-mismatch[taken])
    link_probability = None
    if links:
        kinds = np.zeros(len(first), np.int64)
        if program.kinds is not None and not tracks.modes.shape[1]:  # kinds that never switch
            kinds = tracks.states[first, -1].round().astype(np.int64)
        link_probability = link_probabilities(smoother, evidence, mismatch, kinds, gate)
    tracks = tracks._replace(states=rows.mean)
    return Trajectories(
        tracks, rows.variance, labels, owner, probability, evidence, link_probability
    )


def _triangulated(tracks: Tracks, given: Conditioned) -> Tracks:
    """The tracks with the state after each time's last scan in all of that time's rows.

    After the first view of a new object its depth is a guess, and a poor place to linearise.
    """
    times = np.array([scan.time for scan in given.scans], float)[tracks.scan]
    last = (np.diff(times, append=np.inf) != 0) | (np.diff(tracks.track, append=-1) != 0)
    return tracks._replace(states=tracks.states[last][last.cumsum() - last])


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
    found, program = trajectories(given, links=True), given.program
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
    owner, probability, link = found.owner, found.probability, found.link_probability
    assert link is not None
    if (cells := found.evidence.cells) is not None:
        shapes = cells.columns(tracks.detection, tracks.track)
        objects = objects.assign(**{column: x[rows] for column, x in shapes.items()})
        link = cells.by_detection(owner, link)[1]
        owner, probability = cells.by_detection(owner, probability)
    if program.kinds is not None:
        objects["kind"] = program.kinds.names_of(tracks.states[rows])
    objects = objects.drop_duplicates([name, "label"], keep="last")
    objects = objects.sort_values([name, "label"], ignore_index=True)
    tables = dict(result.tables)
    if (source := _sources(given.scans, scans)) is not None:
        table = {"detection": source, "label": owner, "probability": probability}
        associations = pd.DataFrame(table | {"link_probability": link})[source >= 0]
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
    """(R,) the index of each prepared detection among those given, or -1. None if none has one."""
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
