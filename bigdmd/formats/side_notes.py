"""Telling a table from what people type beside it."""

from __future__ import annotations

from collections import Counter

from bigdmd.formats import cells


def width_without_notes(rows: list[list[str]], width: int, decimal: str) -> int:
    """The number of columns that belong to the table.

    Columns at the right that are mostly empty are notes beside it, from the first that has no name on.
    """
    filled = Counter(index for row in rows for index, cell in enumerate(row[:width]) if cell.strip())
    dense = 1 + max((index for index, count in filled.items() if count > len(rows) / 2), default=width - 1)
    if dense == width:
        return width
    kinds = ([cells.kind_of(cell, decimal) for cell in row[:dense] if cell.strip()] for row in rows)
    start = next((index for index, own in enumerate(kinds) if own.count("text") < len(own) / 2), 0)
    headers = [row for row in rows[:start] if len(row) >= dense and row[dense - 1].strip()]

    def belongs(index: int) -> bool:
        if headers:
            return any(index < len(row) and row[index].strip() for row in headers)
        return any(_holds_a_value(row[index], decimal) for row in rows if index < len(row))

    return next((index for index in range(dense, width) if not belongs(index)), width)


def _holds_a_value(cell: str, decimal: str) -> bool:
    return bool(cell.strip()) and cells.kind_of(cell, decimal) != "text"


def has_a_note(row: list[str], width: int, usual_cells: int) -> bool:
    """Whether cells beyond the table are set apart from it by an empty one, or lie where all rows have room."""
    return bool(text_beside(row, width)) and (not row[width].strip() or len(row) == usual_cells)


def text_beside(row: list[str], width: int) -> str:
    return " ".join(cell.strip() for cell in row[width:] if cell.strip())


def side_note(row: list[str], width: int, usual_cells: int, decimal: str) -> str | None:
    """What a row of data has beside the table. None if that is nothing, or looks like a value too many."""
    beside = text_beside(row, width)
    is_a_remark = beside[:1].isalpha() and cells.kind_of(row[width], decimal) == "text"
    return beside if is_a_remark or has_a_note(row, width, usual_cells) else None
