"""Limiting the threads of BLAS, a setting that the threads of a process usually share."""

from __future__ import annotations

import contextlib
import functools
import threading
from collections.abc import Iterator
from typing import Any

from bigdmd.runtime.forking import in_forked_children


@functools.cache
def _controller() -> Any:
    import scipy.linalg  # noqa: F401  (SciPy loads a BLAS of its own, which must be found too)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


def _set_counts(counts: list[int]) -> None:
    for library, count in zip(_controller().lib_controllers, counts, strict=True):
        library.set_num_threads(count)
        # From threadpoolctl 3.8 on, no other thread could change the count until this is called.
        getattr(library, "clear_controlling_thread", lambda: None)()


class _Limits:
    """The limits on BLAS threads that this process's threads have asked for.

    Each thread's latest request counts, and the lowest of those holds. When the last is withdrawn, the user's own
    setting is restored.
    """

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.requests: dict[int, list[int]] = {}
        self.users_counts: list[int] = []

    def ask(self, thread: int, count: int) -> None:
        with self.lock:
            if not self.requests:
                self.users_counts = [library.num_threads for library in _controller().lib_controllers]
            self.requests.setdefault(thread, []).append(count)
            self._apply()

    def withdraw(self, thread: int) -> None:
        with self.lock:
            self.requests[thread].pop()
            if self.requests[thread]:
                self._apply()
                return
            del self.requests[thread]
            _set_counts(self.users_counts)
            if self.requests:  # some libraries keep a count for each thread, and this one's must stay restored
                other = threading.Thread(target=self._apply)
                other.start()
                other.join()

    def forget_other_threads(self) -> None:
        self.lock, own = threading.Lock(), threading.get_ident()
        if self.requests and own not in self.requests:
            _set_counts(self.users_counts)
        self.requests = {thread: counts for thread, counts in self.requests.items() if thread == own}

    def _apply(self) -> None:
        _set_counts([min(counts[-1] for counts in self.requests.values())] * len(self.users_counts))


_limits = _Limits()
in_forked_children(_limits.forget_other_threads)


@contextlib.contextmanager
def blas_threads(count: int) -> Iterator[None]:
    """Limit BLAS to `count` threads within the block."""
    thread = threading.get_ident()
    _limits.ask(thread, count)
    try:
        yield
    finally:
        _limits.withdraw(thread)
