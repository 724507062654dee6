"""The moves of a search. Each proposes candidates near the best so far. A given argument removes its move."""

from __future__ import annotations

import bisect
import math
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from bigdmd.fitting.penalty import Penalty
from bigdmd.fitting.planning import SEARCH_LIFT_SIDE
from bigdmd.model.parametric import ParameterLift
from bigdmd.model.terms import BILINEAR, QUADRATIC, STRUCTURES
from bigdmd.selection import tuning
from bigdmd.selection.scoring.candidates import Candidate, Fitter, Spec
from bigdmd.selection.scoring.one_step import OneStep
from bigdmd.selection.scoring.scorer import Scorer

Move = Callable[[Candidate], list[Candidate]]


def candidate_ranks(values: np.ndarray, largest: int) -> list[int]:
    """Halving steps down from the largest, and the ranks at the spectrum's widest gaps, such as onto noise."""
    ladder = {round(largest * 2 ** (-step / 2)) for step in range(2 * largest.bit_length())}
    gaps = values[: largest - 1] / values[1:largest]
    # White noise has nearly equal singular values, so the last clear step down marks its edge.
    edge = np.flatnonzero(gaps > tuning.NEARLY)[-1:]
    return sorted(int(rank) for rank in (ladder | {*(1 + np.argsort(-gaps)[:2]), *(1 + edge)}) - {0})


def most_recent(fitter: Fitter, spec: Spec, products: int) -> int:
    """The most rows of a stack that make no more than so many products."""
    rows = range(1, fitter.form(spec).sizes.states + 1)
    return max(1, bisect.bisect(rows, products, key=lambda row: fitter.form(spec._replace(recent=row)).nonlinear_width))


