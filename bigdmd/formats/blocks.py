"""One step of a solver's output, which may come in several blocks, as the fields of one mesh."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from bigdmd.errors import BigDMDError
from bigdmd.formats.catalogue import Catalogue, Entry, MeshSource, on_mesh
from bigdmd.formats.lazy_arrays import computed, reshaped
from bigdmd.formats.meshes import Cells, Lattice, Mesh
from bigdmd.names import abridge

_BY_NAME = "unless named with states= (--states)"


class Values(NamedTuple):
    """A field with `width` numbers for each point or cell, in an array of any shape. `tensor` names six components."""

    array: Any
    width: int
    tensor: Sequence[str] | None = None
    is_bookkeeping: bool = False


@dataclass
class Block:
    """One block of a step: a mesh with `counts` points and cells, and its `fields` by ("point" or "cell", name).

    `others` are the arrays that do not lie on the mesh, or cannot be read.
    """

    name: str
    mesh: MeshSource
    counts: dict[str, int]
    dimension: int
    lattice: Lattice | None = None
    fields: dict[tuple[str, str], Values] = field(default_factory=dict)
    others: dict[str, Entry] = field(default_factory=dict)


def off_the_mesh(array: Any) -> Entry:
    """An entry for numbers that belong to a step as a whole. They may be named as inputs or outputs."""
    return Entry(array, auxiliary=True, aside=f"for lying on neither the points nor the cells, {_BY_NAME}")


def unreadable(problem: str) -> Entry:
    """An entry for a field that is left out. `problem` is the rest of a sentence that starts with its name."""
    return dataclasses.replace(Entry.unreadable(problem), aside=f"since it {problem}")


def note_on_blocks(kept: Sequence[str], left_out: Sequence[str], reason: str) -> str:
    read = f"block {kept[0]!r} is" if len(kept) == 1 else f"blocks {abridge(map(repr, kept), 6)} are"
    return f"Only the {read} read. Left out, {reason}: {abridge(map(repr, left_out), 6)}."


def catalogue_of(path: str, blocks: Sequence[Block]) -> Catalogue:
    """The catalogue of one step, with its blocks of the highest dimension end to end.

    A field is NaN, and so masked, in any block that lacks it.
    """
    filled = [block for block in blocks if block.fields or block.others]
    if not filled:
        raise BigDMDError(f"{path} has a mesh, but no values on it." if blocks else f"{path} has no points.")
    with_fields = [block for block in filled if block.fields]
    highest = max((block.dimension for block in with_fields), default=0)
    kept = [block for block in with_fields if block.dimension == highest] or filled[:1]
    catalogue = Catalogue(path, {}, fields=True, mesh=_joined_source([block.mesh for block in kept]))
    if left_out := [block.name for block in blocks if not any(block is each for each in kept)]:
        reason = "for having no values, or a lower dimension as a boundary has"
        catalogue.notes.append(note_on_blocks([block.name for block in kept], left_out, reason))
    for dim, name in dict.fromkeys(key for block in kept for key in block.fields):
        entry = _entry(path, kept, dim, name)
        # Solvers that work on cells also write each field as it is interpolated to the points.
        if dim == "point" and any(("cell", name) in block.fields for block in kept):
            name = f"{name}_point"
            if not entry.auxiliary:
                entry.auxiliary, entry.aside = True, f"for repeating on the points a field of the cells, {_BY_NAME}"
        catalogue.entries[name] = entry
    for block in kept:
        catalogue.entries |= {name: entry for name, entry in block.others.items() if name not in catalogue.entries}
    return catalogue


def _entry(path: str, blocks: Sequence[Block], dim: str, name: str) -> Entry:
    parts = [block.fields.get((dim, name)) for block in blocks]
    present = [part for part in parts if part is not None]
    first, lattice = present[0], blocks[0].lattice if len(blocks) == 1 else None
    if any(part.width != first.width for part in present):
        raise BigDMDError(f"The blocks of {path} differ in how many components {name!r} has. Rename it in some.")
    counts, axes = [block.counts[dim] for block in blocks], lattice.axes(dim) if lattice else {}
    shape = tuple(map(len, axes.values())) or (sum(counts),)
    shape += (first.width,) if first.width > 1 else ()
    if len(blocks) == 1:
        array = reshaped(first.array, shape)
    else:
        gaps = [count * first.width if part is None else None for part, count in zip(parts, counts, strict=True)]
        array = computed(functools.partial(_end_to_end, gaps), [part.array for part in present], shape)
    entry = on_mesh(array, tuple(axes) or (dim,), axes, first.tensor)
    entry.auxiliary = first.is_bookkeeping
    return entry


def _end_to_end(gaps: Sequence[int | None], *arrays: np.ndarray) -> np.ndarray:
    """Join one part for each block: the next of the `arrays` where `gaps` has None, and else that many NaN."""
    remaining = iter(arrays)
    return np.concatenate(
        [next(remaining).ravel() if gap is None else np.full(gap, math.nan, np.float32) for gap in gaps]
    )


def _joined_source(sources: Sequence[MeshSource]) -> MeshSource:
    if len(sources) == 1:
        return sources[0]
    cells, points = [each.cells for each in sources], [each.points for each in sources]
    return MeshSource(functools.partial(_joined_mesh, sources), cells, points)


def _joined_mesh(sources: Sequence[MeshSource]) -> Mesh:
    """The blocks' meshes as one. A point on the border of two blocks stays in both."""
    points, parts, point_count, cell_count = [], [], 0, 0
    for source in sources:
        mesh = source.load()
        mesh = mesh.as_mesh() if isinstance(mesh, Lattice) else mesh
        cells = mesh.cells
        points.append(mesh.points)
        parts.append(cells._replace(connectivity=cells.connectivity + point_count, parents=cells.parents + cell_count))
        point_count, cell_count = point_count + len(mesh.points), cell_count + mesh.counts["cell"]
    return Mesh(np.concatenate(points), Cells.together(parts))
