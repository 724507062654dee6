"""What to do when the rank is not known: try once, widen the basis, or iterate for the leading directions.

The iteration's start depends on the seed and the shape alone, so the chunks and the workers change only the rounding.
"""

from __future__ import annotations

import dataclasses
import functools

import numpy as np

from bigdmd.linalg.factor import Factorization, factor, prepare, staging_name
from bigdmd.linalg.householder import householder, orthonormal_rows
from bigdmd.linalg.matrix import Matrix, adjoint, spans_between, working_dtype
from bigdmd.linalg.request import Request
from bigdmd.linalg.row_space import RankExceeded
from bigdmd.runtime.job import Job
from bigdmd.runtime.scratch import Scratch
from bigdmd.runtime.threads import stop_if_cancelled

FEWEST_ITERATIONS, MOST_ITERATIONS = 3, 8
_SETTLED = 2e-3
# Values this close to the last one belong to the noise, whose directions never settle.
_ABOVE_NOISE = 1.15
_OPERATIONS_PER_CORE_SECOND = 2e10
_MINUTES_WORTH_A_WARNING = 10


def once(matrix: Matrix, request: Request, job: Job, name: str, label: str) -> Factorization:
    """One pass, announced if it is long. Raises RankExceeded if `request.limit` is too low."""
    _announce(matrix.shape, request.limit, job, label)
    return factor(matrix, request, job, f"{name}/once-{request.limit}", label)


def leading(matrix: Matrix, request: Request, job: Job, name: str, label: str) -> Factorization:
    """In one pass if `request.limit` directions meet the tolerance; otherwise the best that so many can do."""
    try:
        result = once(matrix, request, job, name, label)
    except RankExceeded:
        passes = f"{FEWEST_ITERATIONS + 1} to {MOST_ITERATIONS + 1}"
        job.tell(f"{label}: the rank is above {request.limit}, so the data will be read {passes} more times")
        _announce(matrix.shape, request.limit, job, label, 2 * MOST_ITERATIONS)
        wide = matrix.shape[1] > matrix.shape[0]
        result = _iterate(matrix.T if wide else matrix, request, job, f"{name}/best-{request.limit}", label)
        result = result.T if wide else result
    job.scratch.drop(staging_name(name))
    return result


def widening(matrix: Matrix, request: Request, job: Job, name: str, label: str) -> Factorization:
    """Meet the tolerance however many directions that takes, as far as memory allows."""
    while True:
        try:
            return once(matrix, request, job, name, label)
        except RankExceeded:
            request = dataclasses.replace(request, limit=4 * request.limit)


def factor_work(shape: tuple[int, int], rank: int) -> float:
    """The floating-point operations of one factorisation, roughly."""
    rank = min(rank, *shape)
    return 2.0 * shape[0] * shape[1] * rank + 4.0 * max(shape) * rank**2 + 20.0 * rank**3


def _announce(shape: tuple[int, int], rank: int, job: Job, label: str, repeats: int = 1) -> None:
    minutes = repeats * factor_work(shape, rank) / (job.workers * _OPERATIONS_PER_CORE_SECOND) / 60
    if minutes > _MINUTES_WORTH_A_WARNING:
        job.warn(
            f"{label}: a {shape[0]:,} × {shape[1]:,} matrix of rank up to {min(rank, *shape):,} may take about "
            f"{minutes:,.0f} minutes here. A lower state_rank with method='compressed', or more workers, is faster."
        )


def _iterate(matrix: Matrix, request: Request, job: Job, name: str, label: str) -> Factorization:
    progress = job.scratch.recall(f"{name}-basis/progress") or {"passes": 0, "values": None, "settled": False}
    if progress["passes"] == 0:
        start = np.random.default_rng(job.seed).standard_normal((request.limit, matrix.shape[1]))
        job.scratch.put(f"{name}-basis/0", orthonormal_rows(start).astype(working_dtype(matrix.dtype)))
        del start
    while not progress["settled"]:
        source, tiling = prepare(matrix, request, job, name)
        passes = progress["passes"] + 1
        step = functools.partial(_multiply_band, source, tiling.columns, job.scratch, f"{name}-basis/{passes - 1}")
        product = job.map(f"{label}, pass {passes}", step, tiling.bands, tiling.task_bytes, merge=sum)[0]
        # Householder QR treats each row to its own scale, so from the second pass on the weak
        # directions are not lost under the square of the strong ones.
        factors = householder([product.T])
        job.scratch.put(f"{name}-basis/{passes}", factors.expand(np.eye(request.limit)).T)
        values = np.sqrt(np.linalg.svd(factors.triangle, compute_uv=False))
        del product, factors
        settled = passes >= FEWEST_ITERATIONS and _have_settled(values, np.array(progress["values"]))
        progress = {
            "passes": passes,
            "values": values.tolist(),
            "settled": settled or passes == MOST_ITERATIONS,
        }
        job.scratch.note(f"{name}-basis/progress", progress)
    result = factor(matrix, request, job, name, f"{label}, last pass", f"{name}-basis/{progress['passes']}")
    return dataclasses.replace(result, passes=progress["passes"] + 1)


def _have_settled(values: np.ndarray, before: np.ndarray) -> bool:
    watched = values > max(_ABOVE_NOISE * values[-1], 1e-6 * values[0])
    return bool(np.all(np.abs(values - before)[watched] <= _SETTLED * values[watched]))


def _multiply_band(matrix: Matrix, columns: list[int], scratch: Scratch, basis: str, edges: list[int]) -> np.ndarray:
    """(A Bᴴ)ᴴ A over a band's rows A, for the basis B."""
    rows, tiles = scratch.get(basis), spans_between(columns)
    product = np.zeros(rows.shape, rows.dtype)
    for strip in spans_between(edges):
        stop_if_cancelled()
        held = matrix.read(strip, tiles[0]) if len(tiles) == 1 else None
        image = sum((matrix.read(strip, tile) if held is None else held) @ adjoint(rows[:, tile]) for tile in tiles)
        for tile in tiles:
            product[:, tile] += adjoint(np.asarray(image)) @ (matrix.read(strip, tile) if held is None else held)
        del held
    return product
