"""How a rerun knows that its data are those of the job that did not finish. Without proof it starts over."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any

from bigdmd.runtime.folder import Folder
from bigdmd.runtime.scratch import Identity
from bigdmd.runtime.task import MOST_REQUESTS, overlapped

CHECKSUM_BYTES = 4


def identify_files(folders: Sequence[Folder], reading: str) -> Identity | None:
    """The identity of files, from what the file system says of each, and `reading`, the options used on them.

    None if it says too little, as a web server does.
    """
    stamps = [folder.stamp() for folder in folders]
    return None if None in stamps else Identity("\n".join(map(str, folders)), repr((stamps, reading)))


def identify_store(folder: Folder, metadata: dict[str, Any]) -> Identity | None:
    """The identity of one of our stores. At a URL that is its metadata, and the checksum of each chunk read."""
    if not folder.remote or folder.zipped:
        return identify_files([folder], "")
    return Identity(str(folder), repr(metadata), functools.partial(_unchanged, folder))


def identify_together(parts: Sequence[Any]) -> Identity | None:
    """The identity of several parts, from a function that identifies each. None if any part has none."""
    found = [identify() for identify in parts]
    if None in found:
        return None
    sources, fingerprints, checks = zip(*found, strict=True)
    return Identity("\n".join(sources), repr(fingerprints), lambda seen: all(check(seen) for check in checks if check))


def _unchanged(folder: Folder, seen: list[dict[str, str]]) -> bool:
    """Whether this store's chunks still have the checksums in `seen`, which may list other stores' chunks too."""

    def still_ends_with(chunk: tuple[str, str]) -> bool:
        path, checksum = chunk
        try:
            return folder.read(path.removeprefix(f"{folder}/"), -CHECKSUM_BYTES).hex() == checksum
        except OSError:
            return False

    chunks = {(path, checksum) for each in seen for path, checksum in each.items() if path.startswith(f"{folder}/")}
    return all(overlapped(still_ends_with, chunks, MOST_REQUESTS))
