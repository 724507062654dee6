"""A dask cluster and an S3 server on the hosts of a private network."""

import contextlib
import os
import socket
import tempfile
from pathlib import Path

from distributed import Client

from scripts.measure.namespaces import ADDRESSES
from scripts.measure.processes import ROOT, wait_until

SCHEDULER_PORT, S3_PORT, WORKER_MEMORY = 8786, 9000, "2GB"
SCHEDULER = f"tcp://{ADDRESSES['scheduler']}:{SCHEDULER_PORT}"
S3_ENDPOINT = f"http://{ADDRESSES['storage']}:{S3_PORT}"


def environment():
    """For every host: dummy keys for our own S3, and none of the user's proxies, accounts or dask settings."""
    inherited = {name: os.environ[name] for name in ("PATH", "HOME", "LANG", "TMPDIR") if name in os.environ}
    return inherited | {
        "PYTHONPATH": str(ROOT),
        "AWS_ACCESS_KEY_ID": "dummy",
        "AWS_SECRET_ACCESS_KEY": "dummy",
        "AWS_DEFAULT_REGION": "eu-west-1",
        "AWS_ENDPOINT_URL": S3_ENDPOINT,
        "AWS_CONFIG_FILE": os.devnull,
        "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
        "AWS_EC2_METADATA_DISABLED": "true",
    }


def _wait_for_port(host, port):
    def listening():
        if host.process.poll() is not None:
            log = host.disk.with_suffix(".log").read_text(encoding="utf-8")
            raise RuntimeError(f"The {host.name} did not start:\n{log}")
        with socket.socket() as probe:
            return probe.connect_ex((host.address, port)) == 0

    wait_until(listening)


def start_storage(network):
    host = network.hosts["storage"]
    host.start("moto.server", "--host", host.address, "--port", S3_PORT)
    _wait_for_port(host, S3_PORT)


def _listening_on(host):
    """Without a host, dask finds its own address by asking for a route to a public one."""
    return "--host", host.address, "--no-dashboard", "--dashboard-address", f"{host.address}:0"


def start_worker(host):
    size = "--nthreads", 1, "--memory-limit", WORKER_MEMORY
    host.start("dask", "worker", SCHEDULER, "--no-nanny", *size, *_listening_on(host))


def wait_for_workers(network, client):
    """Until the scheduler has the present process of each host, and no earlier one."""
    wanted = {host.process.pid for host in network.workers}
    wait_until(lambda: set(client.run(os.getpid, on_error="ignore").values()) == wanted)


@contextlib.contextmanager
def cluster(network):
    """Yields the default client of a new cluster. Afterwards its processes and their disks are gone."""
    scheduler = network.hosts["scheduler"]
    try:
        scheduler.start("dask", "scheduler", "--port", SCHEDULER_PORT, *_listening_on(scheduler))
        for host in network.workers:
            start_worker(host)
        _wait_for_port(scheduler, SCHEDULER_PORT)
        with Client(SCHEDULER) as client:
            wait_for_workers(network, client)
            yield client
    finally:
        for host in (*network.workers, scheduler):
            host.stop()


def _leave_mark():
    mark = Path(tempfile.gettempdir()) / f"mark-of-{socket.gethostname()}-{os.urandom(8).hex()}"
    mark.touch()
    return mark


def files_shared(client, own_files):
    """How often the client or a worker sees a file of another."""
    marks = client.run(_leave_mark)
    with tempfile.NamedTemporaryFile() as own_mark:
        files = [*marks.values(), *own_files, Path(own_mark.name)]
        seen = client.run(lambda: {file for file in files if file.exists()})
    return sum(len(seen[worker] ^ {mark}) + mark.exists() for worker, mark in marks.items())
