"""The second read of a tall matrix A: its image Y = A W goes to scratch, and what is wanted of Y is added up."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from bigdmd.linalg.blocks import BLOCK_COPIES, read_ahead, split
from bigdmd.linalg.matrix import Matrix, adjoint, length, spans_between, working_dtype
from bigdmd.linalg.stored import put_tile
from bigdmd.linalg.sums import Total, add_up
from bigdmd.linalg.tiling import Tiling
from bigdmd.runtime.job import Job
from bigdmd.runtime.scratch import Scratch

_TILE_VALUES = 2**19


@dataclass(frozen=True)
class Projection:
    """W is `name/directions` in scratch, and its type is that of the products. Its first `kept` columns make Y.

    The sums are "gram", of A W with itself; with `reflect`, "reflected" = Yᴴ A; and with `weigh`,
    "squares" = ‖A‖². Sums across strips are in double precision.
    """

    matrix: Matrix
    tiling: Tiling
    scratch: Scratch
    name: str
    kept: int
    reflect: bool = False
    weigh: bool = False
    holds_strips: bool = True

    def run(self, count: int, dtype: Any, job: Job, label: str) -> Total:
        """`count` and `dtype` are those of W."""
        (_, width), item = self.matrix.shape, working_dtype(dtype).itemsize
        tallest = max(int(np.diff(band).max()) for band in self.tiling.bands)
        tile_cells = tallest * int(np.diff(self.tiling.columns).max())
        small_cells = (1 + 2 * self.reflect) * width * count + 3 * count * (count + tallest)
        task_bytes = self.matrix.overhead + item * (small_cells + BLOCK_COPIES * tile_cells)
        projection = self
        if self.reflect and len(self.tiling.columns) > 2:
            # A strip that is too large to hold waits in scratch, which spares the source a third read.
            holding = task_bytes + tallest * width * np.dtype(dtype).itemsize
            if job.fits(holding) and job.slots(holding) == job.slots(task_bytes):
                task_bytes = holding
            else:
                projection = dataclasses.replace(self, holds_strips=False)
        return add_up(projection.band_sums, self.tiling.bands, task_bytes, job, f"{self.name}/sums", label)

    @property
    def edges(self) -> list[int]:
        """Of the tiles of Y, which is `name/image` in scratch."""
        return sorted({edge for band in self.tiling.bands for edge in band})

    def band_sums(self, edges: list[int]) -> dict[str, np.ndarray]:
        directions = np.asfortranarray(self.scratch.get(f"{self.name}/directions"))
        (width, count), precise = directions.shape, working_dtype(directions.dtype)
        sums = {"gram": np.zeros((count, count), precise), "squares": np.zeros((1, 1))}
        if self.reflect:
            sums["reflected"] = np.zeros((self.kept, width), precise)
        strips = spans_between(edges)
        blocks = read_ahead(self.matrix, [(strip, tile) for strip in strips for tile in self._tiles(strip)])
        for strip in strips:
            self._add_strip(strip, blocks, directions, sums)
        return sums

    def _tiles(self, strip: slice) -> list[slice]:
        """Chunk by chunk if they are at hand, so that each is used while it is in the cache."""
        if len(self.tiling.columns) == 2 and self.matrix.cuts(1) is not None and not self.matrix.remote:
            return split(self.matrix, 1, _TILE_VALUES // length(strip))
        return spans_between(self.tiling.columns)

    def _add_strip(
        self, strip: slice, blocks: Iterator[np.ndarray], directions: np.ndarray, sums: dict[str, np.ndarray]
    ) -> None:
        tiles, folder = self._tiles(strip), f"{self.name}/waiting/{strip.start}"
        waiting = Scratch() if self.holds_strips else self.scratch
        image = np.zeros((length(strip), directions.shape[1]), directions.dtype)
        for tile in tiles:
            block = next(blocks).astype(directions.dtype, copy=False)
            image += block @ directions[tile]
            if self.weigh:
                lines = block if block.flags.c_contiguous else block.T
                sums["squares"] += np.vecdot(lines, lines).real.sum(dtype=float)
            if self.reflect:
                waiting.put(f"{folder}/{tile.start}", block)
            del block
        put_tile(self.scratch, f"{self.name}/image", strip.start, 0, image[:, : self.kept])
        widened = image.astype(sums["gram"].dtype, copy=False)
        sums["gram"] += adjoint(widened) @ widened
        if self.reflect:
            mirrored = np.ascontiguousarray(adjoint(image[:, : self.kept]))
            for tile in reversed(tiles):
                sums["reflected"][:, tile] += mirrored @ waiting.get(f"{folder}/{tile.start}")
            waiting.drop(folder)
