"""Where tasks leave intermediate arrays for each other, and for a rerun after a crash."""

from __future__ import annotations

import contextlib
import getpass
import hashlib
import json
import os
import stat
import tempfile
import time
import uuid
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from filelock import FileLock, Timeout

from bigdmd.errors import BigDMDError, Unavailable, warn
from bigdmd.runtime.folder import Folder, PathLike, explaining_write_errors

_HEADER_BYTES = 128
_KEEP_UNFINISHED_SECONDS = 7 * 24 * 3600


class Identity(NamedTuple):
    """`source` names some data, and `fingerprint` their content and the options of a job on them.

    Where that is no proof, `confirm` is given what the job's tasks saw, and says whether the data still show it.
    """

    source: str
    fingerprint: str
    confirm: Callable[[list[Any]], bool] | None = None


class Scratch:
    """Named matrices and small JSON notes, held in this process."""

    shared = False  # whether a cluster's workers are known to reach it
    remote = False
    resumable = False  # whether a later job can find what is here

    def __init__(self) -> None:
        self._items: dict[str, Any] = {}

    def put(self, name: str, array: np.ndarray) -> None:
        self._items[name] = array

    def get(self, name: str, rows: slice | None = None) -> np.ndarray:
        """The matrix, or some of its rows. Do not write to it."""
        return self._items[name] if rows is None else self._items[name][rows]

    def note(self, name: str, value: Any) -> None:
        self._items[f"{name}.json"] = value

    def recall(self, name: str) -> Any:
        """The note of this name, or None."""
        return self._items.get(f"{name}.json")

    def drop(self, prefix: str) -> None:
        """Remove everything under `prefix/`."""
        for name in list(self._items):
            if name.startswith(f"{prefix}/"):
                self._items.pop(name, None)

    def abandon(self, *, keep: bool) -> None:
        """End a failed job. With `keep`, a rerun may pick up what is here."""
        self._items.clear()


def scratch_root(place: PathLike | None) -> Folder:
    """This user's own folder there. Its name can be guessed, so it is made private, and refused if it is not."""
    try:
        user = getpass.getuser()
    except (KeyError, OSError, ImportError):  # a container may run under an id that has no name
        user = str(os.getuid()) if hasattr(os, "getuid") else "user"
    root = Folder(place or os.environ.get("BIGDMD_SCRATCH") or tempfile.gettempdir()) / f"bigdmd-{user}"
    if not root.remote:
        with explaining_write_errors(root):
            if not os.path.lexists(root.path):
                os.makedirs(root.path, mode=0o700, exist_ok=True)
            _check_private(root.path)
    return root


def _check_private(path: str) -> None:
    about = os.lstat(path)
    problem = None
    if stat.S_ISLNK(about.st_mode) or getattr(about, "st_reparse_tag", None):  # the second is a Windows junction
        problem = "is a link"
    elif hasattr(os, "geteuid") and about.st_uid != os.geteuid() and about.st_uid != _owner_of_new_files(path):
        problem = "belongs to another user"
    if problem:
        raise BigDMDError(
            f"The scratch folder {path} {problem}, so others might read or change what goes there. Remove it, or set "
            "`scratch` or BIGDMD_SCRATCH to a folder of your own."
        )
    if about.st_mode & (stat.S_IWGRP | stat.S_IWOTH):
        with contextlib.suppress(OSError):  # some mounts have one mode for everything
            os.chmod(path, 0o700)


def _owner_of_new_files(path: str) -> int | None:
    """A network mount may show all that we make as someone else's."""
    try:
        with tempfile.TemporaryFile(dir=path) as file:
            return os.fstat(file.fileno()).st_uid
    except OSError:
        return None


