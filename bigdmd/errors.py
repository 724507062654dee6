"""What bigdmd raises and warns."""

from __future__ import annotations

import contextlib
import os
import re
import sys
import warnings
from collections.abc import Iterator
from importlib import import_module
from typing import Any


class BigDMDError(ValueError):
    """A mistake in the data or the arguments. It is a `ValueError`, and its message names the cause and the remedy.

    Examples
    --------
    >>> try:
    ...     bigdmd.fit(data, rank=0)
    ... except bigdmd.BigDMDError as error:
    ...     print("rank" in str(error))
    True
    """


class Unavailable(BigDMDError):
    """The data cannot be reached for now. What a job has finished is kept for the next try."""


class DivergenceError(BigDMDError):
    """A simulation blew up. It is a `BigDMDError`.

    Parameters
    ----------
    message : str
        What happened, and what to try.
    step : int, default 0
        The step at which the run blew up. It is kept as an attribute.
    run : Run, optional
        The run up to that step. It is kept as an attribute.

    Examples
    --------
    >>> doubling = bigdmd.fit(bigdmd.Snapshots(2.0 ** np.arange(8)[None]), lift_tol=1e-10)
    >>> try:
    ...     doubling.simulate(steps=100)
    ... except bigdmd.DivergenceError as error:
    ...     print(error.step < 100, error.run.reduced[0, 1] / error.run.reduced[0, 0] > 1)
    True True
    """

    def __init__(self, message: str, step: int = 0, run: Any = None) -> None:
        super().__init__(message)
        self.step = step
        self.run = run


class BigDMDWarning(UserWarning):
    """The category of every warning: the result stands, but something about it needs your attention.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings(record=True, action="always", category=bigdmd.BigDMDWarning) as caught:
    ...     factors = bigdmd.svd(np.eye(3), rank=5)
    >>> print(caught[0].message)
    rank=5 is more than the matrix holds; it is capped at 3.
    """


def warn(message: str) -> None:
    """Warn, blaming the first caller outside this package."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(os.path.dirname(__file__) + os.sep):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, BigDMDWarning, stacklevel=level)


@contextlib.contextmanager
def ignoring_warnings(category: type[Warning] = Warning, message: str = "", module: str = "") -> Iterator[None]:
    """Ignore some warnings within a block, and leave the other filters as they are.

    `warnings.catch_warnings` would also undo the filters that other threads added meanwhile.
    """
    entry = ("ignore", re.compile(message), category, re.compile(module), 0)
    filters: Any = warnings.filters
    filters.insert(0, entry)
    try:
        yield
    finally:
        # Another thread may have put a copy of the list in its place meanwhile.
        current: Any = warnings.filters
        for each in [filters] if current is filters else [filters, current]:
            with contextlib.suppress(ValueError):
                each.remove(entry)


def require(module: str, extra: str, purpose: str) -> Any:
    """Import an optional dependency, or say how to install it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise BigDMDError(
            f"{purpose} needs {module.partition('.')[0]}, which could not be imported ({error}). "
            f'In your clone of bigdmd, run: pip install ".[{extra}]"'
        ) from error
