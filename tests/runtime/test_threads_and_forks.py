"""bigdmd as a guest in a program that has threads and processes of its own."""

import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import dask
import dask.array as da
import pytest
import zarr
from dask.callbacks import Callback
from threadpoolctl import threadpool_info, threadpool_limits

import bigdmd
from bigdmd.errors import ignoring_warnings
from bigdmd.runtime.blas import blas_threads
from bigdmd.runtime.task import overlapped
from scripts.measure.processes import ROOT
from tests.reference import equal


def blas_counts():
    return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}


def settings():
    return repr((dask.config.config, zarr.config.config, Callback.active, blas_counts()))


@pytest.mark.slow
def test_fits_and_saves_from_threads_leave_every_setting_as_it_was(data, model, tmp_path):
    run = model.simulate(steps=20)

    def work(number):
        bigdmd.fit(data, "bilinear")
        for suffix in (".zarr", ".nc", ".csv"):
            run.save(tmp_path / f"{number}{suffix}")

    work(-1)  # late imports add settings of their own
    with threadpool_limits(2), Callback(), ThreadPoolExecutor(4) as pool:
        before = settings()
        list(pool.map(work, range(12)))
        assert settings() == before
    assert da.ones(4, chunks=2).sum().compute() == 4
    for name in ("7.zarr", "7.nc"):
        assert equal(bigdmd.open_snapshots(tmp_path / name, "states").states, run.states)


@pytest.mark.parametrize(
    ("block", "setting"),
    [(lambda: blas_threads(1), blas_counts), (lambda: ignoring_warnings(module="x"), lambda: list(warnings.filters))],
    ids=["BLAS", "warnings"],
)
def test_blocks_may_end_in_the_order_in_which_they_began(block, setting):
    entered, may_leave = threading.Event(), threading.Event()

    def second():
        with block():
            entered.set()
            may_leave.wait(60)

    with threadpool_limits(2), ThreadPoolExecutor(1) as pool:
        before = setting()
        with block():
            running = pool.submit(second)
            entered.wait(60)
        still_changed = setting() != before
        may_leave.set()
        running.result()
        assert still_changed and setting() == before


FORKING = """
import multiprocessing, shutil, sys, warnings
import dask.array as da, distributed, numpy as np, xarray as xr
import bigdmd
from bigdmd.data.sources import frames
from bigdmd.linalg.jobs import parsing
from scripts.measure.network import web_server
from scripts.measure.synthetic import Oscillations
from tests.formats.foam_cases import write_case
from pathlib import Path

warnings.simplefilter("ignore")
folder, x = Path(sys.argv[1]), Oscillations(2000, 60, 4)[:, :]
xr.Dataset({"x": (("point", "time"), x)}).to_zarr(folder / "run.zarr", encoding={"x": {"chunks": (50, 60)}})
frames._KEPT_BYTES, parsing._START_SECONDS = 0, -np.inf
lazy = da.from_array(x, 20)


def fit(name):
    return bigdmd.fit(opened[name], rank=2, ridge=0, threads=2).eigs


with web_server(folder) as url:
    opened = {
        "zipped": bigdmd.open_snapshots(shutil.make_archive(folder / "run", "zip", folder / "run.zarr")),
        "remote": bigdmd.open_snapshots(f"{url}/run.zarr"),
        "series": bigdmd.open_snapshots(write_case(folder / "case")),
        "dask": bigdmd.Snapshots(lazy - lazy.mean()),
    }
    wanted = {name: fit(name) for name in opened}
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with distributed.Client(n_workers=0, **loopback), multiprocessing.get_context("fork").Pool(2) as pool:
        for name in opened:
            for found in pool.map_async(fit, [name] * 4, 1).get(60):
                assert np.allclose(found, wanted[name]), name
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks safely")
@pytest.mark.slow
def test_fits_in_a_forked_pool_after_the_parent_has_read_the_same(tmp_path):
    done = subprocess.run([sys.executable, "-c", FORKING, tmp_path], cwd=ROOT, capture_output=True, encoding="utf-8")
    assert done.returncode == 0, done.stderr


def test_overlapped_calls_reuse_their_threads_and_may_nest():
    def inner(_):
        return set(overlapped(lambda _: threading.current_thread(), range(4), 4))

    used = set().union(*overlapped(inner, range(200), 4))
    assert all(thread.is_alive() for thread in used)
