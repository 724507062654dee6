"""Finding inputs that were logged late, so that the states move before their cause does.

This is Sims's test of causality: given the past, the later values of a true input say nothing about the next state.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bigdmd.linalg.factorisation.reductions import stack_triangles
from bigdmd.linalg.spacing import spread_over
from bigdmd.selection import tuning
from bigdmd.selection.scoring.trials import Trial, squared_norms


class Lateness(NamedTuple):
    """The inputs at `rows` come up to so many `samples` late. They explain this `share` of the squared errors."""

    rows: list[int]
    samples: int
    share: float


def lateness(data: Trial, feedthrough: bool) -> Lateness | None:
    """How late the inputs are, if their later values explain much of what a linear regression on the past does not.

    With `feedthrough`, the input at the end of a step counts as its past.
    """
    data, count = data.remembering(0), data.inputs.shape[-1]
    if (reach := _longest_reach(data)) <= feedthrough:
        return None
    past, later, changes = _regressors_and_changes(data, reach, feedthrough)
    # The triangle has a row for each regressor in turn, with what that adds to those before it.
    triangle = stack_triangles([np.hstack([past, later, changes])])
    gains, unexplained = np.split(squared_norms(triangle[past.shape[1] :, -changes.shape[1] :]), [later.shape[1]])
    explained, errors = gains.sum(), gains.sum() + unexplained.sum()
    if explained <= max(tuning.POOR * errors, tuning.SLIGHT * squared_norms(changes).sum()):
        return None
    samples, rows = np.nonzero(gains.reshape(-1, count) > tuning.NO_SKILL * explained)
    if not len(rows):
        return None
    return Lateness(sorted(set(rows.tolist())), int(samples.max()) + 1 + feedthrough, float(explained / errors))


def _longest_reach(data: Trial) -> int:
    """The most samples to look back and ahead, such that the regressors are quick and explain little by chance."""
    for reach in range(tuning.USUAL_DELAYS, 0, -1):
        regressors = reach * (data.states.shape[-1] + 2 * data.inputs.shape[-1])
        if regressors <= 2 * tuning.QUICK_LIFT and 2 * tuning.FOLDS * regressors <= _usable_steps(data, reach).sum():
            return reach
    return 0


def _usable_steps(data: Trial, reach: int) -> np.ndarray:
    """For each run, how many of its steps have `reach` samples to either side."""
    return np.asarray(np.maximum(data.lengths - 2 * reach + 1, 0))


def _regressors_and_changes(data: Trial, reach: int, feedthrough: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """With a row for each of some steps: `reach` samples of its past, the later inputs, and the change in the step."""
    runs, firsts = spread_over(_usable_steps(data, reach), tuning.TRIAL_STEPS // 2)
    windows = data.without_outputs().parts(runs, firsts, 2 * reach - 1)
    earlier_inputs, later_inputs = np.split(windows.inputs, [reach + feedthrough], axis=1)

    def flat(values: np.ndarray) -> np.ndarray:
        return values.reshape(len(runs), -1)

    past = np.hstack([np.ones((len(runs), 1)), flat(windows.states[:, :reach]), flat(earlier_inputs)])
    return past, flat(later_inputs), windows.states[:, reach] - windows.states[:, reach - 1]
