"""NetCDF 3 and 4 and other programs' zarr stores, through xarray where their axes have names."""

from __future__ import annotations

import os
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from bigdmd.data.limits import check_shape
from bigdmd.data.readers.catalogue import (
    Box,
    Catalogue,
    Entry,
    FileArray,
    Reading,
    decoded,
    explaining_read_errors,
)
from bigdmd.errors import BigDMDError, require
from bigdmd.runtime.folder import Folder
from bigdmd.runtime.memory import MB

_DECODING = {"chunks": None, "cache": False, "decode_timedelta": False}
_NETCDF_CACHE_BYTES = 4 * MB


class _Guarded(FileArray):
    """A library's lazy array, with its read errors put in plain words."""

    def __init__(self, array: Any, chunks: Any, path: str, form: str) -> None:
        self.array, self.chunks, self.path, self.form = array, chunks and tuple(chunks), path, form
        self.shape, self.dtype = array.shape, array.dtype

    def __getitem__(self, box: Box) -> np.ndarray:
        with explaining_read_errors(self.path, self.form):
            return np.asarray(self.array[box])


def _entries(groups: Mapping[str, Any], path: str, form: str) -> dict[str, Entry]:
    entries = {}
    for group, dataset in groups.items():
        bounds = {
            variable.attrs.get("bounds") or variable.encoding.get("bounds") for variable in dataset.variables.values()
        }
        for name, variable in dataset.variables.items():
            if name not in bounds:
                chunks = variable.encoding.get("chunks") or variable.encoding.get("chunksizes")
                check_shape(f"{name} in {path}", variable.shape, chunks)
                attrs = {**variable.encoding, **variable.attrs, "is_coordinate": name in dataset.coords}
                entry = Entry(_Guarded(variable, chunks, path, form), dataset[name], attrs)
                entries[f"{group}/{name}".strip("/")] = entry
    return entries


def _open_groups(path: str, form: str, **options: Any) -> dict[str, Entry]:
    xarray = require("xarray", "files", f"Reading {form}")
    with explaining_read_errors(path, form), warnings.catch_warnings():
        warnings.simplefilter("ignore", xarray.SerializationWarning)
        try:
            return _entries(xarray.open_groups(path, **_DECODING, **options), path, form)
        except ValueError as error:
            if "decode time" not in str(error):
                raise
            # Units such as "months since" have no dates; the numbers still give a step.
            return _entries(xarray.open_groups(path, decode_times=False, **_DECODING, **options), path, form)


def read_netcdf(path: str, reading: Reading) -> Catalogue:
    netcdf = require("netCDF4", "files", "Reading NetCDF")
    netcdf.set_chunk_cache(_NETCDF_CACHE_BYTES)  # the default is 64 MB for every variable of every open file
    with explaining_read_errors(path, "NetCDF"), netcdf.Dataset(path) as file:
        for name, variable in file.variables.items():  # before xarray loads the coordinates
            check_shape(f"{name} in {path}", variable.shape)
        if file.data_model.startswith("NETCDF3"):
            _check_complete(path, file)
    return Catalogue(path, _open_groups(path, "NetCDF", engine="netcdf4"))


def _check_complete(path: str, file: Any) -> None:
    """The NetCDF library reads zeros past the end of a classic file. SciPy's reader notices."""
    from scipy.io import netcdf_file

    if sum(each.size * each.dtype.itemsize for each in file.variables.values()) > os.path.getsize(path):
        raise EOFError("it is shorter than its variables")
    if file.data_model != "NETCDF3_64BIT_DATA":
        with open(path, "rb") as stream, warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)
            netcdf_file(stream, mmap=True).close()


def read_zarr(path: str, reading: Reading) -> Catalogue:
    import zarr

    options: dict[str, Any] = {"storage_options": reading.storage_options} if reading.storage_options else {}
    with explaining_read_errors(path, "zarr"), warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # about other files that lie in the store
        _refuse_pickles(Folder(path, reading.storage_options))
        root = zarr.open(path, mode="r", **options)
        members = [("", root)] if isinstance(root, zarr.Array) else root.members(max_depth=None)
        arrays = {name: member for name, member in members if isinstance(member, zarr.Array)}
    for name, array in arrays.items():
        check_shape(f"{name} in {path}" if name else path, array.shape, array.chunks)
    named = [
        getattr(a.metadata, "dimension_names", None) or a.attrs.get("_ARRAY_DIMENSIONS")
        for a in arrays.values()
        if a.ndim
    ]
    if "" not in arrays and named and all(named):
        entries = _open_groups(path, "zarr", engine="zarr", consolidated=False, **options)
    else:
        entries = {name or "states": _plain_entry(array, path) for name, array in arrays.items()}
    for name, array in arrays.items():
        stored = set((Folder(path, reading.storage_options) / name).names()) - {
            "zarr.json",
            ".zarray",
            ".zattrs",
        }
        if array.nbytes > 64 * MB and not stored and (entry := entries.get(name or "states")):
            entry.problem = f"claims the shape {array.shape}, but no chunk of it was ever written"
    return Catalogue(path, entries)


def _plain_entry(array: Any, path: str) -> Entry:
    attrs = dict(array.attrs)
    guarded = _Guarded(array, array.chunks, path, "zarr")
    values = decoded(guarded, attrs)
    # Looking for missing points reads every chunk of the first snapshot, which in row bands is all of them.
    declares_gaps = values is not guarded or array.fill_value != array.fill_value
    return Entry(values, attrs=attrs, maskable=declares_gaps or array.nbytes <= 64 * MB)


def _refuse_pickles(folder: Folder) -> None:
    """A zarr v2 array names its own codecs, and one of those is pickle."""
    names = folder.names()
    for name in {".zarray", ".zmetadata", "zarr.json"}.intersection(names):
        text = folder.read(name).lower()
        if b'"pickle"' in text or b'"numcodecs.pickle"' in text:
            raise BigDMDError(f"{folder} holds pickled Python objects, which bigdmd never loads. Save plain arrays.")
