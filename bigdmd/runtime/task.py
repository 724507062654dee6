"""What the code inside a task may know of it, and overlapping the slow calls that it makes."""

from __future__ import annotations

import collections
import contextlib
import contextvars
import dataclasses
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")
MOST_REQUESTS = 32
# More requests in flight than this gain nothing on any network that one task can keep up with.
MOST_SPARE_BYTES = 192 * 2**20


@dataclass(frozen=True)
class Task:
    """`spare` is the memory that the task may use beyond its plan. `scratch` is there if its job can be resumed."""

    spare: float = 16 * 2**20
    scratch: Any = None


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
    with ThreadPoolExecutor(depth) as pool:
        for item in items:
            waiting.append(pool.submit(call, item))
            if len(waiting) == depth:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()


def together(*calls: Callable[[], Any]) -> list[Any]:
    """The results of some small requests that need not wait for each other."""
    return list(overlapped(lambda call: call(), calls, len(calls), current_task().spare))
