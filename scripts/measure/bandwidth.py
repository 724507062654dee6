"""Fits of noisy data behind a slow line, where it matters how often the data are fetched."""

import multiprocessing
import os
import time
import warnings
from concurrent.futures import ProcessPoolExecutor

import dask.array as da
import zarr

import bigdmd
from scripts.measure import contenders, fields, network

BANDWIDTH = 50e6
MOST_TIME_RATIO, MOST_VALUE_ERROR = 1.3, 1e-3


def _read(url, options):
    array = zarr.open_array(f"{url}/states", mode="r", storage_options=options)
    da.from_zarr(array, chunks=(array.chunks[0], array.shape[1])).sum().compute()


def _fit(url, options):
    model = bigdmd.fit(bigdmd.open_snapshots(url, storage_options=options), "linear", contenders.RANK, memory="1GB")
    model.basis.compute()
    return model.report.data_singular_values


def _timed(work, *arguments):
    warnings.simplefilter("ignore")
    started = time.perf_counter()
    result = work(*arguments)
    return time.perf_counter() - started, result


def _through(proxy, work, url):
    """Seconds, bytes fetched and the result. A new process has nothing cached, and shares no lock with the proxy."""
    proxy.reset()
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        seconds, result = pool.submit(_timed, work, url, network.s3_options(proxy.url)).result()
    return seconds, proxy.fetched, result


def slow_storage(folder, kept=None):
    """`kept` is a folder in which the stores stay between runs."""
    os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
    folder, missed = (kept or folder).resolve(), []
    for name in ("flow", "noisy"):
        fields.prepare(name, folder)
        size = network.stored_bytes(folder / f"{name}.zarr")
        with network.moto_process() as endpoint, network.Proxy(endpoint, bandwidth=BANDWIDTH) as proxy:
            url = network.upload(folder / f"{name}.zarr", network.s3_options(endpoint))
            read_seconds, _, _ = _through(proxy, _read, url)
            seconds, fetched, values = _through(proxy, _fit, url)
        ratio, error = seconds / read_seconds, contenders.value_error(values, name, folder)
        print(
            f"{name}, {size / 1e9:.2f} GB stored, {size / BANDWIDTH:.1f} s of the line: "
            f"dask read {read_seconds:.1f} s, fit {seconds:.1f} s, ratio {ratio:.2f}; "
            f"fetched {fetched / size:.3f} times the store; {contenders.RANK} values within {error:.1e}",
            flush=True,
        )
        if not (ratio <= MOST_TIME_RATIO and error <= MOST_VALUE_ERROR):
            missed.append(name)
    assert not missed, f"over {MOST_TIME_RATIO} times a read, or off by over {MOST_VALUE_ERROR}: {missed}"
