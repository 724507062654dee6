"""Running a graph on a `distributed` cluster."""

from __future__ import annotations

import contextlib
import contextvars
import logging
import sys
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError
from typing import Any

from bigdmd import checks, version
from bigdmd.errors import BigDMDError, Unavailable, require
from bigdmd.runtime.forking import in_forked_children
from bigdmd.runtime.graphs import Graph
from bigdmd.runtime.memory import Size, default_ceiling, parse_size
from bigdmd.runtime.threads import compute_on_threads, usual_threads
from bigdmd.runtime.worker import (
    USABLE_SHARE_OF_LIMIT,
    Capacity,
    Demands,
    SharedPlace,
    capacity,
    current_worker,
    lending_memory,
)

_WAIT_SECONDS = 60


def _default_client() -> Any:
    with contextlib.suppress(KeyError, AttributeError, ValueError):
        return sys.modules["distributed"].Client.current()
    return None


_inherited: list[Any] = []
in_forked_children(lambda: _inherited.append(_default_client()))


def current_client() -> Any:
    """The default dask client if it is running, or else None.

    It is None inside a task, as work that was sent to a worker is done there. A client that a forked process inherited
    from its parent does not count either.
    """
    client = _default_client() if current_worker() is None else None
    return client if client not in _inherited and getattr(client, "status", None) == "running" else None


def chosen_client(client: Any) -> Any:
    """The client that a `client` argument means, or None for threads. False means threads, None the current client."""
    return None if client is False else client or current_client()


_given: contextvars.ContextVar[Any] = contextvars.ContextVar("client", default=None)


@contextlib.contextmanager
def called_with(client: Any) -> Iterator[None]:
    """Let a call's `client` argument also decide where its other lazy arguments, such as weights, are computed."""
    token = _given.set(client)
    try:
        yield
    finally:
        _given.reset(token)


def client_of_this_call() -> Any:
    """The client that the enclosing `called_with` chose, or else the current one. None stands for threads."""
    return chosen_client(_given.get())


@contextlib.contextmanager
def waiting_for_tasks() -> Iterator[Any]:
    """Within the block, a task gives up its thread and its claim on memory to the tasks that it waits for.

    Yields the worker's client. Outside a task it does nothing, and yields None.
    """
    if current_worker() is None:
        yield None
        return
    with lending_memory(), sys.modules["distributed"].worker_client() as client:
        yield client


def futures_in(collection: Any) -> list[Any]:
    return list(sys.modules["distributed"].futures_of(collection)) if "distributed" in sys.modules else []


def compute(collection: Any, client: Any = None, threads: int | None = None) -> Any:
    """Compute a dask collection on the cluster that holds its parts or is given, and otherwise on threads."""
    if futures := futures_in(collection):
        client = client or futures[0].client
    if client is None and not futures:
        return compute_on_threads(collection, threads or usual_threads())
    with waiting_for_tasks() as own:
        client = own or client or current_client()
        if client is None or client.status != "running":
            raise BigDMDError("A dask array was persisted on a cluster whose client is closed. Make the array again.")
        with explaining_failures(client):
            return client.compute(collection).result()


@contextlib.contextmanager
def connect(workers: int | None, scheduler: str | None, memory: Size | None) -> Iterator[Any]:
    """A client of a new loopback cluster, or of a running scheduler, or None if neither is asked for."""
    if workers is None and scheduler is None:
        yield None
        return
    distributed = require("distributed", "cluster", "A cluster")
    with contextlib.ExitStack() as stack:
        # A client that loses its scheduler logs tracebacks, beside the error that we report.
        log = logging.getLogger("distributed.client")
        stack.callback(log.setLevel, log.level)
        log.setLevel(logging.CRITICAL)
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
                    memory_limit=int(ceiling / USABLE_SHARE_OF_LIMIT),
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


def survey(client: Any, demands: Demands, tell: Callable[[str], None]) -> list[Capacity]:
    """The threads and the memory of each process that has workers. Raises if a worker does not meet the demands."""
    if not hasattr(client, "wait_for_workers"):
        raise BigDMDError(f"client must be a distributed.Client, or False for threads, not {type(client).__name__}.")
    processes: dict[Any, Capacity] = {}
    while not processes:  # an adaptive cluster may let its only worker go at any time
        with explaining_failures(client):
            _wait_for_a_worker(client, tell)
        for found in ask_workers(client, capacity, demands).values():
            earlier = processes.get(found.process, found._replace(threads=0))
            tighter = min(found, earlier, key=lambda each: each.room)
            processes[found.process] = tighter._replace(threads=found.threads + earlier.threads)
    return list(processes.values())


