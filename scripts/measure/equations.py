"""Small systems whose equations are known, sampled as a measurement would be."""

import numpy as np
from scipy.integrate import solve_ivp


def sampled(slope, start, dt, count):
    times = dt * np.arange(count)
    return solve_ivp(lambda _, x: slope(x), times[[0, -1]], start, "DOP853", times, rtol=1e-12, atol=1e-12).y


def noisy(states, level, seed=0):
    """With white noise of this share of each row's standard deviation."""
    return states + level * states.std(axis=1, keepdims=True) * np.random.default_rng(seed).standard_normal(
        states.shape
    )


def oscillation(noise, seed=0):
    """200 snapshots, 0.05 apart, with the eigenvalues −0.02 ± 2i."""
    t = 0.05 * np.arange(200)
    clean = np.exp(-0.02 * t) * np.array([np.cos(2 * t), np.sin(2 * t)])
    return clean + noise * np.random.default_rng(seed).standard_normal(clean.shape)


def quadratic_system(linear, products, start, dt, count):
    """The samples, dt, and the operators A and Q. `products` has the coefficient of x_j x_k in row i at (i, j, k)."""
    size = len(start)
    quadratic = np.zeros((size, size, size))
    for (row, first, second), coefficient in products.items():
        quadratic[row, first, second] = quadratic[row, second, first] = coefficient / 2
    operators = {"A": np.array(linear, float), "Q": quadratic.reshape(size, -1)}
    return sampled(lambda x: operators["A"] @ x + operators["Q"] @ np.kron(x, x), start, dt, count), dt, operators


def lotka_volterra():
    return quadratic_system([[1.1, 0], [0, -0.4]], {(0, 0, 1): -0.4, (1, 0, 1): 0.1}, [10, 5], 0.1, 201)


def lorenz():
    linear = [[-10, 10, 0], [28, -1, 0], [0, 0, -8 / 3]]
    return quadratic_system(linear, {(1, 0, 2): -1, (2, 0, 1): 1}, [-8, 7, 27], 0.01, 1000)


def coefficient_errors(found, true):
    """Over all the coefficients, relative in norm; and the worst of those that are not zero, each to its own size."""
    found, true = (np.hstack([each["A"], 2 * each["Q"]]) for each in (found, true))
    present = true != 0
    return np.linalg.norm(found - true) / np.linalg.norm(true), np.abs(found[present] / true[present] - 1).max()


def masses():
    """The displacements of three coupled masses, dt, and their frequencies."""
    stiffness = np.array([[3.0, -1, 0], [-1, 2.5, -1.5], [0, -1.5, 4]])
    states = sampled(lambda x: np.append(x[3:], -stiffness @ x[:3] - 0.02 * x[3:]), [1, 0, -0.3, 0, 0.5, 0], 0.1, 600)
    return states[:3], 0.1, np.sqrt(np.linalg.eigvalsh(stiffness) - 0.01**2) / (2 * np.pi)
