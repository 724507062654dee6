"""Trials whose few rows stand for whole snapshots, with what the compression left out of them."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass

import numpy as np

from bigdmd.linalg.factorisation.gram import LeftVectors
from bigdmd.linalg.factorisation.householder import norm
from bigdmd.linalg.factorisation.leftover import random_combinations, unsampled_square, watched_rows
from bigdmd.linalg.factorisation.reductions import project
from bigdmd.linalg.matrix import Dense, Matrix, Product, Selection, Spans, adjoint, pick_rows
from bigdmd.selection.scoring.trials import MOST_VALUES, TrialReader

# The rows of the watched states are kept so small that they add nothing to an inner product.
_ASIDE = 2.0**-60


@dataclass(frozen=True)
class WholeReader(TrialReader):
    """A snapshot's rows are its first `size` coordinates, a sample of the rest, and the rest at a few watched states.

    So they give the inner products of whole snapshots, and `at_watched_states` their values at single points. A
    trial's `beyond` is the squared norm of any part that has no sample.
    """

    def at_watched_states(self, rows: np.ndarray) -> np.ndarray:
        """From all the rows along the last axis."""
        basis = self.watched_basis
        within = np.tensordot(rows[..., : self.size], basis[:, : self.size].T, 1)
        return np.asarray(within + rows[..., -len(basis) :] / _ASIDE)

    @functools.cached_property
    def watched_basis(self) -> np.ndarray:
        """(watched states, coordinates). Where those rows of the basis are not at hand, random ones stand in."""
        expansion, states = self.coordinates.expansion, self.folds.record.layout.size
        vectors, rows = expansion.vectors, watched_rows(states)
        if expansion.watched is not None:
            found = project(expansion.record.states.T, expansion.watched.T, self.job, "Measuring").T / expansion.values
        elif not isinstance(vectors, LeftVectors) and (vectors.nbytes <= MOST_VALUES or self.folds.validation):
            found = vectors.load()[rows] if vectors.nbytes <= MOST_VALUES else pick_rows(vectors, rows).load()
        else:
            found = np.random.default_rng(0).standard_normal((len(rows), expansion.rank)) / math.sqrt(states)
        return np.asarray(found @ self.coordinates.rotation)

    def _loaded(self, spans: Spans) -> tuple[np.ndarray, np.ndarray]:
        expansion, size = self.coordinates.expansion, self.size
        weak = expansion.rank - size
        mixing = random_combinations(np.ones(weak), 3).T if weak else np.zeros((0, 0))
        # One product gives the first coordinates, a sample of the weaker ones, and those at the watched states.
        of_weak = np.pad(np.vstack([mixing, self.watched_basis[:, size:]]), ((0, 0), (size, 0)))
        turning = Dense(np.vstack([np.eye(size, expansion.rank), of_weak]))
        rows = Selection(Product(turning, self.coordinates.compressed(expansion.rank)), spans).load()
        kept, weak_at_watched = np.split(rows, [size + len(mixing)])
        lost = Selection(expansion.leftover.rows, spans).load() if expansion.leftover else kept[:0]
        unsampled = unsampled_square(expansion.lost, expansion.leftover) / expansion.record.states.shape[1]
        if expansion.watched is None:
            rest = weak_at_watched + self._like_lost(lost, unsampled, seed=spans[0].start)
        else:
            rest = (
                self._centred(Selection(expansion.watched, spans).load()) - self.watched_basis[:, :size] @ kept[:size]
            )
        return np.vstack([kept, lost, _ASIDE * rest]), np.full(kept.shape[1], unsampled)

    def _like_lost(self, sample: np.ndarray, unsampled: float, seed: int) -> np.ndarray:
        """A stand-in for what was lost at the watched states: mixtures of its `sample`, and noise for the rest."""
        count, states = len(self.watched_basis), self.folds.record.layout.size
        mixtures = np.random.default_rng(1).standard_normal((count, len(sample))) @ sample
        noise = math.sqrt(unsampled) * np.random.default_rng(seed).standard_normal(mixtures.shape)
        return np.asarray((mixtures + noise) / math.sqrt(states))

    def _centred(self, watched: np.ndarray) -> np.ndarray:
        mean, rotation = self.coordinates.mean, self.coordinates.rotation
        return watched if mean is None else watched - self.watched_basis @ (adjoint(rotation) @ mean)

    def _projected(self, raw: Matrix) -> tuple[np.ndarray, np.ndarray]:
        """Validation snapshots are at hand, so some of their rows are the sample."""
        encoded, outside = super()._projected(raw)
        frame, states = self.coordinates.frame(self.size), raw.shape[0]
        rest = np.zeros((len(self.watched_basis), raw.shape[1]))
        if outside.any():
            rest = pick_rows(frame.centred(raw), watched_rows(states)).load()
            rest = rest - self.watched_basis[:, : self.size] @ encoded
        if not (size := norm(rest)):
            return np.vstack([encoded, rest]), outside
        return np.vstack([encoded, rest * (math.sqrt(outside.sum()) / size), _ASIDE * rest]), np.zeros(len(outside))
