"""Scoring a model on data, by whole runs or by forecasts, a window of time at once."""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from bigdmd.data.layout import Layout
from bigdmd.data.record import Record
from bigdmd.data.snapshots import Snapshots, record_of
from bigdmd.errors import BigDMDError, warn
from bigdmd.linalg.blocks import Sweep
from bigdmd.linalg.matrix import Matrix, Selection, length, overlaps
from bigdmd.model.along_data import Aligned, Prediction, along_trajectories, forecasts
from bigdmd.model.at_value import about_other_values, by_value
from bigdmd.model.reduced import ReducedModel
from bigdmd.model.windows import Windows
from bigdmd.runtime.job import Job
from bigdmd.runtime.memory import Size

# Forecasts start from every snapshot, unless that is more than these allow: starts, multiplications, values held.
_FEWEST_STARTS, _MOST_STARTS, _MOST_WORK, _MOST_START_VALUES = 64, 20_000, 2e10, 2**21
_WORK_OF_ANY_STEP = 400
_MOST_VARIABLES_LISTED = 24
# Comparing a block of the data with a plain prediction, and with a blended one, holds so many arrays of its size.
_PLAIN_COPIES, BLEND_COPIES = 6, 9


class Score(float):
    """A float: the relative L2 error of the outputs if the model and the data have some, otherwise of the states.

    Made by `Model.score`. All the errors are infinite if a run blew up.

    Attributes
    ----------
    states : float
        The error of the states.
    outputs : float or None
        The error of the outputs, if there are any.
    variables : dict
        By name, the error of each state variable.

    Examples
    --------
    >>> score = model.score(data)
    >>> score == score.outputs
    True
    """

    states: float
    outputs: float | None
    variables: dict[str, float]


def score_facts(score: Score) -> dict[str, str]:
    errors = {"states": score.states} | ({} if score.outputs is None else {"outputs": score.outputs})
    if 1 < len(score.variables) <= _MOST_VARIABLES_LISTED:
        errors |= {f"variable {name}": error for name, error in score.variables.items()}
    return {name: f"{error:.3g}" for name, error in errors.items()}


@dataclass
class Compared:
    """One window of a record beside its prediction. The errors are squared norms, of each column and of each step.

    `measured` and `output_errors` are None unless both the model and the data have outputs.
    """

    record: Record
    prediction: Prediction
    state_errors: np.ndarray
    measured: np.ndarray | None = None
    output_errors: np.ndarray | None = None


@dataclass
class SquaredSums:
    """Running sums of the squared errors and of the squared data, from which a score follows.

    `of_variables` is (2, variables), with the errors first. `of_outputs` has the two sums for the outputs, and is None
    unless both the model and the data have some.
    """

    layout: Layout
    of_variables: np.ndarray
    of_outputs: np.ndarray | None

    @classmethod
    def of_nothing(cls, layout: Layout, has_outputs: bool) -> SquaredSums:
        return cls(layout, np.zeros((2, len(layout.variables))), np.zeros(2) if has_outputs else None)

    def __add__(self, other: SquaredSums) -> SquaredSums:
        of_outputs = None if self.of_outputs is None else self.of_outputs + other.of_outputs
        return SquaredSums(self.layout, self.of_variables + other.of_variables, of_outputs)

    def score(self) -> Score:
        states = relative(*self.of_variables.sum(axis=1))
        outputs = None if self.of_outputs is None else relative(*self.of_outputs)
        score = Score(states if outputs is None else outputs)
        score.states, score.outputs = states, outputs
        named = zip(self.layout.variables, self.of_variables.T, strict=True)
        score.variables = {variable.name: relative(*sums) for variable, sums in named}
        return score

    def powers(self, snapshots: int, steps: int) -> tuple[float, float]:
        """The mean squared norm of the data's states over so many `snapshots`, and of their outputs over `steps`."""
        of_outputs = 0.0 if self.of_outputs is None else self.of_outputs[1] / max(1, steps)
        return self.of_variables[1].sum() / snapshots, of_outputs


