"""A folder of whole files, on a local disk, behind an fsspec URL, or in a zip file."""

from __future__ import annotations

import contextlib
import copy
import errno
import hashlib
import io
import os
import shutil
from collections.abc import Iterator
from typing import Any

from bigdmd.errors import BigDMDError
from bigdmd.runtime.local_files import LocalFiles
from bigdmd.runtime.remote_files import RemoteFiles
from bigdmd.runtime.zipped_files import ZippedFiles

PathLike = str | os.PathLike[str]


def is_url(path: PathLike) -> bool:
    return "://" in os.fspath(path) and not os.fspath(path).startswith("file://")


@contextlib.contextmanager
def explaining_write_errors(place: object) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            message = f"The disk is full: no room to write {place}. Free some space or choose another place."
        else:
            message = f"Cannot write {place}: {error.strerror or error}. Choose a place that you can write to."
        raise BigDMDError(message) from error


class Folder:
    """A path or URL under which files are read and written.

    A file appears whole or not at all. The path is absolute, so a worker finds the same files.
    """

    def __init__(self, path: PathLike, storage_options: dict[str, Any] | None = None) -> None:
        if not isinstance(path, str | os.PathLike) or path == "":
            raise BigDMDError(f"Expected a path or URL, not {path!r:.40}.")
        self.remote, self.storage_options = is_url(path), storage_options or {}
        self.files: Any = LocalFiles()
        if self.remote:
            self.path = os.fspath(path).rstrip("/")
            self.files = RemoteFiles(self.path, self.storage_options)
        else:
            self.path = os.path.realpath(os.path.expanduser(_without_scheme(os.fspath(path))))

    def _at(self, path: str) -> Folder:
        other = copy.copy(self)
        other.path = path
        return other

    def __truediv__(self, name: str) -> Folder:
        return self._at(self._path_of(name))

    def __str__(self) -> str:
        return self.path

    def _path_of(self, name: str) -> str:
        return f"{self.path}/{name}" if name else self.path

    @property
    def parent(self) -> Folder:
        return self._at(os.path.dirname(self.path))

    def beside(self, suffix: str) -> Folder:
        """A hidden sibling, on the same file system so that a rename can replace this folder."""
        return self.parent / f".{os.path.basename(self.path)}.{suffix}"

    @property
    def zipped(self) -> bool:
        return isinstance(self.files, ZippedFiles)

    def inside_zip(self, inner: str = "") -> Folder:
        """Open the zip file at this path as a folder, whose contents are those of the folder `inner` in the archive."""
        other = copy.copy(self)
        other.files = ZippedFiles(self.files, self.path, inner)
        return other

    @property
    def filesystem(self) -> Any:
        return self.files.filesystem

    def exists(self, name: str = "") -> bool:
        return bool(self.files.exists(self._path_of(name)))

    def names(self) -> list[str]:
        return list(self.files.names(self.path))

    def read(self, name: str, start: int | None = None, stop: int | None = None) -> bytes:
        """The bytes of a file from `start` to `stop`. A negative `start` counts from the end."""
        return bytes(self.files.read(self._path_of(name), start, stop))

    def read_into(self, name: str, *buffers: memoryview) -> int:
        """Fill the buffers in turn with as much of a file as fits, and return the number of bytes."""
        with io.BytesIO(self.read(name)) if self.remote else self.files.open(self._path_of(name)) as file:
            return sum(file.readinto(buffer) for buffer in buffers)

    def write(self, name: str, *parts: Any, durable: bool = False) -> None:
        """Write the buffers `parts` as one file, if `durable` through to the disk. Repeating a write is safe."""
        with explaining_write_errors(self._path_of(name)):
            self.files.write(self._path_of(name), parts, durable)

    def remove(self, name: str = "") -> None:
        """Remove a file, or a folder with all that is in it, if it exists."""
        self.files.remove(self._path_of(name))

    def remove_file(self, name: str) -> None:
        """Remove what is known to be a file. At a URL that takes one request, where `remove` takes several."""
        remove = self.files.remove_file if self.remote else self.files.remove
        remove(self._path_of(name))

    def free_space(self) -> float:
        if self.remote:
            return float("inf")
        path = self.path
        while not os.path.exists(path):
            path = os.path.dirname(path)
        return shutil.disk_usage(path).free

    def stamp(self) -> str | None:
        """A digest that changes when any file at or under this path does; None if nothing there tells."""
        marks = self.files.marks(self.path)
        return None if marks is None else hashlib.sha256(repr(marks).encode()).hexdigest()


def _without_scheme(path: str) -> str:
    """The path in a file:// URL. On Windows, file:///C:/data is C:/data."""
    if not path.startswith("file://"):
        return path
    path = path.removeprefix("file://")
    return path[1:] if os.path.splitdrive(path[1:])[0] else path
