"""Tables that hold fields, with a row for each point.

A frame has one time, a wide table has a column for each time, and a long table has a row for each point at each time.
"""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bigdmd.data.roles.columns import Table
from bigdmd.data.time.stamps import Stamps, can_only_name_time
from bigdmd.errors import BigDMDError
from bigdmd.formats import cells
from bigdmd.formats.catalogue import Entry
from bigdmd.formats.lazy_arrays import FileArray
from bigdmd.linalg.arrays.fields import Box
from bigdmd.linalg.matrix import Matrix, pick_rows
from bigdmd.names import abridge, is_position_name

_TIME_IN_A_NAME = re.compile(
    r"(?P<name>.*?)[\s,;@_(\[]*(?<![a-z])(?:t|time)\s*[=_:]?\s*(?P<time>[-+]?[\d.,]*\d(?:e[-+]?\d+)?)\s*[a-z]{0,4}[)\]]?",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Points:
    """Where the rows of a table lie. Row `order[i]` is point i in C order; None if the rows come in that order."""

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    coordinates: dict[str, Entry]
    order: np.ndarray | None = None

    @classmethod
    def of(cls, positions: dict[str, np.ndarray], count: int) -> Points:
        """Points on a grid if these positions fill one, with the slowest axis first. Otherwise a list of points."""
        axes = {name: _distinct(values) for name, values in positions.items()}
        changes = {name: np.count_nonzero(np.diff(places)) for name, (_, places) in axes.items()}
        dims = tuple(sorted((name for name in axes if changes[name]), key=changes.__getitem__))
        shape = tuple(len(axes[dim][0]) for dim in dims)
        if dims and math.prod(shape) == count:
            flat = np.ravel_multi_index([axes[dim][1] for dim in dims], shape)
            if np.array_equal(flat, np.arange(count)):
                return cls(dims, shape, {dim: Entry(axes[dim][0], (dim,)) for dim in dims})
            if len(np.unique(flat)) == count:
                rising = {dim: Entry(np.sort(axes[dim][0]), (dim,)) for dim in dims}
                return cls(dims, shape, rising, np.lexsort([positions[dim] for dim in reversed(dims)]))
        return cls(("point",), (count,), {name: Entry(values, ("point",)) for name, values in positions.items()})

    def field(self, values: np.ndarray, stamps: Stamps | None = None) -> Entry:
        """A field from `values` with a row for each point and, with `stamps`, a column for each time."""
        values = values if self.order is None else values[self.order]
        return self.labelled(values.reshape(*self.shape, *values.shape[1:]), stamps)

    def labelled(self, array: object, stamps: Stamps | None) -> Entry:
        if stamps is None:
            return Entry(array, self.dims, self.coordinates)
        time = Entry(stamps.values, ("time",), attrs=stamps.attrs)
        return Entry(array, (*self.dims, "time"), {**self.coordinates, "time": time})


def _distinct(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct values in the order in which they first come, and which of them each one is."""
    distinct, firsts, places = np.unique(values, return_index=True, return_inverse=True)
    order = np.argsort(firsts)
    return distinct[order], np.argsort(order)[places]


def points_of(table: Table, columns: Sequence[int], rows: np.ndarray | slice = slice(None)) -> Points:
    positions = {table.names[index]: table.values(index)[rows] for index in columns}
    return Points.of(positions, len(np.arange(len(table))[rows]))


def fills_a_grid(table: Table, columns: Sequence[int]) -> bool:
    """Whether these columns put one row at each point of a grid, though a few rows may lack their position."""
    positions = np.column_stack([table.values(index) for index in columns])
    placed = positions[~np.isnan(positions).any(axis=1)]
    extents = [len(np.unique(values)) for values in placed.T]
    if len(placed) <= len(table) / 2 or math.prod(extents) != len(table) or sum(size > 1 for size in extents) < 2:
        return False
    return len(np.unique(placed, axis=0)) == len(placed)


def notes_on_missing_positions(fields: dict[str, Entry]) -> list[str]:
    """A warning if a coordinate of these fields lacks some of its values."""
    coordinates = {name: each for field in fields.values() for name, each in field.coordinates.items()}
    lacking = [
        name
        for name, each in coordinates.items()
        if name != "time" and each.array.dtype.kind == "f" and np.isnan(each.array).any()
    ]
    if not lacking:
        return []
    return [
        f"Some points have no value of {abridge(lacking)}. Their values are kept, but results cannot be put on a true "
        "grid. Give each point its position."
    ]


def position_columns(table: Table) -> list[int]:
    """The columns that place the points: by their names or, without a header, the first if they fill a grid.

    There are none unless other columns are left for the values.
    """
    numbers = [index for index in table.unassigned if table.columns[index].kind == "number"]
    has_values = len(numbers) < sum(column.kind == "number" for column in table.columns)
    if table.has_header:
        named = [index for index in numbers if is_position_name(table.names[index])]
        return named if has_values or len(named) < len(numbers) else []
    for count in (2, 3):
        first = list(range(count))
        if first == numbers[:count] and (has_values or count < len(numbers)) and fills_a_grid(table, first):
            return first
    return []


def times_in_header(table: Table, *, transposed: bool) -> dict[int, tuple[str, str]]:
    """The variable and the time that a wide table's header gives each column. Empty for any other table.

    Bare numbers could as well be positions. They are times if the user says so, or if a position heads the table.
    """
    names = [column.name or "" for column in table.columns]
    if any(map(can_only_name_time, names)) and not transposed:
        return {}
    while len(names) > 1 and table.columns[len(names) - 1].is_index:  # Parquet has it last
        names.pop()
    matches = {index: _TIME_IN_A_NAME.fullmatch(name) for index, name in enumerate(names)}
    spelt_out = {index: (match["name"], match["time"]) for index, match in matches.items() if match}
    dated = {index: ("", name) for index, name in enumerate(names) if name and cells.kind_of(name, ".") == "date"}
    bare = {
        index: ("", name) for index, name in enumerate(names) if re.search(r"\d", name) and _number(name) is not None
    }
    leads = transposed or is_position_name(names[0])
    for found, is_clear in ((spelt_out, leads or any("=" in name for name in names)), (dated, True), (bare, leads)):
        if len(found) > 1 and is_clear and list(found) == list(range(len(names) - len(found), len(names))):
            return found
    return {}


def _number(text: str) -> float | complex | None:
    return cells.number(text, "," if "," in text else ".")


class _Columns(FileArray):
    """Some columns of a table as an array with time last, read as they are needed."""

    def __init__(self, matrix: Matrix, shape: tuple[int, ...]) -> None:
        self.matrix, self.shape, self.dtype, self.portable = matrix, (*shape, matrix.shape[1]), matrix.dtype, False

    def __getitem__(self, box: Box) -> np.ndarray:
        grid = np.mgrid[box[:-1]]
        rows = np.ravel_multi_index(tuple(grid), self.shape[:-1])
        return self.matrix.read(slice(int(rows.min()), int(rows.max()) + 1), box[-1])[rows - rows.min()]


def wide_fields(table: Table, header: dict[int, tuple[str, str]]) -> dict[str, Entry]:
    """The fields of a wide table. Without a `header` of times, each column of numbers but a position is a snapshot."""
    if header:
        before = {index: table.columns[index] for index in table.unassigned if index < min(header)}
        leading = [index for index, column in before.items() if column.name or column.kind == "text"]
        later = list(before.values())[1:]
        if odd := [each.name for each in later if each.kind == "number" and not is_position_name(each.name or "")]:
            table.notes.append(
                f"The header gives no time for {abridge(odd)}, so that is read as describing the points. "
                "If it is a snapshot, mend the header."
            )
    else:
        leading = position_columns(table) if table.has_header else []
        table.assigned.update(leading)
        header = dict.fromkeys(table.unassigned_numbers(), ("", ""))
    points = points_of(table, leading)
    if points.order is not None:
        points = Points(
            ("point",), (len(table),), {table.names[i]: Entry(table.values(i), ("point",)) for i in leading}
        )
    fields = {}
    for name in dict.fromkeys(name for name, _ in header.values()):
        columns = [index for index, (own, _) in header.items() if own == name]
        texts = [header[index][1] for index in columns]
        array = _Columns(pick_rows(table.matrix, columns).T, points.shape)
        if all(texts):
            numbers = list(map(_number, texts))
            stamps = Stamps.of(Entry(np.array(texts if None in numbers else numbers)), "time")
            fields[name or "states"] = points.labelled(array, stamps)
        else:
            fields["states"] = Entry(array, (*points.dims, "time"), points.coordinates) if leading else Entry(array)
    return fields


def key_columns(table: Table, stamps: Stamps) -> list[int]:
    """The columns of a long table that tell the rows of one time apart. Empty for any other table."""
    times, counts = np.unique(stamps.values, return_counts=True)
    size = int(counts.max())
    if size < 2 or len(times) < 2 or np.median(counts) < size / 2:
        return []
    repeating = [index for index in table.unassigned if 1 < len(np.unique(table.values(index))) <= size]
    named = [
        index for index in repeating if table.columns[index].kind == "text" or is_position_name(table.names[index])
    ]
    place = np.unique(stamps.values, return_inverse=True)[1]
    for keys in (named, *(repeating[:count] for count in range(1, 1 + min(3, len(repeating))))):
        point = _point_of_each_row(table, keys)
        if point.max() + 1 == size and len(np.unique(place * size + point)) == len(table):
            return keys
    return []


def _point_of_each_row(table: Table, keys: Sequence[int]) -> np.ndarray:
    places = np.zeros(len(table), int)
    for index in keys:
        own = _distinct(table.values(index))[1]
        places = _distinct(places * (own.max() + 1) + own)[1]
    return places


def long_fields(table: Table, stamps: Stamps, keys: Sequence[int], columns: Sequence[int]) -> dict[str, Entry]:
    """The fields in these columns of a long table, sorted in memory. One that is uniform in space is a scalar."""
    times, place = np.unique(stamps.values, return_inverse=True)
    point = _point_of_each_row(table, keys)
    rows = np.full((point.max() + 1, len(times)), -1)
    rows[point, place] = np.arange(len(table))
    points, stamps = points_of(table, keys, rows.max(axis=1)), Stamps(times, stamps.name, stamps.attrs)
    if (rows < 0).any():
        lacking, when = np.argwhere(rows < 0)[0]
        where = ", ".join(f"{table.names[index]} = {table.values(index)[rows[lacking].max()]}" for index in keys)
        raise BigDMDError(
            f"{table.path} has no row for {where} at the time {times[when]}. Add it, or leave that point out. If its "
            "values are not known, leave them empty and give fill=True (--fill)."
        )
    fields = {}
    for index in columns:
        values = table.matrix[index : index + 1, :].load()[0][rows]
        uniform = np.array_equal(values, np.broadcast_to(values[0], values.shape))
        fields[table.names[index]] = (
            Points((), (), {}).labelled(values[0], stamps) if uniform else points.field(values, stamps)
        )
    return fields
