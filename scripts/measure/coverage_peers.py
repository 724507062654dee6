"""The intervals of opinf's BayesianROM and PyDMD's bagged BOPDMD: the mean and the spread of their drawn runs.

Both describe the doubt in a model's coefficients. Neither counts noise, unmeasured forces or what the basis misses.
"""

from collections.abc import Callable
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
import opinf
import scipy.linalg
from pydmd import BOPDMD

from scripts.measure.measured import WINDOW

DRAWS = 100
# With the 20 draws, 100 bags and 30 iterations that their docs have, the flow alone would outlast all the rest.
CHOOSING_DRAWS, TRIALS, ITERATIONS = 4, 10, 3
_REGULARIZERS = np.logspace(-8, 2, 6)


class DoesNotApplyError(Exception):
    """Its text says why."""


class Basis:
    """The leading POD modes about the training mean, or all states if the case sets no rank."""

    def __init__(self, case):
        self.mean = case.training.outputs.mean(axis=1, keepdims=True, dtype=float)
        centred = case.training.outputs - self.mean
        self.vectors = np.eye(len(centred))
        if rank := case.options.get("rank"):
            count = centred.shape[1]
            squares, right = scipy.linalg.eigh(centred.T @ centred, subset_by_index=(count - rank, count - 1))
            self.vectors = centred @ right / np.sqrt(squares)

    def encode(self, states):
        return self.vectors.T @ (states - self.mean)

    def bounds(self, draws, level):
        """(starts, 2, states, horizons), from coordinates of (starts, horizons, rank, draws)."""
        bounds = []
        for runs in draws:
            centres = runs.mean(axis=2, keepdims=True)
            covariances = ((runs - centres) @ (runs - centres).conj().swapaxes(1, 2)).real / runs.shape[2]
            variances = np.sum((self.vectors @ covariances) * self.vectors, axis=2).T
            bounds.append(normal_bounds(self.mean + self.vectors @ centres[..., 0].real.T, variances, level))
        return np.array(bounds)


def normal_bounds(middle, variances, level):
    """A draw that blew up leaves infinite bounds, which count as a miss."""
    half = NormalDist().inv_cdf((1 + level) / 2) * np.sqrt(np.abs(variances))
    bounds = np.array([middle - half, middle + half])
    return np.where(np.isfinite(bounds), bounds, np.inf)


def by_opinf(case, horizons, level):
    """A discrete model with bigdmd's terms. It chooses its own regularisation, by runs of the longest horizon."""
    if case.options.get("structure") == "auto":
        raise DoesNotApplyError("it needs the whole state, and has no delays to rebuild that from a few sensors")
    basis, driven, longest = Basis(case), len(case.training.inputs) > 0, horizons[-1]
    terms = "cA" + "H" * (case.options.get("structure") == "quadratic") + "B" * driven
    rom = opinf.roms.BayesianROM(opinf.models.DiscreteModel(terms, solver=opinf.lstsq.L2Solver()))
    # No model follows chaos through a whole record, so that would be an unfair thing to choose by.
    states = basis.encode(case.training.outputs)
    pieces = [np.s_[:, first : first + longest + 1] for first in range(0, states.shape[1] - 1, longest)]
    inputs = [case.training.inputs[piece] for piece in pieces] if driven else None
    np.random.seed(0)  # both peers draw from the global generator
    search = {"gridsearch_only": True, "num_posterior_draws": CHOOSING_DRAWS}
    rom.fit_regselect_discrete(_REGULARIZERS, [states[piece] for piece in pieces], inputs, **search)

    def drawn_runs(test, starts, state):
        """The steps of `rom.predict`, from all starts at once."""
        rom.draw_operators()
        for step in range(longest):
            state = rom.model.rhs(state, test.inputs[:, starts + step] if driven else None)
            if step + 1 in horizons:
                yield state

    def predict(test, starts):
        first = basis.encode(test.outputs[:, starts])
        draws = np.array([list(drawn_runs(test, starts, first)) for _ in range(DRAWS)])
        return basis.bounds(draws.transpose(3, 1, 2, 0), level)

    return [predict]


def by_bopdmd(case, horizons, level):
    """Its `forecast` only prolongs the training record, so a second predictor restarts it from fresh snapshots."""
    if len(case.training.inputs):
        raise DoesNotApplyError("it takes no inputs")
    basis, count = Basis(case), case.training.outputs.shape[1]
    rank = basis.vectors.shape[1]
    bagging = {"num_trials": TRIALS, "trial_size": 0.5, "varpro_opts_dict": {"maxiter": ITERATIONS}}
    dmd = BOPDMD(rank, proj_basis=basis.vectors, eig_constraints={"stable"}, **bagging)
    np.random.seed(0)
    dmd.fit(case.training.outputs - basis.mean, np.arange(count))

    def prolonged(_, starts):
        """At the same target times. The test record begins WINDOW snapshots before the training ends."""
        times = count - WINDOW + np.add.outer(starts, horizons)
        middle, variances = dmd.forecast(times.ravel())
        bounds = normal_bounds(basis.mean + middle.real, variances, level)
        return np.moveaxis(bounds.reshape(2, -1, *times.shape), 2, 0)

    def restarted(test, starts):
        """The eigenvalues are drawn as `forecast` draws them. The amplitudes are those of each start."""
        noise = np.random.default_rng(0).standard_normal((rank, DRAWS))
        rates = dmd.eigs[:, None] + dmd.eigenvalues_std[:, None] * noise
        growth = np.array([np.exp(rates * horizon) for horizon in horizons])
        modes = basis.vectors.T @ dmd.modes
        amplitudes = np.linalg.lstsq(modes, basis.encode(test.outputs[:, starts]))[0]
        return basis.bounds([modes @ (each[:, None] * growth) for each in amplitudes.T], level)

    return [prolonged, restarted]


class Peer(NamedTuple):
    """`fit` gives one predictor for each of the `columns`."""

    name: str
    fit: Callable
    columns: tuple[str, ...]


PEERS = (Peer("opinf", by_opinf, ("opinf",)), Peer("PyDMD", by_bopdmd, ("PyDMD", "PyDMD, restarted")))
