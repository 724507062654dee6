"""How runs of a model change with its coefficients and their starts, to first order."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator

import numpy as np

from bigdmd.fitting.shooting_windows import Observations
from bigdmd.linalg.matrix import adjoint, length, regular_cuts, spans_between
from bigdmd.model.form import Form
from bigdmd.model.stepping import products_of


def remembered_rows(form: Form) -> np.ndarray:
    """(snapshots, moved): the rows of z that a step depends on and that the coefficients move, the oldest first."""
    rows = np.arange(form.sizes.states) if form.delays is None else form.delays.state_rows
    return rows.reshape(-1, form.moved)[::-1]


def slopes(form: Form, coefficients: np.ndarray, w: np.ndarray) -> np.ndarray:
    """The Jacobian of the right-hand side at each w, as (…, moved, remembered rows); one matrix if it is constant."""
    columns = form.sizes.span("state").start + remembered_rows(form).ravel()
    place = np.full(w.shape[-1], -1)
    place[columns] = np.arange(len(columns))
    degree, count = form.factors.shape
    # By the product rule, each factor that is a state gives a lower product of the other factors.
    others = np.hstack([np.delete(form.factors, which, axis=0) for which in range(degree)])
    by, product = place[form.factors.ravel()], np.tile(np.arange(count), degree)
    lower, index = np.unique(np.sort(others[:, by >= 0], axis=0), axis=1, return_inverse=True)
    table = np.zeros((lower.shape[1], len(columns), form.moved), coefficients.dtype)
    np.add.at(table, (index.ravel(), by[by >= 0]), coefficients[: form.moved, product[by >= 0]].T)
    table = table.transpose(0, 2, 1)
    if not lower.any():
        return table[0]
    return np.asarray(np.tensordot(products_of(w, lower), table, 1))


def _times(matrices: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """matrices @ columns. One matrix on many single columns is one large product, where NumPy would make many."""
    if matrices.ndim == 2 and columns.shape[-1] == 1:
        rows = columns.reshape(math.prod(columns.shape[:-2]), columns.shape[-2])
        return np.asarray(rows @ matrices.T).reshape(*columns.shape[:-2], len(matrices), 1)
    return np.asarray(matrices @ columns)


def _over_whole_steps(rates: np.ndarray, lengths: float | np.ndarray, substeps: int) -> tuple[np.ndarray, np.ndarray]:
    """How each step of a differential equation passes on changes, from the Jacobian `rates` in each of its substeps.

    Returns the slopes of its end by its start and, side by side, by a push on the rates in each substep.
    """
    unit, change = np.eye(rates.shape[-1]), lengths * rates
    integral = unit + change @ (unit + change @ (unit + change / 4) / 3) / 2  # (exp(M) − I) / M, by Taylor

    def in_substep(matrices: np.ndarray, index: int) -> np.ndarray:
        return matrices if matrices.ndim == 2 else matrices[:, index::substeps]

    transitions, gains = unit + change @ integral, lengths * integral
    onward, whole_gains = in_substep(transitions, substeps - 1), [in_substep(gains, substeps - 1)]
    for index in reversed(range(substeps - 1)):
        whole_gains.insert(0, onward @ in_substep(gains, index))
        onward = onward @ in_substep(transitions, index)
    return onward, np.concatenate(whole_gains, axis=-1)


class Sensitivity:
    """A model linearised along its runs. `history` is (runs, substeps in all + 1, width of w).

    The runs are observed at the end of each step that is `valid`. A change of the coefficients is (moved, directions),
    and `directions` turns it into a change for each product. For uneven stamps, `durations` (of each substep) and
    `observations` are as in `Windows`.
    """

    def __init__(
        self,
        form: Form,
        coefficients: np.ndarray,
        directions: np.ndarray,
        history: np.ndarray,
        valid: np.ndarray,
        durations: np.ndarray | None = None,
        observations: Observations | None = None,
    ) -> None:
        self.observations = observations
        self.form, self.valid, self.lags = form, valid, len(remembered_rows(form))
        self.steps = valid.shape[1] - 1
        self.substeps = (history.shape[1] - 1) // self.steps
        self.readout = form.delays.readout if form.delays else None
        w, self.gains = history[:, :-1], None
        if form.dt is not None:  # the midpoint of each substep stands for all of it
            w, states = w.copy(), slice(form.sizes.span("state").start, None)
            w[..., states] = (w[..., states] + history[:, 1:, states]) / 2
        self.features = np.tensordot(products_of(w, form.factors), directions, 1)
        self.transitions = slopes(form, coefficients, w)
        if form.dt is not None:
            lengths = form.dt / self.substeps * (1 if durations is None else durations[..., None, None])
            self.transitions, self.gains = _over_whole_steps(self.transitions, lengths, self.substeps)

    def _transition(self, step: int) -> np.ndarray:
        """The slopes of one step: a matrix for each run, or one that a linear model's runs share."""
        return self.transitions if self.transitions.ndim == 2 else self.transitions[:, step]

    def _propagate(self, changes: np.ndarray, first: int = 0) -> None:
        """Add to the change of each step what the changes before it pass on, from the step `first` of the runs.

        `changes` is (runs, lags + steps, moved, columns). It begins with those that the first step depends on.
        """
        lags, moved = self.lags, self.form.moved
        flat = changes.reshape(len(changes), -1, changes.shape[-1])
        for step in range(changes.shape[1] - lags):
            remembered = flat[:, step * moved : (step + lags) * moved]
            changes[:, lags + step] += _times(self._transition(first + step), remembered)

    def _read_out(self, changes: np.ndarray, first: int = 0) -> np.ndarray:
        """The changes of the coordinates at some consecutive snapshots, from the `first`."""
        seen = changes if self.readout is None else _times(self.readout, changes)
        seen[~self.valid[:, first : first + seen.shape[1]]] = 0
        return seen

    def jacobian_parts(self, with_starts: bool, most_steps: int) -> Iterable[np.ndarray]:
        """The derivatives of the observations, for so many steps at a time, or for all if the stamps are uneven.

        Each part is (runs, its observations, coefficients and then the run's own start).
        """
        parts: Iterable[np.ndarray] = self._by_snapshot(with_starts, most_steps)
        if self.observations is not None:
            parts = [self.observations.of(np.concatenate(list(parts), axis=1))]
        return (part.reshape(len(part), -1, part.shape[-1]) for part in parts)

    def _by_snapshot(self, with_starts: bool, most_steps: int) -> Iterator[np.ndarray]:
        """The derivatives of the coordinates, as (runs, some snapshots, coordinates, unknowns)."""
        (runs, _, width), lags, moved = self.features.shape, self.lags, self.form.moved
        count, own = moved * width, lags * moved * with_starts
        latest = np.eye(lags * moved, count + own, count).reshape(lags, moved, count + own)
        for span in spans_between(regular_cuts(self.steps, most_steps)):
            changes = np.zeros((runs, lags + length(span), moved, count + own), self.features.dtype)
            changes[:, :lags] = latest
            self._push(changes[:, lags:], span)
            self._propagate(changes, span.start)
            latest, is_later = changes[:, -lags:].copy(), span.start > 0  # its start is the end of the part before
            yield self._read_out(changes[:, lags - 1 + is_later :], span.start + is_later)

    def _push(self, changes: np.ndarray, steps: slice) -> None:
        """Write into `changes` what each coefficient does to the end of each of these steps."""
        features = self.features[:, steps.start * self.substeps : steps.stop * self.substeps]
        runs, _, width = features.shape
        gains = self.gains if self.gains is None or self.gains.ndim == 2 else self.gains[:, steps]
        for row in range(moved := self.form.moved):
            pushes = changes[..., row * width : (row + 1) * width]
            if gains is None:
                pushes[:, :, row] = features
            else:
                pushes[...] = gains[..., row::moved] @ features.reshape(runs, -1, self.substeps, width)

    def forward(self, change: np.ndarray, starts: np.ndarray) -> np.ndarray:
        """The Jacobian times one change, without forming it: (runs, observed steps, coordinates)."""
        pushes = _times(change, self.features[..., None])
        pushes = pushes if self.gains is None else _times(self.gains, pushes.reshape(len(pushes), self.steps, -1, 1))
        changes = np.concatenate([starts.reshape(len(starts), self.lags, -1, 1), pushes], axis=1)
        self._propagate(changes)
        seen = self._read_out(changes[:, self.lags - 1 :])
        return (seen if self.observations is None else self.observations.of(seen))[..., 0]

    def backward(self, errors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The adjoint of `forward`."""
        (runs, _, width), steps, lags, moved = self.features.shape, self.steps, self.lags, self.form.moved
        if self.observations is not None:
            errors = self.observations.back(errors, self.valid.shape[1])
        errors = errors.conj() * self.valid[..., None]
        pulls = np.zeros((runs, lags + steps, moved), errors.dtype)
        pulls[:, lags - 1 :] = errors if self.readout is None else errors @ self.readout
        for step in range(steps - 1, -1, -1):
            earlier = _times(self._transition(step).mT, pulls[:, lags + step, :, None])
            pulls[:, step : step + lags] += earlier.reshape(runs, lags, moved)
        pushes = pulls[:, lags:] if self.gains is None else _times(self.gains.mT, pulls[:, lags:, :, None])[..., 0]
        change = adjoint(pushes.reshape(-1, moved)) @ self.features.reshape(-1, width).conj()
        return change, pulls[:, :lags].reshape(runs, -1).conj()
