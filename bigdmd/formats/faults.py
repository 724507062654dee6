"""Saying in plain words why a file cannot be read."""

from __future__ import annotations

import contextlib
import errno
import os
import sys
import traceback
from collections.abc import Iterator

from bigdmd import errors
from bigdmd.errors import BigDMDError, Unavailable


def is_locked(path: str, error: BaseException | None = None) -> bool:
    """Whether a writer has locked the file. HDF5 says so in its `error`, but NetCDF does not, so the lock is tried."""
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
    """Turn whatever a library raises while it reads `path` into an error with a cause and a remedy.

    `form` names the format, as in "a .npy file".
    """
    try:
        yield
    except (BigDMDError, MemoryError):
        raise
    except Exception as error:
        if is_locked(str(path), error):
            raise Unavailable(
                f"{path} is locked by a program that is writing it. Wait until that has closed it, or read a copy."
            ) from error
        if isinstance(error, PermissionError):
            raise BigDMDError(f"Cannot read {path}: permission denied.") from error
        if isinstance(error, FileNotFoundError):
            raise BigDMDError(
                f"{path} is not there, or a worker cannot see it. Put it back, or leave it out."
            ) from error
        if getattr(error, "errno", None) in (errno.EIO, errno.ESTALE, errno.ETIMEDOUT):
            raise Unavailable(f"The disk or the network failed to give {path} ({error}). Try again later.") from error
        if _is_our_own(error):
            raise BigDMDError(
                f"bigdmd's reader failed on {path} ({error!r}), though the file may be sound. Please report it. "
                "Meanwhile, load the arrays yourself and give them to Snapshots."
            ) from error
        raise BigDMDError(
            f"{path} cannot be read as {form}: it is truncated or damaged ({error}). Copy or write it again."
        ) from error


def _is_our_own(error: Exception) -> bool:
    """Whether bigdmd's own code raised the error, and not because the file ended early."""
    innermost = traceback.extract_tb(error.__traceback__)[-1].filename
    return innermost.startswith(os.path.dirname(errors.__file__)) and not isinstance(error, OSError | EOFError)
