"""Models with delays: how many, on how many coordinates and how regularised, as given or by a search."""

from __future__ import annotations

import dataclasses
import functools
import math

import numpy as np

from bigdmd.errors import BigDMDError
from bigdmd.fitting.coordinates import Coordinates
from bigdmd.fitting.design import Design
from bigdmd.fitting.narrowing import Narrowing
from bigdmd.fitting.planning import SEARCH_LIFT_SIDE, Problem
from bigdmd.fitting.regression import count_above, retained
from bigdmd.fitting.solver import facts_about_data, known_input_matrix, one_step_error
from bigdmd.fitting.time_series import TimeSeries
from bigdmd.linalg.householder import dense_svd, norm
from bigdmd.linalg.reductions import stack_triangles
from bigdmd.linalg.svd import default_tolerance
from bigdmd.model.delays import Delays
from bigdmd.model.envelope import Envelope
from bigdmd.model.fit_report import FitReport
from bigdmd.model.form import Form
from bigdmd.model.reduced import ReducedModel, Training
from bigdmd.model.scoring import relative
from bigdmd.model.stability import spectral_radius
from bigdmd.model.terms import to_operators, width_of
from bigdmd.runtime.job import Job
from bigdmd.selection.contenders import Contender, ContenderJudge
from bigdmd.selection.delay_search import DELAY_COUNTS, MOST_STACKED, DelaySearch, family_in, most_recent
from bigdmd.selection.finalist import Finalist, Solved
from bigdmd.selection.holdout import Holdout
from bigdmd.selection.plain_fit import directions_held
from bigdmd.selection.search import candidate_ranks

_STEPS_IN_A_TRIAL = 5000
# Delays are tried up to this share of the shortest trajectory, and of all the steps.
_OF_A_TRAJECTORY, _OF_ALL_STEPS = 1 / 4, 1 / 8


def delay_counts(problem: Problem, asked: int | str | None) -> list[int]:
    """Those to try."""
    if isinstance(asked, int):
        return [asked] if asked else []
    segments = [*problem.record.segments, *(problem.validation.segments if problem.validation else ())]
    if any(segment.paired for segment in segments):
        return []
    most = min(_OF_A_TRAJECTORY * min(segment.steps for segment in segments), _OF_ALL_STEPS * problem.record.steps)

    def leaves_the_horizon(count: int) -> bool:
        try:
            Holdout(problem.record, problem.validation, problem.options.horizon, count).check_horizon()
        except BigDMDError:
            return False
        return True

    return [count for count in DELAY_COUNTS if count <= most and leaves_the_horizon(count)]


