"""Spectral POD of a compression's coefficients: at each frequency, the SVD of the transforms of all segments.

The transforms at one frequency are the rows of a matrix, segments × directions. If it grows taller than wide, the
triangle of its QR takes its place, which has the same singular values and right vectors. So memory does not grow with
the record. If the triangles of all frequencies do not fit together, the coefficients are read once for each band.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from bigdmd.fitting.coordinates import mean_column
from bigdmd.fitting.expansion import Expansion
from bigdmd.linalg.blocks import BLOCK_BYTES, Part, even_cuts, group
from bigdmd.linalg.matrix import regular_cuts, spans_between
from bigdmd.runtime.job import Job
from bigdmd.runtime.memory import MB
from bigdmd.spectral.shortfall import Shortfall
from bigdmd.spectral.welch import Welch

_ITEM = np.dtype(complex).itemsize
_BATCH_BYTES, _MOST_BAND_BYTES = BLOCK_BYTES // 4, 64 * MB
# A batch as read and centred, its segments under the window, and their transforms before and after sorting.
_BATCH_COPIES = 5
# A merge has four triangles, their stack, and QR's copy of that. Others wait for it meanwhile.
_BAND_COPIES = 16
# Tasks that filled the room exactly would lose a thread as soon as the process grew a little.
_SHARE_OF_ROOM = 0.75


class Decomposition(NamedTuple):
    """The spectral POD at each frequency, with bounds on its errors.

    `total` (frequencies) and `energies` (frequencies × modes) are spectral densities. Their errors are the largest
    share of the true value that each may lack. `vectors` (frequencies × modes × directions) are the modes in the
    compression's basis.
    """

    total: np.ndarray
    total_errors: np.ndarray
    energies: np.ndarray
    energy_errors: np.ndarray
    vectors: np.ndarray

    @classmethod
    def of_zeros(cls, frequencies: int, modes: int, rank: int) -> Decomposition:
        total, energies = np.zeros(frequencies), np.zeros((frequencies, modes))
        return cls(total, total.copy(), energies, energies.copy(), np.zeros((frequencies, modes, rank), complex))

    def at(self, frequencies: slice | np.ndarray) -> Decomposition:
        """The decomposition at some of its frequencies, by index. A slice gives views."""
        return Decomposition(*(each[frequencies] for each in self))


def require_memory(welch: Welch, rank: int, count: int, modes: int, job: Job) -> int:
    """Refuse `count` segments of `rank` directions unless the narrowest band fits. Returns the result's bytes."""
    result_bytes = len(welch.frequencies) * modes * rank * _ITEM
    least = _batch_bytes(welch, rank) + max(_BATCH_BYTES, _BAND_COPIES * _triangle_bytes(rank, count))
    what = f"A spectrum of {rank:,} directions in segments of {welch.length:,} snapshots"
    remedy = "shorten `segment`, or compress with a lower `state_rank`"
    job.require(least, what, remedy)
    job.require_here(least + result_bytes, what, remedy)
    return result_bytes


