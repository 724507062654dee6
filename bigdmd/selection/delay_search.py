"""Choosing among models with delays: first the linear one, then products of the latest snapshots only."""

from __future__ import annotations

import bisect
import dataclasses
import functools
import math
from collections.abc import Sequence

import numpy as np

from bigdmd.fitting.design import Design
from bigdmd.fitting.narrowing import Narrowing
from bigdmd.fitting.options import Options
from bigdmd.fitting.regression import Penalty
from bigdmd.fitting.time_series import TimeSeries
from bigdmd.linalg.matrix import Spans
from bigdmd.linalg.svd import default_tolerance
from bigdmd.model.delays import Delays
from bigdmd.model.form import Form
from bigdmd.model.stability import stabilised
from bigdmd.selection.contenders import Contender, ContenderJudge, Family
from bigdmd.selection.holdout import Holdout
from bigdmd.selection.horizons import horizons_for
from bigdmd.selection.search import CLEARLY_BETTER, candidate_ranks

DELAY_COUNTS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48)
_PRODUCT_LAGS = (0, 1, 2, 3, 5, 7)
# The most rows that a search gives the stack, and the products.
MOST_STACKED, MOST_PRODUCTS = 400, 500
_RIDGES = (1e-6, 1e-5, 1e-4, 1e-3, 3e-3, 1e-2, 3e-2, 0.1, 0.3)
# How hard the products are held, as a ridge.
_PRODUCT_RIDGES = (1e-6, 1e-5, 1e-4, 3e-4, 1e-3, 3e-3, 1e-2, 3e-2, 0.1, 0.3)
_MOST_STEPS_IN_A_STRETCH, _PIECES = 16_384, 8
_FINALISTS, _MOST_NARROWED = 24, 24


def family_in(design: Design, form: Form, stable: bool) -> Family:
    def coefficients(penalties: Sequence[Penalty], without: int | None) -> np.ndarray:
        models, rank = design.coefficients(form, penalties, without), form.sizes.states
        for model in models if stable else ():
            model[:rank, :rank] = stabilised(model[:rank, :rank])
        return models

    def stiffness(penalty: Penalty) -> np.ndarray:
        stack = np.linalg.norm(design.factor(form)[0][:, : form.sizes.states], 2) / math.sqrt(design.steps)
        return np.asarray(penalty.ridge * stack * design.weights(form, penalty) / design.row_factors(form))

    return Family(form, coefficients, stiffness)


def most_recent(delays: Delays, structure: str, products: int) -> int:
    """The most rows of z that make no more than so many products."""

    def width(recent: int) -> int:
        return Form.with_delays(dataclasses.replace(delays, recent=recent), structure, False).nonlinear_width

    return max(1, bisect.bisect_right(range(1, delays.rank + 1), products, key=width))


def _sampled(spans: Spans, most: int) -> Spans:
    """Evenly spread pieces of a stretch that is longer than a search needs."""
    columns = np.concatenate([np.arange(span.start, span.stop) for span in spans])
    if len(columns) <= most:
        return spans
    size = most // _PIECES
    columns = columns[np.add.outer(np.linspace(0, len(columns) - size, _PIECES).astype(int), np.arange(size)).ravel()]
    return [slice(int(run[0]), int(run[-1]) + 1) for run in np.split(columns, 1 + np.flatnonzero(np.diff(columns) > 1))]


