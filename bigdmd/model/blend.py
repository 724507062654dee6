"""Forecasts that also draw on the latest snapshots at full size, since those hold what the basis misses."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass

import numpy as np

from bigdmd.linalg.matrix import Matrix, join
from bigdmd.model.frame import Frame

# Four snapshots give the value and three derivatives. More gain little, and cost a read each.
LATEST = 4


@dataclass(frozen=True, eq=False)
class Blend:
    """About the mean, x̂(k+h) = α P ẑ(k+h) + Σ aᵢ x(k−i) + Σ bᵢ P z(k−i), where P z is a snapshot within the basis.

    `weights[m − 1, h]` is [α, a₀, b₀, a₁, b₁, …] for a history of m snapshots. The last h stands for all later ones.
    """

    weights: np.ndarray

    def at(self, snapshots: int | np.ndarray, steps: int | np.ndarray) -> np.ndarray:
        """The weights along the last axis, for a history of so many snapshots and so many steps ahead."""
        return np.asarray(self.weights[np.minimum(snapshots, LATEST) - 1, np.minimum(steps, self.weights.shape[1] - 1)])

    def of_run(
        self, frame: Frame, reduced: np.ndarray, latest: Matrix, encoded: np.ndarray
    ) -> tuple[Frame, np.ndarray]:
        """A frame whose vectors go on with the `latest` snapshots, and the blended run in it.

        `latest` has the newest last, and `encoded` is their coordinates.
        """
        count = latest.shape[1]
        weights = self.at(count, np.arange(reduced.shape[1])).T
        of_snapshots, of_projections = weights[1::2][:count][::-1], weights[2::2][:count][::-1]
        within = weights[0] * frame.newest(reduced) + encoded @ of_projections
        wider = dataclasses.replace(frame, vectors=join([frame.vectors, frame.centred(latest)], 1), delays=None)
        return wider, np.vstack([within, of_snapshots])
