"""The tasks behind a few chunks of a dask array, found without listing those of all the others."""

from __future__ import annotations

import copy
from collections import defaultdict
from collections.abc import Iterable
from typing import Any


def without_cached_tasks(layer: Any) -> Any:
    """A graph's layer without the list of all its tasks, which a blockwise one keeps once it has been asked for it."""
    if "_cached_dict" in vars(layer):
        layer = copy.copy(layer)
        del vars(layer)["_cached_dict"]
    return layer


class LazyTasks:
    """A dask graph whose tasks are made on demand. dask's own culling lists every key, in seconds for a terabyte."""

    def __init__(self, graph: Any) -> None:
        from dask.blockwise import Blockwise

        # A blockwise layer is a rule that gives the task of any chunk. The other layers list theirs.
        self._rules: dict[str, Any] = {}
        self.listed: dict[Any, Any] = {}
        for layer in graph.layers.values() if hasattr(graph, "layers") else [graph]:
            if isinstance(layer, Blockwise):
                self._rules[layer.output] = layer
            else:
                self.listed.update(layer)

    def __len__(self) -> int:
        return len(self.listed) + sum(map(len, self._rules.values()))

    def __contains__(self, key: Any) -> bool:
        return key in self.listed or (type(key) is tuple and bool(key) and key[0] in self._rules)

    def needed_for(self, keys: Iterable[Any]) -> dict[Any, Any]:
        """The tasks of these keys and of all that they depend on."""
        from dask.core import keys_in_tasks

        tasks: dict[Any, Any] = {}
        wanted = set(keys)
        while wanted:
            found = self._tasks_of(wanted)
            tasks.update(found)
            wanted = {key for key in keys_in_tasks(self, list(found.values())) if key not in tasks}  # type: ignore[arg-type]
        return tasks

    def _tasks_of(self, keys: set[Any]) -> dict[Any, Any]:
        tasks, by_rule = {}, defaultdict(set)
        for key in keys:
            if key in self.listed:
                tasks[key] = self.listed[key]
            else:
                by_rule[key[0]].add(key)
        for name, own in by_rule.items():
            tasks.update(self._rules[name].cull(own, ())[0])
        return tasks
