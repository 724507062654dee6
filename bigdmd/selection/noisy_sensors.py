"""Finding sensors that are far noisier than the rest, and weights that make them count less.

Their noise is an error that every candidate has. Counted in full, it makes good and poor models look alike.
"""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

import numpy as np

from bigdmd.display import count_of
from bigdmd.fitting.coordinates import Coordinates
from bigdmd.fitting.expansion import Expansion
from bigdmd.runtime.job import Job
from bigdmd.selection import tuning
from bigdmd.selection.scoring.folds import Folds, delay_counts
from bigdmd.selection.scoring.trials import Trial, TrialReader


class NoisySensors(NamedTuple):
    """For each row, a power of ten that is about inverse to the variance of its noise; and a sentence on the worst."""

    weights: list[float]
    description: str


def noisy_sensors(expansion: Expansion, job: Job) -> NoisySensors | None:
    """None unless some row is far noisier than the best."""
    if (measured := _errors_and_spread(expansion, job)) is None:
        return None
    (errors, after_two_steps), spread = measured
    shares = errors / np.where(spread > 0, spread, np.nan)
    # The noise of the largest row, if it were measured as well as the best one is.
    least = max(np.nanmin(shares), tuning.SLIGHT) * spread.max()
    # An error that grows comes from the system, as a gust does, and the row is then needed to predict itself.
    noise = np.where(after_two_steps <= tuning.NEARLY * errors, errors, 0)
    if noise.max() < tuning.FAR * least:
        return None
    decades = np.floor(2 * np.log10(np.maximum(noise / least, 1))).astype(int)
    worst, others = int(noise.argmax()), int(np.count_nonzero(decades)) - 1
    also = f", like {count_of(others, 'other')}," if others else ""
    description = (
        f"The state {expansion.record.layout.name_of(worst)}{also} is far noisier than the best: {shares[worst]:.0%} "
        "of its standard deviation cannot be predicted."
    )
    return NoisySensors([1 / 10**count for count in decades.tolist()], description)


def _errors_and_spread(expansion: Expansion, job: Job) -> tuple[np.ndarray, np.ndarray] | None:
    """The standard deviation of each row's error in a generous regression, one and two steps ahead; and of the row.

    None if the rows are too many for that, or the compression has left out some of them.
    """
    record, size = expansion.record, expansion.record.layout.size
    width = size + record.inputs.shape[0]
    most = min(tuning.MOST_STACKED, record.steps // (2 * tuning.FOLDS))
    if size == 1 or width > most or expansion.error > tuning.FAR**2 * expansion.tolerance:
        return None
    counts = delay_counts(record, None, None)
    lead = max((count for count in counts if count <= tuning.SMALL_STACK and (count + 1) * width <= most), default=0)
    folds = Folds(record, None, lead, feedthrough=bool(counts and record.inputs.shape[0]))
    if not folds.possible:
        return None
    coordinates = Coordinates.of(expansion, False, job)
    reader = TrialReader(folds, coordinates, expansion.rank, expansion.rank, None, job)
    trial, basis = reader.training(most_steps=tuning.TRIAL_STEPS // 2), coordinates.frame(expansion.rank).vectors.load()
    ahead = min(2, trial.steps)
    which, firsts = np.nonzero(trial.valid[:, ahead - 1 :])
    runs = trial.without_outputs().parts(which, firsts, ahead)
    regressors, following = _regressors(runs, most), runs.states[:, [lead + 1, -1]] @ basis.T
    if len(regressors) < 2 * regressors.shape[1]:
        return None
    targets = following.reshape(len(following), -1)
    errors = targets - regressors @ np.linalg.lstsq(regressors, targets)[0]
    spread = following[:, 0].std(axis=0)
    spread[spread < tuning.FAR**2 * expansion.tolerance * np.abs(following).max()] = 0
    return (errors.std(axis=0).reshape(2, -1), spread) if 0 < spread.max() < math.inf else None


def _regressors(runs: Trial, most: int) -> np.ndarray:
    """A row for each run: 1, the states up to its start, all its inputs, and the products of those at its start.

    Products of a degree are left out if they are more than the `most`.
    """
    known = (runs.states[:, : runs.lead + 1], runs.inputs)
    past = [_standardised(each.reshape(len(each), -1)) for each in known]
    latest = _standardised(np.hstack([each[:, runs.lead] for each in known])).T
    products = [
        math.prod(factors)
        for degree in (2, 3)
        if math.comb(len(latest) + degree - 1, degree) <= most
        for factors in itertools.combinations_with_replacement(latest, degree)
    ]
    return np.column_stack([np.ones(len(runs.states)), *past, *products])


def _standardised(columns: np.ndarray) -> np.ndarray:
    spread = columns.std(axis=0)
    return np.asarray((columns - columns.mean(axis=0)) / np.where(spread > 0, spread, 1))
