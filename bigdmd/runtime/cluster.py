"""Running a graph on a `distributed` cluster."""

from __future__ import annotations

import contextlib
import functools
import logging
import sys
import threading
import uuid
from collections.abc import Callable, Iterator
from typing import Any

from bigdmd import checks
from bigdmd.errors import BigDMDError, require
from bigdmd.runtime.folder import Folder
from bigdmd.runtime.graphs import Graph
from bigdmd.runtime.memory import Size, default_ceiling, parse_size, release_freed, resident
from bigdmd.runtime.threads import blas_threads

_WAIT_SECONDS = 60
# A nanny pauses its worker at 80% of the worker's own limit.
_USABLE_SHARE_OF_LIMIT = 0.75


def current_client() -> Any:
    if "distributed" not in sys.modules:
        return None
    try:
        return sys.modules["distributed"].default_client()
    except ValueError:
        return None


@contextlib.contextmanager
def connect(workers: int | None, scheduler: str | None, memory: Size | None) -> Iterator[Any]:
    """A client of a new loopback cluster, or of a running scheduler, or None if neither is asked for."""
    if workers is None and scheduler is None:
        yield None
        return
    distributed = require("distributed", "cluster", "A cluster")
    with contextlib.ExitStack() as stack:
        address: Any = scheduler
        if workers is not None:
            checks.whole("workers", workers)
            ceiling = default_ceiling() // (workers + 1) if memory is None else parse_size(memory)
            address = stack.enter_context(
                distributed.LocalCluster(
                    n_workers=workers,
                    threads_per_worker=1,
                    processes=True,
                    host="127.0.0.1",
                    dashboard_address="127.0.0.1:0",
                    worker_dashboard_address="127.0.0.1:0",
                    memory_limit=int(ceiling / _USABLE_SHARE_OF_LIMIT),
                    silence_logs=logging.CRITICAL,
                )
            )
        try:
            client = stack.enter_context(distributed.Client(address))
        except (OSError, ValueError) as error:
            raise BigDMDError(
                f"Cannot reach a dask scheduler at {scheduler}: {error}. "
                "Give the address that `dask scheduler` printed."
            ) from error
        yield client


def survey(client: Any, ceiling: int | None) -> list[tuple[int, int, int]]:
    """(threads, ceiling, resident bytes) of each worker."""
    if not hasattr(client, "wait_for_workers"):
        raise BigDMDError(f"client must be a distributed.Client, not {type(client).__name__}.")
    try:
        client.wait_for_workers(1, timeout=_WAIT_SECONDS)
    except TimeoutError as error:
        raise BigDMDError(
            f"The cluster had no worker after {_WAIT_SECONDS} s. Start workers, or call "
            "client.wait_for_workers(n) before the fit."
        ) from error
    answers = client.run(_describe_worker, ceiling, on_error="ignore")
    if not answers:
        raise BigDMDError("No worker could run bigdmd. Install the same version of it on every worker.")
    return list(answers.values())


def _describe_worker(ceiling: int | None, dask_worker: Any) -> tuple[int, int, int]:
    import scipy.linalg  # noqa: F401  (counted now, since the tasks will load it)

    release_freed()
    limit = dask_worker.memory_manager.memory_limit
    own = int(_USABLE_SHARE_OF_LIMIT * limit) if limit else default_ceiling()
    return dask_worker.state.nthreads, min(ceiling, own) if ceiling and limit else ceiling or own, resident()


def blind_workers(client: Any, folder: Folder) -> list[str]:
    """The workers that do not see what this process writes in a folder."""
    marker = f"reachable-{uuid.uuid4().hex}"
    folder.write(marker, b"")
    try:
        answers = client.run(folder.exists, marker, on_error="ignore")
    finally:
        folder.remove(marker)
    return [worker for worker, found in answers.items() if not found]


@functools.cache
def _gate(slots: int) -> threading.Semaphore:
    return threading.Semaphore(slots)


def call_within(slots: int, function: Callable[[Any], Any], argument: Any) -> Any:
    """Run a task on a worker that has memory for only `slots` at a time, however many threads it has."""
    with _gate(slots), blas_threads(1):
        try:
            return function(argument)
        finally:
            release_freed()


def run_on_cluster(client: Any, graph: Graph, on_task_done: Callable[[], Any]) -> list[Any]:
    import distributed

    keys = list(graph.tasks)
    futures = dict(zip(keys, client.get(graph.tasks, keys, sync=False), strict=True))
    wanted = [futures[key] for key in graph.results]
    watched = distributed.as_completed(futures.values(), loop=client.loop)
    futures.clear()  # a worker may forget a result as soon as it is merged
    try:
        for future in watched:
            if future.status == "error":
                future.result()
            on_task_done()
        return list(client.gather(wanted))
    except distributed.KilledWorker as error:
        raise BigDMDError(
            "Several workers died on the same task. If they ran out of memory, give a lower `memory`."
        ) from error
    finally:
        client.cancel([*wanted, *watched.futures])
