"""The viscous Burgers equation on (0, 1), driven at its left end, with the mean velocity as output."""

from __future__ import annotations

import numpy as np

from bigdmd import checks
from bigdmd.data.snapshots import Snapshots
from bigdmd.docstrings import with_shared_text
from bigdmd.runtime.folder import PathLike
from bigdmd.systems.euler import InputFunction, solve, square_wave

_INPUTS: dict[str, InputFunction] = {
    "training": lambda t: 0.5 * np.cos(10 * t) * np.exp(-0.3 * t),
    "u1": lambda t: np.sin(4 * t) / 4 - np.cos(5 * t) / 5,
    "u2": lambda t: square_wave(2 * t) / (5 * (t + 1)),
}


def burgers_input(name: str) -> InputFunction:
    """One of the paper's inputs to the Burgers equation.

    Parameters
    ----------
    name : str
        `"training"`, `"u1"` or `"u2"`.

    Returns
    -------
    callable
        The input as a function of time.

    Raises
    ------
    BigDMDError
        For any other name.

    Examples
    --------
    >>> float(bigdmd.systems.burgers_input("training")(0.0))
    0.5
    """
    return _INPUTS[checks.one_of("name", name, _INPUTS)]


@with_shared_text
def burgers(
    path: PathLike | None = None,
    *,
    carleman: bool = True,
    signal: InputFunction | str = "training",
    points: int = 40,
    viscosity: float = 0.01,
    steps: int = 10_000,
    dt: float = 1e-3,
    overwrite: bool = False,
) -> Snapshots:
    """Example data: the viscous Burgers equation, driven at its left end, with the mean velocity as output.

    It is solved by central differences and explicit Euler from rest. The defaults are the paper's.

    Parameters
    ----------
    path : path or URL, optional
        A store to stream the snapshots to. By default they are kept in memory.
    carleman : bool, default True
        The state is [v; v ⊗ v] under the second-order Carleman approximation, which is bilinear. Otherwise it is
        v under the quadratic equation itself.
    signal : str or callable, default "training"
        The input: a name for `burgers_input`, or a function of time.
    points : int, default 40
        The grid points inside (0, 1).
    viscosity : float, default 0.01
        The coefficient of diffusion.
    steps : int, default 10000
        The number of time steps.
    dt : float, default 0.001
        The time step.
    {overwrite}

    Returns
    -------
    Snapshots
        The states are (points + points², steps+1) or, without `carleman`, (points, steps+1).

    Raises
    ------
    BigDMDError
        If an argument is out of range, or the path exists without `overwrite`.

    Examples
    --------
    >>> bigdmd.systems.burgers(points=5, steps=100).states.shape
    (30, 101)
    """
    points, viscosity = checks.whole("points", points, 2), checks.positive("viscosity", viscosity)
    spacing = 1 / (points + 1)
    diffusion, advection = viscosity / spacing**2, 1 / (2 * spacing)

    def linear(v: np.ndarray, boundary: float | np.ndarray) -> np.ndarray:
        """Diffusion along the first axis, with this value at the left end and zero at the right."""
        change = -2 * v
        change[1:] += v[:-1]
        change[:-1] += v[1:]
        change[0] += boundary
        return diffusion * change

    def velocity_slope(v: np.ndarray, neighbours: np.ndarray, u: float) -> np.ndarray:
        """`neighbours` holds the products v_k v_{k+1}."""
        slope = linear(v, u)
        slope[:-1] -= advection * neighbours
        slope[1:] += advection * neighbours
        slope[0] += advection * v[0] * u
        return slope

    def quadratic_slope(v: np.ndarray, u: float) -> np.ndarray:
        return velocity_slope(v, v[:-1] * v[1:], u)

    def carleman_slope(state: np.ndarray, u: float) -> np.ndarray:
        v, products = state[:points], state[points:].reshape(points, points)
        # d(v vᵀ) = dv vᵀ + v dvᵀ, without the products of three factors, u being one.
        half = linear(products, u * v)
        return np.concatenate([velocity_slope(v, products.diagonal(1), u), (half + half.T).ravel()])

    observer = np.pad(np.full(points, 1 / points), (0, points**2 if carleman else 0))
    drive = burgers_input(signal) if isinstance(signal, str) else signal
    return solve(carleman_slope if carleman else quadratic_slope, observer, drive, steps, dt, path, overwrite)
