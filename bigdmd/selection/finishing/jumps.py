"""Finding the few sudden jumps, such as a sensor's glitches, that a least-squares fit is bent by."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator

import numpy as np

from bigdmd.data.bad_values import Locator
from bigdmd.display import count_of
from bigdmd.fitting.lifting import Lifter
from bigdmd.fitting.shooting import errors_of, run_windows
from bigdmd.linalg.factorisation.householder import norm
from bigdmd.linalg.factorisation.reductions import column_squares
from bigdmd.linalg.matrix import Elementwise
from bigdmd.selection import tuning
from bigdmd.selection.finishing.solving import Solved
from bigdmd.selection.scoring.folds import pieces
from bigdmd.selection.scoring.scorer import Scorer
from bigdmd.selection.scoring.trials import squared_norms


def about_jumps(solved: Solved, scorer: Scorer) -> Iterator[str]:
    """Warn if a few jumps that the model does not foresee make up much of its one-step error."""
    lifter, model, misfit = scorer.fitter.lifter, solved.dynamics, solved.model.training.misfit
    form, record = model.form, lifter.record
    if any(segment.paired for segment in record.segments):
        return
    states = lifter.coordinates.compressed(form.coordinates)
    changes = column_squares(Elementwise(np.subtract, record.after(states), record.before(states)), lifter.job)
    lead = form.delays.count if form.delays else 0
    jumps = [
        piece
        for step in _sudden_steps(changes)
        for piece in pieces(record, slice(step, step + 1), lead, form.feedthrough)
    ]
    if not jumps:
        return
    reader = dataclasses.replace(scorer.reader, folds=scorer.reader.folds.with_lead(lead), horizon=None)
    windows = reader.of_pieces(record, jumps, len(jumps) * (lead + 1)).windows(form)
    history = run_windows(form, model.coefficients[0], windows, model.substeps, False)
    missed = squared_norms(errors_of(form, history, windows)[:, 1])
    missed *= missed > tuning.POOR**2 * changes[[jump.steps.start for jump in jumps]]
    assert misfit is not None
    if math.sqrt(missed.sum()) > tuning.POOR * norm(form.newest(misfit.T)):
        largest = jumps[int(missed.argmax())]
        yield (
            f"The states make {count_of(int(np.sum(missed > 0)), 'sudden jump')} that the model cannot explain, the "
            f"largest to {_name_of_snapshot(lifter, largest.column + 1)}, and so few steps sway the whole fit. Set "
            "faulty values to NaN and give fill=True. If runs were joined there, give them as separate trajectories."
        )


def _sudden_steps(changes: np.ndarray) -> list[int]:
    """The steps whose squared change is far above that of the step before, and that of most. None if they are usual."""
    usual = np.quantile(changes, 1 - 1 / tuning.FAR)
    (sudden,) = np.nonzero(changes > tuning.FAR * np.maximum(np.append(0, changes[:-1]), usual))
    if len(sudden) > max(1, len(changes) / tuning.FAR**2):
        return []
    return sorted(sudden[np.argsort(-changes[sudden])[: tuning.STARTS**2]].tolist())


def _name_of_snapshot(lifter: Lifter, column: int) -> str:
    """As the user counts them, also if the states were resampled."""
    given = lifter.problem.record
    if (resampling := lifter.coordinates.expansion.resampling) is not None:
        used = np.concatenate([np.arange(span.start, span.stop) for span in resampling.columns])
        column = int(used[np.abs(resampling.grid.places - column).argmin()])
    return Locator(given.layout, given.segments, given.starts).snapshot(column)
