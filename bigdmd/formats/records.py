"""NumPy's structured arrays and HDF5's compound datasets, as tables."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from bigdmd.formats.catalogue import Catalogue, Column, Entry
from bigdmd.formats.dataframes import column_of_labels
from bigdmd.formats.dialect import components_of
from bigdmd.formats.text import stack_rows
from bigdmd.runtime.memory import MB

_COMPLEX_PARTS = (("real", "imag"), ("re", "im"), ("r", "i"))
_NOT_ALONE = (
    "holds records, which are read only as a flat table that is alone in its file. Save it by itself, or save each "
    "of its fields as an array"
)


def joined_dtype(stored: Any) -> Any:
    """The complex type, for records that are a real and an imaginary part. Any other type stays."""
    is_split = tuple(map(str.lower, getattr(stored, "names", None) or ())) in _COMPLEX_PARTS
    return np.result_type(stored[0], np.complex64) if is_split else stored


def with_parts_joined(values: np.ndarray) -> np.ndarray:
    """Complex numbers, if the values are records of their two parts. Any other values stay."""
    if joined_dtype(values.dtype) == values.dtype:
        return values
    real, imaginary = values.dtype.names or ()
    return np.asarray(values[real] + 1j * values[imaginary])


def holds_records(entry: Entry) -> bool:
    return entry.array.dtype.names is not None


def with_records_as_table(catalogue: Catalogue) -> Catalogue:
    """The table, if a file holds nothing but one vector of records. Any other records are marked as unreadable."""
    records = [path for path, entry in catalogue.entries.items() if holds_records(entry) and not entry.problem]
    if len(records) == len(catalogue.entries) == 1 and is_a_table_of_records(lone := catalogue.entries[records[0]]):
        return dataclasses.replace(table_of_records(lone.array, catalogue.path), notes=catalogue.notes)
    catalogue.entries |= {path: Entry.unreadable(_NOT_ALONE) for path in records}
    return catalogue


def is_a_table_of_records(entry: Entry) -> bool:
    """Whether an entry is a vector of records whose fields are numbers, arrays of numbers, dates or text."""
    fields = [entry.array.dtype[name] for name in entry.array.dtype.names or ()]
    is_flat = all(_holds_numbers(field) or (not field.shape and field.kind != "V") for field in fields)
    return len(entry.shape) == 1 and entry.size > 0 and bool(fields) and is_flat


def _holds_numbers(field: np.dtype) -> bool:
    return field.base.kind in "biufc"


def table_of_records(records: Any, path: str) -> Catalogue:
    """A vector of records as a table, with a column for each field or for each of its components.

    The numbers are read a piece at a time. Dates and text are held in memory.
    """
    fields = {name: records.dtype[name] for name in records.dtype.names}
    dtype = np.result_type(np.float32, *(field.base for field in fields.values() if _holds_numbers(field)))
    count, step = records.shape[0], MB // records.dtype.itemsize + 1
    labels: dict[str, list[np.ndarray]] = {name: [] for name, field in fields.items() if not _holds_numbers(field)}

    def blocks() -> Iterator[np.ndarray]:
        for top in range(0, count, step):
            piece = records[(slice(top, min(top + step, count)),)]
            for name, gathered in labels.items():
                gathered.append(piece[name].copy())
            parts = [np.zeros(len(piece)) if name in labels else piece[name] for name in fields]
            yield np.column_stack([part.reshape(len(piece), -1).astype(dtype) for part in parts])

    table = stack_rows(blocks())
    columns: list[Column] = []
    for name, field in fields.items():
        if name in labels:
            columns.append(column_of_labels(name, _decoded(np.concatenate(labels[name]))))
        else:
            columns += components_of(Column(name, "number"), math.prod(field.shape) if field.shape else None)
    return Catalogue(path, {"table": Entry(table)}, columns=columns, parsed=True)


def _decoded(values: np.ndarray) -> np.ndarray:
    if values.dtype.kind not in "SO":
        return values
    return np.array([each.decode(errors="replace") if isinstance(each, bytes) else str(each) for each in values])
