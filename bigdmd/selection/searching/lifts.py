"""Choosing how the parameters of a sweep enter a model: the scale of each, and the degree."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence

from bigdmd.model.parametric import ParameterLift
from bigdmd.selection import tuning
from bigdmd.selection.scoring.candidates import Candidate
from bigdmd.selection.scoring.picking import simplest_good
from bigdmd.selection.scoring.scorer import Scorer
from bigdmd.selection.scoring.value_folds import ValueFolds


def best_lift(
    first_look: Callable[[ParameterLift], list[Candidate]], scorer: Scorer, folds: ValueFolds
) -> ParameterLift:
    """Raise the degree for as long as that helps, with the best scales at each. Degree 0 is taken if it is as good.

    `first_look` gives a few scored candidates for a lift.
    """
    linear, candidates_of = ParameterLift.linear(folds.values), functools.cache(first_look)

    def best_of(lifts: Sequence[ParameterLift]) -> ParameterLift:
        return simplest_good(scorer, [each for lift in lifts for each in candidates_of(lift)]).spec.lift or linear

    def is_accurate(lift: ParameterLift) -> bool:
        return min(map(scorer.error, candidates_of(lift))) <= scorer.accurate

    def with_best_scales(lift: ParameterLift) -> ParameterLift:
        for index in range(len(lift.scales)):
            if not is_accurate(lift):
                lift = best_of([lift, *lift.other_scales(index)])
        return lift

    best = best_of([with_best_scales(linear), linear.with_degree(0)])
    for degree in range(2, tuning.HIGHEST_DEGREE + 1):
        higher = best.with_degree(degree)
        if is_accurate(best) or not folds.determines(higher) or best_of([best, higher]) != higher:
            break
        best = with_best_scales(higher)
    return best
