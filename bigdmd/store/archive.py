"""The container of every bigdmd format: a versioned zarr group of 2-D arrays."""

from __future__ import annotations

import contextlib
import copy
import functools
import json
import math
import os
import posixpath
import re
import uuid
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from bigdmd.errors import BigDMDError
from bigdmd.linalg.arrays.dask_arrays import zarr_behind
from bigdmd.linalg.arrays.fields import Field
from bigdmd.linalg.arrays.guarding import is_dask, local_root
from bigdmd.linalg.blocks import BLOCK_COPIES, grain
from bigdmd.linalg.matrix import Dense, Matrix
from bigdmd.runtime.folder import Folder, PathLike
from bigdmd.runtime.job import Job
from bigdmd.runtime.memory import MB
from bigdmd.runtime.task import MOST_REQUESTS, overlapped
from bigdmd.store.limits import check_shape, refuse_pickles
from bigdmd.store.publishing import ROOT, ZARR_MARKS, current, group_metadata, is_zarr, publishing, read_root
from bigdmd.store.tiles import TileArray, choose_chunks, has_our_codecs

VERSIONS = {"snapshots": 3, "compression": 5, "model": 5}
_OPENERS = {"snapshots": "open_snapshots", "compression": "load_compression", "model": "load_model"}
_ZIP_URL = re.compile(r"zip(://(?P<inner>.*?))?::(?P<outer>.+)")
# An array under this size is read or written whole, and together with the others of its store.
_SMALL_BYTES = 8 * MB


def store_at(path: PathLike, storage_options: dict[str, Any] | None = None) -> Folder:
    """The folder at a path to read from or, if that is a zip file with a zarr store in it, that store."""
    inner = ""
    if isinstance(path, str) and (chained := _ZIP_URL.fullmatch(path)):  # as fsspec spells it
        inner, path = (chained["inner"] or "").strip("/"), chained["outer"]
    folder = Folder(path, storage_options)
    if not (folder.path.lower().endswith(".zip") if folder.remote else _starts_as_zip(folder)):
        return folder
    try:
        members = folder.inside_zip().files.members
    except OSError:  # a folder with such a name, or nothing
        return folder
    marks = (posixpath.split(name) for name in members if name.startswith(inner) and "__MACOSX" not in name)
    groups = [group for group, name in marks if name in ZARR_MARKS]
    return folder.inside_zip(min(groups, key=len)) if groups else folder


def _starts_as_zip(folder: Folder) -> bool:
    with contextlib.suppress(OSError):
        return not folder.path.lower().endswith(".npz") and folder.read("", 0, 4) == b"PK\x03\x04"
    return False


def _read_group(folder: Folder) -> tuple[Folder, dict[str, Any], dict[str, Any] | None]:
    """The folder that holds a store now, its attributes, and our part of those, or None if bigdmd did not write it."""
    try:
        found, about = read_root(folder)
        attributes = dict(about.get("attributes", {}))
        return found, attributes, None if attributes.get("bigdmd") is None else dict(attributes["bigdmd"])
    except (FileNotFoundError, NotADirectoryError):
        return current(folder), {}, None
    except BigDMDError:
        raise
    except (ValueError, AttributeError, TypeError) as error:
        raise BigDMDError(f"{folder}/{ROOT} is damaged. Restore it from a copy.") from error
    except OSError as error:
        if folder.remote and is_zarr(folder):  # in zarr's older format, on a server that forbids what it lacks
            return folder, {}, None
        raise BigDMDError(f"Cannot read {folder}: {error}. Check the address and your access to it.") from error


def read_metadata(folder: Folder) -> dict[str, Any] | None:
    """Our part of a store's attributes; None if bigdmd did not write what is there."""
    return _read_group(folder)[2]


def missing_path(folder: Folder) -> BigDMDError:
    import difflib

    parent, name = os.path.split(folder.path)
    close = [] if folder.remote else difflib.get_close_matches(name, Folder(parent).names(), 1)
    return BigDMDError(f"{folder} does not exist. " + (f"Did you mean {close[0]}?" if close else "Check the path."))


