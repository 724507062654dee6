"""Running a model along data: each trajectory from its first snapshot, or forecasts from many."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from bigdmd.data.alignment import matched
from bigdmd.data.flags import with_holes
from bigdmd.data.record import Record
from bigdmd.data.resampling import needs_resampling, on_steps_of
from bigdmd.data.snapshots import Snapshots, record_of
from bigdmd.errors import warn
from bigdmd.linalg.blocks import split
from bigdmd.linalg.jobs.sharing import tangled_bytes, untangle
from bigdmd.linalg.matrix import (
    Dense,
    Elementwise,
    Filled,
    Matrix,
    Selection,
    Spans,
    join,
    length,
    overlaps,
    shifted,
    working_dtype,
)
from bigdmd.model.blend import LATEST
from bigdmd.model.feedthrough import with_inputs_ahead
from bigdmd.model.history import about_leaving_out, after_delays, reduced_at, too_short_for
from bigdmd.model.holes import filled_for
from bigdmd.model.reduced import ReducedModel
from bigdmd.model.stepping import evaluate
from bigdmd.model.windows import OngoingRuns, Windows, portions
from bigdmd.runtime.job import Job
from bigdmd.runtime.memory import MB

_MOST_INPUT_BYTES_HELD = 16 * MB
# Stacking what a start remembers makes so many copies of it.
_STACK_COPIES = 8
# The objects that stand for a run take as much memory as so many of its steps.
_STEPS_OF_ANY_RUN = 3


class Aligned:
    """Data made ready to compare with a model: filled, in its order and on its steps.

    `whole` has all the trajectories that are long enough for the model's delays, and `record` starts each after the
    snapshots that those take. Where holes were filled, `measured` has the columns of `record` with the holes still NaN.
    Otherwise, and for data that had to be resampled, it is `record` itself.
    """

    def __init__(self, model: ReducedModel, data: Snapshots, job: Job, fill: bool | None = None) -> None:
        def in_order(record: Record) -> Record:
            return matched(record, model.layout, "the model", optional=["outputs", "parameters"])

        def with_acting_inputs(record: Record) -> Record:
            return with_inputs_ahead(record) if model.feedthrough else record

        given, clock = record_of(data), model.layout.clock
        filled = filled_for(model.report, given, fill, job)
        ordered = in_order(filled)
        self.frame = model.frame
        whole = with_acting_inputs(on_steps_of(clock, _quick_to_read(ordered, job).checked(), job))
        if short := too_short_for(whole, model.delay_count):
            warn(about_leaving_out(short, model.delay_count))
        self.whole = _without(whole, short)
        self.record, self.shifts = after_delays(self.whole, model.delay_count)
        self.measured = self.record
        if filled is not given and filled.filled and not needs_resampling(ordered, clock):
            unfilled = in_order(filled.replace(states=with_holes(given.states), outputs=given.outputs))
            unfilled = _without(with_acting_inputs(_quick_to_read(unfilled, job)), short)
            self.measured, _ = after_delays(unfilled, model.delay_count)

    def in_whole(self, spans: Spans) -> Spans:
        """Where some columns of `record` are in `whole`."""
        shifts = self.shifts[self.record.starts.searchsorted([span.start for span in spans], "right") - 1].tolist()
        return [shifted(span, by) for span, by in zip(spans, shifts, strict=True)]

    def starts(self, spans: Spans, windows: Windows) -> np.ndarray:
        """The reduced states at some columns of `record`."""
        count = windows.width
        if (delays := self.frame.delays) is not None:  # the stack may be far taller than the reduced state
            count = windows.bytes // (_STACK_COPIES * delays.rows_within(delays.count) * windows.dtype.itemsize)
        encoded = [
            reduced_at(self.whole, [span for _, span in portion], self.frame, windows.job)
            for portion in portions(self.in_whole(spans), count)
        ]
        return np.hstack(encoded) if encoded else np.zeros((windows.model.rank, 0))


def _without(record: Record, trajectories: list[int]) -> Record:
    if not trajectories:
        return record
    return record.of_segments(sorted(set(range(len(record.segments))).difference(trajectories)))


def _quick_to_read(record: Record, job: Job) -> Record:
    """The same record, prepared for being read in many small parts.

    Inputs are read more than once, so they are kept in memory if they are few.
    """
    if record.inputs.nbytes <= min(_MOST_INPUT_BYTES_HELD, job.room // 16):
        job.room -= record.inputs.nbytes
        record = record.replace(inputs=Dense(record.inputs.load()))
    matrices = {"states": record.states, "inputs": record.inputs, "outputs": record.outputs}
    if size := sum(tangled_bytes(matrix, job) for matrix in matrices.values()):
        job.reserve_scratch(size)
    return record.replace(**{name: untangle(matrix, job, f"computed-{name}") for name, matrix in matrices.items()})


@dataclass
class Prediction:
    """The reduced states at some `columns` of a record, and the outputs at some of its `steps`; NaN after a blow-up.

    Both are spans of the record's columns. `blended` has the full states, if they do not follow from `reduced` alone.
    """

    columns: Spans
    reduced: np.ndarray
    steps: Spans
    outputs: np.ndarray
    blended: Matrix | None = None


class _Piece(NamedTuple):
    """The part of a segment that lies in a window: some of its `snapshots`, and the `steps` that start from those."""

    segment: int
    snapshots: slice
    steps: slice


def along_trajectories(aligned: Aligned, windows: Windows) -> Iterator[Prediction]:
    """Each trajectory simulated from its first snapshot, and each pair from its X, a window at a time."""
    record, run = aligned.record, None
    for pieces in _cut_into_windows(record, windows.width):
        steps = [piece.steps for piece in pieces]
        drives = _apart(Selection(record.inputs, steps).load(), steps)
        fresh = [_columns_to_encode(record, piece) for piece in pieces]
        starts = _apart(aligned.starts(fresh, windows), fresh)
        columns, reduced, outputs = [], [], []
        for piece, start, drive in zip(pieces, starts, drives, strict=True):
            segment = record.segments[piece.segment]
            if segment.paired:
                following, measured = _one_step_on(start, drive, windows)
                columns += [piece.snapshots, shifted(piece.snapshots, segment.shift)]
                reduced += [start, following]
            else:
                if start.size:
                    rest = record.inputs[:, piece.steps.stop : int(record.starts[piece.segment]) + segment.steps]
                    later = ([rest[:, span].load()] for span in windows.over(rest.shape[1]))
                    run = OngoingRuns(windows, start, itertools.chain([[drive]], later))
                assert run is not None
                states, measured = _carried_on(run, drive, piece.segment)
                columns.append(piece.snapshots)
                reduced.append(states[:, : length(piece.snapshots)])
            outputs.append(measured)
        yield Prediction(columns, np.hstack(reduced), steps, np.hstack(outputs))


def _cut_into_windows(record: Record, width: int) -> Iterator[list[_Piece]]:
    """The pieces of a record in each window of time, cut along the chunks of its states.

    Of pairs only X is cut, and each column brings its Xs along.
    """
    counts = [segment.steps if segment.paired else segment.columns for segment in record.segments]
    firsts = record.starts.tolist()
    walked = Selection(record.states, [slice(at, at + count) for at, count in zip(firsts, counts, strict=False)])
    width = width // 2 if any(segment.paired for segment in record.segments) else width
    for window in split(walked, 1, width, within_chunks=True):
        pieces = []
        for index, inside, _ in overlaps(walked.edges, window):
            stepped = slice(inside.start, min(inside.stop, record.segments[index].steps))
            pieces.append(_Piece(index, shifted(inside, firsts[index]), shifted(stepped, firsts[index])))
        yield pieces


def _columns_to_encode(record: Record, piece: _Piece) -> slice:
    """The columns of a piece that a run starts from.

    Those are every X of pairs, the first snapshot of a trajectory, and none of one that goes on from the last window.
    """
    if record.segments[piece.segment].paired:
        return piece.snapshots
    first = piece.snapshots.start
    return slice(first, first + int(first == record.starts[piece.segment]))


def _apart(joined: np.ndarray, spans: Spans) -> list[np.ndarray]:
    """An array whose columns are those of some spans, split into one array for each span."""
    return np.split(joined, np.cumsum(list(map(length, spans)))[:-1], axis=1)


def _carried_on(run: OngoingRuns, drive: np.ndarray, trajectory: int) -> tuple[np.ndarray, np.ndarray]:
    """Take one run through the steps of `drive`. Returns its states and outputs, with NaN after a blow-up."""
    model, steps = run.windows.model, drive.shape[1]
    if (path := run.advance([drive]).get(0)) is None:
        return np.full((model.rank, steps + 1), np.nan), np.full((len(model.output_names), steps), np.nan)
    if path.failed_at is None:
        return path.reduced, path.outputs
    warn(f"The model blew up at step {run.failed_at[0]} of trajectory {trajectory}, so its score is infinite.")
    return path.padded(steps)


def _one_step_on(starts: np.ndarray, inputs: np.ndarray, windows: Windows) -> tuple[np.ndarray, np.ndarray]:
    """The reduced states one step after each column of `starts`, and the outputs of those steps."""
    model = windows.model
    if model.continuous:
        return _ends_of_runs(starts, Dense(inputs), [slice(0, starts.shape[1])], 1, windows)
    following, outputs = np.split(evaluate(*model.polynomial(), inputs, starts), [model.rank])
    return following, outputs


def forecasts(
    aligned: Aligned, groups: list[tuple[slice, int]], horizon: int, windows: Windows
) -> Iterator[Prediction]:
    """Predict the ends of runs of `horizon` steps, some of the runs at a time.

    `groups` has the spans of columns to start from, each with the number of columns from a snapshot to its successor.
    """
    for portion in portions([span for span, _ in groups], windows.width):
        spans = [span for _, span in portion]
        reduced, outputs = _ends_of_runs(aligned.starts(spans, windows), aligned.record.inputs, spans, horizon, windows)
        columns = [shifted(span, horizon * groups[group][1]) for group, span in portion]
        steps = [shifted(span, (horizon - 1) * groups[group][1]) for group, span in portion]
        blended = None
        if (blend := windows.model.blend) is not None:
            blended = _blended(aligned, spans, reduced, blend.at(np.arange(1, LATEST + 1), horizon), windows.job)
        yield Prediction(columns, reduced, steps, outputs, blended)


def _blended(aligned: Aligned, spans: Spans, ends: np.ndarray, weights: np.ndarray, job: Job) -> Matrix:
    """The `ends` of the runs from some spans, blended with the snapshots up to each start, as full-size states.

    `weights` has a row for each number of snapshots that a start may have behind it.
    """
    frame, whole, in_whole = aligned.frame, aligned.whole, aligned.in_whole(spans)
    centred, rows = frame.centred(whole.states), whole.states.shape[0]
    parts = []
    for span, own in zip(in_whole, _apart(frame.newest(ends), spans), strict=True):
        index = int(whole.starts.searchsorted(span.start, "right")) - 1
        earlier = np.arange(span.start, span.stop) - whole.starts[index]
        earlier = np.minimum(earlier, 0 if whole.segments[index].paired else LATEST - 1)
        own_weights, first = weights[earlier].T, span.start - int(earlier[0])
        # Snapshots before the trajectory's first have no weight, so zeros stand in for them.
        absent = LATEST - 1 - int(earlier[0])
        snapshots = join([Filled((rows, absent), 0), centred[:, first : span.stop]], 1)
        encoded = np.pad(frame.encode(whole.states[:, first : span.stop], job), ((0, 0), (absent, 0)))
        lags = [slice(LATEST - 1 - lag, LATEST - 1 - lag + length(span)) for lag in range(LATEST)]
        within = own_weights[0] * own + sum(own_weights[2 + 2 * lag] * encoded[:, at] for lag, at in enumerate(lags))
        part: Matrix = dataclasses.replace(frame, delays=None).decode(within, gaps=False)
        for lag, at in enumerate(lags):
            weight = Dense(own_weights[None, 1 + 2 * lag])
            part = Elementwise(_plus_weighted, part, frame.unweighted(snapshots[:, at]), weight)
        parts.append(part)
    return join(parts, 1)


def _plus_weighted(total: np.ndarray, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return np.asarray(total + values * weights)


def _ends_of_runs(
    starts: np.ndarray, inputs: Matrix, spans: Spans, horizon: int, windows: Windows
) -> tuple[np.ndarray, np.ndarray]:
    """The last state and the last outputs of a run from each column in `spans` of `inputs`; NaN if it blew up."""
    model, first = windows.model, 0
    dtype = working_dtype(windows.dtype, starts.dtype)
    reduced, outputs = (
        np.full((rows, starts.shape[1]), np.nan, dtype) for rows in (model.rank, len(model.output_names))
    )
    for portion in portions(spans, windows.width // (horizon + _STEPS_OF_ANY_RUN)):
        together = [span for _, span in portion]
        count, paths = sum(map(length, together)), {}
        runs = OngoingRuns(windows, starts[:, first : first + count], _drives(inputs, together, horizon, windows))
        for drives in _drives(inputs, together, horizon, windows):
            paths = runs.advance(drives)
        for run, path in paths.items():
            if path.failed_at is None:
                reduced[:, first + run], outputs[:, first + run] = path.reduced[:, -1], path.outputs[:, -1]
        first += count
    return reduced, outputs


def _drives(inputs: Matrix, spans: Spans, horizon: int, windows: Windows) -> Iterator[list[np.ndarray]]:
    """For each window of the horizon, the inputs of the run from each column in `spans`."""
    for window in windows.over(horizon):
        blocks = (inputs[:, span.start + window.start : span.stop - 1 + window.stop].load() for span in spans)
        yield [drive for each in blocks for drive in sliding_window_view(each, length(window), axis=1).swapaxes(0, 1)]
