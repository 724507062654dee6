"""Choosing the rank and the regularisation: a grid, a finer search around its best, then a check of the winner.

Every range here is relative to the data's own norms and precision, and the effort follows from sizes, not
from a clock, so the choice repeats.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bigdmd.fitting.options import Options
from bigdmd.fitting.regression import Penalty
from bigdmd.linalg.svd import default_tolerance
from bigdmd.model.terms import BILINEAR, QUADRATIC
from bigdmd.selection.horizons import horizons_for
from bigdmd.selection.judge import USELESS
from bigdmd.selection.penalty_judge import Candidate, PenaltyJudge
from bigdmd.selection.trials import Trial, endurance_trials

# Multiplications for a grid: a few seconds on one core.
_GRID_WORK = 2e10
# From fine to coarse: the step of the ridge, and the quadratic weights over the balanced one, both in decades.
_GRIDS = ((0.5, range(-1, 5)), (1, range(-1, 5)), (1, range(0, 5, 2)), (2, range(0, 5, 2)))
_RANK_GRIDS = ((1, range(2, 3)), (2, range(2, 3)))
_FINEST_STEP = 0.125
ACCURATE_ENOUGH = 1e-5
_LARGEST_RANK = 256
# A smaller rank is kept unless a larger one is better by this factor, and so are the paper's weights.
CLEARLY_BETTER = 1.03
# Among equals the more cautious candidate wins: this much error is forgiven for each decade of penalty.
_TILT = 0.003
# How much held-out error it is worth to stay bounded on a longer run, and under unfamiliar inputs.
_PRICE_OF_UNBOUNDED, _PRICE_OF_FRAGILE = 30, 3
_FEWEST_FINALISTS = 12


@dataclass
class Choice:
    """The errors are those of runs as long as the last of the `horizons`.

    `baseline` is that of always predicting the mean. With `whole_runs`, the held-out data allow no longer ones.
    """

    candidate: Candidate
    horizons: list[int]
    whole_runs: bool
    validation_error: float
    validation_errors: list[float]
    training_error: float
    bounded: bool
    robust: bool
    baseline: float
    table: list[dict[str, Any]]


def candidate_ranks(values: np.ndarray, largest: int) -> list[int]:
    """Halving steps down from the largest, and the ranks at the spectrum's widest gaps, such as onto noise."""
    largest = min(largest, _LARGEST_RANK)
    ladder = {round(largest * 2 ** (-step / 2)) for step in range(2 * largest.bit_length())}
    gaps = values[: largest - 1] / values[1:largest]
    # White noise has nearly equal singular values, so the last clear step down marks its edge.
    edge = np.flatnonzero(gaps > 1.1)[-1:]
    return sorted(int(rank) for rank in (ladder | {*(1 + np.argsort(-gaps)[:2]), *(1 + edge)}) - {0})


