"""The errors of held-out forecasts at each step ahead, and the blend with the latest snapshots that lessens them.

All follows from the inner products of the model's forecast, the latest snapshots, their projections and the truth.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bigdmd.model.blend import LATEST, Blend
from bigdmd.selection import tuning
from bigdmd.selection.forecasts import Forecasts
from bigdmd.selection.trials import squared_norms

TERMS = 1 + 2 * LATEST
MODEL_ALONE, LAST_SNAPSHOT = np.eye(TERMS)[:2]
# Terms that repeat others to this share of their squares add nothing but rounding.
_ROUNDING = 1e-12


class Moments:
    """For each part of the held-out data and each step ahead, means over the starts.

    `gram` is that of a blend's terms, with the model's error in place of the truth as the last, so that a small error
    keeps its digits. `squares` has the squared errors of the model "alone", of guessing the "mean", of repeating the
    "last" snapshot, and of guessing "zero".
    """

    def __init__(self, parts: int, longest: int, mean: np.ndarray) -> None:
        self.mean, self.gram = mean, np.zeros((parts, longest + 1, TERMS + 1, TERMS + 1))
        self.squares = {name: np.zeros((parts, longest + 1)) for name in ("alone", "mean", "last", "zero")}
        self.counts = np.zeros((parts, longest + 1))

    def add(self, found: Forecasts) -> None:
        at, truth, latest = (found.part, found.steps), found.truth, found.latest
        counts = found.valid.sum(axis=0)
        ends, shares = (
            {0: found.model, -1: truth - found.model},
            found.blendable / np.maximum(found.blendable.sum(axis=0), 1),
        )
        gram, across = np.zeros((len(found.steps), TERMS + 1, TERMS + 1)), latest.conj().swapaxes(1, 2)
        gram[:, 1:-1, 1:-1] = np.tensordot(shares, (latest @ across).real, (0, 0))
        for index, term in ends.items():
            gram[:, index, 1:-1] = gram[:, 1:-1, index] = np.einsum("ns,nsi->si", shares, (term @ across).real)
            for other, with_it in ends.items():
                gram[:, index, other] = np.sum(shares * np.vecdot(term, with_it).real, axis=0)
        # What was not sampled is taken for white noise, which no blend will then extrapolate.
        whole = np.arange(1, TERMS + 1, 2)
        gram[:, whole, whole] += found.unsampled
        self.gram[at], self.counts[at] = gram * (counts > 0)[:, None, None], counts
        mean = np.pad(self.mean, (0, truth.shape[-1] - len(self.mean)))
        errors = {"alone": ends[-1], "mean": truth - mean, "last": truth - latest[:, :1], "zero": truth}
        for name, each in errors.items():
            squares = squared_norms(each) + found.unsampled * (2 if name == "last" else 1)
            self.squares[name][at] = np.sum(squares * found.valid, axis=0) / np.maximum(counts, 1)

    def squared_errors(self, weights: np.ndarray) -> np.ndarray:
        """(parts, steps), of a blend with these weights along the last axis."""
        change = np.broadcast_to(MODEL_ALONE - weights, (*self.counts.shape, TERMS))
        combination = np.concatenate([change, np.ones((*self.counts.shape, 1))], axis=-1)
        return np.asarray(np.maximum(np.einsum("psi,psij,psj->ps", combination, self.gram, combination), 0))

    def pooled(self, squares: np.ndarray) -> np.ndarray:
        """For each step, the root of the mean over all the parts' starts."""
        return np.asarray(np.sqrt(np.average(squares, axis=0, weights=self.counts)))

    def best_weights(self, snapshots: int) -> np.ndarray:
        """(steps, TERMS) on all the parts, with so many of the latest snapshots."""
        return _least_squares(self.gram.sum(axis=0), snapshots)

    def crossed_errors(self, snapshots: int) -> np.ndarray:
        """The squared errors of each part, with the weights that are best on the others."""
        others = [np.delete(self.gram, part, axis=0).sum(axis=0) for part in range(len(self.gram))]
        return self.squared_errors(_least_squares(np.array(others), snapshots))


def _least_squares(gram: np.ndarray, snapshots: int) -> np.ndarray:
    """The weights along the last axis. The model's stays between 0 and 1, since a fold's model is not the final one."""
    terms = slice(1, 1 + 2 * snapshots)
    own = gram[..., terms, terms]
    level = _ROUNDING * np.trace(own, axis1=-2, axis2=-1)[..., None, None] + np.finfo(float).tiny
    # What the snapshots explain of the model's forecast and of its error, and the inner products of the rest.
    explained = np.linalg.solve(own + level * np.eye(2 * snapshots), gram[..., terms, ::TERMS])
    rest = gram[..., ::TERMS, ::TERMS] - gram[..., ::TERMS, terms] @ explained
    room = np.maximum(rest[..., 0, 0], _ROUNDING * gram[..., 0, 0] + np.finfo(float).tiny)
    taken_off = np.clip(-rest[..., 0, 1], 0, room) / room
    weights = np.zeros((*gram.shape[:-2], TERMS))
    weights[..., 0], weights[..., terms] = 1 - taken_off, explained[..., 1] + taken_off[..., None] * explained[..., 0]
    return weights


class Blending(NamedTuple):
    """`errors` is the root mean square of the forecast's error at each step, with the `blend` if there is one."""

    blend: Blend | None
    errors: np.ndarray


def best_blend(moments: Moments) -> Blending:
    """A blend is taken if, within the first steps, the snapshots clearly help on every part of the held-out data.

    They are used for as long as they help at all. From then on, the model's forecast only fades toward the mean.
    """
    alone, blended = moments.squared_errors(MODEL_ALONE), moments.crossed_errors(LATEST)
    faded = moments.crossed_errors(0)
    without, with_them = np.sqrt(np.minimum(alone, faded)), np.sqrt(blended)
    is_clear = (tuning.NEARLY * with_them < without) & (
        without - with_them > tuning.SLIGHT * moments.squares["mean"] ** 0.5
    )
    clear_steps = 1 + np.flatnonzero(is_clear.all(axis=0)[1 : tuning.STARTS + 1])
    if not len(clear_steps):
        return Blending(None, moments.pooled(moments.squares["alone"]))
    steps = np.arange(alone.shape[1])
    is_past = (moments.pooled(blended) >= moments.pooled(without**2)) & (steps > clear_steps[-1])
    is_used = np.cumsum(is_past) == 0
    fading = moments.best_weights(0)
    weights = np.array([np.where(is_used[:, None], moments.best_weights(m + 1), fading) for m in range(LATEST)])
    weights[:, 0] = LAST_SNAPSHOT
    beyond = np.broadcast_to(fading[len(steps) // 2 :].mean(axis=0), (LATEST, 1, TERMS))
    return Blending(Blend(np.hstack([weights, beyond])), moments.pooled(np.where(is_used, blended, faded)))
