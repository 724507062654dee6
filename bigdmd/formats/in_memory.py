"""Arrays in memory as entries: those of NumPy, dask, zarr, h5py, netCDF4, xarray and pandas."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from bigdmd.formats.catalogue import Entry
from bigdmd.formats.conventions import Packing, auxiliary_names, decoded, never_written, numbers_in
from bigdmd.formats.dataframes import entry_of_pandas
from bigdmd.formats.lazy_arrays import View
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
    return hasattr(given, "iloc") and not hasattr(given, "to_dask_array")


def name_of(given: Any) -> str | None:
    """The name of a DataArray or a Series, and None for anything else."""
    is_named = (is_xarray(given) and not is_dataset(given)) or (is_pandas(given) and given.ndim == 1)
    return str(given.name) if is_named and given.name not in (None, "") else None


def entry_of(given: Any, name: str) -> Entry:
    """Any one array of numbers as an entry. `name` is for messages."""
    if isinstance(given, Entry):
        return given
    if is_pandas(given):
        return entry_of_pandas(given, name)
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
