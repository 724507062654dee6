"""MATLAB files up to v7, whose variables can only be read whole."""

from __future__ import annotations

import functools
import io
import math
import os
import struct
import threading
import zlib
from collections.abc import Iterator
from typing import IO, Any

import numpy as np

from bigdmd.formats.catalogue import Catalogue, Entry, Format, Reading
from bigdmd.formats.faults import explaining_read_errors
from bigdmd.formats.hdf5 import matlab_problem, read_hdf5
from bigdmd.formats.lazy_arrays import FileArray
from bigdmd.linalg.arrays.fields import Box
from bigdmd.runtime.forking import one_for_each_process
from bigdmd.runtime.job import Job
from bigdmd.runtime.memory import MB
from bigdmd.store.limits import check_shape

_loading = one_for_each_process(threading.Lock)
# Larger arrays are dropped after the listing, so that a folder of such files is never all in memory.
_KEPT_BYTES = 2**16
_WORTH_A_NOTE = 64 * MB
_HEADER_BYTES, _LISTED_BYTES = 128, 4096
_COMPRESSED, _OPAQUE = 15, 17


@functools.lru_cache(maxsize=1)
def _load(path: str, variable: str, modified: int) -> dict[str, np.ndarray]:
    """The arrays within one variable, by path. The file's `modified` time keeps the cache from going stale."""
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
        with _loading():
            return _load(*self.source)[self.name][box]


def _variables(file: IO[bytes], header: bytes) -> Iterator[tuple[str, tuple[int, ...] | None, str]]:
    """The name, shape and class of each variable. The shape of an object, such as a table, is None.

    SciPy cannot list a file with a table in it, so it is shown one variable at a time.
    """
    from scipy.io import whosmat

    if not header.startswith(b"MATLAB"):  # version 4, which has no objects
        file.seek(0)
        yield from whosmat(file)
        return
    tag = struct.Struct("<II" if header.endswith(b"IM") else ">II")
    place, end = _HEADER_BYTES, os.fstat(file.fileno()).st_size
    while place < end or len(header) < _HEADER_BYTES:
        file.seek(place)
        start = file.read(_LISTED_BYTES).ljust(tag.size, b"\xff")
        kind, size = tag.unpack_from(start)
        place += tag.size + size
        if place > end:
            raise EOFError("it ends inside a variable")
        element = start[: tag.size + size]
        if kind == _COMPRESSED:
            element = zlib.decompressobj().decompress(element[tag.size :], _LISTED_BYTES)
        if tag.unpack_from(element, 2 * tag.size)[0] & 0xFF == _OPAQUE:
            # After the flags come its name, the kind of object, and its class, each as a short string.
            name, _, class_name = _strings(element[3 * tag.size :], tag, 3)
            yield name, None, class_name
        else:
            yield from whosmat(io.BytesIO(header + element))[:1]


def _strings(content: bytes, tag: struct.Struct, count: int) -> Iterator[str]:
    for _ in range(count):
        kind, size = tag.unpack_from(content)
        start, size = (4, kind >> 16) if kind >> 16 else (tag.size, size)  # up to four bytes fit inside the tag
        yield content[start : start + size].decode(errors="replace")
        content = content[-(-(start + size) // 8) * 8 :]


def read_matlab(path: str, reading: Reading) -> Catalogue:
    catalogue = Catalogue(path, {})
    with explaining_read_errors(path, "a MATLAB file"), open(path, "rb") as file:
        start = file.read(520)
        is_hdf5 = b"\x89HDF" in start
        variables = [] if is_hdf5 else list(_variables(file, start[:_HEADER_BYTES]))
    if is_hdf5:
        return read_hdf5(path, reading, matlab=True)
    for variable, shape, kind in variables:
        if shape is None or kind in ("sparse", "function", "object", "opaque"):
            catalogue.entries[variable] = Entry.unreadable(
                matlab_problem("sparse matrix" if kind == "sparse" else kind)
            )
            continue
        if kind == "char" or variable.startswith("__"):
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


FORMAT = Format((".mat",), rb"MATLAB", read_matlab)
