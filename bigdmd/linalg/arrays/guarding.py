"""Guarding each zarr array inside a user's array against a store that cannot be seen (see `missing_chunks`).

The guard goes on a copy, and the user's array stays as it is.
"""

from __future__ import annotations

import io
import os
import pickle
import sys
from typing import Any

import numpy as np

from bigdmd.linalg.arrays.dask_tasks import without_cached_tasks

# A layer that lists more tasks than this, and builds on others, is dask's own slicing or the like. It holds no arrays.
_LONGEST_SEARCH = 10_000


def local_root(store: Any) -> str | None:
    """The folder of a zarr store on a local disk, also where it is reached through fsspec."""
    files = getattr(store, "fs", None)
    if files is None:
        return os.path.abspath(store.root) if type(store).__name__ == "LocalStore" else None
    return os.path.abspath(store.path) if "file" in np.ravel(getattr(files, "sync_fs", files).protocol) else None


def is_dask(array: Any) -> bool:
    return "dask.array" in sys.modules and isinstance(array, sys.modules["dask.array"].Array)


def guarded(array: Any) -> Any:
    """A copy of a zarr, xarray or dask array that raises where zarr would read an unseen store as its fill value.

    Other arrays are returned as they are.
    """
    if "zarr" not in sys.modules:
        return array
    if is_dask(array):  # with query planning on, it is an expression and has no layers
        return _guarded_copy(array) if hasattr(array, "expr") else _with_guarded_layers(array)
    return _guarded_copy(array) if hasattr(array, "store_path") or hasattr(array, "dims") else array


def _with_guarded_layers(array: Any) -> Any:
    import dask.array
    from dask.highlevelgraph import HighLevelGraph

    graph, layers = array.dask, {}
    for name, given in graph.layers.items():
        layer = without_cached_tasks(given)
        is_derived = graph.dependencies[name] and layer.is_materialized() and len(layer) > _LONGEST_SEARCH
        if not is_derived and (copied := _guarded_copy(layer)) is not layer:
            layers[name] = copied
    if not layers:
        return array
    graph = HighLevelGraph({**graph.layers, **layers}, graph.dependencies)
    return dask.array.Array(graph, array.name, array.chunks, array.dtype, array._meta)


def _guarded_copy(holder: Any) -> Any:
    """A copy of `holder` with each zarr array in it guarded, or `holder` itself if it has none.

    Pickling finds an array however deep it lies, even in a closure.
    """
    import cloudpickle
    from zarr import AsyncArray
    from zarr.abc.store import Store

    from bigdmd.linalg.arrays.missing_chunks import GuardedPath, with_guarded_path

    shared: list[Any] = []  # what the copy refers to, and the pickle only numbers: data, stores and futures
    unguarded: dict[int, Any] = {}

    class Pickler(cloudpickle.Pickler):
        def reducer_override(self, value: Any) -> Any:
            if isinstance(value, AsyncArray) and not isinstance(value.store_path, GuardedPath):
                unguarded[len(shared)] = value
            if isinstance(value, AsyncArray | Store | np.ndarray) or type(value).__module__ == "distributed.client":
                shared.append(value)
                return _Shared, (len(shared) - 1,)
            return super().reducer_override(value)

    class Unpickler(pickle.Unpickler):
        def find_class(self, module: str, name: str) -> Any:
            found = super().find_class(module, name)
            return shared.__getitem__ if found is _Shared else found

    pickled = io.BytesIO()
    try:
        Pickler(pickled, protocol=pickle.HIGHEST_PROTOCOL).dump(holder)
    except Exception:  # whatever an open file or a lock raises. What holds one never reaches a worker.
        return holder
    if not unguarded:
        return holder
    for number, array in unguarded.items():
        shared[number] = with_guarded_path(array, local_root(array.store_path.store))
    pickled.seek(0)
    return Unpickler(pickled).load()  # our own pickle of the user's array, not a user's file


class _Shared(int):
    """In a pickle, the number of an object that is not copied."""
