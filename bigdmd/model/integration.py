"""Running a continuous model to a tolerance.

SciPy's adaptive rule can take any step, but runs in Python and must restart wherever a held input jumps. So where the
compiled loop can be had, it takes the steps in equal substeps. The adaptive rule gets those that stay inaccurate.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from bigdmd.linalg.matrix import working_dtype
from bigdmd.model.hold import Hold
from bigdmd.model.simulation import Path
from bigdmd.model.stepping import BLOW_UP, RungeKutta, evaluate, new_history, products_of
from bigdmd.model.terms import Sizes

# In Python, a step of a continuous model takes at least as long as so many steps of a discrete one.
STEP_COST = 20
# Of each state in a step, and the share of the training data's size under which a state counts as zero.
_TOLERANCE, _NEGLIGIBLE = 1e-9, 1e-3
# A step that needs more is stiff, or blows up, or has a kink. Substeps of unequal length are then quicker.
_MOST_SUBSTEPS = 4096
# Twice as many substeps of a fourth-order rule make a sixteenth of the error.
_GAIN_OF_DOUBLING = 16
# Between two checks of accuracy: so many steps at least, and no more than have so many products in all.
_FEWEST_STEPS, _MOST_PRODUCTS = 8, 2**17


class Integrator:
    """Integrates dz/dt = f(z, u), for the polynomial with these `coefficients` and `factors`. A step is `dt` long."""

    def __init__(
        self, coefficients: np.ndarray, factors: np.ndarray, sizes: Sizes, dt: float, hold: Hold | None, compile_: bool
    ) -> None:
        self.rates, self.readout = np.split(coefficients, [sizes.states])
        self.factors, self.dt, self.hold = factors, dt, hold
        self.stepper = None
        if compile_:
            self.stepper = RungeKutta(self.rates[None], factors, sizes, dt, 1, compile_=True, hold=hold)

    def run(
        self,
        start: np.ndarray,
        inputs: np.ndarray,
        limit: float,
        signal: Callable[[float], Any] | None = None,
        places: np.ndarray | None = None,
    ) -> Path:
        """The run from a state, until it passes `limit`. Inputs are held over each step, unless `signal` gives them.

        `places` says where each step begins and ends, in units of `dt`, if they are not all that long.
        """
        steps = inputs.shape[1]
        places = np.arange(steps + 1) if places is None else places
        reduced = np.empty((len(start), steps + 1), working_dtype(self.rates.dtype, start.dtype, inputs.dtype))
        reduced[:, 0] = start
        if self.stepper is None or signal is not None or reduced.dtype != float:
            reached = self._fill_adaptively(reduced, inputs, places, limit, signal)
        else:
            reached = self._fill_by_windows(reduced, inputs, places, limit)
        acting = reduced[:, :reached] if self.hold is None else self.hold.held(reduced[:, :reached].T).T
        outputs = evaluate(self.readout, self.factors, inputs[:, :reached], acting)
        return Path(reduced[:, : reached + 1], outputs, None if reached == steps else reached + 1)

    def _fill_by_windows(self, reduced: np.ndarray, inputs: np.ndarray, places: np.ndarray, limit: float) -> int:
        """Fill in the states after the first, with as many substeps as each stretch needs. Returns the steps taken."""
        reached, count, substeps = 0, _FEWEST_STEPS, 2
        most_steps = _MOST_PRODUCTS // self.factors.shape[1]
        while reached < inputs.shape[1]:
            ahead = slice(reached, reached + count + 1)
            window = reduced[:, ahead], inputs[:, reached : reached + count], places[ahead]
            errors = self._fill_evenly(*window, limit, substeps)
            taken = int(np.cumprod(errors <= 1).sum())
            if taken == len(errors):
                if substeps > 2 and errors.max() * _GAIN_OF_DOUBLING < 1 / 2:
                    substeps //= 2
            elif substeps < _MOST_SUBSTEPS:
                substeps *= 2
            elif not taken:
                taken = self._fill_adaptively(*window, limit)
                if taken < len(errors):
                    return reached + taken
                reached, taken = reached + taken, 0
            reached, count = reached + taken, max(_FEWEST_STEPS, min(2 * taken, most_steps))
        return reached

    def _fill_evenly(
        self, reduced: np.ndarray, inputs: np.ndarray, places: np.ndarray, limit: float, substeps: int
    ) -> np.ndarray:
        """Fill in the states after the first, in so many substeps to a step. Returns each step's error in tolerances.

        The errors are estimated by taking each step again, in half as many substeps.
        """
        durations = np.diff(places)
        reduced[:, 1:] = self._stepped(reduced[:, :1].T, inputs.T[None], durations[None], substeps)[0].T
        before, after = reduced[:, :-1].T, reduced[:, 1:].T
        rough = self._stepped(before, inputs.T[:, None], durations[:, None], substeps // 2)[:, 0]
        with np.errstate(all="ignore"):
            allowed = _TOLERANCE * (np.maximum(np.abs(before), np.abs(after)) + _negligible(limit))
            errors = np.sqrt(np.mean(((after - rough) / allowed) ** 2, axis=1)) / (_GAIN_OF_DOUBLING - 1)
        return errors if self.hold else np.where(np.abs(after).max(axis=1) <= limit, errors, np.inf)

    def _stepped(self, starts: np.ndarray, inputs: np.ndarray, durations: np.ndarray, substeps: int) -> np.ndarray:
        """The states after each step of some runs, as (runs, steps, states). The inputs are laid out likewise."""
        assert self.stepper is not None
        history = new_history(starts[None], inputs, 0, np.dtype(float))
        self.stepper.substeps, self.stepper.durations = substeps, durations
        self.stepper.advance(history)
        return history[0, :, 1:, self.stepper.states]

    def _fill_adaptively(
        self,
        reduced: np.ndarray,
        inputs: np.ndarray,
        places: np.ndarray,
        limit: float,
        signal: Callable[[float], Any] | None = None,
    ) -> int:
        """Fill in the states after the first by SciPy's rule. Returns the steps taken before any blow-up."""
        from scipy.integrate import solve_ivp

        rank, steps, hold, dt = len(reduced), inputs.shape[1], self.hold, self.dt
        w = np.ones(1 + len(inputs) + rank, reduced.dtype)

        def slope(time: float, state: np.ndarray) -> np.ndarray:
            if signal is not None:
                w[1:-rank] = np.ravel(signal(time))
            w[-rank:] = held = state if hold is None else hold.held(state)
            return self.rates @ products_of(w, self.factors) + (held - state) / dt

        def blown_up(time: float, state: np.ndarray) -> float:
            return float(limit - np.abs(state).max())

        blown_up.terminal = True  # type: ignore[attr-defined]
        jumps: Any = [] if signal else 1 + np.flatnonzero(np.any(np.diff(inputs) != 0, axis=0))
        reached = 0
        for stop in (*jumps, steps) if steps else ():
            w[1:-rank] = inputs[:, reached]
            times = dt * places[reached : stop + 1]
            solution = solve_ivp(
                slope,
                (times[0], times[-1]),
                reduced[:, reached],
                t_eval=times[1:],
                events=blown_up if hold is None else None,
                first_step=min(dt, times[-1] - times[0]),
                max_step=dt if signal else np.inf,
                rtol=_TOLERANCE,
                atol=_TOLERANCE * _negligible(limit),
            )
            reduced[:, reached + 1 : reached + 1 + len(solution.t)] = solution.y if len(solution.t) else 0
            reached += len(solution.t)
            if reached < stop:
                break
        return reached


def _negligible(limit: float) -> float:
    return _NEGLIGIBLE * limit / BLOW_UP
