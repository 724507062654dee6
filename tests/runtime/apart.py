"""A cluster on loopback whose workers share no disk with the client, or with each other."""

import contextlib
import json
import os
import subprocess
import sys
import tempfile

import distributed
import pytest

from scripts.measure.processes import wait_until

_PRIVATELY = ["unshare", "--mount", *([] if getattr(os, "geteuid", int)() == 0 else ["--map-root-user"])]
# The first argument is mounted over the next two, and the rest is run.
_MOUNTING = 'mount --bind "$1" "$2" && mount --bind "$1" "$3" && shift 3 && exec "$@"'
_LOOPBACK = ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0"]


class Apart:
    """Workers see neither the client's temporary folder nor `hidden`."""

    def __init__(self, folder):
        self.folder, self.hidden, self.workers, self._started = folder, folder / "hidden", {}, []
        self.hidden.mkdir()
        card = folder / "scheduler.json"
        self.scheduler = self._start([], "scheduler", "--port", "0", "--scheduler-file", card)
        wait_until(lambda: card.exists() and card.read_text().rstrip().endswith("}"))
        self.address = json.loads(card.read_text())["address"]
        self.client = distributed.Client(self.address, set_as_default=False, timeout=10)

    def _start(self, wrapper, *arguments):
        command = [*wrapper, sys.executable, "-m", "dask", *arguments, *_LOOPBACK]
        self._started.append(
            subprocess.Popen(list(map(str, command)), stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        )
        return self._started[-1]

    def add_workers(self, count, *, private=True):
        for _ in range(count):
            name = f"host-{len(self._started)}"
            (self.folder / name).mkdir()
            mounts = [*_PRIVATELY, "sh", "-c", _MOUNTING, "sh", self.folder / name, tempfile.gettempdir(), self.hidden]
            options = ("--nthreads", 1, "--no-nanny", "--name", name, "--memory-limit", "2GB")
            self.workers[name] = self._start(mounts if private else [], "worker", self.address, *options)
        wait_until(lambda: set(self.names().values()) == set(self.workers))

    def names(self):
        """By address."""
        return self.client.run_on_scheduler(
            lambda dask_scheduler: {address: each.name for address, each in dask_scheduler.workers.items()}
        )

    def kill(self, name):
        process = self.workers.pop(name)
        process.kill()
        process.wait()

    def files_left(self):
        """On the disks of the living workers."""
        found = (path for name in self.workers for path in (self.folder / name).glob("**/bigdmd-*/job-*/*"))
        return [path for path in found if path.name != "fingerprint.json"]

    def close(self):
        self.client.close()
        for process in self._started:
            process.kill()
            process.wait()


@contextlib.contextmanager
def cluster_apart(folder, workers):
    try:
        subprocess.run([*_PRIVATELY, "mount", "--bind", folder, folder], check=True, capture_output=True)
    except (OSError, subprocess.CalledProcessError):
        pytest.skip("this user may not make private mounts")
    with contextlib.closing(Apart(folder)) as cluster:
        cluster.add_workers(workers)
        yield cluster
