"""One stage's tasks on a cluster: each packed by itself, given the scratch that it reads, and sent to its data."""

from __future__ import annotations

import collections
import dataclasses
import functools
import heapq
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from bigdmd.errors import BigDMDError
from bigdmd.runtime import cluster
from bigdmd.runtime.graphs import Graph, Stage
from bigdmd.runtime.held import HeldScratch
from bigdmd.runtime.packing import Packer, Unworded, unpack
from bigdmd.runtime.parcels import Inconsistent, Parcel, TaskScratch, pass_up, receipt_for, select, value_of
from bigdmd.runtime.scratch import Need

# A scheduler handles a few thousand tasks a second, and each piece that passes between two tasks is one more.
_MOST_PIECES = 500_000
# A worker is sent up to this many times its even share of the tasks, for the sake of the data that it holds.
_MOST_SHARES = 2


@dataclass(frozen=True)
class _Work:
    """A packed function, and the `call` that runs it on a worker. With `in_parcels`, its results are parcels."""

    call: Callable[[Callable[[Any], Any], Any], Any]
    function: bytes
    in_parcels: bool
    checked: bool

    def on_item(self, sent: tuple[bytes, int], *parcels: Parcel) -> Any:
        item, checksum = sent
        scratch = TaskScratch(parcels, checked=self.checked)
        if sum(scratch.checksums.values()) != checksum:
            raise Inconsistent
        value = self.call(lambda packed: unpack(self.function, scratch)(unpack(packed, scratch)), item)
        return scratch.parcel(value) if self.in_parcels else value

    def on_children(self, children: list[Any]) -> Any:
        scratch = TaskScratch(children if self.in_parcels else [], checked=self.checked)
        values = [child.value for child in children] if self.in_parcels else children
        value = self.call(lambda each: unpack(self.function, scratch)(each), values)
        return scratch.parcel(value, scratch.checksums) if self.in_parcels else value


class Dispatch:
    """The graph of a stage. `held` is the job's scratch if dask holds it, and `threads` are each worker's."""

    def __init__(self, stage: Stage, call: Callable[..., Any], held: HeldScratch | None, threads: dict[str, int]):
        self.stage, self.held, self.graph, self.packer = stage, held, Graph(stage.label), Packer(held)
        self.selections: dict[tuple[Need, ...], Any] = {}
        # Tasks that only merge values leave nothing in scratch.
        self.in_parcels = held is not None and (stage.merge is None or stage.merge_reads is not None)
        function = self.packer.pack(stage.function)
        work = _Work(call, function.content, self.in_parcels, checked=not stage.well_conditioned)
        leaves, wanted = [], []
        for item in stage.items:
            packed = self.packer.pack(item)
            needs = [*function.needs, *packed.needs, *(stage.needs(item) if stage.needs else ())]
            groups = held.by_parcel(needs) if held else []
            inputs = [self._selection(tuple(group)) for group in groups]
            leaves.append(self.graph.add_leaf(work.on_item, (packed.content, self._checksum(groups)), inputs))
            wanted.append(groups)
        places = stage.places or [None] * len(leaves)
        homes = [place or self._home(groups) for place, groups in zip(places, self._own(wanted), strict=True)]
        self.graph.places |= _spread(leaves, homes, [bool(groups) for groups in wanted], threads)
        self.roots = leaves
        if stage.merge is not None:
            merge = dataclasses.replace(work, function=self.packer.pack(stage.merge).content).on_children
            passing = functools.partial(pass_up, stage.merge_reads) if self.in_parcels else None
            self.roots = self.graph.add_trees(merge, leaves, stage.trees, passing)

    def _selection(self, needs: tuple[Need, ...]) -> Any:
        """The key of a task that picks these from their parcel, where that is."""
        if needs not in self.selections:
            assert self.held is not None
            if len(self.selections) >= _MOST_PIECES:
                raise BigDMDError(
                    f"{self.stage.label}: the chunks would have to be rearranged in over {_MOST_PIECES:,} pieces, "
                    "too many to pass through dask. Set `scratch` to a folder or URL that all workers share."
                )
            source = self.held.holding(needs[0].name)
            self.selections[needs] = key = self.graph.add("select", functools.partial(select, needs), source.future)
            self.graph.places[key] = source.worker
        return self.selections[needs]

    def _checksum(self, groups: list[list[Need]]) -> int:
        names = {need.name for group in groups for need in group}
        return sum(self.held.holding(name).listing.checksum for name in names) if self.held else 0

    @staticmethod
    def _own(wanted: list[list[list[Need]]]) -> list[list[list[Need]]]:
        """Each task's needs without those that it shares with another, which must travel anyhow."""
        users = collections.Counter(tuple(group) for groups in wanted for group in groups)
        return [[group for group in groups if users[tuple(group)] == 1] for groups in wanted]

    def _home(self, groups: list[list[Need]]) -> str | None:
        """The worker that holds the most of these."""
        sizes: collections.Counter[str] = collections.Counter()
        for name, rows in (need for group in groups for need in group):
            assert self.held is not None
            holding = self.held.holding(name)
            sizes[holding.worker] += holding.listing.size(rows)
        return sizes.most_common(1)[0][0] if sizes else None

    def run(self, client: Any, on_task_done: Callable[[], Any]) -> list[Any]:
        graph, results, parcels = self.graph, self.roots, []
        if self.in_parcels:
            parcels = list(graph.steps)
            results = [graph.add("value", value_of, root) for root in self.roots]
        receipts = [graph.add("receipt", receipt_for, parcel) for parcel in parcels]
        try:
            values, futures = cluster.run_graph(client, graph, [*results, *receipts], parcels, on_task_done)
        except Unworded as error:
            raise self.packer.worded(error) from None
        if self.held is not None:
            self.held.adopt(futures, values[len(results) :])
        return values[: len(results)]


def _spread(
    keys: list[Any], homes: Sequence[str | None], has_inputs: list[bool], threads: dict[str, int]
) -> dict[Any, str]:
    """A worker for each task: its home, unless that has too many, and otherwise the least busy one.

    Left to itself, dask would send every task to the one worker that holds an input that they all share.
    """
    if not threads or not (any(homes) or any(has_inputs)):
        return {}
    most = _MOST_SHARES * math.ceil(len(keys) / sum(threads.values()))
    places: dict[Any, str] = {}
    loads = dict.fromkeys(threads, 0.0)
    for key, home in zip(keys, homes, strict=True):
        if home in loads and loads[home] < most:
            places[key] = home
            loads[home] += 1 / threads[home]
    by_load = sorted((load, worker) for worker, load in loads.items())
    for key in (key for key in keys if key not in places):
        load, places[key] = by_load[0]
        heapq.heapreplace(by_load, (load + 1 / threads[places[key]], places[key]))
    return places
