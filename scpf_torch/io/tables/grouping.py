"""Group rows into scans, within the stated limits."""

from __future__ import annotations

import unicodedata
from collections.abc import Mapping

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from scpf_torch import limits
from scpf_torch.core.scans import Recording
from scpf_torch.core.sweeps import in_sweeps, in_windows
from scpf_torch.errors import InputError
from scpf_torch.io.tables.dates import RowError
from scpf_torch.io.tables.sheet import Floats, Indices, Mask, Sheet, counted

LARGEST_EXACT_INTEGER = 2**53
# Runs of so many empty frames would take minutes, and are a pause in the recording.
LONG_GAP = 10_000


def group(
    sheet: Sheet,
    kept: Mask,
    time_name: str,
    times: Floats,
    axes: tuple[str, ...],
    points: Floats,
    uncertainty: Floats | None,
    sensors: pa.Array | None,
    extras: Mapping[str, Floats],
    skip_gaps: bool,
) -> Recording:
    """A recording from the kept rows of (R,) times, (R, Z) points and what goes with them.

    Detections are sorted by value within a scan, so the order of the rows cannot change a result.
    """
    index = np.flatnonzero(kept)
    part = slice(None) if kept.all() else index  # a slice copies nothing

    def error(row: int, problem: str) -> InputError:
        return sheet.error(int(index[row]), problem)

    names, sensor = list[str](), np.broadcast_to(np.int64(0), times.shape)
    if sensors is not None:
        names, sensor = named_codes(sensors, kept)
        if names[0] == "":
            raise error(
                int(sensor[part].argmin()), "the sensor is empty; fill it in or remove the row"
            )
    times, sensor, count = times[part], sensor[part], max(len(names), 1)
    if time_name == "frame":
        _check_frames(error, times, count)
        moments = _frames(sheet, index, times, skip_gaps)
        scan = np.searchsorted(moments, times) * count + sensor
        pairs = np.arange(len(moments) * count)
    else:
        moments, moment = np.unique(times + 0.0, return_inverse=True)
        pairs, scan = np.unique(moment * count + sensor, return_inverse=True)
    sizes = np.bincount(scan, minlength=len(pairs))
    if sizes.max() > limits.MAX_DETECTIONS_IN_SCAN:
        raise error(
            int(np.argmax(scan == sizes.argmax())),
            f"this row's scan has {sizes.max():,} detections, over the limit of "
            f"{limits.MAX_DETECTIONS_IN_SCAN:,}; check --column {time_name}=NAME, or crop the data",
        )
    keys = [*points.T, *(() if uncertainty is None else uncertainty.T), *extras.values()]
    table = pa.table({"scan": scan} | {str(k): values[part] for k, values in enumerate(keys)})
    order = pc.sort_indices(table, [(name, "ascending") for name in table.column_names])
    rows = index[order.to_numpy()]
    del table, order, keys, scan
    points = points[rows]
    points += 0.0  # -0.0 sorts as 0.0, so it must also be stored as 0.0
    return Recording(
        times=moments[pairs // count],
        starts=np.concatenate([[0], np.cumsum(sizes)]),
        points=points,
        axes=axes,
        time_name=time_name,
        uncertainty=None if uncertainty is None else np.abs(uncertainty[rows]),
        sensors=tuple(names[code] for code in (pairs % count).tolist()) if names else None,
        rows=rows,
        extras={name: values[rows] + 0.0 for name, values in extras.items()} or None,
    )


def swept(sheet: Sheet, recording: Recording, sweep: float | str | None) -> Recording:
    """The recording with its detections in sweeps, if they have times of their own."""
    grouped = recording
    if recording.time_name == "frame" and isinstance(sweep, float):
        raise InputError(
            "--sweep needs times, and these scans go by frames; add --column time=NAME"
        )
    if recording.time_name == "time" and sweep != "none":
        grouped, _ = in_sweeps(recording) if sweep is None else in_windows(recording, float(sweep))
    if grouped is not recording:
        sheet.notes.append(
            f"grouped {len(recording):,} distinct times into {counted(len(grouped), 'sweep')}, in "
            "which each detection keeps its own time; --sweep sets their length, or none"
        )
    if recording.time_name == "time" and len(grouped) > limits.MAX_SCANS:
        raise InputError(
            f"{sheet.label} has {len(grouped):,} scans, over the limit of {limits.MAX_SCANS:,}; "
            "group its times with --sweep, or split the file"
        )
    return grouped


def named_codes(cells: pa.Array, kept: Mask) -> tuple[list[str], Indices]:
    """The names in the kept rows in sorted order, and (R,) each kept row's place among them."""
    coded = cells.dictionary_encode()
    # A sensor written as 1.0 is the sensor 1.
    written = pc.replace_substring_regex(coded.dictionary, r"^(\d+)[.,]0+$", r"\1")
    spelled = np.array([unicodedata.normalize("NFC", x) for x in written.to_pylist()], object)
    indices = coded.indices.to_numpy()
    names = np.unique(spelled[np.bincount(indices[kept], minlength=len(spelled)) > 0])
    return names.tolist(), np.searchsorted(names, spelled)[indices]


def _frames(sheet: Sheet, rows: Indices, frames: Floats, skip_gaps: bool) -> Floats:
    """Every frame from the first to the last, except long gaps that make up most of that span."""
    every = np.arange(int(frames.min()), int(frames.max()) + 1).astype(np.float64)
    if not skip_gaps or len(every) <= LONG_GAP:
        return every
    filled = np.flatnonzero(np.bincount((frames - every[0]).astype(np.int64)))
    gaps = np.diff(filled)
    long = np.flatnonzero(gaps > LONG_GAP)
    if gaps[long].sum() <= len(every) / 2:
        return every
    before, after = every[filled[gaps.argmax() :][:2]]
    sheet.notes.append(
        f"skipped {counted(len(long), 'long run')} of empty frames in one step each, "
        f"the longest between frames {before:.15g} and {after:.15g}, which is at "
        + sheet.where(int(rows[np.argmax(frames == after)]))
    )
    edges = np.column_stack([filled[long] + 1, filled[long + 1]]).ravel()
    return np.concatenate(np.split(every, edges)[::2])


def _check_frames(error: RowError, frames: Floats, sensors: int) -> None:
    if (broken := frames != np.floor(frames)).any():
        row = int(broken.argmax())
        raise error(
            row,
            f"frame {frames[row]:.15g} is not a whole number; "
            "if the column holds times, say so with --column time=NAME",
        )
    first, last = float(frames.min()), float(frames.max())
    if (last - first + 1) * sensors > limits.MAX_SCANS or max(
        -first, last
    ) >= LARGEST_EXACT_INTEGER:
        middle = float(np.quantile(frames, 0.5, method="lower"))
        row = int(frames.argmax() if last - middle >= middle - first else frames.argmin())
        raise error(
            row,
            f"with frame {frames[row]:.15g}, frames run from {first:.15g} to {last:.15g}, and the "
            f"limit is {limits.MAX_SCANS:,} scans; mend that row if it is a stray, or take only "
            "the frames that have rows with --column time=NAME",
        )
