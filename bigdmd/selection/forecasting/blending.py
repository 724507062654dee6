"""The errors of held-out forecasts at each step ahead, and the blend with the latest snapshots that lessens them.

All follows from the inner products of the model's forecast, the latest snapshots, their projections and the truth.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from bigdmd.model.blend import LATEST, Blend, differencing
from bigdmd.selection import tuning
from bigdmd.selection.forecasting.forecasts import Forecasts
from bigdmd.selection.scoring.trials import squared_norms

TERMS = 1 + 2 * LATEST
MODEL_ALONE, LAST_SNAPSHOT = np.eye(TERMS)[:2]
# Terms that repeat others to this share of their squares add nothing but rounding.
_ROUNDING = 1e-12


class Moments:
    """For each part of the held-out data and each step ahead, means over the starts.

    `gram` is that of a blend's terms, with the model's error in place of the truth as the last, so that a small error
    keeps its digits. `squares` has the squared errors of the model "alone", of guessing the "mean", of repeating the
    "last" snapshot, and of guessing "zero". `roughness` is a blend's.
    """

    def __init__(self, parts: int, longest: int, mean: np.ndarray) -> None:
        self.mean, self.gram = mean, np.zeros((parts, longest + 1, TERMS + 1, TERMS + 1))
        self.squares = {name: np.zeros((parts, longest + 1)) for name in ("alone", "mean", "last", "zero")}
        self.counts, self.roughness = np.zeros((parts, longest + 1)), np.zeros(LATEST)

    @property
    def may_gain(self) -> bool:
        """False as soon as the model alone is seen to have only small errors in the first steps of some part.

        On rough data, such as signals that drift, an error is not small if repeating the last snapshot does better.
        """
        first = slice(1, tuning.STARTS + 1)
        alone, mean, last = (self.squares[name][:, first] for name in ("alone", "mean", "last"))
        steps = min(2, last.shape[1])  # smooth data move twice as far in two steps as in one
        is_smooth = tuning.NEARLY * last[:, steps - 1, None] >= steps**2 * last[:, :1]
        is_behind = ~is_smooth & (alone > np.maximum(last, tuning.SLIGHT**2 * mean))
        is_small = (alone <= tuning.NO_SKILL**2 * mean) & ~is_behind
        return not (is_small & (self.counts[:, first] > 0)).all(axis=1).any()

    def add(self, found: Forecasts) -> None:
        at, truth, missed = (found.part, found.steps), found.truth, found.truth - found.model
        self.counts[at] = counts = found.valid.sum(axis=0)
        mean = np.pad(self.mean, (0, truth.shape[-1] - len(self.mean)))
        errors = {"alone": missed, "mean": truth - mean, "last": truth - found.latest[:, :1], "zero": truth}
        for name, each in errors.items():
            squares = squared_norms(each) + found.unsampled * (2 if name == "last" else 1)
            self.squares[name][at] = np.sum(squares * found.valid, axis=0) / np.maximum(counts, 1)
        if self.may_gain:
            self.gram[at] = _gram(found, missed) * (counts > 0)[:, None, None]
        if not found.steps[0]:  # the shortest runs have the most starts
            self.roughness = np.maximum(self.roughness, _roughness(found))

    def squared_errors(self, weights: np.ndarray) -> np.ndarray:
        """(parts, steps), of a blend with these weights along the last axis."""
        change = np.broadcast_to(MODEL_ALONE - weights, (*self.counts.shape, TERMS))
        combination = np.concatenate([change, np.ones((*self.counts.shape, 1))], axis=-1)
        return np.asarray(np.maximum(np.einsum("psi,psij,psj->ps", combination, self.gram, combination), 0))

    def pooled(self, squares: np.ndarray) -> np.ndarray:
        """For each step, the root of the mean over all the parts' starts."""
        return np.asarray(np.sqrt(np.average(squares, axis=0, weights=self.counts)))

    def best_weights(self, snapshots: int, *, without_each: bool = True) -> np.ndarray:
        """(1 + parts, steps, TERMS), with so many of the latest snapshots: on all the parts, then `without_each`."""
        used = np.append(np.arange(1 + 2 * snapshots), TERMS)
        sums = self.gram[..., used[:, None], used]
        sums *= self.counts[..., None, None]
        if not snapshots:  # the model's own weight changes slowly, so the steps from half to twice as far help find it
            running, steps = np.cumsum(sums, axis=1), np.arange(sums.shape[1])
            sums = running[:, np.minimum(2 * steps, steps[-1])] - running[:, steps // 2] + sums[:, steps // 2]
        weights = [_least_squares(sums.sum(axis=0))]
        for left_out in range(len(sums)) if without_each else ():
            is_kept = np.arange(len(sums)) != left_out
            weights.append(_least_squares(sums.sum(axis=0, where=is_kept[:, None, None, None])))
        return np.array(weights)


def _gram(found: Forecasts, missed: np.ndarray) -> np.ndarray:
    """(steps, terms + 1, terms + 1): the mean inner products of the terms, and of what the model `missed`."""
    shares, across = found.blendable / np.maximum(found.blendable.sum(axis=0), 1), found.latest.conj().swapaxes(1, 2)
    gram, ends = np.zeros((len(found.steps), TERMS + 1, TERMS + 1)), {0: found.model, -1: missed}
    gram[:, 1:-1, 1:-1] = np.tensordot(shares, (found.latest @ across).real, (0, 0))
    for index, term in ends.items():
        gram[:, index, 1:-1] = gram[:, 1:-1, index] = np.einsum("ns,nsi->si", shares, (term @ across).real)
        for other, with_it in ends.items():
            gram[:, index, other] = np.sum(shares * np.vecdot(term, with_it).real, axis=0)
    # What was not sampled is taken for white noise, which no blend will then extrapolate.
    whole = np.arange(1, TERMS + 1, 2)
    gram[:, whole, whole] += found.unsampled
    return gram


def _roughness(found: Forecasts) -> list[float]:
    """For 2, 3, … snapshots that end one step after a start, the largest norm of their highest difference."""
    snapshots, largest = np.concatenate([found.truth[:, 1:2], found.latest[:, ::2]], axis=1), []
    for count in range(2, LATEST + 2):
        weights, is_there = differencing(count), found.valid[:, 1] & snapshots[:, count - 1].any(axis=1)
        squares = squared_norms(weights @ snapshots[is_there, :count]) + found.unsampled * (weights @ weights)
        largest.append(math.sqrt(squares.max(initial=0)))
    return largest


def _least_squares(gram: np.ndarray) -> np.ndarray:
    """The weights along the last axis, from the inner products of the first terms and of the model's error.

    The model's weight stays between 0 and 1, since a fold's model is not the final one.
    """
    count = gram.shape[-1] - 1
    terms, ends = slice(1, count), slice(None, None, count)
    own = gram[..., terms, terms]
    level = _ROUNDING * np.trace(own, axis1=-2, axis2=-1)[..., None, None] + np.finfo(float).tiny
    # What the snapshots explain of the model's forecast and of its error, and the inner products of the rest.
    explained = np.linalg.solve(own + level * np.eye(count - 1), gram[..., terms, ends])
    rest = gram[..., ends, ends] - gram[..., ends, terms] @ explained
    room = np.maximum(rest[..., 0, 0], _ROUNDING * gram[..., 0, 0] + np.finfo(float).tiny)
    taken_off = np.clip(-rest[..., 0, 1], 0, room) / room
    weights = np.zeros((*gram.shape[:-2], TERMS))
    weights[..., 0], weights[..., terms] = 1 - taken_off, explained[..., 1] + taken_off[..., None] * explained[..., 0]
    return weights


class Blending(NamedTuple):
    """`errors` is the root mean square of the forecast's error at each step, with the `blend` if there is one."""

    blend: Blend | None
    errors: np.ndarray


def _fading_weights(moments: Moments) -> np.ndarray:
    """The best weights for the model alone, and zero from the step after which it does more harm than good.

    Far ahead they rest on few starts, and a small weight on a run that has drifted is worse than guessing the mean.
    """
    weights = moments.best_weights(0)
    with_model, without = (moments.pooled(moments.squared_errors(each)) for each in (weights[1:], np.zeros(TERMS)))
    gain_so_far = np.cumsum(without**2 - with_model**2)
    weights[:, 1 + gain_so_far.argmax() :] = 0
    return weights


def _steps_helped(moments: Moments, without: np.ndarray, with_them: np.ndarray) -> np.ndarray:
    """Those of the first steps at which the latest snapshots clearly help, from the errors by part and step.

    They must help on every part, and not slightly beside the fluctuation, so clean data keep the model's own forecast.
    But a model that is worse than repeating the last snapshot takes any clear gain over all the parts together.
    """
    is_worthwhile = without - with_them > tuning.NO_SKILL * moments.squares["mean"] ** 0.5
    helps_everywhere = np.all((tuning.NEARLY * with_them < without) & is_worthwhile, axis=0)
    of_model, of_blend, of_last = map(moments.pooled, (without**2, with_them**2, moments.squares["last"]))
    is_needed = tuning.NEARLY * np.maximum(of_last, of_blend) < of_model
    return 1 + np.flatnonzero((helps_everywhere | is_needed)[1 : tuning.STARTS + 1])


def best_blend(moments: Moments) -> Blending:
    """A blend is taken if the latest snapshots clearly help within the first steps.

    The snapshots are used for as long as they help, and fade out before that ends. From then on, the model's forecast
    only fades toward the mean. Each error is that of weights found without the part that they are tried on.
    """
    no_blend = Blending(None, moments.pooled(moments.squares["alone"]))
    if not moments.may_gain:
        return no_blend
    fading, full = _fading_weights(moments), moments.best_weights(LATEST)
    without = np.minimum(moments.squared_errors(MODEL_ALONE), moments.squared_errors(fading[1:])) ** 0.5
    with_them = moments.squared_errors(full[1:]) ** 0.5
    if not len(clear_steps := _steps_helped(moments, without, with_them)):
        return no_blend
    steps, share = np.arange(without.shape[1]), np.ones((without.shape[1], 1))
    is_past = (tuning.AS_GOOD * moments.pooled(with_them**2) >= moments.pooled(without**2)) & (steps > clear_steps[-1])
    if is_past.any():
        end = int(is_past.argmax())
        share[:, 0] = np.interp(steps, [max(clear_steps[-1], 0.75 * end), end], [1, 0])
    by_count = [*(moments.best_weights(count, without_each=False)[0] for count in range(1, LATEST)), full[0]]
    weights = share * np.array(by_count) + (1 - share) * fading[0]
    weights[:, 0] = LAST_SNAPSHOT
    errors = moments.pooled(moments.squared_errors(share * full[1:] + (1 - share) * fading[1:]))
    ever_after = np.broadcast_to(fading[0, -1], (LATEST, 1, TERMS))
    return Blending(Blend(np.hstack([weights, ever_after]), moments.roughness.tolist()), errors)
