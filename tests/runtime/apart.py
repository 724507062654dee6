"""A cluster on loopback whose workers share no disk with the client, or with each other."""

import contextlib
import os
import subprocess
import tempfile

import pytest

from scripts.measure.processes import SeparateCluster

_PRIVATELY = ["unshare", "--mount", *([] if getattr(os, "geteuid", int)() == 0 else ["--map-root-user"])]
# The first argument is mounted over the next two, and the rest is run.
_MOUNTING = 'mount --bind "$1" "$2" && mount --bind "$1" "$3" && shift 3 && exec "$@"'


class Apart(SeparateCluster):
    """Workers see neither the client's temporary folder nor `hidden`."""

    def __init__(self, folder):
        self.hidden = folder / "hidden"
        self.hidden.mkdir()
        super().__init__(folder)

    def add_workers(self, count, *, private=True):
        for _ in range(count):
            name = f"host-{len(self.started)}"
            (self.folder / name).mkdir()
            mounts = [*_PRIVATELY, "sh", "-c", _MOUNTING, "sh", self.folder / name, tempfile.gettempdir(), self.hidden]
            self.start_worker(name, "--memory-limit", "2GB", launcher=mounts if private else [])
        self.wait_for_workers()

    def files_left(self):
        """On the disks of the living workers."""
        found = (path for name in self.workers for path in (self.folder / name).glob("**/bigdmd-*/job-*/*"))
        return [path for path in found if path.name != "fingerprint.json"]


@contextlib.contextmanager
def cluster_apart(folder, workers):
    try:
        subprocess.run([*_PRIVATELY, "mount", "--bind", folder, folder], check=True, capture_output=True)
    except (OSError, subprocess.CalledProcessError):
        pytest.skip("this user may not make private mounts")
    with contextlib.closing(Apart(folder)) as cluster:
        cluster.add_workers(workers)
        yield cluster
