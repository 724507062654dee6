"""MATLAB files up to v7, whose variables can only be read whole."""

from __future__ import annotations

import functools
import math
import os
import threading
from collections.abc import Iterator
from typing import Any

import numpy as np

from bigdmd.formats.catalogue import Box, Catalogue, Entry, FileArray, Reading, explaining_read_errors
from bigdmd.runtime.job import Job
from bigdmd.runtime.memory import MB
from bigdmd.store.limits import check_shape

_LOADING = threading.Lock()
# Larger arrays are dropped after the listing, so that a folder of such files is never all in memory.
_KEPT_BYTES = 2**16
_WORTH_A_NOTE = 64 * MB


@functools.lru_cache(maxsize=1)
def _load(path: str, variable: str, modified: int) -> dict[str, np.ndarray]:
    from scipy.io import loadmat

    with explaining_read_errors(path, "a MATLAB file"):
        return dict(_walk(loadmat(path, variable_names=[variable], appendmat=False)[variable], variable))


def _walk(value: Any, name: str) -> Iterator[tuple[str, np.ndarray]]:
    if type(value) is not np.ndarray or not value.size:  # sparse matrices, objects and function handles
        return
    if value.dtype.names:
        for index, element in enumerate(value.ravel("F")):
            for key in value.dtype.names:
                yield from _walk(element[key], f"{name}/{key}" if value.size == 1 else f"{name}/{index}/{key}")
    elif value.dtype.hasobject:
        for index, element in enumerate(value.ravel("F")):
            yield from _walk(element, f"{name}/{index}")
    elif value.dtype.kind in "biufc":
        yield name, value


class _Variable(FileArray):
    def __init__(self, source: tuple[str, str, int], name: str, array: np.ndarray, whole_bytes: int) -> None:
        self.source, self.name, self.shape, self.dtype = source, name, array.shape, array.dtype
        self.held_bytes = 3 * whole_bytes  # the last variable read, and the next as it is unpacked

    def __getitem__(self, box: Box) -> np.ndarray:
        with _LOADING:
            return _load(*self.source)[self.name][box]


def read_matlab(path: str, reading: Reading) -> Catalogue:
    from scipy.io import whosmat

    catalogue = Catalogue(path, {})
    with explaining_read_errors(path, "a MATLAB file"):
        variables = whosmat(path, appendmat=False)
    for variable, shape, kind in variables:
        if kind in ("char", "sparse", "function", "object", "opaque"):
            continue
        check_shape(f"{variable} in {path}", shape)
        size = os.path.getsize(path) if kind in ("cell", "struct") else 8 * math.prod(shape)
        _load.cache_clear()
        if size > MB:
            what = f"{variable} in {path}, which a MATLAB v5 file can only give whole,"
            Job(reading.memory, local=True).require(3 * size, what, "save it with -v7.3, which streams")
        if size > _WORTH_A_NOTE and not catalogue.notes:
            catalogue.notes.append("A MATLAB v5 file is read a whole variable at a time. Saved with -v7.3, it streams.")
        source = (path, variable, os.stat(path).st_mtime_ns)
        arrays = _load(*source)
        whole_bytes = sum(array.nbytes for array in arrays.values())
        for name, array in arrays.items():
            kept = array.nbytes <= _KEPT_BYTES
            catalogue.entries[name] = Entry(array if kept else _Variable(source, name, array, whole_bytes))
        del arrays
    return catalogue
