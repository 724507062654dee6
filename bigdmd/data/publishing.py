"""Making a file or a folder appear whole or not at all."""

from __future__ import annotations

import contextlib
import json
import os
import uuid
from collections.abc import Iterator
from typing import Any

from filelock import FileLock, Timeout

from bigdmd.errors import BigDMDError
from bigdmd.runtime.folder import Folder, PathLike, explaining_write_errors

ROOT = "zarr.json"
ZARR_MARKS = {ROOT, ".zgroup", ".zarray"}
_FORWARD = "bigdmd_forward"


def current(folder: Folder) -> Folder:
    """Where the content of `folder` is, also while it is being replaced or if a replacement died."""
    if not folder.remote:
        displaced = folder.beside("replaced")
        return displaced if not folder.exists() and displaced.exists() else folder
    with contextlib.suppress(FileNotFoundError, json.JSONDecodeError, KeyError, TypeError):
        return folder.beside(os.path.basename(json.loads(folder.read(ROOT))["attributes"][_FORWARD]))
    return folder


def check_target(folder: Folder, overwrite: bool, *, as_file: bool = False) -> None:
    """Refuse to replace anything without the flag, and with it anything that is not of the same sort."""
    found = current(folder)
    names = found.names()
    is_file = not folder.remote and os.path.isfile(found.path)
    if folder.remote and ROOT not in names and ".unfinished" in names:
        return  # an earlier write died before it had made a store
    if (names or is_file) and not overwrite:
        raise BigDMDError(f"{folder} exists already. Choose another path, or pass overwrite=True (--overwrite).")
    if os.path.isdir(found.path) if as_file else is_file or (names and not ZARR_MARKS.intersection(names)):
        sort = "a file" if as_file else "a zarr store"
        raise BigDMDError(f"{folder} is not {sort}, so it will not be overwritten. Choose another path.")


@contextlib.contextmanager
def writing_lock(folder: Folder) -> Iterator[None]:
    """One writer at a time, where the file system can tell."""
    if folder.remote:
        yield
        return
    lock = FileLock(folder.beside("lock").path, thread_local=False)
    with explaining_write_errors(folder):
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
        check_target(path, overwrite, as_file=as_file)
    with writing_lock(path):
        if not path.remote:
            draft = path.beside("partial")
        elif path.exists(ROOT):
            draft = path.beside(f"partial-{uuid.uuid4().hex[:8]}")
        else:  # an object store cannot rename, but a folder is no store until it has its ROOT
            draft = path
            draft.remove()
            draft.write(".unfinished", b"")
        try:
            yield draft
        except BaseException:
            draft.remove()
            raise
        with explaining_write_errors(path):
            if draft is path:
                draft.remove(".unfinished")
            elif path.remote:
                _replace_remote(draft, path)
            else:
                _replace_local(draft, path)


def _replace_local(draft: Folder, path: Folder) -> None:
    displaced = path.beside("replaced")
    if os.path.isdir(path.path):
        os.rename(path.path, displaced.path)
    os.replace(draft.path, path.path)
    displaced.remove()


def _replace_remote(draft: Folder, path: Folder) -> None:
    """Point readers at the finished draft while it is copied over the old content."""
    suffix = draft.path.rpartition(".")[2]
    path.write(ROOT, group_metadata({_FORWARD: suffix}))
    for name in set(path.names()) - {ROOT}:
        path.remove(name)
    filesystem = path.filesystem
    prefix = filesystem._strip_protocol(draft.path)
    for name in (file.removeprefix(f"{prefix}/") for file in filesystem.find(draft.path)):
        if name != ROOT:
            filesystem.cp_file(f"{draft}/{name}", f"{path}/{name}")
    path.write(ROOT, draft.read(ROOT))
    parent, own = os.path.split(path.path)
    siblings = Folder(parent, path.storage_options)
    for name in siblings.names():
        if name.startswith(f".{own}.partial-"):
            siblings.remove(name)


def group_metadata(attributes: dict[str, Any]) -> bytes:
    about = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
    return json.dumps(about, allow_nan=False).encode()


@contextlib.contextmanager
def publishing_file(path: PathLike, overwrite: bool) -> Iterator[str]:
    """The same for one local file, written by any library."""
    target = Folder(path)
    if target.remote:
        raise BigDMDError(f"Only zarr stores can be written to a URL. Write {path} to a local path.")
    with publishing(target, overwrite, as_file=True) as draft, explaining_write_errors(target):
        yield draft.path
