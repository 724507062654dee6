"""How much each variable of the state moves, and how much of that a basis keeps."""

from __future__ import annotations

import math

import numpy as np

from bigdmd.data.layout import Layout
from bigdmd.fitting.expansion import Expansion
from bigdmd.linalg.householder import dense_svd
from bigdmd.linalg.matrix import Filled, adjoint, join, length
from bigdmd.linalg.reductions import stack_triangles, triangle
from bigdmd.runtime.job import Job

# The rows of a plain array this short are variables, not the points of a field.
_MOST_PLAIN_ROWS, _STEPS_SAMPLED = 16, 1024
_BANDS, _ROWS_IN_A_BAND, _MOST_VARIABLES = 8, 256, 256


def variable_rows(layout: Layout) -> dict[str, slice]:
    """What `scale=True` would scale apart, if that is a few things."""
    if len(layout.variables) > 1:
        return {variable.name: rows for variable, rows in list(layout.spans())[:_MOST_VARIABLES]}
    is_plain = 1 < layout.size <= _MOST_PLAIN_ROWS and len(layout.shape) == 1
    return {layout.name_of(row): slice(row, row + 1) for row in range(layout.size if is_plain else 0)}


class Variables:
    """From the compression, at a sample of each variable's points. `spreads` are of those that move at all."""

    def __init__(self, expansion: Expansion, job: Job) -> None:
        columns = expansion.record.states.shape[1]
        factor = triangle(join([Filled((1, columns), 1), expansion.coefficients], 0).T, job, "Measuring")
        self._changes = factor[1:, 1:].T / math.sqrt(columns)
        self._expansion = expansion
        self._rows, self._sizes, self.spreads = {}, {}, {}
        for name, rows in variable_rows(expansion.record.layout).items():
            size = min(_ROWS_IN_A_BAND, math.ceil(length(rows) / _BANDS))
            tops = np.unique(np.linspace(rows.start, rows.stop - size, _BANDS).astype(int)).tolist()
            if length(rows) <= _BANDS * _ROWS_IN_A_BAND:
                tops, size = [rows.start], length(rows)
            sample = stack_triangles([expansion.vectors[top : top + size, :].load() for top in tops])
            sample = sample / math.sqrt(size * len(tops))
            spread, level = (float(np.linalg.norm(sample @ each)) for each in (self._changes, factor[:, 1:].T))
            moves = spread > max(expansion.tolerance, 1e-10) * level / math.sqrt(columns)
            is_resolved = level > 1e-14 * expansion.values[0] / math.sqrt(length(rows))
            if moves and is_resolved:
                self._rows[name], self._sizes[name], self.spreads[name] = sample, length(rows), spread

    def is_smooth(self, name: str) -> bool:
        """Whether a variable changes less in a step than white noise would."""
        series = self._rows[name] @ self._expansion.coefficients[:, :_STEPS_SAMPLED].load()
        return bool(np.var(np.diff(series, axis=1), axis=1).sum() < 1.5 * np.var(series, axis=1).sum())

    def losses(self, basis: np.ndarray) -> dict[str, float]:
        """The share of each one's movement that lies outside some orthonormal columns, in the compression's basis."""
        outside = self._changes - basis @ (adjoint(basis) @ self._changes)
        return {name: float(np.linalg.norm(rows @ outside)) / self.spreads[name] for name, rows in self._rows.items()}

    def losses_if_scaled(self) -> dict[str, np.ndarray]:
        """The same for the best basis of the scaled variables, by its rank from 0 on."""
        parts = {name: rows @ self._changes / self.spreads[name] for name, rows in self._rows.items()}
        right = dense_svd(stack_triangles([part * math.sqrt(self._sizes[name]) for name, part in parts.items()]))[2]
        energies = {name: np.linalg.norm(part @ adjoint(right), axis=0) ** 2 for name, part in parts.items()}
        return {name: np.sqrt(np.append(np.cumsum(each[::-1])[::-1], 0)) for name, each in energies.items()}