def most_stacked(fitter: Fitter, count: int, rows: int = SEARCH_LIFT_SIDE) -> int:
    """The most coordinates whose stack with `count` delays has no more than so many rows."""
    lifter = fitter.lifter
    return max(1, min(lifter.held, (rows - count * lifter.problem.sizes.inputs) // (count + 1)))


class PenaltyMoves:
    """Proposes ridges, from a tenth of the default cut to 1, and weights, from those that balance the blocks of Ω."""

    def __init__(self, scorer: Scorer) -> None:
        self.scorer, self.fitter, self.options = scorer, scorer.fitter, scorer.fitter.lifter.options
        self.priors = [self.options.prior] if self.options.prior else ["identity", "zero"]
        self.lowest = math.log10(self.fitter.lifter.cut.without_ridge / 10)

    def candidates(self, spec: Spec, penalty: Penalty, exponents: Iterable[float]) -> list[Candidate]:
        """Candidates whose ridges are these powers of ten. What the user gave overrides the `penalty`."""
        if self.options.pinned:
            return [Candidate(spec, self.options.penalty)]
        names = ("prior", "quadratic_weight", "bilinear_weight", "input_weight")
        penalty = penalty.replace(**{name: given for name in names if (given := getattr(self.options, name))})
        given = self.options.output_ridge
        penalty = penalty.replace(output_ridge=(penalty.output_ridge or "auto") if given is None else given)
        ridges = (float(f"{10.0 ** min(max(exponent, self.lowest), 0):.3g}") for exponent in exponents)
        return [Candidate(spec, penalty.replace(ridge=ridge)) for ridge in dict.fromkeys(ridges)]

    def near(self, spec: Spec, penalty: Penalty, shifts: Sequence[float]) -> list[Candidate]:
        """Candidates with the penalty's ridge moved by each of these numbers of decades."""
        return self.candidates(spec, penalty, math.log10(penalty.ridge or 1) + np.array(shifts))

    def well_ahead(self, proposed: list[Candidate], best: Candidate) -> list[Candidate]:
        """The proposals that beat `best` by a wide margin, for moves that may cost more on new data than folds show."""
        self.scorer.score(proposed)
        return [each for each in proposed if tuning.NEARLY * self.scorer.loss(each) < self.scorer.loss(best)]

    def _grid(self, spec: Spec, step: float, decades: Sequence[float]) -> list[Candidate]:
        balanced = self.fitter.regression(spec, None).balanced
        grid = []
        for decade in decades if QUADRATIC in STRUCTURES[spec.structure] else [0]:
            for prior in self.priors:
                penalty = balanced.replace(prior=prior, quadratic_weight=balanced.quadratic_weight * 10**decade)
                grid += self.candidates(spec, penalty, np.arange(self.lowest, 0, step))
        return list(dict.fromkeys(grid))

    def grid(self, specs: Sequence[Spec]) -> list[Candidate]:
        """The finest grid of penalties for these specs that the work allows. A lone spec gets several weights."""
        for step, decades in tuning.GRIDS if len(specs) > 1 else tuning.GRIDS[:-2]:
            grid = [each for spec in specs for each in self._grid(spec, step, decades)]
            if self.scorer.work(grid) <= tuning.GRID_WORK:
                break
        return sorted(grid, key=lambda each: each.penalty.quadratic_weight)

    def coarse_grid(self, specs: Sequence[Spec]) -> list[Candidate]:
        """A few penalties for each spec, which are enough to see whether it is worth a search."""
        return [each for spec in specs for each in self._grid(spec, *tuning.GRIDS[-1])]

    def own_grid(self, best: Candidate) -> list[Candidate]:
        return self.grid([best.spec])

    def ridges(self, best: Candidate) -> list[Candidate]:
        """The best candidate with a ridge in every decade, and with each prior."""
        exponents = [self.lowest, *range(-6, 0)]
        penalties = (best.penalty.replace(prior=prior) for prior in self.priors)
        return [each for penalty in penalties for each in self.candidates(best.spec, penalty, exponents)]

    def weights(self, best: Candidate) -> list[Candidate]:
        """Change one block's weight at a time, with nearby ridges: a heavier weight may let the ridge go lower."""

        def changed(name: str, shift: float) -> list[Candidate]:
            penalty = best.penalty.replace(**{name: getattr(best.penalty, name) * 10**shift})
            return self.near(best.spec, penalty, (-1, -0.5, 0, 0.5))

        terms, moved = STRUCTURES[best.spec.structure], []
        if QUADRATIC in terms:
            moved += [*changed("quadratic_weight", -0.5), *changed("quadratic_weight", 0.5)]
        if best.spec.constant or self.fitter.lifter.problem.sizes.inputs:
            moved += self.well_ahead([*changed("input_weight", 0.5), *changed("input_weight", 1)], best)
        if best.spec.lift and best.spec.lift.degree:  # held harder, more of the dynamics are taken to be shared
            moved += [*changed("parameter_weight", 1), *changed("parameter_weight", 2)]
        if BILINEAR in terms and self.fitter.lifter.problem.sizes.inputs:
            # A looser N is what new inputs suffer from, and folds with the same inputs show little of that.
            moved += self.well_ahead(changed("bilinear_weight", -1), best)
            moved += [*changed("bilinear_weight", 1), *changed("bilinear_weight", 3)]
        return moved

    def output_ridges(self, best: Candidate) -> list[Candidate]:
        """Firmer ridges for the outputs of each spec's best model of the states, if that is far ahead of `best` there.

        "auto" takes an output's noise for white. Drift or a lag is not, and forces the states' ridge up with its own.
        """
        scorer = self.scorer
        if not scorer.whole.outputs.shape[-1] or self.options.pinned or self.options.output_ridge is not None:
            return []
        alike = (each for each in scorer.scored() if each.spec._replace(size=best.spec.size) == best.spec)
        errors = {each: max(scorer.parts(each)[0], scorer.accurate) for each in alike if not each.revision}
        leaders = {each.spec: each for each in sorted(errors, key=errors.__getitem__, reverse=True)}.values()
        return [
            each._replace(penalty=each.penalty.replace(output_ridge=10.0**exponent))
            for each in leaders
            if tuning.WITHIN_REACH * errors[each] < errors[best] and scorer.error(each) > scorer.error(best)
            for exponent in range(math.ceil(math.log10(tuning.FAR * each.penalty.ridge)), 0)
        ]

    def finer_ridges(self) -> list[Move]:
        """Moves that try the ridge to either side, first by half a decade and then by steps that halve."""
        steps = 0.5 ** np.arange(1, 1 - math.log2(tuning.FINEST_STEP))
        return [lambda best, step=step: self.near(best.spec, best.penalty, (-step, step)) for step in steps]  # type: ignore[misc]


class StackMoves:
    """Proposes models with one of these `counts` of delays: linear ones, then products of the latest snapshots."""

    def __init__(self, penalties: PenaltyMoves, counts: list[int], lift: ParameterLift | None = None) -> None:
        self.most_rows = tuning.MOST_STACKED // (1 + len(lift.monomials) if lift else 1)
        self.penalties, self.counts, self.scorer, self.fitter = penalties, counts, penalties.scorer, penalties.fitter
        options, self.values = penalties.options, self.fitter.lifter.coordinates.state_values
        self.sizes = [most_stacked(self.fitter, counts[0])]
        if options.chooses_rank:
            self.sizes = candidate_ranks(self.values, most_stacked(self.fitter, counts[0], self.most_rows))

    def _rows(self, size: int, count: int) -> int:
        """The rows of a stack of `size` coordinates with `count` delays."""
        return size + count * (size + self.fitter.lifter.problem.sizes.inputs)

    def counts_for(self, size: int) -> list[int]:
        """The numbers of delays that a stack of `size` coordinates has room for."""
        return [count for count in self.counts if self._rows(size, count) <= self.most_rows] or self.counts[:1]

    def linear(self, spec: Spec, counts: Sequence[int] | None = None) -> list[Candidate]:
        """Linear candidates with these or the usual numbers of delays, each with the least ridge and a firm one."""
        fitting = self.counts_for(spec.size)
        counts = counts or [count for count in fitting if count <= tuning.USUAL_DELAYS] or fitting[:1]
        specs, exponents = [spec._replace(delays=count) for count in counts], (self.penalties.lowest, -2)
        return [each for spec in specs for each in self.penalties.candidates(spec, Penalty(), exponents)]

    def fewer_coordinates(self, best: Candidate) -> list[Candidate]:
        """Linear candidates on fewer coordinates, unless what they leave out already exceeds the best one's error."""
        error = max(self.scorer.error(best), self.scorer.accurate)
        most = 2 * tuning.CLEARLY_BETTER * error * np.linalg.norm(self.values)
        sizes = [size for size in self.sizes[:-1] if np.linalg.norm(self.values[size:]) <= most]
        return [each for size in sizes for each in self.linear(best.spec._replace(size=size))]

    def other_counts(self, best: Candidate) -> list[Candidate]:
        """The best candidate with each other number of delays that its lift can serve."""
        spec, most = best.spec, self.fitter.widest(best.spec).delays or 0
        if spec.rank is not None:
            return []
        counts = [each for each in self.counts if each <= most and self._rows(spec.size, each) >= (spec.recent or 0)]
        return [Candidate(spec._replace(delays=count), best.penalty) for count in counts]

    def longer_memory(self, best: Candidate) -> list[Candidate]:
        """Candidates with more delays: the next two counts if the best is near the most, and two past a dead time."""
        spec, counts = best.spec, self.counts_for(best.spec.size)
        longer = [count for count in counts if count > (self.fitter.widest(spec).delays or 0)]
        chosen = longer[:2] if longer and 2 * (spec.delays or 0) >= longer[0] else []
        if longer and (lag := self._dead_time(best, counts[-1])):
            chosen += [count for count in longer if count >= lag][:2]
        specs = [spec._replace(delays=count) for count in chosen]
        return [each for spec in specs for each in self.penalties.near(spec, best.penalty, [0])]

    def _dead_time(self, linear: Candidate, most: int) -> int | None:
        """The lag, past the model's delays, at which its one-step errors clearly correlate with an input, if any."""
        found = OneStep.along(self.fitter.model(linear), self.scorer.whole)
        lead, count = found.steps.lead, linear.spec.delays or 0
        past = found.steps.inputs[:, lead - most : lead - count][:, ::-1]
        errors, past = (each - each.mean(axis=0) for each in (found.errors, past))
        sizes = np.linalg.norm(errors, axis=0) * np.linalg.norm(past, axis=0)[..., None]
        inner_products = np.abs(np.tensordot(past.conj(), errors, (0, 0)))  # (lags, inputs, coordinates)
        correlations = (inner_products / np.maximum(sizes, 1e-300)).max((1, 2), initial=0)
        is_clear = correlations.max() > tuning.BEYOND_CHANCE / math.sqrt(len(errors))
        return count + 1 + int(correlations.argmax()) if is_clear else None

    def whole_cycles(self, best: Candidate) -> list[Candidate]:
        """Candidates that remember a whole cycle, such as a day and then a week, for as long as that gains much.

        A part of a cycle may gain nothing, so the usual numbers of delays do not lead there.
        """
        tried: list[Candidate] = []
        counts = self.counts_for(best.spec.size)
        while lag := self._period_of_errors(best, counts[-1]):
            specs = [best.spec._replace(delays=count) for count in counts if count > lag][:2]
            proposed = [each for spec in specs for each in self.penalties.near(spec, best.penalty, [0])]
            if not (ahead := self.penalties.well_ahead(proposed, best)):
                break
            tried, best = tried + ahead, min(ahead, key=self.scorer.loss)
        return tried

    def _period_of_errors(self, linear: Candidate, most: int) -> int | None:
        """The lag, past the delays that were tried, after which the model's one-step errors clearly recur, if any."""
        lags = range(1 + max(linear.spec.delays or 0, tuning.USUAL_DELAYS), most)
        if not lags or self.scorer.error(linear) <= self.scorer.accurate:
            return None
        found = OneStep.in_order(self.fitter.model(linear), self.scorer.whole)
        correlations = found.correlations(lags)
        is_clear = correlations.max() > tuning.BEYOND_CHANCE / math.sqrt(len(found.errors))
        return lags[correlations.argmax()] if is_clear else None

    def narrowed(self, wide: Candidate, ranks: Iterable[int]) -> list[Candidate]:
        """Linear candidates with the stack of `wide` narrowed to each of these ranks, and with the least ridge."""
        specs = (wide.spec._replace(rank=rank, guide=wide.penalty) for rank in ranks)
        return [each for spec in specs for each in self.penalties.candidates(spec, Penalty(), [self.penalties.lowest])]

    def few_states(self, linear: Candidate) -> list[Candidate]:
        """Candidates narrowed from a stack about twice as long. They have fewer coefficients, and no spurious modes."""
        spec, count = linear.spec, linear.spec.delays or 0
        up_to_twice = [each for each in self.counts_for(spec.size) if each <= 2 * count + 4]
        spec = spec._replace(delays=max([count, *up_to_twice]))
        values = self.fitter.narrowing(spec._replace(guide=linear.penalty), None).values
        return self.narrowed(linear._replace(spec=spec), candidate_ranks(values, min(len(values), tuning.USUAL_DELAYS)))

    def with_products(self, linear: Candidate, structure: str) -> list[Candidate]:
        """Candidates that add products of the latest 1, 2, 3, 4, 6 or 8 snapshots, as far as there is room."""
        spec = linear.spec._replace(structure=structure)
        if spec.rank is not None:
            return self._product_ridges(spec, linear.penalty)
        counts = [count for count in self.counts_for(spec.size) if count <= max(spec.delays or 0, tuning.USUAL_DELAYS)]
        recents = self._recents(spec._replace(delays=counts[-1]))
        enough = (next(count for count in counts if self._rows(spec.size, count) >= recent) for recent in recents)
        specs = [
            spec._replace(delays=max(count, spec.delays or 0), recent=recent)
            for count, recent in zip(enough, recents, strict=True)
        ]
        self.fitter.prepare([specs[-1]._replace(delays=counts[-1])])
        return [each for spec in specs for each in self._product_ridges(spec, linear.penalty)]

    def _recents(self, spec: Spec) -> list[int]:
        """The rows of the latest 1, 2, 3, 4, 6 and 8 snapshots, as far as the stack has them and products have room."""
        most = most_recent(self.fitter, spec, tuning.MOST_PRODUCTS)
        return [rows for lags in (0, 1, 2, 3, 5, 7) if (rows := self._rows(spec.size, lags)) <= most] or [most]

    def _product_ridges(self, spec: Spec, linear: Penalty) -> list[Candidate]:
        weight = tuning.PRODUCT_WEIGHT
        penalty = linear.replace(quadratic_weight=weight, bilinear_weight=weight)
        exponents = [self.penalties.lowest, *(np.arange(-4, 0) - math.log10(weight))]
        return self.penalties.candidates(spec, penalty, exponents)

    def firmer_linear_part(self, best: Candidate) -> list[Candidate]:
        """Hold the linear part harder and the products as before, so that the products take up its bias."""
        penalty, moved = best.penalty, []
        for factor in (tuning.PRODUCT_WEIGHT / tuning.FAR, tuning.PRODUCT_WEIGHT):
            weights = {name: getattr(penalty, name) / factor for name in ("quadratic_weight", "bilinear_weight")}
            firmer = penalty.replace(ridge=penalty.ridge * factor, **weights)
            moved += self.penalties.near(best.spec, firmer, (-0.5, 0, 0.5))
        return self.penalties.well_ahead(moved, best)

    def other_products(self, best: Candidate) -> list[Candidate]:
        """The best delays and penalty, with products of each number of the latest snapshots."""
        if best.spec.recent is None:
            return []
        specs = [best.spec._replace(recent=recent) for recent in self._recents(best.spec)]
        return [each for spec in specs for each in self.penalties.near(spec, best.penalty, (-0.5, 0, 0.5))]

    def more_coordinates(self, best: Candidate) -> list[Candidate]:
        """Candidates on twice as many coordinates, again and again for as long as that gains much.

        The linear model chose their number, and products can predict directions that it had no use for.
        """
        tried: list[Candidate] = []
        while best.spec.recent is not None and best.spec.size < self.sizes[-1]:
            size = min(2 * best.spec.size, self.sizes[-1])
            wider = best.spec._replace(size=size, delays=min(best.spec.delays or 0, self.counts_for(size)[-1]))
            specs = [wider._replace(recent=recent) for recent in self._recents(wider)]
            proposed = [each for spec in specs for each in self.penalties.near(spec, best.penalty, range(-3, 2))]
            if not (ahead := self.penalties.well_ahead(proposed, best)):
                break
            tried, best = tried + ahead, min(ahead, key=self.scorer.loss)
        return tried
