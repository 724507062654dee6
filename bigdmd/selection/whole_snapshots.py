"""Trials whose few rows stand for whole snapshots, with what the compression left out of them."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass

import numpy as np

from bigdmd.linalg.gram import LeftVectors
from bigdmd.linalg.householder import norm
from bigdmd.linalg.leftover import PROBES, random_combinations, unsampled_square, watched_rows
from bigdmd.linalg.matrix import Dense, Filled, Matrix, Product, Selection, Spans, join, pick_rows
from bigdmd.linalg.reductions import project
from bigdmd.selection.trials import MOST_VALUES, TrialReader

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
        return np.asarray(rows[..., : self.size] @ basis[:, : self.size].T + rows[..., -len(basis) :] / _ASIDE)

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
        coordinates, expansion, size = self.coordinates, self.coordinates.expansion, self.size
        basis, columns, everything = (
            self.watched_basis,
            expansion.record.states.shape[1],
            coordinates.compressed(expansion.rank),
        )
        mixing = random_combinations(np.ones(expansion.rank - size), 3).T[: PROBES * (size < expansion.rank)]
        # One product gives the coordinates, and both samples of the weaker ones.
        turning = np.vstack(
            [np.eye(size, expansion.rank), np.pad(np.vstack([mixing, basis[:, size:]]), ((0, 0), (size, 0)))]
        )
        parts: list[Matrix] = [
            Product(Dense(turning), everything),
            expansion.leftover.rows if expansion.leftover else Filled((0, columns), 0),
        ]
        kept, watched, lost = np.split(Selection(join(parts, 0), spans).load(), [size + len(mixing), len(turning)])
        unsampled = unsampled_square(expansion.lost, expansion.leftover) / columns
        if expansion.watched is None:
            rng, states = np.random.default_rng(spans[0].start), expansion.record.layout.size
            noise = math.sqrt(unsampled) * rng.standard_normal(watched.shape)
            watched = watched + (
                np.random.default_rng(1).standard_normal((len(basis), len(lost))) @ lost + noise
            ) / math.sqrt(states)
        else:
            centre = 0 if coordinates.mean is None else basis @ (coordinates.rotation.conj().T @ coordinates.mean)
            watched = Selection(expansion.watched, spans).load() - centre - basis[:, :size] @ kept[:size]
        return np.vstack([kept, lost, _ASIDE * watched]), np.full(kept.shape[1], unsampled)

    def _projected(self, raw: Matrix) -> tuple[np.ndarray, np.ndarray]:
        """Validation snapshots are at hand, so some of their rows are the sample."""
        encoded, outside = super()._projected(raw)
        frame, states = self.coordinates.frame(self.size), raw.shape[0]
        rest = np.zeros((len(self.watched_basis), raw.shape[1]))
        if outside.any():
            rest = (
                pick_rows(frame.centred(raw), watched_rows(states)).load()
                - self.watched_basis[:, : self.size] @ encoded
            )
        if not (size := norm(rest)):
            return np.vstack([encoded, rest]), outside
        return np.vstack([encoded, rest * (math.sqrt(outside.sum()) / size), _ASIDE * rest]), np.zeros(len(outside))
