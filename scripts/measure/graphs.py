"""The graphs of a compression on a cluster that shares no disk, for data and workers that need not exist.

The library plans, packs and places every task as it would for real. Only the tasks do not run: `_Outputs` says what
each would leave in scratch, and a test holds that to what real ones leave.
"""

import functools
import itertools
import pickle
import time
from typing import NamedTuple

import numpy as np

from bigdmd.fitting.expansion import DEFAULT_STATE_RANK, request_for
from bigdmd.linalg.factorisation.leftover import PROBES
from bigdmd.linalg.factorisation.strategies import leading
from bigdmd.linalg.factorisation.sums import _Sum
from bigdmd.linalg.finite import Finite
from bigdmd.linalg.matrix import length
from bigdmd.linalg.svd import precision_of
from bigdmd.runtime.dispatch import Dispatch
from bigdmd.runtime.folder import Folder
from bigdmd.runtime.graphs import FAN_IN
from bigdmd.runtime.job import Job
from bigdmd.runtime.memory import parse_size
from bigdmd.runtime.nearby import holders
from bigdmd.runtime.parcels import Listing, Receipt
from bigdmd.runtime.worker import call_within
from bigdmd.store.tiles import TileArray, choose_chunks


class Figures(NamedTuple):
    """Of one stage. `tasks` counts merges, selections and receipts too, and `moved` is an upper bound."""

    label: str
    leaves: int
    reads: bool
    tasks: int
    largest_task: int
    moved: int
    put: int
    planning_seconds: float


class _Future(NamedTuple):
    key: int

    def release(self):
        pass


class _Outputs:
    """For each of the library's task functions: its value, and the shapes and types that it leaves in scratch.

    Clean data have rank `count`. Of noisy data, the second read carries `count` directions, in single precision.
    """

    def __init__(self, store, count, noisy):
        self.width, self.dtype, self.count, self.noisy = store.shape[1], store.dtype, count, noisy
        self.terms, self.single = {}, np.dtype(np.float32)

    def of(self, function, item):
        given = function.args if isinstance(function, functools.partial) else ()
        plain = getattr(function, "func", function)
        owner = [plain.__self__] if hasattr(plain, "__self__") else []
        return getattr(self, plain.__qualname__.replace(".", "_").strip("_").lower())(*owner, *given, item)

    def _node(self, tree, node, steps, **more):
        name, k = f"{tree.name}/nodes/{node}", self.count
        summary = {"name": name, "steps": steps, "height": k, "exact": False, "kept": True, "error": 0.0, **more}
        reflectors = {f"{name}/steps/{step}": (rows + k, k, float) for step, rows in enumerate(steps)}
        factors = {f"{name}/factor/triangle": (k, k, float), f"{name}/factor/rows": (k, self.width, float)}
        return summary, {} if self.noisy else reflectors | factors

    def tree_walk_band(self, tree, band):
        steps = [] if self.noisy else np.diff(band.edges).tolist()
        place = {"bands": [band.number] * 2, "top": band.edges[0], "rows": sum(steps)}
        return self._node(tree, band.number, steps, **place, norm=1.0, exceeded=self.noisy, paces=[0.0])

    def tree_merge(self, tree, children):
        bands = [children[0]["bands"][0], children[-1]["bands"][1]]
        steps = [len(children) * self.count]
        return self._node(tree, "{}-{}".format(*bands), steps, bands=bands, exceeded=self.noisy, children=children)

    def tree_decompose(self, tree, _):
        k = self.count
        made = {f"{tree.name}/nodes/root": (k, k, float), f"{tree.name}/right/0-0": (self.width, k, float)}
        return {"values": [1.0] * k, "count": k}, made

    def tree_expand_band(self, tree, path):
        edges = (path[1]["top"] + np.cumsum([0, *path[1]["steps"]])).tolist()
        pairs = itertools.pairwise(edges)
        return edges, {f"{tree.name}/left/{top}-0": (bottom - top, self.count, float) for top, bottom in pairs}

    def adding_leaf(self, adding, terms_of, numbered):
        index, item = numbered
        terms, made = self.of(terms_of, item)
        self.terms[adding.folder, index] = terms
        return self._sum(adding, index, index, made)

    def adding_merge(self, adding, parts):
        return self._sum(adding, parts[0].first, parts[-1].last, {})

    def _sum(self, adding, first, last, made):
        terms = self.terms[adding.folder, first]
        sums = {f"{adding.folder}/{first}-{last}/{name}": shape for name, shape in terms.items()}
        return _Sum(first, last, list(terms)), sums | made

    def sketch_blocks(self, height, _, part):
        return {"sketch": (height, part.boxes[-1][1].stop - part.boxes[0][1].start, self.dtype)}, {}

    def choose_directions(self, *arguments):
        k, name = self.count, arguments[-2]
        setting = {"accurate": k, "count": k, "most": k, "dtype": self.single.str, "unit": 1.0}
        made = {"directions": (self.width, k + PROBES, self.single), "sketch-sample": (PROBES, self.width, self.dtype)}
        return setting | {"probes": PROBES, "probed": False}, {f"{name}/{own}": shape for own, shape in made.items()}

    def projection_partial_image(self, _, cell):
        rows = length(cell.rows)
        return {"image": (rows, self.count + PROBES, self.single), "squares": (rows, 1, float)}, {}

    def projection_band_sums(self, projection, cell):
        k = self.count + PROBES
        reflected = {"reflected": (self.count + len(projection.watched), length(cell.columns), self.single)}
        if cell.columns.start:
            return reflected, {}
        pairs = itertools.pairwise(cell.strips)
        image = {f"{projection.name}/image/{top}-0": (bottom - top, k + 1, self.single) for top, bottom in pairs}
        return {"gram": (k, k, float), "squares": (1, 1, float), **reflected}, image

    projection_panel_sums = projection_band_sums

    def decompose(self, *arguments):
        k, name = self.count, arguments[-2]
        made = {f"{name}/mixing": (k, k, float), f"{name}/right/0-0": (self.width, k, float)}
        return {"values": [1.0] * k, "kept": k, "missed": 0.0}, made


