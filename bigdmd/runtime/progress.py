"""A progress bar for whatever takes longer than a second."""

from __future__ import annotations

import contextlib
import sys
from collections.abc import Callable, Iterator
from typing import Any


@contextlib.contextmanager
def counting(label: str, total: int, *, shown: bool) -> Iterator[Callable[[], Any]]:
    """Yields the function to call after each step."""
    if not shown:
        yield lambda: None
        return
    from tqdm import tqdm

    class Bar(tqdm):
        monitor_interval = 0  # or each bar leaves a thread behind. With miniters=1 there is nothing to monitor

        def __del__(self) -> None:
            """We close it ourselves, and tqdm's own attempt fails loudly if Ctrl-C came while it was made."""

    interval = 0.2 if sys.stderr.isatty() else 10
    with Bar(desc=label, total=total, delay=1, leave=False, mininterval=interval, miniters=1) as bar:
        yield bar.update
