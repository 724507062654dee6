"""A compression's sample of what it leaves out, which must vary in time and in space as that does."""

import pickle

import numpy as np
import pytest

import bigdmd
from bigdmd.fitting.compression import expansion_of
from bigdmd.linalg.factorisation.leftover import watched_rows


def drifting_field(rows, columns):
    """No small rank, smooth in time, and ten times as strong in its first half of rows."""
    rng = np.random.default_rng(0)
    waves = np.cos(rng.uniform(0, 0.6, (300, 1)) * np.arange(columns) + rng.uniform(0, 7, (300, 1)))
    return np.where(np.arange(rows) < rows // 2, 10, 1)[:, None] * rng.standard_normal((rows, 300)) @ waves


def assert_like_what_is_left_out(expansion, states):
    left_out = states - expansion.vectors.load() @ expansion.coefficients.load()
    leftover = expansion.leftover
    rows, shares = leftover.rows.load(), leftover.shares.load()[:, 0]
    assert leftover.norm == pytest.approx(np.linalg.norm(left_out), rel=0.05)
    assert np.linalg.norm(rows) == pytest.approx(leftover.norm, rel=0.1)
    assert np.linalg.norm(np.diff(rows)) == pytest.approx(np.linalg.norm(np.diff(left_out)), rel=0.15)
    if states.shape[0] > states.shape[1]:
        np.testing.assert_allclose(expansion.watched.load(), states[watched_rows(len(states))])
    found = leftover.norm * np.sqrt(shares) / np.linalg.norm(left_out, axis=1)
    assert np.quantile(np.abs(found - 1), 0.99) < 0.05


@pytest.mark.parametrize("shape", [(1200, 500), (500, 1200)])
def test_the_sample_is_like_what_is_left_out_and_is_saved(shape, tmp_path):
    states = drifting_field(*shape)
    compression = bigdmd.compress(bigdmd.Snapshots(states), 12)
    compression.save(tmp_path / "c.zarr")
    for each in (compression, bigdmd.load_compression(tmp_path / "c.zarr"), pickle.loads(pickle.dumps(compression))):
        assert_like_what_is_left_out(expansion_of(each), states)
    assert_like_what_is_left_out(expansion_of(compression).truncated(5), states)


def test_the_sample_covers_appended_snapshots():
    states = drifting_field(1200, 600)
    first = bigdmd.compress(bigdmd.Snapshots(states[:, :300]), 12)
    assert_like_what_is_left_out(expansion_of(first.append(bigdmd.Snapshots(states[:, 300:]), continues=True)), states)
