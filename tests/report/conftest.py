import numpy as np
import pytest

import bigdmd
from bigdmd.errors import ignoring_warnings


def quiet_fit(data, *arguments, **options):
    with ignoring_warnings(category=bigdmd.BigDMDWarning):
        return bigdmd.fit(data, *arguments, **options)


@pytest.fixture(scope="session")
def eddies():
    """Smooth, broadband states (30, 1,500): no model follows them far, and one of rank 4 misses much of each."""
    from scipy.ndimage import gaussian_filter1d

    noise = np.random.default_rng(0).standard_normal((30, 1500))
    return 3 + gaussian_filter1d(noise, 4) * 0.85 ** np.arange(30)[:, None]


@pytest.fixture(scope="session")
def blended(eddies):
    model = quiet_fit(bigdmd.Snapshots(eddies[:, :900]), rank=4, center=True)
    assert "alone" in model.report.horizon_errors
    return model


@pytest.fixture(scope="session")
def noisy_tone():
    """A model of a tone at frequency 0.6 in noise, with two more modes that fit only the noise."""
    phases = 2 * np.pi * 0.6 * 0.1 * np.arange(600)
    states = np.sin(np.arange(6)[:, None] - phases) + 0.02 * np.random.default_rng(0).standard_normal((6, 600))
    return quiet_fit(bigdmd.Snapshots(states, dt=0.1), rank=4)
