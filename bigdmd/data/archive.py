"""The container of every bigdmd format: a versioned zarr group of 2-D arrays."""

from __future__ import annotations

import contextlib
import json
import uuid
from collections.abc import Iterator
from typing import Any

import numpy as np

from bigdmd.data.publishing import ROOT, current, group_metadata, publishing
from bigdmd.data.tiles import TileArray, choose_chunks
from bigdmd.errors import BigDMDError
from bigdmd.linalg.blocks import BLOCK_COPIES, grain
from bigdmd.linalg.matrix import Dense, Matrix
from bigdmd.runtime import cluster
from bigdmd.runtime.folder import Folder
from bigdmd.runtime.job import Job
from bigdmd.runtime.memory import MB

VERSIONS = {"snapshots": 1, "compression": 1, "model": 2}
_OPENERS = {"snapshots": "open_snapshots", "compression": "load_compression", "model": "load_model"}


def read_metadata(folder: Folder) -> dict[str, Any] | None:
    """Our part of a store's attributes; None if bigdmd did not write what is there."""
    try:
        about = json.loads(current(folder).read(ROOT))
        metadata = about.get("attributes", {}).get("bigdmd")
        return None if metadata is None else dict(metadata)
    except (FileNotFoundError, NotADirectoryError):
        return None
    except BigDMDError:
        raise
    except (ValueError, AttributeError, TypeError) as error:
        raise BigDMDError(f"{folder}/{ROOT} is damaged. Restore it from a copy.") from error
    except Exception as error:  # each remote file system has errors of its own
        raise BigDMDError(f"Cannot read {folder}: {error}. Check the address and your access to it.") from error


def missing_path(folder: Folder) -> BigDMDError:
    import difflib
    import os

    parent, name = os.path.split(folder.path)
    close = [] if folder.remote else difflib.get_close_matches(name, Folder(parent).names(), 1)
    return BigDMDError(f"{folder} does not exist. " + (f"Did you mean {close[0]}?" if close else "Check the path."))


class Archive:
    """A store opened for reading."""

    def __init__(self, folder: Folder, kind: str) -> None:
        metadata = read_metadata(folder)
        self.folder = current(folder)
        if metadata is None:
            if not self.folder.exists():
                raise missing_path(folder)
            raise BigDMDError(f"{folder} is not a bigdmd {kind} store, or its writing never finished.")
        found, version = metadata.get("kind"), metadata.get("version")
        if found not in VERSIONS or not isinstance(version, int) or version > VERSIONS[found]:
            raise BigDMDError(
                f"{folder} is in version {version} of the {found} format, which is newer than this bigdmd "
                "reads. Upgrade bigdmd."
            )
        if found != kind:
            raise BigDMDError(f"{folder} is a {found} store, not a {kind} store. Open it with {_OPENERS[found]}.")
        self.metadata = metadata

    @classmethod
    @contextlib.contextmanager
    def opening(cls, folder: Folder, kind: str) -> Iterator[Archive]:
        """Reports metadata that lack what the block looks for as damage."""
        try:
            yield cls(folder, kind)
        except (KeyError, TypeError, IndexError) as error:
            raise BigDMDError(f"{folder}/{ROOT} is damaged ({error!r}). Restore it from a copy.") from error

    def __contains__(self, name: str) -> bool:
        return name in self.metadata["arrays"]

    def matrix(self, name: str) -> TileArray:
        height, width = self.metadata["arrays"][name]
        return TileArray.open(self.folder / name, (height, width), _Unchanged(self.folder, self.metadata["id"]))

    def array(self, name: str) -> np.ndarray:
        return np.array(self.matrix(name).load())

    def lazy_if_large(self, name: str) -> Matrix:
        matrix = self.matrix(name)
        return matrix if matrix.nbytes >= 8 * MB else Dense(self.array(name))


class _Unchanged:
    """A lazy array must not go on reading from a path at which another store now stands."""

    def __init__(self, folder: Folder, identity: str) -> None:
        self.folder, self.identity = folder, identity

    def __call__(self) -> None:
        with contextlib.suppress(FileNotFoundError):
            if self.identity.encode() in self.folder.read(ROOT, 0, 1024):
                return
        if (read_metadata(self.folder) or {}).get("id") != self.identity:
            raise BigDMDError(
                f"{self.folder} was replaced or removed after it was opened, or a worker cannot reach it. "
                "Open it again, from a place that all workers share."
            )


class Draft:
    """A store being written. Nothing of it counts until `commit`."""

    def __init__(self, folder: Folder, kind: str, job: Job, earlier: dict[str, Any] | None = None) -> None:
        self.folder, self.job = folder, job
        self.metadata = earlier or {
            "kind": kind,
            "version": VERSIONS[kind],
            "id": uuid.uuid4().hex,
            "arrays": {},
        }
        if job.client is not None and cluster.blind_workers(job.client, folder):
            job.client = None  # only this process can write there

    def room_for_block(self, overhead: int = 0) -> float:
        return max(MB, min(256 * MB, (self.job.room / self.job.threads - overhead - 24 * MB) / BLOCK_COPIES))

    def start_array(self, name: str, height: int, chunks: tuple[int, int], dtype: Any) -> TileArray:
        return TileArray(self.folder / name, (height, 0), chunks, dtype)

    def chunks_for(self, matrix: Matrix) -> tuple[int, int]:
        source_grain = (grain(matrix, 0), grain(matrix, 1))
        return choose_chunks(matrix.shape, matrix.dtype.itemsize, self.room_for_block(matrix.overhead), source_grain)

    def finish_array(self, name: str, array: TileArray, dims: tuple[str, str] | None = None) -> None:
        parent, _, own = name.rpartition("/")
        if parent:
            (self.folder / parent).write(ROOT, group_metadata({}))
        array.write_metadata(dims or (f"{own}_row", f"{own}_column"))
        self.metadata["arrays"][name] = array.shape

    def write_matrix(self, name: str, matrix: Matrix, dims: tuple[str, str] | None = None) -> None:
        empty = self.start_array(name, matrix.shape[0], self.chunks_for(matrix), matrix.dtype)
        self.finish_array(name, empty.extended(matrix, self.job, f"Writing {name}"), dims)

    def write_array(self, name: str, array: np.ndarray) -> None:
        height, width = array.shape
        chunks = (max(1, min(height, 2**18 // max(1, width))), max(1, min(width, 2**18)))
        self.finish_array(name, self.start_array(name, height, chunks, array.dtype).extended(Dense(array), None))

    def commit(self, **metadata: Any) -> None:
        self.metadata.update(metadata)
        self.folder.write(ROOT, group_metadata({"bigdmd": self.metadata}))


@contextlib.contextmanager
def drafting(folder: Folder, kind: str, overwrite: bool, job: Job) -> Iterator[Draft]:
    with publishing(folder, overwrite) as place:
        yield Draft(place, kind, job)
