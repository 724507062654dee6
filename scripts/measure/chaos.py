"""Small systems on which the search's horizons are tried: chaotic, noisy, or both."""

import numpy as np


def integrate(slope, start, dt, count, skip=0, substeps=5):
    """(states, count) by Runge-Kutta 4, after `skip` snapshots. `slope(x, k)` may depend on the step's number."""
    x, states, h = np.array(start, float), [], dt / substeps
    for k in range(-skip, count):
        states.append(x)
        for _ in range(substeps):
            a = slope(x, k)
            b = slope(x + h / 2 * a, k)
            c = slope(x + h / 2 * b, k)
            x = x + h / 6 * (a + 2 * b + 2 * c + slope(x + h * c, k))
    return np.array(states[skip:]).T


def with_noise(states, share, seed=0):
    """White noise of a share of the fluctuation."""
    size = share * np.sqrt(states.var(axis=1).mean())
    return states + size * np.random.default_rng(seed).standard_normal(states.shape)


def lorenz(count, dt=0.01, start=(1, 1, 1)):
    def slope(x, _):
        return np.array([10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]])

    return integrate(slope, start, dt, count, skip=round(10 / dt), substeps=max(1, round(dt / 0.005)))


def lotka_volterra(count, dt=0.05):
    def slope(x, _):
        return np.array([1.1 * x[0] - 0.4 * x[0] * x[1], 0.1 * x[0] * x[1] - 0.4 * x[1]])

    return integrate(slope, (10, 5), dt, count)


def roessler(count, dt=0.05):
    def slope(x, _):
        return np.array([-x[1] - x[2], x[0] + 0.2 * x[1], 0.2 + x[2] * (x[0] - 5.7)])

    return integrate(slope, (1, 1, 0), dt, count, skip=1000)


def lorenz_96(count, size=10, dt=0.01):
    following, second_before, before = (np.roll(np.arange(size), shift) for shift in (-1, 2, 1))

    def slope(x, _):
        return (x[following] - x[second_before]) * x[before] - x + 8

    return integrate(slope, 8 + 0.01 * np.arange(size), dt, count, skip=1000, substeps=2)


def kuramoto_sivashinsky(count, size=64, length=22, dt=0.25, finest=4.5, substeps=40):
    """Spectral, by Runge-Kutta 4. Waves past the wavenumber `finest` are damped away at once, and are left out."""
    waves = 2 * np.pi / length * np.arange(size // 2 + 1)
    kept, growth, advection = waves < finest, waves**2 - waves**4, 0.5j * waves

    def slope(u, _):
        return np.fft.irfft(kept * (growth * np.fft.rfft(u) - advection * np.fft.rfft(u * u)))

    x = 2 * np.pi * np.arange(size) / size
    return integrate(slope, np.cos(x) * (1 + np.sin(x)) + 0.1 * np.sin(3 * x), dt, count, 400, substeps)


def gusty_chain(count, masses=10, dt=0.1):
    """Damped masses on springs, pushed by random forces that nobody measures."""
    forces = np.random.default_rng(0).standard_normal((count + 500, masses))

    def slope(x, k):
        place, speed = np.split(x, 2)
        return np.concatenate([speed, np.diff(place, 2, prepend=0, append=0) - 0.1 * speed + forces[k]])

    return integrate(slope, np.zeros(2 * masses), dt, count, skip=500, substeps=2)
