"""What the code inside a task may know of it, and overlapping the slow calls that it makes."""

from __future__ import annotations

import collections
import contextlib
import contextvars
import dataclasses
import functools
import queue
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, wait
from dataclasses import dataclass
from typing import Any, TypeVar

from bigdmd.runtime.forking import one_for_each_process

Item = TypeVar("Item")
Result = TypeVar("Result")
MOST_REQUESTS = 32
# More requests in flight than this gain nothing on any network that one task can keep up with.
MOST_SPARE_BYTES = 192 * 2**20


@dataclass(frozen=True)
class Task:
    """What the code inside a running task may know of it.

    `spare` is the memory that the task may use beyond its plan. `scratch` is given if its job can be resumed. If there
    is a set of `absent_chunks`, the name of each chunk that a zarr store lacks is added to it.
    """

    spare: float = 16 * 2**20
    scratch: Any = None
    absent_chunks: set[str] | None = None


_task: contextvars.ContextVar[Task] = contextvars.ContextVar("task")


def current_task() -> Task:
    return _task.get(Task())


@contextlib.contextmanager
def running(task: Task) -> Iterator[None]:
    token = _task.set(task)
    try:
        yield
    finally:
        _task.reset(token)


class _Threads:
    """Gives each call a thread at once, so that calls may wait for others inside them.

    Threads are kept for the next call. Before Python 3.11.9, one that starts or ends while a dask worker profiles
    itself can freeze the process.
    """

    def __init__(self) -> None:
        self._idle: list[queue.SimpleQueue[Any]] = []

    def submit(self, call: Callable[[], Result]) -> Future[Result]:
        future: Future[Result] = Future()
        try:
            inbox = self._idle.pop()
        except IndexError:
            inbox = queue.SimpleQueue()
            threading.Thread(target=self._serve, args=[inbox], name="bigdmd-overlapped", daemon=True).start()
        inbox.put((call, future))
        return future

    def _serve(self, inbox: queue.SimpleQueue[Any]) -> None:
        while True:
            _settle(*inbox.get())
            self._idle.append(inbox)


def _settle(call: Callable[[], Result], future: Future[Result]) -> None:
    try:
        future.set_result(call())
    except BaseException as error:  # it is raised in the thread that waits
        future.set_exception(error)


_threads = one_for_each_process(_Threads)


def overlapped(
    function: Callable[[Item], Result], items: Iterable[Item], depth: float, spare: float = 0
) -> Iterator[Result]:
    """`function` of each item in order, with up to `depth` calls under way. Each may use `spare` bytes.

    Items are drawn only as there is room for them, and no call outlives the iteration.
    """
    depth = int(min(depth, MOST_REQUESTS))
    if depth <= 1:
        yield from map(function, items)
        return
    task = dataclasses.replace(current_task(), spare=spare)

    def call(item: Item) -> Result:
        with running(task):
            return function(item)

    waiting: collections.deque[Future[Result]] = collections.deque()
    try:
        for item in items:
            waiting.append(_threads().submit(functools.partial(call, item)))
            if len(waiting) == depth:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
    finally:
        wait(waiting)


def together(*calls: Callable[[], Any]) -> list[Any]:
    """The results of some small requests that need not wait for each other."""
    return list(overlapped(lambda call: call(), calls, len(calls), current_task().spare))
