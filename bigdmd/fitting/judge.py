"""Scoring candidate regularisations by simulation, from one shared factorisation."""

from __future__ import annotations

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from bigdmd.fitting.holdout import Trial
from bigdmd.fitting.regression import Penalty, Regression, Spectrum, count_above
from bigdmd.fitting.rollout import rollout_errors
from bigdmd.runtime.job import Job
from bigdmd.runtime.memory import MB

# Past this error a run is stopped, and all such runs count alike.
USELESS = 10.0
_BATCH_BYTES = 8 * MB


class Candidate(NamedTuple):
    rank: int
    penalty: Penalty


class Judge:
    """Remembers each candidate's error on each held-out trial."""

    def __init__(
        self, regression: Regression, folds: Sequence[Trial], tolerance: float, stable: bool, job: Job
    ) -> None:
        self.regression, self.folds, self.tolerance, self.stable, self.job = (
            regression,
            folds,
            tolerance,
            stable,
            job,
        )
        self.errors: dict[Candidate, np.ndarray] = {}
        # The ridge and the prior only filter a spectrum, so candidates with the same weights share one.
        self._spectrum = functools.lru_cache(maxsize=len(folds) + 1)(regression.spectrum)

    def mean_error(self, candidate: Candidate) -> float:
        """Geometric, so that the hardest stretch does not drown what the others say."""
        errors = np.clip(self.errors[candidate], 10 * self.tolerance, USELESS)
        return float(np.exp(np.log(errors).mean()))

    def evaluate(self, candidates: Iterable[Candidate]) -> None:
        fresh = [candidate for candidate in dict.fromkeys(candidates) if candidate not in self.errors]
        if fresh:
            self.errors |= dict(zip(fresh, self.simulate(fresh, self.folds), strict=True))

    def simulate(self, candidates: Sequence[Candidate], trials: Sequence[Trial]) -> np.ndarray:
        """(candidates, trials) of relative errors; infinite where a run was stopped."""
        size = len(self.regression.found.values)
        spectrum_bytes = 8 * size * (size + len(self.regression.left)) * self.regression.left.itemsize
        # The plan has allowed for one such task; this estimate only decides how many run together.
        task_bytes = min(5 * _BATCH_BYTES + spectrum_bytes, self.job.room // 2)
        task = functools.partial(self._simulate_one, candidates)
        return np.column_stack(self.job.map("Simulating candidates", task, trials, task_bytes, local=True))

    def _simulate_one(self, candidates: Sequence[Candidate], trial: Trial) -> np.ndarray:
        errors = []
        for rank, same_rank in itertools.groupby(candidates, lambda candidate: candidate.rank):
            pairs = self.regression.pairs[:, self.regression.rows_for(rank)]
            models = (self._solve(candidate, trial.without) for candidate in same_rank)
            while batch := list(itertools.islice(models, max(1, _BATCH_BYTES // (8 * rank * pairs.shape[1])))):
                errors.append(rollout_errors(np.array(batch), pairs, rank, trial, USELESS))
        return np.concatenate(errors)

    def _solve(self, candidate: Candidate, without: int | None) -> np.ndarray:
        rank, penalty = candidate
        spectrum: Spectrum = self._spectrum(dataclasses.replace(penalty, ridge=0.0, prior="zero"), without)
        return self.regression.solve(spectrum, penalty, rank, count_above(spectrum.values, self.tolerance), self.stable)

    def work(self, rank: int, candidates: int, weightings: int) -> float:
        """Roughly the multiplications that some candidates take, with the SVDs that their weights need."""
        products, size = len(self.regression.rows_for(rank)), len(self.regression.found.values)
        steps = sum(math.prod(fold.valid.shape) for fold in self.folds)
        return candidates * steps * (products + 20) * (rank + 8) + weightings * len(self.folds) * 3.0 * size**3
