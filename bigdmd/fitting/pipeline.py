"""snapshots → compress → lazy lift → tall-skinny SVD → solve → model, for every structure and method."""

from __future__ import annotations

import dataclasses
import hashlib
import math
import time
from typing import Any

import numpy as np

from bigdmd.fitting.coordinates import Coordinates
from bigdmd.fitting.diagnosis import Searched, diagnose
from bigdmd.fitting.expansion import DEFAULT_STATE_RANK, Expansion
from bigdmd.fitting.holdout import Holdout
from bigdmd.fitting.judge import Candidate, Judge
from bigdmd.fitting.noise import directions_above_noise
from bigdmd.fitting.outlook import measure_outlook
from bigdmd.fitting.planning import WIDEST_LIFT_SIDE, Problem, solve_cells
from bigdmd.fitting.regression import Columns, LiftedData, Penalty, Regression, count_above
from bigdmd.fitting.search import balanced_penalty, candidate_ranks, search
from bigdmd.linalg.householder import norm
from bigdmd.linalg.matrix import Matrix
from bigdmd.linalg.row_space import RankExceeded
from bigdmd.linalg.strategies import once, widening
from bigdmd.linalg.svd import default_tolerance
from bigdmd.model.envelope import Envelope
from bigdmd.model.fit_report import FitReport
from bigdmd.model.model import Model
from bigdmd.model.reduced import ReducedModel, Training
from bigdmd.model.scoring import relative
from bigdmd.model.stability import spectral_radius
from bigdmd.model.terms import Sizes, to_operators, width_of
from bigdmd.runtime.job import Job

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
        self.expansion = self._without_noise(expansion)
        self.record = self.expansion.record
        self.holdout = Holdout(self.record, self.options.validation, self.options.horizon)
        self.coordinates = Coordinates.of(self.expansion, self.options.center, job)
        self._claim_lift_scratch()

    def _without_noise(self, expansion: Expansion) -> Expansion:
        """A search would spend most of its time on the products of directions that tell it nothing."""
        options, problem = self.options, self.problem
        free = problem.searching and not problem.direct and options.state_rank is None and options.rank_tol is None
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

    def _claim_lift_scratch(self) -> None:
        """What an unfinished fit made from the compression holds only for its options and its very coordinates.

        Other threads round differently, and that may flip the sign of a coordinate.
        """
        asked = [item for item in vars(self.options).items() if item[0] not in ("validation", "scale", "weights")]
        digest = _digest(asked, self.coordinates.rotation, self.coordinates.mean)
        earlier = self.job.scratch.recall("fit/options")
        if earlier != digest:
            if earlier is not None:
                self.job.tell("The settings changed since the unfinished fit, so only its compression is reused")
            self.job.scratch.drop("fit")
            self.job.scratch.note("fit/options", digest)

    def run(self) -> Model:
        options, problem = self.options, self.problem
        if not options.pinned and not problem.searching:
            self.job.warn(
                "There are too few snapshots to hold any out, so the fit is not regularised and not validated."
            )
        if options.pinned and options.horizon and options.validation is None:
            self.job.warn("horizon has no effect: it guides the search, which lift_tol, lift_rank or ridge turns off.")
        ranks = self._ranks(problem.searching)
        size = min(self.expansion.rank, problem.cap)
        candidate, searched, regression = Candidate(ranks[-1], options.penalty), None, None
        if problem.searching:
            # More directions than usual, if asked for, are for the final solve: they would only slow the search.
            fewer = min(size, max(DEFAULT_STATE_RANK, 2 * ranks[-1])) if options.state_rank else size
            regression, searched = self._search(ranks, fewer)
            candidate, regression = searched.choice.candidate, regression if fewer == size else None
        if problem.direct:
            regression = self._direct_regression(candidate)
        elif regression is None:
            regression = self._compressed_regression(candidate.rank, size, candidate.penalty)
            candidate = candidate._replace(rank=regression.data.rank)
        model = self._model(regression, candidate, searched)
        self.job.scratch.drop("fit")
        if options.validation is not None and searched is None:
            score = model.score(options.validation, horizon=options.horizon, memory=self.job.ceiling)
            model.report.validation, model.report.horizon = self.holdout.description, options.horizon
            model.report.validation_error = float(score)
        return model

    def _search(self, ranks: list[int], size: int) -> tuple[Regression, Searched]:
        regression = self._compressed_regression(ranks[-1], size, None)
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

    def _compressed_regression(self, rank: int, size: int, penalty: Penalty | None) -> Regression:
        """On `size` coordinates if their Ω can be factored in good time, otherwise on fewer.

        Without a penalty, it is for a search.
        """
        problem, options = self.problem, self.options

        def lifting(size: int, may_widen: bool) -> Regression:
            data = self._lifted(self.coordinates.compressed(size), min(rank, size), prune=True)
            if penalty is not None:
                return self._regression(data, penalty, None, may_widen=may_widen)
            # A search reweights the blocks, so each must be resolved to its own scale.
            return self._regression(data, balanced_penalty(data), self.holdout, may_widen=may_widen)

        fewer = max(problem.states_within(problem.exact_side), min(rank, options.rank or 0))
        if options.state_rank is not None or fewer >= size:
            return lifting(size, may_widen=True)
        try:
            return lifting(size, may_widen=False)
        except RankExceeded:
            self.job.warn(
                f"Ω has no small rank, as with noisy data, so only the first {fewer} directions of the state are "
                f"lifted. They leave out {self.coordinates.error_with(fewer):.2e} of the data (relative error). "
                "To keep more, set state_rank."
            )
        return lifting(fewer, may_widen=True)

    def _direct_regression(self, candidate: Candidate) -> Regression:
        assert self.raw_states is not None
        states = self.coordinates.full_size(self.raw_states, candidate.rank, self.job)
        return self._regression(self._lifted(states, candidate.rank, prune=False), candidate.penalty, None)

    def _lifted(self, states: Matrix, rank: int, *, prune: bool) -> LiftedData:
        name = f"fit/{_digest(states.shape, rank, prune)}"
        return LiftedData(self.record, states, self.problem.terms, rank, self.job, name, prune=prune)

    def _regression(
        self, data: LiftedData, penalty: Penalty, holdout: Holdout | None, *, may_widen: bool = True
    ) -> Regression:
        problem, job = self.problem, self.job
        omega, other_rows = data.omega(penalty, problem.tolerance)
        if may_widen:
            self._require_solve(data, 0)
        elif min(omega.shape) > WIDEST_LIFT_SIDE:
            raise RankExceeded
        stretches = [slice(0, self.record.steps)] if holdout is None else holdout.stretches
        columns = Columns(omega, data.targets, stretches).condensed(job)
        content = None if columns.omega is omega else columns.omega.load()
        name = f"fit/{_digest(data.sizes, data.rank, data.prune, penalty, other_rows, content)}"
        kept_rows = width_of(problem.terms, data.reduced_sizes) if holdout is None else None
        held = data.sizes.states if data.prune else 0
        request = problem.lift_request(min(columns.omega.shape), kept_rows, data.norm(penalty), held)
        found = (widening if may_widen else once)(columns.omega, request, job, name, "Factoring Ω")
        self._require_solve(data, len(found.values))
        regression = Regression(data, found, penalty, columns, job)
        if holdout is not None:
            regression.allow_reweighting(other_rows, job)
        return regression

    def _require_solve(self, data: LiftedData, lift_rank: int) -> None:
        cells = solve_cells(width_of(data.terms, data.reduced_sizes), data.rank, lift_rank)
        what = f"A {self.options.structure} model of rank {data.rank}"
        self.job.require_here(cells * self.problem.dtype.itemsize, what, "lower `rank`")

    def _lift_rank(self, values: np.ndarray, penalty: Penalty) -> int:
        options = self.options
        if options.lift_rank is not None:
            if options.lift_rank > len(values):
                self.job.warn(f"lift_rank={options.lift_rank} is more than Ω holds; it is capped at {len(values)}.")
            return min(options.lift_rank, len(values))
        usual = self.problem.tolerance if penalty.ridge else default_tolerance(self.record.precision)
        return count_above(values, usual if options.lift_tol is None else options.lift_tol)

    def _model(self, regression: Regression, candidate: Candidate, searched: Searched | None) -> Model:
        rank, penalty = candidate
        problem, coordinates, data = self.problem, self.coordinates, regression.data
        spectrum = regression.spectrum(penalty)
        count = self._lift_rank(spectrum.values, penalty)
        coefficients = regression.solve(spectrum, penalty, rank, count, self.options.stable)
        operators = to_operators(coefficients, problem.terms, Sizes(problem.sizes.inputs, rank))
        misfit, missed_outputs, outputs = regression.one_step_residual(coefficients, rank)
        values, lost = coordinates.state_values, self.expansion.lost
        leverage = regression.leverage(spectrum, penalty, rank, count)
        report = FitReport(
            method="direct" if problem.direct else "compressed",
            lift_shape=list(problem.lift_shape),
            lift_rank=count,
            lift_singular_values=spectrum.values,
            lift_error=regression.found.relative_error,
            state_singular_values=values,
            target_singular_values=coordinates.target_values,
            data_singular_values=self.data_values,
            state_rank=data.sizes.states,
            compression_error=0.0 if problem.direct else coordinates.error_with(data.sizes.states),
            passes=self.expansion.passes + problem.direct if problem.stage else 0,
            **dataclasses.asdict(penalty),
            one_step_error=math.hypot(norm(misfit), norm(values[rank:]), lost) / math.hypot(norm(values), lost),
            one_step_output_error=relative(missed_outputs**2, outputs**2) if "C" in operators else None,
            spectral_radius=spectral_radius(operators["A"]),
            excitation={name: float(shares.mean()) for name, shares in leverage.items()},
        )
        if searched is not None:
            choice, outlook = searched
            report.validation, report.candidates = self.holdout.description, choice.table
            report.validation_error, report.training_error = choice.validation_error, choice.training_error
            report.validation_errors, report.horizon = choice.validation_errors, choice.horizons[-1]
            report.useful_steps, report.horizon_errors = outlook.useful_steps, outlook.errors
        for message in diagnose(report, data, leverage, searched):
            self.job.warn(message)
        frame = coordinates.lasting_frame(rank, self.job)
        report.warnings, report.seconds = list(self.job.warnings), time.perf_counter() - self.started
        kept = problem.sizes.inputs + rank
        envelope = Envelope(data.envelope.low[:, :kept], data.envelope.high[:, :kept], problem.sizes.inputs)
        training = Training(
            coordinates.compressed(rank)[:, :1].load()[:, 0], self.record.segments[0].steps, envelope, misfit
        )
        return Model(ReducedModel(self.options.structure, operators, frame, training, report))


def _digest(*parts: Any) -> str:
    digest = hashlib.sha256()
    for part in parts:
        digest.update(part.tobytes() if isinstance(part, np.ndarray) else repr(part).encode())
    return digest.hexdigest()[:24]