class _DryJob(Job):
    """Tasks that the library does not place go to the workers in turn, and a merge to its first child's worker."""

    def __init__(self, workers, memory, outputs):
        super().__init__(local=True)
        self.client, self.workers, self.threads = True, workers, 1
        self.room = parse_size(memory) - parse_size("200MB")
        self._let_dask_hold(self.room / 2)
        self.scratch.get, self.nearby.places_for = lambda _: np.eye(outputs.count), self._places_for
        self.outputs, self.figures, self.kept = outputs, [], {}
        self.addresses, self._keys = (
            [f"tcp://10.0.{n // 256}.{n % 256}:40000" for n in range(workers)],
            itertools.count(),
        )

    def _places_for(self, _, rectangles):
        return holders({worker: np.array(bounds) for worker, bounds in self.kept.items()}, rectangles)

    def _on_cluster(self, stage, task_bytes, _):
        started, call = time.perf_counter(), functools.partial(call_within, self._demands, task_bytes, None)
        dispatch = Dispatch(stage, call, self.held, lambda: dict.fromkeys(self.addresses, 1))
        graph, seconds = dispatch.graph, time.perf_counter() - started
        leaves, turns = graph.steps[: len(stage.items)], itertools.cycle(self.addresses)
        workers = [graph.places.get(key) or next(turns) for key in leaves]
        self._moved, self._put, self._receipts = self._inputs_moved(dispatch, leaves, workers), 0, []
        level = [self._ran(stage.function, *each) for each in zip(stage.items, workers, strict=True)]
        reads = [self._note_read(*each) for each in zip(stage.items, workers, strict=True)]
        if stage.merge:
            size = len(level) // stage.trees
            level = [self._merged(stage, level[first : first + size]) for first in range(0, len(level), size)]
        self.held.adopt([_Future(next(self._keys)) for _ in self._receipts], self._receipts)
        largest = max(len(pickle.dumps(task)) for task in graph.tasks.values())
        tasks = len(graph.tasks) + len(graph.steps) + len(dispatch.roots)
        counts = (len(leaves), any(reads), tasks, largest, self._moved, self._put, seconds)
        self.figures.append(Figures(stage.label, *counts))
        return [value for value, _ in level]

    def _inputs_moved(self, dispatch, leaves, workers):
        """A worker receives each piece once, however many of its tasks need it."""
        arrivals = {
            (each.key, worker): each.size
            for leaf, worker in zip(leaves, workers, strict=True)
            for each in dispatch.inputs[leaf]
            if each.worker != worker
        }
        return sum(arrivals.values())

    def _note_read(self, item, worker):
        """Whether the task reads the data. If it keeps a copy, that is noted."""
        part = item[1] if isinstance(item, tuple) and not hasattr(item, "matrix") else item
        if getattr(getattr(part, "matrix", None), "keeping", False):
            first, last = (part.boxes[0], part.boxes[-1]) if hasattr(part, "boxes") else [(part.rows, part.columns)] * 2
            self.kept.setdefault(worker, []).append((first[0].start, last[0].stop, first[1].start, last[1].stop))
        return hasattr(part, "matrix")

    def _ran(self, function, argument, worker):
        value, made = self.outputs.of(function, argument)
        listings = {
            name: Listing(rows, columns * np.dtype(dtype).itemsize, 1) for name, (rows, columns, dtype) in made.items()
        }
        self._receipts.append(Receipt(worker, listings, {}))
        self._put += sum(listing.size(None) for listing in listings.values())
        return value, self._receipts[-1]

    def _merged(self, stage, level):
        while len(level) > 1:
            groups = [level[start : start + FAN_IN] for start in range(0, len(level), FAN_IN)]
            level = [self._merge(stage, group) if len(group) > 1 else group[0] for group in groups]
        return level[0]

    def _merge(self, stage, children):
        worker = children[0][1].worker
        for _, receipt in children:
            if receipt.worker != worker:
                self._moved += sum(
                    each.size(None) for name, each in receipt.listings.items() if stage.merge_reads in name
                )
        return self._ran(stage.merge, [value for value, _ in children], worker)


def stages(shape, dtype, workers, memory, count, *, noisy, slow=False):
    """The figures of each stage, for a store of bigdmd's own that is at a URL if `slow`."""
    folder = Folder("memory://unwritten.zarr" if slow else "unwritten.zarr")
    store = TileArray(folder, shape, choose_chunks(shape, np.dtype(dtype).itemsize, 2**28), dtype)
    job = _DryJob(workers, memory, _Outputs(store, count, noisy))
    # A fit of rank 40 tries 96 directions first, and a compression with no rank carries 288.
    request = request_for(DEFAULT_STATE_RANK, precision_of(dtype), needed=max(1, (count - 16) // 2))
    leading(Finite(store, str), request, job, "states", "Compressing")
    return job.figures


def summary(figures, data_bytes):
    return {
        "fewest tasks in a read": min(each.leaves for each in figures if each.reads),
        "tasks": sum(each.tasks for each in figures),
        "largest task": max(each.largest_task for each in figures),
        "moved": sum(each.moved for each in figures) / data_bytes,
        "planning seconds": sum(each.planning_seconds for each in figures),
    }
