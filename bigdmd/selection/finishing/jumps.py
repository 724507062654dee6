"""Finding the few sudden jumps, such as a sensor's glitches, that a least-squares fit is bent by."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator

import numpy as np

from bigdmd.data.bad_values import Locator
from bigdmd.display import count_of
from bigdmd.fitting.lifting import Lifter
from bigdmd.linalg.blocks import even_cuts
from bigdmd.linalg.factorisation.householder import norm
from bigdmd.linalg.factorisation.reductions import column_squares, largest_column, mean_and_spread
from bigdmd.linalg.matrix import Dense, Elementwise, spans_between
from bigdmd.linalg.spacing import spread_out
from bigdmd.model.form import Form
from bigdmd.selection import tuning
from bigdmd.selection.finishing.solving import Solved
from bigdmd.selection.scoring.candidates import Fitter
from bigdmd.selection.scoring.folds import pieces
from bigdmd.selection.scoring.one_step import OneStep
from bigdmd.selection.scoring.trials import Trial

_STEPS_AT_ONCE = 2**17


def about_jumps(solved: Solved, fitter: Fitter) -> Iterator[str]:
    """Warn if a few jumps that the model does not foresee make up much of its one-step error."""
    model, form = solved.dynamics, solved.dynamics.form
    sudden, sizes = _sudden_steps(fitter.lifter, form.coordinates)
    sample = spread_out(len(sudden), tuning.STARTS**2)
    if (jumps := _trial_over(np.sort(sudden[sample]), form, fitter)) is None:
        return
    found = OneStep.of(model, jumps)
    missed = np.linalg.norm(found.errors, axis=1)
    is_unexplained = missed > tuning.POOR * np.linalg.norm(found.changes, axis=1)
    in_all_jumps = norm(missed[is_unexplained]) * norm(sizes) / norm(sizes[sample])
    if in_all_jumps > tuning.POOR * norm(solved.state_misfit):
        count = count_of(round(is_unexplained.sum() * len(sudden) / len(sample)), "sudden jump")
        column = int(jumps.places[np.argmax(missed * is_unexplained), -1])
        yield (
            f"The states make {'about ' * (len(sample) < len(sudden))}{count} that the model cannot explain, the "
            f"largest to {_name_of_snapshot(fitter.lifter, column)}, and so few steps sway the whole fit. Set faulty "
            "values to NaN and give fill=True. If runs were joined there, give them as separate trajectories. Unwrap "
            "an angle that wraps, and sample fast motion more finely."
        )


def about_wild_signals(lifter: Lifter) -> Iterator[str]:
    """Name the wildest value of the inputs, and that of the outputs, if it is far outside all the usual ones.

    An impulse or a cloudburst looks the same as a glitch, so this is only a hint for a fit that has turned out poor.
    """
    record, layout = lifter.record, lifter.record.layout
    signals = (
        ("input", record.inputs, layout.input_names, "correct it, or split the run there"),
        ("output", record.outputs, layout.output_names, "set it to NaN and give fill=True"),
    )
    for role, matrix, names, remedy in signals:
        if not names:
            continue
        values = record.before(matrix)
        means, factor = mean_and_spread(values, lifter.job)
        spreads = np.linalg.norm(factor, axis=0) + np.finfo(float).eps * np.abs(means) + np.finfo(float).tiny
        centred = Elementwise(np.subtract, values, Dense(means[:, None]))
        standard = Elementwise(np.divide, centred, Dense(spreads[:, None]))
        _, wildest = largest_column(standard, lifter.job)
        step = slice(wildest, wildest + 1)
        deviations = np.abs(standard[:, step].load()[:, 0])
        if deviations[row := int(deviations.argmax())] > tuning.FAR:
            where = _name_of_snapshot(lifter, next(pieces(record, step, 0, False)).column)
            yield (
                f"The {role} {names[row]} is {values[:, step].load()[row, 0]:.3g} at {where}, {deviations[row]:.0f} "
                f"standard deviations from its mean. If that is a fault, it may be why the fit is poor: {remedy}."
            )


def _sudden_steps(lifter: Lifter, coordinates: int) -> tuple[np.ndarray, np.ndarray]:
    """The steps whose change is far above that of the step before and that of most, from the largest; and its size."""
    record, states = lifter.record, lifter.coordinates.compressed(coordinates)
    if any(segment.paired for segment in record.segments):
        return np.zeros(0, int), np.zeros(0)
    changes, steps, sizes = Elementwise(np.subtract, record.after(states), record.before(states)), [], []
    for span in spans_between(even_cuts(record.steps, math.ceil(record.steps / _STEPS_AT_ONCE))):
        squares = column_squares(changes[:, span], lifter.job)
        usual = np.quantile(squares, 1 - 1 / tuning.FAR)
        is_sudden = squares > tuning.FAR * np.maximum(np.append(0, squares[:-1]), usual)
        steps.append(span.start + np.flatnonzero(is_sudden))
        sizes.append(np.sqrt(squares[is_sudden]))
    order = np.argsort(-np.concatenate(sizes))
    return np.concatenate(steps)[order], np.concatenate(sizes)[order]


def _trial_over(steps: np.ndarray, form: Form, fitter: Fitter) -> Trial | None:
    """A run of one step for each of these rising steps that has the past that the form needs. None if none has."""
    record, lead = fitter.lifter.record, form.delays.count if form.delays else 0
    spans = [slice(step, step + 1) for step in steps.tolist()]
    if not (runs := [piece for span in spans for piece in pieces(record, span, lead, form.feedthrough)]):
        return None
    reader = dataclasses.replace(fitter.reader(form.coordinates), folds=fitter.folds.with_lead(lead), horizon=None)
    return reader.of_pieces(record, runs, len(runs) * (lead + 1))


def _name_of_snapshot(lifter: Lifter, column: int) -> str:
    """As the user counts them, also if the states were resampled."""
    given = lifter.problem.record
    if (resampling := lifter.coordinates.expansion.resampling) is not None:
        used = np.concatenate([np.arange(span.start, span.stop) for span in resampling.columns])
        column = int(used[np.abs(resampling.grid.places - column).argmin()])
    return Locator(given.layout, given.segments, given.starts).snapshot(column)
