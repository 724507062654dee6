"""Explicit Euler steps, streamed to a store or kept in memory."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from bigdmd import checks
from bigdmd.data.opening import open_snapshots
from bigdmd.data.snapshots import Snapshots
from bigdmd.data.stores.writer import SnapshotWriter
from bigdmd.errors import BigDMDError
from bigdmd.runtime.folder import PathLike

InputFunction = Callable[[np.ndarray], Any]
_BLOCK_VALUES = 2**19


def square_wave(phase: np.ndarray) -> np.ndarray:
    """+1 in the first half of each period of 2π, and −1 in the second."""
    return np.where(np.mod(phase, 2 * np.pi) < np.pi, 1.0, -1.0)


def solve(
    slope: Callable[[np.ndarray, float], np.ndarray],
    observer: np.ndarray,
    signal: InputFunction,
    steps: int,
    dt: float,
    path: PathLike | None,
    overwrite: bool,
) -> Snapshots:
    """Run x' = slope(x, u) from rest, with u = signal(t) and y = observer @ x."""
    steps, dt = checks.whole("steps", steps), checks.positive("dt", dt)
    blocks = _blocks(slope, observer, signal, steps, dt)
    if path is None:
        states, inputs, outputs = (np.concatenate(parts, axis=-1) for parts in zip(*blocks, strict=True))
        return Snapshots(states, inputs[:-1], outputs[:-1], dt)
    with SnapshotWriter(path, dt, overwrite=overwrite) as writer:
        written = 0
        for states, inputs, outputs in blocks:
            writer.append(states, inputs[: steps - written], outputs[: steps - written])
            written += len(inputs)
    return open_snapshots(path)


def _blocks(
    slope: Callable[[np.ndarray, float], np.ndarray],
    observer: np.ndarray,
    signal: InputFunction,
    steps: int,
    dt: float,
) -> Iterator[tuple[np.ndarray, ...]]:
    """The states, inputs and outputs of a run from rest, some steps at a time."""
    state, size = np.zeros(len(observer)), max(2, _BLOCK_VALUES // len(observer))
    # The last block takes the final snapshot too, so that no block is without an input.
    for first in range(0, steps, size):
        times = dt * np.arange(first, first + size if first + size < steps else steps + 1)
        inputs = np.broadcast_to(np.asarray(signal(times), float), times.shape)
        states = np.empty((len(times), len(state)))
        with np.errstate(all="ignore"):
            for row, drive in zip(states, inputs, strict=True):
                row[:] = state
                state = state + dt * slope(state, drive)
        if not np.isfinite(states).all():
            raise BigDMDError(f"The explicit Euler steps blew up before t = {times[-1]:g}. Use a smaller dt.")
        yield states.T, inputs, states @ observer
