"""Finding the period of a test that was played several times, such as a multisine or a pseudo-random sequence.

A model with many coefficients can learn one period by heart. Scored on another period, it then looks perfect.
"""

from __future__ import annotations

import numpy as np

from bigdmd.fitting.lifting import Lifter
from bigdmd.linalg.factorisation.reductions import mean_and_spread
from bigdmd.linalg.matrix import Elementwise, Matrix
from bigdmd.runtime.job import Job
from bigdmd.selection import tuning
from bigdmd.selection.scoring.trials import MOST_VALUES, squared_norms


def period_of_test(lifter: Lifter) -> int | None:
    """The steps after which broadband inputs repeat, and the states with them. None if there is no such period.

    Steps are counted through all the trajectories, so repeated runs of one test have their length as the period.
    """
    record, job, varies = lifter.record, lifter.job, lifter.series.input_varies
    if not varies.any():
        return None
    inputs = record.before(record.inputs)
    first_steps = min(2 * tuning.FOLDS * tuning.TRIAL_STEPS, MOST_VALUES // len(varies))
    means, spreads = (each[varies, None] for each in lifter.series.input_moments)
    sample = (inputs[:, :first_steps].load()[varies] - means) / spreads
    period = _first_return(sample)
    if period is None or period < tuning.STARTS or not _is_broadband(sample[:, :period]):
        return None
    states = record.after(lifter.coordinates.compressed(min(lifter.size, tuning.SMALL_STACK)))
    input_changes, input_variances = _changes_over(period, inputs, job)
    state_changes, state_variances = _changes_over(period, states, job)
    inputs_repeat = _is_slight(input_changes[varies], input_variances[varies]).all()
    return period if inputs_repeat and _is_slight(state_changes.sum(), state_variances.sum()) else None


def _is_slight(squared_change: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Between unrelated values, the mean squared change is twice the variance."""
    return np.asarray(tuning.FAR * squared_change < 2 * variance)


def _first_return(signals: np.ndarray) -> int | None:
    """The least lag at which signals of unit variance are like themselves again, after they were unlike."""
    count = signals.shape[1]
    lags = np.arange(2 * count // 3)
    power = sum(np.abs(np.fft.fft(signal, 2 ** (2 * count).bit_length())) ** 2 for signal in signals)
    products, energy = np.fft.ifft(power).real[lags], np.append(0, np.cumsum(squared_norms(signals.T)))
    changes = (energy[count - lags] + energy[-1] - energy[lags] - 2 * products) / ((count - lags) * len(signals))
    was_unlike = np.logical_or.accumulate(changes > 1)
    (alike,) = np.nonzero(was_unlike & _is_slight(changes, np.ones(1)))
    if not len(alike):
        return None
    first_dip = np.split(alike, 1 + np.flatnonzero(np.diff(alike) > 1))[0]
    return int(first_dip[changes[first_dip].argmin()])


def _is_broadband(period: np.ndarray) -> bool:
    """Whether each part of one period of the inputs is a test of its own.

    A part of a sine, a step or a pulse is not. Such a forcing is also often the only one that a model will meet.
    """
    # Changes, so that slow parts do not drown the rest; and over some steps, so that noise does not.
    changes = period - np.roll(period, period.shape[1] // tuning.STARTS, axis=1)
    power = squared_norms(np.fft.fft(changes).T)
    strongest_line = (power + np.roll(power[::-1], 1)).max()  # with its negative frequency
    variances = np.array([part.var(axis=1) for part in np.array_split(changes, tuning.FOLDS, axis=1)])
    is_sustained = np.all(tuning.FAR * variances.min(axis=0) > variances.max(axis=0))
    return bool(is_sustained and strongest_line < tuning.POOR * power.sum())


def _changes_over(lag: int, signals: Matrix, job: Job) -> tuple[np.ndarray, np.ndarray]:
    """For each row: the mean square of its change over so many steps, and its variance."""
    later = signals[:, lag:]
    drift, spread = mean_and_spread(Elementwise(np.subtract, later, signals[:, : later.shape[1]]), job)
    return np.abs(drift) ** 2 + squared_norms(spread.T), squared_norms(mean_and_spread(later, job)[1].T)
