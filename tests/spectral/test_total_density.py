import warnings

import numpy as np
import pytest
from scipy import signal

import bigdmd
from bigdmd.fitting.compression import expansion_of
from bigdmd.runtime.job import Job
from bigdmd.spectral.welch import total_density


def density_of(data, state_rank=None):
    expansion = expansion_of(bigdmd.compress(data, state_rank))
    with warnings.catch_warnings(action="error"), Job() as job:
        return total_density(expansion, job)


@pytest.mark.parametrize("unit", [1, 1j])
def test_it_is_scipys_density_summed_over_the_states(unit):
    parts = np.random.default_rng(0).normal(size=(2, 5, 1000))
    states = 3 + parts[0] + unit * parts[1]
    frequencies, total = density_of(bigdmd.Snapshots(states, dt=0.1))
    centred = states - states.mean(axis=1, keepdims=True)
    expected, density = signal.welch(centred, 10, nperseg=128, detrend=False, return_onesided=unit == 1)
    order = np.argsort(expected)
    np.testing.assert_allclose(frequencies, expected[order])
    np.testing.assert_allclose(total, density.sum(axis=0)[order])


def test_a_long_record_is_sampled():
    steps = np.arange(1_100_000)
    states = 5 + np.random.default_rng(0).normal(size=(2, len(steps))) + np.sin(2 * np.pi * steps / 8)
    frequencies, total = density_of(bigdmd.Snapshots(states))
    assert len(frequencies) == 513
    assert frequencies[total.argmax()] == 1 / 8
    assert total.sum() * frequencies[1] == pytest.approx(states.var(axis=1).sum(), rel=0.03)


def test_it_counts_the_noise_that_the_compression_left_out():
    states = np.random.default_rng(0).normal(size=(300, 1000))
    total = density_of(bigdmd.Snapshots(states), state_rank=10)[1]
    assert total.mean() == pytest.approx(2 * 300, rel=0.1)


def test_pairs_and_short_records_have_none():
    states = np.random.default_rng(0).normal(size=(3, 200))
    assert density_of(bigdmd.Snapshots.from_pairs(states[:, :-1], states[:, 1:])) is None
    assert density_of(bigdmd.Snapshots(states[:, :15])) is None
