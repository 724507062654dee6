"""Forecasts of each fold from many starts, by the model and within the basis that were made without it.

A search compares candidates in the basis of all the data. That flatters them where new snapshots leave the span of
the old ones, so what a user is told comes from these forecasts instead.
"""

from __future__ import annotations

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bigdmd.fitting.expansion import DEFAULT_STATE_RANK
from bigdmd.fitting.lifting import Block, Lifter
from bigdmd.fitting.regression import Regression
from bigdmd.linalg.factorisation.householder import dense_svd, norm
from bigdmd.linalg.factorisation.reductions import stack_triangles, triangle
from bigdmd.linalg.matrix import Selection, working_dtype
from bigdmd.linalg.spacing import spread_over
from bigdmd.model.blend import LATEST
from bigdmd.model.dynamics import Dynamics
from bigdmd.model.stepping import new_history
from bigdmd.runtime.threads import stop_if_cancelled
from bigdmd.selection import tuning
from bigdmd.selection.forecasting.whole_snapshots import WholeReader
from bigdmd.selection.scoring.candidates import Candidate
from bigdmd.selection.scoring.scorer import Scorer
from bigdmd.selection.scoring.trials import MOST_VALUES, Trial, TrialReader, ladder, squared_norms

# A step of fewer rows takes about as long as one of so many.
_FEWEST_ROWS = 16


@dataclass(frozen=True)
class Forecasts:
    """Of one `part` of the held-out data, at some consecutive `steps` ahead. Arrays are (starts, steps, rows).

    `latest` has, in place of the steps, the start, its projection, the snapshot before, its projection, and so on.
    Those that the data do not have are zero. The rows are a `WholeReader`'s, and leave out `unsampled` of a square.
    `valid` (starts, steps) marks the forecasts that end within the data, and `blendable` those that have a past too.
    """

    part: int
    steps: np.ndarray
    truth: np.ndarray
    model: np.ndarray
    latest: np.ndarray
    output_errors: np.ndarray
    unsampled: float
    valid: np.ndarray
    blendable: np.ndarray


class _Basis(NamedTuple):
    """The left singular vectors and values of the data without one fold, in the coordinates. The first `rank` count."""

    vectors: np.ndarray
    values: np.ndarray
    rank: int


