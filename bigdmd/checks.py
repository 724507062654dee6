"""Checks of scalar arguments, shared by every public function."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

from bigdmd.errors import BigDMDError


def _as_float(value: Any) -> float:
    """A real number as a float, and anything else as NaN."""
    if isinstance(value, Real) and not isinstance(value, bool):
        with contextlib.suppress(TypeError, OverflowError):  # NumPy's durations claim to be numbers
            return float(value)
    return math.nan


def whole(name: str, value: Any, least: int = 1) -> int:
    """An argument as an int, if it is a whole number of at least `least`."""
    if not isinstance(value, Integral) or not _as_float(value) >= least:
        raise BigDMDError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def positive(name: str, value: Any, *, or_zero: bool = False) -> float:
    """An argument as a float, if it is finite and above zero or, with `or_zero`, not below it."""
    number = _as_float(value)
    if not math.isfinite(number) or number < 0 or (number == 0 and not or_zero):
        bound = "zero or more" if or_zero else "above zero"
        raise BigDMDError(f"{name} must be a finite number, {bound}, not {value!r}.")
    return number


def fraction(name: str, value: Any) -> float:
    """A tolerance on singular values as a float, if it is at least 0 and under 1."""
    number = positive(name, value, or_zero=True)
    if number >= 1:
        raise BigDMDError(f"{name} is relative to the largest singular value, so it must be under 1, not {value!r}.")
    return number


def one_of(name: str, value: Any, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise BigDMDError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")
    return value


def not_both(**arguments: Any) -> None:
    if all(value is not None for value in arguments.values()):
        raise BigDMDError(f"Give {' or '.join(arguments)}, not both.")
