"""Parquet tables, which Arrow reads a batch of rows at a time."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from bigdmd.errors import BigDMDError, require
from bigdmd.formats.catalogue import Catalogue, Column, Entry, Format, Reading
from bigdmd.formats.faults import explaining_read_errors
from bigdmd.formats.text import collect, label_number

_VALUES_AT_ONCE = 2**17


def _kind(arrow: Any, stored: Any) -> str:
    types = arrow.types
    if types.is_timestamp(stored) or types.is_date(stored):
        return "date"
    if types.is_duration(stored) or types.is_time(stored):
        return "duration"
    numeric = (types.is_integer, types.is_floating, types.is_boolean, types.is_decimal)
    return "number" if any(test(stored) for test in numeric) else "text"


def _values(arrow: Any, array: Any, column: Column) -> np.ndarray:
    column.example = column.example or str(array[0])
    if column.kind == "text":
        return np.array([label_number(column, str(value)) for value in array.to_pylist()], float)
    if column.kind != "number":
        unit = arrow.time64("us") if arrow.types.is_time(array.type) else arrow.duration("us")
        array = array.cast(arrow.timestamp("us") if column.kind == "date" else unit, safe=False).cast(arrow.int64())
    return np.asarray(array.cast(arrow.float64(), safe=False).to_numpy(zero_copy_only=False))


def read_parquet(path: str, reading: Reading) -> Catalogue:
    arrow, parquet = (require(module, "tables", "Reading Parquet") for module in ("pyarrow", "pyarrow.parquet"))
    with explaining_read_errors(path, "Parquet"), parquet.ParquetFile(path) as file:
        schema = file.schema_arrow
        if not file.metadata.num_rows:
            raise BigDMDError(f"{path} has no rows.")
        index = [name for name in (schema.pandas_metadata or {}).get("index_columns", ()) if isinstance(name, str)]
        columns = [
            Column(
                None if each.name.startswith("__index") else each.name,
                _kind(arrow, each.type),
                is_index=each.name in index,
            )
            for each in schema
        ]

        def blocks() -> Iterator[np.ndarray]:
            for batch in file.iter_batches(_VALUES_AT_ONCE // len(columns) + 1, use_threads=False):
                yield np.column_stack([_values(arrow, *pair) for pair in zip(batch.columns, columns, strict=True)])

        return Catalogue(path, {"table": Entry(collect(blocks()))}, columns=columns, parsed=True)


FORMAT = Format((".parquet", ".pq"), rb"PAR1", read_parquet)
