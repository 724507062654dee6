"""Choosing the one set of folds of a fit, and the numbers of delays that it tries on them."""

from __future__ import annotations

from bigdmd.data.record import Record
from bigdmd.fitting.lifting import Lifter
from bigdmd.fitting.planning import Problem
from bigdmd.selection import tuning
from bigdmd.selection.scoring.candidates import Fitter
from bigdmd.selection.scoring.folds import Folds, delay_counts
from bigdmd.selection.scoring.motion import delays_that_leave_motion, folds_that_share_the_motion
from bigdmd.selection.scoring.periods import period_of_test
from bigdmd.selection.scoring.value_folds import ValueFolds


def folds_for(problem: Problem, record: Record, counts: list[int] | None = None) -> tuple[Folds, list[int]]:
    """The folds that follow from the data's shape, and the numbers of delays to try: the `counts`, or all that fit."""
    asked = problem.asked
    counts = counts or _delays_to_try(problem, record)
    may_act_at_once = len(counts) > 1 and problem.sizes.inputs > 0 and asked.B is None
    feedthrough = may_act_at_once if asked.feedthrough is None else asked.feedthrough
    kind = ValueFolds if record.layout.parameter_names else Folds
    folds = kind(record, problem.validation, counts[-1], bool(feedthrough))
    if folds.possible or len(counts) == 1:
        return folds, counts
    return folds_for(problem, record, counts[:-1])


def _delays_to_try(problem: Problem, record: Record) -> list[int]:
    asked = problem.asked
    if isinstance(asked.delays, int):
        return [asked.delays]
    if (asked.rank and asked.B is not None) or asked.input_scales is not None:
        return [0]
    return [0, *delay_counts(record, problem.validation, asked.horizon)]


def folds_that_suit_the_data(lifter: Lifter, folds: Folds, counts: list[int]) -> tuple[Folds, list[int]]:
    """The results of `folds_for`, corrected for what only the data's values show."""
    problem = lifter.problem
    if len(counts) > 1:
        from_the_start = Fitter(lifter, folds.with_lead(0)).reader(lifter.held).training()
        folds, counts = folds_for(problem, folds.record, delays_that_leave_motion(counts, from_the_start))
    has_pairs = any(segment.paired for segment in folds.record.segments)
    if not (folds.possible and problem.needs_folds) or folds.validation or has_pairs or isinstance(folds, ValueFolds):
        return folds, counts
    if (period := period_of_test(lifter)) and (by_phase := _folds_by_phase(lifter, period, counts)):
        return by_phase
    return folds_that_share_the_motion(folds, lifter), counts


def _folds_by_phase(lifter: Lifter, period: int, counts: list[int]) -> tuple[Folds, list[int]] | None:
    """Folds for a repeated test, and the delays that a period has room for. None, with a warning, if it is short."""
    if counts := [count for count in counts if count <= 2 * tuning.MOST_HISTORY * period]:
        folds, counts = folds_for(lifter.problem, lifter.record, counts)
        if (folds := folds.by_phase(period)).have_runs_of(lifter.problem.asked.horizon):
            return folds, counts
    lifter.job.warn(
        f"The test repeats every {period:,} steps, which is too soon to hold out a part of it with these `delays` and "
        "this `horizon`. So the held-out error is only that of another repeat, and other inputs may be predicted far "
        "worse. Keep both under a quarter of that, or give `validation` data with another input."
    )
    return None
