"""Which data a search holds out, and the runs that it simulates."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from bigdmd.data.record import Record
from bigdmd.data.snapshots import record_of
from bigdmd.fitting.coordinates import Coordinates
from bigdmd.fitting.regression import LiftedData
from bigdmd.linalg.householder import norm
from bigdmd.linalg.matrix import Matrix, join, regular_cuts, spans_between
from bigdmd.model.envelope import Envelope
from bigdmd.runtime.job import Job

FOLDS = 4
_FEWEST_STEPS = 2 * FOLDS
# These bound the search's time and memory on long data: the steps of one run, and of all runs in a trial.
_LONGEST_RUN, _STEPS_IN_A_TRIAL, _MOST_RUNS = 10_000, 20_000, 32
_MOST_PAIRS, _VALUES_IN_A_TRIAL = 2048, 2**20
_ENDURANCE_RUNS, _SHORTEST_ENDURANCE, _SLOWING = 4, 50, 3


@dataclass(frozen=True)
class Trial:
    """Runs to reproduce, as (steps, rows, runs) and padded with zeros; `valid` marks the real steps.

    `start` is (rows, runs), and `states` what should follow, or None for zeros. `beyond` is the squared norm
    of the states outside those rows. `without` is the stretch of the training data that a model must not have
    seen, if any.
    """

    start: np.ndarray
    states: np.ndarray | None
    inputs: np.ndarray
    outputs: np.ndarray
    valid: np.ndarray
    beyond: float
    without: int | None

    @property
    def spread(self) -> float:
        """The relative error of always predicting the mean, measured as a model's is."""
        shares = []
        for values, beyond in ((self.states, self.beyond), (self.outputs, 0.0)):
            rows = np.zeros((1, 0)) if values is None else values.transpose(0, 2, 1)[self.valid]
            if total := np.sum(np.abs(rows) ** 2) + beyond:
                shares.append((len(rows) * rows.var(axis=0).sum() + beyond) / total)
        return float(np.sqrt(np.mean(shares or 0)))


class Holdout:
    """Splits the steps into stretches: groups of whole trajectories if there are several, else spans of time."""

    def __init__(self, record: Record, validation: Any) -> None:
        self.record = record
        self.validation = None if validation is None else record_of(validation, "validation")
        self.possible = validation is not None or record.steps >= _FEWEST_STEPS
        ends = np.cumsum([0, *(segment.steps for segment in record.segments)])
        even = np.linspace(0, record.steps, FOLDS + 1).round().astype(int)
        whole = np.unique(ends[np.abs(ends[:, None] - even).argmin(axis=0)])
        # Trajectories are not held out whole if one has most of the data: too little would be left.
        by_trajectory = len(whole) > 2 and np.diff(whole).max() <= 0.75 * record.steps
        self.stretches = spans_between(whole if by_trajectory else np.unique(even))
        kind = "groups of trajectories" if by_trajectory else "stretches of time"
        if any(segment.paired for segment in record.segments):
            kind = "groups of pairs (one step ahead)"
        self.description = f"{len(self.stretches)} {kind}, each held out in turn"
        if validation is not None:
            self.stretches, self.description = [slice(0, record.steps)], "the validation data"

    def trials(self, coordinates: Coordinates, data: LiftedData, job: Job) -> list[Trial]:
        """The held-out trials, then one on the training data as a whole."""
        states = coordinates.compressed(data.sizes.states)

        def training(columns: list[slice]) -> Iterator[np.ndarray]:
            chosen = join([states[:, span] for span in columns], 1)
            step = _VALUES_IN_A_TRIAL // len(coordinates.rotation)
            return (chosen[:, span].load() for span in spans_between(regular_cuts(chosen.shape[1], step)))

        whole = _trial(self.record, slice(0, self.record.steps), training, data.rank, None)
        if self.validation is None:
            folds = enumerate(self.stretches)
            return [*(_trial(self.record, span, training, data.rank, index) for index, span in folds), whole]
        record = self.validation.masked_like(self.record.layout).checked()
        frame = coordinates.frame(data.sizes.states)

        def validation(columns: list[slice]) -> Iterator[np.ndarray]:
            yield frame.encode_columns(record.states, columns, job)

        return [_trial(record, slice(0, record.steps), validation, data.rank, None), whole]


