"""A known number of objects that are there throughout, such as animals in a closed arena."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from scpf_torch.checks.table import AnyResult, Check, with_checks, without_checks
from scpf_torch.core.scans import Scan
from scpf_torch.kernels.compiled.jit import Floats, Integers
from scpf_torch.model.program import Program
from scpf_torch.smoothing.interface import Smoother
from scpf_torch.smoothing.joining import Chains, Fragments, chained
from scpf_torch.smoothing.run import Run

_MOST_LEFT_OUT = 0.05  # the share of the tracks' detections; ghosts and doubles give a few
_DOUBTFUL = 0.9  # a join that is less likely than this should be proofread
_UNDECIDED = 0.5  # the probability of a detection that a track took and that no object has
# These judge misses, which are no fault where objects hide for long and then return.
_EXPECTED_FAILURES = ("vanished",)


class KnownCount(Smoother):
    """Joins the trajectories into `Model.object_count` objects, and fills in their gaps.

    Each object then has one label and a row in every scan. The table "joins" lists each place where
    a track was continued by another, with the probability that this is right.
    """

    by_default = True

    def applies(self, program: Program, scans: Sequence[Scan]) -> bool:
        return program.model.object_count is not None

    def run(self, run: Run, result: AnyResult) -> AnyResult:
        count, clock = run.model.object_count, result.time_name
        assert count is not None
        times, links = np.unique(result.counts[clock]), result.tables.get("associations")
        objects = result.objects.assign(scan=times.searchsorted(result.objects[clock]))
        objects["detected"] = True
        if links is not None and run.given is not None:
            links = links.assign(scan=_scans_of(run.given, times)[links["detection"]])
            seen = pd.MultiIndex.from_frame(links[["label", "scan"]])
            objects["detected"] = objects.set_index(["label", "scan"]).index.isin(seen)
        objects = _trimmed(objects)
        if not len(objects):
            return with_checks(result, [_count_check(count, 0, 0.0)])

        layout = run.program.layout
        states = layout.state_names()
        axes = [x for x in states if x in "xyz"] or states[: getattr(layout.birth, "axes", None)]
        fragments = Fragments(
            np.append(np.flatnonzero(objects["label"].diff() != 0), len(objects)),
            *(objects["scan"].to_numpy(), objects[clock].to_numpy(float)),
            *(
                objects[axes].to_numpy(float),
                objects[[f"{x}_sd" for x in axes]].to_numpy(float) ** 2,
            ),
            objects["detected"].to_numpy(),
        )
        chains = chained(fragments, count)
        paths = chains.path[fragments.fragment]
        kept = objects.assign(label=paths, weight=1.0)[paths >= 0]
        kept = kept.drop_duplicates(["label", "scan"]).sort_values(["label", "scan"])
        whole = [
            _filled(x, times, clock, states, axes, fragments) for _, x in kept.groupby("label")
        ]
        joins = _joins(fragments, chains, times, clock)
        tables = {**result.tables, "joins": joins}
        if links is not None and "scan" in links:
            tables["associations"] = _relabelled(links, chains, objects["label"].unique())
        result = replace(
            without_checks(result, _EXPECTED_FAILURES),
            objects=pd.concat(whole).sort_values([clock, "label"], ignore_index=True)[
                result.objects.columns
            ],
            counts=result.counts.assign(mean=float(count), variance=0.0),
            tables=tables,
        )
        at_once = int(objects["scan"].value_counts().max())
        left_out = float(np.mean(paths[fragments.detected] < 0))
        return with_checks(result, [_count_check(count, at_once, left_out), *_join_checks(joins)])


def _scans_of(given: Sequence[Scan], times: Floats) -> Integers:
    """(R,) for each detection of the scans, the index of the nearest of the `times`."""
    own = np.repeat([scan.time for scan in given], [len(scan.detections) for scan in given])
    return np.searchsorted(times[:-1] + np.diff(times) / 2, own)


def _trimmed(objects: pd.DataFrame) -> pd.DataFrame:
    """Each track's rows from its first detection to its last, in the order in which they begin."""
    scans = objects["scan"].where(objects["detected"]).groupby(objects["label"])
    objects = objects.assign(first=scans.transform("min"))
    objects = objects[objects["scan"].between(objects["first"], scans.transform("max"))]
    return objects.sort_values(["first", "label", "scan"])


