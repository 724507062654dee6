"""Making a file or a folder appear whole or not at all."""

from __future__ import annotations

import contextlib
import functools
import json
import os
import uuid
from collections.abc import Iterator
from typing import Any

from filelock import FileLock, Timeout

from bigdmd.errors import BigDMDError, Unavailable
from bigdmd.runtime.folder import Folder, PathLike, explaining_write_errors
from bigdmd.runtime.local_files import flush, flush_all
from bigdmd.runtime.task import MOST_REQUESTS, overlapped, together

ROOT = "zarr.json"
ZARR_MARKS = {ROOT, ".zgroup", ".zarray"}
_FORWARD, _UNFINISHED = "bigdmd_forward", ".unfinished"


def current(folder: Folder) -> Folder:
    """Where the content of a local folder is, also while it is being replaced or if a replacement died."""
    if folder.remote or folder.zipped or folder.exists():
        return folder
    displaced = folder.beside("replaced")
    return displaced if displaced.exists() else folder


def read_root(folder: Folder) -> tuple[Folder, Any]:
    """The folder that holds a store now, even during a replacement, and its group's metadata.

    Raises FileNotFoundError if it has none.
    """
    folder = current(folder)
    about = json.loads(folder.read(ROOT))
    if folder.remote and (suffix := about.get("attributes", {}).get(_FORWARD)):
        folder = folder.beside(os.path.basename(suffix))
        about = json.loads(folder.read(ROOT))
    return folder, about


def is_zarr(folder: Folder) -> bool:
    """Whether a folder has zarr metadata. It asks for them by name, since a server may list nothing."""
    checks = [functools.partial(folder.exists, mark) for mark in ZARR_MARKS]
    return any(together(*checks) if folder.remote else (check() for check in checks))


def _remote_names(folder: Folder) -> list[str]:
    """The names in a folder at a URL. The metadata are asked for too, since listing may be forbidden."""

    def root() -> list[str]:
        with contextlib.suppress(OSError):
            folder.read(ROOT)
            return [ROOT]
        return []

    listed, found = together(folder.names, root)
    return list({*listed, *found})


def check_target(folder: Folder, overwrite: bool, *, as_file: bool = False) -> list[str]:
    """Raise if a path is taken, unless `overwrite` is set and it holds the same sort of thing: file or store.

    Returns the names that are there.
    """
    found = current(folder)
    names = _remote_names(found) if folder.remote else found.names()
    is_file = not folder.remote and os.path.isfile(found.path)
    if folder.remote and ROOT not in names and _UNFINISHED in names:
        return names  # an earlier write died before it had made a store
    if (names or is_file) and not overwrite:
        raise BigDMDError(f"{folder} exists already. Choose another path, or pass overwrite=True (--overwrite).")
    is_no_store = is_file or (names and not ZARR_MARKS.intersection(names))
    is_another_sort = os.path.isdir(found.path) if as_file else is_no_store
    if is_another_sort:
        sort = "a file" if as_file else "a zarr store"
        raise BigDMDError(f"{folder} is not {sort}, so it will not be overwritten. Choose another path.")
    return names


@contextlib.contextmanager
def writing_lock(folder: Folder) -> Iterator[None]:
    """Lock other writers out of a local folder, and clear away what a killed one left. A URL has no lock."""
    if folder.remote:
        yield
        return
    lock = FileLock(folder.beside("lock").path, thread_local=False)
    with explaining_write_errors(folder):
        os.makedirs(folder.parent.path, exist_ok=True)
        try:
            lock.acquire(blocking=False)
        except Timeout as error:
            raise BigDMDError(f"Another process is writing {folder}. Wait for it, or choose another path.") from error
    try:
        found = current(folder)
        if found is not folder:
            os.rename(found.path, folder.path)
        folder.beside("replaced").remove()
        folder.beside("partial").remove()
        yield
    finally:
        with contextlib.suppress(OSError):
            os.remove(lock.lock_file)
        lock.release()


@contextlib.contextmanager
def publishing(path: Folder, overwrite: bool, *, as_file: bool = False) -> Iterator[Folder]:
    """Give a place to write in, and put its content at `path` if the block ends well. Write ROOT last."""
    with explaining_write_errors(path):
        names = check_target(path, overwrite, as_file=as_file)
    with writing_lock(path):
        if not path.remote:
            draft = path.beside("partial")
        elif ROOT in names:
            draft = path.beside(f"partial-{uuid.uuid4().hex[:8]}")
        else:  # an object store cannot rename, but a folder is no store until it has its ROOT
            draft = path
            if names:
                draft.remove()
            draft.write(_UNFINISHED, b"")
        try:
            yield draft
        except BaseException:
            with contextlib.suppress(OSError, Unavailable):  # the next write removes it
                draft.remove()
            raise
        with explaining_write_errors(path):
            if draft is path:
                draft.remove_file(_UNFINISHED)
            elif path.remote:
                _replace_remote(draft, path)
            else:
                _replace_local(draft, path)


def _replace_local(draft: Folder, path: Folder) -> None:
    """Rename the draft into place. Its content and then its name are flushed before the old content goes."""
    displaced = path.beside("replaced")
    flush_all(draft.path)
    if os.path.isdir(path.path):
        os.rename(path.path, displaced.path)
    os.replace(draft.path, path.path)
    flush(path.parent.path)
    displaced.remove()


def _replace_remote(draft: Folder, path: Folder) -> None:
    """Point readers at the finished draft while it is copied over the old content."""
    files, own = path.files, os.path.basename(path.path)
    listings = (functools.partial(files.files_under, each.path) for each in (draft, path))
    new, old, root, siblings = together(*listings, lambda: draft.read(ROOT), path.parent.names)
    path.write(ROOT, group_metadata({_FORWARD: draft.path.rpartition(".")[2]}))
    files.remove_files(path.path, set(old) - set(new))
    files.copy(draft.path, path.path, [name for name in new if name != ROOT])
    path.write(ROOT, root)
    files.remove_files(draft.path, new)
    left_over = {name for name in siblings if name.startswith(f".{own}.partial-")} - {os.path.basename(draft.path)}
    list(overlapped(path.parent.remove, left_over, MOST_REQUESTS))


def group_metadata(attributes: dict[str, Any]) -> bytes:
    about = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
    return json.dumps(about).encode()


@contextlib.contextmanager
def publishing_file(path: PathLike, overwrite: bool) -> Iterator[str]:
    """Like `publishing`, for one local file that any library may write."""
    target = Folder(path)
    if target.remote:
        raise BigDMDError(f"Only zarr stores can be written to a URL. Write {path} to a local path.")
    with publishing(target, overwrite, as_file=True) as draft, explaining_write_errors(target):
        yield draft.path
