"""The facts that are reported about filled holes.

The facts are plain JSON, since models and compressions are saved with them. They have an entry for each of "states"
and "outputs" that had holes; docs/holes.md describes its fields.
"""

from __future__ import annotations

import math
from typing import Any

Facts = dict[str, dict[str, Any]]


def describe_filling(facts: dict[str, Any]) -> str:
    """How many values of one role were filled, by which method and with what error, in words."""
    count = f"{facts['values']:,} value{'s' * (facts['values'] > 1)} ({100 * facts['share']:.3g}%)"
    if facts["error"] is None:
        return f"{count}, by {facts['method']}, with an unknown error, since no value could be withheld to measure it"
    return f"{count}, by {facts['method']}, with an error of {facts['error']:.2g} of the fluctuation on withheld values"


def filling_facts(facts: Facts | None) -> dict[str, str]:
    """The lines about the filling that `print(model)` and `print(compression)` show."""
    return {f"filled {role}": describe_filling(own) for role, own in (facts or {}).items()}


def rounding_of(facts: Facts | None) -> float:
    """The relative size below which the states hold only the error of a nearly exact fill; otherwise 0."""
    return float(facts["states"]["rounding"]) if facts and "states" in facts else 0.0


def of_both(first: Facts | None, second: Facts | None, snapshots: tuple[int, int]) -> Facts | None:
    """The facts for two records that were filled separately and then joined. `snapshots` has the length of each."""
    if first is None and second is None:
        return None
    by_role: dict[str, list[dict[str, Any]]] = {}
    for facts, count in zip((first, second), snapshots, strict=True):
        for role, own in (facts or {}).items():
            by_role.setdefault(role, []).append({**own, "share": own["share"] * count / sum(snapshots)})
    return {role: _pooled(parts) for role, parts in by_role.items()}


def _pooled(parts: list[dict[str, Any]]) -> dict[str, Any]:
    values = sum(part["values"] for part in parts)

    def pooled_error(name: str) -> float | None:
        if any(part[name] is None for part in parts):
            return None
        return math.sqrt(sum(part["values"] * part[name] ** 2 for part in parts) / values)

    methods = {part["method"] for part in parts}
    return {
        "values": values,
        "share": sum(part["share"] for part in parts),
        "method": methods.pop() if len(methods) == 1 else "several methods",
        "error": pooled_error("error"),
        "linear_error": pooled_error("linear_error"),
        "untested": sum(part["values"] * part["untested"] for part in parts) / values,
        "rounding": max(part["rounding"] for part in parts),
    }
