"""snapshots → compress → lazy lift → tall-skinny SVD → solve → model, for every structure and method."""

from __future__ import annotations

import dataclasses
import hashlib
import math
import time
from typing import Any

import numpy as np

from bigdmd.fitting.compression import Compression
from bigdmd.fitting.coordinates import Coordinates
from bigdmd.fitting.diagnosis import diagnose
from bigdmd.fitting.holdout import Holdout
from bigdmd.fitting.judge import Candidate
from bigdmd.fitting.planning import WIDEST_LIFT_SIDE, Problem, solve_cells
from bigdmd.fitting.regression import Columns, LiftedData, Penalty, Regression, count_above
from bigdmd.fitting.search import Choice, balanced_penalty, candidate_ranks, search
from bigdmd.linalg.householder import norm
from bigdmd.linalg.matrix import Matrix
from bigdmd.linalg.row_space import RankExceeded
from bigdmd.linalg.strategies import once, widening
from bigdmd.linalg.svd import default_tolerance
from bigdmd.model.envelope import Envelope
from bigdmd.model.fit_report import FitReport
from bigdmd.model.model import Model, Training
from bigdmd.model.scoring import relative
from bigdmd.model.stability import spectral_radius
from bigdmd.model.terms import Sizes, to_operators, width_of
from bigdmd.runtime.job import Job


class Pipeline:
    def __init__(self, problem: Problem, job: Job) -> None:
        self.problem, self.options, self.job = problem, problem.options, job
        self.started = time.perf_counter()
        self.raw_states: Matrix | None = None
        compression: Compression | None = problem.compression
        if problem.stage is not None:
            compression, self.raw_states = problem.stage.run(job)
        assert compression is not None
        self.compression, self.record = compression, compression._record
        self.coordinates = Coordinates.of(compression, self.options.center, job)
        self._claim_lift_scratch()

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
        holdout = Holdout(self.record, options.validation)
        searching = not options.pinned and holdout.possible
        if not options.pinned and not searching:
            self.job.warn(
                "There are too few snapshots to hold any out, so the fit is not regularised and not validated."
            )
        ranks = self._ranks(searching)
        candidate, choice, regression = Candidate(ranks[-1], options.penalty), None, None
        if searching or not problem.direct:
            regression = self._compressed_regression(ranks[-1], holdout if searching else None)
            ranks = sorted({min(rank, regression.data.rank) for rank in ranks})
            candidate = Candidate(ranks[-1], options.penalty)
            if searching:
                trials = holdout.trials(self.coordinates, regression.data, self.job)
                choice = search(regression, trials, ranks, options, problem.tolerance, self.job)
                candidate = choice.candidate
        if problem.direct:
            regression = self._direct_regression(candidate)
        assert regression is not None
        model = self._model(regression, candidate, choice, holdout)
        self.job.scratch.drop("fit")
        if options.validation is not None and not searching:
            model.report.validation = holdout.description
            model.report.validation_error = float(model.score(options.validation, memory=self.job.ceiling))
        return model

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

    def _compressed_regression(self, rank: int, holdout: Holdout | None) -> Regression:
        """With all of the compression if its Ω can be factored in good time, otherwise with a cut one."""
        problem, options = self.problem, self.options

        def lifting(size: int, may_widen: bool) -> Regression:
            data = self._lifted(self.coordinates.compressed(size), min(rank, size), prune=True)
            # A search reweights the blocks, so each must be resolved to its own scale.
            penalty = options.penalty if holdout is None else balanced_penalty(data)
            return self._regression(data, penalty, holdout, may_widen=may_widen)

        size = min(self.compression.rank, problem.cap)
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
        request = problem.lift_request(min(columns.omega.shape), kept_rows, data.norm(penalty))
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

    def _model(self, regression: Regression, candidate: Candidate, choice: Choice | None, holdout: Holdout) -> Model:
        rank, penalty = candidate
        problem, coordinates, data = self.problem, self.coordinates, regression.data
        spectrum = regression.spectrum(penalty)
        count = self._lift_rank(spectrum.values, penalty)
        coefficients = regression.solve(spectrum, penalty, rank, count, self.options.stable)
        operators = to_operators(coefficients, problem.terms, Sizes(problem.sizes.inputs, rank))
        missed, missed_outputs, outputs = regression.one_step_residual(coefficients, rank)
        values, lost = coordinates.state_values, self.compression._lost
        leverage = regression.leverage(spectrum, penalty, rank, count)
        report = FitReport(
            method="direct" if problem.direct else "compressed",
            lift_shape=list(problem.lift_shape),
            lift_rank=count,
            lift_singular_values=spectrum.values,
            lift_error=regression.found.relative_error,
            state_singular_values=values,
            target_singular_values=coordinates.target_values,
            data_singular_values=self.compression._values,
            state_rank=data.sizes.states,
            compression_error=0.0 if problem.direct else coordinates.error_with(data.sizes.states),
            passes=self.compression._passes + problem.direct if problem.stage else 0,
            **dataclasses.asdict(penalty),
            one_step_error=math.hypot(missed, norm(values[rank:]), lost) / math.hypot(norm(values), lost),
            one_step_output_error=relative(missed_outputs**2, outputs**2) if "C" in operators else None,
            spectral_radius=spectral_radius(operators["A"]),
            excitation={name: float(shares.mean()) for name, shares in leverage.items()},
        )
        if choice is not None:
            report.validation, report.candidates = holdout.description, choice.table
            report.validation_error, report.training_error = choice.validation_error, choice.training_error
            report.validation_errors = choice.validation_errors
        for message in diagnose(report, data, leverage, choice):
            self.job.warn(message)
        report.warnings, report.seconds = list(self.job.warnings), time.perf_counter() - self.started
        kept = problem.sizes.inputs + rank
        envelope = Envelope(data.envelope.low[:, :kept], data.envelope.high[:, :kept], problem.sizes.inputs)
        training = Training(coordinates.compressed(rank)[:, :1].load()[:, 0], self.record.segments[0].steps, envelope)
        return Model(self.options.structure, operators, coordinates.frame(rank), training, report)


def _digest(*parts: Any) -> str:
    digest = hashlib.sha256()
    for part in parts:
        digest.update(part.tobytes() if isinstance(part, np.ndarray) else repr(part).encode())
    return digest.hexdigest()[:24]
