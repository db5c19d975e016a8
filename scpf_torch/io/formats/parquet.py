"""Parquet files."""

from __future__ import annotations

import json
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from numpy.typing import NDArray

from scpf_torch.io.formats.registry import InputFile
from scpf_torch.io.sizes import check_rows, check_unpacked
from scpf_torch.io.tables.sheet import Floats
from scpf_torch.io.tables.typed import TypedSheet, kept_where_nan


class ParquetSheet(TypedSheet):
    """A Parquet file. Its copy keeps every type, but coordinates become floats."""

    suffix = extended_suffix = ".parquet"

    def __init__(self, file: InputFile) -> None:
        with pq.ParquetFile(path := file.path) as parquet:
            _check_size(path, parquet.metadata)
            self._table = parquet.read()
        self._table.validate(full=True)
        super().__init__(str(path), path, "Parquet", self._table.column_names, file.options)

    def series(self, index: int) -> pd.Series:
        return self._table.column(index).to_pandas()

    def write(self, changes: Mapping[int, Floats], path: Path) -> None:
        table, retyped = self._table, []
        for index, values in changes.items():
            field = table.field(index)
            if field.type not in (pa.float32(), pa.float64()):
                field = field.with_type(pa.float64())
                retyped.append(field.name)
            cells = pa.array(kept_where_nan(values, self.series(index)))
            table = table.set_column(index, field, cells.cast(field.type))
        pq.write_table(_declared_as_floats(table, retyped), path)

    def extend(self, added: Mapping[str, NDArray[Any]], path: Path) -> None:
        table = self._table
        for name, values in added.items():
            table = table.append_column(name, pa.array(values))
        pq.write_table(table, path)


def _check_size(path: Path, metadata: pq.FileMetaData) -> None:
    """A run of equal values takes a few bytes in the file, but up to 8 a value in memory."""
    groups = [metadata.row_group(index) for index in range(metadata.num_row_groups)]
    check_rows(path, max(metadata.num_rows, sum(group.num_rows for group in groups)))
    chunks = (group.column(index) for group in groups for index in range(group.num_columns))
    check_unpacked(path, sum(max(x.total_uncompressed_size, 8 * x.num_values) for x in chunks))


def _declared_as_floats(table: pa.Table, names: Collection[str]) -> pa.Table:
    """pandas keeps its own record of each column's type, and would cast these back to it."""
    if not (about := table.schema.pandas_metadata):
        return table
    for column in about.get("columns", ()):
        if column.get("field_name", column.get("name")) in names:
            column.update(pandas_type="float64", numpy_type="float64", metadata=None)
    return table.replace_schema_metadata(table.schema.metadata | {b"pandas": json.dumps(about)})
