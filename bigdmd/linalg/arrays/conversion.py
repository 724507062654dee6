"""Between lazy matrices and the arrays that users have: NumPy, zarr, HDF5, xarray and dask."""

from __future__ import annotations

import math
import os
import uuid
from typing import Any

import numpy as np

from bigdmd.errors import BigDMDError
from bigdmd.linalg.arrays.dask_arrays import DaskField, dense_chunks
from bigdmd.linalg.arrays.dask_pickles import packed
from bigdmd.linalg.arrays.fields import Field, mapping_of, plain_values
from bigdmd.linalg.arrays.guarding import is_dask
from bigdmd.linalg.blocks import block_spans
from bigdmd.linalg.matrix import Dense, Matrix, length
from bigdmd.runtime import cluster
from bigdmd.runtime.memory import MB


def _unwrapped(array: Any) -> Any:
    """The dask array in an xarray, if it has one."""
    return array.data if hasattr(array, "dims") and hasattr(array, "variable") and array.chunks is not None else array


def as_array(array: Any, name: str) -> Any:
    """`array` if it can be sliced like a NumPy array of numbers, else a NumPy array made from it."""
    given = array = _unwrapped(array)
    if hasattr(array, "to_dask_array"):
        raise BigDMDError(
            f"{name} is a dask DataFrame or Series. Pass {name}.compute() if that fits in memory, or else "
            f"{name}.to_dask_array(lengths=True).T."
        )
    if not all(hasattr(array, needed) for needed in ("shape", "dtype", "__getitem__")) or hasattr(array, "iloc"):
        try:
            array = np.asarray(array)
        except ValueError as error:
            raise BigDMDError(f"{name} is not a rectangular array: {error}") from error
        except TypeError:  # its columns have no type in common
            array = np.empty(0, object)
    if hasattr(array, "toarray"):
        raise BigDMDError(f"{name} is a sparse matrix. Pass a dense array: {name}.toarray().")
    if np.dtype(array.dtype).kind not in "biufc":
        raise BigDMDError(f"{name} must be an array of numbers, not of {array.dtype}.{_way_to_numbers(given, name)}")
    if any(math.isnan(size) for size in array.shape):
        raise BigDMDError(f"{name} has chunks of unknown size. Call its compute_chunk_sizes() first.")
    return array


def _way_to_numbers(given: Any, name: str) -> str:
    """A remedy for something that was given in place of an array, if one is known."""
    if isinstance(given, str | os.PathLike):
        return " Files, and the names in them, go to open_snapshots."
    is_a_table = hasattr(given, "to_pandas") and not hasattr(given, "dims")
    return f" Pass {name}.to_pandas()." if is_a_table else ""


def in_memory(array: Any) -> Any:
    """A dask array, or an xarray around one, computed where the call's `client` says. Anything else stays as it is."""
    lazy = _unwrapped(array)
    if not is_dask(lazy):
        return array
    client = cluster.client_of_this_call()
    if cluster.futures_in(lazy) or (client is not None and not packed(lazy).possible):
        client = None  # only the cluster that holds its chunks can compute it, or only this process
    values = plain_values(cluster.compute(dense_chunks(lazy), client))
    return values if lazy is array else array.copy(data=values)


def as_matrix(array: Any, column_axis: int = -1) -> Matrix:
    """One axis of an array as the columns, and the others, flattened in C order, as the rows."""
    column_axis %= len(array.shape)
    if type(array) is np.ndarray and array.ndim == 2 and mapping_of(array) is None:
        return Dense(array if column_axis else array.T)
    return (DaskField if is_dask(array) else Field)(array, column_axis)


class _Sliceable:
    """A lazy matrix with the interface that `dask.array.from_array` expects."""

    ndim = 2

    def __init__(self, matrix: Matrix) -> None:
        self.matrix, self.shape, self.dtype = matrix, matrix.shape, matrix.dtype

    def __getitem__(self, key: Any) -> np.ndarray:
        block = self.matrix[key].load()
        return block if block.flags.owndata else block.copy()  # the user may write to it


def to_dask(matrix: Matrix, spans: tuple[list[slice], list[slice]] | None = None) -> Any:
    """A dask array whose chunks are read on demand."""
    import dask.array

    if 0 in matrix.shape:
        return dask.array.zeros(matrix.shape, dtype=matrix.dtype)
    return dask.array.from_array(
        _Sliceable(matrix),
        chunks=tuple(tuple(map(length, along)) for along in spans or block_spans(matrix, 32 * MB)),
        name=f"bigdmd-{uuid.uuid4().hex}",
        getitem=_read_chunk,
        meta=np.empty((0, 0), matrix.dtype),
    )


def _read_chunk(source: _Sliceable, key: Any, asarray: bool = True, lock: Any = None) -> np.ndarray:
    return source[key]
