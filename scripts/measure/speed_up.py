"""How a compression scales to many workers. Reads sleep and the values are few, so two cores can show it."""

import os
import time
import warnings
from unittest import mock

import dask.array as da
import numpy as np
from distributed import Client

import bigdmd
from scripts.measure.processes import ROOT, separate_cluster
from scripts.measure.synthetic import Oscillations

WORKERS, LEAST_SPEED_UP = 32, 24
# The shape is about the smallest that is still cut into a band for each worker.
SHAPE, CHUNK_ROWS, RANK, STATE_RANK = (32_768, 256), 256, 4, 8
# The 32 workers' own arithmetic takes two cores up to 2 s, which hosts of their own would do side by side.
CHUNKS, READ_SECONDS = SHAPE[0] // CHUNK_ROWS, 300
NOISES = {"clean": 0.0, "noisy": 0.01}
# Idle workers that watch themselves as often as usual would take much of the two cores.
_QUIET_WORKERS = {
    "DASK_DISTRIBUTED__ADMIN__TICK__INTERVAL": "1s",
    "DASK_DISTRIBUTED__ADMIN__SYSTEM_MONITOR__INTERVAL": "10s",
    "DASK_DISTRIBUTED__ADMIN__SYSTEM_MONITOR__GIL__ENABLED": "False",
    "DASK_DISTRIBUTED__WORKER__MEMORY__MONITOR_INTERVAL": "10s",
    "DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED": "False",
}


class SleepyFile:
    """An array in a .npy file, of which a read takes `seconds` and adds a byte to the file `tally`."""

    ndim, dtype, shape = 2, np.dtype(float), SHAPE

    def __init__(self, path, seconds, tally):
        self.path, self.seconds, self.tally = path, seconds, tally

    def __getitem__(self, key):
        time.sleep(self.seconds)
        with open(self.tally, "ab") as tally:
            tally.write(b".")
        return np.array(np.load(self.path, mmap_mode="r")[key])


def _compress(path, read_seconds):
    """Returns the seconds, how many times the data were read, and the singular values."""
    tally = path.with_suffix(".tally")
    tally.write_bytes(b"")
    source = SleepyFile(path, read_seconds / CHUNKS, tally)
    states = da.from_array(source, chunks=(CHUNK_ROWS, -1), name=False, meta=np.empty((0, 0)))
    started = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        values = bigdmd.compress(bigdmd.Snapshots(states), STATE_RANK).singular_values
    return time.perf_counter() - started, tally.stat().st_size / CHUNKS, values[:RANK]


def many_workers(folder):
    paths, runs, awake = {name: folder / f"{name}.npy" for name in NOISES}, {}, {}
    for name, noise in NOISES.items():
        np.save(paths[name], Oscillations(*SHAPE, RANK, noise, weakest=0.5)[:, :])
    for workers in (WORKERS, 1):
        with (
            mock.patch.dict(os.environ, _QUIET_WORKERS, PYTHONPATH=str(ROOT)),
            separate_cluster(folder, workers) as (address, _),
            Client(address) as client,
        ):
            client.run(lambda: __import__("scripts.measure.speed_up") and None)
            for name, path in paths.items():
                _compress(path, READ_SECONDS * workers / 200)  # each worker loads the code that it needs
                awake[name, workers] = _compress(path, 0)[0]
                runs[name, workers] = _compress(path, READ_SECONDS)
    speed_ups = {}
    for name in NOISES:
        (alone, reads_alone, wanted), (together, reads, values) = runs[name, 1], runs[name, WORKERS]
        speed_ups[name] = alone / together
        print(
            f"{name}: one worker {alone:.1f} s and {reads_alone:.2f} reads, {WORKERS} workers {together:.2f} s and "
            f"{reads:.2f} reads, speed-up {speed_ups[name]:.1f}; without sleep {awake[name, 1]:.2f} s and "
            f"{awake[name, WORKERS]:.2f} s"
        )
        assert np.allclose(values, wanted, rtol=1e-3, atol=0), (values, wanted)
    assert min(speed_ups.values()) >= LEAST_SPEED_UP, speed_ups
