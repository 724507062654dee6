"""Parameter sweeps to train on, each with fresh runs at values that the training did not have."""

import functools
import itertools
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

import bigdmd

VISCOSITIES, FRESH_VISCOSITIES = (0.01, 0.02, 0.04, 0.07, 0.1), (0.014, 0.03, 0.085)


class Run(NamedTuple):
    states: np.ndarray
    inputs: np.ndarray | None = None


def relative_error(found, true):
    return np.linalg.norm(found - true) / np.linalg.norm(true)


def worst_over_time(found, true):
    return np.max(np.linalg.norm(found - true, axis=0) / np.linalg.norm(true, axis=0))


def each(errors):
    return " / ".join(f"{error:.2e}" for error in errors)


def worst(errors):
    return f"worst {np.max(errors):.2e}"


def typical(errors):
    return f"median {np.median(errors):.2e}, mean {np.mean(errors):.2e}"


class Sweep(NamedTuple):
    """`tests` makes a run for each row of `test_values`, whose columns are in the order of `data.parameters`.

    `form` is what opinf is told: for each operator's letter, a function from the parameters to its affine coefficients.
    The first coefficient of A is 1.
    """

    data: bigdmd.Snapshots
    structure: str
    rank: int | None
    form: dict[str, Callable]
    test_values: np.ndarray
    tests: Callable[[], Iterable[Run]]
    error: Callable = relative_error
    summary: Callable = typical
    memory: str | None = None


def fixed(*values):
    return [1.0]


def affine_in_viscosity(viscosity):
    return [1.0, (viscosity - 0.055) / 0.045]


def proportional_to_viscosity(viscosity):
    return [viscosity / 0.1]


def burgers_run(viscosity, **options):
    data = bigdmd.systems.burgers(viscosity=viscosity, **options)
    return Run(data.states.compute(), data.inputs.compute())


def burgers_training(carleman):
    states, inputs = zip(*(burgers_run(nu, carleman=carleman) for nu in VISCOSITIES), strict=True)
    return bigdmd.Snapshots(list(states), list(inputs), dt=1e-3, parameters={"nu": VISCOSITIES})


def burgers_tests(carleman):
    return (burgers_run(nu, carleman=carleman, signal="u1", steps=15_000) for nu in FRESH_VISCOSITIES)


def viscous_burgers():
    form = {"A": affine_in_viscosity, "B": proportional_to_viscosity, "N": fixed, "H": fixed}
    data, tests = burgers_training(False), functools.partial(burgers_tests, False)
    return Sweep(data, "quadratic-bilinear", 12, form, np.c_[list(FRESH_VISCOSITIES)], tests, summary=each)


def carleman_burgers(folder):
    store = folder / "carleman-sweep.zarr"
    if not store.exists():
        folder.mkdir(parents=True, exist_ok=True)
        burgers_training(True).to_zarr(store)
    form = {"A": affine_in_viscosity, "B": proportional_to_viscosity, "N": affine_in_viscosity}
    data, tests = bigdmd.open_snapshots(store), functools.partial(burgers_tests, True)
    return Sweep(data, "bilinear", 40, form, np.c_[list(FRESH_VISCOSITIES)], tests, summary=each, memory="512MB")


def unsteady_heat(samples):
    """The equation and its forcing were not recorded, so opinf's form is a guess."""
    with np.load(samples / "sweeps" / "unsteady_heat.npz") as file:
        runs, values = file["snapshots"].transpose(0, 2, 1), file["params"]

    def affine(first, second):
        return [1.0, first / 5 - 1, second / 5 - 1]

    data = bigdmd.Snapshots(list(runs[:20]), parameters=values[:20])
    return Sweep(data, "auto", None, {"A": affine, "c": affine}, values[80:], lambda: map(Run, runs[80:]))


def inviscid_runs(values):
    """Periodic upwind differences from a·exp(−x²/2w²) for each row (a, w), some twenty runs at a time."""
    x, spacing = np.linspace(-3, 3, 1001, retstep=True)
    for batch in np.array_split(values, 1 + len(values) // 22):
        heights, widths = batch.T[..., None]
        history = np.empty((len(batch), 1001, len(x)))
        history[:, 0] = u = heights * np.exp(-(x**2) / (2 * widths**2))
        for step in range(1, 1001):
            history[:, step] = u = u - 1e-3 / spacing * u * (u - np.roll(u, 1, axis=1))
        yield from (Run(run.T) for run in history)


def inviscid_burgers(rank):
    """The parameters act on the start alone."""

    def grid(count):
        return np.array(list(itertools.product(np.linspace(0.7, 0.9, count), np.linspace(0.9, 1.1, count))))

    values, fresh = grid(3), grid(21)
    states = [run.states for run in inviscid_runs(values)]
    data = bigdmd.Snapshots(states, dt=1e-3, parameters={"a": values[:, 0], "w": values[:, 1]})
    form = {"A": fixed, "H": fixed}
    return Sweep(data, "quadratic", rank, form, fresh, lambda: inviscid_runs(fresh), worst_over_time, worst)
