"""Running a graph on this process's threads."""

from __future__ import annotations

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from bigdmd.runtime.graphs import Graph
from bigdmd.runtime.task import Task, running

_current = threading.local()


class _Cancelled(Exception):
    pass


def stop_if_cancelled() -> None:
    """Long tasks call this between blocks, so that Ctrl-C or another task's error ends them soon."""
    event = getattr(_current, "cancelled", None)
    if event is not None and event.is_set():
        raise _Cancelled


@functools.cache
def _blas() -> Any:
    import scipy.linalg  # noqa: F401  (SciPy loads a BLAS of its own, which must be found too)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextlib.contextmanager
def blas_threads(count: int) -> Iterator[None]:
    with _blas().limit(limits=count, user_api="blas"):
        yield


class ThreadedRun:
    """One graph on `slots` threads, each with `blas` BLAS threads. No task outlives `run`, whatever ends it."""

    def __init__(self, slots: int, blas: int, task: Task, on_task_done: Callable[[], Any]) -> None:
        self.slots, self.blas, self.task, self.on_task_done = slots, blas, task, on_task_done
        self.cancelled = threading.Event()

    def call(self, function: Callable[[Any], Any], argument: Any) -> Any:
        with running(self.task):
            result = function(argument)
        self.on_task_done()
        return result

    def _start_thread(self) -> None:
        _current.cancelled = self.cancelled

    def run(self, graph: Graph) -> list[Any]:
        import dask.local
        import dask.threaded

        with blas_threads(self.blas):
            if self.slots == 1:
                return list(dask.local.get_sync(graph.tasks, graph.results))
            with ThreadPoolExecutor(self.slots, initializer=self._start_thread) as pool:
                try:
                    return list(dask.threaded.get(graph.tasks, graph.results, pool=pool))
                finally:
                    self.cancelled.set()
