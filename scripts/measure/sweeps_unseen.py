"""Two sweeps on which no rule of the search was settled."""

import numpy as np
import scipy.linalg
import scipy.stats

import bigdmd
from scripts.measure.sweeps_cases import Run, Sweep


def plucked_string(tension):
    """Displacements and velocities of a damped string at 60 points, in its first four modes."""
    x = np.linspace(0, 1, 62)[1:-1]
    states = np.zeros((2 * len(x), 801))
    for mode, amplitude in enumerate((1, 0.5, -0.3, 0.2), start=1):
        step = scipy.linalg.expm(0.05 * np.array([[0, 1], [-tension * mode**2, -0.03 * mode]]))
        history = [np.array([amplitude, 0])]
        for _ in range(800):
            history.append(step @ history[-1])
        states += np.kron(np.transpose(history), np.sin(mode * np.pi * x)[:, None])
    return states


def noisy_string():
    """Frequencies grow as the root of the tension. Training has 2% noise, and the tests have none."""
    tensions, fresh = np.linspace(1, 2.5, 7), np.array([1.1, 1.4, 1.6, 1.9, 2.15, 2.4])
    generator = np.random.default_rng(0)
    states = [run + 0.02 * run.std() * generator.standard_normal(run.shape) for run in map(plucked_string, tensions)]

    def quadratic(tension):
        """The equation is affine in the tension, and its exact step is nearly quadratic."""
        return ((tension - 1.75) / 0.75) ** np.arange(3)

    data = bigdmd.Snapshots(states, dt=0.05, parameters={"tension": tensions})
    return Sweep(data, "linear", 8, {"A": quadratic}, fresh[:, None], lambda: (Run(plucked_string(t)) for t in fresh))


def fisher_front(diffusivity, growth):
    """Fisher's equation on (0, 1) with closed ends, by central differences and explicit Euler."""
    x, spacing = np.linspace(0, 1, 128, retstep=True)
    history = [0.4 * np.exp(-(((x - 0.3) / 0.08) ** 2))]
    for _ in range(800):
        u = history[-1]
        curvature = np.diff(np.pad(u, 1, "edge"), 2) / spacing**2
        history.append(u + 0.005 * (diffusivity * curvature + growth * u * (1 - u)))
    return np.transpose(history)


def reaction_diffusion():
    """Twelve scattered values to train on, and twenty further inside the same box to test."""
    points = scipy.stats.qmc.Halton(2, scramble=False).random(33)[1:]
    values, fresh = (
        scipy.stats.qmc.scale(part, [1e-3, 1], [5e-3, 2]) for part in (points[:12], 0.15 + 0.7 * points[12:])
    )
    form = {
        "A": lambda diffusivity, growth: [1.0, (diffusivity - 3e-3) / 2e-3, (growth - 1.5) / 0.5],
        "H": lambda diffusivity, growth: [growth / 2],
    }
    parameters = {"diffusivity": values[:, 0], "growth": values[:, 1]}
    data = bigdmd.Snapshots([fisher_front(*row) for row in values], dt=0.005, parameters=parameters)
    return Sweep(data, "quadratic", 8, form, fresh, lambda: (Run(fisher_front(*row)) for row in fresh))
