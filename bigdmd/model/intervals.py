"""Intervals around a run, from the errors that forecasts made on held-out data."""

from __future__ import annotations

import math
import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from bigdmd.data.holes import Facts
from bigdmd.errors import BigDMDError
from bigdmd.linalg.matrix import Dense, Elementwise, Matrix, Product, join
from bigdmd.model.frame import Frame

# The shares of the errors whose bounds are kept. Between and beyond them, bounds go as a normal distribution's do.
LEVELS = (0.25, 0.5, 0.68, 0.8, 0.9, 0.95, 0.99)
# A fit checks its intervals at this level on each fold, where they may cover so much more or less.
CHECKED_LEVEL, _TOLERATED = 0.9, 0.05


def doubt_about(coverage: Sequence[float], values: float = math.inf) -> str | None:
    """The text of a warning if intervals covered far more or less than CHECKED_LEVEL of some fold; else None.

    `coverage` has the share for each fold. Given the number of `values` in a fold, it excuses what chance explains.
    """
    by_chance = 3 * math.sqrt(CHECKED_LEVEL * (1 - CHECKED_LEVEL) / values)
    if all(abs(share - CHECKED_LEVEL) <= max(_TOLERATED, by_chance) for share in coverage):
        return None
    return (
        f"The intervals are rough: those for {CHECKED_LEVEL:.0%} of the values held {min(coverage):.0%} to "
        f"{max(coverage):.0%} of them in different parts of the held-out data. Expect the same on new data. A longer "
        "record in steady conditions makes them surer."
    )


def doubt_about_filled(filled: Facts | None) -> str | None:
    """The text of a warning if so many values were filled that the intervals may be too narrow; else None.

    At worst a filled value has no error at all, since it lacks the noise of a measured one.
    """
    share = max((facts["share"] for facts in (filled or {}).values()), default=0.0)
    at_worst = 2 * NormalDist().cdf(normal_bound(CHECKED_LEVEL) * math.sqrt(1 - share)) - 1
    if CHECKED_LEVEL - at_worst <= _TOLERATED:
        return None
    return (
        f"The intervals may be too narrow: {share:.0%} of the training values were filled, and so lack the noise of "
        f"measured ones. Those for {CHECKED_LEVEL:.0%} of the values may hold as few as {at_worst:.0%}. Check them "
        "against measured values that the fit has not seen."
    )


def checked_level(level: float) -> float:
    if not isinstance(level, numbers.Real) or not 0 < level < 1:
        raise BigDMDError(f"level must lie between 0 and 1, not be {level!r}. For 90% of the values, give 0.9.")
    return float(level)


def normal_bound(level: float) -> float:
    """The number of standard deviations within which this share of a normal distribution lies."""
    return -NormalDist().inv_cdf((1 - level) / 2)


def _at_level(bounds: np.ndarray, level: float) -> np.ndarray:
    """The bounds at any level, from those at LEVELS along the last axis."""
    known, wanted = [0, *map(normal_bound, LEVELS)], normal_bound(level)
    shares = [np.interp(wanted, known, unit) for unit in np.eye(len(known))[1:]]
    return np.asarray(bounds @ shares * max(1, wanted / known[-1]))


@dataclass(frozen=True, eq=False)
class ForecastErrors:
    """The size of a model's held-out errors at some `steps` ahead, which every array has along its first axis.

    Within the basis their covariance is F Fᴴ, where F is one of `factors`. Outside it, their mean squared norm is
    `missed`. `state_bounds` has the bounds at LEVELS in standard deviations, and `output_bounds` those of each output.
    None was tried past the step `longest`. `coverage` is what such intervals held of each part of the held-out data.
    """

    steps: np.ndarray
    factors: np.ndarray
    missed: np.ndarray
    state_bounds: np.ndarray
    output_bounds: np.ndarray
    longest: int
    coverage: list[float]

    def _shares(self, steps: np.ndarray) -> np.ndarray:
        """The weights, (known steps, steps), that interpolate between the known steps. NaN past the longest."""
        shares = np.array([np.interp(steps, self.steps, unit) for unit in np.eye(len(self.steps))])
        return np.where(steps <= self.longest, shares, np.nan)

    def of_states(self, frame: Frame, places: np.ndarray, level: float) -> Matrix:
        """Half the width of each state's interval, as a lazy (n, places). A place counts steps from the start."""
        used = slice(0, int(self.steps.searchsorted(places[-1])) + 1)
        shares = (_at_level(self.state_bounds, level)[:, None] ** 2 * self._shares(places))[used]
        factors = self.factors[used]
        squares = Elementwise(squared, Product(frame.vectors, Dense(np.hstack(list(factors)))))
        summing = np.vstack([np.repeat(np.eye(len(factors)), factors.shape[2], axis=0), self.missed[used]])
        variances = Product(join([squares, frame.missed_shares], 1), Dense(summing))
        return frame.unweighted(Elementwise(_root, Product(variances, Dense(shares))))

    def of_outputs(self, places: np.ndarray, level: float) -> np.ndarray:
        """Half the width of each output's interval, as (outputs, places).

        An output is computed with the step that starts from its state, so it has the error of one step further on.
        """
        return np.asarray(np.sqrt(_at_level(self.output_bounds, level).T ** 2 @ self._shares(places + 1)))


def squared(values: np.ndarray) -> np.ndarray:
    return np.asarray(np.abs(values) ** 2)


def _root(variances: np.ndarray) -> np.ndarray:
    return np.asarray(np.sqrt(variances.real))


def below(centre: np.ndarray, half_width: np.ndarray) -> np.ndarray:
    """The lower bounds. Complex values get the same interval for their real and their imaginary part."""
    return np.asarray(centre - half_width.real * (1 + 1j if np.iscomplexobj(centre) else 1))


def above(centre: np.ndarray, half_width: np.ndarray) -> np.ndarray:
    return below(centre, -half_width)
