"""The viscous Burgers equation on (0, 1), driven at its left end, with the mean velocity as output."""

from __future__ import annotations

import numpy as np

from bigdmd import checks
from bigdmd.data.snapshots import Snapshots
from bigdmd.runtime.folder import PathLike
from bigdmd.systems.euler import InputFunction, solve, square_wave

_INPUTS: dict[str, InputFunction] = {
    "training": lambda t: 0.5 * np.cos(10 * t) * np.exp(-0.3 * t),
    "u1": lambda t: np.sin(4 * t) / 4 - np.cos(5 * t) / 5,
    "u2": lambda t: square_wave(2 * t) / (5 * (t + 1)),
}


def burgers_input(name: str) -> InputFunction:
    """The paper's "training", "u1" or "u2" input, as a function of time."""
    return _INPUTS[checks.one_of("name", name, _INPUTS)]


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
    """Central differences and explicit Euler from rest, streamed to the store `path` or kept in memory.

    With `carleman` the state is [v; v ⊗ v] under the second-order Carleman approximation, which is
    bilinear. Otherwise it is v under the quadratic equation itself. The defaults are the paper's.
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
