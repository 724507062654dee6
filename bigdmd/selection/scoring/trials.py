"""Trials: the runs from the data that candidates are to reproduce."""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass

import numpy as np

from bigdmd.data.record import Record
from bigdmd.fitting.coordinates import Coordinates
from bigdmd.fitting.shooting_windows import Windows
from bigdmd.linalg.factorisation.reductions import column_squares
from bigdmd.linalg.matrix import Matrix, Selection, Spans, adjoint, length, regular_cuts, spans_between
from bigdmd.linalg.spacing import spread_out, spread_over
from bigdmd.model.form import Form
from bigdmd.runtime.job import Job
from bigdmd.selection import tuning
from bigdmd.selection.scoring.folds import Folds, Piece

# The most values that a trial holds, whatever its rows.
MOST_VALUES = 2**20
_BY_SNAPSHOT = ("states", "inputs", "outputs", "beyond", "places", "parameters")


def squared_norms(values: np.ndarray) -> np.ndarray:
    """The squared norms along the last axis."""
    return np.einsum("...i,...i->...", values.conj(), values).real


def consecutive_spans(columns: np.ndarray) -> Spans:
    """The fewest slices that select exactly these rising indices."""
    groups = np.split(columns, 1 + np.flatnonzero(np.diff(columns) > 1))
    return [slice(int(group[0]), int(group[-1]) + 1) for group in groups]


def _width(states: int, inputs: int, outputs: int) -> int:
    """The values to allow for each step of a trial. Endurance runs replay its inputs, several times over."""
    return max(states, 4 * inputs + outputs)


