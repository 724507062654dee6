"""What a default fit says of turbulent and noisy data: a tone's frequency, forecasts, and standard errors."""

import warnings

import numpy as np
from scipy.signal import lfilter

import bigdmd
from scripts.measure import chaos, forecasts
from scripts.measure.trust import print_rows

DT, RANK, TRAINING, LATEST = 0.04, 40, 1600, 4
HORIZONS, NOISES, SEEDS = (1, 5, 10, 20), (0, 0.01), range(100)


def coarse_flow(folder):
    """Every fourth point in each direction."""
    return forecasts.flow(folder).reshape(3, 256, 256, -1)[:, ::4, ::4].reshape(3 * 64 * 64, -1)


def fitted(states, dt=DT, rank=RANK, **options):
    return bigdmd.fit(bigdmd.Snapshots(states, dt=dt), rank=rank, center=True, **options)


def with_tone(states, frequency, share):
    """A travelling wave whose variance is this share of the states'."""
    phases = 0.37 * np.arange(len(states))[:, None] - 2 * np.pi * frequency * DT * np.arange(states.shape[1])
    return (states + np.sqrt(2 * share * states.var(axis=1).mean()) * np.sin(phases)).astype(states.dtype)


def tone_rows(flow):
    for frequency in (0.2, 0.4, 0.6, 1.2, 3.0):
        for share in (0.05, 0.02):
            cells = []
            for noise in NOISES:
                states = chaos.with_noise(with_tone(flow[:, :TRAINING], frequency, share), noise).astype(flow.dtype)
                table = fitted(states).mode_table().to_xarray()
                nearest = int(np.abs(table["frequency"].values - frequency).argmin())
                found, error, residual = (table[name].values for name in ("frequency", "frequency_error", "residual"))
                cells.append(
                    f"{found[nearest] / frequency - 1:+.2%} ± {error[nearest] / frequency:.2%}; "
                    f"{residual[nearest]:.2f}; {np.median(residual):.2f}"
                )
            yield frequency, f"{share:.0%}", *cells


class DenseBlend:
    """The blend by dense algebra: a model of the first snapshots, and nine weights from those that follow."""

    def __init__(self, centred, count):
        values, vectors = np.linalg.eigh(centred[:, :count].T @ centred[:, :count])
        basis = centred[:, :count] @ (vectors[:, -RANK:] / np.sqrt(values[-RANK:]))
        self.states, self.basis, self.reduced = centred, basis, basis.T @ centred
        self.step = self.reduced[:, 1:count] @ np.linalg.pinv(self.reduced[:, : count - 1])

    def terms(self, starts, horizon):
        yield self.basis @ np.linalg.matrix_power(self.step, horizon) @ self.reduced[:, starts]
        for lag in range(LATEST):
            yield self.states[:, starts - lag]
            yield self.basis @ self.reduced[:, starts - lag]

    def weights(self, starts, horizon):
        terms = np.array([term.ravel() for term in self.terms(starts, horizon)])
        return np.linalg.solve(terms @ terms.T, terms @ self.states[:, starts + horizon].ravel())