def pooled_score(parts: Iterable[SquaredSums]) -> Score:
    """The score of several parts of the data together, such as those at each value of a sweep."""
    return functools.reduce(operator.add, parts).score()


@dataclass
class Comparison:
    """How a model did on a whole record. The powers are the mean squared norms of the record's states and outputs."""

    record: Record
    sums: SquaredSums
    state_power: float
    output_power: float

    @property
    def score(self) -> Score:
        return self.sums.score()


def relative(squared_error: float, squared_norm: float) -> float:
    """A relative error from two squared norms. It is infinite if the error is not finite, or only the data are zero."""
    if not math.isfinite(squared_error):
        return math.inf
    return math.sqrt(squared_error / squared_norm) if squared_norm else (math.inf if squared_error else 0.0)


class _Tally:
    """Compares one prediction after another with the data, and adds their errors to `sums`."""

    def __init__(self, model: ReducedModel, aligned: Aligned, job: Job) -> None:
        self.model, self.record, self.known, self.job = model, aligned.record, aligned.measured, job
        self.sums = SquaredSums.of_nothing(model.layout, bool(model.output_names and self.record.outputs.shape[0]))

    def add(self, prediction: Prediction) -> Compared:
        predicted = prediction.blended or self.model.frame.decode(prediction.reduced, gaps=False)
        states = Selection(self.known.states, prediction.columns)
        copies = BLEND_COPIES if prediction.blended else _PLAIN_COPIES
        by_variable, by_column = squared_errors(predicted, states, self.model.layout, self.job, copies)
        self.sums.of_variables += by_variable
        if self.sums.of_outputs is None:
            return Compared(self.record, prediction, by_column)
        measured = Selection(self.record.outputs, prediction.steps).load()
        known = measured if self.known is self.record else Selection(self.known.outputs, prediction.steps).load()
        errors = _known_squares(prediction.outputs - measured, known).sum(axis=0)
        norms = _known_squares(measured, known).sum(axis=0)
        self.sums.of_outputs += errors.sum(), norms.sum()
        return Compared(self.record, prediction, by_column, measured, errors)


def squared_errors(
    predicted: Matrix, truth: Matrix, layout: Layout, job: Job, copies: int
) -> tuple[np.ndarray, np.ndarray]:
    """Compare full-size states with their prediction, a block at a time.

    It returns the squared errors and the squared data of each variable, as (2, variables), and the squared error of
    each column. Comparing a block holds so many `copies` of it.
    """
    edges = np.cumsum([0, *(variable.size for variable in layout.variables)])
    visit = functools.partial(_squares, predicted, edges)
    sums = Sweep(truth, job, copies=copies).run("Scoring", visit, sum, result_bytes=16 * truth.shape[1])
    by_variable, by_column = np.split(sums, [len(edges) - 1], axis=1)
    return by_variable, by_column[0]


def compare(
    model: ReducedModel,
    data: Snapshots,
    memory: Size | None,
    watch: Callable[[Compared], None] = lambda _: None,
    later_bytes: int = 0,
    fill: bool | None = None,
) -> Comparison:
    """Simulate each trajectory of some data from its first snapshot, and compare the runs with the data.

    `watch` sees each window in turn. `later_bytes` is the memory that the caller will need afterwards.
    """
    with Job(memory, local=True) as job:
        aligned = Aligned(model, data, job, fill)
        record = aligned.record
        longest = max((segment.steps for segment in record.segments if not segment.paired), default=0)
        windows, tally = Windows(model, record, job, longest, later_bytes), _Tally(model, aligned, job)
        for prediction in along_trajectories(aligned, windows):
            watch(tally.add(prediction))
    return Comparison(record, tally.sums, *tally.sums.powers(record.states.shape[1], record.steps))


