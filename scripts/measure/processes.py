"""Running bigdmd and dask as users do: in processes of their own, on loopback."""

import contextlib
import json
import subprocess
import sys
import time
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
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
    done = subprocess.run(command, capture_output=True, text=True)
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


@contextlib.contextmanager
def separate_cluster(folder, workers=2):
    """`dask scheduler` and some `dask worker` processes. Yields the address and the workers."""
    import distributed

    card, started = Path(folder) / "scheduler.json", []
    card.unlink(missing_ok=True)
    loopback = ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--scheduler-file", str(card)]

    def start(*arguments):
        command = [sys.executable, "-m", "dask", *arguments, *loopback]
        started.append(subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL))

    try:
        start("scheduler", "--port", "0")
        wait_until(lambda: card.exists() and card.read_text().rstrip().endswith("}"))
        for _ in range(workers):
            start("worker", "--nthreads", "1", "--no-nanny", "--local-directory", str(folder))
        address = json.loads(card.read_text())["address"]
        with distributed.Client(address, set_as_default=False) as client:
            client.wait_for_workers(workers, timeout=120)
        yield address, started[1:]
    finally:
        for process in started:
            process.kill()
            process.wait()
