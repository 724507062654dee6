"""Householder QR by LAPACK's recursive `geqrt`, which is several times faster than `geqrf` on tall blocks.

SciPy's Python wrapper of it holds the GIL. Its Cython table gives the same routine to ctypes, which does not.
"""

from __future__ import annotations

import ctypes
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from bigdmd.linalg.matrix import working_dtype


@functools.cache
def _routine(name: str) -> Any:
    from scipy.linalg import cython_lapack

    capsule = cython_lapack.__pyx_capi__[name]
    name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
    address_of = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
        ("PyCapsule_GetPointer", ctypes.pythonapi)
    )
    return ctypes.CFUNCTYPE(None)(address_of(capsule, name_of(capsule)))


def _call(name: str, dtype: np.dtype, *arguments: Any) -> None:
    def pointer(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            return ctypes.c_void_p(value.ctypes.data)
        # Little-endian and zero above 32 bits, so it reads alike as either integer width of LAPACK.
        return value if isinstance(value, bytes) else ctypes.byref(ctypes.c_int64(value))

    status = ctypes.c_int64(0)
    _routine(("z" if dtype.kind == "c" else "d") + name)(*map(pointer, arguments), ctypes.byref(status))
    if status.value:
        raise RuntimeError(f"LAPACK's {name} refused an argument (status {status.value}).")


class Householder(NamedTuple):
    """A = QR, with R in the upper triangle of `packed` and Q as block reflectors."""

    packed: np.ndarray
    blocks: np.ndarray

    @property
    def triangle(self) -> np.ndarray:
        return np.triu(self.packed[: min(self.packed.shape)])

    def expand(self, small: np.ndarray) -> np.ndarray:
        """Q @ small, without forming Q."""
        packed, blocks = np.asfortranarray(self.packed), np.asfortranarray(self.blocks)
        height, count, width = len(packed), min(packed.shape), small.shape[1]
        # The transpose is computed, smallᵀ Qᵀ, so that the result's rows are contiguous.
        result = np.zeros((height, width), packed.dtype)
        result[:count] = small.conj()
        if count and width:
            step, transpose = len(blocks), b"C" if packed.dtype.kind == "c" else b"T"
            work = np.empty(step * width, packed.dtype)
            reflectors = (count, step, packed, height, blocks, step)
            _call("gemqrt", packed.dtype, b"R", transpose, width, height, *reflectors, result, width, work)
        return np.conjugate(result, out=result) if packed.dtype.kind == "c" else result


def householder(pieces: Sequence[np.ndarray]) -> Householder:
    """QR of the pieces stacked; narrower ones are padded with zero columns."""
    height, width = sum(map(len, pieces)), max(piece.shape[1] for piece in pieces)
    packed = np.empty((height, width), working_dtype(*(piece.dtype for piece in pieces)), order="F")
    top = 0
    for piece in pieces:
        # In short runs of rows a transposing copy stays in the cache.
        run = max(1, len(piece)) if piece.strides[0] < piece.strides[1] else 256
        for start in range(0, len(piece), run):
            part = piece[start : start + run]
            packed[top + start : top + start + len(part), : piece.shape[1]] = part
        packed[top : top + len(piece), piece.shape[1] :] = 0
        top += len(piece)
    count = min(height, width)
    step = max(1, min(count, 32 if width < 400 else 96))
    blocks = np.zeros((step, count), packed.dtype, order="F")
    if count:
        work = np.empty(step * width, packed.dtype)
        _call("geqrt", packed.dtype, height, width, step, packed, height, blocks, step, work)
    return Householder(packed, blocks)


def orthonormal_rows(rows: np.ndarray) -> np.ndarray:
    """Orthonormal rows that span the given ones."""
    factors = householder([rows.T])
    return factors.expand(np.eye(min(rows.shape))).T


def dense_svd(matrix: np.ndarray, *, full: bool = False) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """LAPACK's fast SVD, or its slower and surer one where that does not converge."""
    try:
        return np.linalg.svd(matrix, full_matrices=full)
    except np.linalg.LinAlgError:
        import scipy.linalg

        return scipy.linalg.svd(matrix, full_matrices=full, lapack_driver="gesvd")


def norm(array: np.ndarray) -> float:
    """The Frobenius norm, also where the squares would overflow or underflow."""
    with np.errstate(over="ignore", under="ignore"):
        value = float(np.linalg.norm(array))
    if 1e-140 < value < 1e140 or not array.size:
        return value
    largest = float(np.abs(array).max())
    return largest * float(np.linalg.norm(array / largest)) if 0 < largest < np.inf else largest
