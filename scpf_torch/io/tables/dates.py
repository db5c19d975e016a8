"""Dates and clock times as seconds."""

from __future__ import annotations

import re
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd
import pyarrow as pa

from scpf_torch.errors import InputError
from scpf_torch.io.tables.sheet import Floats, shown

MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
CLOCK = r"\d+:\d\d(?::\d\d)?(?:[.,]\d+)?(?: ?[ap]m)?"
DATE = (
    rf"(?i)^(?:\d{{1,4}}[-/.]\d\d?[-/.]\d{{1,4}}(?:$|[ T,])|\d{{8}}T\d|{CLOCK}$"
    rf"|(?:[a-z]+,? )?(?:\d\d?\.?[ -]{MONTH}\.?[ ,-]+\d\d|{MONTH}\.? +\d\d?,? \d\d))"
)
_DATE = re.compile(DATE.encode())
_HALF_DAY = 43_200
_MOST_OF_AN_HOUR = 3000
_SELDOM = 100  # times in no order fall by that much more often than once in so many

RowError = Callable[[int, str], InputError]


def is_date(cell: bytes) -> bool:
    """Whether one cell begins like a date or is a clock time."""
    return _DATE.match(cell) is not None


def seconds(
    column: pa.Array, order: str | None, error: RowError
) -> tuple[Floats, dict[float, str]]:
    """(R,) seconds since 1970 in UTC, or since midnight, and how each time was written."""
    coded = column.dictionary_encode(null_encoding="encode")
    codes, distinct = coded.indices.to_numpy(), coded.dictionary.to_pandas()

    def error_at(index: int, problem: str) -> InputError:
        return error(int(np.argmax(codes == index)), problem)

    texts = distinct.astype(str).fillna("")
    if pa.types.is_timestamp(column.type):
        values = _since_1970(pd.to_datetime(distinct, utc=True))
    elif texts.str.fullmatch(CLOCK, case=False).all():
        values = _clock_seconds(texts, error_at)
    else:
        values = _since_1970(_parse_dates(texts, order, error_at))
    if np.isnan(values).any():
        index = int(np.isnan(values).argmax())
        raise error_at(
            index,
            f"{shown(texts[index])} is not a date or a time; "
            "write it as 2024-01-31 12:00:00, or check --date-order",
        )
    return values[codes], dict(zip(values.tolist(), texts.tolist(), strict=True))


def _since_1970(moments: pd.Series) -> Floats:
    # Whole seconds and their fraction apart, so that the stored resolution cannot change a value.
    stamps = moments.dt.tz_localize(None).to_numpy()
    whole = stamps.astype("datetime64[s]")
    return whole.astype(np.int64) + (stamps - whole) / np.timedelta64(1, "s")


def _clock_seconds(texts: pd.Series, error: RowError) -> Floats:
    parts = (
        texts.str.lower()
        .str.replace(",", ".")
        .str.extract(r"(\d+):(\d\d(?:\.\d+)?)(?::([\d.]+))? ?([ap])?")
    )
    first, second, third = (parts[index].astype(float).to_numpy() for index in range(3))
    first = np.where(parts[3].isna(), first, first % 12 + 12 * (parts[3] == "p"))
    # A stopwatch's 01:02.5 is minutes and seconds; a clock's 01:02 is hours and minutes.
    stopwatch = np.isnan(third).all() and texts.str.contains("[.,]").any()
    values = 60 * first + second if stopwatch else 3600 * first + 60 * second + np.nan_to_num(third)
    rising = np.sort(values)
    if (np.diff(rising) > _HALF_DAY).any():
        index = int(values.argmin())
        raise error(index, f"the times may pass midnight at {shown(texts[index])}; add their dates")
    # A spreadsheet's format mm:ss.0 drops the hour. The texts are in the order of their first rows.
    falls = np.diff(values) < -_MOST_OF_AN_HOUR
    if stopwatch and values.max() < 3600 and 0 < falls.sum() <= max(1, len(falls) / _SELDOM):
        index = int(falls.argmax()) + 1
        raise error(index, f"the times may pass the hour at {shown(texts[index])}; add their hours")
    return np.where((second >= 60) | (third >= 61), np.nan, values)


def _parse_dates(texts: pd.Series, order: str | None, error: RowError) -> pd.Series:
    texts = texts.str.replace(r"(:\d\d),(\d)", r"\1.\2", regex=True)
    zoned = texts.str.contains(r":\d\d(?:\.\d+)? ?(?:Z|UTC|GMT|[+-]\d\d(?::?\d\d)?)$").to_numpy()
    if zoned.any() and not zoned.all():
        index = int(zoned.argmin())
        raise error(index, f"{shown(texts[index])} has no time zone, while other rows do; add it")
    texts = _year_first(texts, order, error)
    moments = pd.to_datetime(texts, format="ISO8601", utc=True, errors="coerce")
    # The lenient parser fills in what is missing, so it sees only what is plainly a whole date.
    rest = moments.isna() & texts.str.contains(rf"(?i)^\d{{4}}-.*(?:[ap]m|utc|gmt)$|{MONTH}")
    if rest.any():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            lenient = pd.to_datetime(texts[rest], format="mixed", utc=True, errors="coerce")
        moments = pd.concat([moments[~rest], lenient]).sort_index()
    return moments.where(texts.str.contains(DATE))


def _year_first(texts: pd.Series, order: str | None, error: RowError) -> pd.Series:
    """Rewrite dates such as 31/01/2024 as 2024-01-31."""
    short = texts.str.contains(r"^\d\d?[-/.]\d\d?[-/.]\d{2,4}")
    if not short.any():
        return texts
    parts = texts[short].str.extract(r"^(\d+)[-/.](\d+)[-/.](\d+),?(.*)$").fillna("0")
    if order is None:
        first, second = parts[0].astype(int), parts[1].astype(int)
        possible = {"dmy": (second <= 12).all(), "mdy": (first <= 12).all()}
        full_years = (parts[2].str.len() == 4).all()
        if not full_years or (all(possible.values()) and (first != second).any()):
            index = int((first != second).idxmax())
            raise error(
                index,
                f"the order of day, month and year in {shown(texts[index])} is ambiguous; "
                "give --date-order dmy, mdy or ymd",
            )
        order = "mdy" if possible["mdy"] else "dmy"
    year, month, day = (parts[order.index(letter)] for letter in "ymd")
    century = year.map(lambda text: "" if len(text) != 2 else "20" if text < "69" else "19")
    return texts.mask(short, century + year + "-" + month + "-" + day + parts[3])
