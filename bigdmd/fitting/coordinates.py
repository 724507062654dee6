"""Coordinates in which the reduced state is simply the first r rows.

Both methods turn the state by an isometry that puts the left singular vectors P of Xs first. Projecting
an operator on P is then a choice of rows of Ω, for every term alike.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from bigdmd.errors import BigDMDError
from bigdmd.fitting.expansion import Expansion
from bigdmd.linalg.blocks import Sweep
from bigdmd.linalg.factorisation.gram import LeftVectors, all_left_vectors
from bigdmd.linalg.factorisation.householder import dense_svd, norm
from bigdmd.linalg.factorisation.leftover import PROBES, joint_shares, random_combinations, shares_in, unsampled_square
from bigdmd.linalg.factorisation.one_read import staging_name
from bigdmd.linalg.factorisation.reductions import triangle
from bigdmd.linalg.matrix import Dense, Elementwise, Filled, Matrix, Product, adjoint, join
from bigdmd.linalg.stored import lasting, store_along_long_side
from bigdmd.model.frame import Frame
from bigdmd.runtime.job import Job

_LARGEST_SQUARED = math.sqrt(np.finfo(float).max)


@dataclass(frozen=True)
class Coordinates:
    """A compression with its basis rotated so that the left singular vectors of Xs come first.

    `rotation` holds those vectors in the compression's basis, and `mean` is the centre, if one is subtracted.
    `state_values` and `target_values` are the singular values of Xs and of Γ.
    """

    expansion: Expansion
    rotation: np.ndarray
    mean: np.ndarray | None
    state_values: np.ndarray
    target_values: np.ndarray

    @classmethod
    def of(cls, expansion: Expansion, center: bool, job: Job) -> Coordinates:
        record, states, size = expansion.record, expansion.coefficients, expansion.rank
        mean = None
        if center:
            mean = mean_column(states, job)
            states = Elementwise(np.subtract, states, Dense(mean))
        targets = join([record.after(states), record.before(record.outputs)], 0)
        factor = triangle(targets.T, job, "Finding the basis").T
        if np.abs(factor[size:]).max(initial=0) > _LARGEST_SQUARED:
            raise BigDMDError("The outputs are so large that their squares overflow. Rescale them, or mend a fault.")
        with job.all_cores(size**3):
            rotation, state_values = all_left_vectors(factor[:size, :size], expansion.tolerance)
        target_values = np.linalg.svd(factor, compute_uv=False) if len(factor) > size else state_values
        coordinates = cls(expansion, rotation, mean, state_values, target_values)
        if not coordinates.numerical_rank:
            cause = "do not vary in time" if center else "are all zero after the first snapshot"
            raise BigDMDError(f"The states {cause}, so there is nothing to fit.")
        return coordinates

    @property
    def numerical_rank(self) -> int:
        expansion = self.expansion
        return int(np.sum(self.state_values > expansion.tolerance * expansion.values[0]))

    def rank_at(self, tolerance: float) -> int:
        """The rank at a relative cut: that of Γ, as in the paper, or of Xs if outputs in large units hide states."""
        counts = (np.sum(values > tolerance * values[0]) for values in (self.state_values, self.target_values))
        return min(int(max(counts)), self.numerical_rank)

    def frame(self, rank: int) -> Frame:
        expansion = self.expansion
        mean = None if self.mean is None else Product(expansion.vectors, Dense(self.mean))
        vectors = Product(expansion.vectors, Dense(np.ascontiguousarray(self.rotation[:, :rank])))
        return Frame(expansion.record.layout, vectors, mean, expansion.multiplier)

    def lasting_frame(self, rank: int, job: Job, *, with_missed: bool) -> Frame:
        """A `frame` that depends neither on the raw data nor on a cluster.

        With `with_missed`, it also estimates how much of each row of the data the basis misses.
        """
        frame = self._computed_frame(rank, job, with_missed)
        names = ("vectors", "mean", "multiplier", "missed")
        kept: dict[str, Any] = {name: lasting(matrix, job, name) for name in names if (matrix := getattr(frame, name))}
        return dataclasses.replace(frame, **kept)

    def _computed_frame(self, rank: int, job: Job, with_missed: bool) -> Frame:
        frame, vectors = self.frame(rank), self.expansion.vectors
        is_deferred, probes = isinstance(vectors, LeftVectors), np.zeros((len(self.rotation), 0))
        if with_missed:  # each is one more column to compute in the second read, if that is still to come
            probes = self._probes_past(rank, PROBES if is_deferred else len(self.rotation))
        weak: Matrix = Product(vectors, Dense(probes))
        if isinstance(vectors, LeftVectors):
            wanted = np.hstack([self.rotation[:, :rank], *([] if self.mean is None else [self.mean]), probes])
            job.scratch.drop("basis")  # an unfinished fit's may be of other coordinates
            found = vectors.computed(wanted, rank, job, "basis", "Finding the basis")
            job.scratch.drop(staging_name("states"))
            first_probe = wanted.shape[1] - probes.shape[1]
            mean = None if self.mean is None else found[:, rank:first_probe]
            weak = found[:, first_probe:]
            frame = dataclasses.replace(frame, vectors=found[:, :rank], mean=mean)
        if not with_missed:
            return frame
        leftover = None if is_deferred else self.expansion.leftover
        parts = [(shares_in(weak, norm(probes)), norm(probes))] if probes.size else []
        parts += [(leftover.shares, leftover.norm)] if leftover else []
        if not any(size for _, size in parts):
            return frame
        rows = vectors.shape[0]  # what has no sample is shared evenly
        parts.append((Filled((rows, 1), 1 / rows), math.sqrt(unsampled_square(self.expansion.lost, leftover))))
        shares, sizes = zip(*parts, strict=True)
        return dataclasses.replace(frame, missed=joint_shares(list(shares), sizes))

    def _probes_past(self, rank: int, most: int) -> np.ndarray:
        """Up to `most` combinations of the basis that together have the covariance of the coordinates past `rank`."""
        sizes = self.state_values[rank:]
        mixing = np.diag(sizes) if len(sizes) <= most else random_combinations(sizes, 0, most)
        return np.asarray(self.rotation[:, rank : rank + len(sizes)] @ mixing)

    def turned(self, basis: np.ndarray, values: np.ndarray) -> Coordinates:
        """A copy whose first coordinates are rotated to an orthonormal `basis`, with these singular `values`."""
        size = len(basis)
        rotation = np.hstack([self.rotation[:, :size] @ basis, self.rotation[:, size:]])
        return dataclasses.replace(self, rotation=rotation, state_values=np.append(values, self.state_values[size:]))

    def compressed(self, size: int) -> Matrix:
        """The first `size` coordinates of every snapshot."""
        turn = adjoint(self.rotation[:, :size])
        states = Product(Dense(turn * self.expansion.values), self.expansion.record.states)
        return states if self.mean is None else Elementwise(np.subtract, states, Dense(turn @ self.mean))

    def average(self, size: int, job: Job) -> np.ndarray:
        """The mean of the first `size` coordinates over all snapshots."""
        return mean_column(self.compressed(size), job)[:, 0] if self.mean is None else np.zeros(size)

    def cut_level(self, size: int) -> float:
        """About the largest singular value that the first `size` coordinates leave out."""
        expansion = self.expansion
        levels = [min(expansion.lost, expansion.values[-1]), expansion.tolerance * expansion.values[0]]
        return float(max(*levels, *self.state_values[size : size + 1]))

    def error_with(self, size: int) -> float:
        """The relative error of the compression if only `size` coordinates are kept."""
        return self.left_out(size) / math.hypot(self.expansion.lost, norm(self.expansion.values))

    def left_out(self, size: int) -> float:
        """The norm of what the data have outside the first `size` coordinates."""
        expansion, turn = self.expansion, adjoint(self.rotation[:, size:])
        dropped = norm(turn * expansion.values)
        if expansion.resampling is not None:
            dropped = norm(self.state_values[size:])
        elif self.mean is not None:  # the mean is kept whole
            centre = math.sqrt(expansion.record.states.shape[1]) * norm(turn @ self.mean)
            dropped = max(math.sqrt(max(0.0, (dropped - centre) * (dropped + centre))), norm(self.state_values[size:]))
        return math.hypot(dropped, expansion.lost)

    def full_size(self, states: Matrix, rank: int, job: Job) -> Matrix:
        """All n coordinates of the raw `states`: Pᴴx, then the rest of x under the reflection that takes P there."""
        frame = self.frame(rank)
        if frame.mean is not None:
            states = Elementwise(np.subtract, states, frame.mean)
        reduced = self.compressed(rank)
        if rank == states.shape[0]:
            return reduced
        # With the top block of P as left·sizes·right, the reflector is Y = P rightᴴ leftᴴ + [I; 0].
        left, sizes, right = dense_svd(frame.vectors[:rank, :].load())
        inverse = adjoint(right) / (1 + sizes)
        mixing = np.hstack([inverse @ right, inverse @ adjoint(left)])
        top = store_along_long_side(states[:rank, :], job, "fit/top-rows")
        shift = Product(frame.vectors[rank:, :], Product(Dense(mixing), join([reduced, top], 0)))
        return join([reduced, Elementwise(np.subtract, states[rank:, :], shift)], 0)


def mean_column(matrix: Matrix, job: Job) -> np.ndarray:
    sums = Sweep(matrix, job).run("Centring", functools.partial(_row_sums, matrix.shape[0]), sum)
    return np.asarray(sums[:, None] / matrix.shape[1])


def _row_sums(height: int, block: np.ndarray, rows: slice, columns: slice) -> np.ndarray:
    sums = np.zeros(height, block.dtype)
    sums[rows] = block.sum(axis=1)
    return sums
