"""Eigenvalues from snapshots at uneven times, beside PyDMD's BOPDMD, which takes such times as they are."""

import numpy as np
from common import print_table
from pydmd import BOPDMD

import bigdmd
from scripts.measure.noise import SEEDS

RATES = np.array([-0.05 + 2.5j, -0.1 + 4j, -0.02 + 2j * np.pi])
POINTS, SNAPSHOTS, SAMPLES_IN_A_PERIOD = 200, 400, 20


def damped_waves(seed, noise):
    """Three travelling waves, at steps that vary by ±50%. The noise is a share of their standard deviation."""
    random = np.random.default_rng(seed)
    times = np.append(0, np.cumsum(random.uniform(0.5, 1.5, SNAPSHOTS - 1))) / SAMPLES_IN_A_PERIOD
    shapes = np.exp(1j * np.outer(np.linspace(0, 2 * np.pi, POINTS), 1 + np.arange(len(RATES))))
    states = (shapes @ np.exp(np.outer(RATES, times))).real
    return states + noise * states.std() * random.standard_normal(states.shape), times


def worst_distance(found):
    return np.abs(RATES[:, None] - found).min(axis=1).max()


def uneven_time(_):
    rows, rank = [], 2 * len(RATES)
    for noise in (0, 0.01, 0.1, 0.3):
        errors = []
        for seed in SEEDS:
            states, times = damped_waves(seed, noise)
            data = bigdmd.Snapshots(states, times=times)
            models = bigdmd.fit(data, rank=rank if noise else None), bigdmd.fit(data, rank=rank, refine=True)
            found = [model.growth_rates + 2j * np.pi * model.frequencies for model in models]
            errors.append(list(map(worst_distance, [*found, BOPDMD(svd_rank=rank).fit(states, times).eigs])))
        rows.append((f"{noise:.0%}", *(f"{each:.4g}" for each in np.sqrt(np.mean(np.square(errors), axis=0)))))
    print("RMS over 20 seeds of the worst error of a continuous-time eigenvalue")
    print_table(("noise", "bigdmd", "bigdmd, refined", "BOPDMD"), rows)
