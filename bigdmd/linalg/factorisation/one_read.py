"""The SVD of a lazy matrix in one pass: bands of rows are factored in parallel, and merged in a tree.

A band is *walked*: read strip by strip, each strip updating a QR factorisation. With a tolerance, the strips are
projected on a growing basis first (randomized); without, it is a TSQR. Both singular factors come from orthogonal
transformations, so they stay orthonormal however small σ/σ₁ is. Every node leaves its result in scratch, so a task may
run twice and a killed job may resume.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from bigdmd.linalg.factorisation.householder import norm
from bigdmd.linalg.factorisation.leftover import Leftover
from bigdmd.linalg.factorisation.near_copies import Kept
from bigdmd.linalg.factorisation.request import Request
from bigdmd.linalg.factorisation.row_space import RankExceeded
from bigdmd.linalg.factorisation.salvage import is_slow, stand_in
from bigdmd.linalg.factorisation.tiling import Tiling, factor_bytes
from bigdmd.linalg.factorisation.tree import FACTORS, Band, Summary, Tree
from bigdmd.linalg.matrix import Matrix, working_dtype
from bigdmd.linalg.stored import Stored, store
from bigdmd.runtime.job import Job

VALUE_ERROR = 1e-3


@dataclass(frozen=True)
class Factorization:
    """matrix ≈ left @ diag(values) @ right.

    `dropped` holds the singular values that were computed and cut, and `missed` the estimated Frobenius
    norm of what lies outside both. If only the first values are within VALUE_ERROR of the true ones, `accurate`
    counts those. After two reads, `leftover` describes all that is left out, `leftover_transposed` does so for the
    transposed matrix, and `watched` is the matrix at its `watched_rows`.
    """

    left: Matrix
    values: np.ndarray
    right: Matrix
    dropped: np.ndarray
    missed: float
    passes: int = 1
    accurate: int | None = None
    leftover: Leftover | None = None
    leftover_transposed: Leftover | None = None
    watched: Matrix | None = None

    @property
    def error(self) -> float:
        return math.hypot(self.missed, norm(self.dropped))

    @property
    def relative_error(self) -> float:
        return self.error / (math.hypot(self.error, norm(self.values)) or 1)

    @property
    def T(self) -> Factorization:
        return dataclasses.replace(
            self,
            left=self.right.T,
            right=self.left.T,
            leftover=self.leftover_transposed,
            leftover_transposed=self.leftover,
            watched=None,
        )


def doubt_about(found: Factorization) -> str:
    """A sentence for a warning, if some singular values may be inaccurate."""
    if found.accurate is None or found.accurate >= len(found.values):
        return ""
    which = f"The singular values after the first {found.accurate}" if found.accurate else "The singular values"
    return f"{which} lie close to what is left out, and may be more than {VALUE_ERROR:.1%} too low. "


@dataclass(frozen=True)
class Unfinished:
    """What is left of a one-read factorisation that stopped because the rank exceeded its limit.

    `matrix` is what it read, in `tiling`: the source, or its staged copy. `stand_in` has the same values, and reads
    from the source only what has not been read yet. If the source is `slow`, it also keeps a local copy of that for
    `matrix`.
    """

    matrix: Kept
    tiling: Tiling
    stand_in: Matrix
    slow: bool


def prepare(matrix: Matrix, request: Request, job: Job, name: str) -> tuple[Matrix, Tiling]:
    """The tiling of a tall matrix (an unfinished job's, if it still fits), and the matrix staged if need be."""
    earlier = job.scratch.recall(f"{name}/tiling")
    if earlier is not None and job.fits(earlier["task_bytes"]):
        tiling = Tiling(**earlier)
    else:
        tiling = request.tiling(matrix, job)
        job.require(tiling.task_bytes, f"Factoring a {matrix.shape[0]:,} × {matrix.shape[1]:,} matrix")
        job.scratch.drop(name)
        job.scratch.note(f"{name}/tiling", dataclasses.asdict(tiling))
    if tiling.staged:
        matrix = store(matrix, job, staging_name(name), "Rearranging the chunks")
    return matrix, tiling


def staging_name(name: str) -> str:
    """The name in scratch of a matrix's rechunked copy. All attempts named `x/…` share one."""
    return f"{name.partition('/')[0]}/staged"


def factor(matrix: Matrix, request: Request, job: Job, name: str, label: str) -> Factorization:
    """The SVD of a tall or wide matrix in one read. Raises RankExceeded if `request.limit` is too low."""
    if matrix.shape[1] > matrix.shape[0]:
        return factor(matrix.T, dataclasses.replace(request, kept_rows=None), job, name, label).T
    if job.scratch.recall(f"{name}/exceeded"):
        raise RankExceeded
    try:
        found = attempt(matrix, request, job, name, label, salvage=False)
    except RankExceeded:
        job.scratch.note(f"{name}/exceeded", True)
        raise
    assert isinstance(found, Factorization)
    return found


def attempt(
    matrix: Matrix, request: Request, job: Job, name: str, label: str, *, salvage: bool = True
) -> Factorization | Unfinished:
    """Try to factor a tall matrix in one read, with a basis of at most `request.limit` directions.

    If those are too few, it returns an `Unfinished`, or without `salvage` raises RankExceeded.
    """
    result = job.scratch.recall(f"{name}/result")
    if result is None:
        matrix, tiling = prepare(matrix, request, job, name)
        copies = job.nearby.new_copies() if salvage else None
        tree = Tree(matrix.shape, matrix.dtype, tiling.columns, request, job.scratch, name, job.seed, copies)
        across = slice(0, matrix.shape[1])
        bands = [
            Band(number, edges, matrix.only(slice(edges[0], edges[-1]), across))
            for number, edges in enumerate(tiling.bands)
        ]
        (root,) = job.map(label, tree.walk_band, bands, tiling.task_bytes, merge=tree.merge, merge_reads=FACTORS)
        if copies and root["exceeded"]:
            slow = is_slow(matrix, root, request.limit, job)
            again = stand_in(Kept(matrix, copies, keeping=slow), root, tiling.task_bytes, job, label)
            return Unfinished(Kept(matrix, copies, keeping=False), tiling, again, slow)
        if copies:  # only a band that outgrows its basis keeps any
            job.nearby.give_back(copies)
        root_bytes = factor_bytes(matrix.shape[1], root["height"], working_dtype(matrix.dtype).itemsize)
        top = {"name": root["name"], "exact": root["exact"]}
        (values,) = job.map(
            label, tree.decompose, [top], min(root_bytes, tiling.task_bytes), needs=tree.decompose_needs
        )
        paths = list(_kept_paths(root))
        tops = job.map(f"{label}: vectors", tree.expand_band, paths, tiling.task_bytes, needs=tree.expand_needs)
        edges = sorted({edge for band in tops for edge in band})
        result = {**values, "edges": edges, "missed": root["error"]}
        job.scratch.note(f"{name}/result", result)
        job.scratch.drop(f"{name}/nodes")
    count, dtype = result["count"], working_dtype(matrix.dtype)
    left = Stored(job.scratch, f"{name}/left", result["edges"], [0, count], dtype)
    right = Stored(job.scratch, f"{name}/right", [0, matrix.shape[1]], [0, count], dtype)
    values = np.array(result["values"])
    return Factorization(left, values[:count], right.T, values[count:], result["missed"])


def _kept_paths(node: Summary, above: tuple[tuple[Summary, slice], ...] = ()) -> Iterator[Any]:
    """For each band whose left factor is wanted: the nodes above it, each with the rows that lead down."""
    if node["kept"] and "children" not in node:
        yield above, node
    top = 0
    for child in node.get("children", ()):
        step = ({"name": node["name"], "steps": node["steps"]}, slice(top, top + child["height"]))
        yield from _kept_paths(child, (*above, step))
        top += child["height"]