class Archive:
    """A store opened for reading."""

    def __init__(self, folder: Folder, kind: str) -> None:
        self.folder, self.attributes, metadata = _read_group(folder)
        self._descriptions: dict[str, dict[str, Any] | None] = {}
        self._loaded: dict[str, np.ndarray] = {}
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
        """Open a store. A key or a type that the block then misses in its metadata is reported as damage."""
        try:
            yield cls(folder, kind)
        except (KeyError, TypeError, IndexError) as error:
            raise BigDMDError(f"{folder}/{ROOT} is damaged ({error!r}). Restore it from a copy.") from error

    def __contains__(self, name: str) -> bool:
        return name in self.metadata["arrays"]

    def _at_once(self, function: Callable[[str], Any], names: Sequence[str]) -> list[Any]:
        """Map a function over names, with the requests overlapped if the store is at a URL."""
        return list(overlapped(function, names, len(names) if self.folder.remote else 1))

    def _description(self, name: str) -> dict[str, Any] | None:
        if name not in self._descriptions:
            try:
                self._descriptions[name] = dict(json.loads(self.folder.read(f"{name}/{ROOT}")))
            except (OSError, json.JSONDecodeError, UnicodeError):
                self._descriptions[name] = None
        return self._descriptions[name]

    def describe(self, names: Sequence[str]) -> list[dict[str, Any]]:
        """The zarr metadata of each named array."""
        found = self._at_once(self._description, names)
        if None in found:
            raise BigDMDError(
                f"{self.folder}/{names[found.index(None)]}/{ROOT} is missing or damaged. Restore it from a copy."
            )
        return found

    @functools.cached_property
    def lacks_layout(self) -> bool:
        """Whether the subgroup `layout` is gone, as in a copy by xarray, which also drops chunks of NaN."""
        names = [name for name in self.metadata["arrays"] if name.startswith("layout/")]
        return bool(names) and not any(self._at_once(self._description, names)) and not self.folder.exists("layout")

    def is_foreign(self, name: str) -> bool:
        """Whether another program wrote this array, in a way that only the zarr library reads."""
        return self.lacks_layout or not has_our_codecs(self.describe([name])[0])

    def _checked(self, name: str) -> dict[str, Any]:
        """An array's zarr metadata, checked against its committed shape. An append that died leaves it wider."""
        (about,), (height, width) = self.describe([name]), self.metadata["arrays"][name]
        if (
            about["shape"][0] != height
            or about["shape"][1] < width
            or (about.get("dimension_names") or [""])[0] == "time"
        ):
            raise BigDMDError(
                f"Another program changed {self.folder}/{name} from {height:,} × {width:,} to "
                f"{' × '.join(map('{:,}'.format, about['shape']))}, or turned it. Remove the 'bigdmd' attribute of the "
                "store to open it as plain zarr."
            )
        return about

    def _tiles(self, name: str, guard: Callable[[], None] | None) -> TileArray:
        about, (height, width) = self._checked(name), self.metadata["arrays"][name]
        chunks = about["chunk_grid"]["configuration"]["chunk_shape"]
        check_shape(self.folder / name, (height, width), chunks)
        return TileArray(self.folder / name, (height, width), chunks, about["data_type"], guard)

    def tiles(self, name: str) -> TileArray:
        return self._tiles(name, _Unchanged(self.folder, self.metadata["id"]))

    def matrix(self, name: str) -> Matrix:
        """An array as a lazy matrix, through the zarr library only if another program wrote it."""
        if not self.is_foreign(name):
            return self.tiles(name)
        import zarr

        from bigdmd.store.zarr_store import store_for

        refuse_pickles(json.dumps(self._checked(name)["codecs"]), f"{self.folder}/{name}")
        array = zarr.open_array(store_for(self.folder), path=name, mode="r")
        return Field(array, 1)[:, : self.metadata["arrays"][name][1]]

    def _is_small(self, name: str) -> bool:
        return math.prod(self.metadata["arrays"][name]) * 8 < _SMALL_BYTES

    def preload(self, names: Sequence[str]) -> None:
        """Read the small ones among these arrays, at a URL all at once."""
        names = [name for name in names if self._is_small(name) and name not in self._loaded]
        self._at_once(self._description, names)

        def load(name: str) -> np.ndarray:
            return np.array((self.matrix(name) if self.is_foreign(name) else self._tiles(name, None)).load())

        names = [name for name in names if not (self.lacks_layout and name.startswith("layout/"))]
        try:
            self._loaded.update(zip(names, self._at_once(load, names), strict=True))
        finally:
            if names:
                _Unchanged(self.folder, self.metadata["id"])()

    def array(self, name: str) -> np.ndarray:
        return self._loaded[name] if name in self._loaded else np.array(self.matrix(name).load())

    def lazy_if_large(self, name: str) -> Matrix:
        return Dense(self.array(name)) if self._is_small(name) else self.matrix(name)


class _Unchanged:
    """A check that raises if the store at a path was replaced, so that a lazy array never reads from another."""

    def __init__(self, folder: Folder, identity: str) -> None:
        self.folder, self.identity = folder, identity

    def __call__(self) -> None:
        with contextlib.suppress(OSError):
            if self.identity.encode() in self.folder.read(ROOT, 0, 1024):
                return
        if (read_metadata(self.folder) or {}).get("id") != self.identity:
            raise BigDMDError(
                f"{self.folder} was replaced or removed after it was opened, or a worker cannot reach it. "
                "Open it again, from a place that all workers share."
            )


