"""Which data a search holds out."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from bigdmd.data.record import Record
from bigdmd.display import count_of_steps
from bigdmd.errors import BigDMDError
from bigdmd.fitting.coordinates import Coordinates
from bigdmd.linalg.matrix import Matrix, join, regular_cuts, spans_between
from bigdmd.linalg.reductions import column_squares
from bigdmd.model.frame import Frame
from bigdmd.runtime.job import Job
from bigdmd.selection.trials import Trial, spread_out, squared_norms

FOLDS = 4
_FEWEST_STEPS = 2 * FOLDS
# These bound the search's time and memory on long data: the steps of one run, and of all runs in a trial.
_LONGEST_RUN, _STEPS_IN_A_TRIAL, _MOST_RUNS = 10_000, 20_000, 32
_MOST_PAIRS, _VALUES_IN_A_TRIAL = 2048, 2**20
# A difference of squared norms that is under this share of them may be only rounding.
_RESOLVED = 1e-12

# Gives some columns in pieces: their coordinates, and the squared norm of each outside those.
Reader = Callable[[list[slice]], Iterator[tuple[np.ndarray, Any]]]


class Window(NamedTuple):
    """A run of `steps` from the column `first`. A column's successor is `shift` columns on."""

    first: int
    steps: int
    shift: int


