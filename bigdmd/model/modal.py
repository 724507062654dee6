"""The modes of a linear operator A, and what the training data say of each."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bigdmd.model.delays import Delays

_SHORTEST = 1e-100
# Another machine finds an eigenvalue within this of the same, unless it is ill conditioned.
_SAME_EIGENVALUE = 1e-7
# A fit measures the modes of so many reduced states at most. More would take much of its time and memory.
MOST_MEASURED = 400


class ModeErrors(NamedTuple):
    """What a fit measured of the modes with these eigenvalues: each one's residual, and its standard errors."""

    values: np.ndarray
    residual: np.ndarray
    frequency_error: np.ndarray
    growth_rate_error: np.ndarray

    def of(self, values: np.ndarray) -> dict[str, np.ndarray]:
        """The errors of the modes with these eigenvalues, by name.

        They are NaN for an eigenvalue that the fit did not have, as after A has been changed.
        """
        distances = np.abs(values[:, None] - self.values)
        nearest = np.arange(len(values)) if np.array_equal(values, self.values) else distances.argmin(axis=1)
        is_same = distances.min(axis=1) <= _SAME_EIGENVALUE * np.abs(self.values).max()
        return {name: np.where(is_same, getattr(self, name)[nearest], np.nan) for name in self._fields[1:]}


class ModalForm:
    """The eigendecomposition A = vectors @ diag(values) @ duals, with unit `vectors` and the least damped first.

    Row j of `duals` gives the coordinate of a reduced state along mode j. With `delays`, it is each vector's newest
    snapshot that has unit length, and remembered inputs, whose eigenvalues are all zero, have no modes.
    """

    def __init__(self, operator: np.ndarray, continuous: bool, delays: Delays | None = None) -> None:
        self.continuous = continuous
        self.rows = np.arange(len(operator)) if delays is None else delays.state_rows
        values, own = np.linalg.eig(operator[np.ix_(self.rows, self.rows)])
        vectors = np.zeros((len(operator), len(values)), complex)
        vectors[self.rows] = own
        self._lengths = np.ones(len(values))
        if delays is not None:
            self._lengths = np.maximum(np.linalg.norm(delays.newest(vectors.T), axis=1), _SHORTEST)
        order = np.lexsort((-values.imag, -values.real if continuous else -np.abs(values)))
        self.values, self.vectors = values[order].astype(complex), (vectors / self._lengths)[:, order]
        self._lengths = self._lengths[order]

    @property
    def duals(self) -> np.ndarray:
        # A defective operator has too few eigenvectors for an inverse.
        return np.linalg.pinv(self.vectors * self._lengths) * self._lengths[:, None]

    def rates(self, dt: float) -> tuple[np.ndarray, np.ndarray]:
        """The growth rates, and the frequencies in cycles, per unit of time."""
        if self.continuous:
            return self.values.real, self.values.imag / (2 * np.pi)
        with np.errstate(divide="ignore"):
            return np.log(np.abs(self.values)) / dt, np.angle(self.values) / dt / (2 * np.pi)

    def shares(self, spread: np.ndarray, snapshots: np.ndarray) -> np.ndarray:
        """Each mode's share of the data's squared norm.

        `spread` is a factor of the reduced states' Gram matrix, and `snapshots` is its part for the newest snapshot.
        Both are divided by the data's norm.

        Nearly parallel modes cancel, and each looks far larger than the data. So none counts for more than its time
        series can explain, and together they count for what the reduced states hold.
        """
        series = self.duals @ spread
        own = np.linalg.norm(series, axis=1) ** 2
        explained = np.linalg.norm(series @ snapshots.conj().T, axis=1) ** 2 / np.maximum(own, np.finfo(float).tiny)
        parts = np.minimum(own, explained)
        return np.asarray(parts / parts.sum() * np.linalg.norm(snapshots) ** 2)

    def residuals(self, spread: np.ndarray, misfit: np.ndarray) -> np.ndarray:
        """The relative error of each mode's coordinate after one step, for where the fit measured no residual.

        `spread` and `misfit` are factors of the Gram matrices of the reduced states and of their one-step errors.
        """
        duals = self.duals / np.abs(spread).max()
        missed, size = (np.linalg.norm(duals @ each, axis=1) for each in (misfit, spread))
        return np.asarray(missed / np.maximum(size, np.finfo(float).tiny))
