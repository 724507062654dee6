"""Other programs' zarr stores, through xarray where their axes have names."""

from __future__ import annotations

import dataclasses
import posixpath
from collections.abc import Callable
from typing import Any

import numpy as np

from bigdmd.errors import BigDMDError, ignoring_warnings, require
from bigdmd.formats.catalogue import Catalogue, Entry
from bigdmd.formats.conventions import PACKING, decoded, inherit_coordinates, numbers_in
from bigdmd.formats.faults import explaining_read_errors
from bigdmd.formats.in_memory import entries_of_dataset
from bigdmd.formats.lazy_arrays import View
from bigdmd.linalg.arrays.fields import Box
from bigdmd.linalg.arrays.guarding import guarded
from bigdmd.names import abridge, is_time_name
from bigdmd.runtime.folder import Folder, is_url
from bigdmd.runtime.memory import MB
from bigdmd.store.limits import check_shape, refuse_pickles
from bigdmd.store.publishing import ROOT

_DECODING = {"chunks": None, "cache": False, "decode_timedelta": False, "engine": "zarr"}


class _Explained(View):
    """A library's lazy array, with its read errors put in plain words."""

    def __init__(self, source: Any, path: str) -> None:
        super().__init__(source)
        self.path, self.portable, self.remote = path, True, is_url(path)

    def __getitem__(self, box: Box) -> np.ndarray:
        with explaining_read_errors(self.path, "zarr"):
            return np.asarray(self.source[box])


def _labelled_entries(store: Any, path: str, consolidated: bool, unmasked: list[str]) -> dict[str, Entry]:
    xarray = require("xarray", "files", "Reading zarr whose axes have names")
    options: dict[str, Any] = {**_DECODING, "consolidated": consolidated}
    if unmasked:
        options["mask_and_scale"] = dict.fromkeys(map(posixpath.basename, unmasked), False)
    with explaining_read_errors(path, "zarr"), ignoring_warnings(xarray.SerializationWarning):
        try:
            groups = xarray.open_groups(store, **options)
        except ValueError as error:
            if "decode time" not in str(error):
                raise
            # Units such as "months since" have no dates; the numbers still give a step.
            groups = xarray.open_groups(store, decode_times=False, **options)
        return {
            f"{group}/{name}".strip("/"): (
                dataclasses.replace(entry, array=_Explained(entry.array, path)) if entry.is_numeric else entry
            )
            for group, dataset in groups.items()
            for name, entry in entries_of_dataset(dataset).items()
        }


def _zarr_arrays(store: Any, path: str) -> tuple[dict[str, Any], dict[str, Any], bool]:
    """The arrays, the groups, and whether only consolidated metadata name them, since the server lists nothing."""
    import zarr

    # zarr warns of other files that lie in the store.
    with explaining_read_errors(path, "zarr"), ignoring_warnings(UserWarning, module="zarr"):
        try:
            root = zarr.open(store, mode="r")
            if isinstance(root, zarr.Array):
                return {"": root}, {}, False
            # The arrays' own metadata count, and a consolidated copy only where nothing else names them.
            members = list(zarr.open_group(store, mode="r", use_consolidated=False).members(max_depth=None))
            unlisted = not members and root.metadata.consolidated_metadata is not None
            members = members or list(root.members(max_depth=None))
        except ValueError as error:
            refuse_pickles(str(error), path)
            raise
    arrays = {name: member for name, member in members if isinstance(member, zarr.Array)}
    return arrays, {"": root} | {name: member for name, member in members if name not in arrays}, unlisted


def read_zarr(folder: Folder) -> Catalogue:
    from bigdmd.store.zarr_store import store_for

    path, store = folder.path, store_for(folder)
    arrays, groups, unlisted = _zarr_arrays(store, path)
    if not arrays and folder.remote:
        raise BigDMDError(
            f"{path} is a zarr group, but the server does not list what is in it. Give the URL of one array, or "
            "consolidate the store's metadata with zarr.consolidate_metadata."
        )
    for name, array in arrays.items():
        what = f"{name} in {path}" if name else path
        refuse_pickles(repr((array.filters, array.compressors)), what)
        check_shape(what, array.shape, array.chunks)
    named, notes = [_dims_of(array) for array in arrays.values() if array.ndim], []
    if "" not in arrays and named and all(named):
        masked = [name for name, array in arrays.items() if _masks_zeros(array)]
        axes = [name for name in masked if _dims_of(arrays[name]) == (posixpath.basename(name),)]
        entries = _labelled_entries(store, path, unlisted, unmasked=axes)
        inherit_coordinates(entries)
        if others := [name for name in masked if name not in axes]:
            notes.append(
                f"Zeros in {abridge(others)} count as missing, since the fill value is 0. If they are true values, "
                "set that to null, or give Snapshots what xarray.open_zarr(..., mask_and_scale=False) returns."
            )
    else:
        entries = {name or "states": _plain_entry(array, path) for name, array in arrays.items()}
    for name, array in arrays.items():
        if array.nbytes > 64 * MB and (entry := entries.get(name or "states")):
            listed = set((folder / name).names())
            if listed and listed <= {"zarr.json", ".zarray", ".zattrs"}:
                entry.problem = f"claims the shape {array.shape}, but no chunk of it was ever written"
    for name, entry in entries.items():
        parts = name.split("/")
        for above in ("/".join(parts[:depth]) for depth in range(len(parts))):
            entry.inherited = entry.inherited | (numbers_in(groups[above].attrs) if above in groups else {})
    return Catalogue(path, entries, notes)


def _dims_of(array: Any) -> tuple[str, ...]:
    return tuple(getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS") or ())


def _masks_zeros(array: Any) -> bool:
    """In version 2, xarray takes the fill value for the mark of a missing value, though zarr's default is 0."""
    is_packed = not set(PACKING).isdisjoint(array.attrs)
    return array.metadata.zarr_format == 2 and array.dtype.kind in "iufc" and array.fill_value == 0 and not is_packed


def _plain_entry(array: Any, path: str) -> Entry:
    attrs = dict(array.attrs)
    values = decoded(_Explained(guarded(array), path), attrs)
    # Looking for missing points reads every chunk of the first snapshot, which in row bands is all of them.
    declares_gaps = not set(PACKING).isdisjoint(attrs) or array.fill_value != array.fill_value
    entry = Entry(values, attrs=attrs, context=numbers_in(attrs), maskable=declares_gaps or array.nbytes <= 64 * MB)
    dims = _dims_of(array)
    if len(set(dims)) == array.ndim and all(isinstance(dim, str) for dim in dims) and any(map(is_time_name, dims)):
        entry.dims = dims
    return entry


def write_zarr(dataset: Any, folder: Folder, compute: Callable[[Any], Any]) -> None:
    from bigdmd.store.zarr_store import store_for

    for name, variable in dataset.data_vars.items():
        if variable.chunks:  # zarr's chunks are regular, and two tasks must never share one
            dataset[name] = variable.chunk({dim: max(sizes) for dim, sizes in variable.chunksizes.items()})
    store = store_for(folder, read_only=False)
    # zarr warns of extensions that xarray relies on: text labels and consolidated metadata.
    with ignoring_warnings(module="zarr"):
        pending = dataset.to_zarr(store, mode="a", consolidated=True, zarr_format=3, compute=False)
        metadata = folder.read(ROOT)
        folder.remove_file(ROOT)  # until the chunks are there, this must not open as a store
        compute(pending)
    folder.write(ROOT, metadata)