class Holdout:
    """Splits the steps into stretches: groups of whole trajectories if there are several, else spans of time.

    The first `lead` steps of each trajectory are only the past of the others. A trial has about `most_steps` at most.
    """

    def __init__(
        self,
        record: Record,
        validation: Record | None,
        horizon: int | None = None,
        lead: int = 0,
        most_steps: int = _STEPS_IN_A_TRIAL,
    ) -> None:
        self.record, self.validation = record, validation
        self.horizon, self.lead, self.most_steps = horizon, lead, most_steps
        ends = np.cumsum([0, *(segment.steps - lead for segment in record.segments)])
        self.steps = int(ends[-1])
        self.possible = validation is not None or self.steps >= _FEWEST_STEPS
        even = np.linspace(0, self.steps, FOLDS + 1).round().astype(int)
        whole = np.unique(ends[np.abs(ends[:, None] - even).argmin(axis=0)])
        # Trajectories are not held out whole if one has most of the data: too little would be left.
        by_trajectory = len(whole) > 2 and np.diff(whole).max() <= 0.75 * self.steps
        self.stretches = spans_between(whole if by_trajectory else np.unique(even))
        kind = "groups of trajectories" if by_trajectory else "stretches of time"
        if any(segment.paired for segment in record.segments):
            kind = "groups of pairs (one step ahead)"
        self.description = f"{len(self.stretches)} {kind}, each held out in turn"
        if validation is not None:
            self.stretches, self.description = [slice(0, self.steps)], "the validation data"

    def _held(self) -> tuple[Record, list[slice]]:
        if self.validation is None:
            return self.record, self.stretches
        return self.validation, [slice(0, self.validation.steps)]

    def columns(self, stretch: slice) -> list[slice]:
        """Those of the training data at which the steps of a stretch begin."""
        return [slice(piece.first, piece.first + piece.steps) for piece, _ in _pieces(self.record, stretch, self.lead)]

    def check_horizon(self) -> None:
        """Raise unless some held-out run is as long as the horizon."""
        if self.horizon is None:
            return
        record, stretches = self._held()
        pieces = (piece for stretch in stretches for piece in _pieces(record, stretch, self.lead))
        longest = max(1 if paired else piece.steps for piece, paired in pieces)
        if not self.possible or self.horizon > longest:
            cause = f"the longest run in {self.description} has {count_of_steps(longest)} to judge on"
            raise BigDMDError(
                f"horizon={self.horizon} is longer than the data allow: "
                f"{cause if self.possible else 'they are too short to hold any out'}. "
                "Give a shorter horizon, longer trajectories, or longer ones as `validation`."
            )

    def longest_run(self, rank: int) -> int:
        """In the held-out trials that hold `rank` coordinates."""
        record, stretches = self._held()
        return max(window.steps for stretch in stretches for window in self._windows(record, [stretch], rank))

    def trials(self, coordinates: Coordinates, size: int, rank: int, job: Job) -> list[Trial]:
        """The held-out trials, then one on the training data as a whole. They hold `rank` of `size` coordinates."""
        return [*self.held_out_trials(coordinates, size, rank, job), self.training_trial(coordinates, size, rank)]

    def training_trial(self, coordinates: Coordinates, size: int, rank: int, without: int | None = None) -> Trial:
        gap = slice(self.steps, self.steps) if without is None else self.stretches[without]
        windows = self._windows(self.record, [slice(0, gap.start), slice(gap.stop, self.steps)], rank)
        return self._trial(self.record, windows, _training_reader(coordinates, size), rank, None)

    def _trial(self, record: Record, windows: list[Window], read: Reader, rank: int, without: int | None) -> Trial:
        longer = [Window(first - self.lead, steps + self.lead, shift) for first, steps, shift in windows]
        trial = _trial(record, longer, read, rank, without)
        return trial.after(self.lead) if self.lead else trial

    def held_out_trials(self, coordinates: Coordinates, size: int, rank: int, job: Job) -> Iterator[Trial]:
        record, stretches = self._held()
        read = _training_reader(coordinates, size)
        if self.validation is not None:
            record = record.checked()
            read = _validation_reader(coordinates.frame(size), record, job)
        for index, stretch in enumerate(stretches):
            without = index if self.validation is None else None
            yield self._trial(record, self._windows(record, [stretch], rank), read, rank, without)

    def _windows(self, record: Record, stretches: list[slice], rank: int) -> list[Window]:
        """The runs that stand for some stretches of steps."""
        most_steps = max(min(self.most_steps, _VALUES_IN_A_TRIAL // rank), self.horizon or 1)
        longest = max(min(_LONGEST_RUN, most_steps), self.horizon or 1)
        runs, pairs = [], []
        for (first, steps, shift), paired in (each for span in stretches for each in _pieces(record, span, self.lead)):
            if paired:
                pairs += [Window(first + int(at), 1, shift) for at in spread_out(steps, _MOST_PAIRS)]
            else:
                runs += [Window(first + at, min(longest, steps - at), 1) for at in range(0, steps, longest)]
        if not runs:
            return [pairs[index] for index in spread_out(len(pairs), _MOST_PAIRS)]
        runs = [run for run in runs if run.steps >= (self.horizon or 1)] or runs
        longest = max(run.steps for run in runs)
        most = min(most_steps // longest, max(_MOST_RUNS, _MOST_PAIRS // longest))
        return [runs[index] for index in spread_out(len(runs), most)]


def _pieces(record: Record, stretch: slice, lead: int) -> Iterator[tuple[Window, bool]]:
    """What each segment has of a stretch of steps, and whether those are pairs."""
    first_step = 0
    for column, segment in zip(record.starts.tolist(), record.segments, strict=False):
        start, stop = max(stretch.start - first_step, 0), min(stretch.stop - first_step, segment.steps - lead)
        first_step += segment.steps - lead
        if stop > start:
            yield Window(column + lead + start, stop - start, segment.shift), segment.paired


def _training_reader(coordinates: Coordinates, size: int) -> Reader:
    states = coordinates.compressed(size)
    lost = coordinates.left_out(size) ** 2 / states.shape[1]

    def read(columns: list[slice]) -> Iterator[tuple[np.ndarray, Any]]:
        chosen = join([states[:, span] for span in columns], 1)
        for span in spans_between(regular_cuts(chosen.shape[1], _VALUES_IN_A_TRIAL // chosen.shape[0])):
            yield chosen[:, span].load(), lost

    return read


def _validation_reader(frame: Frame, record: Record, job: Job) -> Reader:
    def read(columns: list[slice]) -> Iterator[tuple[np.ndarray, Any]]:
        chosen = join([record.states[:, span] for span in columns], 1)
        encoded, squares = frame.encode(chosen, job), column_squares(frame.centred(chosen), job)
        outside = squares - squared_norms(encoded.T)
        yield encoded, np.where(outside > _RESOLVED * squares, outside, 0)

    return read


def _trial(record: Record, windows: list[Window], read: Reader, rank: int, without: int | None) -> Trial:
    lengths = np.array([window.steps for window in windows])
    valid = np.arange(lengths.max()) < lengths[:, None]
    driving = [slice(first, first + steps) for first, steps, _ in windows]
    following = [slice(first + shift, first + shift + steps) for first, steps, shift in windows]

    def padded(rows: np.ndarray) -> np.ndarray:
        block = np.zeros((*valid.shape, *rows.shape[1:]), rows.dtype)
        block[valid] = rows
        return block

    def signal(matrix: Matrix) -> np.ndarray:
        return padded(np.hstack([matrix[:, span].load() for span in driving]).T)

    starts = np.hstack([piece[:rank] for piece, _ in read([slice(span.start, span.start + 1) for span in driving])])
    later, beyond = [], []
    for piece, outside in read(following):
        later.append(piece[:rank].copy())
        beyond.append(squared_norms(piece[rank:].T) + outside)
    states, signals = padded(np.hstack(later).T), (signal(record.inputs), signal(record.outputs))
    return Trial(starts.T, states, *signals, valid, padded(np.concatenate(beyond)), without)
