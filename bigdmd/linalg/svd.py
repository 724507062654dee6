"""The SVD of a matrix that does not fit in memory."""

from __future__ import annotations

import dataclasses
import functools
import math
from typing import Any

import numpy as np

from bigdmd import checks
from bigdmd.docstrings import with_shared_text
from bigdmd.errors import BigDMDError, warn
from bigdmd.linalg.arrays.conversion import as_array, as_matrix, to_dask
from bigdmd.linalg.factorisation.one_read import Factorization, doubt_about, factor
from bigdmd.linalg.factorisation.request import FIRST_LIMIT, Request
from bigdmd.linalg.factorisation.strategies import is_cheap, leading
from bigdmd.linalg.finite import Finite
from bigdmd.linalg.jobs.running import resources_among, run_job
from bigdmd.linalg.jobs.sharing import copied_bytes, share
from bigdmd.linalg.matrix import Matrix
from bigdmd.linalg.stored import lasting
from bigdmd.runtime.folder import PathLike
from bigdmd.runtime.job import Job
from bigdmd.runtime.memory import Size

# Rounding to single precision changes an array by less than this share of its norm.
SINGLE_ROUNDING = 5e-8


def precision_of(dtype: Any) -> float:
    """The relative size under which data of this type hold only rounding."""
    dtype = np.dtype(dtype)
    return max(1e-13, 2 * float(np.finfo(dtype).eps)) if dtype.kind in "fc" else 1e-13


def default_tolerance(precision: float) -> float:
    return max(1e-10, 4 * precision)


class SVD(tuple[Any, np.ndarray, Any]):
    """(U, s, Vh). `error` is ‖A − U diag(s) Vh‖ / ‖A‖ in the Frobenius norm."""

    error: float

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy must not point at scratch space, which goes when the original does."""
        import dask.array

        left, right = (
            dask.array.from_array(each, name=False) for each in dask.compute(self[0], self[2], scheduler="sync")
        )
        return SVD, ((left, self[1], right),), {"error": self.error}


@with_shared_text
def svd(
    matrix: Any,
    tol: float | None = None,
    rank: int | None = None,
    method: str = "randomized",
    *,
    memory: Size | None = None,
    client: Any = None,
    threads: int | None = None,
    scratch: PathLike | None = None,
    storage_options: dict[str, Any] | None = None,
    seed: int = 0,
    progress: bool = False,
) -> SVD:
    """The leading singular values and vectors of a matrix that need not fit in memory.

    Parameters
    ----------
    matrix : (n, m) array
        A NumPy, dask, zarr or xarray array in any chunks, tall or wide.
    tol : float, optional
        Keep the singular values above this times the largest. By default 1e-10, or just above the rounding of
        data in lower precision.
    rank : int, optional
        In place of `tol`, how many to keep.
    method : str, default "randomized"
        `"randomized"` finds its own rank and probes its residual. `"tsqr"` is exact, but holds a square of the
        shorter side.
    {resources}

    Returns
    -------
    (U, s, Vh)
        U (n, k) and Vh (k, m) are dask arrays backed by scratch space, and s (k,) is a NumPy array. The tuple's
        `error` is the relative residual ‖A − U diag(s) Vh‖ / ‖A‖ in the Frobenius norm.

    Raises
    ------
    BigDMDError
        If the matrix is empty, not 2-D or not finite, both `tol` and `rank` are given, or `memory` is too low.

    Warns
    -----
    BigDMDWarning
        If `rank` is more than the matrix holds, or the last values may be inaccurate.

    Examples
    --------
    >>> U, s, Vh = bigdmd.svd(np.outer([3.0, 4.0, 0.0], [1.0, 0.0]))
    >>> U.shape, s.round(6), Vh.shape
    ((3, 1), array([5.]), (1, 2))
    """
    checks.one_of("method", method, ("randomized", "tsqr"))
    checks.not_both(tol=tol, rank=rank)
    array = as_array(matrix, "matrix")
    if len(array.shape) != 2 or 0 in array.shape:
        raise BigDMDError(f"svd needs a matrix with rows and columns, not an array of shape {array.shape}.")
    source: Matrix = Finite(as_matrix(array), _describe_non_finite)
    precision, short = precision_of(source.dtype), min(source.shape)
    if rank is not None:
        rank, cut = checks.whole("rank", rank), 0.0
    else:
        cut = default_tolerance(precision) if tol is None else checks.fraction("tol", tol)
    # Three digits under the cut, but not into the data's own rounding unless the cut is there too.
    rounding = precision / 10 if precision <= 1e-13 else precision
    floor = min(rounding, cut / 4 or math.inf)
    tolerance = max(cut / 1000, floor)
    limit = FIRST_LIMIT if rank is None else max(2 * rank, rank + 32) + 16
    request = Request(0, short, cut, rank) if method == "tsqr" else Request(tolerance, limit, cut, rank)
    work = functools.partial(_factored, source, request, method)
    found = run_job(work, source, resources_among(locals()))
    if rank is not None and len(found.values) < rank:
        warn(f"rank={rank} is more than the matrix holds; it is capped at {len(found.values)}.")
    if doubt := doubt_about(found):
        warn(f"{doubt}A higher rank, or method='tsqr', is more accurate.")
    result = SVD((to_dask(found.left), found.values, to_dask(found.right)))
    result.error = found.relative_error
    return result


def _factored(source: Matrix, request: Request, method: str, job: Job) -> Factorization:
    whole = dataclasses.replace(request, limit=min(source.shape))
    if is_cheap(source.shape) and job.fits(whole.tiling(source, job).task_bytes):
        request = whole
    task_bytes = request.tiling(source, job).task_bytes
    job.require(task_bytes, f"The {method} SVD of a {source.shape[0]:,} × {source.shape[1]:,} matrix")
    job.reserve_scratch(request.leading_scratch_bytes(source, job) + copied_bytes(source, job), task_bytes)
    source = share(source, job, "matrix")
    found = factor(source, request, job, "svd", "TSQR") if method == "tsqr" else _adapt(source, request, job)
    return dataclasses.replace(found, left=lasting(found.left, job, "left"), right=lasting(found.right, job, "right"))


def _adapt(matrix: Matrix, request: Request, job: Job) -> Factorization:
    """The randomized SVD, repeated with a wider basis until the cut falls well inside that."""
    while True:
        found = leading(matrix, request, job, "svd", "Randomized SVD")
        if found.passes == 1 or request.rank is not None or request.limit >= min(2 * len(found.values), *matrix.shape):
            return found
        request = Request(request.tolerance, 4 * request.limit, request.cut)


def _describe_non_finite(row: int, column: int, value: Any) -> str:
    return f"The matrix holds {value} in row {row}, column {column}. Replace or remove it."
