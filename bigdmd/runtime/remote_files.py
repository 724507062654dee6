"""Whole files behind an fsspec URL. A request that fails for a transient reason is tried again.

Every path is literal. fsspec's `rm`, `cp`, `cat` and `get` expand `*`, `?` and `[…]`, so they are never called.
"""

from __future__ import annotations

import contextlib
import errno
import functools
import os
import random
import sys
import threading
import time
from collections.abc import Callable, Collection, Iterator
from typing import Any, TypeVar

from bigdmd.errors import BigDMDError, Unavailable, require, warn
from bigdmd.runtime.forking import in_forked_children, one_for_each_process
from bigdmd.runtime.task import MOST_REQUESTS, overlapped

Result = TypeVar("Result")

ATTEMPTS, FIRST_PAUSE_SECONDS, _PATIENCE_SECONDS = 8, 0.05, 60
_PASSING_STATUS = {408, 425, 429, 500, 502, 503, 504}
_PASSING_S3_CODES = {"InternalError", "ServiceUnavailable", "SlowDown"}
_PASSING_ERRNO = {errno.EBUSY, errno.EAGAIN, errno.ETIMEDOUT}
# Of aiohttp, botocore and fsspec, which need not be installed.
_PASSING_ERRORS = {"ClientConnectionError", "ClientPayloadError", "ConnectionError", "HTTPClientError", "TimeoutError"}
_LASTING_ERRORS = {"ClientSSLError", "SSLError"}
# These have no folders to make. Asked for one, they look for the bucket, and create it if they cannot see it.
_S3 = {"s3", "s3a"}
_OBJECT_STORES = {*_S3, "gs", "gcs", "az", "abfs", "abfss", "oss"}
_VALIDATORS = ("ETag", "etag", "md5Hash", "generation")
_CONNECTIONS = 128
_S3_KEYS_PER_DELETION = 1000
_filesystems: dict[str, Any] = {}
_connecting = one_for_each_process(threading.Lock)


def _forget_the_parents_event_loop() -> None:
    """Older versions of fsspec would wait for ever on its thread, which a forked process does not have."""
    with contextlib.suppress(KeyError, AttributeError):
        sys.modules["fsspec.asyn"].reset_lock()


in_forked_children(_forget_the_parents_event_loop)


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    while error is not None:
        yield error
        error = error.__cause__


def _status(error: BaseException) -> int | None:
    """The HTTP status behind an error, as aiohttp, gcsfs or botocore keep it."""
    for cause in _causes(error):
        response = getattr(cause, "response", None)
        of_boto = response.get("ResponseMetadata", {}).get("HTTPStatusCode") if isinstance(response, dict) else None
        status = of_boto or getattr(cause, "status", None) or getattr(cause, "code", None)
        if isinstance(status, int):
            return status
    return None


def is_passing(error: BaseException) -> bool:
    """Whether an error is transient, so that the request is worth repeating."""
    if (status := _status(error)) is not None and status >= 400:
        return status in _PASSING_STATUS
    kinds = {kind.__name__ for cause in _causes(error) for kind in type(cause).__mro__}
    if kinds & _LASTING_ERRORS:
        return False
    return bool(kinds & _PASSING_ERRORS) or getattr(error, "errno", 0) in _PASSING_ERRNO


def patiently(path: str, request: Callable[[], Result]) -> Result:
    """Make a request, and repeat it after transient errors, with growing pauses.

    Raises Unavailable if it keeps failing. A library's other errors become OSError.
    """
    deadline = time.monotonic() + _PATIENCE_SECONDS
    for attempt in range(1, ATTEMPTS + 1):
        try:
            return request()
        except BigDMDError:
            raise
        except Exception as error:  # each file system has errors of its own
            if not is_passing(error):
                if isinstance(error, OSError) or type(error).__module__ == "builtins":
                    raise
                kind = PermissionError if _status(error) in (401, 403) else OSError
                raise kind(str(error) or type(error).__name__) from error
            if attempt == ATTEMPTS or time.monotonic() > deadline:
                raise Unavailable(
                    f"{path} is unavailable for now: {attempt} attempts failed, the last with "
                    f"{_status(error) or type(error).__name__} ({error}). That is usually transient: try again later."
                ) from error
        time.sleep(FIRST_PAUSE_SECONDS * 2 ** (attempt - 1) * random.uniform(0.5, 1.5))
    raise AssertionError