def forecast_rows(flow):
    """Errors on the later snapshots, over their fluctuation. Every forecast has four snapshots to draw on."""
    for noise in NOISES:
        states = chaos.with_noise(flow, noise).astype(flow.dtype)
        model = fitted(states[:, :TRAINING])
        centred = states - states[:, :TRAINING].mean(axis=1, keepdims=True, dtype=float)
        earlier, final = DenseBlend(centred, 3 * TRAINING // 4), DenseBlend(centred, TRAINING)
        starts = np.arange(TRAINING + LATEST, states.shape[1] - HORIZONS[-1], 4)
        ours, alone = np.zeros((2, len(HORIZONS)))
        for start in starts:
            history = bigdmd.Snapshots(states[:, start + 1 - LATEST : start + 1], dt=DT)
            for total, blend in ((ours, None), (alone, False)):
                ahead = model.forecast(history, HORIZONS[-1], blend=blend).states[:, list(HORIZONS)].compute()
                total += np.sum((ahead - states[:, start + np.array(HORIZONS)]) ** 2, axis=0)
        for index, horizon in enumerate(HORIZONS):
            weights = earlier.weights(np.arange(3 * TRAINING // 4 + LATEST, TRAINING - horizon, 2), horizon)
            dense = sum(weight * term for weight, term in zip(weights, final.terms(starts, horizon), strict=True))
            truth = centred[:, starts + horizon]
            others = (np.linalg.norm(truth - guess) for guess in (dense, centred[:, starts]))
            errors = np.array([np.sqrt(ours[index]), np.sqrt(alone[index]), *others]) / np.linalg.norm(truth)
            yield f"{noise:.0%}", horizon, *(f"{error:.3g}" for error in errors)


def waves(exponents, rows, steps, noise):
    """Travelling waves with these exponents in a step, measured with white noise."""
    x, k = np.linspace(0, 1, rows)[:, None], np.arange(steps)
    clean = sum(np.exp(2j * np.pi * (index + 1) * x + each * k).real for index, each in enumerate(exponents))
    return lambda seed: chaos.with_noise(clean, noise, seed)


def gusty(exponent, steps):
    """One oscillator that unmeasured white forces keep going."""

    def make(seed):
        forces = np.random.default_rng(seed).standard_normal((steps + 500, 2)) @ [1, 1j]
        states = lfilter([1], [1, -np.exp(exponent)], forces)[500:]
        return np.array([states.real, states.imag])

    return make


STEADY, DECAYING = 0.3j, -0.01 + 0.3j
NOISY_SYSTEMS = (
    ("two steady waves, 1% noise", waves([STEADY, 0.7j], 200, 400, 0.01), STEADY, {"rank": 4}),
    ("the same, at rank 40", waves([STEADY, 0.7j], 200, 400, 0.01), STEADY, {}),
    ("two decaying waves, 1% noise", waves([DECAYING, -0.02 + 0.7j], 200, 400, 0.01), DECAYING, {"rank": 4}),
    ("the same, 10% noise", waves([DECAYING, -0.02 + 0.7j], 200, 400, 0.1), DECAYING, {"rank": 4}),
    ("an oscillator under random forces", gusty(DECAYING, 2000), DECAYING, {"rank": 2}),
    ("two steady waves at 8 points, 10% noise", waves([STEADY, 0.7j], 8, 400, 0.1), STEADY, {"rank": 4}),
    ("the same, refined", waves([STEADY, 0.7j], 8, 400, 0.1), STEADY, {"rank": 4, "refine": True}),
)


def standard_errors(make, exponent, options, seeds):
    """For the frequency and the growth rate: how often two errors hold the truth, and their size over the true one."""
    found = []
    for seed in seeds:
        table = fitted(make(seed), dt=1, **options).mode_table().to_xarray()
        mode = table.isel(mode=int(np.abs(table["eigenvalue"].values - np.exp(exponent)).argmin()))
        misses = [float(mode["frequency"]) - exponent.imag / (2 * np.pi), float(mode["growth_rate"]) - exponent.real]
        found.append([misses, [float(mode["frequency_error"]), float(mode["growth_rate_error"])]])
    misses, errors = np.moveaxis(found, 1, 0)
    held = np.sum(np.abs(misses) <= 2 * errors, axis=0)
    typical = np.median(errors, axis=0)
    return held, typical / np.sqrt(np.mean(misses**2, axis=0)), typical / misses.std(axis=0)


def error_rows(only=""):
    for name, *system in (each for each in NOISY_SYSTEMS if only in each[0]):
        held, over_error, over_spread = standard_errors(*system, SEEDS)
        yield name, *(f"{held[at]}; {over_error[at]:.2f}; {over_spread[at]:.2f}" for at in (0, 1))


def show(_, folder):
    warnings.simplefilter("ignore")
    flow = coarse_flow(folder)
    cells = "error ± standard error; residual; median residual"
    print_rows(["Frequency", "Share", f"Clean: {cells}", "1% noise"], tone_rows(flow))
    print_rows(["Noise", "Steps", "Forecast", "`blend=False`", "Dense blend", "Last snapshot"], forecast_rows(flow))
    cells = "held of 100; over the RMS error; over the standard deviation"
    print_rows(["System", f"Frequency: {cells}", "Growth rate"], error_rows())
