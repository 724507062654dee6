"""By how much a spectrum can be too low, for what its compression left out.

Let X = V Σ U + R, where R is orthogonal to the columns of V and to the rows of U, and ‖R‖₂ ≤ σ. Let the columns of W be
the windowed waves of one frequency, one for each segment. The energies are the eigenvalues of (XW)ᴴXW. That is the
compression's own matrix plus (RW)ᴴRW, which lies between zero and σ² Wᴴ(I − UᴴU)W. So little is lost at a frequency
whose waves the rows of U span. A randomized or extended compression meets the premises only nearly.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bigdmd.fitting.expansion import Expansion
from bigdmd.spectral.welch import Welch


@dataclass(frozen=True)
class Shortfall:
    """Bounds on what a spectrum lacks, in squared singular values of `factors` (frequencies × rows × directions).

    The rows are the transforms of the `count` segments or, if those outnumber the directions, their triangle.
    """

    expansion: Expansion
    welch: Welch
    count: int

    @property
    def _level(self) -> float:
        """σ²: no direction that was left out is stronger than the last one kept, or than all of them together."""
        return float(min(self.expansion.lost, self.expansion.values[-1]) ** 2)

    @property
    def _gain(self) -> float:
        """A bound on ‖W‖₂², since a segment overlaps only its two neighbours."""
        return 1 + 2 * self.welch.overlap

    @property
    def rounding(self) -> float:
        """The energy under which the data hold only rounding."""
        return float(self._gain * (self.expansion.tolerance * self.expansion.values[0]) ** 2)

    def of_total(self, factors: np.ndarray) -> np.ndarray:
        """For each frequency, the most that the sum of all energies lacks."""
        spanned = np.sum(np.abs(factors / self.expansion.values) ** 2, axis=(1, 2))
        return np.asarray(np.clip(self._level * (self.count - spanned), 0, self._gain * self.expansion.lost**2))

    def of_energies(self, factors: np.ndarray, frequencies: np.ndarray, energies: np.ndarray) -> np.ndarray:
        """The most that each of the leading `energies` (frequencies × modes) lacks."""
        most = np.zeros_like(energies)
        most[:, : self.count] = self._level * self._gain
        if self.count > self.expansion.rank or not self._level:  # a triangle does not tell the segments apart
            return most
        outside = self._products_of_waves(frequencies) - _products_of_rows(factors / self.expansion.values)
        ceilings = np.linalg.eigvalsh(_products_of_rows(factors) + self._level * outside)[:, ::-1]
        known = slice(0, min(self.count, energies.shape[1]))
        most[:, known] = np.clip(ceilings[:, known] - energies[:, known], 0, most[:, known])
        return most

    def _products_of_waves(self, frequencies: np.ndarray) -> np.ndarray:
        """WᴴW at each frequency, transposed as the factors are."""
        welch = self.welch
        starts = np.concatenate([np.array(each, int) for each in welch.starts(self.expansion.record)])
        follows = starts[None, :] - starts[:, None] == welch.hop
        neighbours = welch.overlap * np.exp(-2j * np.pi * frequencies * welch.dt * welch.hop)[:, None, None]
        return np.asarray(np.eye(self.count) + neighbours * follows + neighbours.conj() * follows.T)


def _products_of_rows(factors: np.ndarray) -> np.ndarray:
    return np.asarray(factors @ factors.conj().swapaxes(1, 2))
