"""snapshots → compress → search → solve → diagnose → model, for every structure and method."""

from __future__ import annotations

import time

from bigdmd.fitting.coordinates import Coordinates
from bigdmd.fitting.expansion import DEFAULT_STATE_RANK, Expansion
from bigdmd.fitting.planning import Problem
from bigdmd.fitting.regression import Regression
from bigdmd.fitting.solver import Solver
from bigdmd.linalg.matrix import Matrix
from bigdmd.linalg.svd import default_tolerance
from bigdmd.model.model import Model
from bigdmd.model.terms import Sizes, width_of
from bigdmd.runtime.job import Job
from bigdmd.selection.diagnosis import Searched, diagnose
from bigdmd.selection.holdout import Holdout
from bigdmd.selection.judge import Candidate, Judge
from bigdmd.selection.noise import directions_above_noise
from bigdmd.selection.outlook import measure_outlook
from bigdmd.selection.search import candidate_ranks, search

# An Ω this short is searched quickly, whatever it holds.
_QUICK_LIFT_SIDE = 128
_ABOVE_ROUNDING = 100


class Pipeline:
    def __init__(self, problem: Problem, job: Job) -> None:
        self.problem, self.options, self.job = problem, problem.options, job
        self.started = time.perf_counter()
        self.raw_states: Matrix | None = None
        expansion: Expansion | None = problem.expansion
        if problem.stage is not None:
            expansion, self.raw_states = problem.stage.run(job)
        assert expansion is not None
        self.data_values = expansion.values
        self.holdout = Holdout(expansion.record, problem.validation, self.options.horizon)
        self.searching = not self.options.pinned and self.holdout.possible
        self.expansion = self._without_noise(expansion)
        self.record = self.expansion.record
        self.coordinates = Coordinates.of(self.expansion, self.options.center, job)
        self.solver = Solver(problem, self.coordinates, job)

    def _without_noise(self, expansion: Expansion) -> Expansion:
        """A search would spend most of its time on the products of directions that tell it nothing."""
        options, problem = self.options, self.problem
        free = self.searching and not problem.direct and options.state_rank is None and options.rank_tol is None
        side = width_of(problem.terms, Sizes(problem.sizes.inputs, expansion.rank))
        values = expansion.values
        if not free or side <= _QUICK_LIFT_SIDE or values[-1] < _ABOVE_ROUNDING * expansion.tolerance * values[0]:
            return expansion
        kept = max(directions_above_noise(expansion.record, values), (options.rank or 0) + options.center)
        if kept >= expansion.rank:
            return expansion
        expansion = expansion.truncated(kept)
        self.job.warn(
            f"Past the first {kept} directions the states hold only noise, so the others are not lifted. They are "
            f"{expansion.error:.2e} of the data (relative error). To keep more, set state_rank."
        )
        return expansion

    def run(self) -> Model:
        options, problem = self.options, self.problem
        if not options.pinned and not self.searching:
            self.job.warn(
                "There are too few snapshots to hold any out, so the fit is not regularised and not validated."
            )
        if options.pinned and options.horizon and options.validation is None:
            self.job.warn("horizon has no effect: it guides the search, which lift_tol, lift_rank or ridge turns off.")
        ranks = self._ranks(self.searching)
        size = min(self.expansion.rank, problem.cap)
        candidate, searched, regression = Candidate(ranks[-1], options.penalty), None, None
        if self.searching:
            # More directions than usual, if asked for, are for the final solve: they would only slow the search.
            fewer = min(size, max(DEFAULT_STATE_RANK, 2 * ranks[-1])) if options.state_rank else size
            regression, searched = self._search(ranks, fewer)
            candidate, regression = searched.choice.candidate, regression if fewer == size else None
        if problem.direct:
            assert self.raw_states is not None
            regression = self.solver.direct_regression(self.raw_states, *candidate)
        elif regression is None:
            regression = self.solver.compressed_regression(candidate.rank, size, candidate.penalty)
            candidate = candidate._replace(rank=regression.data.rank)
        model = self._model(regression, candidate, searched)
        self.job.scratch.drop("fit")
        if options.validation is not None and searched is None:
            score = model.score(options.validation, horizon=options.horizon, memory=self.job.ceiling)
            model.report.validation, model.report.horizon = self.holdout.description, options.horizon
            model.report.validation_error = float(score)
        return model

    def _search(self, ranks: list[int], size: int) -> tuple[Regression, Searched]:
        regression = self.solver.compressed_regression(ranks[-1], size, None, self.holdout.stretches)
        *folds, whole = self.holdout.trials(
            self.coordinates, regression.data.sizes.states, regression.data.rank, self.job
        )
        judge = Judge(regression, folds, self.problem.tolerance, self.options.stable, self.job)
        choice = search(judge, whole, sorted({min(rank, regression.data.rank) for rank in ranks}), self.options)
        outlook = measure_outlook(judge, choice.candidate, self.holdout, self.coordinates, self.job)
        return regression, Searched(choice, outlook)

    def _ranks(self, searching: bool) -> list[int]:
        options, coordinates = self.options, self.coordinates
        held = coordinates.numerical_rank if self.problem.direct else min(coordinates.numerical_rank, self.problem.cap)
        if options.rank is not None:
            if options.rank > held:
                self.job.warn(f"rank={options.rank} is more than the data hold; it is capped at {held}.")
            return [min(options.rank, held)]
        tolerance = default_tolerance(self.record.precision) if options.rank_tol is None else options.rank_tol
        largest = min(coordinates.rank_at(tolerance), held)
        if searching and options.rank_tol is None:
            return candidate_ranks(
                coordinates.state_values, min(largest, self.problem.states_within(self.problem.exact_side))
            )
        return [largest]

    def _model(self, regression: Regression, candidate: Candidate, searched: Searched | None) -> Model:
        model, leverage = self.solver.solve(regression, *candidate)
        report = model.report
        report.data_singular_values = self.data_values
        if searched is not None:
            choice, outlook = searched
            report.validation, report.candidates = self.holdout.description, choice.table
            report.validation_error, report.training_error = choice.validation_error, choice.training_error
            report.validation_errors, report.horizon = choice.validation_errors, choice.horizons[-1]
            report.useful_steps, report.horizon_errors = outlook.useful_steps, outlook.errors
        for message in diagnose(report, regression.data, leverage, searched):
            self.job.warn(message)
        report.warnings, report.seconds = list(self.job.warnings), time.perf_counter() - self.started
        return Model(model)
