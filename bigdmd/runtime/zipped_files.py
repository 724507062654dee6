"""The members of a zip file, to read as if it were unpacked where it lies."""

from __future__ import annotations

import functools
import io
import os
import weakref
import zipfile
import zlib
from typing import Any

from bigdmd.errors import BigDMDError
from bigdmd.runtime.remote_files import RemoteFiles, patiently


class ZippedFiles:
    """Reads the folder `inner` of a zip file as if it stood at that file's path, `archive`. `files` opens that."""

    def __init__(self, files: Any, archive: str, inner: str = "") -> None:
        self.files, self.archive, self.inner = files, archive, inner
        self._opened: dict[int, zipfile.ZipFile] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return ZippedFiles, (self.files, self.archive, self.inner)

    @property
    def _zip(self) -> zipfile.ZipFile:
        """The open archive. Each process has its own, since forked ones would share a position in the file."""
        if os.getpid() not in self._opened:
            stream = self.files.open(self.archive)
            weakref.finalize(self, stream.close)
            self._opened.setdefault(os.getpid(), self._reading(lambda: zipfile.ZipFile(stream)))
        return self._opened[os.getpid()]

    def _reading(self, request: Any) -> Any:
        try:
            return patiently(self.archive, request) if isinstance(self.files, RemoteFiles) else request()
        except (zipfile.BadZipFile, zlib.error, EOFError) as error:
            raise BigDMDError(f"{self.archive} is truncated or damaged ({error}). Copy or write it again.") from error

    @functools.cached_property
    def members(self) -> dict[str, zipfile.ZipInfo]:
        """The files in the archive, by name. If a name stands twice, the later entry counts."""
        return {member.filename: member for member in self._zip.infolist() if not member.is_dir()}

    def _member(self, path: str) -> str:
        return f"{self.inner}{path.removeprefix(self.archive)}".strip("/")

    def exists(self, path: str) -> bool:
        return self._member(path) in self.members or bool(self.names(path))

    def names(self, path: str) -> list[str]:
        prefix = f"{self._member(path)}/".lstrip("/")
        return sorted({name[len(prefix) :].partition("/")[0] for name in self.members if name.startswith(prefix)})

    def read(self, path: str, start: int | None, stop: int | None) -> bytes:
        if (member := self.members.get(self._member(path))) is None:
            raise FileNotFoundError(path)
        first, last, _ = slice(start, stop).indices(member.file_size)

        def request() -> bytes:
            with self._zip.open(member) as stream:
                stream.seek(first)
                return stream.read(last - first)

        return bytes(self._reading(request))

    def open(self, path: str) -> Any:
        return io.BytesIO(self.read(path, None, None))

    def write(self, path: str, parts: Any, durable: bool) -> None:
        raise BigDMDError(f"{self.archive} is a zip file, which is only read. Unpack it to write to it.")

    def remove(self, path: str) -> None:
        self.write(path, (), False)

    def marks(self, path: str) -> list[Any] | None:
        return sorted((name, member.file_size, member.CRC) for name, member in self.members.items())