class Search:
    def __init__(self, judge: PenaltyJudge, whole: Trial, options: Options) -> None:
        self.judge, self.whole, self.options = judge, whole, options
        self.data, self.balanced = judge.regression.data, judge.regression.penalty
        self.priors = [options.prior] if options.prior else ["identity", "zero"]
        self.lowest = math.log10(default_tolerance(self.data.record.precision) / 10)
        self.free_quadratic = QUADRATIC in self.data.terms and options.quadratic_weight is None
        self.base = self._weighted({name: self._starting_weight(name) for name in ("input_weight", "bilinear_weight")})

    def _starting_weight(self, name: str) -> float:
        """1, as in the paper, unless the units put the block far out of proportion."""
        balanced = float(getattr(self.balanced, name))
        return 1.0 if 0.1 <= balanced <= 10 else balanced

    def _weighted(self, weights: dict[str, float]) -> Penalty:
        """Weights that the user gave stay as given."""
        given = {name: value for name in (*weights, "quadratic_weight") if (value := getattr(self.options, name))}
        return Penalty(0.0, "zero", **{**weights, **given})

    def _merit(self, candidate: Candidate) -> float:
        penalty = candidate.penalty
        caution = math.log10(penalty.ridge * penalty.quadratic_weight / self.balanced.quadratic_weight)
        own_units = (penalty.input_weight, penalty.bilinear_weight) == (
            self.base.input_weight,
            self.base.bilinear_weight,
        )
        return self.judge.mean_error(candidate) * math.exp(-_TILT * caution) * (1 if own_units else CLEARLY_BETTER)

    def _ranked(self, rank: int) -> list[Candidate]:
        return sorted((candidate for candidate in self.judge.candidates if candidate.rank == rank), key=self._merit)

    def _grid(self, rank: int, ridge_step: float, decades: Sequence[float]) -> list[Candidate]:
        weights = [self.balanced.quadratic_weight * 10**decade for decade in decades]
        return [
            Candidate(
                rank,
                dataclasses.replace(self.base, ridge=_power(exponent), prior=prior, quadratic_weight=weight),
            )
            for weight in (weights if self.free_quadratic else [self.base.quadratic_weight])
            for prior in self.priors
            for exponent in np.arange(self.lowest, 0, ridge_step)
        ]

    def _affordable(self, ranks: Sequence[int], grids: Sequence[tuple[float, range]]) -> tuple[float, range]:
        """The finest grid that stays within the work allowed, or else the coarsest."""
        for ridge_step, decades in grids:
            size = len(self._grid(1, ridge_step, decades))
            weightings = len(decades) if self.free_quadratic else 1
            if sum(self.judge.work(rank, size, weightings) for rank in ranks) <= _GRID_WORK:
                break
        return ridge_step, decades

    def survey(self, ranks: Sequence[int]) -> None:
        """Try a grid at every rank, and learn from it on which horizons to judge."""
        grid = self._affordable(ranks, _GRIDS + _RANK_GRIDS if len(ranks) > 1 else _GRIDS)
        candidates = [candidate for rank in ranks for candidate in self._grid(rank, *grid)]
        candidates.sort(key=lambda candidate: candidate.penalty.quadratic_weight)
        self.judge.horizons = horizons_for(self.judge, candidates, self.whole, self.options.horizon)
        self.judge.evaluate(candidates)

    def choose_rank(self, ranks: Sequence[int]) -> int:
        """The smallest rank that no larger one clearly beats, or that is accurate enough."""
        best = {rank: self.judge.mean_error(self._ranked(rank)[0]) for rank in ranks}
        return next(rank for rank in ranks if best[rank] <= max(min(best.values()) * CLEARLY_BETTER, ACCURATE_ENOUGH))

    def explore(self, rank: int) -> None:
        step, decades = self._affordable([rank], _GRIDS)
        self.judge.evaluate(self._grid(rank, step, decades))
        self._try_weights(rank, step, decades.step / 2)
        while step > _FINEST_STEP:
            step /= 2
            best = self._ranked(rank)[0].penalty
            self.judge.evaluate(self._around(rank, best, (-step, step)))

    def _around(self, rank: int, penalty: Penalty, shifts: Sequence[float]) -> list[Candidate]:
        exponents = (min(0, max(self.lowest, math.log10(penalty.ridge) + shift)) for shift in shifts)
        return [Candidate(rank, dataclasses.replace(penalty, ridge=_power(exponent))) for exponent in exponents]

    def _try_weights(self, rank: int, ridge_step: float, decades: float) -> None:
        """Change one block's weight at a time, each with the ridges next to the best."""
        best = self._ranked(rank)[0].penalty
        changes: list[dict[str, Any]] = []
        if self.free_quadratic:
            changes += [{"quadratic_weight": best.quadratic_weight * 10**shift} for shift in (-decades, decades)]
        if BILINEAR in self.data.terms and self.options.bilinear_weight is None:
            changes += [{"bilinear_weight": best.bilinear_weight * factor} for factor in (0.1, 10, 1000)]
        # Holding one block harder may let the ridge as a whole go lower.
        shifts = [share * max(1, ridge_step) for share in (-1, -0.5, 0, 0.5)]
        nearby = (self._around(rank, dataclasses.replace(best, **change), shifts) for change in changes)
        self.judge.evaluate(candidate for group in nearby for candidate in group)

    def decide(self, rank: int) -> Choice:
        """Refit the best on all the data, and take the best that holds up there."""
        horizon = self.judge.horizons[-1]
        whole = self.whole if horizon == self.judge.longest else self.whole.cut(horizon)
        trials = [whole, *endurance_trials(self.whole, self.data.envelope)]
        waiting = self._ranked(rank)
        verdicts: dict[Candidate, tuple[float, bool, bool]] = {}
        chosen, lowest = waiting[0], math.inf
        # A check runs about eight times as many steps as the held-out trials do.
        most = max(_FEWEST_FINALISTS, _GRID_WORK / self.judge.work(rank, 8, 1))
        while waiting and self._merit(waiting[0]) < lowest and (len(verdicts) < most or lowest == math.inf):
            # Near-twins of a loser lose too, so later rounds reach further down the list.
            stride, count = 1 + int(6 * len(verdicts) / most), 4 if verdicts else 1
            batch, waiting = waiting[: count * stride : stride], waiting[count * stride :]
            for candidate, errors in zip(batch, self.judge.simulate(batch, trials)[:, 0], strict=True):
                training, bounded, robust = errors[0], errors[1] < USELESS, np.all(errors[2:] < USELESS)
                verdicts[candidate] = (float(training), bool(bounded), bool(robust))
                price = max(1, training / max(np.minimum(self.judge.errors(candidate), USELESS).max(), 1e-6))
                price *= (1 if bounded else _PRICE_OF_UNBOUNDED) * (1 if robust else _PRICE_OF_FRAGILE)
                if price * self._merit(candidate) < lowest:
                    chosen, lowest = candidate, price * self._merit(candidate)
        table = [
            {
                "rank": each.rank,
                **dataclasses.asdict(each.penalty),
                "error": self.judge.reported(each),
                "chosen": each == chosen,
            }
            for each in self.judge.candidates
        ]
        return Choice(
            chosen,
            self.judge.horizons,
            horizon == self.judge.longest,
            self.judge.reported(chosen),
            self.judge.errors(chosen)[-1].tolist(),
            *verdicts[chosen],
            self.judge.baseline(),
            table,
        )


def _power(exponent: float) -> float:
    return float(f"{10.0**exponent:.3g}")


def search(judge: PenaltyJudge, whole: Trial, ranks: Sequence[int], options: Options) -> Choice:
    """`whole` is a trial of all the training data."""
    searcher = Search(judge, whole, options)
    searcher.survey(ranks)
    rank = searcher.choose_rank(ranks)
    searcher.explore(rank)
    return searcher.decide(rank)
