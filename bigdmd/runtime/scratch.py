"""Where tasks leave intermediate arrays for each other, and for a rerun after a crash."""

from __future__ import annotations

import hashlib
import json
import math
import os
import uuid
import weakref
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from bigdmd.errors import BigDMDError, Unavailable, warn
from bigdmd.runtime.folder import Folder, explaining_write_errors
from bigdmd.runtime.scratch_folders import dated_folder, discard, local_root, remove_locked, sweep, try_lock
from bigdmd.runtime.task import overlapped

_HEADER_BYTES = 128
_COPIES_AT_ONCE = 4


class Need(NamedTuple):
    """What a task reads: a matrix, a range of its rows, or all the matrices that are directly in a folder."""

    name: str
    rows: tuple[int, int] | None = None


class Identity(NamedTuple):
    """What lets a job recognise the unfinished work of an earlier one.

    `source` names some data, and `fingerprint` their content and the job's options. Where the fingerprint is no proof,
    `confirm` is given what the earlier tasks saw of the data, and says whether the data still show it.
    """

    source: str
    fingerprint: str
    confirm: Callable[[list[Any]], bool] | None = None


class Scratch:
    """Named matrices and small JSON notes, held in this process."""

    shared = False  # whether a cluster's workers are known to reach it
    private = False  # whether they may well not
    remote = False
    resumable = False  # whether a later job can find what is here
    lasting = True  # whether it outlives its job, for as long as a result refers to it
    largest_parcel: float = math.inf  # the bytes that one task should put here at most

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

    def bring_home(self, names: Sequence[str]) -> Scratch:
        """A scratch space that has these matrices and outlives the job: this one, or a copy on the client's disk."""
        return self

    def close(self) -> None:
        """End a job, however it went."""

    def abandon(self, *, keep: bool) -> None:
        """End a failed job. With `keep`, a rerun may pick up what is here."""
        self._items.clear()


class _FolderScratch(Scratch):
    """Named matrices and small JSON notes, as files in a folder that workers may share."""

    folder: Folder

    def __getstate__(self) -> dict[str, Any]:
        """A worker's copy neither locks nor removes the folder."""
        return {"folder": self.folder, "shared": self.shared}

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
        return _note_in(self.folder, name)

    def drop(self, prefix: str) -> None:
        discard(self.folder / prefix, self.folder)


class DiskScratch(_FolderScratch):
    """Scratch space in a folder on a disk, which is removed when nothing refers to it any longer.

    A later job with the same `identity` finds what a killed job finished.
    """

    def __init__(self, root: Folder, identity: Identity | None = None) -> None:
        with explaining_write_errors(root):
            sweep(root)
            self._claim(root, identity)
        earlier = self.recall("fingerprint")
        try:
            self.resumed = identity is not None and earlier == identity.fingerprint and self._is_confirmed(identity)
        except BaseException:  # the work stays, for when the data can be reached
            self._lock.release()
            raise
        self._cleanup = weakref.finalize(self, remove_locked, self.folder, self._lock, os.getpid())
        if not self.resumed:
            if earlier is not None:
                warn("The data or the options changed since an unfinished fit, so its work is discarded.")
            discard(self.folder, root)
        self.note("fingerprint", identity.fingerprint if identity else "")

    def _claim(self, root: Folder, identity: Identity | None) -> None:
        """Lock a folder for this job, if possible one that has its unfinished work.

        The same data may have several folders, since each model that is alive keeps its own.
        """
        prefix, earlier = "job", []
        if identity is not None:
            prefix, self.resumable = f"fit-{hashlib.sha256(identity.source.encode()).hexdigest()[:32]}", True
            earlier = [root / name for name in root.names() if name.startswith(prefix) and not name.endswith(".lock")]
            earlier.sort(key=lambda folder: _note_in(folder, "fingerprint") != identity.fingerprint)
        for self.folder in [*earlier, root / f"{prefix}-{uuid.uuid4().hex}"]:
            self._lock = try_lock(self.folder)
            if self._lock is not None:
                return

    def witness(self, seen: Any) -> None:
        """Keep what a task saw of the data, for `Identity.confirm`."""
        self.note(f"seen/{uuid.uuid4().hex}", seen)

    def _is_confirmed(self, identity: Identity) -> bool:
        names = (name.removesuffix(".json") for name in (self.folder / "seen").names() if name.endswith(".json"))
        seen = [self.recall(f"seen/{name}") for name in names]
        return identity.confirm is None or (None not in seen and identity.confirm(seen))

    def abandon(self, *, keep: bool) -> None:
        if keep and self.resumable:
            self._cleanup.detach()
            self._lock.release()
        else:
            self._cleanup()


class RemoteScratch(_FolderScratch):
    """Scratch space at a URL. It is removed when the job ends, since no request can be made while Python exits."""

    remote, lasting = True, False

    def __init__(self, root: Folder) -> None:
        self.folder, self._home = dated_folder(root), DiskScratch(local_root())
        self._home.private = True

    def bring_home(self, names: Sequence[str]) -> Scratch:
        list(overlapped(lambda name: self._home.put(name, self.get(name)), names, _COPIES_AT_ONCE))
        return self._home

    def close(self) -> None:
        try:
            self.folder.remove()
        except (OSError, BigDMDError) as error:
            warn(f"The scratch folder {self.folder} could not be removed ({error}). A job in a week will try again.")

    def abandon(self, *, keep: bool) -> None:
        self._home.abandon(keep=False)


def _note_in(folder: Folder, name: str) -> Any:
    try:
        return json.loads(folder.read(f"{name}.json"))
    except (FileNotFoundError, json.JSONDecodeError, UnicodeError):
        return None
