"""What to do when the rank is not known: try once, widen the basis, or find the leading directions in two reads."""

from __future__ import annotations

import dataclasses

from bigdmd.linalg.factorisation.gram import GRAM_TOLERANCE, LeftVectors, by_gram, with_left_computed
from bigdmd.linalg.factorisation.one_read import Factorization, Unfinished, attempt, factor, prepare, staging_name
from bigdmd.linalg.factorisation.request import FIRST_LIMIT, OPERATIONS_PER_CORE_SECOND, Request
from bigdmd.linalg.factorisation.row_space import RankExceeded
from bigdmd.linalg.factorisation.two_reads import recall_two_reads, two_reads
from bigdmd.linalg.matrix import Matrix
from bigdmd.runtime.job import Job

# An exact SVD is cheap with so short a side, and so many multiplications.
_EXACT_SIDE, _EXACT_WORK = 1024, 2e10
_MINUTES_WORTH_A_WARNING = 10


def once(matrix: Matrix, request: Request, job: Job, name: str, label: str) -> Factorization:
    """Factor a matrix in one read, with a warning if that is long. Raises RankExceeded if the limit is too low."""
    _announce(matrix.shape, request.limit, job, label)
    return factor(matrix, request, job, f"{name}/once-{request.limit}", label)


def is_cheap(shape: tuple[int, int]) -> bool:
    """Whether a matrix of this shape is small enough for an exact SVD."""
    short, long = sorted(shape)
    return short <= _EXACT_SIDE and long * short**2 <= _EXACT_WORK


def most_reads(shape: tuple[int, int], request: Request) -> int:
    """The most times that `leading` reads a matrix of this shape."""
    return 2 if request.limit < min(shape) or _may_use_gram(shape, request) else 1


def _may_use_gram(shape: tuple[int, int], request: Request) -> bool:
    all_directions = request.limit >= min(shape) > FIRST_LIMIT
    return all_directions and request.tolerance >= GRAM_TOLERANCE and not is_cheap(shape)


def leading(matrix: Matrix, request: Request, job: Job, name: str, label: str, *, defer: bool = False) -> Factorization:
    """The leading singular triplets of a matrix.

    It takes one read if `request.limit` directions meet the tolerance. Otherwise it takes two, and gives the best that
    so many can do. With `defer`, the left factor may be a `LeftVectors` that is yet to be computed.
    """
    if matrix.shape[1] > matrix.shape[0]:
        return leading(matrix.T, request, job, name, label).T
    _announce(matrix.shape, request.limit, job, label)
    own, gram = f"{name}/{request.limit}", _may_use_gram(matrix.shape, request)
    if earlier := recall_two_reads(job, f"{own}-two-reads"):
        return earlier
    if gram:  # it needs whole strips, which may take a staged copy; but the rank may still be small
        matrix, tiling = prepare(matrix, request, job, f"{own}-gram")
    first = dataclasses.replace(request, limit=FIRST_LIMIT) if gram else request
    found = attempt(matrix, first, job, f"{own}-walk", label)
    if isinstance(found, Unfinished):
        job.tell(f"{label}: the rank is above {first.limit}, so the data will be read twice")
        if gram:
            found = by_gram(dataclasses.replace(found, tiling=tiling), request, job, f"{own}-gram", label)
        else:
            found = two_reads(found, request, job, f"{own}-two-reads", label)
        job.scratch.drop(f"{own}-walk/nodes")
    if not defer:
        found = with_left_computed(found, job, f"{own}-left", label)
    if not isinstance(found.left, LeftVectors):
        job.scratch.drop(staging_name(name))
        job.nearby.release()
    return found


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


def _announce(shape: tuple[int, int], rank: int, job: Job, label: str) -> None:
    minutes = factor_work(shape, rank) / (job.workers * OPERATIONS_PER_CORE_SECOND) / 60
    if minutes > _MINUTES_WORTH_A_WARNING:
        job.warn(
            f"{label}: a {shape[0]:,} × {shape[1]:,} matrix of rank up to {min(rank, *shape):,} may take about "
            f"{minutes:,.0f} minutes here. A lower state_rank with method='compressed', or more workers, is faster."
        )
