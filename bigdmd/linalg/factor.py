"""The SVD of a lazy matrix in one pass: bands are walked in parallel and merged in a tree.

With a tolerance each band projects on a running basis (randomized); without, it is a TSQR. Both
singular factors come from orthogonal transformations, so they stay orthonormal however small σ/σ₁ is.
Every node leaves its result in scratch, so a task may run twice and a killed job may resume.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from bigdmd.errors import BigDMDError
from bigdmd.linalg.householder import dense_svd, norm
from bigdmd.linalg.matrix import Matrix, length, spans_between, working_dtype
from bigdmd.linalg.row_space import FINEST_TOLERANCE, RankExceeded, RowSpace
from bigdmd.linalg.stored import Stored, put_tile, store
from bigdmd.linalg.tiling import Tiling, plan_tiling
from bigdmd.linalg.walk import Walk, unwind
from bigdmd.runtime.job import Job
from bigdmd.runtime.scratch import Scratch
from bigdmd.runtime.threads import stop_if_cancelled

Summary = dict[str, Any]
# Up to this width a plain QR is as fast as finding a basis first.
_ALWAYS_EXACT_WIDTH = 192


@dataclass(frozen=True)
class Factorization:
    """matrix ≈ left @ diag(values) @ right.

    `dropped` holds the singular values that were computed and cut, and `missed` the estimated Frobenius
    norm of what lies outside both.
    """

    left: Matrix
    values: np.ndarray
    right: Matrix
    dropped: np.ndarray
    missed: float
    passes: int = 1

    @property
    def error(self) -> float:
        return math.hypot(self.missed, norm(self.dropped))

    @property
    def T(self) -> Factorization:
        return dataclasses.replace(self, left=self.right.T, right=self.left.T)


@dataclass(frozen=True)
class Request:
    """What to factor for. A basis may reach `limit` rows; `tolerance` 0 asks for a TSQR.

    The result keeps at most `rank` values, all above `cut` times the largest. Only the first `kept_rows`
    rows of the left factor are made. `norm` is a lower bound on the matrix's Frobenius norm, if one is known.
    """

    tolerance: float
    limit: int
    cut: float
    rank: int | None = None
    kept_rows: int | None = None
    norm: float = 0.0

    def exact(self, width: int) -> bool:
        return self.limit >= width and (self.tolerance == 0 or width <= _ALWAYS_EXACT_WIDTH)

    def tiling(self, matrix: Matrix, job: Job) -> Tiling:
        wide = matrix.shape[1] > matrix.shape[0]
        width, kept_rows = min(matrix.shape), None if wide else self.kept_rows
        tall = matrix.T if wide else matrix
        return plan_tiling(tall, min(self.limit, width), job, exact=self.limit >= width, kept_rows=kept_rows)

    def scratch_bytes(self, matrix: Matrix, job: Job) -> int:
        """At worst: a staged copy, the reflectors, the left factor as it replaces them, and the nodes."""
        tiling, (short, long) = self.tiling(matrix, job), sorted(matrix.shape)
        rank, bands = min(self.limit, short), len(tiling.bands)
        rows = long if self.kept_rows is None or long > matrix.shape[0] else min(long, self.kept_rows + 4096)
        cells = rows * rank * (1.4 + min(1, job.workers / bands)) + 2 * bands * rank * (short + 2 * rank)
        return int(cells * working_dtype(matrix.dtype).itemsize) + tiling.staged * matrix.nbytes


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
    """Attempts named `x/…` share one staged copy."""
    return f"{name.partition('/')[0]}/staged"


def factor(
    matrix: Matrix, request: Request, job: Job, name: str, label: str, basis: str | None = None
) -> Factorization:
    """Raises RankExceeded if `request.limit` is too low. `basis` names fixed rows in scratch to project on."""
    if matrix.shape[1] > matrix.shape[0]:
        return factor(matrix.T, dataclasses.replace(request, kept_rows=None), job, name, label, basis).T
    result = job.scratch.recall(f"{name}/result")
    if result is None:
        if job.scratch.recall(f"{name}/exceeded"):
            raise RankExceeded
        matrix, tiling = prepare(matrix, request, job, name)
        tree = Tree(matrix, tiling, request, job.scratch, name, job.seed, basis)
        try:
            root = job.map(
                label, tree.walk_band, range(len(tiling.bands)), tiling.task_bytes, merge=tree.merge
            )[0]
        except RankExceeded:
            job.scratch.note(f"{name}/exceeded", True)
            raise
        values = job.map(label, tree.decompose, [root], tiling.task_bytes)[0]
        paths = list(_kept_paths(root))
        tops = job.map(f"{label}: vectors", tree.expand_band, paths, tiling.task_bytes)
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


@dataclass
class Tree:
    """The tasks of one factorisation of a tall matrix."""

    matrix: Matrix
    tiling: Tiling
    request: Request
    scratch: Scratch
    name: str
    seed: int
    basis: str | None = None

    @property
    def tolerance(self) -> float:
        return math.inf if self.basis else max(self.request.tolerance, FINEST_TOLERANCE)

    def _allowance(self, seen: float, rows: int) -> float:
        """The part of the whole matrix's permitted error that falls to some rows, however small they are."""
        known = max(seen, self.request.norm)
        return math.inf if self.basis else self.tolerance * known * math.sqrt(rows / self.matrix.shape[0])

    def _start(self, node: str, rows: np.ndarray | None, keep: bool) -> Walk:
        width, limit = self.matrix.shape[1], self.request.limit
        space = None
        if self.basis or not self.request.exact(width):
            if rows is None:
                rows = np.zeros((0, width), working_dtype(self.matrix.dtype))
            generator = np.random.default_rng([self.seed, *node.encode()])
            space = RowSpace(rows, width // 3 if limit >= width else limit, generator)
        return Walk(self.scratch, f"{self.name}/nodes/{node}", space, keep=keep, may_go_exact=limit >= width)

    def _read(self, rows: slice, columns: slice) -> np.ndarray:
        stop_if_cancelled()
        return self.matrix.read(rows, columns).astype(working_dtype(self.matrix.dtype), copy=False)

    def walk_band(self, band: int) -> Summary:
        if done := self.scratch.recall(f"{self.name}/nodes/{band}/summary"):
            return dict(done)
        edges, kept_rows = self.tiling.bands[band], self.request.kept_rows
        rows = self.scratch.get(self.basis) if self.basis else None
        walk = self._start(str(band), rows, kept_rows is None or edges[0] < kept_rows)
        for strip in spans_between(edges):
            allowance = self._allowance(walk.norm, length(strip))
            if len(self.tiling.columns) == 2:
                block = self._read(strip, slice(0, self.matrix.shape[1]))
                coefficients = walk.coefficients(block, self.tolerance, allowance)
                del block  # or it would still be held while the next one is read
            elif self.basis:
                coefficients = self._project_tiles(walk, strip)
            else:
                coefficients = self._walk_tiles(walk, strip, allowance)
            walk.add(coefficients)
            del coefficients
        return walk.finish(bands=[band, band], top=edges[0], rows=edges[-1] - edges[0], norm=walk.norm)

    def _walk_tiles(self, walk: Walk, strip: slice, allowance: float) -> np.ndarray:
        """A strip too large to hold is first compressed tile by tile, with a basis for its columns."""
        assert walk.space is not None
        dtype, width = working_dtype(self.matrix.dtype), self.matrix.shape[1]
        columns = RowSpace(np.zeros((0, length(strip)), dtype), self.request.limit, walk.space.generator)
        short = np.zeros((self.request.limit, width), dtype)
        seen = 0.0
        for tile in spans_between(self.tiling.columns):
            allowed = max(allowance, self.tolerance * seen) * math.sqrt(length(tile) / width)
            found = columns.coefficients(self._read(strip, tile).T, self.tolerance / 4, allowed / 4).T
            short[: len(found), tile] = found
            seen = math.hypot(seen, norm(found))
        walk.error = math.hypot(walk.error, columns.error)
        return columns.rows.T @ walk.coefficients(short[: len(columns.rows)], self.tolerance, allowance)

    def _project_tiles(self, walk: Walk, strip: slice) -> np.ndarray:
        """The same for a fixed basis, where the tiles' parts simply add up."""
        assert walk.space is not None
        rows = walk.space.rows
        probes = walk.space.generator.standard_normal((8, length(strip))) / math.sqrt(8)
        coefficients = np.zeros((length(strip), len(rows)), rows.dtype)
        sketch = np.empty((len(probes), rows.shape[1]), rows.dtype)
        for tile in spans_between(self.tiling.columns):
            block = self._read(strip, tile)
            coefficients += block @ rows[:, tile].conj().T
            sketch[:, tile] = probes @ block
        walk.error = math.hypot(walk.error, norm(sketch - (probes @ coefficients) @ rows))
        return coefficients

    def _factors(self, node: Summary) -> tuple[np.ndarray, np.ndarray | None]:
        triangle = self.scratch.get(f"{node['name']}/factor/triangle")
        return triangle, None if node["exact"] else self.scratch.get(f"{node['name']}/factor/rows")

    def merge(self, children: list[Summary]) -> Summary:
        bands = [children[0]["bands"][0], children[-1]["bands"][1]]
        node = f"{bands[0]}-{bands[1]}"
        if done := self.scratch.recall(f"{self.name}/nodes/{node}/summary"):
            return dict(done)
        total = math.hypot(*(child["norm"] for child in children))
        walk = self._start(node, self._factors(children[0])[1], any(child["kept"] for child in children))
        for index, child in enumerate(children):
            triangle, rows = self._factors(child)
            if rows is None:
                walk.go_exact()
            elif index and not self.basis:
                triangle = walk.coefficients(
                    triangle @ rows, self.tolerance, self._allowance(total, child["rows"])
                )
            walk.add(triangle)
        walk.error = math.hypot(walk.error, *(child["error"] for child in children))
        return walk.finish(
            bands=bands, rows=sum(child["rows"] for child in children), norm=total, children=children
        )

    def decompose(self, root: Summary) -> dict[str, Any]:
        if done := self.scratch.recall(f"{self.name}/values"):
            return dict(done)
        triangle, rows = self._factors(root)
        if not np.isfinite(triangle).all():
            raise BigDMDError("The values are so large that their products overflow. Rescale the data.")
        left, values, right = dense_svd(triangle)
        count = int(np.sum(values[: self.request.rank] > self.request.cut * values.max(initial=0)))
        self.scratch.put(f"{self.name}/nodes/root", left[:, :count])
        put_tile(
            self.scratch,
            f"{self.name}/right",
            0,
            0,
            (right[:count] if rows is None else right[:count] @ rows).T,
        )
        result = {"values": values.tolist(), "count": count}
        self.scratch.note(f"{self.name}/values", result)
        return result

    def expand_band(self, path: tuple[Any, Summary]) -> list[int]:
        """Write a band's rows of the left factor, and return their edges."""
        above, band = path
        edges = (band["top"] + np.cumsum([0, *band["steps"]])).tolist()
        if not self.scratch.recall(f"{band['name']}/expanded"):
            small = self.scratch.get(f"{self.name}/nodes/root")
            for node, rows in above:
                small = np.vstack([block for _, block in unwind(self.scratch, node, small)][::-1])[rows]
            for top, block in unwind(self.scratch, band, small):
                stop_if_cancelled()
                put_tile(self.scratch, f"{self.name}/left", band["top"] + top, 0, block)
            self.scratch.note(f"{band['name']}/expanded", True)
        self.scratch.drop(f"{band['name']}/steps")
        return list(edges)
