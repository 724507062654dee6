"""Running a model forward, and stopping where it blows up."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bigdmd.linalg.matrix import working_dtype
from bigdmd.model.hold import Hold
from bigdmd.model.stepping import Stepper, evaluate, may_compile, new_history, products_of
from bigdmd.model.terms import Sizes
from bigdmd.runtime.job import Job

_RELATIVE_TOLERANCE = 1e-9
# Between two looks for a blow-up: so many multiplications, but within these numbers of steps.
_WORK_BETWEEN_CHECKS, _STEPS_BETWEEN_CHECKS = 2**24, (16, 4096)


@dataclass
class Path:
    """The reduced states and the outputs of one run. If it blew up at the step `failed_at`, they end before that."""

    reduced: np.ndarray
    outputs: np.ndarray
    failed_at: int | None = None

    def padded(self, steps: int) -> tuple[np.ndarray, np.ndarray]:
        """The reduced states and the outputs of so many steps, with NaN from a blow-up on."""
        lost = ((0, 0), (0, steps - self.outputs.shape[1]))
        return np.pad(self.reduced, lost, constant_values=np.nan), np.pad(self.outputs, lost, constant_values=np.nan)


def iterate(
    coefficients: np.ndarray,
    factors: np.ndarray,
    starts: np.ndarray,
    inputs: Sequence[np.ndarray],
    limits: np.ndarray,
    job: Job,
    compile_: bool | None = None,
    hold: Hold | None = None,
) -> list[Path]:
    """Step a discrete model from each column of `starts`, all runs together. By default it compiles if that pays."""
    sizes, lengths = Sizes(len(inputs[0]), len(starts)), [each.shape[1] for each in inputs]
    dtype = working_dtype(coefficients.dtype, starts.dtype, *(each.dtype for each in inputs))
    drive = np.zeros((len(inputs), max(lengths), sizes.inputs), dtype)
    for run, each in enumerate(inputs):
        drive[run, : lengths[run]] = each.T
    history = new_history(starts.T[None], drive, len(coefficients) - sizes.states, dtype)
    if compile_ is None:
        compile_ = dtype.kind == "f" and may_compile(sum(lengths), job, history.nbytes)
    stepper = Stepper(coefficients[None], factors, sizes, compile_=compile_, hold=hold)
    states = slice(1 + sizes.inputs, 1 + sizes.inputs + sizes.states)
    if hold is not None:  # however large it gets, it comes back, unless the numbers overflow
        limits = np.full(len(inputs), np.finfo(float).max)
    failed_at = np.full(len(inputs), -1)
    count = int(np.clip(_WORK_BETWEEN_CHECKS // (len(inputs) * coefficients.size), *_STEPS_BETWEEN_CHECKS))
    for first in job.track("Simulating", range(0, max(lengths), count)):
        window = history[:, :, first : first + count + 1]
        stepper.advance(window)
        if np.abs(window).max() <= limits.min():  # the usual case, and far quicker to see
            continue
        broken = ~(np.abs(window[0, :, :, states]).max(axis=2) <= limits[:, None])
        fresh = broken.any(axis=1) & (failed_at < 0)
        failed_at[fresh] = first + broken.argmax(axis=1)[fresh]
        if np.all(failed_at >= 0):
            break
    paths = []
    for run, steps in enumerate(lengths):
        failure = int(failed_at[run]) if 0 <= failed_at[run] <= steps else None
        kept = history[0, run, : steps + 1 if failure is None else failure].T
        paths.append(Path(kept[states], kept[states.stop :, 1:], failure))
    return paths


def integrate(
    coefficients: np.ndarray,
    factors: np.ndarray,
    start: np.ndarray,
    inputs: np.ndarray,
    limit: float,
    dt: float,
    signal: Callable[[float], Any] | None,
    hold: Hold | None = None,
    places: np.ndarray | None = None,
) -> Path:
    """Integrate a continuous model. Sampled inputs are held over each step; `signal` gives them between.

    The steps are `dt` long, unless `places` says where each begins and ends, in units of that.
    """
    from scipy.integrate import solve_ivp

    rank, steps = len(start), inputs.shape[1]
    dtype = working_dtype(coefficients.dtype, start.dtype, inputs.dtype)
    reduced = np.empty((rank, steps + 1), dtype)
    reduced[:, 0] = start
    w = np.ones(1 + len(inputs) + rank, dtype)

    def slope(time: float, state: np.ndarray) -> np.ndarray:
        if signal is not None:
            w[1:-rank] = np.ravel(signal(time))
        w[-rank:] = held = state if hold is None else hold.held(state)
        return coefficients[:rank] @ products_of(w, factors) + (held - state) / dt

    def blown_up(time: float, state: np.ndarray) -> float:
        return float(limit - np.abs(state).max())

    blown_up.terminal = True  # type: ignore[attr-defined]
    # The integrator restarts wherever a held input jumps.
    jumps: Any = [] if signal else 1 + np.flatnonzero(np.any(np.diff(inputs) != 0, axis=0))
    reached = 0
    for stop in (*jumps, steps) if steps else ():
        w[1:-rank] = inputs[:, reached]
        times = dt * (np.arange(reached, stop + 1) if places is None else places[reached : stop + 1])
        solution = solve_ivp(
            slope,
            (times[0], times[-1]),
            reduced[:, reached],
            t_eval=times[1:],
            events=blown_up if hold is None else None,
            first_step=min(dt, times[-1] - times[0]),
            max_step=dt if signal else np.inf,
            rtol=_RELATIVE_TOLERANCE,
            atol=1e-11 * _RELATIVE_TOLERANCE * limit,
        )
        reduced[:, reached + 1 : reached + 1 + len(solution.t)] = solution.y if len(solution.t) else 0
        reached += len(solution.t)
        if reached < stop:
            break
    acting = reduced[:, :reached] if hold is None else hold.held(reduced[:, :reached].T).T
    outputs = evaluate(coefficients[rank:], factors, inputs[:, :reached], acting)
    return Path(reduced[:, : reached + 1], outputs, None if reached == steps else reached + 1)
