"""Series and DataFrames of pandas, as arrays or as tables."""

from __future__ import annotations

import datetime
from typing import Any

import numpy as np

from bigdmd.formats import cells
from bigdmd.formats.catalogue import Catalogue, Column, Entry
from bigdmd.formats.column_values import from_microseconds, note_on_numbers_as_text, typed_as_text, value_of
from bigdmd.formats.dialect import components_of
from bigdmd.linalg.arrays.conversion import as_array


def _as_numpy(values: Any) -> np.ndarray:
    """A pandas column or index in NumPy's types: dates in UTC, periods at their start, NaN for what is missing."""
    import pandas

    if isinstance(values.dtype, pandas.PeriodDtype):
        values = pandas.PeriodIndex(values).to_timestamp()
    if values.dtype.kind == "M":
        dates = pandas.DatetimeIndex(values)
        return np.asarray(dates if dates.tz is None else dates.tz_convert(None))
    if values.dtype.kind == "O" and not isinstance(values.dtype, pandas.CategoricalDtype):
        values = pandas.Series(np.asarray(values, object)).replace({pandas.NA: np.nan}).infer_objects()
        if len(values) and all(type(each) is datetime.date for each in values):
            return np.array(list(values), "datetime64[us]")
    if isinstance(values.dtype, np.dtype | pandas.SparseDtype) or values.dtype.kind not in "biuf":
        return np.asarray(values)
    return np.asarray(values.to_numpy("f4" if values.dtype.itemsize == 4 else float, na_value=np.nan))


def has_labels(index: Any) -> bool:
    """Whether a pandas index is more than the count of its rows."""
    return index.nlevels > 1 or index.name is not None or index.dtype.kind not in "iu"


def entry_of_pandas(given: Any, name: str) -> Entry:
    """A Series or a DataFrame as an array, with its index and its columns as coordinates."""
    if given.ndim == 1 or all(isinstance(dtype, np.dtype) and dtype.kind in "biufc" for dtype in set(given.dtypes)):
        values = _as_numpy(given) if given.ndim == 1 else given.to_numpy()
    else:
        values = np.column_stack([_as_numpy(column) for _, column in given.items()])
    dims, coordinates = [], {}
    for index, usual in zip(given.axes, ("index", "column"), strict=False):
        dim = usual if index.name is None else str(index.name)
        dims.append(dim)
        if has_labels(index) and index.nlevels == 1:
            coordinates[dim] = Entry(_as_numpy(index), (dim,), auxiliary=True)
    return Entry(as_array(values, name), tuple(dims), coordinates)


def table_of(frame: Any, path: str, *, with_index: bool = True) -> Catalogue:
    """A DataFrame as a table, whose first columns are the levels of its index if that says anything.

    An index of row numbers that skips some comes last, so that the columns keep their numbers.
    """
    index, named = frame.index, has_labels(frame.columns)
    levels = range(index.nlevels) if with_index and has_labels(index) else ()
    series = [(index.names[level], index.get_level_values(level), True) for level in levels]
    series += [(label if named else None, column, False) for label, column in frame.items()]
    if with_index and not levels and np.any(np.diff(index) != 1):
        series.append((None, index, True))
    found, typed = [], []
    for label, values, is_index in series:
        name, array = None if label is None else str(label), _as_numpy(values)
        column = Column(name, _kind_of(array), str(array[0]) if len(array) else "", is_index=is_index)
        parts = None
        if column.kind == "text" and values.dtype.name != "category":
            parts = _as_vectors(column, array)
            if parts is None and (parts := _as_typed(column, array)):
                typed.append(parts[0][0])
        found += parts or [(column, array)]
    types = {array.dtype for column, array in found if column.kind == "number" and not column.is_index}
    table = np.zeros((len(frame), len(found)), np.result_type(np.float32, *types), "F")
    for place, (column, array) in enumerate(found):
        if column.kind == "number":
            table[:, place] = array
        if column.kind != "number" or array.dtype != table.dtype:
            column.values = array
    return Catalogue(path, {"table": Entry(table)}, note_on_numbers_as_text(typed), [column for column, _ in found])


def column_of_labels(name: str, values: np.ndarray) -> Column:
    """A column that holds its own dates, durations or text. Text is read as whatever all its cells spell."""
    column = Column(name, _kind_of(values), str(values[0]))
    if column.kind == "text" and (typed := _as_typed(column, values)):
        ((column, values),) = typed
    column.values = values
    return column


def _as_vectors(column: Column, array: np.ndarray) -> list[tuple[Column, np.ndarray]] | None:
    """A column for each component, if the cells are lists or arrays of numbers, of one length."""
    present = np.array([isinstance(cell, list | tuple | np.ndarray) for cell in array], bool)
    if column.is_index or not present.any() or not all(cells.is_absent(str(cell)) for cell in array[~present]):
        return None
    try:
        given = np.array(array[present].tolist())
    except ValueError:
        return None
    if given.dtype.kind not in "biufc" or not given.size:
        return None
    vectors = np.full((len(array), given[0].size), np.nan, np.result_type(given.dtype, np.float32))
    vectors[present] = given.reshape(len(given), -1)
    return list(zip(components_of(column, len(vectors.T)), vectors.T, strict=True))


def _as_typed(column: Column, array: np.ndarray) -> list[tuple[Column, np.ndarray]] | None:
    """A text column as the numbers, dates or durations that all its cells spell. An index keeps labels like "7"."""
    typed = typed_as_text(column.name, map(str, array))
    if typed is None or (column.is_index and typed.kind == "number"):
        return None
    typed.is_index = column.is_index
    values = np.array([value_of(str(cell), typed) for cell in array], float)
    return [(typed, from_microseconds(values, typed.kind) if typed.kind == "duration" else values)]


def _kind_of(values: np.ndarray) -> str:
    if values.dtype.kind == "O" and len(values) and hasattr(values[0], "year"):
        return "date"
    return "number" if values.dtype.kind in "biufc" else {"M": "date", "m": "duration"}.get(values.dtype.kind, "text")