class RemoteFiles:
    def __init__(self, url: str, storage_options: dict[str, Any]) -> None:
        self.url, self.storage_options = url, storage_options
        self.protocol = url.partition("://")[0]

    @property
    def options(self) -> dict[str, Any]:
        # Other processes write here too, so a cached listing would go stale.
        options = {"use_listings_cache": False, **self.storage_options}
        if self.protocol in _S3:
            # Otherwise s3fs asks for each file's size before it reads it, over at most ten connections.
            settings = {"max_pool_connections": _CONNECTIONS, **options.get("config_kwargs", {})}
            return {"max_concurrency": 1, **options, "config_kwargs": settings}
        return options

    @property
    def filesystem(self) -> Any:
        import fsspec

        # Older versions of fsspec would connect anew for each thread.
        server = (self.url.split("/")[:3], self.url.partition("::")[2], self.storage_options, os.getpid())
        with _connecting():
            if repr(server) not in _filesystems:
                if self.protocol == "s3":
                    require("s3fs", "s3", "An s3:// address")
                try:
                    _filesystems[repr(server)] = fsspec.core.url_to_fs(self.url, **self.options)[0]
                except (ImportError, ValueError) as error:
                    raise BigDMDError(f"Cannot open {self.url}: {error}") from error
            return _filesystems[repr(server)]

    def exists(self, path: str) -> bool:
        with contextlib.suppress(FileNotFoundError, IsADirectoryError, PermissionError):
            self.read(path, None, None)
            return True
        return bool(self.names(path))

    def names(self, path: str) -> list[str]:
        """The names in a folder. The list is empty if the server gives no listing, or not to this user."""
        try:
            on_s3 = self.protocol in _S3
            listed = patiently(path, lambda: self._list_s3(path) if on_s3 else self.filesystem.ls(path, detail=False))
        except OSError:
            return []
        own = self.filesystem._strip_protocol(path).rstrip("/")
        return [name.rstrip("/").rpartition("/")[2] for name in listed if name.rstrip("/") != own]

    def _list_s3(self, path: str) -> list[str]:
        """List a prefix on S3. If it is empty, s3fs would go on to the parent, which may be huge or forbidden."""
        bucket, key, _ = self.filesystem.split_path(path)
        request, found = {"Bucket": bucket, "Prefix": f"{key}/".lstrip("/"), "Delimiter": "/"}, []
        while True:
            page = self.filesystem.call_s3("list_objects_v2", **self.filesystem.req_kw, **request)
            found += [f"{bucket}/{each['Key']}" for each in page.get("Contents", ())]
            found += [f"{bucket}/{each['Prefix']}" for each in page.get("CommonPrefixes", ())]
            if not page.get("IsTruncated"):
                return found
            request["ContinuationToken"] = page["NextContinuationToken"]

    def read(self, path: str, start: int | None, stop: int | None) -> bytes:
        try:
            content = bytes(patiently(path, lambda: self.filesystem.cat_file(path, start=start, end=stop)))
        except PermissionError:
            # To a user who may list only one prefix, S3 calls a missing file forbidden.
            parent, _, name = path.rpartition("/")
            if self.protocol in _OBJECT_STORES and self._is_absent(parent, name):
                raise FileNotFoundError(path) from None
            raise
        if start and start < 0:
            wanted = -start
        elif stop is not None:
            wanted = stop - (start or 0)
        else:
            return content
        # A server may ignore the range, and send the whole file.
        return content[start:stop] if len(content) > wanted else content

    def _is_absent(self, parent: str, name: str) -> bool:
        try:
            found = patiently(parent, lambda: self.filesystem.find(parent, prefix=name))
        except OSError:
            return False
        return name not in (each.rpartition("/")[2] for each in found)

    def open(self, path: str) -> Any:
        return patiently(path, lambda: self.filesystem.open(path, "rb"))

    def write(self, path: str, parts: Any, durable: bool) -> None:
        self._check_literal(path)
        content = b"".join(parts)
        if self.protocol not in _OBJECT_STORES:
            patiently(path, lambda: self.filesystem.makedirs(path.rpartition("/")[0], exist_ok=True))
        try:
            patiently(path, lambda: self.filesystem.pipe_file(path, content))
        except FileNotFoundError as error:
            bucket = path.partition("://")[2].partition("/")[0]
            raise BigDMDError(
                f"Cannot write {path}: the bucket {bucket} does not exist. Check its name, or create it."
            ) from error

    def files_under(self, path: str) -> list[str]:
        """The files under a path at any depth, by their names relative to it."""
        try:
            found = patiently(path, lambda: self.filesystem.find(path))
        except FileNotFoundError:
            return []
        prefix = f"{self.filesystem._strip_protocol(path).rstrip('/')}/"
        return [name.removeprefix(prefix) for name in found if name.startswith(prefix)]

    def copy(self, source: str, target: str, names: list[str]) -> None:
        def copy_one(name: str) -> None:
            patiently(target, lambda: self.filesystem.cp_file(f"{source}/{name}", f"{target}/{name}"))

        list(overlapped(copy_one, names, len(names)))

    def _check_literal(self, path: str) -> None:
        if self.protocol in _S3 and "?versionId=" in path:
            raise BigDMDError(f"s3fs would cut {path} short at '?versionId=', and change another file. Rename it.")

    def remove_file(self, path: str) -> None:
        self._check_literal(path)
        with contextlib.suppress(FileNotFoundError):
            patiently(path, lambda: self.filesystem.rm_file(path))

    def remove_files(self, path: str, names: Collection[str]) -> None:
        paths = [f"{path}/{name}" for name in names]
        if self.protocol in _S3:
            batches = [paths[at : at + _S3_KEYS_PER_DELETION] for at in range(0, len(paths), _S3_KEYS_PER_DELETION)]
            list(overlapped(self._remove_from_s3, batches, len(batches)))
        else:
            list(overlapped(self.remove_file, paths, MOST_REQUESTS if self.filesystem.async_impl else 1))
        if self.protocol not in _OBJECT_STORES:
            self._remove_empty_folders(path)

    def _remove_from_s3(self, paths: list[str]) -> None:
        self._check_literal(paths[0])
        bucket = self.filesystem.split_path(paths[0])[0]
        keys = {"Objects": [{"Key": self.filesystem.split_path(path)[1]} for path in paths], "Quiet": True}

        def failures() -> list[dict[str, str]]:
            """S3 answers such a request with success, and lists the keys that it did not delete."""
            failed = self.filesystem.call_s3("delete_objects", Bucket=bucket, Delete=keys).get("Errors", [])
            if any(each["Code"] in _PASSING_S3_CODES for each in failed):
                raise OSError(errno.EAGAIN, "S3 could not delete some files for now")
            return list(failed)

        with contextlib.suppress(FileNotFoundError):
            if failed := patiently(paths[0], failures):
                warn(
                    f"S3 kept files that are no longer needed, such as {bucket}/{failed[0]['Key']} "
                    f"({failed[0]['Code']}). Remove them yourself, or allow s3:DeleteObject."
                )

    def remove(self, path: str) -> None:
        """Remove a file, or a folder with all that is in it."""
        names = self.files_under(path)
        if not names and patiently(path, lambda: self.filesystem.isfile(path)):
            self.remove_file(path)
        else:
            self.remove_files(path, names)

    def _remove_empty_folders(self, path: str) -> None:
        with contextlib.suppress(FileNotFoundError, NotADirectoryError):
            for folder, _, _ in patiently(path, lambda: list(self.filesystem.walk(path, topdown=False))):
                with contextlib.suppress(OSError):  # it holds files, or went with its last one
                    patiently(path, functools.partial(self.filesystem.rmdir, folder))

    def marks(self, path: str) -> list[Any] | None:
        """The name and the digest or version of each file under a path. None unless the listing has them all."""
        if self.protocol not in _OBJECT_STORES:
            return None
        try:
            details = patiently(path, lambda: self.filesystem.find(path, detail=True))
        except OSError:
            return None
        marks = [(name, [about.get(key) for key in _VALIDATORS]) for name, about in sorted(details.items())]
        return marks if marks and all(any(validators) for _, validators in marks) else None
