"""The tasks of one factorisation: walk a band, merge nodes, decompose the root, expand the left factor."""

from __future__ import annotations

import itertools
import math
import time
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from bigdmd.errors import BigDMDError
from bigdmd.linalg.blocks import read_ahead
from bigdmd.linalg.factorisation.householder import dense_svd, norm
from bigdmd.linalg.factorisation.request import Request
from bigdmd.linalg.factorisation.row_space import FINEST_TOLERANCE, RankExceeded, RowSpace
from bigdmd.linalg.factorisation.walk import Walk, unwind
from bigdmd.linalg.matrix import Matrix, length, own_dtype, spans_between, working_dtype
from bigdmd.linalg.stored import put_tile
from bigdmd.runtime.nearby import Copies
from bigdmd.runtime.scratch import Need, Scratch
from bigdmd.runtime.threads import stop_if_cancelled

Summary = dict[str, Any]
# A merge reads what its children have under this name, and leaves their reflectors where they are.
FACTORS = "/factor/"


class _StripExceeded(RankExceeded):
    """A strip needs a larger basis. `tiles` yields what has been read of it, as (columns, values)."""

    def __init__(self, tiles: Iterable[tuple[slice, np.ndarray]] = ()) -> None:
        self.tiles = tiles

    def __reduce__(self) -> tuple[Any, ...]:
        return RankExceeded, ()


class Band(NamedTuple):
    """One task's rows of the matrix, between the `edges` of its strips."""

    number: int
    edges: list[int]
    matrix: Matrix


