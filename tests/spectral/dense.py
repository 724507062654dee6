"""Spectral POD by its definition, on arrays in memory. It shares no code with bigdmd."""

from typing import NamedTuple

import numpy as np
from scipy import signal


class DenseSPOD(NamedTuple):
    """`energies` are frequencies × all modes, and `modes` frequencies × states × all modes."""

    frequencies: np.ndarray
    energies: np.ndarray
    modes: np.ndarray

    @property
    def total(self):
        return self.energies.sum(axis=1)

    def leading(self, count):
        return np.pad(self.energies, ((0, 0), (0, count)))[:, :count]


def dense_spod(trajectories, segment, dt=1.0):
    joined = np.hstack(trajectories).astype(np.result_type(trajectories[0], float))
    mean, window = joined.mean(axis=1, keepdims=True), signal.get_window("hann", segment)
    two_sided = np.iscomplexobj(joined)
    cycles = np.arange(segment) - segment // 2 if two_sided else np.arange(segment // 2 + 1)
    waves = window[:, None] * np.exp(-2j * np.pi * np.outer(np.arange(segment), cycles) / segment)
    transforms = [
        (each[:, start : start + segment] - mean) @ waves
        for each in trajectories
        for start in range(0, each.shape[1] - segment + 1, (segment + 1) // 2)
    ]
    modes, values, _ = np.linalg.svd(np.transpose(transforms, (2, 1, 0)), full_matrices=False)
    sides = np.where(two_sided | (cycles == 0) | (2 * cycles == segment), 1, 2)
    energies = sides[:, None] * values**2 * dt / (window @ window) / len(transforms)
    return DenseSPOD(cycles / (segment * dt), energies, modes)


def red_noise(states, snapshots, seed=0, dtype=float):
    """Its directions fall off slowly, and the weaker ones vary faster, as in turbulence."""
    random, rank = np.random.default_rng(seed), min(states, snapshots)

    def normal(*shape):
        return random.normal(size=shape) + (1j * random.normal(size=shape) if dtype is complex else 0)

    series = signal.lfilter([1], [1, -1.6, 0.66], normal(rank, snapshots))
    return 2 + normal(states, rank) @ (series / (1 + np.arange(rank)[:, None]))


def assert_agrees(found, true, tolerance=1e-9):
    margin = {"rtol": tolerance, "atol": 1e-13 * true.total.max()}
    np.testing.assert_allclose(found.frequencies, true.frequencies)
    np.testing.assert_allclose(found.total, true.total, **margin)
    np.testing.assert_allclose(found.energies, true.leading(found.energies.shape[1]), **margin)