def decompose(expansion: Expansion, welch: Welch, modes: int, job: Job) -> Decomposition:
    """The first `modes` modes at each frequency. Those that the data do not have are zero."""
    coefficients, rank = expansion.coefficients, expansion.rank
    count, size = welch.count(expansion.record), len(welch.frequencies)
    job.claim_here(require_memory(welch, rank, count, modes, job))
    found, shortfall = Decomposition.of_zeros(size, modes, rank), Shortfall(expansion, welch, count)
    mean, parts = mean_column(coefficients, job), _parts(expansion, welch, job)

    reading = coefficients.overhead + _batch_bytes(welch, rank)
    width = max(1, min(size, int(_band_bytes(reading, job) // _triangle_bytes(rank, count))))
    merging = _BAND_COPIES * width * _triangle_bytes(rank, count)
    for band in spans_between(regular_cuts(size, width)):
        (factors,) = job.map(
            "Transforming the segments",
            functools.partial(_factors_of, welch, mean, band),
            parts,
            reading + merging,
            merge=_stacked,
            local=not coefficients.portable,
            planned=True,
            well_conditioned=True,
        )
        shares = spans_between(even_cuts(len(factors), job.cores))
        fill = functools.partial(_fill_in, found.at(band), factors, welch.frequencies[band], shortfall)
        job.map("Finding the modes", fill, shares, merging / len(shares), local=True, planned=True)

    to_density = welch.to_density / count
    return found._replace(total=found.total * to_density, energies=found.energies * to_density[:, None])


def _band_bytes(reading: int, job: Job) -> float:
    """The room for a band's triangles, in a task that takes `reading` bytes besides.

    Each band transforms all the data anew, so where room is short it is better spent on one task than on many.
    """
    room = _SHARE_OF_ROOM * job.room
    threads = max(1, min(job.threads, room // (2 * reading)))
    return min(_MOST_BAND_BYTES, max(_BATCH_BYTES, room / threads - reading) / _BAND_COPIES)


def _triangle_bytes(rank: int, count: int) -> int:
    return min(rank, count) * rank * _ITEM


def _batch_size(welch: Welch, rank: int) -> int:
    """How many segments are read and transformed together."""
    return max(1, _BATCH_BYTES // (rank * welch.length * _ITEM))


def _batch_bytes(welch: Welch, rank: int) -> int:
    """The memory for one batch: its copies, and up to three batches of transforms that wait for a QR."""
    return _BATCH_COPIES * _batch_size(welch, rank) * rank * welch.length * _ITEM + 3 * _BATCH_BYTES


def _parts(expansion: Expansion, welch: Welch, job: Job) -> list[Part]:
    """For each task, its batches of segments. A batch lies within one trajectory."""
    coefficients, size = expansion.coefficients, _batch_size(welch, expansion.rank)
    rows, boxes = slice(0, expansion.rank), []
    for starts in welch.starts(expansion.record):
        for first in range(0, len(starts), size):
            batch = starts[first : first + size]
            boxes.append((rows, slice(batch[0], batch[-1] + welch.length)))
    # Where dask holds the coefficients, a task's share of them is in its memory whole.
    tasks = max(job.workers, job.fewest_tasks(coefficients.nbytes) if job.held else 1)
    return [Part.of(coefficients, each) for each in group(boxes, tasks)]


def _factors_of(welch: Welch, mean: np.ndarray, band: slice, part: Part) -> np.ndarray:
    """For each frequency of the band, the transforms of one task's segments, or their triangle."""
    pieces: list[np.ndarray] = []
    height, rank = 0, len(mean)
    for block in part.blocks():
        segments = sliding_window_view(block - mean, welch.length, axis=1)[:, :: welch.hop]
        transforms = welch.transform(segments)[..., band].T.copy()
        pieces.append(transforms)
        height += transforms.shape[1]
        # A QR is worth its overhead only for a tall and large stack.
        if height >= 3 * rank and height * transforms[:, 0].nbytes >= _BATCH_BYTES:
            pieces, height = [_stacked(pieces)], rank
    return _stacked(pieces)


def _stacked(pieces: list[np.ndarray]) -> np.ndarray:
    """For each frequency, the pieces on top of each other, or their triangle if that is smaller."""
    stack = np.concatenate(pieces, axis=1)
    return np.asarray(np.linalg.qr(stack, mode="r")) if stack.shape[1] > stack.shape[2] else stack


def _fill_in(
    band: Decomposition, all_factors: np.ndarray, frequencies: np.ndarray, shortfall: Shortfall, share: slice
) -> None:
    """Write one thread's share of a band, as sums over the segments that are not yet densities."""
    found, factors = band.at(share), all_factors[share]
    _, values, vectors = np.linalg.svd(factors, full_matrices=False)
    kept = min(found.energies.shape[1], values.shape[1])
    found.total[:] = np.sum(values**2, axis=1)
    found.energies[:, :kept] = values[:, :kept] ** 2
    found.vectors[:, :kept] = _with_fixed_phase(vectors[:, :kept])
    lacking = shortfall.of_energies(factors, frequencies[share], found.energies)
    found.energy_errors[:] = _share_lacking(found.energies, lacking, shortfall.rounding)
    found.total_errors[:] = _share_lacking(found.total, shortfall.of_total(factors), shortfall.rounding)


def _share_lacking(found: np.ndarray, lacking: np.ndarray, rounding: float) -> np.ndarray:
    """What may be lacking, as a share of the most that the true value can be. Zero if that is only rounding."""
    ceiling = found + lacking
    return np.asarray(np.divide(lacking, ceiling, out=np.zeros_like(found), where=ceiling > rounding))


def _with_fixed_phase(vectors: np.ndarray) -> np.ndarray:
    """Each vector turned so that its largest entry is positive. Otherwise its phase would depend on the tasks."""
    largest = np.take_along_axis(vectors, np.abs(vectors).argmax(axis=-1, keepdims=True), axis=-1)
    return np.asarray(vectors * np.abs(largest) / largest)
