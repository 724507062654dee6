"""Whether a fit's own figures hold: its held-out error beside fresh data, and its hold over very long runs."""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.signal

import bigdmd
from scripts.measure import chaos

LONGER, STARTS = 50, (1, 10, 1000)


class Kind(NamedTuple):
    """`make(seed)` gives the states and the inputs of one record. Each seed has other inputs, starts and noise."""

    name: str
    make: Callable
    options: dict


def random_map(size, products, noise, steps):
    """A stable map with two inputs, and `products` of the size given."""
    fixed = np.random.default_rng(size)
    linear, drive = 0.85 * np.linalg.qr(fixed.standard_normal((size, size)))[0], fixed.standard_normal((size, 2))
    bilinear, quadratic = products * fixed.standard_normal((2, size, size))

    def make(seed):
        inputs, x = 0.2 * np.random.default_rng(seed).standard_normal((2, steps)), np.zeros((size, steps + 1))
        for k, u in enumerate(inputs.T):
            x[:, k + 1] = (linear + u[0] * bilinear) @ x[:, k] + quadratic @ (x[:, k] * np.roll(x[:, k], 1)) + drive @ u
        return chaos.with_noise(x, noise, seed + 100), inputs

    return make


def later_part(system, steps, noise):
    """Successive stretches of one run, as the seeds count up."""

    def make(seed):
        return chaos.with_noise(system(steps * (seed + 1))[:, -steps:], noise, seed), None

    return make


def sensor(poles, shape, noise, steps=1500, period=None):
    """One measurement of a filter whose input goes through `shape`. The input repeats if there is a `period`."""

    def make(seed):
        u = scipy.signal.lfilter([0.5], [1, -0.5], np.random.default_rng(seed).standard_normal(steps))
        u = np.resize(u[:period], steps)
        return chaos.with_noise(
            scipy.signal.lfilter([0, 1], np.poly(poles).real, shape(u))[None], noise, seed + 100
        ), u[None]

    return make


def field(shape, steps, noise):
    """Successive stretches of a field of x and t."""

    def make(seed):
        x, t = np.linspace(0, 1, 120)[:, None], np.arange(seed * steps, (seed + 1) * steps)
        return chaos.with_noise(shape(x, t), noise, seed), None

    return make


