"""Dask arrays as input, and clusters as dask users run them."""

import contextlib
import os
import threading
import time

import dask
import dask.array as da
import h5py
import numpy as np
import pytest
import scipy.sparse
import xarray as xr
import zarr
from distributed import Client, LocalCluster, get_client, get_task_stream
from distributed.utils import key_split

import bigdmd
from bigdmd import BigDMDError, BigDMDWarning, Snapshots
from bigdmd.runtime import worker
from bigdmd.runtime.job import Job
from bigdmd.runtime.memory import MB, resident
from scripts.measure.processes import wait_until
from scripts.measure.synthetic import Oscillations
from tests.reference import System, equal, relative, same_set

pytestmark = pytest.mark.slow

PINNED = {"lift_tol": 1e-10}
TRUTH = Oscillations(8000, 200, 6)


@contextlib.contextmanager
def cluster_of(workers, default=True, **options):
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    settings = {
        "n_workers": workers,
        "threads_per_worker": 1,
        "protocol": "tcp",
        "silence_logs": 50,
        **loopback,
        **options,
    }
    with LocalCluster(**settings) as cluster, Client(cluster, set_as_default=default) as client:
        yield client


def signing(folder, seconds=0.0):
    """A function of a chunk that leaves a file named after the process that called it."""

    def sign(block):
        if block.size:
            (folder / f"process-{os.getpid()}").touch()
            time.sleep(seconds)
        return block

    return sign


def signers(folder):
    return {int(file.name.removeprefix("process-")) for file in folder.glob("process-*")}


@pytest.fixture(scope="class")
def client():
    """Not the default client, so that nothing reaches the cluster by accident."""
    with cluster_of(2, default=False) as client:
        yield client


