"""The region to which a model is held: an ellipsoid about the data, as wide as the unheld model stays bounded in."""

from __future__ import annotations

import dataclasses
import itertools
import math

import numpy as np

from bigdmd.linalg.factorisation.householder import dense_svd, norm
from bigdmd.linalg.factorisation.reductions import largest_column, mean_and_spread, stack_triangles
from bigdmd.linalg.matrix import Dense, Elementwise, Product, adjoint
from bigdmd.model.dynamics import Dynamics
from bigdmd.model.form import Form
from bigdmd.model.hold import Hold
from bigdmd.selection import tuning
from bigdmd.selection.scoring.candidates import Candidate, Fitter, Spec
from bigdmd.selection.scoring.picking import endurance_runs
from bigdmd.selection.scoring.rollout import reduced_states
from bigdmd.selection.scoring.scorer import Scorer
from bigdmd.selection.scoring.trials import Trial, squared_norms


def hold_for(model: Dynamics, fitter: Fitter, candidate: Candidate, scorer: Scorer | None, may_grow: bool) -> Hold:
    """The hold for `model`, the candidate fitted to all the data. `may_grow` says that the plant is unstable."""
    rows = model.form.coordinates
    whole = fitter.reader(rows).training() if scorer is None else scorer.whole
    smallest = smallest_hold(fitter, candidate.spec._replace(size=rows))
    if candidate.amplification > 1:  # its long runs have the data's variance only within this region
        return smallest
    if may_grow or (fitter.growth(model) > 1 and _keeps_growing(whole)):
        fitter.lifter.job.warn(
            f"The system itself grows, so the model follows it to {tuning.HOLD_SIZES[-1]:.0e} times the size of the "
            "data before it is held."
        )
        return smallest.widened(tuning.HOLD_SIZES[-1])
    if scorer is not None and scorer.pooled_error(candidate) <= scorer.accurate:  # it is the system, then
        return smallest.widened(tuning.HOLD_SIZES[-1])
    edge = _EdgeRuns(model, smallest, whole, scorer is not None and scorer.compiles)
    size = max(itertools.takewhile(edge.bears_size, tuning.HOLD_SIZES), default=1.0)
    if size < tuning.HARDLY_GROWN:
        roomy = min(_reach_of_new_data(whole, model.form, smallest), tuning.HARDLY_GROWN)
        if roomy > size and edge.held_share(roomy) <= edge.held_share(size):  # or its edge traps the runs
            size = roomy
    margin = max(itertools.takewhile(edge.bears_margin, tuning.HOLD_MARGINS), default=0.0)
    return smallest.widened(size).padded(margin * smallest.longest_axis)


def _held_rows(form: Form, stabilised: bool) -> np.ndarray:
    """The rows of z that are held: those predicted or multiplied. The rest are copies, unless A was stabilised."""
    if form.delays is None or stabilised:
        return np.arange(form.sizes.states)
    rows = form.delays.state_rows
    return np.asarray(rows[rows < max(form.moved, len(form.sizes.span("recent")))])


def smallest_hold(fitter: Fitter, spec: Spec) -> Hold:
    """The smallest ellipsoid of the covariance's shape that has every training state in it."""
    form, series = fitter.form(spec), fitter.lifter.series
    rows = _held_rows(form, fitter.lifter.options.stable)
    leading = series.reduced(form, fitter.every_step(spec).spans)[: int(rows[-1]) + 1, :]
    states = Product(Dense(np.eye(leading.shape[0])[rows]), leading)
    centre, spread = mean_and_spread(states, series.job)
    axes, lengths, _ = dense_svd(spread.T)
    thinnest = tuning.ACCURATE * math.hypot(norm(centre), norm(spread))  # or rounding alone would leave the region
    whitening = adjoint(axes) / np.maximum(lengths, thinnest)[:, None]
    whitened = Product(Dense(whitening), Elementwise(np.subtract, states, Dense(centre[:, None])))
    radius, _ = largest_column(whitened, series.job)
    return Hold(rows, centre, whitening / (tuning.CLEARLY_BETTER * radius or 1))