def forced(slope, noise, steps=1500):
    """A system of two states under a force that jumps every ten steps."""

    def make(seed):
        u = np.repeat(np.random.default_rng(seed).standard_normal(steps // 10), 10)
        states = chaos.integrate(lambda x, k: np.array(slope(*x, u[k])), (0.1, 0), 0.1, steps, substeps=2)
        return chaos.with_noise(states, noise, seed + 100), u[None]

    return make


def kinds():
    quadratic, ringing = {"structure": "quadratic", "center": True}, 0.9 * np.exp([0.4j, -0.4j])
    for noise in (0.002, 0.05):
        tag = f", {noise:.1%} noise"
        yield Kind(f"a linear map{tag}", random_map(6, 0, noise, 400), {})
        yield Kind(f"a large linear map{tag}", random_map(25, 0, noise, 300), {})
        yield Kind(f"a map with products{tag}", random_map(4, 0.04, noise, 600), {"structure": "quadratic-bilinear"})
        yield Kind(f"the same, fitted as linear{tag}", random_map(4, 0.04, noise, 600), {})
        yield Kind(f"Lorenz-63{tag}", later_part(chaos.lorenz, 3000, noise), quadratic)
        yield Kind(f"Rössler{tag}", later_part(chaos.roessler, 3000, noise), quadratic)
        yield Kind(f"Lorenz-96{tag}", later_part(chaos.lorenz_96, 3000, noise), quadratic)
        yield Kind(f"Lotka-Volterra{tag}", later_part(chaos.lotka_volterra, 1000, noise), quadratic)
        yield Kind(f"masses under random forces{tag}", later_part(chaos.gusty_chain, 2000, noise), {})
        yield Kind(f"a ringing sensor{tag}", sensor(ringing, lambda u: u, noise), {"delays": "auto"})
        yield Kind(f"a saturating actuator{tag}", sensor([0.8, 0.5], np.tanh, noise), {"structure": "auto"})
        yield Kind(f"a rectifier{tag}", sensor(ringing, np.abs, noise), {"structure": "auto"})
        yield Kind(f"a repeated test{tag}", sensor(ringing, np.tanh, noise, period=150), {"structure": "auto"})
        spring = forced(lambda x, v, u: (v, u - 0.3 * v - x - 0.5 * x**3), noise)
        yield Kind(f"a stiffening spring{tag}", spring, {"structure": "cubic"})
        pendulum = forced(lambda x, v, u: (v, 0.4 * u - 0.4 * v - np.sin(x)), noise)
        yield Kind(f"a pendulum{tag}", pendulum, {"structure": "auto"})
        waves = field(lambda x, t: np.sin(7 * x - 0.21 * t) + 0.4 * np.cos(17 * x + 0.47 * t), 200, noise)
        yield Kind(f"two waves{tag}", waves, {})
        pulse = field(lambda x, t: np.exp(-(((x - 0.1 - 0.0025 * t) / 0.05) ** 2)), 150, noise)
        yield Kind(f"a travelling pulse{tag}", pulse, {})
        yield Kind(f"a chirp{tag}", field(lambda x, t: np.sin(7 * x - 0.2 * t - 5e-5 * t**2), 300, noise), {})


def fresh_error(model, training, states, inputs):
    """Measured as the held-out error is: over runs of `report.horizon` steps, in the scaled and centred states."""
    horizon, lead = model.report.horizon, model.delays + 1
    centre = training.mean(axis=1, keepdims=True) * (model.constant is not None)
    unit = training.std(axis=1, keepdims=True) if model.report.chosen.get("scale") else 1
    missed = total = 0
    for first in np.unique(np.linspace(lead, states.shape[1] - horizon - 1, 32).astype(int)):
        past, ahead = slice(first - lead, first), slice(first - 1, first + horizon)
        history = bigdmd.Snapshots(states[:, past], None if inputs is None else inputs[:, past])
        try:
            run = model.forecast(history, horizon, None if inputs is None else inputs[:, ahead], blend=False)
        except bigdmd.DivergenceError:
            return np.inf
        missed += np.sum(((run.states.compute() - states[:, ahead]) / unit)[:, 1:] ** 2)
        total += np.sum(((states[:, ahead] - centre) / unit)[:, 1:] ** 2)
    return np.sqrt(missed / total)


def held_out_rows():
    for name, make, options in kinds():
        states, inputs = make(0)
        model = bigdmd.fit(bigdmd.Snapshots(states, inputs), **options)
        reported, fresh = model.report.validation_error, fresh_error(model, states, *make(1))
        yield name, reported, fresh, model.report.warnings


def spectrum(states):
    """The variance at each wavenumber."""
    return np.fft.rfft(states, axis=0).var(axis=1)


def long_run_rows():
    lorenz_96 = chaos.lorenz_96(200_000)[:, ::5]
    systems = {
        "Kuramoto-Sivashinsky": (chaos.kuramoto_sivashinsky(44_000), 4000),
        "Lorenz-96, dt 0.05": (lorenz_96, 4000),
        "Lorenz-96, dt 0.1": (lorenz_96[:, ::2], 4000),
    }
    for name, (truth, steps) in systems.items():
        model, wanted = bigdmd.fit(bigdmd.Snapshots(truth[:, :steps]), "quadratic", center=True), spectrum(truth)
        strong = wanted > 0.01 * wanted.sum()
        noise = truth.std() * np.random.default_rng(0).standard_normal(len(truth))
        for size in STARTS:
            run = model.simulate(x0=size * (truth[:, -1] + noise), steps=LONGER * steps)
            states = run.states[:, steps:].compute()
            errors = (
                states.var(axis=1).sum() / truth.var(axis=1).sum() - 1,
                spectrum(states)[strong] / wanted[strong] - 1,
            )
            yield name, size, f"{run.held.mean():.2%}", f"{errors[0]:+.1%}", f"{np.abs(errors[1]).max():.1%}"


def print_rows(header, rows):
    print(f"| {' | '.join(header)} |\n{'|---' * len(header)}|")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def show(*_):
    warnings.simplefilter("ignore")
    rows, ratios = [], []
    for name, reported, fresh, said in held_out_rows():
        ratios.append(fresh / reported)
        rows.append([name, f"{reported:.2g}", f"{fresh:.2g}", f"{ratios[-1]:.2f}", said[0][:40] if said else ""])
    print_rows(["System", "Held out", "Fresh", "Ratio", "Its first warning"], rows)
    print(f"Within a factor of two: {sum(0.5 <= ratio <= 2 for ratio in ratios)} of {len(ratios)}")
    print_rows(["System", "Start, times the data", "Steps held", "Variance", "Worst wavenumber"], long_run_rows())