def _wait_for_a_worker(client: Any, tell: Callable[[str], None]) -> None:
    if client.nthreads():
        return
    tell("Waiting for the cluster's first worker")
    # An adaptive cluster grows for a task, not for a client that waits.
    summons = client.submit(int, key=f"bigdmd-waiting-for-workers-{uuid.uuid4().hex}")
    while True:
        try:
            summons.result(timeout=_WAIT_SECONDS)
            return
        except TimeoutError as error:
            if not planned_workers(client):  # otherwise they are in a batch system's queue
                raise BigDMDError(
                    f"The cluster had no worker after {_WAIT_SECONDS} s. Start workers, or call "
                    "client.wait_for_workers(n) before the fit."
                ) from error


def planned_workers(client: Any) -> int:
    """How many workers the cluster has asked for, or 0 if the client does not know."""
    return len(getattr(client.cluster, "plan", ()))


def threads_by_worker(client: Any) -> dict[str, int]:
    with explaining_failures(client):
        return dict(client.nthreads())


def ask_workers(client: Any, question: Callable[..., Any], *arguments: Any) -> dict[str, Any]:
    """Call `question` on every worker, and return the answers by address. Workers that have left are skipped."""
    with explaining_failures(client):
        answers = client.run(question, *arguments, on_error="return")
    for worker, answer in list(answers.items()):
        if isinstance(answer, BigDMDError):
            raise answer
        if isinstance(answer, BaseException):
            if not isinstance(answer, OSError):
                raise _cannot_run(f"Worker {worker}", answer) from answer
            del answers[worker]  # should it come back, its first task checks it
    return dict(answers)


def _cannot_run(who: str, error: BaseException) -> BigDMDError:
    return BigDMDError(
        f"{who} cannot run bigdmd ({error!r}). Install bigdmd {version.VERSION}, and whatever the data need, "
        "on the scheduler and on every worker."
    )


def blind_workers(client: Any, place: SharedPlace) -> list[str]:
    """The addresses of the workers that cannot see a folder."""
    return [worker for worker, seen in ask_workers(client, place.is_seen).items() if not seen]


@contextlib.contextmanager
def explaining_failures(client: Any) -> Iterator[None]:
    """Turn what dask raises when a worker or the scheduler fails into errors that say what to do."""
    import distributed

    try:
        yield
    except BigDMDError:
        raise
    except ImportError as error:
        raise _cannot_run("A worker", error) from error
    except distributed.KilledWorker as error:
        raise BigDMDError(
            "Several workers died on the same task. If they ran out of memory, give a lower `memory`."
        ) from error
    except Exception as error:
        if client.status == "running" and not isinstance(error, CancelledError | distributed.comm.CommClosedError):
            raise
        raise Unavailable(
            "The connection to the dask scheduler was lost, or it dropped this job's tasks. Check the cluster and "
            "run the job again, or give `client=False` to work on this machine."
        ) from error


def release(futures: Iterable[Any]) -> None:
    """Let the cluster forget these futures, even while a traceback refers to them.

    `Client.cancel` would make the scheduler fail, and drop the client, at any dependent task without a future.
    """
    for future in futures:
        future.release()


def wait(client: Any, futures: Sequence[Any]) -> None:
    with waiting_for_tasks():
        list(sys.modules["distributed"].as_completed(futures, loop=client.loop))


def gather(client: Any, futures: Sequence[Any]) -> list[Any]:
    with waiting_for_tasks():
        return list(client.gather(list(futures)))


def _submit(client: Any, graph: Graph, keys: list[Any]) -> dict[Any, Any]:
    from dask.highlevelgraph import HighLevelGraph, MaterializedLayer

    free = {key: task for key, task in graph.tasks.items() if key not in graph.places}
    wishes = {"workers": graph.places.get, "allow_other_workers": True}
    layers = {
        "free": MaterializedLayer(free),
        "placed": MaterializedLayer({key: graph.tasks[key] for key in graph.places}, annotations=wishes),
    }
    whole = HighLevelGraph(layers, {name: set() for name in layers})
    return dict(zip(keys, client.get(whole, keys, sync=False), strict=True))


def run_graph(
    client: Any, graph: Graph, fetched: list[Any], kept: list[Any], on_task_done: Callable[[], Any]
) -> tuple[list[Any], list[Any]]:
    """Run a graph on the cluster. Returns the values of the keys in `fetched`, and futures for those in `kept`."""
    import distributed

    with explaining_failures(client):
        futures = _submit(client, graph, list(dict.fromkeys([*graph.steps, *fetched])))
        wanted, staying = [futures[key] for key in fetched], [futures[key] for key in kept]
        watched = distributed.as_completed([futures[key] for key in graph.steps], loop=client.loop)
        futures.clear()  # a worker may forget a result as soon as it is merged
        try:
            with waiting_for_tasks():
                for future in watched:
                    if future.status in ("error", "cancelled"):
                        future.result()
                    on_task_done()
            return gather(client, wanted), staying
        except BaseException:
            release([*wanted, *staying, *watched.futures])
            raise