def _reach_of_new_data(whole: Trial, form: Form, smallest: Hold) -> float:
    """The most by which the smallest region about three quarters of the data must grow to hold the other quarter."""
    starts = whole.single_steps().windows(form).start
    if len(starts) < 2 * tuning.FOLDS:
        return 1.0
    states, reaches = (starts[:, smallest.rows] - smallest.centre) @ smallest.whitening.T, []
    for new in np.array_split(np.arange(len(states)), tuning.FOLDS):
        centred = states - np.delete(states, new, axis=0).mean(axis=0)
        squares = squared_norms(centred @ np.linalg.pinv(stack_triangles([np.delete(centred, new, axis=0)])))
        reaches.append(math.sqrt(squares[new].max() / (np.delete(squares, new).max() or 1)))
    return max(reaches)


def _keeps_growing(whole: Trial) -> bool:
    """Whether most training runs get further from their start in each eighth of their length."""
    growing = []
    for states, steps in zip(whole.states[:, whole.lead :], whole.lengths, strict=True):
        distances = squared_norms(states[1 : steps + 1] - states[0])
        reaches = [part.max(initial=0) for part in np.array_split(distances, 2 * tuning.FOLDS)]
        growing.append(np.all(np.diff(reaches) > 0) and reaches[-1] - reaches[-2] >= reaches[-2] - reaches[-3])
    return bool(np.mean(growing) > 0.5)


class _EdgeRuns:
    """Runs of the model without a hold, under the training inputs, from training states that are moved outwards."""

    def __init__(self, model: Dynamics, smallest: Hold, whole: Trial, compiles: bool) -> None:
        self.model, self.smallest, self.compiles = model, smallest, compiles
        self.stepper = model.stepper(compile_=compiles)
        self.starts = whole.cut(1, tuning.FOLDS * tuning.STARTS).windows(model.form).start
        replayed = endurance_runs(whole, model.form)[0].inputs
        runs, steps = np.arange(len(self.starts))[:, None], np.arange(tuning.EDGE_STEPS)
        self.inputs = replayed[runs % len(replayed), (runs * tuning.EDGE_STEPS + steps) % replayed.shape[1]]

    def bears_size(self, size: float) -> bool:
        """Whether runs stay bounded from the edge of a region `size` times as large as the smallest."""
        hold, distances = self.smallest, np.maximum(self.smallest.distance(self.starts), 1e-9)
        return self._stay_bounded((self.starts[:, hold.rows] - hold.centre) * size / distances[:, None])

    def bears_margin(self, margin: float) -> bool:
        """Whether runs stay bounded from states moved at random by this share of the region's longest axis.

        New inputs can take the state in directions in which the data are thin.
        """
        hold = self.smallest
        moves = np.random.default_rng(0).standard_normal((len(self.starts), len(hold.rows)))
        moves *= margin * hold.longest_axis / np.linalg.norm(moves, axis=1, keepdims=True)
        return self._stay_bounded(self.starts[:, hold.rows] - hold.centre + moves)

    def held_share(self, size: float) -> float:
        """The share of their steps that runs from the training states themselves are held in a region of this size."""
        hold = self.smallest.widened(size)
        stepper = dataclasses.replace(self.model, hold=hold).stepper(compile_=self.compiles)
        return float(np.mean(hold.distance(reduced_states(stepper, self.starts, self.inputs, tuning.STARTS)) > 1))

    def _stay_bounded(self, from_centre: np.ndarray) -> bool:
        hold, starts = self.smallest, self.starts.astype(np.result_type(self.starts, from_centre))
        starts[:, hold.rows] = hold.centre + from_centre
        reach = tuning.FAR**2 * max(squared_norms(from_centre).max(), hold.longest_axis**2)
        with np.errstate(all="ignore"):
            ends = reduced_states(self.stepper, starts, self.inputs, tuning.EDGE_STEPS)[:, -1, hold.rows]
            return bool(np.all(squared_norms(ends - hold.centre) <= reach))
