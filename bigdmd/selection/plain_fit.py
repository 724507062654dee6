"""One structure without delays: its rank and regularisation, as given or by a search."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from bigdmd.fitting.coordinates import Coordinates
from bigdmd.fitting.expansion import DEFAULT_STATE_RANK
from bigdmd.fitting.planning import Problem
from bigdmd.fitting.regression import Penalty, Regression
from bigdmd.fitting.solver import Solver
from bigdmd.linalg.matrix import Matrix
from bigdmd.linalg.svd import default_tolerance
from bigdmd.model.form import Form
from bigdmd.model.terms import Sizes
from bigdmd.runtime.job import Job
from bigdmd.selection.contenders import Contender, Family, fixed
from bigdmd.selection.finalist import Finalist, Solved
from bigdmd.selection.holdout import Holdout
from bigdmd.selection.penalty_judge import Candidate, PenaltyJudge
from bigdmd.selection.search import candidate_ranks, search


def directions_held(problem: Problem, coordinates: Coordinates) -> int:
    """Those above the default tolerance, or above `rank_tol`."""
    options = problem.options
    held = coordinates.numerical_rank if problem.direct else min(coordinates.numerical_rank, problem.cap)
    if options.rank is not None:
        return min(options.rank, held)
    tolerance = (
        default_tolerance(coordinates.expansion.record.precision) if options.rank_tol is None else options.rank_tol
    )
    return min(coordinates.rank_at(tolerance), held)


class PlainFit:
    """The direct method needs the `raw_states`."""

    def __init__(self, problem: Problem, coordinates: Coordinates, raw_states: Matrix | None, job: Job) -> None:
        self.problem, self.options, self.coordinates, self.job = problem, problem.options, coordinates, job
        self.holdout = Holdout(coordinates.expansion.record, problem.validation, self.options.horizon)
        self.solver, self.raw_states = Solver(problem, coordinates, job), raw_states
        self.size = min(coordinates.expansion.rank, problem.cap)

    def finalist(self) -> Finalist:
        options, largest = self.options, directions_held(self.problem, self.coordinates)
        if options.rank is not None and options.rank > largest:
            self.job.warn(f"rank={options.rank} is more than the data hold; it is capped at {largest}.")
        if options.pinned or not self.holdout.possible:
            return self._pinned(largest)
        if options.rank is not None or options.rank_tol is not None:
            return self._searched([largest])
        largest = min(largest, self.problem.states_within(self.problem.exact_side))
        return self._searched(candidate_ranks(self.coordinates.state_values, largest))

    def _form(self, rank: int) -> Form:
        return Form(self.options.structure, bool(self.options.center), Sizes(self.problem.sizes.inputs, rank))

    def _regression(self, rank: int, penalty: Penalty) -> Regression:
        if self.problem.direct:
            assert self.raw_states is not None
            return self.solver.direct_regression(self.raw_states, rank, penalty)
        return self.solver.compressed_regression(rank, self.size, penalty)

    def _pinned(self, rank: int) -> Finalist:
        penalty = self.options.penalty
        regression = self._regression(rank, penalty)
        solved = Solved(*self.solver.solve(regression, regression.data.rank, penalty))
        contender = fixed(self._form(regression.data.rank), {None: solved.model.polynomial()[0]}, penalty)
        return Finalist(self.problem, self.coordinates, self.holdout, regression.data, contender, lambda: solved)

    def _searched(self, ranks: list[int]) -> Finalist:
        # More directions than usual, if asked for, are for the final solve: they would only slow the search.
        size = min(self.size, max(DEFAULT_STATE_RANK, 2 * ranks[-1])) if self.options.state_rank else self.size
        regression = self.solver.compressed_regression(ranks[-1], size, None, self.holdout.stretches)
        data = regression.data
        *folds, whole = trials = self.holdout.trials(self.coordinates, data.sizes.states, data.rank, self.job)
        judge = PenaltyJudge(regression, folds, self.problem.tolerance, self.options.stable, self.job)
        choice = search(judge, whole, sorted({min(rank, data.rank) for rank in ranks}), self.options)
        rank, penalty = choice.candidate

        def coefficients(penalties: Sequence[Penalty], without: int | None) -> np.ndarray:
            return judge.stepper([Candidate(rank, each) for each in penalties], without).coefficients

        def solve() -> Solved:
            final = regression if size == self.size and not self.problem.direct else self._regression(rank, penalty)
            return Solved(*self.solver.solve(final, min(rank, final.data.rank), penalty))

        steps = math.sqrt(data.record.steps)
        family = Family(self._form(rank), coefficients, lambda each: regression.stiffness(each, rank) / steps)
        return Finalist(
            self.problem, self.coordinates, self.holdout, data, Contender(family, penalty), solve, choice, trials
        )
