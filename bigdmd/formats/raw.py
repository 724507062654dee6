"""Arrays that lie uncompressed in a file: .npy, the members of .npz, and parsed text."""

from __future__ import annotations

import copy
import functools
import math
import os
import shutil
import struct
import threading
import zipfile
from typing import IO, Any

import numpy as np

from bigdmd.errors import BigDMDError
from bigdmd.formats.catalogue import Box, Catalogue, Entry, FileArray, Reading, explaining_read_errors
from bigdmd.linalg.matrix import length
from bigdmd.runtime.folder import explaining_write_errors
from bigdmd.runtime.memory import MB
from bigdmd.runtime.scratch import DiskScratch, scratch_root
from bigdmd.store.limits import check_shape

# A gap this short is cheaper to read than to skip.
_GAP_BYTES = 16384
_READ_BYTES = 4 * MB


class RawArray(FileArray):
    """Read by plain calls and not mapped, since mapped pages count as resident memory."""

    def __init__(self, path: str, offset: int, shape: tuple[int, ...], dtype: Any, fortran: bool = False) -> None:
        self.path, self.offset, self.shape, self.dtype, self.fortran = (
            path,
            offset,
            shape,
            np.dtype(dtype),
            fortran,
        )

    def __getitem__(self, box: Box) -> np.ndarray:
        shape, box = (self.shape[::-1], box[::-1]) if self.fortran else (self.shape, box)
        strides = [self.dtype.itemsize * math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
        result = np.empty([length(span) for span in box], self.dtype)
        start = self.offset + sum(span.start * stride for span, stride in zip(box, strides, strict=True))
        with explaining_read_errors(self.path, "an array"), open(self.path, "rb", buffering=0) as file:
            if result.size:
                _read_into(result, file, start, strides)
        return result.T if self.fortran else result


def _read_into(target: np.ndarray, file: IO[bytes], start: int, strides: list[int]) -> None:
    spans = [(size - 1) * stride for size, stride in zip(target.shape, strides, strict=True)]
    span = sum(spans) + target.itemsize
    if span == target.nbytes:
        file.seek(start)
        view = target.reshape(-1).view(np.uint8)
        while len(view):
            if not (count := file.readinto(view)):  # type: ignore[attr-defined]
                raise EOFError("it ends early")
            view = view[count:]
    elif strides[0] - (span - spans[0]) > _GAP_BYTES or strides[0] > _READ_BYTES:
        for index in range(len(target)):
            _read_into(target[index, ...], file, start + index * strides[0], strides[1:])
    else:
        step = _READ_BYTES // strides[0]
        for top in range(0, len(target), step):
            part = target[top : top + step]
            whole = np.empty((len(part) - 1) * strides[0] + span - spans[0], np.uint8)
            _read_into(whole, file, start + top * strides[0], [1])
            part[...] = np.ndarray(part.shape, part.dtype, whole, strides=strides)


class Spool:
    """A scratch file that lasts as long as the arrays that use it."""

    def __init__(self) -> None:
        self.scratch = DiskScratch(scratch_root(None))
        self.path = f"{self.scratch.folder}/spool"


class SpooledArray(RawArray):
    portable = False

    def __init__(self, spool: Spool, shape: tuple[int, ...], dtype: Any) -> None:
        super().__init__(spool.path, 0, shape, dtype)
        self.spool = spool

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy must not point at scratch space, which goes when the original does."""
        return np.array, (self[tuple(slice(0, size) for size in self.shape)],)


class _Deflated(FileArray):
    """A compressed member has no random access, so the first read unpacks it to scratch."""

    portable = False

    def __init__(self, path: str, member: str, layout: RawArray) -> None:
        self.path, self.member, self.layout, self.lock = path, member, layout, threading.Lock()
        self.shape, self.dtype, self.fortran = layout.shape, layout.dtype, layout.fortran

    def __reduce__(self) -> tuple[Any, ...]:
        return _Deflated, (self.path, self.member, copy.copy(self.layout))

    @functools.cached_property
    def _spool(self) -> Spool:
        spool = Spool()
        with (
            explaining_read_errors(self.path, "a .npz file"),
            zipfile.ZipFile(self.path) as archive,
            archive.open(self.member) as source,
            explaining_write_errors(spool.path),
            open(spool.path, "wb") as file,
        ):
            shutil.copyfileobj(source, file)
        return spool

    def __getitem__(self, box: Box) -> np.ndarray:
        with self.lock:
            self.layout.path = self._spool.path
        return self.layout[box]


def _entry(stream: IO[bytes], size: int, path: str, what: str) -> Entry:
    version = np.lib.format.read_magic(stream)
    read_header = np.lib.format.read_array_header_1_0 if version == (1, 0) else np.lib.format.read_array_header_2_0
    shape, fortran, dtype = read_header(stream)
    check_shape(what, shape)
    array = RawArray(path, stream.tell(), shape, dtype, fortran)
    if dtype.hasobject:
        problem = "holds pickled Python objects, which bigdmd never loads. Save it as a plain array of numbers"
        return Entry(array, problem=problem)
    if (needed := array.offset + math.prod(shape) * dtype.itemsize) > size:
        raise BigDMDError(
            f"{what} is truncated: its header claims the shape {shape}, which takes {needed:,} bytes, and it has "
            f"{size:,}. Copy or write it again."
        )
    return Entry(array)


def read_npy(path: str, reading: Reading) -> Catalogue:
    with explaining_read_errors(path, "a .npy file"), open(path, "rb") as stream:
        return Catalogue(path, {"states": _entry(stream, os.path.getsize(path), path, path)})


def read_npz(path: str, reading: Reading) -> Catalogue:
    entries = {}
    with (
        explaining_read_errors(path, "a .npz file"),
        zipfile.ZipFile(path) as archive,
        open(path, "rb") as file,
    ):
        for member in archive.infolist():
            if not member.filename.endswith(".npy"):
                continue
            with archive.open(member) as stream:
                entry = _entry(stream, member.file_size, path, f"{member.filename} in {path}")
            if member.compress_type == zipfile.ZIP_STORED:
                file.seek(member.header_offset + 26)  # the lengths of the local header's name and extra field
                entry.array.offset += member.header_offset + 30 + sum(struct.unpack("<HH", file.read(4)))
            else:
                entry.array = _Deflated(path, member.filename, entry.array)
            entries[member.filename.removesuffix(".npy")] = entry
    if not entries:
        raise BigDMDError(f"{path} is a zip file with no NumPy arrays. Unpack it, or save a spreadsheet as CSV.")
    return Catalogue(path, entries)
