"""Making a linear part stable with as small a change as its Schur form allows."""

from __future__ import annotations

import numpy as np


def spectral_radius(matrix: np.ndarray) -> float:
    return float(np.abs(np.linalg.eigvals(matrix)).max())


def stabilised(matrix: np.ndarray) -> np.ndarray:
    """Pull the eigenvalues on or outside the unit circle just inside it, at their own angles."""
    from scipy.linalg import schur

    margin = 1e-9
    # Nearly repeated eigenvalues move under rounding, so the margin grows until the result checks.
    while spectral_radius(matrix) >= 1:
        triangular, vectors = schur(matrix)
        row = 0
        while row < len(matrix):
            size = 2 if row + 1 < len(matrix) and triangular[row + 1, row] != 0 else 1
            block = triangular[row : row + size, row : row + size]
            block *= (1 - margin) / max(spectral_radius(block), 1 - margin)
            row += size
        matrix, margin = vectors @ triangular @ vectors.conj().T, min(10 * margin, 0.5)
    return matrix
