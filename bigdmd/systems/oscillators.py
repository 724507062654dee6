"""Three coupled van der Pol oscillators, with the middle one driven and observed."""

from __future__ import annotations

import numpy as np

from bigdmd.data.snapshots import Snapshots
from bigdmd.docstrings import with_shared_text
from bigdmd.runtime.folder import PathLike
from bigdmd.systems.euler import InputFunction, solve, square_wave

_COUPLING = np.array([[-1.0, 1, 0], [1, -2, 1], [0, 1, -1]])


@with_shared_text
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
    """Example data: three coupled van der Pol oscillators, with the middle one driven and observed.

    They are solved by explicit Euler from rest. The defaults are the values that give the paper's figures, not those
    that it prints.

    Parameters
    ----------
    path : path or URL, optional
        A store to stream the snapshots to. By default they are kept in memory.
    mu : float, default 0.2
        The nonlinear damping.
    a, b : float, default 0.5
        The coupling of the positions, and that of the velocities.
    signal : callable, optional
        The input as a function of time. By default a square wave of amplitude 30 and period π/5.
    steps : int, default 500
        The number of time steps.
    dt : float, default 0.01
        The time step.
    {overwrite}

    Returns
    -------
    Snapshots
        The states are (6, steps+1): the position and the velocity of each oscillator in turn.

    Raises
    ------
    BigDMDError
        If `steps` or `dt` is not positive, or the path exists without `overwrite`.

    Examples
    --------
    >>> bigdmd.systems.van_der_pol(signal=np.sin, steps=100).states.shape
    (6, 101)
    """

    def slope(state: np.ndarray, u: float) -> np.ndarray:
        position, velocity = state[0::2], state[1::2]
        force = -position - mu * (position**2 - 1) * velocity + _COUPLING @ (a * position + b * velocity)
        force[1] += u
        return np.column_stack([velocity, force]).ravel()

    return solve(slope, np.eye(6)[2], signal or (lambda t: 30 * square_wave(10 * t)), steps, dt, path, overwrite)