@dataclass
class Tree:
    """The tasks that factor a tall matrix of this shape and type. `columns` holds the edges of a strip's tiles.

    Given `copies`, a band that outgrows its basis does not raise. It keeps there what it has read, and the others stop
    if they learn of it.
    """

    shape: tuple[int, int]
    dtype: np.dtype
    columns: list[int]
    request: Request
    scratch: Scratch
    name: str
    seed: int
    copies: Copies | None = None

    @property
    def tolerance(self) -> float:
        return max(self.request.tolerance, FINEST_TOLERANCE)

    def _allowance(self, seen: float, rows: int) -> float:
        """The part of the whole matrix's permitted error that falls to some rows, however small they are."""
        known = max(seen, self.request.norm)
        return self.tolerance * known * math.sqrt(rows / self.shape[0])

    def _start(self, node: str, rows: np.ndarray | None, keep: bool) -> Walk:
        width, limit = self.shape[1], self.request.limit
        space = None
        if not self.request.exact(width):
            if rows is None:
                rows = np.zeros((0, width), working_dtype(self.dtype))
            generator = np.random.default_rng([self.seed, *node.encode()])
            space = RowSpace(rows, width // 3 if limit >= width else limit, generator)
        return Walk(self.scratch, f"{self.name}/nodes/{node}", space, keep=keep, may_go_exact=limit >= width)

    def _read(self, blocks: Iterator[np.ndarray]) -> np.ndarray:
        return next(blocks).astype(own_dtype(self.dtype), copy=False)

    def _blocks(self, band: Band, paces: list[float]) -> Iterator[np.ndarray]:
        """Yield a band's blocks, and add to `paces` the seconds for each value that the first took to read.

        The first is read alone: it is the likeliest to end the walk, and what was read ahead would then be read again.
        """
        boxes = list(itertools.product(spans_between(band.edges), spans_between(self.columns)))
        started = time.perf_counter()
        for first in read_ahead(band.matrix, boxes[:1]):
            paces.append((time.perf_counter() - started) / first.size)
            yield first
            del first
        yield from read_ahead(band.matrix, boxes[1:])

    def walk_band(self, band: Band) -> Summary:
        """Factor one band strip by strip, and return the summary of its node."""
        number, edges, _ = band
        if done := self.scratch.recall(f"{self.name}/nodes/{number}/summary"):
            return dict(done)
        kept_rows = self.request.kept_rows
        walk = self._start(str(number), None, kept_rows is None or edges[0] < kept_rows)
        walk_strip = self._walk_strip if len(self.columns) == 2 else self._walk_tiles
        paces: list[float] = []
        reached, blocks = edges[0], self._blocks(band, paces)
        for strip in spans_between(edges):
            if self.copies and self.scratch.recall(f"{self.name}/exceeded"):
                break
            try:
                walk.add(walk_strip(walk, strip, blocks, self._allowance(walk.norm, length(strip))))
            except _StripExceeded as exceeded:
                if not self.copies:
                    raise
                self.scratch.note(f"{self.name}/exceeded", True)
                for columns, values in exceeded.tiles:
                    self.copies.keep(strip.start, columns.start, values.astype(own_dtype(self.dtype), copy=False))
                break
            reached = strip.stop
        place = {"bands": [number, number], "top": edges[0], "rows": reached - edges[0]}
        return walk.finish(**place, norm=walk.norm, exceeded=reached < edges[-1], paces=paces)

    def _walk_strip(self, walk: Walk, strip: slice, blocks: Iterator[np.ndarray], allowance: float) -> np.ndarray:
        block = self._read(blocks)
        try:
            return walk.coefficients(block, self.tolerance, allowance)
        except RankExceeded:
            raise _StripExceeded([(slice(0, self.shape[1]), block)]) from None

    def _walk_tiles(self, walk: Walk, strip: slice, blocks: Iterator[np.ndarray], allowance: float) -> np.ndarray:
        """The coefficients of a strip too large to hold. It is compressed tile by tile, in a basis for its columns."""
        assert walk.space is not None
        dtype, width = working_dtype(self.dtype), self.shape[1]
        columns = RowSpace(np.zeros((0, length(strip)), dtype), self.request.limit, walk.space.generator)
        short = np.zeros((self.request.limit, width), dtype)
        seen = 0.0
        done: list[slice] = []

        def read_so_far(*in_hand: tuple[slice, np.ndarray]) -> Iterable[tuple[slice, np.ndarray]]:
            yield from ((tile, columns.rows.T @ short[: len(columns.rows), tile]) for tile in done)
            yield from in_hand

        for tile in spans_between(self.columns):
            allowed = max(allowance, self.tolerance * seen) * math.sqrt(length(tile) / width)
            block = self._read(blocks)
            try:
                found = columns.coefficients(block.T, self.tolerance / 4, allowed / 4).T
            except RankExceeded:
                raise _StripExceeded(read_so_far((tile, block))) from None
            del block  # or it would still be held while the next one is read
            short[: len(found), tile] = found
            seen = math.hypot(seen, norm(found))
            done.append(tile)
        walk.error = math.hypot(walk.error, columns.error)
        try:
            return columns.rows.T @ walk.coefficients(short[: len(columns.rows)], self.tolerance, allowance)
        except RankExceeded:
            raise _StripExceeded(read_so_far()) from None

    def _factors(self, node: Summary) -> tuple[np.ndarray, np.ndarray | None]:
        triangle = self.scratch.get(f"{node['name']}/factor/triangle")
        return triangle, None if node["exact"] else self.scratch.get(f"{node['name']}/factor/rows")

    def merge(self, children: list[Summary]) -> Summary:
        """Factor the stacked triangles of some nodes, and return the summary of their parent."""
        bands = [children[0]["bands"][0], children[-1]["bands"][1]]
        node = f"{bands[0]}-{bands[1]}"
        if done := self.scratch.recall(f"{self.name}/nodes/{node}/summary"):
            return dict(done)
        if not any(child["exceeded"] for child in children):
            try:
                return self._merged(node, bands, children)
            except RankExceeded:
                if not self.copies:
                    raise
        return {"bands": bands, "exceeded": True, "children": children}

    def _merged(self, node: str, bands: list[int], children: list[Summary]) -> Summary:
        total = math.hypot(*(child["norm"] for child in children))
        walk = self._start(node, self._factors(children[0])[1], any(child["kept"] for child in children))
        for index, child in enumerate(children):
            triangle, basis = self._factors(child)
            if basis is None:
                walk.go_exact()
            elif index:
                triangle = walk.coefficients(triangle @ basis, self.tolerance, self._allowance(total, child["rows"]))
            walk.add(triangle)
        walk.error = math.hypot(walk.error, *(child["error"] for child in children))
        rows = sum(child["rows"] for child in children)
        return walk.finish(bands=bands, rows=rows, norm=total, exceeded=False, children=children)

    def decompose_needs(self, root: Summary) -> list[Need]:
        return [Need(f"{root['name']}/factor")]

    def decompose(self, root: Summary) -> dict[str, Any]:
        """Take the SVD of the root's triangle. The vectors go to scratch, and the values are returned."""
        if done := self.scratch.recall(f"{self.name}/values"):
            return dict(done)
        triangle, rows = self._factors(root)
        if not np.isfinite(triangle).all():
            raise BigDMDError("The values are so large that their products overflow. Rescale the data.")
        left, values, right = dense_svd(triangle)
        count = int(np.sum(values[: self.request.rank] > self.request.cut * values.max(initial=0)))
        self.scratch.put(f"{self.name}/nodes/root", left[:, :count])
        right = right[:count] if rows is None else right[:count] @ rows
        put_tile(self.scratch, f"{self.name}/right", 0, 0, right.T)
        result = {"values": values.tolist(), "count": count}
        self.scratch.note(f"{self.name}/values", result)
        return result

    def expand_needs(self, path: tuple[Any, Summary]) -> list[Need]:
        above, band = path
        nodes = [band, *(node for node, _ in above)]
        return [Need(f"{self.name}/nodes/root"), *(Need(f"{node['name']}/steps") for node in nodes)]

    def expand_band(self, path: tuple[Any, Summary]) -> list[int]:
        """Write a band's rows of the left factor, and return their edges."""
        above, band = path
        edges = (band["top"] + np.cumsum([0, *band["steps"]])).tolist()
        if not self.scratch.recall(f"{band['name']}/expanded"):
            small = self.scratch.get(f"{self.name}/nodes/root")
            for node, rows in above:
                # `unwind` yields the last block first.
                small = np.vstack([block for _, block in unwind(self.scratch, node, small)][::-1])[rows]
            for top, block in unwind(self.scratch, band, small):
                stop_if_cancelled()
                put_tile(self.scratch, f"{self.name}/left", band["top"] + top, 0, block)
            self.scratch.note(f"{band['name']}/expanded", True)
        self.scratch.drop(f"{band['name']}/steps")
        return list(edges)
