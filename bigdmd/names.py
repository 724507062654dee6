"""What the name of a variable, a column or a file says about it."""

from __future__ import annotations

import re

_TIME_NAME = (
    r"(times?|timestamps?|date|date_?time|valid_time|tspan)([ _/]?(\(.*\)|\[.*\])|[ _/](s|sec|ms|min|h|days?))?"
    r"|t([ _/]?[(\[](s|sec|ms|min|h|d)[)\]])?"
)


def is_time_name(name: str) -> bool:
    """`t`, `Time (s)` or `time_ms`, but not a temperature `T [K]`."""
    return re.fullmatch(_TIME_NAME, name.strip(), re.IGNORECASE) is not None