def score_of(
    model: ReducedModel, data: Snapshots, horizon: int | None, memory: Size | None, fill: bool | None
) -> Score:
    """The score of whole runs or, with a `horizon`, of forecasts. A sweep's model is taken at each run's values."""
    if mismatch := about_other_values(model, record_of(data)):
        warn(mismatch)
    parts = by_value(model, data)
    if horizon is None:
        return pooled_score(compare(own, part, memory, fill=fill).sums for own, part in parts)
    return pooled_score(_compare_forecasts(own, part, horizon, memory, fill) for own, part in parts)


def _compare_forecasts(
    model: ReducedModel, data: Snapshots, horizon: int, memory: Size | None, fill: bool | None
) -> SquaredSums:
    """Compare the last state and the last outputs of runs of `horizon` steps with the data."""
    with Job(memory, local=True) as job:
        aligned = Aligned(model, data, job, fill)
        record = aligned.record
        groups = _start_groups(record, horizon, _affordable_starts(model, horizon))
        count, blown = sum(length(span) for span, _ in groups), 0
        windows, tally = Windows(model, record, job, count * horizon), _Tally(model, aligned, job)
        for prediction in forecasts(aligned, groups, horizon, windows):
            blown += int(np.isnan(prediction.reduced[0]).sum())
            tally.add(prediction)
    if blown:
        warn(f"The model blew up in {blown:,} of {count:,} forecasts, so its score is infinite.")
    return tally.sums


def _affordable_starts(model: ReducedModel, horizon: int) -> int:
    if model.continuous:  # each run is integrated on its own
        return _FEWEST_STARTS
    work = horizon * (model.polynomial()[0].size + _WORK_OF_ANY_STEP)
    return max(_FEWEST_STARTS, min(_MOST_STARTS, int(_MOST_WORK // work), _MOST_START_VALUES // model.rank))


def _start_groups(record: Record, horizon: int, most: int) -> list[tuple[slice, int]]:
    """The spans of columns that forecasts start from, each with the columns from a snapshot to its successor.

    They are all the possible starts or, if there are more than `most`, groups that are spread evenly.
    """
    reaches = [1 if segment.paired else segment.steps for segment in record.segments]
    if horizon > max(reaches):
        have = "are pairs, one step apart" if record.segments[0].paired else f"have {max(reaches):,} steps in one run"
        raise BigDMDError(f"horizon={horizon} is longer than the data allow: they {have}. Give a shorter horizon.")
    spans = [
        (slice(first, first + segment.steps - horizon + 1), segment.shift)
        for first, segment, reach in zip(record.starts.tolist(), record.segments, reaches, strict=False)
        if horizon <= reach and segment.steps
    ]
    edges = np.cumsum([0, *(length(span) for span, _ in spans)])
    if edges[-1] <= most:
        return spans
    # Neighbours share chunks, so starts in groups cost far less to read than scattered ones.
    size, groups = most // _FEWEST_STARTS, []
    for first in np.linspace(0, edges[-1] - size, _FEWEST_STARTS).astype(int).tolist():
        for index, inside, _ in overlaps(edges, slice(first, first + size)):
            span, shift = spans[index]
            groups.append((slice(span.start + inside.start, span.start + inside.stop), shift))
    return groups


def _known_squares(values: np.ndarray, data: np.ndarray) -> np.ndarray:
    """The squared moduli of some values, with zero where the data have a hole."""
    squares = np.square(np.abs(values), dtype=float)
    squares[np.isnan(data)] = 0
    return squares


def _squares(predicted: Matrix, edges: np.ndarray, block: np.ndarray, rows: slice, columns: slice) -> np.ndarray:
    """A block's squared errors and squared data, summed by variable and then by column: (2, variables + columns)."""
    sums = np.zeros((2, len(edges) - 1 + predicted.shape[1]))
    for total, values in zip(sums, (predicted.read(rows, columns) - block, block), strict=True):
        squares = _known_squares(values, block)
        total[len(edges) - 1 :][columns] = squares.sum(axis=0)
        for variable, _, inside in overlaps(edges, rows):
            total[variable] = squares[inside].sum()
    return sums
