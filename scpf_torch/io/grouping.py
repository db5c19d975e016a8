"""Group rows into scans, within the stated limits."""

from __future__ import annotations

import unicodedata

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from scpf_torch import limits
from scpf_torch.core.scans import Recording
from scpf_torch.errors import InputError
from scpf_torch.io.sheet import Floats, Indices, Sheet

LARGEST_EXACT_INTEGER = 2**53
LONG_GAP = 1000


def group(
    sheet: Sheet,
    time_name: str,
    times: Floats,
    axes: tuple[str, ...],
    points: Floats,
    uncertainty: Floats | None,
    sensors: pa.Array | None,
) -> Recording:
    """A recording from (R,) times, (R, Z) points, their uncertainties and (R,) sensor names.

    Detections are sorted by value within a scan, so the order of the rows cannot change a result.
    """
    names, sensor = _sensor_codes(sheet, sensors)
    count = max(len(names), 1)
    if time_name == "frame":
        _check_frames(sheet, times, count)
        moments = np.arange(int(times.min()), int(times.max()) + 1).astype(np.float64)
        scan = (times - moments[0]).astype(np.int64) * count + sensor
        pairs = np.arange(len(moments) * count)
    else:
        moments, moment = np.unique(times + 0.0, return_inverse=True)
        pairs, scan = np.unique(moment * count + sensor, return_inverse=True)
        if len(pairs) > limits.MAX_SCANS:
            raise InputError(
                f"{sheet.label} has {len(pairs):,} scans, over the limit of {limits.MAX_SCANS:,}; "
                "round the times so that the rows of one scan share a time, or split the file"
            )
    sizes = np.bincount(scan, minlength=len(pairs))
    if sizes.max() > limits.MAX_DETECTIONS_IN_SCAN:
        raise sheet.error(
            int(np.argmax(scan == sizes.argmax())),
            f"this row's scan has {sizes.max():,} detections, over the limit of "
            f"{limits.MAX_DETECTIONS_IN_SCAN:,}; check --column {time_name}=NAME, or crop the data",
        )
    if time_name == "frame":
        _note_long_gap(sheet, moments[pairs[sizes > 0] // count])
    keys = [scan, *points.T, *(() if uncertainty is None else uncertainty.T)]
    table = pa.table({str(index): values for index, values in enumerate(keys)})
    order = pc.sort_indices(table, [(name, "ascending") for name in table.column_names])
    rows = order.to_numpy().astype(np.int64)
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
    )


def _sensor_codes(sheet: Sheet, sensors: pa.Array | None) -> tuple[list[str], Indices | int]:
    """The sensors' names in sorted order, and (R,) each row's place among them."""
    if sensors is None:
        return [], 0
    coded = sensors.dictionary_encode()
    # A sensor written as 1.0 is the sensor 1.
    written = pc.replace_substring_regex(coded.dictionary, r"^(\d+)[.,]0+$", r"\1")
    spelled = [unicodedata.normalize("NFC", name) for name in written.to_pylist()]
    names, places = np.unique(np.array(spelled, dtype=object), return_inverse=True)
    codes = places[coded.indices.to_numpy()]
    if names[0] == "":
        raise sheet.error(int(codes.argmin()), "the sensor is empty; fill it in or remove the row")
    return names.tolist(), codes


def _note_long_gap(sheet: Sheet, frames: Floats) -> None:
    """A stray among the rising frames that have rows may be within the limit, yet cost hours."""
    gaps = np.diff(frames, append=frames[-1])
    if gaps.max() > max(LONG_GAP, gaps.sum() / 2):
        before, after = frames[gaps.argmax() :][:2]
        sheet.notes.append(
            f"no row lies between frames {before:.15g} and {after:.15g}, and empty scans take time "
            "too; mend either if it is a stray, or pass over the gap with --column time=NAME"
        )


def _check_frames(sheet: Sheet, frames: Floats, sensors: int) -> None:
    if (broken := frames != np.floor(frames)).any():
        row = int(broken.argmax())
        raise sheet.error(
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
        raise sheet.error(
            row,
            f"with frame {frames[row]:.15g}, frames run from {first:.15g} to {last:.15g}, and the "
            f"limit is {limits.MAX_SCANS:,} scans; mend that row if it is a stray, or take only "
            "the frames that have rows with --column time=NAME",
        )
