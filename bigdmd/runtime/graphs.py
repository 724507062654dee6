"""The two dask graphs that every stage is made of: a map, and a map followed by trees."""

from __future__ import annotations

import math
import re
import uuid
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from bigdmd.display import spelled_out
from bigdmd.runtime.scratch import Need

FAN_IN = 4


@dataclass(frozen=True)
class Stage:
    """One round of tasks, which call `function` on each item.

    With `merge`, the items are cut into `trees` equal runs, and the results of each run are merged in a tree.

    The other fields matter where dask holds the scratch. `needs` tells what an item's task reads from there, besides
    what its matrices do. A merge reads those of its children's matrices that have `merge_reads` in their names.
    `places` names a worker for each item. If `well_conditioned`, a task that runs again may round differently without
    harm.
    """

    label: str
    function: Callable[[Any], Any]
    items: Sequence[Any]
    merge: Callable[[list[Any]], Any] | None = None
    trees: int = 1
    needs: Callable[[Any], Iterable[Need]] | None = None
    merge_reads: str | None = None
    places: Sequence[str | None] | None = None
    well_conditioned: bool = False

    @property
    def task_count(self) -> int:
        return self.trees * tree_tasks(len(self.items) // self.trees) if self.merge else len(self.items)


@dataclass
class _Opaque:
    """Keeps dask from searching a value for keys."""

    value: Any


def tree_tasks(leaves: int) -> int:
    """About how many tasks a tree has, leaves and merges together."""
    return leaves + math.ceil(max(0, leaves - 1) / (FAN_IN - 1))


class Graph:
    """A dask graph under construction.

    `steps` are the keys of the leaves and merges, and `places` names the worker that a task should go to.
    """

    def __init__(self, label: str) -> None:
        self.tasks: dict[Any, Any] = {}
        self.steps: list[Any] = []
        self.places: dict[Any, str] = {}
        # A dashboard groups tasks by the words with which their keys begin.
        self._words = ["bigdmd", *re.findall(r"[^\W\d_]+", spelled_out(label).lower())]
        self._token = uuid.uuid4().hex

    def add(self, kind: str, function: Callable[..., Any], *arguments: Any) -> Any:
        """Add a task, and return its key. Arguments may be keys, lists of keys or futures."""
        key = ("-".join(filter(None, [*self._words, kind, self._token])), len(self.tasks))
        # The function rides in each task. As a key of its own it would draw them all to the worker that holds it.
        self.tasks[key] = (_run, _Opaque(function), *arguments)
        return key

    def add_leaf(self, function: Callable[..., Any], item: Any, inputs: Sequence[Any] = ()) -> Any:
        self.steps.append(self.add("", function, _Opaque(item), *inputs))
        return self.steps[-1]

    def add_trees(
        self, merge: Callable[..., Any], leaves: list[Any], count: int, passing: Callable[[Any], Any] | None = None
    ) -> list[Any]:
        """Merge each of `count` equal runs of the leaves in a tree, and return the keys of the roots.

        `passing` picks the part of a child's result that is sent to its merge.
        """
        size = len(leaves) // count
        return [self._add_tree(merge, leaves[first : first + size], passing) for first in range(0, len(leaves), size)]

    def _add_tree(self, merge: Callable[..., Any], level: list[Any], passing: Callable[[Any], Any] | None) -> Any:
        while len(level) > 1:
            groups = [level[start : start + FAN_IN] for start in range(0, len(level), FAN_IN)]
            level = [self._add_merge(merge, group, passing) if len(group) > 1 else group[0] for group in groups]
        return level[0]

    def _add_merge(self, merge: Callable[..., Any], children: list[Any], passing: Callable[[Any], Any] | None) -> Any:
        if passing is not None:
            children = [self.add("pass", passing, child) for child in children]
        self.steps.append(self.add("merge", merge, children))
        return self.steps[-1]


def _run(function: _Opaque, *arguments: Any) -> Any:
    return function.value(*(each.value if isinstance(each, _Opaque) else each for each in arguments))
