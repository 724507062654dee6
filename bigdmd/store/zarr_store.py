"""A `Folder` as a store for the zarr library, which so gains its retries and its zip files. Import it late."""

from __future__ import annotations

import asyncio
import contextvars
import posixpath
from collections.abc import AsyncIterator, Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from zarr.abc.store import Store
from zarr.storage import LocalStore

from bigdmd.runtime.folder import Folder
from bigdmd.runtime.forking import one_for_each_process
from bigdmd.runtime.task import MOST_REQUESTS

_METADATA = {"zarr.json", ".zarray", ".zgroup", ".zattrs", ".zmetadata"}
# zarr's own threads are few, and are needed for decoding.
_waiting = one_for_each_process(lambda: ThreadPoolExecutor(4 * MOST_REQUESTS, "bigdmd-request"))


async def _in_a_thread(function: Callable[..., Any], *arguments: Any) -> Any:
    return await asyncio.get_running_loop().run_in_executor(_waiting(), contextvars.Context().run, function, *arguments)


def store_for(folder: Folder, *, read_only: bool = True) -> Any:
    """A zarr store for a folder.

    A plain local one gets zarr's own, which is fastest. It is not given as a path, since zarr takes one with `::` for a
    URL.
    """
    if folder.remote or folder.zipped:
        return FolderStore(folder, read_only=read_only)
    return LocalStore(folder.path, read_only=read_only)


class FolderStore(Store):
    supports_writes = supports_deletes = supports_listing = portable = True

    def __init__(self, folder: Folder, *, read_only: bool) -> None:
        super().__init__(read_only=read_only)
        self.folder, self.remote = folder, folder.remote

    def with_read_only(self, read_only: bool = False) -> FolderStore:
        return FolderStore(self.folder, read_only=read_only)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, FolderStore) and other.folder.path == self.folder.path

    def __repr__(self) -> str:
        return self.folder.path

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        start = getattr(byte_range, "start", getattr(byte_range, "offset", None))
        if hasattr(byte_range, "suffix"):
            start = -byte_range.suffix
        try:
            content = await _in_a_thread(self.folder.read, key, start, getattr(byte_range, "end", None))
        except (FileNotFoundError, IsADirectoryError):
            return None
        except PermissionError:
            # Some servers call every missing file forbidden. zarr tries several names for metadata, but a chunk
            # that is taken for missing would read as the fill value.
            if posixpath.basename(key) in _METADATA:
                return None
            raise
        return prototype.buffer.from_bytes(content)

    async def get_partial_values(self, prototype: Any, key_ranges: Iterable[tuple[str, Any]]) -> list[Any]:
        return list(await asyncio.gather(*(self.get(key, prototype, byte_range) for key, byte_range in key_ranges)))

    async def exists(self, key: str) -> bool:
        return bool(await _in_a_thread(self.folder.exists, key))

    async def set(self, key: str, value: Any) -> None:
        self._check_writable()
        await _in_a_thread(self.folder.write, key, value.to_bytes())

    async def delete(self, key: str) -> None:
        self._check_writable()
        await _in_a_thread(self.folder.remove_file, key)

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        for name in await _in_a_thread((self.folder / prefix.strip("/")).names):
            yield name

    async def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        async for name in self.list_dir(prefix):
            key, is_file = posixpath.join(prefix, name), True
            async for deeper in self.list_prefix(key):
                is_file = False
                yield deeper
            if is_file:
                yield key

    def list(self) -> AsyncIterator[str]:
        return self.list_prefix("")
