"""The two dask graphs that every stage is made of: a map, and a map followed by a tree."""

from __future__ import annotations

import math
import re
import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from bigdmd.display import spelled_out

FAN_IN = 4


@dataclass
class Graph:
    tasks: dict[Any, Any]
    results: list[Any]


@dataclass
class _Opaque:
    """Keeps dask from searching a value for keys."""

    value: Any


def tree_tasks(leaves: int) -> int:
    """About how many tasks a tree has, leaves and merges together."""
    return leaves + math.ceil(max(0, leaves - 1) / (FAN_IN - 1))


def _prefix(label: str) -> str:
    """A dashboard groups tasks by the words with which their keys begin."""
    return "-".join(["bigdmd", *re.findall(r"[^\W\d_]+", spelled_out(label).lower())])


def build_graph(
    label: str,
    call: Callable[..., Any],
    leaf: Callable[[Any], Any],
    items: Sequence[Any],
    merge: Callable[[list[Any]], Any] | None = None,
) -> Graph:
    """Tasks that run `call(leaf, item)` for each item, and `call(merge, results)` up a tree."""
    token = uuid.uuid4().hex
    name, merging = f"{_prefix(label)}-{token}", f"{_prefix(label)}-merge-{token}"
    # The work rides in each task. As a key of its own it would draw them all to the worker that holds it.
    leaf_work, merge_work = _Opaque((call, leaf)), _Opaque((call, merge))
    tasks: dict[Any, Any] = {}
    level = [(name, 0, index) for index in range(len(items))]
    for key, item in zip(level, items, strict=True):
        tasks[key] = (_run, leaf_work, _Opaque(item))
    while merge is not None and len(level) > 1:
        groups = [level[start : start + FAN_IN] for start in range(0, len(level), FAN_IN)]
        depth = max(key[1] for key in level) + 1
        level = [(merging, depth, index) if len(group) > 1 else group[0] for index, group in enumerate(groups)]
        for key, group in zip(level, groups, strict=True):
            if len(group) > 1:
                tasks[key] = (_run, merge_work, group)
    return Graph(tasks, level)


def _run(work: _Opaque, argument: Any) -> Any:
    call, function = work.value
    return call(function, argument.value if isinstance(argument, _Opaque) else argument)