class DiskScratch(Scratch):
    """The same, in a folder that workers share. It is removed when the last user lets go of it.

    A later job with the same `identity` finds what a killed job finished.
    """

    def __init__(self, root: Folder, identity: Identity | None = None) -> None:
        self.folder = root / f"job-{uuid.uuid4().hex}"
        self.resumed, self.remote = False, root.remote
        self._lock = None
        if root.remote:  # an object store has no locks, so jobs cannot share a name safely
            self._cleanup: Any = weakref.finalize(self, self.folder.remove)
            return
        with explaining_write_errors(root):
            _sweep(root)
            if identity is not None:
                named = root / f"fit-{hashlib.sha256(identity.source.encode()).hexdigest()[:32]}"
                if self._lock_folder(named):
                    self.folder, self.resumable = named, True
            if not self.resumable:
                self._lock_folder(self.folder)
        earlier = self.recall("fingerprint")
        try:
            self.resumed = identity is not None and earlier == identity.fingerprint and self._is_confirmed(identity)
        except BaseException:  # the work stays, for when the data can be reached
            self._lock.release()  # type: ignore[attr-defined]
            raise
        self._cleanup = weakref.finalize(self, _remove, self.folder, self._lock, os.getpid())
        if not self.resumed:
            if earlier is not None:
                warn("The data or the options changed since an unfinished fit, so its work is discarded.")
            _discard(self.folder, root)
        self.note("fingerprint", identity.fingerprint if identity else "")

    def witness(self, seen: Any) -> None:
        """Keep what a task saw of the data, for `Identity.confirm`."""
        self.note(f"seen/{uuid.uuid4().hex}", seen)

    def _is_confirmed(self, identity: Identity) -> bool:
        names = (name.removesuffix(".json") for name in (self.folder / "seen").names() if name.endswith(".json"))
        seen = [self.recall(f"seen/{name}") for name in names]
        return identity.confirm is None or (None not in seen and identity.confirm(seen))

    def _lock_folder(self, folder: Folder) -> bool:
        self._lock = _try_lock(folder)
        return self._lock is not None

    def __getstate__(self) -> dict[str, Any]:
        """A worker's copy neither locks nor removes the folder."""
        return {"folder": self.folder, "shared": self.shared, "remote": self.remote}

    def put(self, name: str, array: np.ndarray) -> None:
        by_columns = array.flags.f_contiguous and not array.flags.c_contiguous
        header = json.dumps([array.shape, array.dtype.str, by_columns]).encode().ljust(_HEADER_BYTES)
        flat = np.ascontiguousarray(array.T if by_columns else array).reshape(-1)
        self.folder.write(name, header, flat.view(np.uint8).data)

    def get(self, name: str, rows: slice | None = None) -> np.ndarray:
        try:
            (height, width), dtype, by_columns = json.loads(self.folder.read(name, 0, _HEADER_BYTES))
            start, stop = (0, height) if rows is None or by_columns else (rows.start, rows.stop)
            span = [_HEADER_BYTES + row * width * np.dtype(dtype).itemsize for row in (start, stop)]
            flat = np.frombuffer(self.folder.read(name, *span) if span[1] > span[0] else b"", dtype)
            if by_columns:
                return flat.reshape(width, height).T[rows or slice(None)]
            return flat.reshape(stop - start, width)
        except Unavailable:
            raise
        except (FileNotFoundError, ValueError) as error:
            raise BigDMDError(
                f"The scratch file {self.folder}/{name} is missing or damaged. Run the job again, and save "
                "results that must outlive the process that made them."
            ) from error

    def note(self, name: str, value: Any) -> None:
        self.folder.write(f"{name}.json", json.dumps(value).encode())

    def recall(self, name: str) -> Any:
        try:
            return json.loads(self.folder.read(f"{name}.json"))
        except (FileNotFoundError, json.JSONDecodeError, UnicodeError):
            return None

    def drop(self, prefix: str) -> None:
        _discard(self.folder / prefix, self.folder)

    def abandon(self, *, keep: bool) -> None:
        if keep and self.resumable and self._lock is not None:
            self._cleanup.detach()
            self._lock.release()
        else:
            self._cleanup()


def _try_lock(folder: Folder) -> Any:
    lock = FileLock(f"{folder}.lock", thread_local=False)
    try:
        lock.acquire(blocking=False)
    except Timeout:
        return None
    return lock


def _discard(folder: Folder, bin_folder: Folder) -> None:
    """Move a folder aside before removing it, so that a rerun never finds half of it."""
    if not folder.remote:
        moved = bin_folder / f"job-{uuid.uuid4().hex}"
        with contextlib.suppress(OSError):  # gone already, or the disk is too full even for a rename
            os.rename(folder.path, moved.path)
        moved.remove()
    folder.remove()


def _remove(folder: Folder, lock: Any, owner: int) -> None:
    if os.getpid() != owner:  # a forked child inherits the finalizer, not the folder
        return
    _discard(folder, folder.parent)
    lock.release()
    Folder(lock.lock_file).remove()


def _sweep(root: Folder) -> None:
    """Remove what dead jobs left: at once if it cannot be resumed, otherwise after a week."""
    for name in root.names():
        if not name.startswith(("job-", "fit-")) or name.endswith(".lock"):
            continue
        folder = root / name
        try:
            expired = time.time() - os.path.getmtime(folder.path) > _KEEP_UNFINISHED_SECONDS
        except FileNotFoundError:  # another job swept it first
            continue
        if (name.startswith("job-") or expired) and (lock := _try_lock(folder)):
            _discard(folder, root)
            lock.release()
            Folder(lock.lock_file).remove()