class Forecaster:
    """On the first `size` coordinates, for models that have the first `rank` of them.

    The held-out data are in `parts`: the folds or, if only one is scored, its two halves.
    """

    def __init__(self, scorer: Scorer, size: int, rank: int) -> None:
        self.scorer, self.size, self.rank, old = scorer, size, rank, scorer.reader
        self.reader = WholeReader(old.folds, old.coordinates, size, size, old.horizon, old.job)
        self.parts = max(2, len(scorer.trials))
        self.longest = min(self.reader.longest_run(fold) for fold in scorer.trials)
        self._own_lifts: dict[int, Regression] = {}
        self._trials: dict[int | None, Trial] = {}

    @functools.cached_property
    def mean(self) -> np.ndarray:
        return self.reader.coordinates.average(self.size, self.reader.job)

    @functools.cached_property
    def _bases(self) -> dict[int | None, _Basis]:
        return dict(zip(self.reader.folds.names, _bases_without(self.reader, self.rank), strict=True))

    def forecasts(self, candidate: Candidate, longest: int, most_starts: int) -> Iterator[Forecasts]:
        """At every step up to the `longest`. The shorter a run is, the more starts it has."""
        ends = ladder(longest)[1:] or [longest]
        for index, fold in enumerate(self.scorer.trials):
            runs = _FoldRuns(self._trial(fold), *self._model_without(candidate, fold), self.scorer.compiles)
            for before, last in itertools.pairwise([-1, *ends]):
                stop_if_cancelled()
                starts = runs.starts(before + 1, last, most_starts)
                for half, own in enumerate(np.array_split(starts, self.parts // len(self.scorer.trials))):
                    if len(own):
                        yield runs.forecasts(index + half, own, before + 1, last)

    def _trial(self, fold: int | None) -> Trial:
        """They are kept for the next forecasts if all together are no larger than one may be."""
        trial = self._trials.get(fold) or self.reader.held_out(fold)
        if trial.places.size * trial.width * len(self.scorer.trials) <= MOST_VALUES:
            self._trials[fold] = trial
        return trial

    def _model_without(self, candidate: Candidate, fold: int | None) -> tuple[Dynamics, np.ndarray]:
        """A fold's model, and the matrix that takes its coordinates to the reader's, within the fold's basis.

        Where that basis is not the one of all the data, a plain linear model is fitted anew in it. The search's own
        would have to guess at directions that the other folds hardly have.
        """
        fitter, spec, (vectors, values, rank) = self.scorer.fitter, candidate.spec, self._bases[fold]
        through_basis = vectors[: self.rank, :rank].conj() @ vectors[:, :rank].T
        sizes = self.reader.coordinates.state_values[: self.rank, None]
        is_same = norm(sizes * (through_basis - np.eye(*through_basis.shape))) <= tuning.NO_SKILL * norm(sizes)
        if fold is None or is_same or not (fitter.is_plain(candidate) and rank):
            return fitter.model(candidate, fold), through_basis
        if fold not in self._own_lifts:
            lifter = Lifter(fitter.lifter.problem, self.reader.coordinates.turned(vectors, values), self.reader.job)
            steps = Block([piece.steps for piece in fitter.folds.training(fold)])
            form, size = fitter.form(spec._replace(size=min(rank, lifter.held))), max(DEFAULT_STATE_RANK, rank)
            self._own_lifts[fold] = lifter.lift(form, [steps], size=min(self.size, size)).regressions[None]
        regression = self._own_lifts[fold]
        return regression.solve(regression.form, [candidate.penalty]), vectors[:, : regression.form.coordinates].T


def _bases_without(reader: TrialReader, rank: int) -> Iterator[_Basis]:
    folds, coordinates, size = reader.folds, reader.coordinates, reader.size
    if folds.validation is not None:
        yield _Basis(np.eye(size), coordinates.state_values[:size], rank)
        return
    states = folds.record.after(coordinates.compressed(size))
    factors = [triangle(Selection(states, spans).T, reader.job, "Finding the basis") for spans in folds.parts()]
    # A direction that is weaker in the others than what was cut is in the compression only for this fold's sake.
    floor = coordinates.cut_level(size) * math.sqrt(1 - 1 / len(factors))
    for index in range(len(folds.names)):
        vectors, values, _ = dense_svd(stack_triangles(factors[:index] + factors[index + 1 :]).T, full=True)
        yield _Basis(vectors, np.pad(values, (0, size - len(values))), min(rank, int(np.sum(values > floor))))


class _FoldRuns:
    """Runs of one model along one fold's trial."""

    def __init__(self, trial: Trial, model: Dynamics, decoder: np.ndarray, compiles: bool) -> None:
        self.trial, self.form, self.stepper = trial, model.form, model.stepper(compile_=compiles)
        self.decoder = np.pad(decoder, ((0, 0), (0, trial.states.shape[-1] - decoder.shape[1])))
        self.encoded, delays = trial.states @ self.decoder.conj().T, self.form.delays
        self.remembering = dataclasses.replace(trial, states=self.encoded).remembering(delays.count if delays else 0)
        self.unsampled = float(trial.scored()[2].mean())
        # A run that blows up counts as this far off, like any that is useless.
        self.limit = tuning.USELESS * math.sqrt(squared_norms(trial.states).max() + self.unsampled)
        self.output_limits = tuning.USELESS * np.abs(trial.outputs).max(axis=(0, 1))

    def starts(self, first: int, last: int, most: int) -> np.ndarray:
        """(starts, 2): a run, and its steps before the start. Each reaches the step `first`, and some the `last`."""
        trial = self.trial
        counts = np.maximum(trial.lengths + 1 - max(first, 1), 0)
        rows = max(trial.width, self.form.sizes.states, _FEWEST_ROWS)
        values = rows * (last + self.remembering.lead + 2 * LATEST)
        runs, places = spread_over(counts, min(most, max(1, MOST_VALUES // (4 * values))))
        starts = np.column_stack([runs, places])
        if not np.any(trial.lengths[runs] - starts[:, 1] >= last):
            starts[0] = trial.lengths.argmax(), 0
        return starts

    def forecasts(self, part: int, starts: np.ndarray, first: int, last: int) -> Forecasts:
        trial, steps = self.trial, np.arange(first, last + 1)
        runs, places = starts[:, :1], trial.lead + starts[:, 1:]
        valid = starts[:, 1:] + steps <= trial.lengths[runs]
        reduced, output_errors = self._run(self.remembering.parts(starts[:, 0], starts[:, 1], last), steps)
        truth = trial.states[runs, np.minimum(places + steps, trial.states.shape[1] - 1)]
        # Short runs have little past, and then no start is given more than most of them have.
        lags = np.arange(min(LATEST, 1 + int(np.median(places))))
        earlier, is_there = (runs, np.maximum(places - lags, 0)), (places >= lags)[..., None]
        latest = np.zeros((len(starts), 2 * LATEST, trial.states.shape[-1]), truth.dtype)
        latest[:, 2 * lags] = trial.states[earlier] * is_there
        latest[:, 2 * lags + 1] = self._decoded(self.encoded[earlier]) * is_there
        blendable = valid & is_there[:, -1]
        blendable = np.where(blendable.any(axis=0), blendable, valid)
        model = self._decoded(reduced)
        return Forecasts(part, steps, truth, model, latest, output_errors, self.unsampled, valid, blendable)

    def _decoded(self, reduced: np.ndarray) -> np.ndarray:
        """The reader's rows from the model's coordinates, in one matrix product for all the starts and steps."""
        return np.tensordot(reduced, self.decoder, 1)

    def _run(self, trial: Trial, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The model's coordinates at some steps of each run, and the errors of its outputs."""
        form, stepper, windows = self.form, self.stepper, trial.windows(self.form)
        outputs = stepper.coefficients.shape[1] - form.sizes.states
        dtype = working_dtype(stepper.coefficients.dtype, windows.start.dtype, windows.inputs.dtype)
        history = new_history(windows.start[None], windows.inputs, outputs, dtype)
        stepper.advance(history)
        with np.errstate(all="ignore"):
            reduced = form.newest(history[0, :, steps[0] :, stepper.states])
            reduced[~(squared_norms(reduced) <= self.limit**2)] = self.limit / math.sqrt(reduced.shape[-1])
            if not trial.outputs.shape[-1]:
                return reduced, np.zeros((*reduced.shape[:2], 0))
            made = np.maximum(steps, 1)  # an output comes with the step that starts from its state
            errors = windows.outputs[:, made - 1] - history[0][:, made, stepper.states.stop :]
            return reduced, np.where(np.abs(errors) <= self.output_limits, errors, self.output_limits)
