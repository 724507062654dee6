"""Users' dask arrays as lazy matrices.

A chunk is computed inside the task that wants it, so that the scheduler never holds the data. An array whose
chunks share work, or live on a cluster, is left to dask's own scheduler.
"""

from __future__ import annotations

import functools
import io
import itertools
import os
import pickle
import uuid
from typing import Any, NamedTuple

import numpy as np

from bigdmd.errors import BigDMDError
from bigdmd.linalg.fields import Box, Field, plain_values
from bigdmd.linalg.guarding import guarded, local_root
from bigdmd.linalg.guarding import is_dask as is_dask
from bigdmd.linalg.matrix import Matrix, overlaps
from bigdmd.runtime import cluster

# A graph that pickles to more than this holds data, and is not sent with each task.
_LARGEST_PICKLE = 2**22
# A chunk may need this many times its part of the graph, as with the neighbours in a finite difference.
_SHARED_WORK = 4
_LARGEST_SERIES = 2**25


class _TooLarge(Exception):
    pass


class _Pickled(io.BytesIO):
    """An array's pickle, in which a local zarr store has its absolute path, and must exist when it is loaded.

    `remote` says if a store is at a URL.
    """

    def __init__(self, array: Any) -> None:
        import cloudpickle

        super().__init__()
        self.remote = False
        pickled = self

        class Pickler(cloudpickle.Pickler):
            def reducer_override(self, value: Any) -> Any:
                if type(value).__module__.startswith("zarr.storage"):
                    if (root := local_root(value)) is not None:
                        return _local_store, (root,)
                    pickled.remote |= hasattr(value, "fs")
                return super().reducer_override(value)

        Pickler(self, protocol=pickle.HIGHEST_PROTOCOL).dump(array)

    def write(self, part: Any) -> int:
        if self.tell() + memoryview(part).nbytes > _LARGEST_PICKLE:
            raise _TooLarge
        return super().write(part)


def _local_store(root: str) -> Any:
    from zarr.storage import LocalStore

    if not os.path.isdir(root):
        raise BigDMDError(f"A worker cannot see {root}, which a dask array reads. Put it where all workers can.")
    return LocalStore(root, read_only=True)


class _Sending(NamedTuple):
    """An array's pickle if that is small, whether it can be pickled at all, and whether it reads from a URL."""

    content: bytes
    possible: bool
    remote: bool


