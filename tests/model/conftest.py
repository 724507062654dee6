import numpy as np
import pytest

import bigdmd


def broadband(rows=400, steps=900, seed=0):
    """Smooth in time with no small rank, like turbulence: each of many shapes has a slowly wandering amplitude."""
    rng = np.random.default_rng(seed)
    spectra = np.fft.rfft(rng.standard_normal((300, steps + 100)))
    amplitudes = np.fft.irfft(spectra * np.exp(-((np.fft.rfftfreq(steps + 100) / 0.02) ** 2)))[:, :steps]
    return 3 + rng.standard_normal((rows, 300)) / (1 + np.arange(300)) ** 0.5 @ amplitudes


@pytest.fixture(scope="session")
def field():
    return broadband()


@pytest.fixture
def long_field():
    return broadband(steps=6600)


@pytest.fixture(scope="session")
def blended(field):
    """A model of the field's first 600 snapshots, whose compression leaves out a good part of them."""
    return bigdmd.fit(bigdmd.Snapshots(field[:, :600]), rank=10, center=True, state_rank=24)
