"""Sources whose columns have types: pandas frames, arrays, and columns from binary files."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from scpf_torch.errors import InputError
from scpf_torch.io.tables.dates import is_date
from scpf_torch.io.tables.formulas import guarded_frame, warn_of_guards
from scpf_torch.io.tables.names import unit_of
from scpf_torch.io.tables.numerals import Numerals
from scpf_torch.io.tables.options import ReadOptions
from scpf_torch.io.tables.sheet import (
    MOST_CATEGORIES,
    Column,
    Floats,
    Indices,
    Request,
    Sheet,
    numbered,
    shown,
)
from scpf_torch.io.tables.stream import readable

_GLANCE = 1000  # rows that are enough to show that most columns have many distinct values


class TypedSheet(Sheet):
    """A source that hands over whole columns. Numbers that it holds as text are parsed."""

    def __init__(
        self, label: str, path: Path | None, format: str, names: list[str], options: ReadOptions
    ) -> None:
        super().__init__(label, path, format, names)
        self._numerals, self._keep_formulas = Numerals(options.decimal), options.keep_formulas

    @abstractmethod
    def series(self, index: int) -> pd.Series:
        """One column as it is stored."""

    def read(self, requests: Mapping[int, Request]) -> dict[int, Column]:
        return {index: self._column(index, request) for index, request in requests.items()}

    def _plain_columns(self, indices: Collection[int]) -> Iterator[tuple[int, pd.Series]]:
        for index in indices:
            try:
                yield index, self.series(index)
            except (InputError, pa.ArrowException):  # it has several values in a cell
                continue

    def categories(self, indices: Collection[int]) -> dict[int, pd.Categorical]:
        found = {}
        for index, series in self._plain_columns(indices):
            with suppress(TypeError, NotImplementedError):  # cells such as lists have no hash
                if series.iloc[:_GLANCE].nunique() <= MOST_CATEGORIES:
                    codes, distinct = pd.factorize(series, use_na_sentinel=False)
                    if len(distinct) <= MOST_CATEGORIES:
                        found[index] = pd.Categorical(_texts(pd.Series(distinct)))[codes]
        return found

    def numbers(self, indices: Collection[int], rows: Indices) -> dict[int, Floats]:
        return {
            index: series.iloc[rows].to_numpy(np.float64, na_value=np.nan)
            for index, series in self._plain_columns(indices)
            if series.dtype.kind in "iuf"
        }

    @property
    def extended_suffix(self) -> str:
        return ".csv"

    def extend(self, added: Mapping[str, NDArray[Any]], path: Path) -> None:
        """As CSV, where the format has no room for another column."""
        self._to_csv(self._as_frame().assign(**added), path)

    def _to_csv(self, frame: pd.DataFrame, path: Path, index: bool = False) -> None:
        """Numbers get no exponents, which ThunderSTORM misreads."""
        frame, count = (frame, 0) if self._keep_formulas else guarded_frame(frame)
        spell = partial(np.format_float_positional, trim="0")
        frame.to_csv(path, index=index, compression=None, float_format=spell)
        warn_of_guards(count)

    def _as_frame(self) -> pd.DataFrame:
        columns = [self.series(index).reset_index(drop=True) for index in range(len(self.names))]
        units = [f" [{self.units[i]}]" if self.units.get(i) else "" for i in range(len(columns))]
        names = [name + unit for name, unit in zip(self.names, units, strict=True)]
        return pd.concat(columns, axis=1, keys=names)

    def _column(self, index: int, request: Request) -> Column:
        series, name = self.series(index), self.names[index]
        kind = series.dtype.kind
        if request.kind == "time" and kind == "M":
            return pa.array(pd.DatetimeIndex(series))
        if request.kind == "time" and kind == "m":
            series, kind = series.dt.total_seconds(), "f"
        if request.kind == "text" and kind in "iuf":  # a few names, each spelled once
            codes, distinct = pd.factorize(series, use_na_sentinel=False)
            return pa.array(_texts(pd.Series(distinct)).tolist(), pa.string()).take(codes)
        if kind in "iuf":
            values = series.to_numpy(np.float64, na_value=np.nan)
            faults = ~np.isfinite(values) & request.required
        else:
            texts = pa.array(_texts(series), pa.string())
            if isinstance(texts, pa.ChunkedArray):
                texts = texts.combine_chunks()
            cells = texts.cast(pa.binary())
            dated = request.kind == "time" and len(cells) and is_date(cells[0].as_py())
            if request.kind == "text" or dated:
                return texts
            self._numerals.settle([cells], self.error)
            values, faults = self._numerals.parse(cells)
            faults = ~np.isfinite(values) if request.required else faults
        if faults.any():
            row = int(faults.argmax())
            raise self.error(row, self._numerals.complaint(name, str(series.iloc[row]).encode()))
        return values


def _texts(series: pd.Series) -> pd.Series:
    """Cells as text. A sensor stored as 1.0 is the sensor 1, and a missing cell is empty."""
    if series.dtype == object:
        series = series.map(lambda cell: readable(cell) if isinstance(cell, bytes) else cell)
    texts = series.astype(str).where(series.notna(), "").astype(str).str.strip()
    return texts.str.removesuffix(".0") if series.dtype.kind == "f" else texts


def _float_type(dtype: Any) -> np.dtype[Any]:
    """The type of a corrected column: its own, unless that cannot hold a fraction well."""
    return np.dtype(np.float32 if dtype == np.float32 else np.float64)


def kept_where_nan(values: NDArray[Any], old: Any) -> NDArray[Any]:
    """(R,) new values, and the old ones where those are NaN."""
    if not (keep := np.isnan(values)).any():
        return values
    return np.where(keep, pd.to_numeric(np.asarray(old), errors="coerce"), values)


class ColumnSheet(TypedSheet):
    """Columns that were taken from a file: the easiest base for a new format.

    The corrected copy is CSV, unless a subclass overrides `suffix` and `write`.

    Args:
        path: The file.
        format: The kind of file, in words.
        columns: (R,) each column, by its name.
        options: Those of the `InputFile`.
    """

    def __init__(
        self, path: Path, format: str, columns: Mapping[str, NDArray[Any]], options: ReadOptions
    ) -> None:
        super().__init__(str(path), path, format, list(columns), options)
        self._columns = list(columns.values())

    @property
    def suffix(self) -> str:
        return ".csv"

    def state_units(self, units: Mapping[str, str]) -> None:
        """Give units to columns by their names."""
        self.units |= {
            i: unit_of(units[name]) for i, name in enumerate(self.names) if name in units
        }

    def series(self, index: int) -> pd.Series:
        return pd.Series(self._columns[index])

    def changed(self, changes: Mapping[int, Floats]) -> dict[str, NDArray[Any]]:
        """All the (R,) columns by name, with the changes that `write` is given."""
        return {
            name: kept_where_nan(changes[index], old) if index in changes else old
            for index, (name, old) in enumerate(zip(self.names, self._columns, strict=True))
        }

    def write(self, changes: Mapping[int, Floats], path: Path) -> None:
        frame = pd.DataFrame(self.changed(changes))
        self._to_csv(frame.set_axis(self._as_frame().columns, axis=1), path)


class FrameSheet(TypedSheet):
    """A pandas frame. A named index counts as a column, as trackpy's "frame" may be one."""

    suffix = ".csv"

    def __init__(self, frame: pd.DataFrame, options: ReadOptions) -> None:
        self._frame = frame.copy(deep=False)
        self._levels = [
            level
            for level, name in enumerate(frame.index.names)
            if name is not None and name not in list(frame.columns)
        ]
        labels = [*frame.columns, *(frame.index.names[level] for level in self._levels)]
        super().__init__("the data frame", None, "pandas frame", list(map(_name, labels)), options)
        if labels == list(range(len(labels))):
            self.names, self.named = numbered(len(labels)), False

    def series(self, index: int) -> pd.Series:
        if index < self._frame.shape[1]:
            return self._frame.iloc[:, index]
        level = self._levels[index - self._frame.shape[1]]
        return self._frame.index.get_level_values(level).to_series()

    def changed(self, changes: Mapping[int, Floats]) -> pd.DataFrame:
        """A copy of the frame with new values in some columns."""
        frame = self._frame.copy()
        for index, values in changes.items():
            if index >= frame.shape[1]:
                raise InputError(
                    f"{shown(self.names[index])} is an index; call reset_index() first"
                )
            values = kept_where_nan(values, self.series(index))
            frame.isetitem(index, values.astype(_float_type(frame.dtypes.iloc[index])))
        return frame

    def write(self, changes: Mapping[int, Floats], path: Path) -> None:
        self._save(self.changed(changes), path)

    def extend(self, added: Mapping[str, NDArray[Any]], path: Path) -> None:
        self._save(self._frame.assign(**added), path)

    def _save(self, frame: pd.DataFrame, path: Path) -> None:
        counting = frame.index.equals(pd.RangeIndex(len(frame))) and frame.index.name is None
        repeated = frame.index.name is not None and not self._levels
        self._to_csv(frame, path, index=not (counting or repeated))


