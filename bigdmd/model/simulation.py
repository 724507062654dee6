"""Running a discrete model forward, and stopping where it blows up."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bigdmd.linalg.matrix import working_dtype
from bigdmd.model.hold import Hold
from bigdmd.model.stepping import Stepper, may_compile, new_history
from bigdmd.model.terms import Sizes
from bigdmd.runtime.job import Job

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
