"""The second read of a tall matrix A: its image Y = A W goes to scratch, and what is wanted of Y is added up.

A task that has whole rows does it all. With panels, the rows of Y are added up first, and each task then goes over
its values again, from the copy that it has kept, for Yᴴ A.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from bigdmd.linalg.blocks import BLOCK_COPIES, read_ahead, split_span
from bigdmd.linalg.factorisation.grid import Grid, Traffic, bounds_of, cut, plan_grid
from bigdmd.linalg.factorisation.near_copies import Kept
from bigdmd.linalg.factorisation.sums import Total, add_up
from bigdmd.linalg.factorisation.tiling import Tiling
from bigdmd.linalg.matrix import Matrix, adjoint, length, shifted, spans_between, working_dtype
from bigdmd.linalg.stored import put_tile
from bigdmd.runtime.job import Job
from bigdmd.runtime.scratch import Need, Scratch

_TILE_VALUES = 2**19


def projection_traffic(count: int, dtype: Any) -> Traffic:
    """The bytes that a task of the second read moves, for `count` directions.

    For each column, W comes and Yᴴ A goes. For each row, a part of Y goes, its sum comes back, and Y stays.
    """
    size = count * np.dtype(dtype).itemsize
    return Traffic(2 * size, 2 * size, size)


class _Cell(NamedTuple):
    """One band of one panel. `image` has the band's rows of Y, where other panels have added to them."""

    matrix: Matrix
    strips: list[int]
    tiles: list[int]
    image: Total | None = None

    @property
    def rows(self) -> slice:
        return slice(self.strips[0], self.strips[-1])

    @property
    def columns(self) -> slice:
        return slice(self.tiles[0], self.tiles[-1])

    def by_strips(self) -> Iterator[tuple[slice, Iterator[tuple[slice, np.ndarray]]]]:
        """Each strip with its blocks, and their columns counted from the panel's first."""
        strips, tiles = spans_between(self.strips), spans_between(self.tiles)
        blocks = read_ahead(self.matrix, [(strip, tile) for strip in strips for tile in tiles])
        for strip in strips:
            yield strip, ((shifted(tile, -self.tiles[0]), next(blocks)) for tile in tiles)


