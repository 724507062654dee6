"""One stage's tasks on a cluster: each packed by itself, given the scratch that it reads, and sent to its data."""

from __future__ import annotations

import collections
import dataclasses
import functools
import heapq
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from bigdmd.errors import BigDMDError
from bigdmd.runtime import cluster
from bigdmd.runtime.graphs import Graph, Stage
from bigdmd.runtime.held import HeldScratch
from bigdmd.runtime.packing import Content, Packer, Unworded, unpack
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
    function: Content
    in_parcels: bool
    checked: bool

    def on_item(self, sent: tuple[Content, int], *parcels: Parcel) -> Any:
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


class _Input(NamedTuple):
    """A task that picks pieces from one parcel: its key, the worker that holds them, and their size and checksums."""

    key: Any
    worker: str
    size: int
    checksums: dict[str, int]


class Dispatch:
    """Builds and runs the graph of one stage. `held` is the job's scratch if dask holds it.

    `threads()` asks the scheduler how many threads each worker has. It is called only if tasks are to be placed on
    particular workers.
    """

    def __init__(
        self, stage: Stage, call: Callable[..., Any], held: HeldScratch | None, threads: Callable[[], dict[str, int]]
    ) -> None:
        self.stage, self.held, self.graph, self.packer = stage, held, Graph(stage.label), Packer(held)
        self._picked: dict[tuple[Need, ...], _Input] = {}
        self.inputs: dict[Any, list[_Input]] = {}  # by the key of each leaf
        # Tasks that only merge values leave nothing in scratch.
        self.in_parcels = held is not None and (stage.merge is None or stage.merge_reads is not None)
        function = self.packer.pack(stage.function)
        work = _Work(call, function.content, self.in_parcels, checked=not stage.well_conditioned)
        self.roots = [self._add_leaf(work, function.needs, item) for item in stage.items]
        if any(self.inputs.values()) or any(stage.places or ()):
            self.graph.places |= _spread(self._homes(), threads())
        if stage.merge is not None:
            merge = dataclasses.replace(work, function=self.packer.pack(stage.merge).content).on_children
            passing = functools.partial(pass_up, stage.merge_reads) if self.in_parcels else None
            self.roots = self.graph.add_trees(merge, self.roots, stage.trees, passing)

    def _add_leaf(self, work: _Work, common_needs: list[Need], item: Any) -> Any:
        packed, inputs = self.packer.pack(item), []
        if self.held is not None:
            needs = [*common_needs, *packed.needs, *(self.stage.needs(item) if self.stage.needs else ())]
            inputs = [self._pick(tuple(group), self.held) for group in self.held.by_parcel(needs)]
        checksum = sum(checksum for each in inputs for checksum in each.checksums.values())
        key = self.graph.add_leaf(work.on_item, (packed.content, checksum), [each.key for each in inputs])
        self.inputs[key] = inputs
        return key

    def _pick(self, needs: tuple[Need, ...], held: HeldScratch) -> _Input:
        """Add a task that picks these pieces from a parcel. It runs where the parcel is, so that only they travel."""
        if needs not in self._picked:
            if len(self._picked) >= _MOST_PIECES:
                raise BigDMDError(
                    f"{self.stage.label}: the chunks would have to be rearranged in over {_MOST_PIECES:,} pieces, "
                    "too many to pass through dask. Set `scratch` to a folder or URL that all workers share."
                )
            source, listings = held.holding(needs[0].name), {name: held.holding(name).listing for name, _ in needs}
            key = self.graph.add("select", functools.partial(select, needs), source.future)
            self.graph.places[key] = source.worker
            size = sum(listings[name].size(rows) for name, rows in needs)
            checksums = {name: listing.checksum for name, listing in listings.items()}
            self._picked[needs] = _Input(key, source.worker, size, checksums)
        return self._picked[needs]

    def _homes(self) -> dict[Any, str | None]:
        """For each leaf task, the worker that holds most of its data. Shared inputs travel anyhow, and do not count."""
        users = collections.Counter(each.key for inputs in self.inputs.values() for each in inputs)
        homes = {}
        for index, (key, inputs) in enumerate(self.inputs.items()):
            sizes: collections.Counter[str] = collections.Counter()
            for each in inputs:
                if users[each.key] == 1:
                    sizes[each.worker] += each.size
            given = self.stage.places[index] if self.stage.places else None
            homes[key] = given or max(sizes, key=sizes.__getitem__, default=None)
        return homes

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


def _spread(homes: dict[Any, str | None], threads: dict[str, int]) -> dict[Any, str]:
    """A worker for each task: its home, unless that has too many, and otherwise the least busy one.

    Left to itself, dask would send every task to the one worker that holds an input that they all share.
    """
    if not threads:
        return {}
    most = _MOST_SHARES * math.ceil(len(homes) / sum(threads.values()))
    places: dict[Any, str] = {}
    loads = dict.fromkeys(threads, 0.0)
    for key, home in homes.items():
        if home in loads and loads[home] < most:
            places[key] = home
            loads[home] += 1 / threads[home]
    by_load = sorted((load, worker) for worker, load in loads.items())
    for key in [key for key in homes if key not in places]:
        load, worker = by_load[0]
        places[key] = worker
        heapq.heapreplace(by_load, (load + 1 / threads[worker], worker))
    return places