def _name(label: Any) -> str:
    """A column label as text. In ("x", "nm") the second level reads as a unit."""
    return " ".join(map(str, label)).strip() if isinstance(label, tuple) else str(label)


class ArraySheet(TypedSheet):
    """An (R, columns) array, or an (R,) array of records."""

    def __init__(self, array: NDArray[Any], path: Path | None, options: ReadOptions) -> None:
        label, fields = str(path or "the array"), array.dtype.names
        if array.ndim != (1 if fields else 2):
            raise InputError(
                f"{label} has shape {array.shape}; it needs a row for each detection "
                "and a column for each quantity, such as frame, x, y"
            )
        names = list(fields or numbered(array.shape[1]))
        super().__init__(label, path, "array", names, options)
        self._array, self.named = array, bool(fields)

    @property
    def suffix(self) -> str:
        return ".npy"

    @property
    def extended_suffix(self) -> str:
        return self.suffix

    def series(self, index: int) -> pd.Series:
        column = self._array[self.names[index]] if self.named else self._array[:, index]
        if column.ndim != 1 or column.dtype.kind == "V":
            raise InputError(f"{self.label} has several values a row in {shown(self.names[index])}")
        if np.ma.is_masked(column):
            raise self.error(int(np.ma.getmaskarray(column).argmax()), "it is masked; remove it")
        if column.dtype.kind == "S":
            column = column.astype(object)
        return pd.Series(np.asarray(column, column.dtype.newbyteorder("=")).ravel())

    def changed(self, changes: Mapping[int, Floats]) -> NDArray[Any]:
        """A copy of the array with new values in some columns."""
        dtype = self._array.dtype
        changes = {index: kept_where_nan(x, self.series(index)) for index, x in changes.items()}
        if not self.named:
            array = np.array(self._array, _float_type(dtype) if dtype.kind in "iuf" else object)
            array[:, list(changes)] = np.column_stack(list(changes.values()))
            return array
        types = [
            _float_type(dtype[i]) if i in changes else dtype[i] for i in range(len(self.names))
        ]
        array = self._array.astype(list(zip(self.names, types, strict=True)))
        for index, values in changes.items():
            array[self.names[index]] = values
        return array

    def write(self, changes: Mapping[int, Floats], path: Path) -> None:
        self._save(self.changed(changes), path)

    def extend(self, added: Mapping[str, NDArray[Any]], path: Path) -> None:
        if not self.named:
            return self._save(np.column_stack([self._array, *added.values()]), path)
        types = [(name, self._array.dtype[name]) for name in self.names]
        array = np.empty(len(self._array), types + [(name, x.dtype) for name, x in added.items()])
        for name in (*self.names, *added):
            array[name] = added[name] if name in added else self._array[name]
        return self._save(array, path)

    def _save(self, array: NDArray[Any], path: Path) -> None:
        if array.dtype.hasobject:
            raise InputError("an array of Python objects cannot be saved; pass a pandas frame")
        with path.open("wb") as file:
            np.save(file, array, allow_pickle=False)