def _filled(
    rows: pd.DataFrame,
    times: Floats,
    clock: str,
    states: Sequence[str],
    axes: Sequence[str],
    fragments: Fragments,
) -> pd.DataFrame:
    """One object's rows, with one for each of the `times` (T,) that it lacks.

    Such a row lies on the straight line between its neighbours, as uncertain as objects move in the
    time to them. The rest of its state is the earlier neighbour's, with its spread over all rows.
    """
    known = rows[clock].to_numpy(float)
    missing = np.setdiff1d(times, rows[clock])
    after = known.searchsorted(missing)
    gaps = rows.iloc[(after - 1).clip(0)].assign(**{clock: missing})
    precision = np.zeros((len(missing), len(axes)))
    for side in (after - 1, after):
        exists, side = (side >= 0) & (side < len(known)), side.clip(0, len(known) - 1)
        own = rows[[f"{name}_sd" for name in axes]].to_numpy()[side] ** 2
        precision += exists[:, None] / (fragments.moves(abs(missing - known[side]))[1] + own)
    for name in states:
        if name in axes:
            gaps[name] = np.interp(missing, known, rows[name])
            gaps[f"{name}_sd"] = precision[:, axes.index(name)] ** -0.5
        elif f"{name}_sd" in gaps:
            gaps[f"{name}_sd"] = np.sqrt(gaps[f"{name}_sd"] ** 2 + 2 * rows[name].var(ddof=0))
    return pd.concat([rows, gaps]) if len(gaps) else rows


def _joins(fragments: Fragments, chains: Chains, times: Floats, clock: str) -> pd.DataFrame:
    """For each join: where a track resumes, its label, where it was lost, and the probability."""
    new = np.flatnonzero(chains.before >= 0)
    lost = fragments.scan[fragments.starts[chains.before[new] + 1] - 1]
    resumed = np.maximum(fragments.scan[fragments.starts[new]], lost + 1)
    columns = {
        clock: times[resumed],
        "label": chains.path[new],
        "gap": times[resumed] - times[lost],
    }
    return pd.DataFrame(columns | {"probability": chains.probability[new]})


def _relabelled(links: pd.DataFrame, chains: Chains, tracks: Integers) -> pd.DataFrame:
    """The associations, which have a column `scan`, with these tracks joined into the chains."""
    labels = pd.Series(chains.path, tracks)
    old, new = links["label"], links["label"].map(labels).fillna(-1).astype(np.int64)
    # Where two tracks of one object overlap, the one that began first keeps its detections.
    rank = old.map(pd.Series(np.arange(len(labels)), labels.index))
    new = new.where(rank == rank.groupby([new, links["scan"]]).transform("min"), -1)
    probability = links["probability"].mask((old >= 0) & (new < 0), _UNDECIDED)
    if "link_probability" in links:  # where one track follows another, the link is their join
        before = old.groupby(new).shift().where(new >= 0)
        join = old.map(pd.Series(chains.probability, tracks)).where(before.notna())
        links = links.assign(link_probability=links["link_probability"].where(before == old, join))
    return links.assign(label=new, probability=probability).drop(columns="scan")


def _count_check(count: int, at_once: int, left_out: float) -> Check:
    message = f"the {count} objects hold {1 - left_out:.0%} of the detections that tracks took"
    if at_once < count:
        message = (
            f"there are said to be {count} objects, but no more than {at_once} were followed at "
            "once, so one object may have several labels. Check the count"
        )
        return Check.at_least("count", "all scans", at_once, count, message)
    if left_out > _MOST_LEFT_OUT:
        message += (
            f", and up to {at_once} were followed at once. Either the count is too low, or "
            "something else is detected again and again, and may have been taken for an object"
        )
    return Check.at_most("count", "all scans", left_out, _MOST_LEFT_OUT, message)


def _join_checks(joins: pd.DataFrame) -> Iterator[Check]:
    if not len(joins):
        return
    worst, doubtful = joins["probability"].idxmin(), (joins["probability"] < _DOUBTFUL).sum()
    least, where = joins["probability"][worst], f"{joins.columns[0]} {joins.iloc[worst, 0]:.12g}"
    message = f"{where}: the least likely of {len(joins)} joins has the probability {least:.2g}"
    if doubtful:
        message += (
            f", and {doubtful} are below {_DOUBTFUL}. Objects may have exchanged their labels "
            "there: proofread the rows of the table `joins`"
        )
    yield Check.at_least("joins", where, least, _DOUBTFUL, message)