class TestDaskArrays:
    @pytest.mark.parametrize("kind", ["zarr", "delayed", "in memory", "xarray", "anomaly"])
    def test_chunks_are_computed_on_the_workers(self, client, tmp_path, monkeypatch, kind):
        monkeypatch.chdir(tmp_path)  # which the workers do not follow
        sign, x = signing(tmp_path), TRUTH[:, :]
        zarr.create_array("run.zarr", data=x, chunks=(1000, 25))
        array = da.from_array(x, (1000, 25)) if kind == "in memory" else da.from_zarr("run.zarr")
        if kind == "delayed":
            bands = (
                dask.delayed(TRUTH.__getitem__)((slice(top, top + 1000), slice(None))) for top in range(0, 8000, 1000)
            )
            array = da.concatenate([da.from_delayed(band, (1000, 200), float) for band in bands])
        elif kind in ("xarray", "anomaly"):
            array = da.from_zarr(tmp_path / "run.zarr")
        array = array.map_blocks(sign, meta=x[:0, :0])
        if kind in ("xarray", "anomaly"):
            array = xr.DataArray(array, dims=("point", "time"))
            array, x = (array - array.mean("time"), x - x.mean(axis=1)[:, None]) if kind == "anomaly" else (array, x)
        model = bigdmd.fit(Snapshots(array), client=client, **PINNED)
        assert same_set(model.eigs, bigdmd.fit(Snapshots(x), **PINNED).eigs) < 1e-8
        assert signers(tmp_path) and os.getpid() not in signers(tmp_path)

    def test_a_persisted_array_works_wherever_an_array_does(self, client, tmp_path):
        (x,), (u,), (y,) = System("bilinear").trajectories(80)
        x = np.vstack([x, np.full((1, 81), np.nan)])
        states, inputs, outputs = (client.persist(da.from_array(each, 30)) for each in (x, u, y))
        labelled, plain = (
            Snapshots(xr.DataArray(a, dims=("p", "time")), b, c) for a, b, c in ((states, inputs, outputs), (x, u, y))
        )
        weights = client.persist(da.ones(5))
        for where in ({}, {"client": client}):
            model = bigdmd.fit(labelled, "bilinear", validation=labelled, weights=weights, **where)
            assert model.score(labelled) < 1e-6 and model.score(labelled, horizon=3) < 1e-6
        assert equal(model.reduce(states[:, 7]), model.reduce(x[:, 7]))
        assert relative(model.simulate({"u0": inputs[0], "u1": inputs[1]}, states[:, 0]).outputs, y) < 1e-6
        assert (
            relative(model.forecast(labelled, inputs=inputs).outputs, model.forecast(plain, inputs=u).outputs) < 1e-12
        )
        for scheduler in ("threads", client):
            assert equal(labelled.states.compute(scheduler=scheduler), x, equal_nan=True)
            assert equal(bigdmd.lift(labelled).compute(scheduler=scheduler), bigdmd.lift(plain))
        with bigdmd.SnapshotWriter(tmp_path / "streamed.zarr") as writer:
            writer.append(states[:4, :79], inputs[:, :79])
            writer.append(states[:4, 79], inputs[:, 79])
        labelled.to_zarr(tmp_path / "whole.zarr", client=client)
        assert equal(bigdmd.open_snapshots(tmp_path / "streamed.zarr").states, x[:4, :80])
        assert equal(bigdmd.open_snapshots(tmp_path / "whole.zarr").outputs, y)
        assert bigdmd.svd(states[:4], rank=2)[1] == pytest.approx(np.linalg.svd(x[:4])[1][:2])

    @pytest.mark.parametrize("on_cluster", [False, True])
    def test_sparse_and_masked_chunks(self, client, on_cluster):
        x, where = TRUTH[:600, :], {"client": client} if on_cluster else {}
        sparse = da.from_array(x, (200, 50)).map_blocks(scipy.sparse.csr_matrix)
        masked = da.ma.masked_array(da.from_array(x, (200, 50)), (np.arange(600) == 3)[:, None] * np.ones(200, bool))
        for array in (sparse, masked):
            assert TRUTH.eigenvalue_error(model := bigdmd.fit(Snapshots(array), **where, **PINNED)) < 1e-8
        assert np.isnan(model.modes[3].compute()).all()

    def test_a_store_that_the_workers_cannot_see_is_not_read_as_zeros(self, client, tmp_path):
        zarr.create_array(tmp_path / "run.zarr", data=TRUTH[:, :])
        data = Snapshots(da.from_zarr(tmp_path / "run.zarr"))
        (tmp_path / "run.zarr").rename(tmp_path / "elsewhere.zarr")
        with pytest.raises(BigDMDError, match="A worker cannot see .*run.zarr"):
            bigdmd.fit(data, client=client)

    def test_an_array_that_cannot_be_sent_says_so(self, client, tmp_path):
        with h5py.File(tmp_path / "run.h5", "w") as file:
            array = da.from_array(file.create_dataset("x", data=TRUTH[:, :]), (1000, 200))
            with pytest.warns(BigDMDWarning, match="cannot be sent to the workers"):
                assert TRUTH.eigenvalue_error(bigdmd.fit(Snapshots(array), client=client, **PINNED)) < 1e-8

    def test_stages_have_their_names_in_the_dashboard(self, client):
        with get_task_stream(client) as stream:
            bigdmd.fit(Snapshots(TRUTH.lazy((500, 200))), client=client, **PINNED)
        assert {"bigdmd-compressing", "bigdmd-finding-the-model"} <= {key_split(task["key"]) for task in stream.data}

    @pytest.mark.parametrize("nested", [False, True], ids=["in its task", "on the cluster"])
    def test_a_sweep_that_fills_every_thread_returns_whole_models(self, client, tmp_path, nested):
        TRUTH.write_store(tmp_path / "run.zarr")

        def fit(rank):
            own = get_client()  # which also makes it that process's default
            data = bigdmd.open_snapshots(tmp_path / "run.zarr")
            return bigdmd.fit(data, rank=rank, scratch=tmp_path, client=own if nested else None, **PINNED)

        models = [future.result(timeout=120) for future in client.map(fit, (2, 4, 6))]
        wait_until(lambda: client.run(__import__("gc").collect) and not list(tmp_path.glob("bigdmd-*/*")))
        assert relative(models[2].simulate().states, TRUTH[:, :]) < 1e-8


def test_an_adaptive_cluster_starts_from_nothing(data):
    with cluster_of(0) as client:
        client.cluster.adapt(minimum=0, maximum=1, interval="100ms", wait_count=50)
        assert bigdmd.fit(data, **PINNED).rank == 4


