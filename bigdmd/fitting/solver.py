"""From coordinates to one model: lazy lift → tall-skinny SVD → solve, for every structure and both methods."""

from __future__ import annotations

import dataclasses
import hashlib
import math
from typing import Any

import numpy as np

from bigdmd.fitting.coordinates import Coordinates, mean_column
from bigdmd.fitting.options import Options
from bigdmd.fitting.planning import WIDEST_LIFT_SIDE, Problem, solve_cells
from bigdmd.fitting.regression import Columns, LiftedData, Penalty, Regression, balanced_penalty, count_above
from bigdmd.linalg.householder import norm
from bigdmd.linalg.matrix import Dense, Elementwise, Matrix
from bigdmd.linalg.row_space import RankExceeded
from bigdmd.linalg.strategies import once, widening
from bigdmd.linalg.svd import default_tolerance
from bigdmd.model.envelope import Envelope
from bigdmd.model.fit_report import FitReport
from bigdmd.model.reduced import ReducedModel, Training
from bigdmd.model.scoring import relative
from bigdmd.model.stability import spectral_radius
from bigdmd.model.terms import CUBIC, INPUT, Sizes, to_operators, width_of
from bigdmd.runtime.job import Job

_RELUCTANCE = 1e4


def claim_scratch(options: Options, coordinates: Coordinates, job: Job) -> None:
    """What an unfinished fit made from the compression holds only for its options and its very coordinates.

    Other threads round differently, and that may flip the sign of a coordinate.
    """
    asked = [item for item in vars(options).items() if item[0] not in ("validation", "scale", "weights", "B")]
    digest = digest_of(asked, coordinates.rotation, coordinates.mean)
    earlier = job.scratch.recall("fit/options")
    if earlier != digest:
        if earlier is not None:
            job.tell("The settings changed since the unfinished fit, so only its compression is reused")
        job.scratch.drop("fit")
        job.scratch.note("fit/options", digest)


def known_input_matrix(problem: Problem, coordinates: Coordinates, size: int, job: Job) -> np.ndarray | None:
    """The user's B in the first `size` coordinates, as it acts in one step."""
    if problem.known is None:
        return None
    frame = dataclasses.replace(coordinates.frame(size), mean=None)
    return frame.encode(problem.known, job) * (frame.layout.clock.dt if problem.options.continuous else 1)


def facts_about_data(problem: Problem, coordinates: Coordinates, size: int) -> dict[str, Any]:
    """The fields of a report that do not depend on the model."""
    return {
        "method": "direct" if problem.direct else "compressed",
        "state_singular_values": coordinates.state_values,
        "target_singular_values": coordinates.target_values,
        "data_singular_values": coordinates.expansion.values,
        "state_rank": size,
        "compression_error": 0.0 if problem.direct else coordinates.error_with(size),
        "passes": coordinates.expansion.passes + problem.direct if problem.stage else 0,
    }


def one_step_error(coordinates: Coordinates, rank: int, misfit: np.ndarray) -> float:
    """From a factor of the errors in the first `rank` coordinates."""
    values, lost = coordinates.state_values, coordinates.expansion.lost
    return math.hypot(norm(misfit), norm(values[rank:]), lost) / math.hypot(norm(values), lost)


