"""NetCDF 3 and 4."""

from __future__ import annotations

import contextlib
import os
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from bigdmd.errors import ignoring_warnings, require
from bigdmd.formats.catalogue import Catalogue, Entry, Format, Reading
from bigdmd.formats.conventions import (
    as_dates,
    as_text,
    decoded,
    inherit_coordinates,
    link_coordinates,
    never_written,
    numbers_in,
)
from bigdmd.formats.faults import explaining_read_errors
from bigdmd.formats.lazy_arrays import FileArray, read_whole
from bigdmd.formats.records import joined_dtype, with_parts_joined
from bigdmd.linalg.arrays.fields import Box
from bigdmd.runtime.forking import one_for_each_process
from bigdmd.runtime.memory import MB
from bigdmd.store.limits import check_shape

_CACHE_BYTES = 64 * MB
_MOST_CHARACTERS = 2**24
_lock = one_for_each_process(threading.Lock)


@contextlib.contextmanager
def _opened(path: str) -> Iterator[Any]:
    """Open a file for one short use, under our lock and xarray's, since the library is not safe for threads.

    A file that stayed open would lock its writer out.
    """
    netcdf = require("netCDF4", "files", "Reading NetCDF")
    xarray_lock = getattr(sys.modules.get("xarray.backends.locks"), "HDF5_LOCK", contextlib.nullcontext())
    with explaining_read_errors(path, "NetCDF"), _lock(), xarray_lock, netcdf.Dataset(path) as file:
        file.set_auto_maskandscale(False)
        file.set_auto_chartostring(False)
        yield file


class _Variable(FileArray):
    def __init__(self, path: str, name: str, variable: Any) -> None:
        self.path, self.name, self.shape, self.dtype = path, name, variable.shape, joined_dtype(variable.dtype)
        chunking = variable.chunking()
        self.chunks = tuple(chunking) if isinstance(chunking, list) else None
        self.held_bytes = min(_CACHE_BYTES, int(variable.size) * self.dtype.itemsize) if self.chunks else 0

    def __getitem__(self, box: Box) -> np.ndarray:
        with _opened(self.path) as file:
            return with_parts_joined(np.asarray(file[self.name][box or ...]))


def read_netcdf(path: str, reading: Reading) -> Catalogue:
    with _opened(path) as file:
        if file.data_model.startswith("NETCDF3"):
            _check_complete(path, file)
        entries = dict(_walk(path, file, {}))
    inherit_coordinates(entries)
    return Catalogue(path, entries)


def _walk(path: str, group: Any, context: dict[str, np.ndarray]) -> Iterator[tuple[str, Entry]]:
    context = context | numbers_in({key: group.getncattr(key) for key in group.ncattrs()})
    prefix = f"{group.path}/".lstrip("/")
    entries = {name: _entry(path, prefix + name, variable) for name, variable in group.variables.items()}
    link_coordinates(entries)
    for name, entry in entries.items():
        entry.context = context
        is_time = " since " in str(entry.attrs.get("units")) and len(entry.shape) <= 1
        if entry.is_numeric and (is_time or (entry.auxiliary and entry.size * 8 < MB)):
            entry.array = as_dates(_loaded(group.variables[name], entry), entry.attrs)
        yield prefix + name, entry
    for child in group.groups.values():
        yield from _walk(path, child, context)


def _loaded(variable: Any, entry: Entry) -> np.ndarray:
    """Read a small variable now, while its file is open. Integers stay integers unless some are missing."""
    stored = with_parts_joined(np.asarray(variable[...]))
    fills = [fill for fill in never_written(stored.dtype, entry.attrs) if fill in stored]
    return read_whole(decoded(stored, entry.attrs, fills))


def _entry(path: str, name: str, variable: Any) -> Entry:
    check_shape(f"{name} in {path}", variable.shape)
    try:
        attrs, dims = {key: variable.getncattr(key) for key in variable.ncattrs()}, variable.dimensions
        if variable.dtype is str or variable.dtype == "S1":
            if variable.size > _MOST_CHARACTERS:
                return Entry.unreadable("holds text, not numbers")
            text = np.asarray(variable[...])
            if variable.dtype is str or not dims:
                return Entry(text.astype(str), dims, attrs=attrs)
            return Entry(as_text(text), dims[:-1], attrs=attrs)
    except (OSError, RuntimeError, KeyError, AttributeError, ValueError) as error:  # the others may still be readable
        return Entry.unreadable(f"cannot be read ({error})")
    is_plain = isinstance(variable.datatype, np.dtype) or hasattr(variable.datatype, "enum_dict")
    if not is_plain and joined_dtype(variable.dtype).kind != "c":
        return Entry.unreadable("holds records or lists, not plain numbers")
    array = _Variable(path, name, variable)
    check_shape(f"{name} in {path}", array.shape, array.chunks)
    return Entry(decoded(array, attrs, never_written(array.dtype, attrs)), dims, attrs=attrs)


def _check_complete(path: str, file: Any) -> None:
    """Raise if a classic file was cut short. The NetCDF library would read zeros there, but SciPy notices."""
    from scipy.io import netcdf_file

    for name, variable in file.variables.items():
        check_shape(f"{name} in {path}", variable.shape)
    if sum(each.size * each.dtype.itemsize for each in file.variables.values()) > os.path.getsize(path):
        raise EOFError("it is shorter than its variables")
    if file.data_model != "NETCDF3_64BIT_DATA":
        with open(path, "rb") as stream, ignoring_warnings(RuntimeWarning, "Cannot close a netcdf_file"):
            netcdf_file(stream, mmap=True).close()


def write_netcdf(dataset: Any, file: str, compute: Callable[[Any], Any]) -> None:
    require("netCDF4", "files", "Writing NetCDF")
    for name, variable in list(dataset.data_vars.items()):
        if variable.dtype.kind == "c":  # NetCDF has no complex type
            dataset = dataset.drop_vars(name).assign({f"{name}_real": variable.real, f"{name}_imag": variable.imag})
    try:
        with _lock():  # xarray's own lock covers the values, but not the making of the file
            compute(dataset.to_netcdf(file, engine="netcdf4", compute=False))
    except RuntimeError as error:  # how the NetCDF library reports a failed write
        raise OSError(f"{error} (is the disk full?)") from error


FORMAT = Format((".nc", ".nc4", ".cdf"), rb"CDF[\x01\x02\x05]", read_netcdf)
