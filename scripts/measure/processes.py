"""Running bigdmd and dask as users do: in processes of their own, on loopback."""

import contextlib
import json
import subprocess
import sys
import time
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
_LOOPBACK = ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0"]
# The kernel's figure for the child. A small process in between keeps the caller's own peak out of it.
_MEASURE = """
import resource, subprocess, sys
status = subprocess.call(sys.argv[1:])
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * (1 if sys.platform == "darwin" else 1024))
sys.exit(status)
"""


def measured(*arguments):
    """Run `bigdmd ARGUMENTS --json`. Returns its result, with "peak", "wall" and "stderr" added."""
    command = [sys.executable, "-c", _MEASURE, sys.executable, "-m", "bigdmd", *map(str, arguments), "--json"]
    started = time.perf_counter()
    done = subprocess.run(command, capture_output=True, encoding="utf-8")
    if done.returncode:
        raise RuntimeError(done.stderr)
    result, peak = done.stdout.splitlines()
    return {
        **json.loads(result),
        "peak": int(peak),
        "wall": time.perf_counter() - started,
        "stderr": done.stderr,
    }


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError(f"still waiting after {seconds} s")
        time.sleep(0.005)


class SeparateCluster:
    """`dask scheduler` in a process of its own, and a client of it. `workers` holds the living processes by name."""

    def __init__(self, folder):
        import distributed

        self.folder, self.workers, self.started, self.client = Path(folder).resolve(), {}, [], None
        card = self.folder / "scheduler.json"
        card.unlink(missing_ok=True)
        self.scheduler = self._start([], "scheduler", "--port", 0, "--scheduler-file", card)
        try:
            wait_until(lambda: card.exists() and card.read_text(encoding="utf-8").rstrip().endswith("}"))
            self.address = json.loads(card.read_text(encoding="utf-8"))["address"]
            self.client = distributed.Client(self.address, set_as_default=False, timeout=10)
        except BaseException:
            self.close()
            raise

    def _start(self, launcher, *arguments):
        command = map(str, [*launcher, sys.executable, "-m", "dask", *arguments, *_LOOPBACK])
        process = subprocess.Popen(list(command), cwd=ROOT, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        self.started.append(process)
        return process

    def start_worker(self, name, *options, launcher=()):
        """A `dask worker` of one thread, whose command begins with `launcher`. It is not waited for."""
        usual = "--nthreads", 1, "--no-nanny", "--name", name
        self.workers[name] = self._start(launcher, "worker", self.address, *usual, *options)

    def wait_for_workers(self):
        """Until the scheduler has all the living workers, and no others."""
        if self.workers:
            self.client.wait_for_workers(len(self.workers), timeout=120)
        wait_until(lambda: set(self.names().values()) == set(self.workers))

    def names(self):
        """Of the scheduler's workers, by address."""
        return self.client.run_on_scheduler(
            lambda dask_scheduler: {address: each.name for address, each in dask_scheduler.workers.items()}
        )

    def kill(self, name):
        process = self.workers.pop(name)
        process.kill()
        process.wait()

    def close(self):
        if self.client is not None:
            self.client.close()
        for process in self.started:
            process.kill()
            process.wait()


@contextlib.contextmanager
def separate_cluster(folder, workers=2):
    """`dask scheduler` and some `dask worker` processes. Yields the address and the workers."""
    with contextlib.closing(SeparateCluster(folder)) as cluster:
        for number in range(workers):
            cluster.start_worker(f"worker-{number}", "--local-directory", cluster.folder)
        cluster.wait_for_workers()
        yield cluster.address, list(cluster.workers.values())
