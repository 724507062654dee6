"""The range of the inputs and states in training, by which a run is judged to have left it or blown up."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bigdmd.model.stepping import BLOW_UP

# How far outside the range, as a share of its width, a run may go without a warning.
_MARGIN = 0.1
# No direction counts as thinner than this share of the widest, or a model's own slight errors would leave exact data.
_THINNEST = 1e-3
_STEPS_AT_ONCE = 8192


def as_real(rows: np.ndarray) -> np.ndarray:
    """(2, rows, columns) of real and imaginary parts, or (1, rows, columns) of a real array."""
    return np.stack([rows.real, rows.imag]) if rows.dtype.kind == "c" else rows[None]


@dataclass(frozen=True)
class Envelope:
    """The bounds of [u; z] in training, of which the first `inputs` rows are u.

    `low` and `high` are each (2, rows): the real parts, then the imaginary parts.
    """

    low: np.ndarray
    high: np.ndarray
    inputs: int

    def _reach(self, rows: slice) -> float:
        """The distance from zero to the furthest corner of the range of some rows."""
        return float(np.hypot.reduce(np.maximum(-self.low, self.high)[:, rows], axis=None, initial=0.0))

    @property
    def state_reach(self) -> float:
        return self._reach(slice(self.inputs, None))

    def limit(self, start: np.ndarray, inputs: np.ndarray) -> float:
        """The size past which a run from `start` under `inputs` has blown up."""
        drive = np.abs(inputs).max(initial=0) / (self._reach(slice(0, self.inputs)) or np.inf)
        return BLOW_UP * max(self.state_reach * max(1, drive), float(np.abs(start).max()))

    def _excess(self, values: np.ndarray, rows: slice) -> np.ndarray:
        """By how much each of some values lies outside the range of its row, and zero if it is inside."""
        parts = as_real(values)
        low, high = (bound[: len(parts), rows, None] for bound in (self.low, self.high))
        return np.maximum(np.maximum(low - parts, parts - high), 0).max(axis=0)

    def _worst_excess(self, values: np.ndarray, rows: slice) -> np.ndarray:
        """The largest excess in each row. It bounds that of every step, and is far quicker to find."""
        if not values.size:
            return np.zeros(len(values))
        if values.dtype.kind != "c":
            values = np.column_stack([values.min(axis=1), values.max(axis=1)])
        return self._excess(values, rows).max(axis=1)

    def departure(self, inputs: np.ndarray, reduced: np.ndarray, input_names: tuple[str, ...]) -> str | None:
        """In plain words, where a run first leaves the range; None if it stays inside."""
        width = np.hypot(*(self.high - self.low))
        states, driving = slice(self.inputs, None), slice(0, self.inputs)
        allowed = _MARGIN * np.where(width > 0, width, np.abs(self.high).max(axis=0))
        leeway = np.hypot.reduce(allowed[states])
        for start in range(0, reduced.shape[1], _STEPS_AT_ONCE):
            span = slice(start, start + _STEPS_AT_ONCE)
            if np.any(self._worst_excess(inputs[:, span], driving) > allowed[driving]):
                outside = self._excess(inputs[:, span], driving) > allowed[driving, None]
                step = int(outside.any(axis=0).argmax())
                row = int(outside[:, step].argmax())
                return (
                    f"input {input_names[row]} is {inputs[row, start + step]:.3g} at step {start + step}, "
                    f"and training covered {self.low[0, row]:.3g} to {self.high[0, row]:.3g}"
                )
            if np.hypot.reduce(self._worst_excess(reduced[:, span], states)) <= leeway:
                continue
            distance = np.hypot.reduce(self._excess(reduced[:, span], states), axis=0)
            if (outside := distance > leeway).any():
                return f"from step {start + int(outside.argmax())} the state is unlike any in training"
        return None


class Excitation:
    """How much the training data moved along each direction of a state with delays.

    A few steady tones, or a slow input, keep the latest snapshots and inputs near a subspace. A run can leave that
    while each of them stays in its range. `spread` is a factor of the Gram matrix of the states at so many `steps`.
    """

    def __init__(self, spread: np.ndarray, steps: int) -> None:
        axes, sizes, _ = np.linalg.svd(spread)
        sizes = np.maximum(np.pad(sizes, (0, len(axes) - len(sizes))), _THINNEST * sizes[0] or 1)
        self.whitening, self.steps = axes.conj().T / sizes[:, None], steps

    def departure(self, reduced: np.ndarray) -> str | None:
        """In plain words, that some reduced states move far more along a direction than the training data; or None.

        Energies are compared in all, and per step only if the run is the longer. So no part of the data can depart.
        """
        stride = 1 + reduced.shape[1] // _STEPS_AT_ONCE
        with np.errstate(all="ignore"):
            energies = stride * np.sum(np.abs(self.whitening @ reduced[:, ::stride]) ** 2, axis=1)
        if _MARGIN * energies.max() <= max(1, reduced.shape[1] / self.steps):
            return None
        return (
            "it changes from step to step as the training data hardly did, as under faster inputs or other frequencies"
        )