class Solver:
    """It chooses nothing: the rank and the penalty are the caller's."""

    def __init__(self, problem: Problem, coordinates: Coordinates, job: Job) -> None:
        self.problem, self.options, self.coordinates, self.job = problem, problem.options, coordinates, job
        self.expansion, self.record = coordinates.expansion, coordinates.expansion.record
        self._folder = f"fit/{digest_of(problem.terms, coordinates.rotation, coordinates.mean)}"

    def compressed_regression(
        self, rank: int, size: int, penalty: Penalty | None, stretches: list[slice] | None = None
    ) -> Regression:
        """On `size` coordinates if their Ω can be factored in good time, otherwise on fewer.

        Without a penalty it is for a search, which holds out these `stretches` of steps.
        """
        problem, options = self.problem, self.options

        def lifting(size: int, may_widen: bool) -> Regression:
            data = self._lifted(self.coordinates.compressed(size), min(rank, size), prune=True)
            if penalty is not None:
                return self._regression(data, penalty, None, may_widen=may_widen)
            # A search reweights the blocks, so each must be resolved to its own scale.
            return self._regression(data, balanced_penalty(data), stretches, may_widen=may_widen)

        if CUBIC in problem.terms and options.state_rank is None and size > (most := max(problem.most_cubed, rank)):
            size = most
            self.job.warn(
                f"Only the first {size} directions of the state are lifted, as their cubes are so many. They "
                f"leave out {self.coordinates.error_with(size):.2e} of the data (relative error). "
                "To keep more, set state_rank."
            )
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

    def direct_regression(self, raw_states: Matrix, rank: int, penalty: Penalty) -> Regression:
        states = self.coordinates.full_size(raw_states, rank, self.job)
        return self._regression(self._lifted(states, rank, prune=False), penalty, None)

    def _lifted(self, states: Matrix, rank: int, *, prune: bool) -> LiftedData:
        terms, name = self.problem.terms, f"{self._folder}/{digest_of(states.shape, rank, prune)}"
        if (known := known_input_matrix(self.problem, self.coordinates, rank, self.job)) is not None:
            known = np.vstack([known, self._direct_effect(states, rank, name, prune)])
            terms = tuple(term for term in terms if term is not INPUT)
        return LiftedData(self.record, states, terms, rank, self.job, name, prune=prune, known=known)

    def _direct_effect(self, states: Matrix, rank: int, name: str, prune: bool) -> np.ndarray:
        """D, from a regression with all the terms. What the states explain as well as the inputs goes to the states."""
        if not self.record.outputs.shape[0]:
            return np.zeros((0, self.problem.sizes.inputs))
        record = self.record

        def centred(matrix: Matrix) -> Matrix:
            return Elementwise(np.subtract, matrix, Dense(mean_column(self.record.before(matrix), self.job)))

        if self.options.center:  # or the inputs could stand in for the constant
            record = record.replace(inputs=centred(record.inputs), outputs=centred(record.outputs))
            states = centred(states)
        data = LiftedData(record, states, self.problem.terms, rank, self.job, f"{name}-whole", prune=prune)
        penalty = balanced_penalty(data)
        penalty = dataclasses.replace(penalty, input_weight=_RELUCTANCE * penalty.input_weight)
        regression = self._regression(data, penalty, None)
        spectrum = regression.spectrum(penalty)
        count = count_above(spectrum.values, default_tolerance(self.record.precision))
        return regression.solve(spectrum, penalty, rank, count, False)[rank:, rank : rank + data.sizes.inputs]

    def _regression(
        self, data: LiftedData, penalty: Penalty, stretches: list[slice] | None, *, may_widen: bool = True
    ) -> Regression:
        problem, job = self.problem, self.job
        omega, other_rows = data.omega(penalty, problem.tolerance)
        if may_widen:
            self._require_solve(data, 0)
        elif min(omega.shape) > WIDEST_LIFT_SIDE:
            raise RankExceeded
        columns = Columns(omega, data.targets, stretches or [slice(0, self.record.steps)]).condensed(job)
        content = None if columns.omega is omega else columns.omega.load()
        name = (
            f"{self._folder}/{digest_of(data.terms, data.sizes, data.rank, data.prune, penalty, other_rows, content)}"
        )
        kept_rows = width_of(data.terms, data.reduced_sizes) if stretches is None else None
        held = data.sizes.states if data.prune else 0
        request = problem.lift_request(min(columns.omega.shape), kept_rows, data.norm(penalty), held)
        found = (widening if may_widen else once)(columns.omega, request, job, name, "Factoring Ω")
        self._require_solve(data, len(found.values))
        regression = Regression(data, found, penalty, columns, job)
        if stretches is not None:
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

    def solve(self, regression: Regression, rank: int, penalty: Penalty) -> tuple[ReducedModel, dict[str, np.ndarray]]:
        """The model, whose frame may still lean on the raw data, and the leverage on each term's coefficients."""
        problem, coordinates, data = self.problem, self.coordinates, regression.data
        spectrum = regression.spectrum(penalty)
        count = self._lift_rank(spectrum.values, penalty)
        coefficients = regression.solve(spectrum, penalty, rank, count, self.options.stable)
        operators = to_operators(
            regression.with_known(coefficients, rank), problem.terms, Sizes(problem.sizes.inputs, rank)
        )
        misfit, missed_outputs, outputs = regression.one_step_residual(coefficients, rank)
        leverage = regression.leverage(spectrum, penalty, rank, count)
        report = FitReport(
            **facts_about_data(problem, coordinates, data.sizes.states),
            lift_shape=list(problem.lift_shape),
            lift_rank=count,
            lift_singular_values=spectrum.values,
            lift_error=regression.found.relative_error,
            **dataclasses.asdict(penalty),
            one_step_error=one_step_error(coordinates, rank, misfit),
            one_step_output_error=relative(missed_outputs**2, outputs**2) if "C" in operators else None,
            spectral_radius=spectral_radius(operators["A"]),
            excitation={name: float(shares.mean()) for name, shares in leverage.items()},
        )
        frame = coordinates.frame(rank)
        kept = problem.sizes.inputs + rank
        envelope = Envelope(data.envelope.low[:, :kept], data.envelope.high[:, :kept], problem.sizes.inputs)
        training = Training(
            coordinates.compressed(rank)[:, :1].load()[:, 0], self.record.segments[0].steps, envelope, misfit
        )
        return ReducedModel(self.options.structure, operators, frame, training, report), leverage


def digest_of(*parts: Any) -> str:
    digest = hashlib.sha256()
    for part in parts:
        digest.update(part.tobytes() if isinstance(part, np.ndarray) else repr(part).encode())
    return digest.hexdigest()[:24]
