"""Parquet tables, which Arrow reads a batch of rows at a time."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from bigdmd.errors import BigDMDError, require
from bigdmd.formats.catalogue import Catalogue, Column, Entry, Format, Reading
from bigdmd.formats.column_values import label_number, note_on_numbers_as_text, typed_as_text, value_of
from bigdmd.formats.dialect import components_of
from bigdmd.formats.faults import explaining_read_errors
from bigdmd.formats.text import stack_rows
from bigdmd.names import hints_at_time

_VALUES_AT_ONCE = 2**17
_ROWS_SCANNED = 256


def _kind(arrow: Any, stored: Any) -> str:
    types = arrow.types
    if types.is_timestamp(stored) or types.is_date(stored):
        return "date"
    if types.is_duration(stored) or types.is_time(stored):
        return "duration"
    numeric = (types.is_integer, types.is_floating, types.is_boolean, types.is_decimal)
    return "number" if any(test(stored) for test in numeric) else "text"


def _is_list(arrow: Any, stored: Any) -> bool:
    return any(
        test(stored) for test in (arrow.types.is_list, arrow.types.is_large_list, arrow.types.is_fixed_size_list)
    )


def _is_string(arrow: Any, stored: Any) -> bool:
    return bool(arrow.types.is_string(stored) or arrow.types.is_large_string(stored))


def _columns_of(arrow: Any, file: Any, field: Any, is_index: bool) -> list[Column]:
    """The column for a Parquet field, or one for each component if it holds vectors or records of numbers."""
    name = None if field.name.startswith("__index") else field.name
    column = Column(name, _kind(arrow, field.type), is_index=is_index)
    if arrow.types.is_struct(field.type) and {_kind(arrow, each.type) for each in field.type} == {"number"}:
        return [Column(f"{name}_{each.name}", "number") for each in field.type]
    if column.kind != "text" or len(file.schema_arrow.get_all_field_indices(field.name)) > 1:
        return [column]  # a scan picks its column by name

    def pieces() -> Iterator[Any]:
        return (batch.column(0) for batch in file.iter_batches(_ROWS_SCANNED, columns=[field.name], use_threads=False))

    if _is_list(arrow, field.type) and _kind(arrow, field.type.value_type) == "number":
        lengths = {length for piece in pieces() for length in piece.value_lengths().unique().to_pylist()} - {None}
        if len(lengths) == 1 and 0 not in lengths:
            return components_of(column, lengths.pop())
    if _is_string(arrow, field.type):
        typed = typed_as_text(name, (text or "" for piece in pieces() for text in piece.to_pylist()))
        column = typed if typed and not (is_index and typed.kind == "number") else column
    column.is_index = is_index
    return [column]


def _values(arrow: Any, array: Any, columns: list[Column]) -> np.ndarray:
    column = columns[0]
    column.example = column.example or str(array[0])
    if column.kind == "text":
        return np.array([label_number(column, str(value)) for value in array.to_pylist()], float)
    if _is_string(arrow, array.type):
        return np.array([value_of(text or "", column) for text in array.to_pylist()], float)
    if arrow.types.is_struct(array.type):
        return np.column_stack([_floats(arrow, component) for component in array.flatten()])
    if _is_list(arrow, array.type):
        vectors = np.full((len(array), len(columns)), np.nan)
        vectors[_is_present(array)] = _floats(arrow, array.flatten()).reshape(-1, len(columns))
        return vectors
    return _floats(arrow, array) if column.kind == "number" else _microseconds(arrow, array, column)


def _is_present(array: Any) -> np.ndarray:
    return np.asarray(array.is_valid().to_numpy(zero_copy_only=False))


def _floats(arrow: Any, array: Any) -> np.ndarray:
    return np.asarray(array.cast(arrow.float64(), safe=False).to_numpy(zero_copy_only=False))


def _microseconds(arrow: Any, array: Any, column: Column) -> np.ndarray:
    """Dates or durations in microseconds since the column's origin, with any nanoseconds as a fraction."""
    unit = "ns" if getattr(array.type, "unit", None) == "ns" else "us"
    span = arrow.time64(unit) if arrow.types.is_time(array.type) else arrow.duration(unit)
    ticks = array.cast(arrow.timestamp(unit) if column.kind == "date" else span, safe=False).cast(arrow.int64())
    per_microsecond, present = 1000 if unit == "ns" else 1, _is_present(array)
    whole, rest = np.divmod(ticks.fill_null(0).to_numpy(), per_microsecond)
    if column.kind == "date" and not column.origin and present.any():
        column.origin = int(whole[present][0]) or 1  # 0 would be taken for none
    return np.where(present, whole - column.origin + rest / per_microsecond, np.nan)


def _range_index(stored: list[Any], rows: int) -> Column | None:
    """The column for a pandas RangeIndex, which only the metadata hold. None if it just counts the rows."""
    for index in stored:
        if isinstance(index, dict) and index.get("kind") == "range":
            name = None if index["name"] is None else str(index["name"])
            steps = range(index["start"], index["stop"], index["step"])
            if len(steps) == rows and (steps.step != 1 or hints_at_time(name or "")):
                return Column(name, "number", values=np.arange(steps.start, steps.stop, steps.step), is_index=True)
    return None


def read_parquet(path: str, reading: Reading) -> Catalogue:
    arrow, parquet = (require(module, "tables", "Reading Parquet") for module in ("pyarrow", "pyarrow.parquet"))
    with explaining_read_errors(path, "Parquet"), parquet.ParquetFile(path) as file:
        schema = file.schema_arrow
        if not file.metadata.num_rows or not len(schema):
            raise BigDMDError(f"{path} has no rows.")
        stored_index = (schema.pandas_metadata or {}).get("index_columns", [])
        groups = [_columns_of(arrow, file, field, field.name in stored_index) for field in schema]
        index = _range_index(stored_index, file.metadata.num_rows)
        columns = [*itertools.chain.from_iterable(groups), *([index] if index else [])]
        typed = [group[0] for group, field in zip(groups, schema, strict=True) if _is_string(arrow, field.type)]

        def blocks() -> Iterator[np.ndarray]:
            top = 0
            for batch in file.iter_batches(_VALUES_AT_ONCE // len(columns) + 1, use_threads=False):
                parts = [_values(arrow, *pair) for pair in zip(batch.columns, groups, strict=True)]
                if index is not None and index.values is not None:
                    parts.append(index.values[top : top + len(batch)].astype(float))
                top += len(batch)
                yield np.column_stack(parts)

        entries = {"table": Entry(stack_rows(blocks()))}
        return Catalogue(path, entries, note_on_numbers_as_text(typed), columns, parsed=True)


FORMAT = Format((".parquet", ".pq"), rb"PAR1", read_parquet)
