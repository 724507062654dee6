"""Forecasts that also draw on the latest snapshots at full size, since those hold what the basis misses."""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass

import numpy as np

from bigdmd.data.record import Record
from bigdmd.errors import warn
from bigdmd.linalg.factorisation.reductions import column_squares
from bigdmd.linalg.matrix import Dense, Matrix, Product, join
from bigdmd.model.frame import Frame
from bigdmd.runtime.job import Job

# Four snapshots give the value and three derivatives. More gain little, and cost a read each.
LATEST = 4
# One snapshot more than a blend takes tells noise from smooth change far better.
CHECKED_FOR_NOISE = LATEST + 1
# Data like the held-out ones may be rougher than the roughest of those, but not so many times.
_ROUGHER = 2


def differencing(snapshots: int) -> np.ndarray:
    """The weights of the highest difference of so many snapshots, such as [1, −2, 1]. Noise shows most in that."""
    return np.asarray(np.diff(np.eye(snapshots), snapshots - 1, axis=0)[0])


@dataclass(frozen=True, eq=False)
class Blend:
    """The weights with which a forecast is mixed with the latest snapshots of its history.

    About the mean, x̂(k+h) = α P ẑ(k+h) + Σ aᵢ x(k−i) + Σ bᵢ P z(k−i), where P z is a snapshot's projection on the
    basis. `weights[m − 1, h]` is [α, a₀, b₀, a₁, b₁, …] for a history of m snapshots, and the last h stands for all
    later ones. `roughness[m − 2]` is the largest norm of the highest difference of m held-out snapshots, if that is
    known.
    """

    weights: np.ndarray
    roughness: list[float] | None = None

    def at(self, snapshots: int | np.ndarray, steps: int | np.ndarray) -> np.ndarray:
        """The weights along the last axis, for a history of so many snapshots and so many steps ahead."""
        return np.asarray(self.weights[np.minimum(snapshots, LATEST) - 1, np.minimum(steps, self.weights.shape[1] - 1)])

    def of_run(self, frame: Frame, reduced: np.ndarray, latest: Matrix, job: Job) -> tuple[Frame, np.ndarray]:
        """A blended run, as a frame and the coordinates in it, so that the full-size states stay lazy.

        The frame's vectors are the basis followed by the `latest` snapshots, the newest last.
        """
        count = latest.shape[1]
        weights = self.at(count, np.arange(reduced.shape[1])).T
        of_snapshots, of_projections = weights[1::2][:count][::-1], weights[2::2][:count][::-1]
        within = weights[0] * frame.newest(reduced) + frame.encode(latest, job) @ of_projections
        wider = dataclasses.replace(frame, vectors=join([frame.vectors, frame.centred(latest)], 1), delays=None)
        return wider, np.vstack([within, of_snapshots])

    def warn_if_rough(self, history: Record, frame: Frame, steps: int, job: Job) -> None:
        """Warn if the history ends far rougher in time than the held-out data, and the blend amplifies that."""
        count = min(CHECKED_FOR_NOISE, history.segments[-1].columns)
        gain = np.linalg.norm(self.at(count, np.arange(steps + 1))[:, 1::2], axis=1).max()
        if self.roughness is None or count == 1 or gain <= _ROUGHER:
            return
        latest = frame.centred(history.states[:, -count:])
        found = math.sqrt(column_squares(Product(latest, Dense(differencing(count)[:, None])), job)[0])
        known = self.roughness[count - 2]
        if known > 0 and found > _ROUGHER * known:
            warn(
                f"The history's last {count} snapshots are {found / known:,.0f} times as rough in time as any held-out "
                f"ones, and the blend amplifies noise up to {gain:,.0f} times. So this forecast may be far off, and "
                "outside its intervals. Give blend=False (--no-blend), or fit on data as noisy as this history."
            )
