"""Arrays that lie uncompressed in a file: .npy, the members of .npz, and parsed text."""

from __future__ import annotations

import math
from typing import IO, Any

import numpy as np

from bigdmd.formats.faults import explaining_read_errors
from bigdmd.formats.lazy_arrays import FileArray
from bigdmd.linalg.arrays.fields import Box
from bigdmd.linalg.matrix import length
from bigdmd.runtime.memory import MB
from bigdmd.runtime.scratch import DiskScratch
from bigdmd.runtime.scratch_folders import local_root

# A gap this short is cheaper to read than to skip.
_GAP_BYTES = 16384
_READ_BYTES = 4 * MB


class RawArray(FileArray):
    """An uncompressed array in a file. It is read and not mapped, since mapped pages count as resident memory."""

    def __init__(self, path: str, offset: int, shape: tuple[int, ...], dtype: Any, fortran: bool = False) -> None:
        self.path = path
        self.offset = offset
        self.shape = shape
        self.dtype = np.dtype(dtype)
        self.fortran = fortran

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
    """Fill `target` from a strided box of a file: in one read, slice by slice, or by reading across short gaps."""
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
        self.scratch = DiskScratch(local_root())
        self.path = f"{self.scratch.folder}/spool"


class SpooledArray(RawArray):
    portable = False

    def __init__(self, spool: Spool, shape: tuple[int, ...], dtype: Any) -> None:
        super().__init__(spool.path, 0, shape, dtype)
        self.spool = spool

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the values themselves, since the scratch file goes when the original does."""
        return np.array, (self[tuple(slice(0, size) for size in self.shape)],)
