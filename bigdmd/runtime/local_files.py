"""Whole files on a disk of this machine."""

from __future__ import annotations

import contextlib
import os
import shutil
import sys
import uuid
from typing import Any

from bigdmd.runtime.task import overlapped

_FLUSHES_AT_ONCE = 8


class LocalFiles:
    def exists(self, path: str) -> bool:
        return os.path.exists(path)

    def names(self, path: str) -> list[str]:
        try:
            return os.listdir(path)
        except (FileNotFoundError, NotADirectoryError):
            return []

    def read(self, path: str, start: int | None, stop: int | None) -> bytes:
        with open(path, "rb") as file:
            file.seek(start or 0, os.SEEK_END if start and start < 0 else os.SEEK_SET)
            return file.read(-1 if stop is None else stop - (start or 0))

    def open(self, path: str) -> Any:
        return open(path, "rb")

    def write(self, path: str, parts: Any, durable: bool) -> None:
        os.makedirs(os.path.dirname(path), exist_ok=True)
        draft = f"{path}.{uuid.uuid4().hex[:8]}.partial"
        try:
            with open(draft, "wb") as file:
                file.writelines(parts)
            if durable:
                flush(draft)
            os.replace(draft, path)
        except BaseException:
            with contextlib.suppress(OSError):
                os.remove(draft)
            raise
        if durable:
            flush(os.path.dirname(path))

    def remove(self, path: str) -> None:
        with contextlib.suppress(FileNotFoundError, NotADirectoryError):
            if os.path.isdir(path):
                shutil.rmtree(path, ignore_errors=True)
            else:
                os.remove(path)

    def marks(self, path: str) -> list[Any] | None:
        """The name, size and times of each file at or under a path, which change when the file does."""
        files = [os.path.join(root, name) for root, _, names in os.walk(path, followlinks=True) for name in names]
        stats = ((name, os.stat(name)) for name in files or [path])
        # On Windows ctime is when a file was made; elsewhere mtime can be set back.
        return sorted((name, stat.st_size, stat.st_ctime_ns, stat.st_mtime_ns) for name, stat in stats)


def flush(path: str) -> None:
    """Write a file, or a folder's list of names, through to the disk."""
    is_folder = os.path.isdir(path)
    if is_folder and sys.platform == "win32":  # it cannot open a folder, and journals names by itself
        return
    descriptor = os.open(path, os.O_RDONLY if sys.platform != "win32" else os.O_RDWR)
    try:
        os.fsync(descriptor)
        if sys.platform == "darwin" and is_folder:  # there fsync stops at the drive's cache, and this empties it
            import fcntl

            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
    except OSError:
        if not is_folder:  # some network file systems refuse folders
            raise
    finally:
        os.close(descriptor)


def flush_all(path: str) -> None:
    """Write a file, or a folder with everything in it, through to the disk."""
    tree = list(os.walk(path))
    files = [os.path.join(root, name) for root, _, names in tree for name in names] if tree else [path]
    for paths in (files, [root for root, _, _ in tree]):
        list(overlapped(flush, paths, _FLUSHES_AT_ONCE))
