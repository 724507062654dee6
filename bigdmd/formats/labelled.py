"""NetCDF 3 and 4 and other programs' zarr stores, through xarray where their axes have names."""

from __future__ import annotations

import contextlib
import os
import threading
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from bigdmd.errors import BigDMDError, require
from bigdmd.formats.catalogue import (
    Box,
    Catalogue,
    Entry,
    FileArray,
    Reading,
    decoded,
    explaining_read_errors,
)
from bigdmd.runtime.folder import Folder, is_url
from bigdmd.runtime.memory import MB
from bigdmd.store.limits import check_shape, refuse_pickles
from bigdmd.store.publishing import ROOT

_DECODING = {"chunks": None, "cache": False, "decode_timedelta": False}
_NETCDF_CACHE_BYTES = 64 * MB
_NETCDF_FILL = 9.969209968386869e36
_NETCDF_LOCK = threading.Lock()


class _Guarded(FileArray):
    """A library's lazy array, with its read errors put in plain words."""

    def __init__(self, array: Any, chunks: Any, path: str, form: str) -> None:
        self.array, self.chunks, self.path, self.form = array, chunks and tuple(chunks), path, form
        self.shape, self.dtype, self.remote = array.shape, array.dtype, is_url(path)

    def __getitem__(self, box: Box) -> np.ndarray:
        with explaining_read_errors(self.path, self.form):
            return np.asarray(self.array[box])


class _NetcdfVariable(_Guarded):
    """Closes its file after each read: an open file locks its writer out, and keeps a large cache for each variable."""

    def __init__(self, dataset: Any, name: str, chunks: Any, path: str) -> None:
        super().__init__(dataset.variables[name], chunks, path, "NetCDF")
        # Dataset.close works only once, though a read opens the file again.
        self.close = getattr(dataset, "_close", None) or dataset.close
        self.held_bytes = min(_NETCDF_CACHE_BYTES, self.array.nbytes) if chunks else 0

    def __getitem__(self, box: Box) -> np.ndarray:
        with _NETCDF_LOCK, contextlib.closing(self):
            values = super().__getitem__(box)
        # xarray masks only a declared fill value, and what was never written holds the library's own.
        return np.where(values == values.dtype.type(_NETCDF_FILL), np.nan, values) if self.dtype.kind == "f" else values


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
                array = _Guarded(variable, chunks, path, form)
                if form == "NetCDF":
                    array = _NetcdfVariable(dataset, name, chunks, path)
                entries[f"{group}/{name}".strip("/")] = Entry(array, dataset[name], attrs)
        dataset.close()
    return entries


def _open_groups(source: Any, path: str, form: str, **options: Any) -> dict[str, Entry]:
    xarray = require("xarray", "files", f"Reading {form}")
    with explaining_read_errors(path, form), warnings.catch_warnings():
        warnings.simplefilter("ignore", xarray.SerializationWarning)
        try:
            return _entries(xarray.open_groups(source, **_DECODING, **options), path, form)
        except ValueError as error:
            if "decode time" not in str(error):
                raise
            # Units such as "months since" have no dates; the numbers still give a step.
            return _entries(xarray.open_groups(source, decode_times=False, **_DECODING, **options), path, form)


def read_netcdf(path: str, reading: Reading) -> Catalogue:
    netcdf = require("netCDF4", "files", "Reading NetCDF")
    with explaining_read_errors(path, "NetCDF"), netcdf.Dataset(path) as file:
        for name, variable in file.variables.items():  # before xarray loads the coordinates
            check_shape(f"{name} in {path}", variable.shape)
        if file.data_model.startswith("NETCDF3"):
            _check_complete(path, file)
    return Catalogue(path, _open_groups(path, path, "NetCDF", engine="netcdf4"))


def _check_complete(path: str, file: Any) -> None:
    """The NetCDF library reads zeros past the end of a classic file. SciPy's reader notices."""
    from scipy.io import netcdf_file

    if sum(each.size * each.dtype.itemsize for each in file.variables.values()) > os.path.getsize(path):
        raise EOFError("it is shorter than its variables")
    if file.data_model != "NETCDF3_64BIT_DATA":
        with open(path, "rb") as stream, warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)
            netcdf_file(stream, mmap=True).close()


