"""Damped waves and a driven oscillator, whose exact values are known at any time."""

import numpy as np
from scipy.linalg import expm

RATES = np.array([-0.05 + 2.5j, -0.02 + 2j * np.pi])
A, B = np.array([[-0.3, 2.0], [-2.0, -0.3]]), np.array([[0.0], [1.0]])


def uneven_times(steps, dt=0.05, seed=0):
    """From 0, with steps that vary by ±50%."""
    return dt * np.append(0, np.cumsum(np.random.default_rng(seed).uniform(0.5, 1.5, steps)))


def waves(times):
    shapes = np.exp(1j * np.outer(np.linspace(0, 6, 24), [1, 2]))
    return (shapes @ np.exp(np.outer(RATES, times))).real


def rate_error(model):
    found = model.growth_rates + 2j * np.pi * model.frequencies
    return np.abs(RATES[:, None] - found).min(axis=1).max()


def switching(count, seed=0, samples=15):
    """An input that holds each level for so many samples."""
    return np.repeat(np.random.default_rng(seed).uniform(-1, 1, count), samples)[:count]


def driven(times, inputs, start=(1.0, 0.0)):
    """The states of dx/dt = A x + B u, with each input held until the next time."""
    states = [np.array(start)]
    for step, value in zip(np.diff(times), inputs, strict=False):
        states.append(expm(step * np.block([[A, B], [np.zeros((1, 3))]]))[:2] @ np.append(states[-1], value))
    return np.array(states).T
