"""How far ahead the chosen model is good: its held-out error against the horizon, beside two plain guesses.

A search compares candidates in the basis of all the data. That flatters them where new snapshots leave the
span of the old ones, so here each fold is forecast within a basis that was made without it.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from bigdmd.linalg.householder import dense_svd
from bigdmd.linalg.reductions import stack_triangles, triangle
from bigdmd.model.dynamics import Dynamics
from bigdmd.model.fit_report import ROUNDING
from bigdmd.selection import tuning
from bigdmd.selection.candidates import Candidate
from bigdmd.selection.rollout import reduced_states
from bigdmd.selection.scorer import Scorer
from bigdmd.selection.trials import Trial, TrialReader, ladder, squared_norms

CURVES = ("model", "mean", "last")


@dataclass(frozen=True)
class Outlook:
    """`errors` has the relative error of the states after each number of "steps", for each of CURVES.

    `unseen_loss` is the share of a fold's fluctuation that a basis made without it misses, and `seen_loss` what the
    model's own basis misses.
    """

    errors: dict[str, list[float]]
    unseen_loss: float
    seen_loss: float

    @property
    def useful_steps(self) -> int:
        """Where the model's error first rises past USEFUL, read between the horizons that were tried."""
        steps, model, mean = (np.array(self.errors[name]) for name in ("steps", "model", "mean"))
        shares = np.divide(model, mean, out=np.zeros(len(steps)), where=(mean > 0) & (model > ROUNDING))
        if not len(failed := np.flatnonzero(shares > tuning.USEFUL)):
            return int(steps[-1])
        around = slice(failed[0] - 1, failed[0] + 1)
        return int(np.interp(tuning.USEFUL, shares[around], steps[around])) if failed[0] else 0


def measure_outlook(scorer: Scorer, candidate: Candidate, size: int) -> Outlook:
    """On the first `size` coordinates. The folds' errors are pooled, at the horizons that all of them reach."""
    reader = dataclasses.replace(scorer.reader, size=size, rows=size)
    mean, squares, losses = reader.coordinates.average(size, reader.job), [], []
    for fold, basis in zip(reader.folds.names, _bases_without(reader, candidate.spec.size), strict=True):
        if fold in scorer.trials:
            model = scorer.fitter.model(candidate, fold)
            trial = reader.held_out(fold).remembering(candidate.spec.delays)
            forecasts = _Forecasts(trial, basis, mean, model, scorer.compiles)
            steps = ladder(min(trial.steps, *(each.steps for each in scorer.trials.values())), step=2)
            squares.append(({horizon: forecasts.squared_errors(horizon) for horizon in steps}, forecasts.mean_square))
            losses.append(forecasts.losses())
    steps = [horizon for horizon in steps if all(horizon in errors for errors, _ in squares)]
    total = sum(mean_square for _, mean_square in squares) or 1
    curves = np.sqrt([sum(errors[horizon] for errors, _ in squares) / total for horizon in steps])
    unseen, seen = np.sqrt(np.mean(np.square(losses), axis=0)).tolist()
    return Outlook({"steps": list(steps), **dict(zip(CURVES, curves.T.tolist(), strict=True))}, unseen, seen)


def _bases_without(reader: TrialReader, rank: int) -> Iterator[np.ndarray]:
    """For each fold, the leading directions of the others, as columns in the reader's coordinates."""
    folds, coordinates, size = reader.folds, reader.coordinates, reader.size
    if folds.validation is not None:
        yield np.eye(size, rank)
        return
    states = folds.record.after(coordinates.compressed(size))
    factors = [triangle(states[:, span].T, reader.job, "Finding the basis") for span in folds.spans]
    # A direction that is weaker in the others than what was cut is in the compression only for this fold's sake.
    floor = coordinates.cut_level(size) * math.sqrt(1 - 1 / len(factors))
    for index in range(len(factors)):
        vectors, values, _ = dense_svd(stack_triangles(factors[:index] + factors[index + 1 :]).T)
        yield vectors[:, : min(rank, int(np.sum(values > floor)))]


class _Forecasts:
    """Of one fold's trial, by the model and within the basis that were made without it."""

    def __init__(self, trial: Trial, basis: np.ndarray, mean: np.ndarray, model: Dynamics, compiles: bool) -> None:
        self.trial, self.basis, self.mean = trial, basis, mean
        self.form, self.stepper = model.form, model.stepper(compile_=compiles)
        self.projected = dataclasses.replace(trial, states=self._within_basis(trial.states))
        self.states, _, self.beyond = trial.scored()
        self.mean_square = float(np.mean(squared_norms(self.states) + self.beyond))

    def _within_basis(self, states: np.ndarray) -> np.ndarray:
        """The projection of states that hold all the coordinates along their last axis, or the first ones."""
        return states @ self.basis[: states.shape[-1]].conj() @ self.basis.T

    def losses(self) -> list[float]:
        rank, beyond = self.form.coordinates, self.beyond.sum()
        fluctuation = squared_norms(self.states - self.mean).sum() + beyond
        missed = (self.states - self._within_basis(self.states), self.states[:, rank:])
        return [math.sqrt((squared_norms(each).sum() + beyond) / (fluctuation or 1)) for each in missed]

    def squared_errors(self, horizon: int) -> np.ndarray:
        """The mean over the starts, for each of CURVES."""
        cut = self.trial.cut(horizon)
        whole = cut.valid[:, -1]
        windows = self.projected.cut(horizon).windows(self.form).only(whole)
        start, truth, beyond = cut.states[whole, cut.lead], cut.states[whole, -1], cut.beyond[whole, -1].mean()
        with np.errstate(all="ignore"):
            ends = reduced_states(self.stepper, windows.start, windows.inputs, horizon)[:, -1]
            predicted = self._within_basis(self.form.newest(ends))
            squares = [squared_norms(truth - guess).mean() for guess in (predicted, self.mean, start)]
        # What lies outside the coordinates is taken to change as fast as the weakest of them do.
        weakest = slice(-2, None)
        change = squared_norms((truth - start)[:, weakest]).mean() / (
            squared_norms(self.states[:, weakest]).mean() or 1
        )
        errors = np.array(squares) + beyond * np.array([1, 1, min(change, 2)])
        return np.asarray(np.fmin(errors, tuning.USELESS**2 * self.mean_square))
