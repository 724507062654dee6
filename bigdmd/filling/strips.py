"""The three reads of a matrix with holes: counting them, drawing a sample, and writing the filled strips to scratch.

A strip spans the shorter side: some whole rows of tall data, or some whole snapshots of wide data.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from bigdmd.filling.choosing import Choice, Sample
from bigdmd.filling.in_time import Timeline
from bigdmd.linalg.arrays.absent import noticing_absent_chunks
from bigdmd.linalg.blocks import BLOCK_BYTES, Part, grain, group, split, split_span
from bigdmd.linalg.matrix import Filled, Matrix, Spans, join, length, shifted, spans_between, working_dtype
from bigdmd.linalg.stored import Stored, put_tile
from bigdmd.runtime.job import Job
from bigdmd.runtime.memory import MB
from bigdmd.runtime.scratch import Scratch

# The values that are filled at once: of whole rows, few enough for the cache; of snapshots, enough to span the gaps.
_VALUES_OF_ROWS, _VALUES_OF_SNAPSHOTS = 2**18, 2**20
_FEWEST_SNAPSHOTS, _MOST_SNAPSHOTS, _LEAST_MARGIN = 128, 2**16, 64
_STRIP_COPIES, _PIECE_COPIES, _SOLVER_BYTES = 4, 12, 24 * MB
_LARGEST_STRIP = 256 * MB
_SHORTEST_STRETCH, _MOST_STRETCHES = 512, 8
_COLUMNS_FOR_VARIANCE = 64


class Survey(NamedTuple):
    """What the first read finds. `missing` flags the rows with no value at all.

    `claims` has the sums of `_claims` over each strip, and `centres` the row means of wide data.
    """

    missing: np.ndarray
    claims: np.ndarray
    centres: np.ndarray | None
    absent_chunks: list[str]

    @property
    def holes(self) -> np.ndarray:
        """The number of holes in each strip."""
        return self.claims[:, 1]


class Strips:
    """A matrix cut into strips. A strip of snapshots is filled in pieces, each with a margin of time on either side."""

    def __init__(self, matrix: Matrix) -> None:
        self.matrix, self.wide = matrix, matrix.shape[1] > matrix.shape[0]
        self.short, self.long = sorted(matrix.shape)
        self._item = working_dtype(matrix.dtype).itemsize
        self.piece, self.margin = max(1, _VALUES_OF_ROWS // self.short), 0
        if self.wide:
            self.piece = min(max(_VALUES_OF_SNAPSHOTS // self.short, _FEWEST_SNAPSHOTS), _MOST_SNAPSHOTS)
            self.margin = max(self.piece // 4, _LEAST_MARGIN)
        lines = min(BLOCK_BYTES // (self.short * self._item), 4 * _MOST_SNAPSHOTS)
        self.spans = split(matrix, int(self.wide), max(lines, self.piece))

    @property
    def task_bytes(self) -> int:
        strip = min(max(map(length, self.spans)) + 2 * self.margin, self.long)
        piece = min(self.piece + 2 * self.margin, self.long)
        work = self.short * self._item * (_STRIP_COPIES * strip + _PIECE_COPIES * piece)
        return self.matrix.overhead + work + min(_SOLVER_BYTES, 256 * self.matrix.nbytes)

    def staged(self, job: Job) -> Strips | None:
        """The strips of a rechunked copy in scratch, if the matrix's own chunks make strips too large. Else None."""
        thickest = grain(self.matrix, int(self.wide)) * self.short * self._item
        if thickest <= BLOCK_BYTES or (thickest <= _LARGEST_STRIP and job.fits(self.task_bytes)):
            return None
        return Strips(Filled(self.matrix.shape, 0, self.matrix.dtype))

    def _part(self, spans: Spans) -> Part:
        across = slice(0, self.short)
        return Part.of(self.matrix, [(across, span) if self.wide else (span, across) for span in spans])

    def _groups(self, strips: Sequence[int], job: Job, fewest: int = 1) -> list[list[int]]:
        return group(list(strips), max(fewest, (2 if self.matrix.remote else 8) * job.workers))

    def _map(self, label: str, function: Callable[[Any], Any], items: list[Any], job: Job, more: int = 0) -> list[Any]:
        local = not self.matrix.portable
        return job.map(label, function, items, self.task_bytes + more, local=local, planned=True, well_conditioned=True)

    def survey(self, job: Job) -> Survey:
        """Read the matrix once to count its holes."""
        parts = [self._part([self.spans[i] for i in some]) for some in self._groups(range(len(self.spans)), job)]
        found = self._map("Looking for holes", functools.partial(_survey, self.wide), parts, job)
        all_claims, counts, sums, all_absent = zip(*found, strict=True)
        claims, absent = np.vstack(all_claims), sorted(set().union(*all_absent))
        if not self.wide:
            return Survey(np.concatenate(counts) == 0, claims, None, absent)
        known = np.sum(counts, axis=0)
        missing = known == 0
        claims[:, 1] -= missing.sum() * claims[:, 0]
        return Survey(missing, claims, (np.sum(sums, axis=0)[~missing] / known[~missing])[:, None], absent)

    def sample(self, survey: Survey, lines: int, timeline: Timeline, variable_ends: np.ndarray, job: Job) -> Sample:
        """Draw about so many rows or snapshots, each with a chance in proportion to its claims."""
        totals, stretch = survey.claims.sum(axis=0), 1
        if self.wide:
            stretch = lines // min(max(lines // _SHORTEST_STRETCH, 1), _MOST_STRETCHES)
        rates = lines // stretch * (totals > 0) / np.where(totals > 0, totals, 1) / np.count_nonzero(totals)
        if lines >= totals[0]:
            rates, stretch = np.array([1.0, 0, 0]), 1
        # Lines stand side by side, each as wide as its chance. Those on which a whole number falls are drawn.
        edges = 0.5 + np.append(0, np.cumsum(survey.claims @ rates))
        items = [
            (self._part([self.spans[index] for index in some]), edges[some])
            for some in self._groups(np.flatnonzero(np.diff(np.floor(edges))).tolist(), job)
        ]
        draw = functools.partial(_draw, ~survey.missing if self.wide else None, rates, stretch)
        indices, values, weights = zip(*itertools.chain(*self._map("Sampling", draw, items, job)), strict=True)
        drawn = np.concatenate(indices)
        if not self.wide:
            variables = variable_ends.searchsorted(drawn, "right")
            return Sample(np.vstack(values), timeline, np.concatenate(weights), variables, None)
        apart = Timeline(timeline.times[drawn], timeline.is_first[drawn] | (np.diff(drawn, prepend=-2) > 1))
        variables = variable_ends.searchsorted(np.flatnonzero(~survey.missing), "right")
        return Sample(np.hstack(values), apart, np.ones(len(variables)), variables, survey.centres)

    def write_filled(self, survey: Survey, choice: Choice, timeline: Timeline, job: Job, name: str) -> list[list[int]]:
        """Fill the strips that have holes, into scratch.

        Returns the edges of the strips in each unbroken run of them, which `with_filled` takes.
        """
        strips = np.flatnonzero(survey.holes)
        runs = np.split(strips, np.flatnonzero(np.diff(strips) > 1) + 1)
        origins = {index: self.spans[run[0]].start for run in runs for index in run.tolist()}
        size = sum(length(self.spans[index]) for index in origins) * self.short * self.matrix.dtype.itemsize
        items = []
        for some in self._groups(list(origins), job, job.fewest_tasks(size)):
            spans = [self.spans[index] for index in some]
            reaches = [_widened(span, self.margin, self.long) for span in spans]
            timelines = [timeline.within(reach) if self.wide else timeline for reach in reaches]
            tiles = [_Tile(span, origins[index], own) for span, index, own in zip(spans, some, timelines, strict=True)]
            items.append((self._part(reaches), tiles))
        present = ~survey.missing if self.wide else None
        writer = _Writer(choice, present, self.piece, self.margin, job.scratch, name)
        vectors = choice.filler.vectors
        self._map("Filling", writer.write, items, job, 3 * vectors.rows.nbytes if vectors else 0)
        return [[self.spans[run[0]].start, *(self.spans[index].stop for index in run)] for run in runs]

    def with_filled(self, runs: list[list[int]], job: Job, name: str) -> Matrix:
        """The matrix, with these runs of strips taken from scratch."""
        tall, parts, done = self.matrix.T if self.wide else self.matrix, [], 0
        for edges in runs:
            own = np.subtract(edges, edges[0])
            parts += [
                tall[done : edges[0], :],
                Stored(job.scratch, f"{name}/{edges[0]}", own, [0, self.short], tall.dtype),
            ]
            done = edges[-1]
        whole = join([*parts, tall[done:, :]], 0)
        return whole.T if self.wide else whole