class DelaySearch:
    def __init__(
        self,
        series: TimeSeries,
        holdout: Holdout,
        judge: ContenderJudge,
        options: Options,
        known: np.ndarray | None,
        most_steps: int = _MOST_STEPS_IN_A_STRETCH,
    ) -> None:
        self.series, self.judge, self.options, self.known = series, judge, options, known
        self.constant, self.inputs = bool(options.center), series.record.inputs.shape[0]
        self.stretches = [_sampled(holdout.columns(stretch), most_steps) for stretch in holdout.stretches]
        self.lowest = default_tolerance(series.record.precision) / 10
        self.base = dataclasses.replace(options.penalty, ridge=self.lowest)
        self.runners_up: list[Contender] = []  # of the last structure tried, one for each reach of its products

    def design(self, delays: Delays, structure: str) -> Design:
        form = Form.with_delays(delays, structure, self.constant)
        return Design(self.series, form, self.stretches, self.judge.tolerance, self.known)

    def _family(self, design: Design, **changes: int | None) -> Family:
        assert design.form.delays is not None
        delays = dataclasses.replace(design.form.delays, **changes)  # type: ignore[arg-type]
        return family_in(design, Form.with_delays(delays, design.form.structure, self.constant), self.options.stable)

    def ridge_grid(self, family: Family) -> list[Contender]:
        ridges = [self.lowest, *(ridge for ridge in _RIDGES if ridge > self.lowest)]
        priors = [self.options.prior] if self.options.prior else ["zero", "identity"]
        return [
            Contender(family, dataclasses.replace(self.base, ridge=ridge, prior=prior))
            for prior in priors
            for ridge in ridges
        ]

    def linear(self, sizes: Sequence[int], counts: Sequence[int]) -> Contender:
        """Over these numbers of coordinates and of delays. It also learns on which horizons to judge."""
        judge = self.judge
        grid: list[Contender] = []
        for size in sorted(sizes, reverse=True):
            fitting = [count for count in counts if size + count * (size + self.inputs) <= MOST_STACKED] or counts[:1]
            if grid and self._loss_at(size) > CLEARLY_BETTER * min(map(judge.merit, grid)):
                break
            design = self.design(self.series.delays(fitting[-1], size, self.constant), "linear")
            own = [each for count in fitting for each in self.ridge_grid(self._family(design, count=count))]
            if not grid:
                judge.horizons = horizons_for(judge, own, judge.whole, self.options.horizon)
            judge.evaluate(own)
            grid += own if self.options.rank is None else self._narrowed(design, own, self.options.rank)
        return self._holding_up(grid) or judge.simplest_good(grid)

    def like(self, other: Contender) -> Contender:
        """With the delays and products of one from another search."""
        form, held = other.form, other.form.delays
        assert held is not None
        delays = self.series.delays(held.count, min(held.coordinates, self.series.size), self.constant)
        recent = held.recent and min(held.recent, delays.rank)
        if held.encoder is not None:
            design = self.design(delays, "linear")
            wide = self.judge.simplest_good(self.ridge_grid(self._family(design)))
            delays = Narrowing(design, design.form, wide.penalty).to(held.rank)
        family = self._family(self.design(dataclasses.replace(delays, recent=recent), form.structure))
        grid = self.ridge_grid(family) if form.structure == "linear" else self._product_grid(family, other.penalty)
        self.judge.evaluate(grid)
        return self._holding_up(grid) or self.judge.simplest_good(grid)

    def _loss_at(self, size: int) -> float:
        """Less than any model on so many coordinates can reach, even with perfect outputs."""
        values = self.series.coordinates.state_values
        return float(np.linalg.norm(values[size:]) / np.linalg.norm(values) / 2)

    def _narrowed(self, design: Design, contenders: list[Contender], rank: int) -> list[Contender]:
        """The best of each family, brought down to a rank."""
        grid = []
        for family in dict.fromkeys(each.family for each in contenders):
            best = min((each for each in contenders if each.family is family), key=self.judge.mean_error)
            grid += self.ridge_grid(self._linear_family(Narrowing(design, family.form, best.penalty).to(rank)))
        self.judge.evaluate(grid)
        return grid

    def _linear_family(self, delays: Delays) -> Family:
        return self._family(self.design(delays, "linear"))

    def narrowed(self, linear: Contender, count: int) -> Contender:
        """The best of a few states that are drawn from a linear model's coordinates and `count` delays."""
        assert linear.form.delays is not None
        design = self.design(dataclasses.replace(linear.form.delays, count=count), "linear")
        narrowing = Narrowing(design, design.form, linear.penalty)
        ranks = candidate_ranks(narrowing.values, min(len(narrowing.values), _MOST_NARROWED))
        grid = [Contender(self._linear_family(narrowing.to(rank)), self.base) for rank in ranks]
        self.judge.evaluate(grid)
        return self._holding_up(grid) or self.judge.simplest_good(grid)

    def _holding_up(self, contenders: list[Contender]) -> Contender | None:
        """The simplest good one that stays bounded, in every stretch and under somewhat larger inputs."""
        waiting = [each for each in contenders if np.isfinite(self.judge.errors(each)).all()]
        for _ in range(min(_FINALISTS, len(waiting))):
            best = self.judge.simplest_good(waiting)
            if self.judge.verdict(best, self.series.survey.envelope)[1]:
                return best
            waiting.remove(best)
        return None

    def _product_grid(self, family: Family, linear: Penalty) -> list[Contender]:
        options = self.options
        weights = [held / linear.ridge for held in (self.lowest, *_PRODUCT_RIDGES) if held >= linear.ridge]
        penalties = (
            dataclasses.replace(
                linear,
                quadratic_weight=options.quadratic_weight or weight,
                bilinear_weight=options.bilinear_weight or weight,
            )
            for weight in weights
        )
        return [Contender(family, penalty) for penalty in dict.fromkeys(penalties)]

    def _product_lags(self, delays: Delays, structure: str, most_count: int) -> list[int | None]:
        """How many rows of z the products may take."""
        if delays.encoder is not None:
            return [None]
        rows = [delays.rows_within(lags) for lags in _PRODUCT_LAGS if lags <= most_count]
        most = most_recent(dataclasses.replace(delays, count=most_count), structure, MOST_PRODUCTS)
        return [each for each in rows if each <= most] or [most]

    def with_products(self, structure: str, linear: Contender, counts: Sequence[int]) -> Contender:
        """Vary the rows that the products take, then the delays, then those rows again."""
        judge, delays = self.judge, linear.form.delays
        assert delays is not None
        counts = [count for count in counts if delays.rows_within(count) <= MOST_STACKED] or [delays.count]
        counts = counts if delays.encoder is None else [delays.count]
        recents = self._product_lags(delays, structure, counts[-1])
        design = self.design(dataclasses.replace(delays, count=counts[-1], recent=recents[-1]), structure)
        unheld = Contender(linear.family, dataclasses.replace(linear.penalty, ridge=self.lowest))
        judge.evaluate([unheld])
        needs_ridge = judge.merit(unheld) > CLEARLY_BETTER * judge.merit(linear)
        penalties = [unheld.penalty, linear.penalty] if needs_ridge else [unheld.penalty]

        @functools.cache
        def grid(count: int, recent: int | None) -> list[Contender]:
            family = self._family(design, count=count, recent=recent)
            own = [each for penalty in penalties for each in self._product_grid(family, penalty)]
            judge.evaluate(own)
            tried.extend(own)
            return own

        def best_of(shapes: list[tuple[int, int | None]]) -> tuple[int, int | None]:
            possible = [(count, recent) for count, recent in shapes if (recent or 0) <= delays.rows_within(count)]
            return min(possible, key=lambda shape: min(map(judge.merit, grid(*shape))))

        tried: list[Contender] = []
        enough = [next(count for count in counts if delays.rows_within(count) >= (recent or 0)) for recent in recents]
        first_round = [(max(count, delays.count), recent) for count, recent in zip(enough, recents, strict=True)]
        _, recent = best_of(first_round)
        self.runners_up = [judge.simplest_good(grid(*shape)) for shape in first_round]
        count, _ = best_of([(count, recent) for count in counts])
        best_of([(count, recent) for recent in recents])
        return self._holding_up(tried) or judge.simplest_good(tried)
