"""How far ahead the chosen model is good: its held-out error against the horizon, beside two plain guesses.

A search compares candidates in the basis of all the data. That flatters them where new snapshots leave the
span of the old ones, so here each stretch is forecast within a basis that was made without it.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from bigdmd.fitting.coordinates import Coordinates
from bigdmd.linalg.householder import dense_svd
from bigdmd.linalg.matrix import spans_between
from bigdmd.linalg.reductions import stack_triangles, triangle
from bigdmd.model.fit_report import ROUNDING
from bigdmd.model.form import Form
from bigdmd.model.stepping import Stepper
from bigdmd.runtime.job import Job
from bigdmd.selection.holdout import Holdout
from bigdmd.selection.judge import USELESS, geometric_mean
from bigdmd.selection.rollout import final_states
from bigdmd.selection.trials import Trial, ladder, squared_norms

# A forecast is useful while it leaves this share of the error of guessing the mean. That is a correlation of
# 0.6 with the truth, the customary limit in weather forecasting.
USEFUL = 0.8
CURVES = ("model", "mean", "last")


@dataclass(frozen=True)
class Outlook:
    """`errors` has the relative error of the states after each number of "steps", for each of CURVES.

    `unseen_loss` is the share of a held-out stretch's fluctuation that a basis made without it misses, and
    `seen_loss` what the model's own basis misses.
    """

    errors: dict[str, list[float]]
    unseen_loss: float
    seen_loss: float

    @property
    def useful_steps(self) -> int:
        """Where the model's error first rises past USEFUL, read between the horizons that were tried."""
        steps, model, mean = (np.array(self.errors[name]) for name in ("steps", "model", "mean"))
        shares = np.divide(model, mean, out=np.zeros(len(steps)), where=(mean > 0) & (model > ROUNDING))
        if not len(failed := np.flatnonzero(shares > USEFUL)):
            return int(steps[-1])
        around = slice(failed[0] - 1, failed[0] + 1)
        return int(np.interp(USEFUL, shares[around], steps[around])) if failed[0] else 0


def measure_outlook(
    steppers: Mapping[int | None, Stepper], form: Form, size: int, holdout: Holdout, coordinates: Coordinates, job: Job
) -> Outlook:
    """`steppers` has the model as it was fitted without each stretch, or without some."""
    bases = _bases_without(holdout, coordinates, size, form.coordinates, job)
    mean = coordinates.average(size, job)
    rows: dict[int, list[list[float]]] = {}
    losses = []
    longest = holdout.longest_run(size)
    for trial, basis in zip(holdout.held_out_trials(coordinates, size, size, job), bases, strict=True):
        if trial.without not in steppers:
            continue
        stretch = _Stretch(trial, basis, mean, steppers[trial.without], form)
        losses.append(stretch.losses())
        for horizon in ladder(longest, step=2):
            if horizon <= trial.steps and stretch.mean_square:
                rows.setdefault(horizon, []).append(stretch.errors_after(horizon))
    steps = sorted(rows) or [1]
    curves = np.array([geometric_mean(np.array(rows.get(horizon, [[0.0] * len(CURVES)])), axis=0) for horizon in steps])
    unseen, seen = np.median(losses, axis=0).tolist()
    return Outlook({"steps": list(steps), **dict(zip(CURVES, curves.T.tolist(), strict=True))}, unseen, seen)


def _bases_without(holdout: Holdout, coordinates: Coordinates, size: int, rank: int, job: Job) -> Iterator[np.ndarray]:
    """For each stretch, the leading directions of the others, as columns in the first `size` coordinates."""
    if holdout.validation is not None:
        yield np.eye(size, rank)
        return
    states = holdout.record.after(coordinates.compressed(size))
    ends = np.cumsum([0, *(segment.steps - holdout.lead for segment in holdout.record.segments)])
    edges = [span.start + holdout.lead * int(ends.searchsorted(span.start)) for span in holdout.stretches]
    factors = [
        triangle(states[:, span].T, job, "Finding the basis") for span in spans_between([*edges, states.shape[1]])
    ]
    # A direction that is weaker in the others than what was cut is in the compression only for this stretch's sake.
    floor = coordinates.cut_level(size) * math.sqrt(1 - 1 / len(factors))
    for index in range(len(factors)):
        vectors, values, _ = dense_svd(stack_triangles(factors[:index] + factors[index + 1 :]).T)
        yield vectors[:, : min(rank, int(np.sum(values > floor)))]


class _Stretch:
    def __init__(self, trial: Trial, basis: np.ndarray, mean: np.ndarray, stepper: Stepper, form: Form) -> None:
        assert trial.states is not None
        self.form = form
        self.trial, self.basis, self.mean, self.stepper = trial, basis, mean, stepper
        self.states, self.beyond = trial.states[trial.valid], trial.beyond[trial.valid]
        self.mean_square = float(np.mean(squared_norms(self.states) + self.beyond))

    def _within_basis(self, states: np.ndarray) -> np.ndarray:
        """The projection of rows that hold all the coordinates, or the first ones."""
        return states @ self.basis[: states.shape[1]].conj() @ self.basis.T

    def losses(self) -> list[float]:
        rank, beyond = self.form.coordinates, self.beyond.sum()
        fluctuation = squared_norms(self.states - self.mean).sum() + beyond
        missed = (self.states - self._within_basis(self.states), self.states[:, rank:])
        return [math.sqrt((squared_norms(each).sum() + beyond) / (fluctuation or 1)) for each in missed]

    def errors_after(self, horizon: int) -> list[float]:
        cut = self.trial.cut(horizon)
        assert cut.states is not None
        whole = cut.valid[:, -1]
        start, truth, beyond = cut.start[whole], cut.states[whole, -1], cut.beyond[whole, -1].mean()
        with np.errstate(all="ignore"):
            first = dataclasses.replace(cut, start=self._within_basis(cut.start)).start_for(self.form.delays)[whole]
            predicted = self._within_basis(self.form.newest(final_states(self.stepper, first, cut.inputs[whole])))
            squares = [squared_norms(truth - guess).mean() for guess in (predicted, self.mean, start)]
        # What lies outside the coordinates is taken to change as fast as the weakest of them do.
        weakest = slice(-2, None)
        change = squared_norms((truth - start)[:, weakest]).mean() / (
            squared_norms(self.states[:, weakest]).mean() or 1
        )
        errors = np.sqrt((np.array(squares) + beyond * np.array([1, 1, min(change, 2)])) / self.mean_square)
        return list(np.minimum(np.nan_to_num(errors, nan=USELESS), USELESS).tolist())
