"""Three coupled van der Pol oscillators, with the middle one driven and observed."""

from __future__ import annotations

import numpy as np

from bigdmd.data.snapshots import Snapshots
from bigdmd.runtime.folder import PathLike
from bigdmd.systems.euler import InputFunction, solve, square_wave

_COUPLING = np.array([[-1.0, 1, 0], [1, -2, 1], [0, 1, -1]])


def van_der_pol(
    path: PathLike | None = None,
    *,
    mu: float = 0.2,
    a: float = 0.5,
    b: float = 0.5,
    signal: InputFunction | None = None,
    steps: int = 500,
    dt: float = 0.01,
    overwrite: bool = False,
) -> Snapshots:
    """Explicit Euler from rest, streamed to the store `path` or kept in memory.

    `a` couples the positions and `b` the velocities. The defaults are the values that give the paper's
    figures, not those that it prints. The default input is a square wave of amplitude 30 and period π/5.
    """

    def slope(state: np.ndarray, u: float) -> np.ndarray:
        position, velocity = state[0::2], state[1::2]
        force = -position - mu * (position**2 - 1) * velocity + _COUPLING @ (a * position + b * velocity)
        force[1] += u
        return np.column_stack([velocity, force]).ravel()

    return solve(slope, np.eye(6)[2], signal or (lambda t: 30 * square_wave(10 * t)), steps, dt, path, overwrite)