class DelayedFit:
    """Its `judge` can also judge models without delays, in the same coordinates."""

    def __init__(self, problem: Problem, coordinates: Coordinates, counts: list[int], job: Job) -> None:
        self.problem, self.options, self.coordinates, self.job = problem, problem.options, coordinates, job
        self.counts, self.record, options = counts, coordinates.expansion.record, problem.options
        self.holdout = Holdout(
            self.record, problem.validation, options.horizon, max(counts, default=0), _STEPS_IN_A_TRIAL
        )
        self.held = directions_held(problem, coordinates)
        self.series = TimeSeries(coordinates, self.held, job)
        self.known = known_input_matrix(problem, coordinates, self.held, job)
        self.constant = bool(options.center)

    @functools.cached_property
    def judge(self) -> ContenderJudge:
        *folds, whole = self.holdout.trials(self.coordinates, self.held, self.held, self.job)
        return ContenderJudge(folds, whole, self.problem.tolerance, self.job)

    @functools.cached_property
    def search(self) -> DelaySearch:
        return DelaySearch(self.series, self.holdout, self.judge, self.options, self.known)

    def _most_coordinates(self, rows: int) -> int:
        count, inputs = self.counts[0], self.problem.sizes.inputs
        return max(1, min(self.held, (rows - count * inputs) // (count + 1)))

    @functools.cached_property
    def linear(self) -> Contender:
        options = self.options
        if options.rank is None and options.rank_tol is None:
            sizes = candidate_ranks(self.coordinates.state_values, self._most_coordinates(MOST_STACKED))
        else:
            sizes = [self._most_coordinates(SEARCH_LIFT_SIDE)]
        return self.search.linear(sizes, self.counts)

    def searched(self, structure: str) -> Contender:
        return self.linear if structure == "linear" else self.search.with_products(structure, self.linear, self.counts)

    def finalist(self, contender: Contender | None = None) -> Finalist:
        """Of a contender that was searched for, or else of the options."""
        searching = not self.options.pinned and self.holdout.possible
        contender = contender or (self.searched(self.options.structure) if searching else self._pinned())
        choice = self.judge.choice(contender, self.series.survey.envelope) if searching else None
        trials = [*self.judge.folds, self.judge.whole] if searching else None
        problem = self.problem.varied(structure=contender.form.structure)
        solve = functools.partial(self._solve, problem, contender)
        return Finalist(problem, self.coordinates, self.holdout, self.series.survey, contender, solve, choice, trials)

    def _design(self, form: Form) -> Design:
        """On all the steps that the form's own delays leave."""
        assert form.delays is not None
        options, holdout = self.options, Holdout(self.record, None, lead=form.delays.count)
        usual = (
            default_tolerance(self.record.precision) if options.pinned and not options.ridge else self.problem.tolerance
        )
        cut = usual if options.lift_tol is None else max(options.lift_tol, 1e-15)
        return Design(self.series, form, [holdout.columns(slice(0, holdout.steps))], cut, self.known)

    def _pinned(self) -> Contender:
        options, size = self.options, self._most_coordinates(SEARCH_LIFT_SIDE)
        delays = self.series.delays(self.counts[0], size, self.constant)
        if size < self.held:
            self.job.warn(
                f"Only the first {size} directions of the state are delayed. They leave out "
                f"{self.coordinates.error_with(size):.2e} of the data (relative error). Fewer delays keep more."
            )
        if options.rank is not None:
            wide = Form.with_delays(delays, "linear", self.constant)
            delays = Narrowing(self._design(wide), wide, options.penalty).to(options.rank)
        else:
            delays = self._with_affordable_products(delays)
        form = Form.with_delays(delays, options.structure, self.constant)
        family = family_in(self._design(form), form, options.stable)
        return Contender(
            dataclasses.replace(family, coefficients=lambda each, _: family.coefficients(each, None)), options.penalty
        )

    def _with_affordable_products(self, delays: Delays) -> Delays:
        rows = most_recent(delays, self.options.structure, SEARCH_LIFT_SIDE)
        if rows == delays.rank:
            return delays
        self.job.warn(f"The products take only the latest {rows} of the {delays.rank} reduced states, to keep Ω small.")
        return dataclasses.replace(delays, recent=rows)

    def _solve(self, problem: Problem, contender: Contender) -> Solved:
        """Its first training state is yet to be found."""
        form, penalty, coordinates = contender.form, contender.penalty, self.coordinates
        assert form.delays is not None
        design, rank, size = self._design(form), form.sizes.states, form.coordinates
        if self.options.rank is not None and rank < self.options.rank:
            self.job.warn(
                f"rank={self.options.rank} is more than the data and their delays hold; it is capped at {rank}."
            )
        operators = to_operators(
            family_in(design, form, self.options.stable).coefficients([penalty], None)[0], form.terms, form.sizes
        )
        omega, targets = design.factor(form)
        errors = targets - omega @ design.solved(form, [penalty], omega, targets)[0].T
        misfit = stack_triangles([errors[:, : form.moved]]).T
        misfit = np.pad(misfit, ((0, rank - form.moved), (0, 0)))
        spread = stack_triangles([omega[:, :rank] * self.series.unit]).T * math.sqrt(self.record.steps / design.steps)
        _, values, right = dense_svd(omega / design.weights(form, penalty))
        count = count_above(values, design.cut)
        shares = retained(values[:count], penalty.ridge) @ np.abs(right[:count]) ** 2
        leverage = {term.name: shares[form.columns_of(term)] for term in form.terms}
        missed, outputs = (norm(each[:, form.moved :]) ** 2 for each in (errors, targets))
        report = FitReport(
            **facts_about_data(problem, coordinates, size),
            lift_shape=[width_of(form.terms, form.sizes, distinct=False), design.steps],
            lift_rank=count,
            lift_singular_values=values,
            lift_error=0.0,
            **dataclasses.asdict(penalty),
            one_step_error=one_step_error(coordinates, size, form.newest(misfit.T)),
            one_step_output_error=relative(missed, outputs) if "C" in operators else None,
            spectral_radius=spectral_radius(operators["A"]),
            excitation={name: float(each.mean()) for name, each in leverage.items()},
        )
        seen, inputs = self.series.survey.envelope, problem.sizes.inputs
        envelope = Envelope(seen.low[:, : inputs + size], seen.high[:, : inputs + size], inputs)
        training = Training(np.zeros(rank), self.record.segments[0].steps, envelope, misfit, spread)
        frame = dataclasses.replace(coordinates.frame(size), delays=form.delays)
        return Solved(ReducedModel(form.structure, operators, frame, training, report), leverage)
