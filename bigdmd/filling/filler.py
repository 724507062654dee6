"""One way to fill a block of the data: a fit to some vectors, plus an interpolation in time of what that leaves."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bigdmd.filling.in_time import Interpolation, Timeline
from bigdmd.filling.low_rank import Vectors
from bigdmd.linalg.matrix import working_dtype


@dataclass(frozen=True)
class Units:
    """The centre and the scale of each row, as column vectors.

    Without centres, the mean of its known values is used.
    """

    centres: np.ndarray | None = None
    scales: np.ndarray | None = None

    def standardised(self, block: np.ndarray, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The block centred and scaled with zero in its holes, and the centres that were used.

        `places` are the flat indices of the holes, in rising order.
        """
        values, (height, width) = np.array(block, working_dtype(block.dtype), order="C"), block.shape
        values.put(places, 0)  # several times faster than with the mask, if the holes are scattered
        centres = self.centres
        if centres is None:
            known = width - np.diff(places.searchsorted(width * np.arange(height + 1)))
            centres = (values.sum(axis=1) / known)[:, None]
        values -= centres
        values.put(places, 0)
        if self.scales is not None:
            values /= self.scales
        return values, centres


@dataclass(frozen=True)
class Filler:
    """Fills holes by a fit to `vectors`, plus an interpolation in time of what that leaves.

    The vectors run along time, and each row is fitted to them and a constant. Or, given the rows' `offsets`, each
    snapshot is fitted less those. A snapshot with no known value cannot be fitted, so `bridge` then interpolates
    the snapshots' coefficients. `rest` interpolates what the vectors leave; with None, that is taken to be noise.
    """

    rest: Interpolation | None
    vectors: Vectors | None = None
    offsets: np.ndarray | None = None
    bridge: Interpolation = Interpolation()  # noqa: RUF009  (it is frozen)

    def low_rank_part(self, values: np.ndarray, holes: np.ndarray, timeline: Timeline) -> np.ndarray:
        if self.vectors is None:
            return np.zeros_like(values)
        if self.offsets is None:
            vectors = self.vectors.with_constant()
            return np.asarray(vectors.coefficients(values, ~holes) @ vectors.rows)
        coefficients = self.vectors.coefficients(np.where(holes, 0, values - self.offsets).T, ~holes.T).T
        if (is_empty := holes.all(axis=0)).any():
            coefficients = self.bridge(coefficients, np.broadcast_to(is_empty, coefficients.shape), timeline)
        return np.asarray(self.vectors.rows.T @ coefficients + self.offsets)

    def estimate(self, values: np.ndarray, holes: np.ndarray, timeline: Timeline) -> np.ndarray:
        """An estimate of standardised values, of which only the part in the holes is of use."""
        if self.vectors is None and self.rest is not None:
            return self.rest(values, holes, timeline)
        estimate = self.low_rank_part(values, holes, timeline)
        if self.rest is not None:
            estimate += self.rest(values - estimate, holes, timeline)
        return estimate

    def fill(self, block: np.ndarray, timeline: Timeline, units: Units) -> None:
        """Replace the block's NaN, in place."""
        holes = np.isnan(block)
        if not len(places := np.flatnonzero(holes)):
            return
        values, centres = units.standardised(block, places)
        estimate = self.estimate(values, holes, timeline)
        if units.scales is not None:
            estimate *= units.scales
        estimate += centres
        block.put(places, estimate.take(places))

    def __str__(self) -> str:
        parts = [] if self.rest is None else [str(self.rest)]
        if self.vectors is not None:
            count = len(self.vectors.rows)
            parts.insert(0, f"a fit to {count} vector{'s' * (count > 1)}")
        return " and ".join(parts) or "each row's mean"
