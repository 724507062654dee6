"""Arrays in memory as entries: those of NumPy, dask, zarr, h5py, netCDF4, xarray and pandas."""

from __future__ import annotations

import datetime
from collections.abc import Mapping
from typing import Any

import numpy as np

from bigdmd.formats import cells
from bigdmd.formats.catalogue import Catalogue, Column, Entry, View
from bigdmd.formats.column_values import from_microseconds, note_on_numbers_as_text, typed_as_text, value_of
from bigdmd.formats.conventions import Packing, auxiliary_names, decoded, never_written, numbers_in
from bigdmd.formats.dialect import components_of
from bigdmd.linalg.arrays.conversion import as_array
from bigdmd.linalg.arrays.fields import Box, plain_values
from bigdmd.linalg.arrays.guarding import guarded

# What xarray moves from the attributes to the encoding, and that still describes the decoded values.
_STILL_TRUE = ("units", "calendar", "bounds", "climatology", "grid_mapping")


def is_xarray(given: Any) -> bool:
    return hasattr(given, "dims") and hasattr(given, "coords")


def is_dataset(given: Any) -> bool:
    return is_xarray(given) and isinstance(given, Mapping)


def is_pandas(given: Any) -> bool:
    return hasattr(given, "iloc")


def name_of(given: Any) -> str | None:
    """The name of a DataArray or a Series, and None for anything else."""
    is_named = (is_xarray(given) and not is_dataset(given)) or (is_pandas(given) and given.ndim == 1)
    return str(given.name) if is_named and given.name not in (None, "") else None


def entry_of(given: Any, name: str) -> Entry:
    """Any one array of numbers as an entry. `name` is for messages."""
    if isinstance(given, Entry):
        return given
    if is_pandas(given):
        return _entry_of_pandas(given, name)
    if is_xarray(given):
        as_array(given, name)
        return _entry_of_xarray(given, _coordinates_of(given))
    array = guarded(as_array(given, name))
    if hasattr(array, "ncattrs"):
        return Entry(_AsNetcdfGivesIt(array), array.dimensions)
    attrs = dict(getattr(array, "attrs", {}))
    unpacked = decoded(array, attrs)
    return Entry(unpacked, maskable=unpacked is not array or np.ma.isMaskedArray(getattr(array, "_meta", array)))


class _AsNetcdfGivesIt(View):
    """A netCDF4 variable unpacks its values, but reports the type that they are stored in."""

    def __init__(self, source: Any) -> None:
        super().__init__(source)
        self.dtype = np.result_type(np.ma.asarray(source[(slice(0, 1),) * source.ndim]).dtype, np.float32)

    def __getitem__(self, box: Box) -> np.ndarray:
        return plain_values(self.source[box])


def _attrs_of(variable: Any) -> dict[str, Any]:
    return {key: variable.encoding[key] for key in _STILL_TRUE if key in variable.encoding} | dict(variable.attrs)


def _coordinates_of(labelled: Any) -> dict[str, Entry]:
    coordinates = {}
    for name, coordinate in labelled.coords.items():
        variable = guarded(coordinate.variable)
        array = np.asarray(variable.values) if variable.chunks is None and variable.ndim <= 1 else variable
        dims = tuple(map(str, variable.dims))
        coordinates[str(name)] = Entry(array, dims, attrs=_attrs_of(variable), auxiliary=True)
    return coordinates


def _entry_of_xarray(labelled: Any, coordinates: dict[str, Entry]) -> Entry:
    variable, dims = labelled.variable, tuple(map(str, labelled.dims))
    own = {name: entry for name, entry in coordinates.items() if set(entry.dims or ()) <= set(dims)}
    entry = Entry(variable, dims, own, _attrs_of(variable), numbers_in(variable.attrs))
    if entry.is_numeric:
        array = guarded(variable) if variable.chunks is None else variable.data
        entry.array = decoded(array, variable.attrs, _unmasked_fills(variable))
    return entry


def _unmasked_fills(variable: Any) -> list[Any]:
    """The values that xarray gives where nothing was written to a NetCDF file. It masks only a declared fill."""
    encoding = variable.encoding
    if "source" not in encoding or "dtype" not in encoding or "compressors" in encoding:
        return []
    fills = never_written(encoding["dtype"], {**encoding, **variable.attrs})
    if "scale_factor" in encoding or "add_offset" in encoding:
        packing = Packing(variable.dtype, encoding.get("scale_factor"), encoding.get("add_offset"))
        return list(packing.unpack(np.array(fills)))
    declared = "_FillValue" in encoding
    return [] if declared else fills


def entries_of_dataset(dataset: Any) -> dict[str, Entry]:
    coordinates, context = _coordinates_of(dataset), numbers_in(dataset.attrs)
    shapes = {str(name): (variable.shape, _attrs_of(variable)) for name, variable in dataset.variables.items()}
    described = auxiliary_names(shapes)
    entries = {str(name): _entry_of_xarray(array, coordinates) for name, array in dataset.data_vars.items()}
    for name, entry in entries.items():
        entry.auxiliary, entry.context = name in described, context | entry.context
    return entries | {name: entry for name, entry in coordinates.items() if name not in described}


def _plain(values: Any) -> np.ndarray:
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
    if isinstance(values.dtype, np.dtype) or values.dtype.kind not in "biuf":
        return np.asarray(values)
    return np.asarray(values.to_numpy("f4" if values.dtype.itemsize == 4 else float, na_value=np.nan))


def says_something(index: Any) -> bool:
    """Whether a pandas index is more than the count of its rows."""
    return index.nlevels > 1 or index.name is not None or index.dtype.kind not in "iu"


def _entry_of_pandas(given: Any, name: str) -> Entry:
    """A Series or a DataFrame as an array, with its index and its columns as coordinates."""
    if given.ndim == 1 or all(isinstance(dtype, np.dtype) and dtype.kind in "biufc" for dtype in set(given.dtypes)):
        values = _plain(given) if given.ndim == 1 else given.to_numpy()
    else:
        values = np.column_stack([_plain(column) for _, column in given.items()])
    dims, coordinates = [], {}
    for index, usual in zip(given.axes, ("index", "column"), strict=False):
        dims.append(dim := usual if index.name is None else str(index.name))
        if says_something(index) and index.nlevels == 1:
            coordinates[dim] = Entry(_plain(index), (dim,), auxiliary=True)
    return Entry(as_array(values, name), tuple(dims), coordinates)


def table_of(frame: Any, path: str, *, with_index: bool = True) -> Catalogue:
    """A DataFrame as a table, whose first columns are the levels of its index if that says anything.

    An index of row numbers that skips some comes last, so that the columns keep their numbers.
    """
    index, named = frame.index, says_something(frame.columns)
    levels = range(index.nlevels) if with_index and says_something(index) else ()
    series = [(index.names[level], index.get_level_values(level), True) for level in levels]
    series += [(label if named else None, column, False) for label, column in frame.items()]
    if with_index and not levels and np.any(np.diff(index) != 1):
        series.append((None, index, True))
    found, typed = [], []
    for label, values, is_index in series:
        name, array = None if label is None else str(label), _plain(values)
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
    return [(typed, values if typed.kind == "number" else from_microseconds(values, typed.kind, typed.origin))]


def _kind_of(values: np.ndarray) -> str:
    if values.dtype.kind == "O" and len(values) and hasattr(values[0], "year"):
        return "date"
    return "number" if values.dtype.kind in "biufc" else {"M": "date", "m": "duration"}.get(values.dtype.kind, "text")