def fit_while_a_worker_joins(client, folder, join):
    array = TRUTH.lazy((500, 200)).map_blocks(signing(folder, 0.6), meta=np.empty((0, 0)))
    joiner = threading.Thread(target=lambda: wait_until(lambda: signers(folder)) or join())
    joiner.start()
    try:
        return bigdmd.fit(Snapshots(array), client=client, **PINNED)
    finally:
        joiner.join()


def test_a_late_worker_gets_work_and_the_same_checks(tmp_path):
    with cluster_of(1) as client:
        model = fit_while_a_worker_joins(client, tmp_path, lambda: client.cluster.scale(2))
        assert TRUTH.eigenvalue_error(model) < 1e-8 and len(signers(tmp_path)) == 2

        def late_task(change):
            """A task of a job that began before the workers were changed, and so has not met them."""
            with Job(client=client, scratch=tmp_path) as job:
                job.reserve_scratch(1)
                client.run(lambda: worker._admitted.clear())
                change(job)
                job.map("Late", abs, [1], 200 * MB)

        with pytest.raises(BigDMDError, match=r"Worker tcp://\S+ cannot see"):
            late_task(lambda job: job.scratch.folder.remove())
        with pytest.raises(BigDMDError, match=r"Worker tcp://\S+ has room for .* a task needs"):
            late_task(
                lambda _: client.run(
                    lambda dask_worker: setattr(dask_worker.memory_manager, "memory_limit", resident() + 250 * MB)
                )
            )
        client.run(lambda: setattr(bigdmd.version, "VERSION", "0.0.1"), workers=list(client.nthreads())[:1])
        with pytest.raises(BigDMDError, match="has bigdmd 0.0.1, and the client"):
            bigdmd.fit(Snapshots(TRUTH.lazy((500, 200))))


def test_a_check_that_fails_for_any_reason_is_not_ignored(monkeypatch):
    with cluster_of(2, processes=False):
        monkeypatch.setattr(worker, "_measure", lambda _, each: 1 / 0)
        with pytest.raises(BigDMDError, match="cannot run bigdmd .*ZeroDivisionError"):
            bigdmd.fit(Snapshots(TRUTH.lazy((500, 200))))


RUNNING = []


def count_running(_):
    RUNNING.append(1)
    time.sleep(0.2)
    return len(RUNNING) * RUNNING.pop()


def test_workers_in_one_process_share_its_ceiling(monkeypatch):
    for module in ("job", "worker"):  # the true figure depends on what earlier tests left to be freed
        monkeypatch.setattr(f"bigdmd.runtime.{module}.resident", lambda: 200 * MB)
    with cluster_of(2, processes=False, threads_per_worker=2, memory_limit=0) as client:
        job = Job(1200 * MB, client)
        assert job.threads == 4
        assert max(job.map("Large", count_running, range(8), 600 * MB)) == 1
        assert max(job.map("Small", count_running, range(8), MB)) > 2
        with pytest.raises(BigDMDError, match="Raise `memory`"):
            job.require_here(2000 * MB, "The search")


def test_an_anomaly_of_tiles_streams_and_computes_each_chunk_once(tmp_path, monkeypatch):
    calls, x = [], TRUTH[:, :]
    array = da.from_array(x, (1000, 10)).map_blocks(lambda block: calls.append(1) or block, meta=x[:0, :0])
    monkeypatch.setattr(da.Array, "store", lambda *_, **__: pytest.fail("it went through scratch"))
    values = bigdmd.svd(array - array.mean(axis=1, keepdims=True))[1]
    assert values == pytest.approx(np.linalg.svd(x - x.mean(axis=1, keepdims=True), compute_uv=False)[:6])
    assert len(calls) == array.npartitions


def test_from_zarr_of_our_own_store_is_read_with_its_checks(tmp_path):
    TRUTH.write_store(tmp_path / "run.zarr")
    array = da.from_zarr(tmp_path / "run.zarr/states")
    assert equal(Snapshots(array).states, array) and equal(Snapshots(2 * array).states, 2 * array)
    (tmp_path / "run.zarr/states/c/1/0").unlink()
    with pytest.raises(BigDMDError, match="c/1/0 .* is missing"):
        bigdmd.fit(Snapshots(array))
