"""The modes of a linear operator A, and what the training data say of each."""

from __future__ import annotations

import numpy as np


class ModalForm:
    """A = vectors @ diag(values) @ duals, with unit `vectors` and the least damped first.

    Row j of `duals` gives the coordinate of a reduced state along mode j.
    """

    def __init__(self, operator: np.ndarray, continuous: bool) -> None:
        self.continuous = continuous
        values, vectors = np.linalg.eig(operator)
        order = np.lexsort((-values.imag, -values.real if continuous else -np.abs(values)))
        self.values, self.vectors = values[order].astype(complex), vectors[:, order].astype(complex)

    @property
    def duals(self) -> np.ndarray:
        # A defective operator has too few eigenvectors for an inverse.
        return np.linalg.pinv(self.vectors)

    def rates(self, dt: float) -> tuple[np.ndarray, np.ndarray]:
        """The growth rates, and the frequencies in cycles, per unit of time."""
        if self.continuous:
            return self.values.real, self.values.imag / (2 * np.pi)
        with np.errstate(divide="ignore"):
            return np.log(np.abs(self.values)) / dt, np.angle(self.values) / dt / (2 * np.pi)

    def shares(self, sizes: np.ndarray, total: float) -> np.ndarray:
        """Each mode's part of the data's squared norm, `total`², whose reduced states have these singular values.

        Nearly parallel modes cancel, and each looks far larger than the data. So none counts for more than its
        time series can explain, and together they count for what the reduced states hold.
        """
        relative = sizes / total
        series = self.duals * relative
        own = np.linalg.norm(series, axis=1) ** 2
        explained = np.linalg.norm(series * relative, axis=1) ** 2 / np.maximum(own, np.finfo(float).tiny)
        parts = np.minimum(own, explained)
        return np.asarray(parts / parts.sum() * np.sum(relative**2))

    def residuals(self, sizes: np.ndarray, misfit: np.ndarray) -> np.ndarray:
        """The relative error with which each mode's coordinate is predicted one step ahead.

        `misfit` has the Gram matrix of the model's one-step errors on the data.
        """
        duals = self.duals / sizes[0]
        missed, size = np.linalg.norm(duals @ misfit, axis=1), np.linalg.norm(duals * sizes, axis=1)
        return np.asarray(missed / np.maximum(size, np.finfo(float).tiny))
