"""Candidate ranks and regularisations, from one shared factorisation."""

from __future__ import annotations

import dataclasses
import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bigdmd.fitting.regression import Penalty, Regression, count_above
from bigdmd.model.stepping import Stepper, may_compile
from bigdmd.model.terms import INPUT, LINEAR, Sizes, factors_of
from bigdmd.runtime.job import Job
from bigdmd.runtime.memory import MB
from bigdmd.selection.judge import USELESS, Judge
from bigdmd.selection.rollout import rollout_errors
from bigdmd.selection.trials import Trial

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


@functools.lru_cache(maxsize=4096)
def _without_ridge(penalty: Penalty) -> Penalty:
    return dataclasses.replace(penalty, ridge=0.0)


class PenaltyJudge(Judge[Candidate]):
    def __init__(
        self, regression: Regression, folds: Sequence[Trial], tolerance: float, stable: bool, job: Job
    ) -> None:
        super().__init__(folds, tolerance, job)
        self.regression, self.stable = regression, stable
        size, item = len(regression.found.values), regression.left.itemsize
        spectrum_bytes = size * len(regression.left) * item
        self._task_bytes = 10 * _BATCH_BYTES + 8 * (size * size * item + spectrum_bytes)
        steps = _FEWEST_CANDIDATES * sum(fold.steps for fold in folds)
        self._compile = regression.left.dtype.kind == "f" and may_compile(steps, job, 2 * self._task_bytes)
        # The ridge and the prior only filter a spectrum, so candidates with the same weights share one.
        remembered = max(len(folds) + 1, _SPECTRA_BYTES // spectrum_bytes)
        self.solving_is_dear = remembered < _USUAL_WEIGHTINGS * len(folds) and size > _QUICK_SIZE
        self._spectrum = functools.lru_cache(maxsize=remembered)(regression.spectrum)

    def simulate(
        self, candidates: Sequence[Candidate], trials: Sequence[Trial], horizons: Sequence[int] = ()
    ) -> np.ndarray:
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
        data, coefficients = regression.data, regression.with_known(np.concatenate(models), rank)
        factors, sizes = regression.factors[:, regression.rows_for(rank)], Sizes(data.sizes.inputs, rank)
        if data.known is not None:
            factors = factors_of([LINEAR, INPUT, *data.terms[1:]], sizes)
        return Stepper(coefficients, factors, sizes, compile_=self._compile)

    def work(self, rank: int, candidates: int, weightings: int) -> float:
        """Roughly the multiplications that some candidates take, with the SVDs that their weights need."""
        products, size = len(self.regression.rows_for(rank)), len(self.regression.found.values)
        steps = sum(fold.valid.size for fold in self.folds)
        return candidates * steps * (products + 20) * (rank + 8) + weightings * len(self.folds) * 3.0 * size**3
