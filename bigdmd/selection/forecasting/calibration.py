"""From the errors of held-out forecasts to the bounds that a model's intervals are made of."""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from bigdmd.linalg.factorisation.householder import dense_svd
from bigdmd.linalg.factorisation.reductions import stack_triangles
from bigdmd.linalg.spacing import widening_steps
from bigdmd.model.intervals import CHECKED_LEVEL, LEVELS, ForecastErrors, normal_bound
from bigdmd.selection import tuning
from bigdmd.selection.forecasting.forecasts import Forecasts
from bigdmd.selection.forecasting.whole_snapshots import WholeReader
from bigdmd.selection.scoring.trials import squared_norms


class _Errors(NamedTuple):
    """Within the basis, as a squared norm outside it, at the watched states, and in the outputs.

    The first axis has the forecasts and, until they are pooled, the second has the blends.
    """

    within: np.ndarray
    outside: np.ndarray
    watched: np.ndarray
    outputs: np.ndarray


def _pooled(parts: Iterable[_Errors], blend: int) -> _Errors:
    return _Errors(*(np.concatenate([each[:, blend] for each in alike]) for alike in zip(*parts, strict=True)))


class Calibration:
    """Gathers the errors of some blends of a model with `rank` coordinates, by bands of steps that widen."""

    def __init__(self, reader: WholeReader, rank: int) -> None:
        self.reader, self.rank = reader, rank
        self._bands: dict[tuple[int, int], dict[int, _Errors]] = defaultdict(dict)
        # Of the snapshots outside the basis: the sums of squares at each watched state, and over all states.
        self._missed_at_watched, self._missed = np.zeros(1), 0.0

    def add(self, found: Forecasts, weights: np.ndarray, counted: np.ndarray) -> None:
        """`weights` is (blends, steps, terms), and `counted` (starts, steps) marks the forecasts to take."""
        rng, outside = np.random.default_rng(0), found.latest[:, 0].copy()
        outside[:, : self.rank] = 0
        self._missed_at_watched = self._missed_at_watched + squared_norms(self.reader.at_watched_states(outside).T)
        self._missed += np.sum(squared_norms(outside) + found.unsampled)
        most_kept = max(tuning.FEWEST_KEPT, tuning.KEPT_VALUES // max(self.rank, found.output_errors.shape[-1]))
        for first, last in _bands(int(found.steps[0]), int(found.steps[-1])):
            band = slice(first - found.steps[0], last + 1 - found.steps[0])
            if not len(places := np.flatnonzero(counted[:, band])):
                continue
            kept = rng.choice(places, min(len(places), most_kept), replace=False)
            starts, steps = kept // (last + 1 - first), band.start + kept % (last + 1 - first)
            own = weights[:, steps].swapaxes(0, 1)
            errors = found.truth[starts, steps, None] - own[..., :1] * found.model[starts, steps, None]
            noise = np.full(own.shape[:2], found.unsampled)
            if own[..., 1:].any():
                errors -= own[..., 1:] @ found.latest[starts]
                noise *= (1 + np.sum(own[..., 1::2] ** 2, axis=-1)) * (last > 0)
            of_outputs = found.output_errors[starts, steps, None]  # the same for every blend
            self._bands[first, last][found.part] = _Errors(
                errors[..., : self.rank].copy(),
                squared_norms(errors[..., self.rank :]) + noise,
                self.reader.at_watched_states(errors),
                np.broadcast_to(of_outputs, (*errors.shape[:2], of_outputs.shape[-1])),
            )

    def _spreads(self, errors: _Errors) -> np.ndarray:
        """The standard deviation that an interval will assume at each watched state. Bounds make up for its faults."""
        within = squared_norms(self.reader.watched_basis[:, : self.rank] @ errors.within.T) / len(errors.within)
        shares = self._missed_at_watched / (self._missed or 1)
        return np.asarray(np.sqrt(within + errors.outside.mean() * shares))

    def result(self, blend: int, coverage: list[float]) -> ForecastErrors:
        """Of the blend with this index."""
        bands, kept = sorted(self._bands), min(self.rank, tuning.ERROR_DIRECTIONS)
        factors, missed, state_bounds, output_bounds = [], [], [], []
        for band in bands:
            errors = _pooled(self._bands[band].values(), blend)
            factor, rest = _covariance_factor(errors.within, kept)
            factors.append(factor)
            missed.append(errors.outside.mean() + rest)
            state_bounds.append(_standard_bounds(errors.watched, self._spreads(errors), LEVELS))
            output_bounds.append(_quantiles(_sizes(errors.outputs), LEVELS).T)
        return ForecastErrors(
            np.mean(bands, axis=1),
            np.array(factors),
            np.array(missed),
            np.array(state_bounds),
            np.array(output_bounds),
            longest=bands[-1][1],
            coverage=coverage,
        )

    def coverage(self, blend: int) -> list[float]:
        """For each part, the share of its errors that lie within intervals of CHECKED_LEVEL made from the others.

        They are the errors of the outputs, if there are any.
        """
        shares = defaultdict(list)
        for (_, last), parts in self._bands.items():
            for part in parts if last and len(parts) > 1 else ():
                own = _pooled([parts[part]], blend)
                others = _pooled((errors for other, errors in parts.items() if other != part), blend)
                if own.outputs.size:
                    found, bounds = own.outputs, _quantiles(_sizes(others.outputs), [CHECKED_LEVEL])[0]
                else:
                    spreads = self._spreads(others)
                    found, bounds = own.watched, spreads * _standard_bounds(others.watched, spreads, [CHECKED_LEVEL])
                if bounds.any():
                    shares[part].append(np.mean((_sizes(found) <= bounds)[:, bounds > 0]))
        return [float(np.mean(shares[part])) for part in sorted(shares)]


def _covariance_factor(errors: np.ndarray, columns: int) -> tuple[np.ndarray, float]:
    """With so many columns, of errors that are rows; and the mean square of what it leaves out."""
    scaled = errors / math.sqrt(len(errors))
    if columns == errors.shape[1]:
        factor, rest = stack_triangles([scaled]).T, 0.0
    else:
        vectors, values, _ = dense_svd(scaled.T)
        factor, rest = (vectors * values)[:, :columns], float(np.sum(values[columns:] ** 2))
    return np.hstack([factor, np.zeros((len(factor), columns - factor.shape[1]))]), rest


def _bands(first: int, last: int) -> Iterator[tuple[int, int]]:
    """The first and last step of each. They end at 0, 1, 2, 3, 4, 6, 8, 12, 16, …"""
    ends = {0, last, *widening_steps(last)}
    for before, end in itertools.pairwise([first - 1, *sorted(end for end in ends if first <= end)]):
        yield before + 1, end


def _standard_bounds(errors: np.ndarray, spreads: np.ndarray, levels: Sequence[float]) -> np.ndarray:
    """The bounds on these shares of the errors, in units of each column's spread."""
    standard = errors[:, spreads > 0] / spreads[spreads > 0]
    return _quantiles(_sizes(standard).ravel(), levels) if standard.size else np.array(list(map(normal_bound, levels)))


def _quantiles(sizes: np.ndarray, levels: Sequence[float]) -> np.ndarray:
    """Along the first axis: the values that a further one stays under with at least these chances, if any does."""
    places = np.ceil(np.multiply(levels, len(sizes) + 1)).astype(int)
    return np.asarray(np.sort(sizes, axis=0)[np.minimum(places, len(sizes)) - 1])


def _sizes(errors: np.ndarray) -> np.ndarray:
    """The real and the imaginary part of a complex error count as two."""
    return np.abs(np.vstack([errors.real, errors.imag]) if np.iscomplexobj(errors) else errors)
