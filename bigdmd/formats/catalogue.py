"""What a reader reports: the named arrays in a file, none of them read yet."""

from __future__ import annotations

import contextlib
import errno
import sys
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bigdmd.errors import BigDMDError, Unavailable
from bigdmd.runtime.memory import Size

Box = tuple[slice, ...]


@dataclass(frozen=True)
class Reading:
    """The options that readers need."""

    memory: Size | None = None
    decimal: str | None = None
    storage_options: dict[str, Any] | None = None


@dataclass
class Entry:
    """A sliceable array. `labelled` is the same as an xarray, and `problem` says why it cannot be used."""

    array: Any
    labelled: Any = None
    attrs: dict[str, Any] = field(default_factory=dict)
    problem: str | None = None
    maskable: bool = True

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.array.shape)

    @property
    def long_axes(self) -> list[int]:
        return [axis for axis, size in enumerate(self.shape) if size != 1]

    def values(self) -> np.ndarray:
        return np.asarray(self.array[tuple(slice(0, size) for size in self.shape)])


@dataclass
class Catalogue:
    """Entries by path, such as `train/3/x`. A table has one entry, of (rows, columns), and `columns`.

    `sources` are other files that hold some of the values.
    """

    path: str
    entries: dict[str, Entry]
    notes: list[str] = field(default_factory=list)
    columns: list[Column] | None = None
    sources: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Column:
    """`kind` is "number", "date" or "duration" (both in microseconds), or "text" (not kept)."""

    name: str | None
    kind: str
    example: str = ""


class FileArray:
    """An array that opens its file for each read, so that it holds no handle and can go to a worker."""

    shape: tuple[int, ...]
    dtype: np.dtype
    chunks: tuple[int, ...] | None = None
    portable = True
    remote = False

    def __getitem__(self, box: Box) -> np.ndarray:
        raise NotImplementedError


class Decoded(FileArray):
    """Unpacks values as the CF conventions say, with NaN for fill values."""

    def __init__(self, packed: Any, attrs: Mapping[str, Any]) -> None:
        self.portable, self.remote = packed.portable, packed.remote
        self.packed, self.shape, self.chunks = packed, packed.shape, packed.chunks
        self.scale, self.offset = (np.ravel(attrs.get(*pair))[0] for pair in (("scale_factor", 1), ("add_offset", 0)))
        self.fills = [fill for key in ("_FillValue", "missing_value") for fill in np.ravel(attrs.get(key, []))]
        self.dtype = np.dtype(packed.dtype if packed.dtype.kind in "fc" else float).newbyteorder("=")

    def __getitem__(self, box: Box) -> np.ndarray:
        packed = np.asarray(self.packed[box])
        values = np.array(packed.astype(self.dtype) * self.scale + self.offset, self.dtype)
        for fill in self.fills:
            values[packed == (packed.dtype.type(fill) if packed.dtype.kind == "f" else fill)] = np.nan
        return values


def decoded(array: Any, attrs: Mapping[str, Any]) -> Any:
    keys = ("scale_factor", "add_offset", "_FillValue", "missing_value")
    numeric = {key: attrs[key] for key in keys if key in attrs and np.asarray(attrs[key]).dtype.kind in "iuf"}
    return Decoded(array, numeric) if numeric else array


def is_locked(path: str, error: BaseException | None = None) -> bool:
    """HDF5 says so in its errors. NetCDF, which is built on it, does not, so the lock is looked for too."""
    if any(words in str(error) for words in ("unable to lock file", "already open for write")):
        return True
    if sys.platform == "win32":
        return False
    import fcntl

    with contextlib.suppress(OSError), open(path, "rb") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except BlockingIOError:
            return True
    return False


@contextlib.contextmanager
def explaining_read_errors(path: object, form: str) -> Iterator[None]:
    """Libraries report a damaged file by whatever error their parser happens to meet."""
    try:
        yield
    except BigDMDError:
        raise
    except Exception as error:
        if is_locked(str(path), error):
            raise Unavailable(
                f"{path} is locked by a program that is writing it. Wait until that has closed it, or read a copy."
            ) from error
        if isinstance(error, PermissionError):
            raise BigDMDError(f"Cannot read {path}: permission denied.") from error
        if isinstance(error, FileNotFoundError):
            raise BigDMDError(f"{path} is no longer there, or a worker cannot see it ({error}).") from error
        if getattr(error, "errno", None) in (errno.EIO, errno.ESTALE, errno.ETIMEDOUT):
            raise Unavailable(f"The disk or the network failed to give {path} ({error}). Try again later.") from error
        raise BigDMDError(
            f"{path} cannot be read as {form}: it is truncated or damaged ({error}). Copy or write it again."
        ) from error
