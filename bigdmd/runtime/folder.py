"""A folder of whole files, on a local disk or behind an fsspec URL."""

from __future__ import annotations

import contextlib
import errno
import hashlib
import io
import os
import shutil
import uuid
from collections.abc import Iterator
from typing import Any

from bigdmd.errors import BigDMDError, require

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
    """Files appear whole or not at all. The path is absolute, so a worker finds the same files."""

    def __init__(self, path: PathLike, storage_options: dict[str, Any] | None = None) -> None:
        if not isinstance(path, str | os.PathLike) or path == "":
            raise BigDMDError(f"Expected a path or URL, not {path!r:.40}.")
        self.remote = is_url(path)
        text = os.fspath(path).removeprefix("file://")
        self.path = text.rstrip("/") if self.remote else os.path.realpath(os.path.expanduser(text))
        self.storage_options = storage_options or {}

    def __truediv__(self, name: str) -> Folder:
        return Folder(f"{self.path}/{name}", self.storage_options)

    def __str__(self) -> str:
        return self.path

    def beside(self, suffix: str) -> Folder:
        """A hidden sibling, on the same file system so that a rename can replace this folder."""
        parent, name = os.path.split(self.path)
        return Folder(f"{parent}/.{name}.{suffix}", self.storage_options)

    @property
    def filesystem(self) -> Any:
        import fsspec

        if self.path.startswith("s3://"):
            require("s3fs", "s3", "An s3:// address")
        try:
            # Other processes write here too, so a cached listing would go stale.
            options = {"use_listings_cache": False, **self.storage_options}
            return fsspec.core.url_to_fs(self.path, **options)[0]
        except (ImportError, ValueError) as error:
            raise BigDMDError(f"Cannot open {self}: {error}") from error

    def exists(self, name: str = "") -> bool:
        path = f"{self.path}/{name}".rstrip("/")
        return bool(self.filesystem.exists(path)) if self.remote else os.path.exists(path)

    def names(self) -> list[str]:
        try:
            if self.remote:
                return [os.path.basename(p.rstrip("/")) for p in self.filesystem.ls(self.path, detail=False)]
            return os.listdir(self.path)
        except (FileNotFoundError, NotADirectoryError):
            return []

    def read(self, name: str, start: int | None = None, stop: int | None = None) -> bytes:
        if self.remote:
            return bytes(self.filesystem.cat_file(f"{self.path}/{name}", start=start, end=stop))
        with open(f"{self.path}/{name}", "rb") as file:
            file.seek(start or 0)
            return file.read(-1 if stop is None else stop - (start or 0))

    def read_into(self, name: str, *buffers: memoryview) -> int:
        """Fill the buffers in turn with as much of a file as fits, and return the number of bytes."""
        with io.BytesIO(self.read(name)) if self.remote else open(f"{self.path}/{name}", "rb") as file:
            return sum(file.readinto(buffer) for buffer in buffers)

    def write(self, name: str, *parts: Any) -> None:
        """Write the buffers `parts` as one file. Repeating a write is safe."""
        path = f"{self.path}/{name}"
        with explaining_write_errors(path):
            if self.remote:
                self.filesystem.makedirs(os.path.dirname(path), exist_ok=True)
                self.filesystem.pipe_file(path, b"".join(parts))
                return
            os.makedirs(os.path.dirname(path), exist_ok=True)
            draft = f"{path}.{uuid.uuid4().hex[:8]}.partial"
            try:
                with open(draft, "wb") as file:
                    file.writelines(parts)
                os.replace(draft, path)
            except BaseException:
                with contextlib.suppress(OSError):
                    os.remove(draft)
                raise

    def remove(self, name: str = "") -> None:
        path = f"{self.path}/{name}".rstrip("/")
        with contextlib.suppress(FileNotFoundError, NotADirectoryError):
            if self.remote:
                self.filesystem.rm(path, recursive=True)
            elif os.path.isdir(path):
                shutil.rmtree(path, ignore_errors=True)
            else:
                os.remove(path)

    def free_space(self) -> float:
        if self.remote:
            return float("inf")
        path = self.path
        while not os.path.exists(path):
            path = os.path.dirname(path)
        return shutil.disk_usage(path).free

    def stamp(self) -> str:
        """A digest that changes when any file at or under this path does."""
        if self.remote:
            details = self.filesystem.find(self.path, detail=True)
            keys = ("size", "ETag", "etag", "LastModified", "mtime", "created", "updated")
            marks = [(name, [str(about.get(key)) for key in keys]) for name, about in details.items()]
        else:
            files = [f"{root}/{name}" for root, _, names in os.walk(self.path) for name in names]
            stats = ((name, os.stat(name)) for name in files or [self.path])
            marks = [(name, [str(stat.st_size), str(stat.st_ctime_ns)]) for name, stat in stats]
        return hashlib.sha256(repr(sorted(marks)).encode()).hexdigest()
