"""A forked process inherits its parent's pools, locks and clients, but none of the threads that serve them."""

from __future__ import annotations

import functools
import os
from collections.abc import Callable
from typing import TypeVar

Made = TypeVar("Made")


def in_forked_children(action: Callable[[], object]) -> None:
    if hasattr(os, "register_at_fork"):  # Windows does not fork
        os.register_at_fork(after_in_child=action)


def one_for_each_process(make: Callable[[], Made]) -> Callable[[], Made]:
    """A function that gives this process's own `make()`, such as a lock or an idle thread pool."""
    own = functools.cache(make)

    def renew() -> None:
        own.cache_clear()
        own()

    own()  # now, while there is no race between threads to make it
    in_forked_children(renew)
    return own
