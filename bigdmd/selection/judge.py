"""Scoring candidate regularisations by simulation, from one shared factorisation."""

from __future__ import annotations

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from bigdmd.fitting.regression import Penalty, Regression, count_above
from bigdmd.model.stepping import Stepper, may_compile
from bigdmd.model.terms import Sizes
from bigdmd.runtime.job import Job
from bigdmd.runtime.memory import MB
from bigdmd.selection.rollout import rollout_errors
from bigdmd.selection.trials import Trial

# Past this error a run is stopped, and all such runs count alike.
USELESS = 10.0
_BATCH_BYTES, _SPECTRA_BYTES = 4 * MB, 16 * MB
# A search steps through the held-out data at least this many times over.
_FEWEST_CANDIDATES = 16
# Less work than this is done before threads have started.
_WORTH_THREADS = 1e7
# A grid has about so many weightings, and up to this size their SVDs take less than its runs.
_USUAL_WEIGHTINGS, _QUICK_SIZE = 6, 400


class Candidate(NamedTuple):
    rank: int
    penalty: Penalty


def geometric_mean(errors: np.ndarray, axis: int | None = None) -> np.ndarray:
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.exp(np.log(errors).mean(axis=axis))


@functools.lru_cache(maxsize=4096)
def _without_ridge(penalty: Penalty) -> Penalty:
    return dataclasses.replace(penalty, ridge=0.0)


class Judge:
    """Remembers each candidate's error on each held-out trial, at each horizon. `horizons` are those that count."""

    def __init__(
        self, regression: Regression, folds: Sequence[Trial], tolerance: float, stable: bool, job: Job
    ) -> None:
        self.regression, self.folds, self.job = regression, folds, job
        self.tolerance, self.stable = tolerance, stable
        self.longest = max(fold.steps for fold in folds)
        self.horizons = [self.longest]
        self._errors: dict[Candidate, dict[int, np.ndarray]] = {}
        self._logarithms: dict[Candidate, dict[int, float]] = {}  # their means over the folds
        size, item = len(regression.found.values), regression.left.itemsize
        spectrum_bytes = size * len(regression.left) * item
        self._task_bytes = 10 * _BATCH_BYTES + 8 * (size * size * item + spectrum_bytes)
        steps = _FEWEST_CANDIDATES * sum(fold.steps for fold in folds)
        self._compile = regression.left.dtype.kind == "f" and may_compile(steps, job, 2 * self._task_bytes)
        # The ridge and the prior only filter a spectrum, so candidates with the same weights share one.
        remembered = max(len(folds) + 1, _SPECTRA_BYTES // spectrum_bytes)
        self.solving_is_dear = remembered < _USUAL_WEIGHTINGS * len(folds) and size > _QUICK_SIZE
        self._spectrum = functools.lru_cache(maxsize=remembered)(regression.spectrum)

    @property
    def candidates(self) -> list[Candidate]:
        return list(self._errors)

    def errors(self, candidate: Candidate, horizons: Sequence[int] | None = None) -> np.ndarray:
        """(horizons, folds); infinite where a run was stopped."""
        return np.array([self._errors[candidate][horizon] for horizon in horizons or self.horizons])

    def mean_error(self, candidate: Candidate, horizons: Sequence[int] | None = None) -> float:
        """Geometric, so that the hardest stretch or horizon does not drown what the others say."""
        logarithms = [self._logarithms[candidate][horizon] for horizon in horizons or self.horizons]
        return math.exp(sum(logarithms) / len(logarithms))

    def evaluate(self, candidates: Iterable[Candidate], horizons: Sequence[int] | None = None) -> None:
        horizons = horizons or self.horizons
        fresh = [each for each in dict.fromkeys(candidates) if not set(horizons) <= set(self._errors.get(each, ()))]
        if fresh:
            errors = self.simulate(fresh, self.folds, horizons)
            logarithms = np.log(np.clip(errors, 10 * self.tolerance, USELESS)).mean(axis=-1).tolist()
            for table, rows in ((self._errors, errors), (self._logarithms, logarithms)):
                for candidate, row in zip(fresh, rows, strict=True):
                    table.setdefault(candidate, {}).update(zip(horizons, row, strict=True))

    def simulate(
        self, candidates: Sequence[Candidate], trials: Sequence[Trial], horizons: Sequence[int] = ()
    ) -> np.ndarray:
        """(candidates, horizons, trials) of relative errors. Without horizons, the trials are run whole."""
        task = functools.partial(self._simulate_one, candidates, horizons)
        if self.work(max(each.rank for each in candidates), len(candidates), 1) < _WORTH_THREADS:
            return np.stack([task(trial) for trial in trials], axis=-1)
        errors = self.job.map("Simulating candidates", task, trials, self._task_bytes, local=True, planned=True)
        return np.stack(errors, axis=-1)

    def _simulate_one(self, candidates: Sequence[Candidate], horizons: Sequence[int], trial: Trial) -> np.ndarray:
        cuts, errors = [trial.cut(horizon) for horizon in horizons] or [trial], []
        for rank, same_rank in itertools.groupby(candidates, lambda candidate: candidate.rank):
            size = max(1, _BATCH_BYTES // (8 * rank * len(self.regression.rows_for(rank))))
            while batch := list(itertools.islice(same_rank, size)):
                stepper = self.stepper(batch, trial.without)
                errors.append(np.column_stack([rollout_errors(stepper, cut, USELESS) for cut in cuts]))
        return np.concatenate(errors)

    def stepper(self, candidates: Sequence[Candidate], without: int | None) -> Stepper:
        """The models of some candidates of one rank, fitted without a stretch."""
        rank, regression, models = candidates[0].rank, self.regression, []
        for penalty, alike in itertools.groupby(candidates, lambda each: _without_ridge(each.penalty)):
            spectrum = self._spectrum(dataclasses.replace(penalty, prior="zero"), without)
            ridges, count = [each.penalty.ridge for each in alike], count_above(spectrum.values, self.tolerance)
            models.append(regression.solve_for_ridges(spectrum, ridges, penalty.prior, rank, count, self.stable))
        pairs, sizes = regression.pairs[:, regression.rows_for(rank)], Sizes(regression.data.sizes.inputs, rank)
        return Stepper(np.concatenate(models), pairs, sizes, compile_=self._compile)

    def work(self, rank: int, candidates: int, weightings: int) -> float:
        """Roughly the multiplications that some candidates take, with the SVDs that their weights need."""
        products, size = len(self.regression.rows_for(rank)), len(self.regression.found.values)
        steps = sum(fold.valid.size for fold in self.folds)
        return candidates * steps * (products + 20) * (rank + 8) + weightings * len(self.folds) * 3.0 * size**3
