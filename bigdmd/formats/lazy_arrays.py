"""Arrays that are read from their files only when they are sliced, and views of those."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from bigdmd.linalg.arrays.conversion import in_memory
from bigdmd.linalg.arrays.fields import Box, Field, chunks_of, plain_values


def read_whole(array: Any) -> np.ndarray:
    """All the values of any sliceable array, in memory."""
    if isinstance(array, np.ndarray):
        return plain_values(array)
    return plain_values(in_memory(array[tuple(slice(0, size) for size in array.shape)]))


class FileArray:
    """An array that opens its file for each read, so that it holds no handle and can go to a worker."""

    shape: tuple[int, ...]
    dtype: np.dtype
    chunks: tuple[int, ...] | None = None
    portable = True
    remote = False
    fortran = False
    held_bytes = 0

    def __getitem__(self, box: Box) -> np.ndarray:
        raise NotImplementedError


class View(FileArray):
    """A lazy array made from another sliceable one, whose chunks and other ways of being read it takes over."""

    def __init__(self, source: Any) -> None:
        self.source, self.shape, self.dtype = source, tuple(source.shape), np.dtype(source.dtype)
        self.fortran, self.held_bytes = getattr(source, "fortran", False), getattr(source, "held_bytes", 0)
        if self.shape:
            as_field = Field(source, 0)
            self.portable, self.remote = as_field.portable, as_field.remote
        self.chunks = chunks_of(source)


class OneColumn(View):
    """A lazy array whose last axis has length 1, without that axis."""

    def __init__(self, source: Any) -> None:
        super().__init__(source)
        self.shape, self.chunks = self.shape[:-1], self.chunks and self.chunks[:-1]

    def __getitem__(self, box: Box) -> np.ndarray:
        return np.asarray(self.source[(*box, slice(0, 1))][..., 0])


class Computed(FileArray):
    """A function of whole arrays, which are read anew for any part of it. It suits one snapshot."""

    def __init__(self, function: Callable[..., np.ndarray], sources: Sequence[Any], shape: tuple[int, ...]) -> None:
        self.function, self.sources, self.shape, self.chunks = function, sources, shape, shape
        self.dtype = np.result_type(np.float32, *(source.dtype for source in sources))
        self.portable = all(View(source).portable for source in sources)
        self.held_bytes = 8 * sum(math.prod(source.shape) for source in sources)
        self.held_bytes += max((getattr(source, "held_bytes", 0) for source in sources), default=0)

    def __getitem__(self, box: Box) -> np.ndarray:
        whole = self.function(*map(read_whole, self.sources))
        return np.asarray(whole.reshape(self.shape)[box], self.dtype)


def computed(function: Callable[..., np.ndarray], sources: Sequence[Any], shape: tuple[int, ...]) -> Any:
    """The function's values in this shape: at once if the sources are in memory, and else when they are read."""
    if all(isinstance(source, np.ndarray) for source in sources):
        return function(*sources).reshape(shape)
    return Computed(function, sources, shape)


def reshaped(array: Any, shape: tuple[int, ...]) -> Any:
    """The array in another shape, without reading it if it is lazy."""
    if tuple(array.shape) == shape:
        return array
    if tuple(array.shape) == (*shape, 1) and not isinstance(array, np.ndarray):
        return OneColumn(array)
    return computed(np.asarray, [array], shape)
