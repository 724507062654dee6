"""Reading XDMF: which of its grids make up each step, and at what time."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from bigdmd.errors import BigDMDError
from bigdmd.formats.blocks import Block, catalogue_of, unreadable
from bigdmd.formats.catalogue import Catalogue, Format, Reading, Step
from bigdmd.formats.xdmf_grids import Grids
from bigdmd.formats.xdmf_links import DEEPEST, Document, word
from bigdmd.names import abridge


class _Leaf(NamedTuple):
    """A grid with a mesh, and its time. `place` is the index of the child of a temporal collection that holds it."""

    grid: Any
    time: float | None
    place: int | None


class _Series:
    def __init__(self, path: str) -> None:
        self.path, self.document = path, Document(path)
        self.grids = Grids(self.document)
        self.notes: list[str] = []
        self._seen: set[_Leaf] = set()

    def _times(self, grid: Any, count: int) -> list[float | None]:
        """The time that a grid gives each of `count` children, or itself. Each is None if it gives none."""
        document, items = self.document, self.grids.items
        time = next(iter(document.children(grid, "Time")), None)
        kind = "range" if time is None else word(time, "TimeType", "Type", default="single")
        if time is None or kind == "range":
            return [None] * count
        listed = [time.get("Value")] if "Value" in time.attrib else items.values(items.of(time)[0]).real.ravel()
        try:
            values = [float(value) for value in listed]
        except ValueError as error:
            raise document.fault(f"has the time {time.get('Value')[:40]!r}, which is no number") from error
        if not values or not all(map(math.isfinite, values)):
            raise document.fault("has a time that is missing, or not finite")
        if kind == "hyperslab" and len(values) == 3:
            return [values[0] + index * values[1] for index in range(count)]
        if kind == "list" and len(values) >= count:
            if len(values) > count > 0:
                self.notes.append(f"{self.path} lists {len(values):,} times, but has grids for the first {count:,}.")
            return list(values[:count])
        if len(values) > 1 or kind not in ("single", "list"):
            raise document.fault(f"has {len(values):,} times of the type {kind!r} for {count:,} grids")
        return [values[0]] * count

    def _leaves(self, within: _Leaf, above: tuple[Any, ...] = ()) -> Iterator[_Leaf]:
        grid, document = within.grid, self.document
        if grid in above or len(above) > DEEPEST:
            raise document.fault("has a grid that includes itself")
        if within in self._seen:
            return
        self._seen.add(within)
        if word(grid, "GridType") == "subset":
            self.notes.append(f"Left out, for being a subset of another grid: {grid.get('Name', 'a grid')!r}.")
            return
        children = [child for tag in ("Xdmf", "Domain", "Grid") for child in document.children(grid, tag)]
        times = [within.time if own is None else own for own in self._times(grid, max(1, len(children)))]
        if not children:
            yield within._replace(time=times[0])
            return
        if names := [each.get("Name", "") for each in document.children(grid, "Attribute")]:
            self.notes.append(f"Left out, for belonging to a collection and not to a mesh: {abridge(names)}.")
        is_temporal = word(grid, "CollectionType") == "temporal" or len(set(times)) > 1
        for index, (child, time) in enumerate(zip(children, times, strict=True)):
            yield from self._leaves(_Leaf(child, time, index if is_temporal else within.place), (*above, grid))

    def _names_in(self, leaves: Sequence[_Leaf]) -> list[str]:
        attributes = (each for leaf in leaves for each in self.document.children(leaf.grid, "Attribute"))
        return list(dict.fromkeys(each.get("Name", "states") for each in attributes))

    def steps(self) -> list[tuple[float | None, list[_Leaf]]]:
        """The time and the grids of each step. DOLFINx has a collection for each function, and these are merged."""
        leaves = list(self._leaves(_Leaf(self.document.root, None, None)))
        filled = [leaf for leaf in leaves if self._names_in([leaf])]
        if not filled:
            raise BigDMDError(" ".join([f"{self.path} has no values on any mesh.", *self.notes[:1]]))
        timed = [leaf for leaf in filled if leaf.time is not None]
        placed = [leaf for leaf in filled if leaf.place is not None]
        if 0 < len(untimed := [leaf for leaf in placed if leaf.time is None]) < len(placed):
            raise self.document.fault(f"gives no time for step {untimed[0].place} of a series, unlike for others")
        by_place = len({leaf.time for leaf in timed}) < 2 and len({leaf.place for leaf in placed}) > 1
        stepping = placed if by_place else timed or filled
        if constant := sorted(self._names_in(list(set(filled) - set(stepping)))):
            self.notes.append(f"Left out, for having no time: {abridge(constant)}.")
        found: dict[Any, list[_Leaf]] = {}
        for leaf in stepping:
            found.setdefault(leaf.place if by_place else leaf.time, []).append(leaf)
        every = {leaf.time for leaf in leaves if leaf.time is not None and leaf.place is not None}
        if not by_place and (bare := every - set(found)):
            times = abridge((f"{time:g}" for time in sorted(bare)), 6)
            self.notes.append(f"Left out, for having a mesh but no values: the times {times}.")
        return [(None if by_place else key, self._latest(found[key])) for key in sorted(found)]

    def _latest(self, leaves: list[_Leaf]) -> list[_Leaf]:
        """The grids of one time, without those that a restart wrote again later in its collection."""
        if leaves[0].time is None:
            return leaves
        last = {name: leaf.place for leaf in leaves for name in self._names_in([leaf])}
        kept = [leaf for leaf in leaves if any(last[name] == leaf.place for name in self._names_in([leaf]))]
        if len(kept) < len(leaves):
            self.notes.append(f"{self.path} has the time {leaves[0].time:g} more than once. The last is read.")
        return kept

    def read(self, name: str, leaves: Sequence[_Leaf]) -> Catalogue:
        blocks: dict[object, Block] = {}
        for leaf in leaves:
            block = self.grids.empty_block(leaf.grid)
            block = blocks.setdefault((block.mesh.cells, block.mesh.points), block)
            for attribute in self.document.children(leaf.grid, "Attribute"):
                self.grids.add_field(block, attribute, self._free_name(block, attribute))
            for subset in self.document.children(leaf.grid, "Set"):
                for attribute in self.document.children(subset, "Attribute"):
                    block.others[attribute.get("Name", "set")] = unreadable("lies on a Set, and not on the whole mesh")
        catalogue = catalogue_of(name, list(blocks.values()))
        catalogue.notes += list(dict.fromkeys(self.notes))[:4]
        catalogue.sources = sorted(self.document.files)
        return catalogue

    @staticmethod
    def _free_name(block: Block, attribute: Any) -> str:
        """An attribute's name, with a number added if the block has a field of that name already."""
        name = own = attribute.get("Name") or "states"
        dim = "cell" if word(attribute, "Center") == "cell" else "point"
        count = 1
        while (dim, name) in block.fields:
            count += 1
            name = f"{own}_{count}"
        return name


def read_xdmf(path: str, reading: Reading) -> Catalogue:
    series = _Series(path)
    found = series.steps()
    if len(found) == 1 and found[0][0] is None:
        return series.read(path, found[0][1])
    steps = []
    for index, (time, leaves) in enumerate(found):
        name = f"step {index} of {path}" if time is None else f"{path} at the time {time:g}"
        steps.append(Step(name, functools.partial(series.read, name, leaves), time))
    return Catalogue(path, {}, steps=steps)


FORMAT = Format((".xdmf", ".xmf", ".xmf2", ".xmf3", ".xdmf2", ".xdmf3"), rb".*<Xdmf[\s>]", read_xdmf)
