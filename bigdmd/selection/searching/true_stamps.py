"""For refining on uneven stamps: the snapshots that were really taken, in place of the resampled ones."""

from __future__ import annotations

import dataclasses

import numpy as np

from bigdmd.fitting.coordinates import Coordinates
from bigdmd.fitting.shooting_windows import Observations, Windows
from bigdmd.linalg.interpolation import lagrange_weights
from bigdmd.linalg.matrix import Matrix, Selection
from bigdmd.model.form import Form
from bigdmd.selection import tuning
from bigdmd.selection.scoring.trials import Trial, consecutive_spans


class TrueStamps:
    """The snapshots that lie within the runs of a `trial` of resampled data, for a model of this `form`.

    A differential equation takes the true steps. A discrete model keeps to its own, and its run is interpolated to
    the stamps. Either way the noise is never interpolated, so the fit is that of the greatest likelihood.
    """

    def __init__(self, coordinates: Coordinates, trial: Trial, form: Form) -> None:
        resampling = coordinates.expansion.resampling
        assert resampling is not None
        self.source = resampling.grid.source
        self.points = tuning.POINTS_IF_BENT if resampling.has_jumps else tuning.POINTS
        places = resampling.grid.places
        ends = trial.places[np.arange(len(trial.lengths)), trial.lead + trial.lengths]
        bounds = zip(places.searchsorted(trial.places[:, 0]), places.searchsorted(ends, "right"), strict=True)
        self.columns = np.unique(np.concatenate([np.arange(first, end) for first, end in bounds]))
        self.places = places[self.columns]
        as_stamped = dataclasses.replace(coordinates.expansion, record=self.source)
        self.states = self._load(dataclasses.replace(coordinates, expansion=as_stamped).compressed(form.coordinates))
        self.trial = trial if form.dt is None else self._on_true_steps(trial, ends)

    def _load(self, matrix: Matrix) -> np.ndarray:
        """Load the columns of these snapshots from a matrix, as rows."""
        return Selection(matrix, consecutive_spans(self.columns)).load().T

    def _between(self, firsts: np.ndarray, lasts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each pair of places: the indices of the snapshots from one to the other, and which are not padding."""
        starts, ends = self.places.searchsorted(firsts), self.places.searchsorted(lasts, "right")
        indices = starts[:, None] + np.arange((ends - starts).max())
        return np.minimum(indices, len(self.places) - 1), indices < ends[:, None]

    def _on_true_steps(self, trial: Trial, ends: np.ndarray) -> Trial:
        indices, present = self._between(trial.places[:, trial.lead], ends)
        has_steps = present.sum(axis=1) > 1
        indices, present = indices[has_steps], present[has_steps]
        rows = (self.states, self._load(self.source.inputs), self._load(self.source.outputs))
        states, inputs, outputs = (each[indices] * present[..., None] for each in rows)
        parameters = trial.parameters[has_steps, :1].repeat(present.shape[1], axis=1)
        beyond, lengths = np.zeros(present.shape), present.sum(axis=1) - 1
        return Trial(states, inputs, outputs, beyond, self.places[indices], parameters, lengths, 0)

    def windows(self, cut: Trial, form: Form, first: int | None = None) -> Windows:
        """As `cut.windows`, for runs that are cut from `trial`."""
        windows = cut.windows(form, first)
        if form.dt is not None:
            return windows._replace(durations=np.diff(cut.places, axis=1) * windows.valid[:, 1:])
        snapshots = windows.valid.sum(axis=1)
        if snapshots.max() < self.points:  # too short to interpolate; these only prepare the longer ones
            return windows
        starts = cut.places[:, cut.lead if first is None else first]
        indices, present = self._between(starts, starts + snapshots - 1)
        at = np.where(present, self.places[indices] - starts[:, None], 0)
        nearest = np.minimum(at.astype(int) + 1 - self.points // 2, snapshots[:, None] - self.points)
        steps = np.maximum(nearest, 0)[..., None] + np.arange(self.points)
        used = (steps < snapshots[:, None, None]) & present[..., None]
        weights = lagrange_weights(steps.reshape(-1, self.points), used.reshape(-1, self.points), at.ravel())
        seen = Observations(self.states[indices] * present[..., None], steps * used, weights.reshape(steps.shape))
        return windows._replace(observations=seen)
