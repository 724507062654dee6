"""How one read of a tall matrix is shared among tasks: in bands of rows, and if need be in panels of columns."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bigdmd.linalg.blocks import even_cuts, split
from bigdmd.linalg.matrix import Matrix, own_dtype, spans_between
from bigdmd.runtime.job import Job
from bigdmd.runtime.nearby import Bounds

MOST_TASKS_PER_WORKER = 16
# What passes between the tasks should cost little beside reading what it stands for.
SLIGHT_TRAFFIC = 1 / 64
_NARROWEST_PANEL = 256
# A byte that passes between tasks is written, read, sent, written and read again, and added to others.
_COST_OF_SENDING = 4
# Of going over a task's values a second time, from its own disk, as a share of the read.
_COST_OF_TWO_STEPS = 0.1


class Grid(NamedTuple):
    """The edges of the bands and of the panels. There is a task for each band of each panel."""

    rows: list[int]
    columns: list[int]

    @property
    def bands(self) -> list[slice]:
        return spans_between(self.rows)

    @property
    def panels(self) -> list[slice]:
        return spans_between(self.columns)


class Traffic(NamedTuple):
    """The bytes that one task moves.

    It sends and receives `per_column` for each of its columns and, if there are several panels, `per_row` for each of
    its rows. It leaves `kept_per_row` in scratch for each row.
    """

    per_column: int
    per_row: int = 0
    kept_per_row: int = 0

    def __add__(self, other: object) -> Traffic:
        assert isinstance(other, Traffic)
        return Traffic(*(mine + theirs for mine, theirs in zip(self, other, strict=True)))


def plan_grid(matrix: Matrix, strips: Sequence[int], traffic: Traffic, job: Job) -> Grid:
    """The grid with the fewest panels in which little is sent and no worker is idle.

    `strips` holds the edges of the strips, and each band is a run of those.
    """
    (height, width), item = matrix.shape, own_dtype(matrix.dtype).itemsize
    tiles = [0, *(tile.stop for tile in split(matrix, 1, _NARROWEST_PANEL))]

    def sent_for_columns(bands: int) -> float:
        return traffic.per_column * bands / (height * item)

    def cost(panels: int) -> float:
        """As a share of the read: what is sent, and how much longer than its share the largest task takes."""
        rows, columns = _even_runs(strips, job.workers // panels), _even_runs(tiles, panels)
        idle = np.diff(rows).max() * np.diff(columns).max() * job.workers / (height * width) - 1
        sent, two_steps = sent_for_columns(len(rows) - 1), bool(traffic.per_row and panels > 1)
        if two_steps:
            sent += traffic.per_row * panels / (width * item)
        return float(_COST_OF_SENDING * sent + idle + _COST_OF_TWO_STEPS * two_steps)

    # Threads send nothing, and gain less from two steps than those cost.
    most = 1 if job.client is None and traffic.per_row else min(job.workers, len(tiles) - 1)
    costs = {panels: cost(panels) for panels in range(1, most + 1) if job.workers % panels == 0}
    good_enough = min(costs.values()) + SLIGHT_TRAFFIC
    panels = min(count for count in costs if costs[count] <= good_enough)
    bands = job.workers // panels
    rounds = int(np.clip(SLIGHT_TRAFFIC / sent_for_columns(bands), 1, MOST_TASKS_PER_WORKER))
    fewest = job.fewest_tasks(height * traffic.kept_per_row)
    if panels > 1:  # a task then holds all its rows' values at once, in up to three copies
        fewest = max(fewest, math.ceil(8 * height * traffic.kept_per_row / job.room))
    rounds = max(rounds, math.ceil(fewest / bands))
    return Grid(_even_runs(strips, rounds * bands), _even_runs(tiles, panels))


def _even_runs(edges: Sequence[int], count: int) -> list[int]:
    """The edges of at most `count` runs of the pieces between `edges`."""
    return [int(edges[pick]) for pick in even_cuts(len(edges) - 1, count)]


def cut(span: slice, edges: Sequence[int] | np.ndarray) -> list[slice]:
    """A span in pieces, at those of the edges that lie within it."""
    edges = np.asarray(edges)
    inner = edges[edges.searchsorted(span.start, "right") : edges.searchsorted(span.stop)]
    return spans_between([span.start, *inner, span.stop])


def bounds_of(rows: slice, columns: slice) -> Bounds:
    return rows.start, rows.stop, columns.start, columns.stop
