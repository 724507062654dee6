"""Scoring candidates by simulating data that they were fitted without."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable, Sequence
from typing import Generic, TypeVar

import numpy as np

from bigdmd.runtime.job import Job
from bigdmd.selection.trials import Trial

# Past this error a run is stopped, and all such runs count alike.
USELESS = 10.0
C = TypeVar("C", bound=Hashable)


def geometric_mean(errors: np.ndarray, axis: int | None = None) -> np.ndarray:
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.exp(np.log(errors).mean(axis=axis))


class Judge(Generic[C]):
    """Remembers each candidate's error on each held-out trial, at each horizon. `horizons` are those that count."""

    solving_is_dear = False

    def __init__(self, folds: Sequence[Trial], tolerance: float, job: Job) -> None:
        self.folds, self.tolerance, self.job = folds, tolerance, job
        self.longest = max(fold.steps for fold in folds)
        self.horizons = [self.longest]
        self._errors: dict[C, dict[int, np.ndarray]] = {}
        self._logarithms: dict[C, dict[int, float]] = {}  # their means over the folds

    @property
    def candidates(self) -> list[C]:
        return list(self._errors)

    def has_judged(self, candidate: C, horizons: Sequence[int] | None = None) -> bool:
        return set(horizons or self.horizons) <= set(self._errors.get(candidate, ()))

    def errors(self, candidate: C, horizons: Sequence[int] | None = None) -> np.ndarray:
        """(horizons, folds); infinite where a run was stopped."""
        return np.array([self._errors[candidate][horizon] for horizon in horizons or self.horizons])

    def mean_error(self, candidate: C, horizons: Sequence[int] | None = None) -> float:
        """Geometric, so that the hardest stretch or horizon does not drown what the others say."""
        logarithms = [self._logarithms[candidate][horizon] for horizon in horizons or self.horizons]
        return math.exp(sum(logarithms) / len(logarithms))

    def evaluate(self, candidates: Iterable[C], horizons: Sequence[int] | None = None) -> None:
        horizons = horizons or self.horizons
        fresh = [each for each in dict.fromkeys(candidates) if not self.has_judged(each, horizons)]
        if fresh:
            errors = self.simulate(fresh, self.folds, horizons)
            logarithms = np.log(self._clipped(errors)).mean(axis=-1).tolist()
            for table, rows in ((self._errors, errors), (self._logarithms, logarithms)):
                for candidate, row in zip(fresh, rows, strict=True):
                    table.setdefault(candidate, {}).update(zip(horizons, row, strict=True))

    def _clipped(self, errors: np.ndarray) -> np.ndarray:
        """Errors near the data's rounding count alike, as do those of useless runs."""
        return np.asarray(np.clip(errors, 10 * self.tolerance, USELESS))

    def passing_error(self, candidate: C) -> float:
        """`mean_error` of a candidate that is not to be listed among those tried."""
        return float(geometric_mean(self._clipped(self.simulate([candidate], self.folds, self.horizons))))

    def simulate(self, candidates: Sequence[C], trials: Sequence[Trial], horizons: Sequence[int] = ()) -> np.ndarray:
        """(candidates, horizons, trials) of relative errors. Without horizons, the trials are run whole."""
        raise NotImplementedError

    def guessing(self, means: list[np.ndarray], horizons: Sequence[int] | None = None) -> float:
        """The same mean of the errors of always predicting these states and outputs."""
        errors = [fold.cut(horizon).guessing(means) for fold in self.folds for horizon in horizons or self.horizons]
        return float(geometric_mean(np.array(errors)))

    def baseline(self) -> float:
        """The error over whole trials of always predicting each one's own mean."""
        return float(geometric_mean(np.array([fold.guessing(fold.means()) for fold in self.folds])))

    def reported(self, candidate: C) -> float:
        """The error at the longest horizon."""
        longest = self.horizons[-1:]
        return math.inf if np.isinf(self.errors(candidate, longest)).all() else self.mean_error(candidate, longest)
