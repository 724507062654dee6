"""From coordinates to a regression: the lazy lift of a form, factored once for the whole data and for every fold."""

from __future__ import annotations

import copy
import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bigdmd.display import count_of
from bigdmd.fitting.coordinates import Coordinates
from bigdmd.fitting.expansion import DEFAULT_STATE_RANK
from bigdmd.fitting.lift import Lifted, reduced_products, times_features
from bigdmd.fitting.penalty import Cut, Penalty
from bigdmd.fitting.planning import WIDEST_LIFT_SIDE, Problem, solve_cells
from bigdmd.fitting.regression import Basis, Known, Regression
from bigdmd.fitting.series import Series, digest_of
from bigdmd.fitting.survey import Survey
from bigdmd.fitting.units import Units
from bigdmd.linalg.factorisation.reductions import stack_triangles, triangle
from bigdmd.linalg.factorisation.row_space import RankExceeded
from bigdmd.linalg.factorisation.strategies import once, widening
from bigdmd.linalg.matrix import Matrix, Spans, join, length, spans_between
from bigdmd.linalg.stored import store
from bigdmd.linalg.svd import default_tolerance
from bigdmd.model.envelope import Envelope
from bigdmd.model.form import Form
from bigdmd.model.terms import CONSTANT, CUBIC, Sizes, width_of
from bigdmd.runtime.job import Job

# An Ω with no more rows, and many times as many columns, takes one plain QR.
_SHORT_LIFT = 400


class Block(NamedTuple):
    """Spans of steps, and the folds whose snapshots they touch. A model scored on such a fold leaves them out."""

    spans: Spans
    folds: frozenset[int] = frozenset()

    @property
    def steps(self) -> int:
        return sum(map(length, self.spans))


class Lift(NamedTuple):
    """A factored Ω: a regression without each fold, and under the key None one on all the steps.

    Ω is made of the first `size` coordinates, and `envelope` is the range of the inputs and states in it.
    """

    regressions: dict[int | None, Regression]
    size: int
    envelope: Envelope


