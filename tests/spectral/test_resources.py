import numpy as np
import pytest

import bigdmd
from bigdmd import Snapshots
from bigdmd.runtime.job import Job
from scripts.measure import checks
from tests.runtime.apart import cluster_apart
from tests.spectral.dense import assert_agrees, dense_spod, red_noise


@pytest.mark.slow
def test_a_long_record_keeps_to_the_ceiling(tmp_path):
    """Its transforms take 190 MB."""
    states = np.random.default_rng(0).standard_normal((20, 600_000), np.float32)
    Snapshots(states).to_zarr(tmp_path / "long.zarr")
    result = checks.within("260MB", "spectrum", tmp_path / "long.zarr", "-o", tmp_path / "result.csv")
    assert np.mean(result["total"]) == pytest.approx(2 * 20, rel=0.01)


@pytest.mark.slow
def test_workers_that_share_no_disk_transform_the_segments(tmp_path, monkeypatch):
    states = red_noise(12, 20_000)
    Snapshots(states).to_zarr(tmp_path / "run.zarr")
    held, on_cluster = {}, Job._on_cluster

    def noting(job, stage, *arguments):
        held[stage.label] = job.held is not None
        return on_cluster(job, stage, *arguments)

    monkeypatch.setattr(Job, "_on_cluster", noting)
    with cluster_apart(tmp_path, 2) as hosts:
        found = bigdmd.spectrum(bigdmd.open_snapshots(tmp_path / "run.zarr"), 64, client=hosts.client)
    true = dense_spod([states], 64)
    assert held["Transforming the segments"]
    assert_agrees(found, true)
    assert abs(np.vdot(found.modes(0.25)[:, 0].compute(), true.modes[16, :, 0])) == pytest.approx(1)