def _zarr_arrays(store: Any, path: str) -> tuple[dict[str, Any], bool]:
    """The arrays, and whether they are known only from consolidated metadata, since the server lists nothing."""
    import zarr

    with explaining_read_errors(path, "zarr"), warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # about other files that lie in the store
        try:
            root = zarr.open(store, mode="r")
            if isinstance(root, zarr.Array):
                return {"": root}, False
            # The arrays' own metadata count, and a consolidated copy only where nothing else names them.
            members = list(zarr.open_group(store, mode="r", use_consolidated=False).members(max_depth=None))
            unlisted = not members and root.metadata.consolidated_metadata is not None
            members = members or list(root.members(max_depth=None))
        except ValueError as error:
            refuse_pickles(str(error), path)
            raise
    return {name: member for name, member in members if isinstance(member, zarr.Array)}, unlisted


def read_zarr(folder: Folder) -> Catalogue:
    from bigdmd.store.zarr_store import store_for

    path, store = folder.path, store_for(folder)
    arrays, unlisted = _zarr_arrays(store, path)
    if not arrays and folder.remote:
        raise BigDMDError(
            f"{path} is a zarr group, but the server does not list what is in it. Give the URL of one array, or "
            "consolidate the store's metadata with zarr.consolidate_metadata."
        )
    for name, array in arrays.items():
        what = f"{name} in {path}" if name else path
        refuse_pickles(repr((array.filters, array.compressors)), what)
        check_shape(what, array.shape, array.chunks)
    named = [
        getattr(a.metadata, "dimension_names", None) or a.attrs.get("_ARRAY_DIMENSIONS")
        for a in arrays.values()
        if a.ndim
    ]
    if "" not in arrays and named and all(named):
        entries = _open_groups(store, path, "zarr", engine="zarr", consolidated=unlisted)
    else:
        entries = {name or "states": _plain_entry(array, path) for name, array in arrays.items()}
    for name, array in arrays.items():
        if array.nbytes > 64 * MB and (entry := entries.get(name or "states")):
            listed = set((folder / name).names())
            if listed and listed <= {"zarr.json", ".zarray", ".zattrs"}:
                entry.problem = f"claims the shape {array.shape}, but no chunk of it was ever written"
    return Catalogue(path, entries)


def _plain_entry(array: Any, path: str) -> Entry:
    attrs = dict(array.attrs)
    guarded = _Guarded(array, array.chunks, path, "zarr")
    values = decoded(guarded, attrs)
    # Looking for missing points reads every chunk of the first snapshot, which in row bands is all of them.
    declares_gaps = values is not guarded or array.fill_value != array.fill_value
    return Entry(values, attrs=attrs, maskable=declares_gaps or array.nbytes <= 64 * MB)


def write_zarr(dataset: Any, folder: Folder) -> None:
    import zarr

    from bigdmd.store.zarr_store import store_for

    for name, variable in dataset.data_vars.items():
        if variable.chunks:  # zarr's chunks are regular, and two tasks must never share one
            dataset[name] = variable.chunk({dim: max(sizes) for dim, sizes in variable.chunksizes.items()})
    store = store_for(folder, read_only=False)
    with zarr.config.set({"async.concurrency": 2}), warnings.catch_warnings():
        # zarr warns of extensions that xarray relies on: text labels and consolidated metadata.
        warnings.filterwarnings("ignore", module="zarr")
        pending = dataset.to_zarr(store, mode="a", consolidated=True, zarr_format=3, compute=False)
        metadata = folder.read(ROOT)
        folder.remove_file(ROOT)  # until the chunks are there, this must not open as a store
        pending.compute()
    folder.write(ROOT, metadata)


def write_netcdf(dataset: Any, file: str) -> None:
    require("netCDF4", "files", "Writing NetCDF")
    for name, variable in list(dataset.data_vars.items()):
        if variable.dtype.kind == "c":  # NetCDF has no complex type
            dataset = dataset.drop_vars(name).assign({f"{name}_real": variable.real, f"{name}_imag": variable.imag})
    try:
        dataset.to_netcdf(file, engine="netcdf4")
    except RuntimeError as error:  # how the NetCDF library reports a failed write
        raise OSError(f"{error} (is the disk full?)") from error