class DaskField(Field):
    def __init__(self, array: Any, column_axis: int) -> None:
        super().__init__(array, column_axis)
        self.starts = [np.cumsum([0, *chunks]) for chunks in array.chunks]
        self.persisted = bool(cluster.futures_in(array))

    def __getstate__(self) -> dict[str, Any]:
        state = {name: value for name, value in vars(self).items() if name not in ("_graph", "in_whole_series")}
        if self.portable:  # it is loaded where it is used, since a scheduler need not see its stores
            state.pop("array", None)
        return state

    def __getattr__(self, name: str) -> Any:
        if name != "array" or "_pickled" not in vars(self):
            raise AttributeError(name)
        self.array = pickle.loads(self._pickled.content)  # our own pickle of the user's array, not a user's file
        return self.array

    @functools.cached_property
    def _pickled(self) -> _Sending:
        if self.persisted:
            return _Sending(b"", True, False)
        try:
            pickled = _Pickled(self.array)
        except _TooLarge:
            return _Sending(b"", True, False)
        except Exception:  # whatever an open file or a lock in the graph raises
            return _Sending(b"", False, False)
        return _Sending(pickled.getvalue(), True, pickled.remote)

    @property
    def portable(self) -> bool:
        return bool(self._pickled.content)

    @property
    def picklable(self) -> bool:
        return self._pickled.possible

    @property
    def remote(self) -> bool:
        return self._pickled.remote

    @property
    def overhead(self) -> int:
        return self._decoding_bytes()

    @functools.cached_property
    def _graph(self) -> dict[Any, Any]:
        return dict(self.array.__dask_graph__())

    def _tasks_for(self, keys: list[Any]) -> dict[Any, Any]:
        from dask.optimization import cull

        return dict(cull(self._graph, keys)[0])

    @functools.cached_property
    def self_contained(self) -> bool:
        """False if a chunk needs much of the graph (a mean over all chunks, say) or lives on a cluster."""
        if self.persisted:
            return False
        assert self.edges is not None
        share = len(self._graph) / self.array.npartitions
        for place in (0, 0.5, 1):
            indices = (int(place * (len(edges) - 2)) for edges in self.edges)
            box = tuple(slice(edges[index], edges[index + 1]) for edges, index in zip(self.edges, indices, strict=True))
            keys = [(self.array.name, *index) for index, _, _ in self._chunks_in(box)]
            if len(self._tasks_for(keys)) > _SHARED_WORK * max(1, share) * len(keys):
                return False
        return True

    @functools.cached_property
    def in_whole_series(self) -> DaskField | None:
        """The same, read for all times at once, if that is what makes it self-contained: an anomaly, say."""
        field = DaskField(self.array, self.column_axis)
        assert field.edges is not None
        field.edges[self.column_axis] = np.array([0, self.shape[1]])
        return field if field.chunk_bytes <= _LARGEST_SERIES and field.self_contained else None

    def _chunks_in(self, box: Box) -> list[Any]:
        """For each: its index, the part of it that is wanted, and where that goes."""
        return [tuple(zip(*each, strict=True)) for each in itertools.product(*map(overlaps, self.starts, box))]

    def _fill(self, target: np.ndarray, box: Box) -> None:
        if self.persisted:
            target[...] = cluster.compute(_with_plain_chunks(self.array[box]))
            return
        if self.remote and self.self_contained:
            super()._fill(target, box)
        else:
            self._copy(target, box)

    def _copy(self, target: np.ndarray, box: Box) -> None:
        """The chunks together, so that what they share is done once. Each is dropped as soon as it is copied."""
        from dask.local import get_sync

        def copy(inside: Box, place: Box, chunk: Any) -> None:
            target[place] = plain_values(chunk)[inside]

        name = f"bigdmd-{uuid.uuid4().hex}"
        copies = {
            (name, *index): (functools.partial(copy, inside, place), (self.array.name, *index))
            for index, inside, place in self._chunks_in(box)
        }
        get_sync({**self._tasks_for([key for _, key in copies.values()]), **copies}, list(copies), callbacks=[])


def zarr_behind(array: Any) -> Any:
    """The zarr array of which a dask array is nothing but `from_zarr`; otherwise None."""
    layers = getattr(array.__dask_graph__(), "layers", {})
    if len(layers) != 2 or not array.name.startswith("from-zarr-"):
        return None
    (source,) = (layer for name, layer in layers.items() if name != array.name)
    values = [getattr(value, "value", value) for value in source.values()] if len(source) == 1 else []
    return next(
        (each for each in values if type(each).__module__.startswith("zarr") and each.shape == array.shape), None
    )


def dense_chunks(array: Any) -> Any:
    """The array as dask's own scheduler is to compute it: its stores guarded, its chunks dense, NaN where masked."""
    return _with_plain_chunks(guarded(array))


def _with_plain_chunks(array: Any) -> Any:
    if type(array._meta) is np.ndarray:
        return array
    dtype = np.result_type(array.dtype, np.float32) if np.ma.isMaskedArray(array._meta) else array.dtype
    return array.map_blocks(plain_values, dtype=dtype, meta=np.empty((0,) * array.ndim, dtype))


def as_rows_and_columns(field: DaskField) -> Any:
    return np.moveaxis(_with_plain_chunks(field.array), field.column_axis, -1).reshape(field.shape)


def dask_fields_in(matrix: Matrix) -> list[DaskField]:
    return (
        [matrix] if isinstance(matrix, DaskField) else [each for part in matrix.parts for each in dask_fields_in(part)]
    )