class Lifter:
    """Builds and factors Ω for whichever form and steps the caller asks for.

    Ω may use the first `size` coordinates, and a model may have the first `held` as its state. Only the direct method
    needs the `raw_states`.
    """

    def __init__(self, problem: Problem, coordinates: Coordinates, job: Job, raw_states: Matrix | None = None) -> None:
        self.problem, self.options, self.coordinates, self.job = problem, problem.options, coordinates, job
        self.record, self.raw_states = coordinates.expansion.record, raw_states
        options, usual = problem.options, default_tolerance(self.record.precision)
        self.cut = Cut(problem.tolerance, usual, options.lift_tol, options.lift_rank)
        self.size = min(coordinates.expansion.rank, problem.cap)
        wanted = options.rank or coordinates.rank_at(usual if options.rank_tol is None else options.rank_tol)
        self.held = min(wanted, coordinates.numerical_rank, wanted if problem.direct else problem.cap)
        self.series = Series(coordinates, self.held, job)

    @functools.cached_property
    def known(self) -> Known | None:
        problem, coordinates = self.problem, self.coordinates
        if problem.known is None:
            return None
        frame = dataclasses.replace(coordinates.frame(self.held), mean=None)
        matrix = frame.encode(problem.known, self.job) * (frame.layout.clock.dt if self.options.continuous else 1)
        mean = np.zeros((len(coordinates.rotation), 1)) if coordinates.mean is None else coordinates.mean
        return Known(matrix, -mean[:, 0] @ coordinates.rotation[:, : self.held].conj())

    @functools.cached_property
    def input_scales(self) -> list[float] | None:
        """The divisors of the inputs in an Ω without delays. Unless told otherwise, a search makes the inputs alike."""
        options = self.options
        is_given = options.pinned or options.input_weight or options.bilinear_weight or options.input_scales
        return options.input_scales if is_given or not self.problem.sizes.inputs else self.series.input_scales()

    @functools.cached_property
    def envelope(self) -> Envelope:
        """The range of the inputs, and of the coordinates that a model may have."""
        spans, inputs = [slice(0, self.record.steps)], self.problem.sizes.inputs
        form, states = Form("linear", False, Sizes(inputs, self.held)), self.series.before(self.series.stored, spans)
        w = self.series.augmented(form, Units(np.zeros(inputs), np.ones(inputs)), states, spans)
        survey = Survey(w, form, 1, self.job, prune=False)
        return Envelope(survey.low, survey.high, inputs)

    def within(self, size: int) -> Lifter:
        """A copy that lifts at most `size` coordinates."""
        lifter = copy.copy(self)
        lifter.size = min(self.size, size)
        return lifter

    def searched_size(self, rank: int) -> int:
        """How many coordinates a search lifts. A large `state_rank` would slow it, so that is for the final solve."""
        return min(self.size, max(DEFAULT_STATE_RANK, 2 * rank)) if self.options.state_rank else self.size

    def lift(self, form: Form, blocks: Sequence[Block], penalty: Penalty | None = None, size: int = 0) -> Lift:
        """Factor a form's Ω on these blocks of steps, with at most `size` coordinates if that is given.

        Giving a `penalty` promises that no other weights will be asked for, so that less need be kept.
        """
        if form.delays is not None:
            return self._stacked(form, blocks)
        if self.problem.direct and penalty is not None:
            assert self.raw_states is not None
            states = self.coordinates.full_size(self.raw_states, form.sizes.states, self.job)
            return self._plain(form, states, blocks, penalty, prune=False)
        return self._compressed(form, size or self.size, blocks, penalty)

    def _stacked(self, form: Form, blocks: Sequence[Block]) -> Lift:
        """Lift a form with delays. Each factor is divided by its typical size, so that weights of 1 balance Ω."""
        delays, series, envelope = form.delays, self.series, self.envelope
        assert delays is not None
        width = form.factors.shape[1] + form.moved + self.record.outputs.shape[0]
        what = f"A {form.structure} model with {count_of(delays.count, 'delay')}"
        self.job.require_here((len(blocks) + 10) * 8 * width**2, what, "lower `delays` or `state_rank`")
        units = Units(delays.offsets, series.unit / delays.gains, series.unit)
        groups = [group for term in form.terms for group in reduced_products(term, form.sizes, 1.0)]
        groups += times_features(groups, form.sizes)
        triangles = []
        for spans, _ in blocks:
            omega = Lifted(series.augmented(form, units, series.reduced(form, spans), spans), groups)
            triangles.append(self._factor_of(omega, series.stacked_targets(form, spans)))
        regressions = self._regressions(form, blocks, triangles, units, Penalty(), np.zeros(0, int), None)
        return Lift(regressions, self.held, envelope)

    def _compressed(self, form: Form, size: int, blocks: Sequence[Block], penalty: Penalty | None) -> Lift:
        """Lift `size` coordinates of the compression, or fewer with a warning if their Ω would take too long."""
        problem, options, rank = self.problem.of_form(form), self.options, form.sizes.states

        def lifting(size: int, may_widen: bool) -> Lift:
            narrower = dataclasses.replace(form, sizes=form.sizes._replace(states=min(rank, size)))
            states = self.coordinates.compressed(size)
            return self._plain(narrower, states, blocks, penalty, prune=True, may_widen=may_widen)

        def tell_of_cut(size: int, cause: str) -> None:
            self.job.warn(
                f"{cause}, so only the first {size} directions of the state are lifted. They leave out "
                f"{self.coordinates.error_with(size):.2e} of the data (relative error). To keep more, set state_rank."
            )

        if size > (most := problem.most_lifted(rank)):
            size = most
            tell_of_cut(size, f"The {'cubes' if CUBIC in form.terms else 'products'} are so many")
        fewer = max(problem.states_within(problem.exact_side), min(rank, options.rank or 0))
        if options.state_rank is not None or fewer >= size:
            return lifting(size, may_widen=True)
        try:
            return lifting(size, may_widen=False)
        except RankExceeded:
            tell_of_cut(fewer, "Ω has no small rank, as with noisy data")
        return lifting(fewer, may_widen=True)

    def _plain(
        self,
        form: Form,
        states: Matrix,
        blocks: Sequence[Block],
        penalty: Penalty | None,
        *,
        prune: bool,
        may_widen: bool = True,
    ) -> Lift:
        """Lift `states` without delays. Unless `may_widen`, an Ω that has no small rank raises RankExceeded."""
        job, series, inputs = self.job, self.series, form.sizes.inputs
        *scales, constant = self.input_scales or [1.0] * (inputs + 1)
        units = Units(np.zeros(inputs), np.array(scales), 1.0, constant if CONSTANT in form.terms else 1.0)
        spans = [span for block in blocks for span in block.spans]
        w = series.augmented(form, units, series.before(states, spans), spans)
        shape = (form.terms, form.sizes, form.feedthrough, form.lift, w.shape)
        name = f"{series.folder}/{digest_of(shape, spans, scales, prune)}"
        # Stored along the side of Ω that the factorisation walks.
        is_tall = width_of(form.terms, form.sizes._replace(states=states.shape[0])) >= w.shape[1]
        w = store(w, job, name, "Preparing Ω") if is_tall else store(w.T, job, name, "Preparing Ω").T
        survey = Survey(w, form, units.constant, job, prune=prune)
        omega, other_counts = survey.omega(Penalty(), self.problem.tolerance)
        targets = series.targets(states[: form.sizes.states, :], spans)
        if may_widen:
            self._require_solve(form, 0)
        elif min(omega.shape) > WIDEST_LIFT_SIDE:
            raise RankExceeded
        basis = None
        if omega.shape[0] + targets.shape[0] > min(_SHORT_LIFT, omega.shape[1] / (4 * len(blocks))):
            basis, omega, other_counts = self._basis(survey, name, penalty if self.known is None else None, may_widen)
        columns = spans_between(np.cumsum([0, *(block.steps for block in blocks)]))
        triangles = [self._factor_of(omega[:, span], targets[:, span]) for span in columns]
        other_terms = np.repeat(np.arange(len(other_counts)), other_counts)
        regressions = self._regressions(form, blocks, triangles, units, survey.balanced(), other_terms, basis)
        sizes = np.append(units.inputs, np.ones(form.sizes.states))
        return Lift(regressions, states.shape[0], Envelope(survey.low * sizes, survey.high * sizes, inputs))

    def _basis(
        self, survey: Survey, name: str, penalty: Penalty | None, may_widen: bool
    ) -> tuple[Basis, Matrix, list[int]]:
        """The tall-skinny SVD of Ω; its right vectors; and how many rows stand for the other products of each term."""
        job, kept = self.job, survey.form.factors.shape[1]
        # If the blocks are to be reweighted, each must be resolved to its own scale.
        weights = survey.balanced() if penalty is None else penalty.weights
        omega, counts = survey.omega(weights, self.problem.tolerance)
        states = survey.sizes.states if survey.prune else 0
        request = self.problem.lift_request(min(omega.shape), kept if penalty else None, survey.norm(weights), states)
        name = f"{name}-{digest_of(weights, survey.constant, counts, penalty is None)}"
        found = (widening if may_widen else once)(omega, request, job, name, "Factoring Ω")
        self._require_solve(survey.form, len(found.values))
        left = [found.left[:kept, :].load()]
        if penalty is None:  # of the rows that no model uses, a new SVD needs only each term's triangular factor
            for span in spans_between(kept + np.cumsum([0, *counts])):
                rows = found.left[span, :]
                left.append(rows.load() if rows.shape[0] <= rows.shape[1] else triangle(rows, job, "Condensing Ω"))
            counts = list(map(len, left[1:]))
        basis = Basis(np.vstack(left), found.values, weights, omega.shape[1], found.relative_error)
        return basis, found.right, counts

    def _factor_of(self, omega: Matrix, targets: Matrix) -> np.ndarray:
        return self._condensed(triangle(join([omega, targets], 0).T, self.job, "Factoring Ω"))

    def _condensed(self, factor: np.ndarray) -> np.ndarray:
        """A triangular factor with one row in place of the outputs' own, so that it does not grow as their square.

        That loses only the inner products between the errors of different outputs, which nothing needs.
        """
        kept = factor.shape[1] - self.record.outputs.shape[0]
        if len(factor) <= kept + 1:
            return factor
        return np.vstack([factor[:kept], np.linalg.norm(factor[kept:], axis=0)])

    def _regressions(
        self,
        form: Form,
        blocks: Sequence[Block],
        triangles: list[np.ndarray],
        units: Units,
        balanced: Penalty,
        other_terms: np.ndarray,
        basis: Basis | None,
    ) -> dict[int | None, Regression]:
        regressions = {}
        for without in (None, *frozenset().union(*(block.folds for block in blocks))):
            used = [index for index, block in enumerate(blocks) if without not in block.folds]
            factor = self._condensed(stack_triangles([triangles[index] for index in used]))
            steps = sum(blocks[index].steps for index in used)
            regressions[without] = Regression(
                form, factor, steps, units, self.cut, balanced, other_terms, basis, self.known, self.options.stable
            )
        return regressions

    def _require_solve(self, form: Form, lift_rank: int) -> None:
        rank = form.sizes.states
        size = solve_cells(form.factors.shape[1], rank, lift_rank) * self.problem.dtype.itemsize
        self.job.require_here(size, f"A {form.structure} model of rank {rank}", "lower `rank`")