def _widened(span: slice, margin: int, size: int) -> slice:
    return slice(max(0, span.start - margin), min(size, span.stop + margin))


def _count_in_rows(flags: np.ndarray) -> np.ndarray:
    return np.asarray(flags.view(np.uint8).sum(axis=1, dtype=np.uint32), int)


def _claims(block: np.ndarray, holes: np.ndarray, wide: bool) -> np.ndarray:
    """Three measures of how much each line deserves to be sampled: 1, its number of holes, and a row's variance.

    So neither a few holes nor a small lively region is overlooked.
    """
    counts = _count_in_rows(holes.T if wide else holes)
    if wide:
        return np.column_stack([np.ones(len(counts)), counts, np.zeros(len(counts))])
    some = block[:, :: max(1, block.shape[1] // _COLUMNS_FOR_VARIANCE)].astype(working_dtype(block.dtype))
    known = np.maximum(np.count_nonzero(some == some, axis=1), 1)
    variances = np.nansum(np.abs(some - (np.nansum(some, axis=1) / known)[:, None]) ** 2, axis=1) / known
    return np.column_stack([np.ones(len(counts)), counts, variances]) * (counts < block.shape[1])[:, None]


def _survey(wide: bool, part: Part) -> tuple[np.ndarray, np.ndarray, Any, set[str]]:
    """One task of the first read.

    It returns each strip's claims; whether each row has a known value or, if `wide`, how many and their sum; and the
    chunks that were absent.
    """
    claims, counts, sums = [], [], 0
    with noticing_absent_chunks() as absent:
        for block in part.blocks():
            holes = np.isnan(block)
            of_lines = _claims(block, holes, wide)
            claims.append(of_lines.sum(axis=0))
            counts.append(_count_in_rows(~holes) if wide else of_lines[:, 0] > 0)
            if wide:
                sums += np.nansum(block, axis=1, dtype=working_dtype(block.dtype))
    return np.array(claims), np.sum(counts, axis=0) if wide else np.concatenate(counts), sums, absent


def _draw(
    present: np.ndarray | None, rates: np.ndarray, stretch: int, item: tuple[Part, np.ndarray]
) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """One task of the sampling. It returns the indices, values and weights of the lines drawn from each strip.

    `present` is None for tall data, and for wide data it flags the rows that are not masked.
    """
    (part, offsets), found = item, []
    for (rows, columns), block, offset in zip(part.boxes, part.blocks(), offsets, strict=True):
        block = block if present is None else block[present]
        chances = _claims(block, np.isnan(block), present is not None) @ rates
        lines = np.flatnonzero(np.diff(np.floor(offset + np.append(0, np.cumsum(chances)))))
        if present is None:
            found.append((rows.start + lines, block[lines], 1 / np.minimum(chances[lines], 1)))
        else:
            firsts = np.clip(lines - stretch // 2, 0, max(0, len(chances) - stretch))
            lines = np.unique(firsts[:, None] + np.arange(min(stretch, len(chances))))
            found.append((columns.start + lines, block[:, lines], np.ones(len(lines))))
    return found


class _Tile(NamedTuple):
    """A strip to fill, where its run of such strips begins, and the timeline of what is read for it."""

    span: slice
    origin: int
    timeline: Timeline


class _Writer(NamedTuple):
    """Fills strips and puts them in scratch.

    `present` is None for tall data, and for wide data it flags the rows that are not masked. Wide data are stored
    transposed, so that a tile is cut by rows.
    """

    choice: Choice
    present: np.ndarray | None
    piece: int
    margin: int
    scratch: Scratch
    name: str

    def write(self, item: tuple[Part, list[_Tile]]) -> None:
        part, tiles = item
        for (_, columns), block, tile in zip(part.boxes, part.blocks(), tiles, strict=True):
            if self.present is None:
                filled = self._rows(block, tile.timeline)
            else:
                filled = self._snapshots(block, shifted(tile.span, -columns.start), tile.timeline)
            put_tile(self.scratch, f"{self.name}/{tile.origin}", tile.span.start - tile.origin, 0, filled)

    def _rows(self, block: np.ndarray, timeline: Timeline) -> np.ndarray:
        filled, counts = np.array(block, order="C"), _count_in_rows(np.isnan(block))
        rows = np.flatnonzero((counts > 0) & (counts < block.shape[1]))
        for span in spans_between([*range(0, len(rows), self.piece), len(rows)]):
            some = rows[span]
            is_unbroken = some[-1] - some[0] < len(some)  # then they are filled where they are
            piece = filled[some[0] : some[-1] + 1] if is_unbroken else filled[some]
            self.choice.filler.fill(piece, timeline, self.choice.units)
            if not is_unbroken:
                filled[some] = piece
        return filled

    def _snapshots(self, block: np.ndarray, wanted: slice, timeline: Timeline) -> np.ndarray:
        filled = np.array(block[:, wanted].T, order="C")
        for span in split_span(wanted, None, self.piece):
            reach = _widened(span, self.margin, block.shape[1])
            piece = np.ascontiguousarray(block[self.present, reach])
            self.choice.filler.fill(piece, timeline.within(reach), self.choice.units)
            filled[shifted(span, -wanted.start), self.present] = piece[:, shifted(span, -reach.start)].T
        return filled
