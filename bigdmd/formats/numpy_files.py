"""NumPy's .npy and .npz."""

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
from bigdmd.formats.catalogue import Catalogue, Entry, Format, Reading
from bigdmd.formats.faults import explaining_read_errors
from bigdmd.formats.lazy_arrays import FileArray
from bigdmd.formats.raw import RawArray, Spool
from bigdmd.formats.records import with_records_as_table
from bigdmd.linalg.arrays.fields import Box
from bigdmd.runtime.folder import explaining_write_errors
from bigdmd.store.limits import check_shape


class _Deflated(FileArray):
    """A compressed member of a .npz file. It has no random access, so the first read unpacks it to scratch."""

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
        size = os.path.getsize(path)
        entry = _entry(stream, size, path, path)
    notes = []
    if not entry.problem and (unread := size - entry.array.offset - entry.size * entry.array.dtype.itemsize):
        notes.append(
            f"{path} goes on for {unread:,} bytes after its array of shape {entry.shape}, and only that array is "
            "read. If numpy.save wrote more to the same open file, load them one after another and stack them."
        )
    return with_records_as_table(Catalogue(path, {"states": entry}, notes))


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
    return with_records_as_table(Catalogue(path, entries))


NPY = Format((".npy",), rb"\x93NUMPY", read_npy)
NPZ = Format((".npz",), rb"PK\x03\x04", read_npz)
