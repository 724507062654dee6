"""Users' dask arrays as lazy matrices.

A chunk is computed inside the task that wants it, so that the scheduler never holds the data. An array whose
chunks share work, or live on a cluster, is left to dask's own scheduler.
"""

from __future__ import annotations

import functools
import itertools
import uuid
from typing import Any

import numpy as np

from bigdmd.linalg.arrays.dask_pickles import Sending, packed, unpacked
from bigdmd.linalg.arrays.dask_tasks import LazyTasks
from bigdmd.linalg.arrays.fields import Box, Field, plain_values
from bigdmd.linalg.arrays.guarding import guarded
from bigdmd.linalg.matrix import Matrix, leaves, overlaps
from bigdmd.runtime import cluster

# A chunk may need this many times its part of the graph, as with the neighbours in a finite difference.
_SHARED_WORK = 4
_LARGEST_SERIES = 2**25


class DaskField(Field):
    """A dask array as a lazy matrix. A read computes only the chunks that it meets."""

    def __init__(self, array: Any, column_axis: int) -> None:
        super().__init__(array, column_axis)
        self.persisted = bool(cluster.futures_in(self._graph.listed))

    def __getstate__(self) -> dict[str, Any]:
        left_out = {"starts", "_graph", "in_whole_series"}
        if self.portable:  # it is loaded where it is used, since a scheduler need not see its stores
            left_out.add("array")
        return {name: value for name, value in super().__getstate__().items() if name not in left_out}

    def __getattr__(self, name: str) -> Any:
        if name != "array" or "_pickled" not in vars(self):
            raise AttributeError(name)
        self.array = unpacked(self._pickled.content)
        return self.array

    @functools.cached_property
    def starts(self) -> list[np.ndarray]:
        return [np.cumsum([0, *chunks]) for chunks in self.array.chunks]

    @functools.cached_property
    def _pickled(self) -> Sending:
        return Sending(b"", True, False) if self.persisted else packed(self.array)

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
    def _graph(self) -> LazyTasks:
        return LazyTasks(self.array.__dask_graph__())

    @functools.cached_property
    def self_contained(self) -> bool:
        """Whether each chunk can be computed by itself.

        It cannot if it needs much of the graph (a mean over all chunks, say) or lives on a cluster.
        """
        if self.persisted:
            return False
        assert self.edges is not None
        share = len(self._graph) / self.array.npartitions
        for place in (0, 0.5, 1):
            indices = (int(place * (len(edges) - 2)) for edges in self.edges)
            box = tuple(slice(edges[index], edges[index + 1]) for edges, index in zip(self.edges, indices, strict=True))
            keys = [(self.array.name, *index) for index, _, _ in self._chunks_in(box)]
            if len(self._graph.needed_for(keys)) > _SHARED_WORK * max(1, share) * len(keys):
                return False
        return True

    @functools.cached_property
    def in_whole_series(self) -> DaskField | None:
        """This field in chunks that span all times, if those are small and self-contained; otherwise None.

        That suits an array from which the mean over time was subtracted, say.
        """
        field = DaskField(self.array, self.column_axis)
        assert field.edges is not None
        field.edges[self.column_axis] = np.array([0, self.shape[1]])
        return field if field.chunk_bytes <= _LARGEST_SERIES and field.self_contained else None

    def _chunks_in(self, box: Box) -> list[Any]:
        """For each chunk that a box meets: its index, the part of it that is wanted, and where that goes in the box."""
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
        """Compute a box's chunks in one graph, so that shared work is done once. Each is dropped once it is copied."""
        from dask.local import get_sync

        def copy(inside: Box, place: Box, chunk: Any) -> None:
            target[place] = plain_values(chunk)[inside]

        name = f"bigdmd-{uuid.uuid4().hex}"
        copies = {
            (name, *index): (functools.partial(copy, inside, place), (self.array.name, *index))
            for index, inside, place in self._chunks_in(box)
        }
        get_sync({**self._graph.needed_for([key for _, key in copies.values()]), **copies}, list(copies), callbacks=[])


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
    """The field as a 2-D dask array with the shape of its matrix."""
    return np.moveaxis(_with_plain_chunks(field.array), field.column_axis, -1).reshape(field.shape)


def dask_fields_in(matrix: Matrix) -> list[DaskField]:
    return [leaf for leaf in leaves(matrix) if isinstance(leaf, DaskField)]
