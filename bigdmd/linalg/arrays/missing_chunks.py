"""Telling a chunk that a zarr store leaves out from a store that cannot be seen. It imports zarr, so import it late.

zarr reads both as the fill value. Here a missing chunk counts as that only if the array's metadata are beside it.
"""

from __future__ import annotations

import asyncio
import contextlib
import copy
import os
import posixpath
from typing import Any

from zarr.storage import LocalStore, StorePath

from bigdmd.errors import Unavailable
from bigdmd.runtime.task import current_task

_requests: dict[tuple[Any, int, str], asyncio.Future[Any]] = {}


class GuardedPath(StorePath):
    """The path of a zarr array or of one of its chunks. `metadata` is the key of the array's metadata file."""

    def __init__(self, store: Any, path: str, metadata: str) -> None:
        super().__init__(store, path)
        self.metadata = metadata

    def __truediv__(self, other: str) -> GuardedPath:
        return GuardedPath(self.store, posixpath.join(self.path, other), self.metadata)

    async def get(self, prototype: Any = None, byte_range: Any = None) -> Any:
        with contextlib.suppress(FileNotFoundError):  # from a local store whose folder is not there
            if (chunk := await super().get(prototype, byte_range)) is not None or await self._sees_metadata():
                return self._noted(chunk)
        raise self._unseen()

    def get_sync(self, **request: Any) -> Any:
        with contextlib.suppress(FileNotFoundError):
            chunk = super().get_sync(**request)
            if chunk is not None or StorePath(self.store, self.metadata).get_sync() is not None:
                return self._noted(chunk)
        raise self._unseen()

    def _noted(self, chunk: Any) -> Any:
        if chunk is None and (absent := current_task().absent_chunks) is not None:
            absent.add(self.path)
        return chunk

    async def _sees_metadata(self) -> bool:
        if type(self.store) is LocalStore:  # far quicker than a read on one of zarr's threads
            return os.path.isfile(os.path.join(self.store.root, self.metadata))
        # Chunks that are missed together share one request. Its answer is not kept, since a store may go at any time.
        key = (asyncio.get_running_loop(), id(self.store), self.metadata)
        if key not in _requests:
            _requests[key] = asyncio.ensure_future(StorePath(self.store, self.metadata).get())
            _requests[key].add_done_callback(lambda _: _requests.pop(key))
        return await asyncio.shield(_requests[key]) is not None

    def _unseen(self) -> Unavailable:
        store: Any = self.store
        place = store.fs.unstrip_protocol(store.path) if hasattr(store, "fs") else getattr(store, "root", store)
        return Unavailable(
            f"A worker cannot see the zarr store {place}, or it was moved or removed after it was opened: neither "
            f"the chunk {self.path} nor {self.metadata} is there. Put the store where this program and all workers "
            "find it under that path or URL."
        )


def with_guarded_path(array: Any, root: str | None) -> Any:
    """A guarded copy of a `zarr.AsyncArray`. `root` is its store's absolute path, if that is on a local disk."""
    store, path = array.store_path.store, array.store_path.path
    if root is not None and root != str(getattr(store, "root", None)):  # a worker has another working folder
        store = LocalStore(root, read_only=True)
    metadata = posixpath.join(path, ".zarray" if array.metadata.zarr_format == 2 else "zarr.json")
    guarded = copy.copy(array)
    object.__setattr__(guarded, "store_path", GuardedPath(store, path, metadata))  # the class is frozen
    return guarded
