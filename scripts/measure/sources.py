"""Data that do not lie in a local store of ours: dask arrays on a cluster, and a slow object store."""

import contextlib
import os
import shutil
import socket
import time
import warnings
from statistics import median
from unittest import mock

import dask.array as da
import numpy as np
import psutil
import xarray as xr
import zarr
from distributed import Client

import bigdmd
from bigdmd.runtime.folder import Folder
from scripts.measure import network
from scripts.measure.processes import separate_cluster
from scripts.measure.synthetic import Oscillations

ROUNDS, LATENCY = 3, 0.05
PINNED = {"lift_tol": 1e-10, "memory": "1GB"}


def timed(work):
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def interleaved(works, rounds=ROUNDS):
    """The median seconds of each, after a round to warm up."""
    times = [[timed(work) for work in works.values()] for _ in range(rounds + 1)][1:]
    return dict(zip(works, map(median, zip(*times, strict=True)), strict=True))


@contextlib.contextmanager
def counting_bytes():
    """Yields a function for the bytes that this process has moved since, through files and sockets."""
    through_sockets = [0]

    def counted(method):
        def call(*arguments):
            result = method(*arguments)
            through_sockets[0] += result if isinstance(result, int) else len(result)
            return result

        return call

    def through_files():
        counters = psutil.Process().io_counters()
        return counters.read_chars + counters.write_chars

    before = through_files()
    with mock.patch.multiple(
        socket.socket, **{name: counted(getattr(socket.socket, name)) for name in ("send", "recv", "recv_into")}
    ):
        yield lambda: through_sockets[0] + through_files() - before


def dask_arrays(folder):
    truth = Oscillations(250_000, 2001, 100)
    size = 8 * truth.shape[0] * truth.shape[1]
    with separate_cluster(folder) as (address, _), Client(address):
        for kind in ("a bare zarr array", "a store of ours"):
            store = array = folder / "data.zarr"
            if kind == "a store of ours":
                truth.write_store(store)
                array = store / "states"
            else:
                truth.write_plain_zarr(store, (2000, 2001), compressors=None)
            os.sync()

            def fit(states):
                assert truth.eigenvalue_error(bigdmd.fit(states, **PINNED)) < 1e-8

            def anomaly(array=array):
                field = xr.DataArray(da.from_zarr(array), dims=("point", "time"))
                assert bigdmd.fit(bigdmd.Snapshots(field - field.mean("time")), **PINNED).rank == truth.rank

            works = {
                "open_snapshots": lambda store=store: fit(bigdmd.open_snapshots(store, time_axis=1)),
                "from_zarr": lambda array=array: fit(bigdmd.Snapshots(da.from_zarr(array))),
            }
            seconds = interleaved(works)
            ours, lazy = seconds.values()
            print(f"{kind}, two workers: from_zarr {lazy:.1f} s, open_snapshots {ours:.1f} s, ratio {lazy / ours:.2f}")
            for name, work in (("from_zarr", works["from_zarr"]), ("its xarray anomaly", anomaly)):
                with counting_bytes() as moved:
                    took = timed(work)
                    print(f"  {name}: {took:.1f} s, {moved() / size:.2%} of the bytes through the client", flush=True)
            shutil.rmtree(store)


def object_store(folder):
    os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
    with network.moto_process() as endpoint, network.proxy_process(endpoint, LATENCY) as slow:
        direct, options = network.s3_options(endpoint), network.s3_options(slow)
        Folder("s3://bucket", direct).filesystem.mkdir("bucket")
        for truth in (Oscillations(4096, 2001, 20), Oscillations(32_768, 2001, 20)):
            url = f"s3://bucket/{truth.shape[0]}.zarr"
            bigdmd.Snapshots(truth.lazy()).to_zarr(url, storage_options=direct)

            def fit(options=options, url=url):
                return bigdmd.fit(bigdmd.open_snapshots(url, storage_options=options), **PINNED)

            def read(bands, url=url):
                array = zarr.open_array(f"{url}/states", mode="r", storage_options=options)
                da.from_zarr(array, chunks=(bands * array.chunks[0], array.shape[1])).sum().compute()

            seconds = interleaved({"fit": fit, **{bands: lambda bands=bands: read(bands) for bands in (1, 2)}})
            best = min(seconds[1], seconds[2])
            size = 8e-6 * truth.shape[0] * truth.shape[1]
            print(
                f"{size:.0f} MB: fit {seconds['fit']:.2f} s, dask read {best:.2f} s, ratio {seconds['fit'] / best:.2f}"
            )
        _small_model(options)
        with network.Proxy(endpoint) as shaky:
            shaky.fail_at_random(0.05)
            same = np.array_equal(fit(network.s3_options(shaky.url)).A, fit(direct).A)
            print(
                f"with 5% of {len(shaky.requests)} requests failing, the model is {'the same' if same else 'ANOTHER'}"
            )


def _small_model(options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = bigdmd.fit(bigdmd.systems.van_der_pol(), "quadratic-bilinear")
    urls, place = (f"s3://bucket/model-{index}.zarr" for index in range(100)), {"storage_options": options}
    model.save("s3://bucket/model.zarr", **place)
    works = {
        "request": lambda: Folder("s3://bucket/model.zarr", options).read("A/zarr.json"),
        "save": lambda: model.save(next(urls), **place),
        "load": lambda: bigdmd.load_model("s3://bucket/model.zarr", **place),
        "replace": lambda: model.save("s3://bucket/model.zarr", overwrite=True, **place),
    }
    seconds = interleaved(works, 7)
    trip = seconds.pop("request")
    shown = ", ".join(f"{name} {took:.2f} s or {took / trip:.1f}" for name, took in seconds.items())
    print(f"a small model, in round trips of {1000 * trip:.0f} ms: {shown}")


def flushing(folder):
    """What it costs that a write is on the disk before it counts."""
    data = bigdmd.Snapshots(np.random.default_rng(0).standard_normal((62_500, 2001)))
    model = bigdmd.fit(bigdmd.Snapshots(0.9 ** np.arange(9)), ridge=0)
    for name, write in (("a 1 GB store", data.to_zarr), ("a small model", model.save)):
        seconds = {}
        for how, patch in (("flushed", contextlib.nullcontext), ("not", lambda: mock.patch("os.fsync"))) * ROUNDS:
            with patch():
                seconds.setdefault(how, []).append(timed(lambda write=write: write(folder / "out.zarr")))
            shutil.rmtree(folder / "out.zarr")
            os.sync()
        print(f"{name}: {median(seconds['flushed']):.3f} s, and {median(seconds['not']):.3f} s without flushing")