def _sampled_pairs(pieces: list[Piece], most: int) -> list[np.ndarray]:
    """The two columns of at most so many pairs. They are in groups of neighbours, which cost far less to read."""
    edges, group = np.cumsum([0, *(length(piece.steps) for piece in pieces)]), min(most, tuning.STARTS)
    chosen = np.arange(min(most, edges[-1]))
    if edges[-1] > most:
        firsts = spread_out(edges[-1] - group + 1, most // group)
        chosen = np.unique(firsts[:, None] + np.arange(group))
    owners = edges.searchsorted(chosen, "right") - 1
    columns, shifts = np.array([(piece.column, piece.shift) for piece in pieces])[owners].T
    befores = columns + chosen - edges[owners]
    return list(np.column_stack([befores, befores + shifts]))


def _sampled_runs(lengths: np.ndarray, lead: int, most_steps: int) -> np.ndarray:
    """The indices of as many runs as have room in so many steps, each with its `lead`, and as long as the longest.

    If some must be left out, those of an unusual length go first, so that no scrap stands for all the others.
    """

    def room_for(runs: np.ndarray) -> int:
        return max(1, round(most_steps / (lead + lengths[runs].max())))

    runs = np.arange(len(lengths))
    if room_for(runs) < len(runs):
        usual = np.quantile(lengths, 0.5, weights=lengths, method="inverted_cdf")
        runs = np.flatnonzero((tuning.FOLDS * lengths >= usual) & (lengths <= tuning.FOLDS * usual))
    return np.asarray(runs[spread_out(len(runs), room_for(runs))])


def ladder(longest: int, step: int = 4) -> list[int]:
    """The horizons 1, `step`, `step`², … and the longest."""
    powers = (step**power for power in range(longest.bit_length()))
    return [horizon for horizon in powers if horizon * math.sqrt(step) <= longest] + [longest]


@dataclass(frozen=True)
class Trial:
    """Runs of the data as (runs, snapshots, rows), padded with zeros.

    Each has `lead` snapshots of history, then its start, then one for each of its steps, which `lengths` counts.
    `beyond` is the squared norm of each state outside the rows. `places` is each snapshot's column in its record, with
    a fraction if it lies between even steps.
    """

    states: np.ndarray
    inputs: np.ndarray
    outputs: np.ndarray
    beyond: np.ndarray
    places: np.ndarray
    parameters: np.ndarray
    lengths: np.ndarray
    lead: int

    @property
    def steps(self) -> int:
        return self.states.shape[1] - self.lead - 1

    @property
    def width(self) -> int:
        """The values to allow for each step."""
        return _width(*(each.shape[-1] for each in (self.states, self.inputs, self.outputs)))

    @property
    def valid(self) -> np.ndarray:
        """(runs, steps): which steps are real."""
        return np.arange(self.steps) < self.lengths[:, None]

    def scored(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """What is to be predicted, with a row for each real step: the states, the outputs, and `beyond`."""
        later, valid = slice(self.lead + 1, None), self.valid
        return self.states[:, later][valid], self.outputs[:, self.lead : -1][valid], self.beyond[:, later][valid]

    def means(self) -> list[np.ndarray]:
        """The mean state and the mean output."""
        return [values.mean(axis=0) for values in self.scored()[:2]]

    def outside(self, coordinates: int) -> float:
        """The squared norm of all that a model on so many coordinates cannot predict."""
        later = slice(self.lead + 1, None)
        return float((self.beyond[:, later] + squared_norms(self.states[:, later, coordinates:]))[self.valid].sum())

    def guessing(self, constants: list[np.ndarray]) -> float:
        """The relative error, measured as a model's is, of always predicting these states and outputs."""
        *parts, beyond = self.scored()
        shares = []
        for rows, constant, outside in zip(parts, constants, (beyond.sum(), 0), strict=True):
            if total := squared_norms(rows).sum() + outside:
                shares.append((squared_norms(rows - constant).sum() + outside) / total)
        return float(np.sqrt(np.mean(shares or 0)))

    def windows(self, form: Form, first: int | None = None) -> Windows:
        """The runs as a model of this form takes them. They keep their starts, but may begin `first` in the history."""
        lead, first = self.lead, self.lead if first is None else first
        states = self.states[..., : form.coordinates]
        inputs = self.inputs[:, 1:] if form.feedthrough else self.inputs[:, :-1]
        start = states[:, lead]
        if form.delays is not None:
            start = form.delays.start(start, states[:, :lead], inputs[:, :lead])
        valid = np.arange(first, states.shape[1]) <= lead + self.lengths[:, None]
        outputs = self.outputs[:, first:-1] * valid[:, 1:, None]
        if form.lift is not None:  # to the stepper, the features are inputs that never change
            features = form.lift.features(self.parameters[:, :1])
            inputs = np.concatenate([features.repeat(inputs.shape[1], axis=1), inputs], axis=2)
        return Windows(start, states[:, first:], valid, inputs[:, first:], outputs)

    def remembering(self, delays: int | None) -> Trial:
        """The trial with only the history that so many delays need, so that cutting it copies less."""
        first = self.lead - (delays or 0)
        parts = {name: getattr(self, name)[:, first:] for name in _BY_SNAPSHOT}
        return dataclasses.replace(self, **parts, lead=delays or 0)

    def without_outputs(self) -> Trial:
        """The trial with only its states and inputs, so that cutting it copies less."""
        return dataclasses.replace(self, outputs=self.outputs[..., :0])

    def single_steps(self, values_in_a_step: int = 0) -> Trial:
        """A trial of runs of one step, each with its history, from as many starts as a trial has room for."""
        return self.cut(1, self.most_single_steps(values_in_a_step))

    def most_single_steps(self, values_in_a_step: int) -> int:
        """How many runs of one step a trial has room for, if each is to be turned into so many values."""
        return MOST_VALUES // max((self.lead + 2) * self.width, values_in_a_step)

    def cut(self, horizon: int, most: int | None = None) -> Trial:
        """A trial of runs of `horizon` steps, from up to `most` starts that are spread along these runs."""
        if horizon >= self.steps and (most is None or len(self.lengths) <= most):
            return self
        horizon = min(horizon, self.steps)
        counts = -(-self.lengths // horizon)
        runs, places = spread_over(counts, most or max(tuning.STARTS, tuning.STARTS**2 // horizon))
        firsts = places * np.maximum(self.lengths - horizon, 0)[runs] // np.maximum(counts - 1, 1)[runs]
        return self.parts(runs, firsts, horizon)

    def parts(self, runs: np.ndarray, firsts: np.ndarray, horizon: int) -> Trial:
        """A trial of `horizon` steps from each of these `runs`, starting at the steps `firsts`."""
        columns = np.minimum(firsts[:, None] + np.arange(self.lead + horizon + 1), self.states.shape[1] - 1)
        parts = {name: getattr(self, name)[runs[:, None], columns] for name in _BY_SNAPSHOT}
        return dataclasses.replace(self, **parts, lengths=np.minimum(self.lengths[runs] - firsts, horizon))


@dataclass(frozen=True)
class TrialReader:
    """Reads trials with the first `rows` coordinates. The rest are only measured, for `beyond`.

    Validation data are projected on the first `size`. Runs are at least `horizon` steps long, where the data allow.
    """

    folds: Folds
    coordinates: Coordinates
    size: int
    rows: int
    horizon: int | None
    job: Job

    @property
    def most_steps(self) -> int:
        """The steps that one trial has room for."""
        record = self.folds.record
        return MOST_VALUES // _width(self.rows, record.inputs.shape[0], record.outputs.shape[0])

    def held_out(self, fold: int | None) -> Trial:
        return self.of_pieces(*self.folds.scored(fold), tuning.TRIAL_STEPS)

    def longest_run(self, fold: int | None) -> int:
        """The steps of the longest run in a fold's trial."""
        return max(map(len, self._runs(self.folds.scored(fold)[1], tuning.TRIAL_STEPS))) - self.folds.lead - 1

    def training(self, without: int | None = None, most_steps: int = 2 * tuning.TRIAL_STEPS) -> Trial:
        return self.of_pieces(self.folds.record, self.folds.training(without), most_steps)

    def _runs(self, pieces: list[Piece], most_steps: int) -> list[np.ndarray]:
        """The columns of each run, from the first of its history. Long data are sampled evenly."""
        lead, shortest = self.folds.lead, self.horizon or 1
        most_steps = max(min(most_steps, self.most_steps), shortest)
        runs = []
        for steps, column, _, paired in pieces:
            firsts = () if paired else range(0, length(steps), most_steps)
            runs += [(column + first, min(most_steps, length(steps) - first)) for first in firsts]
        if not runs:
            return _sampled_pairs(pieces, most_steps)
        runs = [run for run in runs if run[1] >= shortest] or runs
        firsts, lengths = np.array(runs).T
        chosen = _sampled_runs(lengths, lead, most_steps)
        return [np.arange(firsts[run] - lead, firsts[run] + lengths[run] + 1) for run in chosen]

    def of_pieces(self, record: Record, pieces: list[Piece], most_steps: int) -> Trial:
        runs = self._runs(pieces, most_steps)
        columns, places = np.unique(np.concatenate(runs), return_inverse=True)
        spans = consecutive_spans(columns)
        counts = np.array(list(map(len, runs)))
        present = np.arange(counts.max()) < counts[:, None]

        def padded(by_column: np.ndarray) -> np.ndarray:
            block = np.zeros((*present.shape, *by_column.shape[:-1]), by_column.dtype)
            block[present] = by_column.T[places]
            return block

        if record is self.folds.validation:
            record = record.checked()
            states, beyond = self._projected(Selection(record.states, spans))
        else:
            states, beyond = self._loaded(spans)
        inputs, outputs = (padded(Selection(each, spans).load()) for each in (record.inputs, record.outputs))
        of_runs = record.parameters[record.starts.searchsorted([run[0] for run in runs], "right") - 1]
        lead, parameters = self.folds.lead, of_runs[:, None].repeat(present.shape[1], axis=1)
        return Trial(
            padded(states), inputs, outputs, padded(beyond), padded(columns), parameters, counts - lead - 1, lead
        )

    def _loaded(self, spans: Spans) -> tuple[np.ndarray, np.ndarray]:
        """The rows of some training snapshots, and the squared norm of each beyond those."""
        expansion, mean = self.coordinates.expansion, self.coordinates.mean
        coefficients, basis = Selection(expansion.coefficients, spans), self.coordinates.rotation[:, : self.rows]
        lost = expansion.lost**2 / self.folds.record.states.shape[1]
        states, beyond = [], []
        for span in spans_between(regular_cuts(coefficients.shape[1], MOST_VALUES // (2 * expansion.rank))):
            block = coefficients[:, span].load() - (0 if mean is None else mean)
            states.append(adjoint(basis) @ block)
            beyond.append(squared_norms((block - basis @ states[-1]).T) + lost)
        return np.hstack(states), np.hstack(beyond)

    def _projected(self, raw: Matrix) -> tuple[np.ndarray, np.ndarray]:
        """The rows of some validation snapshots in the basis, and the squared norm of each beyond those."""
        frame = self.coordinates.frame(self.size)
        encoded, squares = frame.encode(raw, self.job), column_squares(frame.centred(raw), self.job)
        outside = squares - squared_norms(encoded.T)
        outside[outside < 1e-12 * squares] = 0  # a difference of squares, which may be only rounding
        return encoded[: self.rows], outside + squared_norms(encoded[self.rows :].T)
