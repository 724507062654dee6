"""Running a graph on this process's threads. No setting of dask's is touched, as those are the whole process's."""

from __future__ import annotations

import contextlib
import contextvars
import functools
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from bigdmd.runtime.blas import blas_threads
from bigdmd.runtime.graphs import Graph, Stage
from bigdmd.runtime.task import Task, running

# The questions that tell whether the running task is still wanted: its own, and those of any task that it is part of.
_cancel_checks: contextvars.ContextVar[tuple[Callable[[], bool], ...]] = contextvars.ContextVar("checks", default=())


class Cancelled(Exception):
    """Nobody waits for the running task's result any longer."""


@contextlib.contextmanager
def cancelled_when(*checks: Callable[[], bool]) -> Iterator[None]:
    """Within the block, `stop_if_cancelled` raises once any of the checks is true."""
    token = _cancel_checks.set(checks)
    try:
        yield
    finally:
        _cancel_checks.reset(token)


def stop_if_cancelled() -> None:
    """Long tasks call this between blocks, so that Ctrl-C or another task's error ends them soon."""
    if any(is_cancelled() for is_cancelled in _cancel_checks.get()):
        raise Cancelled


def usual_threads() -> int:
    import dask
    from dask.system import CPU_COUNT

    return int(dask.config.get("num_workers", None) or CPU_COUNT)


def compute_on_threads(collection: Any, count: int, *, progress: bool = False) -> Any:
    """Compute a dask collection on `count` threads. The pool is our own, as dask's is dead in a forked process."""
    from dask.diagnostics import ProgressBar

    bars = [ProgressBar(minimum=1, out=sys.stderr)._callback] if progress else []  # noqa: SLF001
    with ThreadPoolExecutor(count) as pool:
        return collection.compute(scheduler="threads", pool=pool, callbacks=[*_users_callbacks(), *bars])


def _users_callbacks() -> list[Any]:
    """The active dask callbacks. Left to find them, dask swaps them out and back, which is not thread-safe."""
    from dask.callbacks import Callback

    return list(Callback.active)


class ThreadedRun:
    """One stage on `slots` threads, each with `blas` BLAS threads. No task outlives `run`, whatever ends it."""

    def __init__(self, slots: int, blas: int, task: Task, on_task_done: Callable[[], Any]) -> None:
        self.slots, self.blas, self.task, self.on_task_done = slots, blas, task, on_task_done
        self.cancelled = threading.Event()
        self._cancel_checks = (self.cancelled.is_set, *_cancel_checks.get())

    def call(self, function: Callable[[Any], Any], argument: Any) -> Any:
        with running(self.task), cancelled_when(*self._cancel_checks):
            result = function(argument)
        self.on_task_done()
        return result

    def run(self, stage: Stage) -> list[Any]:
        import dask.local
        import dask.threaded

        graph = Graph(stage.label)
        results = [graph.add_leaf(functools.partial(self.call, stage.function), item) for item in stage.items]
        if stage.merge is not None:
            results = graph.add_trees(functools.partial(self.call, stage.merge), results, stage.trees)
        with blas_threads(self.blas):
            if self.slots == 1:
                return list(dask.local.get_sync(graph.tasks, results, callbacks=_users_callbacks()))
            with ThreadPoolExecutor(self.slots) as pool:
                try:
                    return list(dask.threaded.get(graph.tasks, results, pool=pool, callbacks=_users_callbacks()))
                finally:
                    self.cancelled.set()
