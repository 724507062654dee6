"""Welch's method: Hann windows that overlap by half, in the units of `scipy.signal.welch`."""

from __future__ import annotations

import functools
import itertools
import math
from dataclasses import dataclass
from numbers import Real

import numpy as np

from bigdmd.data.record import Record
from bigdmd.errors import BigDMDError
from bigdmd.fitting.expansion import Expansion
from bigdmd.linalg.blocks import BLOCK_BYTES
from bigdmd.linalg.matrix import join
from bigdmd.linalg.spacing import spread_over
from bigdmd.runtime.job import Job
from bigdmd.runtime.memory import MB

# A default segment is about an eighth of the record, so that 15 or so are averaged, and has at most 513 frequencies.
_PARTS, _SHORTEST_DEFAULT, _LONGEST_DEFAULT = 8, 16, 1024
# So many segments stand for a record that is too long to load.
_FEWEST_SAMPLED, _MOST_SAMPLED = 16, 64
# Directions that are weaker than this share of the first do not show in a picture of the density.
_UNSEEN = 1e-7


@dataclass(frozen=True)
class Welch:
    """Segments of `length` snapshots, `dt` apart. The spectrum of complex data is `two_sided`."""

    length: int
    dt: float
    two_sided: bool

    @classmethod
    def of(cls, record: Record, length: int) -> Welch:
        return cls(length, record.layout.clock.dt, record.states.dtype.kind == "c")

    @property
    def hop(self) -> int:
        """The snapshots from the start of one segment to that of the next."""
        return self.length - self.length // 2

    @property
    def frequencies(self) -> np.ndarray:
        """In cycles per unit of time, rising."""
        if self.two_sided:
            return np.fft.fftshift(np.fft.fftfreq(self.length, self.dt))
        return np.fft.rfftfreq(self.length, self.dt)

    @functools.cached_property
    def window(self) -> np.ndarray:
        """The periodic Hann window, with unit norm."""
        window = np.sin(np.pi * np.arange(self.length) / self.length) ** 2
        return np.asarray(window / np.linalg.norm(window))

    @property
    def overlap(self) -> float:
        """The inner product of the windows of two consecutive segments."""
        return float(self.window[self.hop :] @ self.window[: self.length - self.hop])

    @property
    def to_density(self) -> np.ndarray:
        """For each frequency, the factor from a segment's squared transform to its spectral density."""
        factors = np.full(len(self.frequencies), self.dt, float)
        if not self.two_sided:  # each frequency between zero and Nyquist's also stands for its negative
            factors[1 : (self.length + 1) // 2] *= 2
        return factors

    def nearest(self, frequency: float) -> int:
        """The index of the frequency that is nearest to one that a user asks for."""
        frequencies, nyquist = self.frequencies, 0.5 / self.dt
        lowest = -nyquist if self.two_sided else 0
        # The margin lets a user give an end of the range as it is printed.
        margin = nyquist / self.length
        if not isinstance(frequency, Real) or not lowest - margin <= float(frequency) <= nyquist + margin:
            raise BigDMDError(
                f"A frequency must be a number from {lowest:.6g} to {nyquist:.6g}, in cycles per unit of time, not "
                f"{frequency}. Choose one in that range, or check dt, which is {self.dt:.6g}."
            )
        return int(np.abs(frequencies - float(frequency)).argmin())

    def starts(self, record: Record) -> list[range]:
        """For each trajectory, the first column of each of its segments."""
        edges = record.starts.tolist()
        return [range(first, end - self.length + 1, self.hop) for first, end in itertools.pairwise(edges)]

    def count(self, record: Record) -> int:
        """The number of segments in all trajectories."""
        return sum(map(len, self.starts(record)))

    def transform(self, segments: np.ndarray) -> np.ndarray:
        """The Fourier transform under the window, along the last axis."""
        if self.two_sided:
            return np.fft.fftshift(np.fft.fft(segments * self.window), axes=-1)
        return np.fft.rfft(segments * self.window)


def default_length(record: Record) -> int:
    """A power of two near an eighth of the record, but no longer than the trajectories that hold half of it."""
    snapshots = record.states.shape[1]
    longest = _LONGEST_DEFAULT // 2 if record.states.dtype.kind == "c" else _LONGEST_DEFAULT
    wanted = min(longest, max(_SHORTEST_DEFAULT, 2 ** round(math.log2(snapshots / _PARTS))))
    lengths = np.sort(np.diff(record.starts))
    typical = lengths[np.cumsum(lengths).searchsorted(snapshots / 2)]
    return int(min(wanted, typical))


def total_density(expansion: Expansion, job: Job) -> tuple[np.ndarray, np.ndarray] | None:
    """The frequencies, and the spectral density about the mean summed over the states.

    It is quick, for a picture: a long record is represented by evenly spread segments. What the compression left out
    is estimated from its sample of that, if it has one. None if the record is pairs, or too short.
    """
    record = expansion.record
    if any(segment.paired for segment in record.segments) or default_length(record) < _SHORTEST_DEFAULT:
        return None
    series = expansion.coefficients[: int(np.sum(expansion.values > _UNSEEN * expansion.values[0])), :]
    if expansion.leftover is not None:
        series = join([series, expansion.leftover.rows], 0)
    column_bytes = series[:, :1].nbytes
    most_columns = min(BLOCK_BYTES, max(MB, job.room // 4)) // column_bytes
    if record.states.shape[1] <= most_columns:
        welch = Welch.of(record, default_length(record))
        whole = series.load()
        segments = [whole[:, start : start + welch.length] for start in itertools.chain(*welch.starts(record))]
        mean = whole.mean(axis=1)
    else:
        affordable = max(_SHORTEST_DEFAULT, most_columns // _FEWEST_SAMPLED)
        welch = Welch.of(record, min(default_length(record), affordable))
        counts = list(map(len, welch.starts(record)))
        trajectories, places = spread_over(counts, min(_MOST_SAMPLED, max(1, most_columns // welch.length)))
        starts = (record.starts[trajectories] + welch.hop * places).tolist()
        segments = [series[:, start : start + welch.length].load() for start in starts]
        mean = np.mean([segment.mean(axis=1) for segment in segments], axis=0)
    power = sum(np.sum(np.abs(welch.transform(segment - mean[:, None])) ** 2, axis=0) for segment in segments)
    return welch.frequencies, welch.to_density * power / len(segments)