class Draft:
    """A store being written, or with `earlier` being added to. Nothing of it counts until `commit`."""

    def __init__(self, folder: Folder, kind: str, job: Job, earlier: Archive | None = None) -> None:
        self.folder, self.job, self.earlier = folder, job, earlier
        fresh = {"kind": kind, "version": VERSIONS[kind], "id": uuid.uuid4().hex, "arrays": {}}
        self.metadata: dict[str, Any] = fresh if earlier is None else copy.deepcopy(earlier.metadata)
        self._small_writes: list[Callable[[], Any]] = []
        if job.client is not None and job.share(folder):
            job.client = None  # only this process can write there

    def room_for_block(self, overhead: int = 0) -> float:
        """The bytes that one block of the source may take in a writing task."""
        return max(MB, min(256 * MB, (self.job.room / self.job.threads - overhead - 24 * MB) / BLOCK_COPIES))

    def start_array(self, name: str, height: int, chunks: tuple[int, int], dtype: Any) -> TileArray:
        return TileArray(self.folder / name, (height, 0), chunks, dtype)

    def chunks_for(self, matrix: Matrix) -> tuple[int, int]:
        source_grain = (grain(matrix, 0), grain(matrix, 1))
        return choose_chunks(matrix.shape, matrix.dtype.itemsize, self.room_for_block(matrix.overhead), source_grain)

    def finish_array(self, name: str, array: TileArray, dims: tuple[str, str] | None = None) -> None:
        """Enter an array whose chunks are written. Its zarr metadata are written at the commit."""
        parent, _, own = name.rpartition("/")
        if parent and not any(other.startswith(f"{parent}/") for other in self.metadata["arrays"]):
            self._small_writes.append(functools.partial((self.folder / parent).write, ROOT, group_metadata({})))
        if self.earlier is None or name not in self.earlier:
            self._small_writes.append(functools.partial(array.write_metadata, dims or (f"{own}_row", f"{own}_column")))
        else:  # whatever else the user has put there stays
            about = json.dumps({**self.earlier.describe([name])[0], "shape": array.shape}, indent=2).encode()
            self._small_writes.append(functools.partial(array.folder.write, ROOT, about, durable=True))
        self.metadata["arrays"][name] = array.shape

    def write_matrix(self, name: str, matrix: Matrix, dims: tuple[str, str] | None = None) -> None:
        empty = self.start_array(name, matrix.shape[0], self.chunks_for(matrix), matrix.dtype)
        if self.folder.remote and matrix.nbytes < _SMALL_BYTES / 8:
            self._write_small(name, empty, matrix.load(), dims)
        else:
            self.finish_array(name, empty.extended(matrix, self.job, f"Writing {name}"), dims)

    def write_array(self, name: str, array: np.ndarray) -> None:
        height, width = array.shape
        chunks = (max(1, min(height, 2**18 // max(1, width))), max(1, min(width, 2**18)))
        self._write_small(name, self.start_array(name, height, chunks, array.dtype), array, None)

    def _write_small(self, name: str, empty: TileArray, array: np.ndarray, dims: tuple[str, str] | None) -> None:
        self._small_writes.append(functools.partial(empty.extended, Dense(array), None))
        self.finish_array(name, TileArray(empty.folder, array.shape, empty.chunks, empty.dtype), dims)

    def _write_root(self, metadata: dict[str, Any]) -> None:
        """Write the group's metadata, with ours first, where `_Unchanged` looks. Consolidated metadata go."""
        others = {} if self.earlier is None else self.earlier.attributes
        attributes = {"bigdmd": metadata} | {name: value for name, value in others.items() if name != "bigdmd"}
        self.folder.write(ROOT, group_metadata(attributes), durable=self.earlier is not None)

    def commit(self, **metadata: Any) -> None:
        self.job.unshare(self.folder)
        if self.earlier is not None:
            self._write_root({**self.earlier.metadata, "appending": self.metadata["arrays"]["states"][1]})
        list(overlapped(lambda write: write(), self._small_writes, MOST_REQUESTS if self.folder.remote else 1))
        self.metadata.pop("appending", None)
        self._write_root(self.metadata | metadata | {"version": VERSIONS[self.metadata["kind"]]})


@contextlib.contextmanager
def drafting(folder: Folder, kind: str, overwrite: bool, job: Job) -> Iterator[Draft]:
    """Give a draft of a new store, and publish it at `folder` if the block ends without an error."""
    with publishing(folder, overwrite) as place:
        yield Draft(place, kind, job)


def own_states_behind(array: Any, axis: int) -> Matrix | None:
    """Our own faster reader for a dask array that is `from_zarr` of a local store's states. Otherwise None."""
    source = zarr_behind(array) if is_dask(array) and axis == 1 else None
    if source is None or (root := local_root(source.store)) is None:
        return None
    folder = Folder(os.path.join(root, source.path))
    with contextlib.suppress(BigDMDError, KeyError):
        archive = Archive(folder.parent, "snapshots")
        if os.path.basename(folder.path) == "states" and not archive.is_foreign("states"):
            return tiles if (tiles := archive.tiles("states")).shape == array.shape else None
    return None