@dataclass(frozen=True)
class Projection:
    """The tasks that multiply a tall matrix A by the directions W, and add up products of the result.

    W is `name/directions` in scratch, and its type is that of the products. Its first `kept` columns make the image Y.
    The image of so many further `probes` is stored beside Y and then, with `weigh`, the norm of each row of A.

    The sums are "gram", of A W with itself; with `reflect`, "reflected" = Yᴴ A with A's rows `watched` under it; and
    with `weigh`, "squares", which add up to ‖A‖². A task adds up its strips in double precision. "reflected" then
    travels in W's type, as its products have been rounded to that already.
    """

    scratch: Scratch
    name: str
    kept: int
    reflect: bool = False
    weigh: bool = False
    probes: int = 0
    watched: tuple[int, ...] = ()
    holds_strips: bool = True

    def run(
        self, matrix: Kept, tiling: Tiling, count: int, dtype: Any, job: Job, label: str, grid: Grid | None = None
    ) -> Total:
        """Read the matrix, store Y as `name/image` with a tile for each strip, and return the sums.

        `count` and `dtype` are the number of columns and the type of W.
        """
        grid = self._grid(matrix, tiling, projection_traffic(count, dtype), job, grid)
        strips, (_, width), item = np.array(tiling.strips), matrix.shape, working_dtype(dtype).itemsize
        tallest = int(np.diff(strips).max())
        tile_cells = tallest * int(np.diff(tiling.columns).max())
        small_cells = (1 + 2 * self.reflect) * width * count + 3 * count * (count + tallest)
        task_bytes = matrix.overhead + item * (small_cells + BLOCK_COPIES * tile_cells)
        panels = [_tile_edges(matrix, tiling, panel, tallest) for panel in grid.panels]
        bands = [[band.start, *(strip.stop for strip in cut(band, strips))] for band in grid.bands]
        if len(panels) > 1:
            task_bytes += 3 * int(np.diff(grid.rows).max()) * count * np.dtype(dtype).itemsize
            return self._in_two_steps(matrix, bands, panels, task_bytes, job, label)
        projection = self
        if self.reflect and len(tiling.columns) > 2:
            # A strip that is too large to hold waits in scratch, which spares the source a third read.
            holding = task_bytes + tallest * width * np.dtype(dtype).itemsize
            if job.fits(holding) and job.slots(holding) == job.slots(task_bytes):
                task_bytes = holding
            else:
                projection = dataclasses.replace(self, holds_strips=False)
        cells = [_Cell(matrix, band, panels[0]) for band in bands]
        return self._add_up(projection.band_sums, [cells], matrix, task_bytes, job, label)

    def _grid(self, matrix: Matrix, tiling: Tiling, traffic: Traffic, job: Job, wanted: Grid | None) -> Grid:
        """The grid of an unfinished job with the same strips; or else `wanted` if it suits them, or a new one."""
        earlier = self.scratch.recall(f"{self.name}/sums/plan")
        if earlier is not None and earlier["strips"] == tiling.strips:
            return Grid(*earlier["grid"])
        grid = wanted
        if grid is None or not set(grid.rows) <= set(tiling.strips):
            grid = plan_grid(matrix, tiling.strips, traffic, job)
        self.scratch.drop(f"{self.name}/sums")
        self.scratch.note(f"{self.name}/sums/plan", {"strips": tiling.strips, "grid": grid})
        return grid

    def _in_two_steps(
        self, matrix: Kept, bands: list[list[int]], panels: list[list[int]], task_bytes: int, job: Job, label: str
    ) -> Total:
        """With several panels: add up each band of Y over its panels, and then each panel's sums over its bands."""
        keeping = matrix.with_keeping(keeping=self.reflect)
        by_band = [[_Cell(keeping, band, panel) for panel in panels] for band in bands]
        images = self._add_up(self.partial_image, by_band, matrix, task_bytes, job, f"{label}: image")
        by_panel = [
            [_Cell(matrix, band, panel, images.of_group(index)) for index, band in enumerate(bands)]
            for panel in (panels if self.reflect else panels[:1])
        ]
        return self._add_up(self.panel_sums, by_panel, matrix, task_bytes, job, f"{label}: sums")

    def _add_up(
        self, task: Callable[..., Any], groups: list[list[_Cell]], matrix: Kept, task_bytes: int, job: Job, label: str
    ) -> Total:
        """Add up the results of `task` within each group of cells. Each task runs near its copy of the matrix."""
        cells = [cell._replace(matrix=cell.matrix.only(cell.rows, cell.columns)) for group in groups for cell in group]
        places = job.nearby.places_for(matrix.copies, [bounds_of(cell.rows, cell.columns) for cell in cells])
        folder = f"{self.name}/sums/{task.__name__}"
        return add_up(task, cells, task_bytes, job, folder, label, trees=len(groups), places=places, needs=self._needs)

    def _needs(self, numbered: tuple[int, _Cell]) -> list[Need]:
        cell = numbered[1]
        return [] if cell.image else [Need(f"{self.name}/directions", (cell.columns.start, cell.columns.stop))]

    def _directions(self, cell: _Cell) -> np.ndarray:
        return np.asfortranarray(self.scratch.get(f"{self.name}/directions", cell.columns))

    def band_sums(self, cell: _Cell) -> dict[str, np.ndarray]:
        """The task for a band of whole rows: store its rows of Y, and return its terms of the sums."""
        directions = self._directions(cell)
        sums = self._zero_sums(directions.shape[1], length(cell.columns), directions.dtype)
        waiting = Scratch() if self.holds_strips else self.scratch
        for strip, blocks in cell.by_strips():
            tiles, folder = [], f"{self.name}/waiting/{strip.start}"
            image = np.zeros((length(strip), directions.shape[1]), directions.dtype)
            squares = np.zeros((length(strip), 1))
            for tile, block in blocks:
                block = block.astype(directions.dtype, copy=False)
                self._add_image(block, directions[tile], image, squares)
                if self.reflect:
                    waiting.put(f"{folder}/{tile.start}", block)
                    tiles.append(tile)
                del block
            self._save_image(strip, image, squares, sums)
            if self.reflect:
                again = ((tile, waiting.get(f"{folder}/{tile.start}")) for tile in tiles[::-1])
                self._add_reflection(strip, image, again, sums)
                waiting.drop(folder)
        return _for_sending(sums, directions.dtype)

    def partial_image(self, cell: _Cell) -> dict[str, np.ndarray]:
        """A panel's part of a band of A W."""
        directions, squares = self._directions(cell), np.zeros((length(cell.rows), 1))
        image = np.zeros((length(cell.rows), directions.shape[1]), directions.dtype)
        for strip, blocks in cell.by_strips():
            own = shifted(strip, -cell.rows.start)
            for tile, block in blocks:
                self._add_image(block.astype(directions.dtype, copy=False), directions[tile], image[own], squares[own])
                del block
        return {"image": image, "squares": squares}

    def panel_sums(self, cell: _Cell) -> dict[str, np.ndarray]:
        """The task for a cell whose band of A W is known: return its terms of the sums.

        What does not depend on the panel is done by the first.
        """
        assert cell.image is not None
        image, squares, is_first = cell.image["image"], cell.image["squares"], cell.columns.start == 0
        sums = self._zero_sums(image.shape[1], length(cell.columns), image.dtype)
        for strip, blocks in cell.by_strips():
            own = shifted(strip, -cell.rows.start)
            if is_first:
                self._save_image(strip, image[own], squares[own], sums)
            if self.reflect:
                self._add_reflection(strip, image[own], blocks, sums)
        return _for_sending(sums if is_first else {"reflected": sums["reflected"]}, image.dtype)

    def _zero_sums(self, count: int, width: int, dtype: np.dtype) -> dict[str, np.ndarray]:
        precise = working_dtype(dtype)
        reflected = {"reflected": np.zeros((self.kept + len(self.watched), width), precise)} if self.reflect else {}
        return {"gram": np.zeros((count, count), precise), "squares": np.zeros((1, 1)), **reflected}

    def _add_image(self, block: np.ndarray, directions: np.ndarray, image: np.ndarray, squares: np.ndarray) -> None:
        if self.weigh:  # first, while the block is still in the cache
            squares[:, 0] += _row_squares(block)
        image += block @ directions

    def _save_image(self, strip: slice, image: np.ndarray, squares: np.ndarray, sums: dict[str, np.ndarray]) -> None:
        tile = image[:, : self.kept + self.probes]
        if self.weigh:
            tile = np.hstack([tile, np.sqrt(squares).astype(tile.dtype)])
            sums["squares"] += squares.sum()
        put_tile(self.scratch, f"{self.name}/image", strip.start, 0, tile)
        widened = image.astype(sums["gram"].dtype, copy=False)
        sums["gram"] += adjoint(widened) @ widened

    def _add_reflection(
        self, strip: slice, image: np.ndarray, blocks: Iterator[tuple[slice, np.ndarray]], sums: dict[str, np.ndarray]
    ) -> None:
        mirrored = np.ascontiguousarray(adjoint(image[:, : self.kept]))
        for tile, block in blocks:
            sums["reflected"][: self.kept, tile] += mirrored @ block.astype(image.dtype, copy=False)
            for index, row in enumerate(self.watched, self.kept):
                if strip.start <= row < strip.stop:
                    sums["reflected"][index, tile] = block[row - strip.start]
            del block


def _row_squares(block: np.ndarray) -> np.ndarray:
    """The squared norm of each row, in the way that is faster for the block's order in memory."""
    if block.strides[0] >= block.strides[1]:
        return np.asarray(np.vecdot(block, block).real)
    return np.asarray(np.einsum("ij,ij->i", block.conj(), block).real)


def _for_sending(sums: dict[str, np.ndarray], dtype: np.dtype) -> dict[str, np.ndarray]:
    """The sums with "reflected", the only one as wide as the data, rounded to the type of its products."""
    if "reflected" not in sums:
        return sums
    return {**sums, "reflected": sums["reflected"].astype(dtype, copy=False)}


def _tile_edges(matrix: Matrix, tiling: Tiling, panel: slice, strip_height: int) -> list[int]:
    """The column edges of a panel's tiles. Local data go chunk by chunk, so each is used while it is in the cache."""
    if len(tiling.columns) == 2 and (cuts := matrix.cuts(1)) is not None and not matrix.remote:
        tiles = split_span(panel, cuts, _TILE_VALUES // strip_height)
    else:
        tiles = cut(panel, tiling.columns)
    return [panel.start, *(tile.stop for tile in tiles)]