def _spread(count: int, most: int) -> np.ndarray:
    return np.unique(np.linspace(0, count - 1, min(count, most)).round().astype(int))


def _windows(record: Record, stretch: slice, most_steps: int) -> list[tuple[int, int, int]]:
    """(first column, steps, shift to the successor) of the runs that stand for a stretch of steps."""
    runs, pairs, first_step, longest = [], [], 0, min(_LONGEST_RUN, most_steps)
    for column, segment in zip(record.starts.tolist(), record.segments, strict=False):
        start, stop = max(stretch.start - first_step, 0), min(stretch.stop - first_step, segment.steps)
        first_step += segment.steps
        if stop > start and segment.paired:
            pairs += [(column + start + int(at), 1, segment.steps) for at in _spread(stop - start, _MOST_PAIRS)]
        elif stop > start:
            runs += [(column + at, min(longest, stop - at), 1) for at in range(start, stop, longest)]
    if not runs:
        return [pairs[index] for index in _spread(len(pairs), _MOST_PAIRS)]
    longest = max(steps for _, steps, _ in runs)
    most = min(most_steps // longest, max(_MOST_RUNS, _MOST_PAIRS // longest))
    return [runs[index] for index in _spread(len(runs), most)]


def _trial(
    record: Record, stretch: slice, read: Callable[[list[slice]], Iterator[np.ndarray]], rank: int, without: int | None
) -> Trial:
    windows = _windows(record, stretch, min(_STEPS_IN_A_TRIAL, _VALUES_IN_A_TRIAL // rank))
    lengths = np.array([steps for _, steps, _ in windows])
    driving = [slice(first, first + steps) for first, steps, _ in windows]
    following = [slice(first + shift, first + shift + steps) for first, steps, shift in windows]

    def padded(columns: np.ndarray) -> np.ndarray:
        block = np.zeros((lengths.max(), len(columns), len(windows)), columns.dtype)
        for run, part in enumerate(np.split(columns, np.cumsum(lengths)[:-1], axis=1)):
            block[: lengths[run], :, run] = part.T
        return block

    def signal(matrix: Matrix) -> np.ndarray:
        return padded(np.hstack([matrix[:, span].load() for span in driving]))

    starts = np.hstack([piece[:rank] for piece in read([slice(span.start, span.start + 1) for span in driving])])
    later, beyond = [], 0.0
    for piece in read(following):
        later.append(piece[:rank].copy())
        beyond += norm(piece[rank:]) ** 2
    valid = np.arange(lengths.max())[:, None] < lengths
    signals = signal(record.inputs), signal(record.outputs)
    return Trial(starts, padded(np.hstack(later)), *signals, valid, beyond, without)


def endurance_trials(whole: Trial, envelope: Envelope) -> list[Trial]:
    """Runs of twice the length with nothing to match, whose error is the state's size over that in training.

    The first has the training inputs, forth and back. The second, if there are inputs, has them slowed, and
    also mirrored within their range: a model that is about to blow up does so under a sustained push.
    """
    runs = _spread(whole.valid.shape[1], _ENDURANCE_RUNS)
    lengths, steps = whole.valid.sum(axis=0)[runs], max(2 * len(whole.valid), _SHORTEST_ENDURANCE)

    def replayed(slowing: int) -> np.ndarray:
        phase = (np.arange(steps)[:, None] // slowing) % (2 * lengths)
        return whole.inputs[np.minimum(phase, 2 * lengths - 1 - phase), :, runs].transpose(0, 2, 1)

    def trial(inputs: np.ndarray) -> Trial:
        count = inputs.shape[2]
        start = np.tile(whole.start[:, runs], count // len(runs))
        valid, size = np.ones((steps, count), bool), steps * count * envelope.state_reach**2
        return Trial(start, None, inputs, np.zeros((steps, 0, count)), valid, size, None)

    if not envelope.inputs:
        return [trial(replayed(1))]
    slow, ends = replayed(_SLOWING), (envelope.low + envelope.high)[:, : envelope.inputs, None]
    mirrored = (ends[0] + 1j * ends[1] if slow.dtype.kind == "c" else ends[0]) - slow
    return [trial(replayed(1)), trial(np.concatenate([slow, mirrored], axis=2))]
