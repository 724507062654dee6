"""The folders that scratch space is in: private, locked while in use, and removed when their job is dead."""

from __future__ import annotations

import contextlib
import getpass
import os
import re
import stat
import tempfile
import time
import uuid
from typing import Any

from filelock import FileLock, Timeout

from bigdmd.errors import BigDMDError
from bigdmd.runtime.folder import Folder, PathLike, explaining_write_errors, is_url

_KEEP_UNFINISHED_SECONDS = 7 * 24 * 3600


def given_place(place: PathLike | None) -> PathLike | None:
    """The `scratch` argument, or else the environment variable BIGDMD_SCRATCH, or else None."""
    return place or os.environ.get("BIGDMD_SCRATCH") or None


def scratch_root(place: PathLike | None, storage_options: dict[str, Any] | None = None) -> Folder:
    """This user's folder under `place`, or under the temporary folder.

    Its name can be guessed, so it is made private, and refused if it is not.
    """
    try:
        user = getpass.getuser()
    except (KeyError, OSError, ImportError):  # a container may run under an id that has no name
        user = str(os.getuid()) if hasattr(os, "getuid") else "user"
    root = Folder(given_place(place) or tempfile.gettempdir(), storage_options) / f"bigdmd-{user}"
    if not root.remote:
        with explaining_write_errors(root):
            if not os.path.lexists(root.path):
                os.makedirs(root.path, mode=0o700, exist_ok=True)
            _check_private(root.path)
    return root


def local_root(place: PathLike | None = None) -> Folder:
    """This user's scratch folder on a disk of this machine: in the temporary folder if `place` is a URL."""
    return scratch_root(tempfile.gettempdir() if is_url(given_place(place) or "") else place)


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
    """The owner of a file made in this folder. A network mount may show all that we make as someone else's."""
    try:
        with tempfile.TemporaryFile(dir=path) as file:
            return os.fstat(file.fileno()).st_uid
    except OSError:
        return None


def try_lock(folder: Folder) -> Any:
    """Lock a folder and return the lock, or None if another job holds it."""
    lock = FileLock(f"{folder}.lock", thread_local=False)
    try:
        lock.acquire(blocking=False)
    except Timeout:
        return None
    return lock


def discard(folder: Folder, bin_folder: Folder) -> None:
    """Move a folder aside before removing it, so that a rerun never finds half of it."""
    if not folder.remote:
        moved = bin_folder / f"job-{uuid.uuid4().hex}"
        with contextlib.suppress(OSError):  # gone already, or the disk is too full even for a rename
            os.rename(folder.path, moved.path)
        moved.remove()
    folder.remove()


def remove_locked(folder: Folder, lock: Any, owner: int) -> None:
    if os.getpid() != owner:  # a forked child inherits the finalizer, not the folder
        return
    discard(folder, folder.parent)
    lock.release()
    Folder(lock.lock_file).remove()


def sweep(root: Folder) -> None:
    """Remove what dead jobs left: at once if it cannot be resumed, otherwise after a week."""
    for name in root.names():
        if not name.startswith(("job-", "fit-")) or name.endswith(".lock"):
            continue
        folder = root / name
        try:
            expired = time.time() - os.path.getmtime(folder.path) > _KEEP_UNFINISHED_SECONDS
        except FileNotFoundError:  # another job swept it first
            continue
        if (name.startswith("job-") or expired) and (lock := try_lock(folder)):
            remove_locked(folder, lock, os.getpid())


def dated_folder(root: Folder) -> Folder:
    """Name a new folder at a URL, and remove those of dead jobs.

    There are no locks there, so a job counts as dead when its folder is a week old.
    """
    for name in root.names():
        dated = re.fullmatch(r"job-(\d+)-\w{32}", name)
        if dated and time.time() - int(dated[1]) > _KEEP_UNFINISHED_SECONDS:
            with contextlib.suppress(OSError):
                root.remove(name)
    return root / f"job-{int(time.time())}-{uuid.uuid4().hex}"
