"""How fast a linear part grows, and making it stable with as small a change as its Schur form allows."""

from __future__ import annotations

import numpy as np


def spectral_radius(matrix: np.ndarray, dt: float | None = None) -> float:
    """The most that a mode grows in a step. With a `dt`, the matrix is that of a differential equation."""
    values = np.linalg.eigvals(matrix)
    with np.errstate(over="ignore"):
        return float(np.abs(values).max() if dt is None else np.exp(dt * values.real.max()))


def step_exponents(values: np.ndarray, dt: float | None = None) -> np.ndarray:
    """The logarithm of the factor by which the mode of each eigenvalue changes in a step."""
    return np.log(values.astype(complex) + np.finfo(float).tiny) if dt is None else values * dt


def stabilised(matrix: np.ndarray, dt: float | None = None) -> np.ndarray:
    """The matrix with each mode that does not decay moved to just where it does, at the same frequency."""
    from scipy.linalg import schur

    margin = 1e-9
    # Nearly repeated eigenvalues move under rounding, so the margin grows until the result checks.
    while spectral_radius(matrix, dt) >= 1:
        triangular, vectors = schur(matrix)
        row = 0
        while row < len(matrix):
            size = 2 if row + 1 < len(matrix) and triangular[row + 1, row] != 0 else 1
            block = triangular[row : row + size, row : row + size]
            if dt is None:
                block *= (1 - margin) / max(spectral_radius(block), 1 - margin)
            else:
                block -= np.eye(size) * max(np.trace(block).real / size + margin / dt, 0)
            row += size
        matrix, margin = vectors @ triangular @ vectors.conj().T, min(10 * margin, 0.5)
    return matrix
