"""The scorer: a table of each candidate's error at each horizon on each fold, which it was fitted without."""

from __future__ import annotations

import copy
import functools
import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from bigdmd.model import compiled
from bigdmd.model.dynamics import Dynamics
from bigdmd.model.stepping import may_compile
from bigdmd.runtime.memory import MB
from bigdmd.selection import tuning
from bigdmd.selection.scoring.candidates import Candidate, Fitter, Spec
from bigdmd.selection.scoring.rollout import combined, errors_in_parts
from bigdmd.selection.scoring.trials import MOST_VALUES, Trial, TrialReader, squared_norms

# The coefficients that are stepped together, and what a task holds besides its SVD.
_BATCH_VALUES, _TASK_BYTES = 2**19, 48 * MB
# Less work than the first is done before threads have started, and less than the second before a cluster has.
_WORTH_THREADS, _WORTH_A_CLUSTER = 1e7, 2e9


class _Task(NamedTuple):
    recipes: list[Callable[[], Dynamics]]
    trial: Trial


class Scorer:
    """Simulates candidates on held-out folds, and keeps their errors.

    `horizons` are those that count, `trials` has the runs of each fold, and `whole` has runs of the training data.
    """

    def __init__(self, fitter: Fitter, reader: TrialReader, folds: Sequence[int | None] | None = None) -> None:
        self.fitter, self.reader, self.job = fitter, reader, reader.job
        self.trials = {fold: reader.held_out(fold) for fold in folds or reader.folds.names}
        self.whole = reader.training()
        self.longest = max(trial.steps for trial in self.trials.values())
        self.horizons = [reader.horizon or self.longest]
        # Errors near the data's rounding count alike.
        self._floor = 10 * fitter.lifter.problem.tolerance
        self._table: dict[Candidate, dict[int, np.ndarray]] = {}
        self._logarithms: dict[Candidate, dict[int, list[float]]] = {}  # of the error, and of its two parts
        self._guesses: dict[int, np.ndarray] = {}
        self._steps = sum(trial.valid.size for trial in self.trials.values())
        is_real = self.whole.states.dtype.kind == "f"
        self.compiles = is_real and may_compile(tuning.STARTS * self._steps, self.job, 2 * _TASK_BYTES)

    def on_last_fold(self) -> Scorer:
        """A scorer with only the last fold, for candidates that cost too much to fit without each."""
        scorer, last = copy.copy(self), list(self.trials)[-1]
        vars(scorer).update(trials={last: self.trials[last]}, _table={}, _logarithms={}, _guesses={})
        return scorer

    def scored(self) -> list[Candidate]:
        """The candidates that have an error at all the horizons that count."""
        return [each for each, row in self._table.items() if row.keys() >= set(self.horizons)]

    def score(self, candidates: Iterable[Candidate], horizons: Sequence[int] | None = None) -> None:
        """Fill in what the table lacks of these candidates."""
        horizons = horizons or self.horizons
        fresh = [each for each in dict.fromkeys(candidates) if not self._table.get(each, {}).keys() >= set(horizons)]
        self.fitter.prepare(each.spec for each in fresh if not each.revision)
        by_lift: dict[Spec, list[Candidate]] = {}
        for each in fresh:
            by_lift.setdefault(self.fitter.widest(each.spec), []).append(each)
        for alike in by_lift.values():
            lacking = [horizon for horizon in horizons if any(horizon not in self._table.get(c, ()) for c in alike)]
            parts = self._simulate(alike, lacking)
            errors = combined(parts)
            clipped = np.clip(np.concatenate([errors[..., None], parts], axis=-1), self._floor, tuning.USELESS)
            logarithms = np.log(clipped).mean(axis=-2).tolist()
            for candidate, row, means in zip(alike, errors, logarithms, strict=True):
                self._table.setdefault(candidate, {}).update(zip(lacking, row, strict=True))
                self._logarithms.setdefault(candidate, {}).update(zip(lacking, means, strict=True))

    def _simulate(self, candidates: list[Candidate], horizons: list[int]) -> np.ndarray:
        """The errors, as (candidates, horizons, folds, states or outputs). Each fold is one task."""
        batches: list[list[Candidate]] = []
        for (spec, _), alike in itertools.groupby(candidates, lambda each: (each.spec, each.revision)):
            size = self._batch_size(spec)
            while batch := list(itertools.islice(alike, size)):
                batches.append(batch)
        delays = max(each.spec.delays or 0 for each in candidates)
        tasks = [
            _Task([self.fitter.recipe(batch, fold) for batch in batches], trial.remembering(delays))
            for fold, trial in self.trials.items()
        ]
        run, work = functools.partial(_errors, horizons, self.compiles), self.work(candidates)
        if work < _WORTH_THREADS or len(candidates) == 1:
            return np.stack(list(map(run, tasks)), axis=2)
        task_bytes = _TASK_BYTES + 80 * max(self._svd_size(batch[0].spec) for batch in batches) ** 2
        local = work < _WORTH_A_CLUSTER
        job = self.job if local else self.job.on_all_workers
        return np.stack(job.map("Scoring candidates", run, tasks, task_bytes, local=local, planned=True), axis=2)

    def _batch_size(self, spec: Spec) -> int:
        """How many models are stepped together: as their coefficients allow, and one step of all their runs."""
        form, outputs = self.fitter.form(spec), self.whole.outputs.shape[-1]
        runs = max(tuning.STARTS**2, *(len(trial.lengths) for trial in self.trials.values()))
        coefficients = max(form.sizes.states, outputs) * form.factors.shape[1]
        in_a_step = runs * max(form.sizes.states, form.sizes.inputs + outputs)
        return max(1, min(_BATCH_VALUES // coefficients, MOST_VALUES // in_a_step))

    def _svd_size(self, spec: Spec) -> int:
        if spec.delays is None:
            return self.fitter.regression(spec, None).size
        return int(self.fitter.form(spec).factors.shape[1])

    def work(self, candidates: Sequence[Candidate]) -> float:
        """Roughly the multiplications that scoring takes: for the runs, and for an SVD of each weighting."""
        if candidates[0].revision or len(candidates) == 1:
            return 0
        forms = [self.fitter.form(each.spec) for each in candidates]
        runs = sum((form.factors.shape[1] + 20) * (form.moved + 8) for form in forms) * self._steps
        weightings = {(each.spec.delays is not None and each.spec, each.penalty.weights): each for each in candidates}
        return runs + sum(3.0 * len(self.trials) * self._svd_size(each.spec) ** 3 for each in weightings.values())

    def by_fold(self, candidate: Candidate, horizons: Sequence[int] | None = None) -> np.ndarray:
        """A candidate's errors, as (horizons, folds). They are infinite where a run was stopped."""
        return np.array([self._table[candidate][horizon] for horizon in horizons or self.horizons])

    def error(self, candidate: Candidate, horizons: Sequence[int] | None = None) -> float:
        """The error to compare by: a geometric mean, so that the hardest fold or horizon does not drown the others."""
        logarithms, horizons = self._logarithms[candidate], horizons or self.horizons
        return math.exp(sum(logarithms[horizon][0] for horizon in horizons) / len(horizons))

    def loss(self, candidate: Candidate) -> float:
        """The error to pick by. It also heeds the lesser of the states' and the outputs' errors, unless that is slight.

        Noise on either is an error that all candidates share, and beside it a poor fit of the other would not show.
        """
        error = self.error(candidate)
        if not self.whole.outputs.shape[-1]:
            return error
        lesser = max(min(self.parts(candidate)), self.accurate)
        return float(error * min(1, lesser / error) ** (1 / tuning.FAR))

    def parts(self, candidate: Candidate) -> list[float]:
        """The `error` of the states alone, and that of the outputs."""
        rows = [self._logarithms[candidate][horizon] for horizon in self.horizons]
        return [math.exp(sum(row[part] for row in rows) / len(rows)) for part in (1, 2)]

    def pooled_error(self, candidate: Candidate) -> float:
        """The error to report: that of all the folds together at the longest horizon, which no lucky fold can hide.

        Of folds in time, only the last is predicted from its past alone, as new data will be. It counts if worse.
        """
        errors = self._table[candidate][self.horizons[-1]].tolist()
        if min(errors) == math.inf:
            return math.inf
        errors = [min(error, tuning.USELESS) for error in errors]
        return max(self._pooled(errors), errors[-1] if self.reader.folds.in_time else 0)

    def _pooled(self, errors: Iterable[float]) -> float:
        """The relative error of all the folds together, from that of each."""
        energies = [self._energies[fold] or 1e-300 for fold in self.trials]
        total = sum(energies)
        return math.sqrt(sum(error**2 * (energy / total) for error, energy in zip(errors, energies, strict=True)))

    @functools.cached_property
    def _energies(self) -> dict[int | None, float]:
        return {fold: float(squared_norms(trial.scored()[0]).sum()) for fold, trial in self.trials.items()}

    def _guessing_at(self, horizon: int) -> np.ndarray:
        """For each fold, the error of always predicting the mean of the training data."""
        if horizon not in self._guesses:
            means, cuts = self.whole.means(), (trial.remembering(0).cut(horizon) for trial in self.trials.values())
            self._guesses[horizon] = np.array([cut.guessing(means) for cut in cuts])
        return self._guesses[horizon]

    def guessing(self, horizons: Sequence[int] | None = None) -> float:
        """The `error` of always predicting the mean."""
        errors = [self._guessing_at(horizon) for horizon in horizons or self.horizons]
        return float(np.exp(np.log(np.maximum(errors, self._floor)).mean()))

    @functools.cached_property
    def accurate(self) -> float:
        """The error that needs no improving. It is also slight beside that of guessing, which an offset makes small."""
        slight = self.guessing([self.longest]) / tuning.FAR**3
        return min(tuning.ACCURATE, max(slight, tuning.CLEARLY_BETTER * self._floor))

    def pooled_guessing(self) -> float:
        """The `pooled_error` of always predicting the mean."""
        return self._pooled(self._guessing_at(self.horizons[-1]))

    def share_left(self, candidate: Candidate, horizons: Sequence[int] | None = None) -> float:
        """A candidate's error over that of guessing the mean."""
        self.score([candidate], horizons)
        return self.error(candidate, horizons) / self.guessing(horizons)

    def training_error(self, candidate: Candidate) -> float:
        """The error at the longest horizon of the candidate fitted to all the data, on those same data."""
        whole = self.whole.remembering(candidate.spec.delays)
        whole = whole if self.horizons[-1] == self.longest else whole.cut(self.horizons[-1])
        task = _Task([functools.partial(self.fitter.model, candidate)], whole)
        return float(combined(_errors([whole.steps], self.compiles, task))[0, 0])


def _errors(horizons: Sequence[int], compiles: bool, task: _Task) -> np.ndarray:
    """The errors on one fold, as (candidates, horizons, states or outputs)."""
    cuts, errors = [task.trial.cut(horizon) for horizon in horizons], []
    for recipe in task.recipes:
        models = recipe()
        form, stepper = models.form, models.stepper(compile_=compiles and compiled.is_available())
        found = [errors_in_parts(stepper, form, cut.windows(form), cut.outside(form.coordinates)) for cut in cuts]
        errors.append(np.stack(found, axis=1))
    return np.concatenate(errors)
