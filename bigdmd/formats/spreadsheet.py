"""Excel's .xlsx. openpyxl streams a sheet's values, and they are then read as any text table is."""

from __future__ import annotations

import csv
import dataclasses
import datetime
import itertools
from typing import IO, Any

from bigdmd.errors import BigDMDError, ignoring_warnings, require, warn
from bigdmd.formats import cells
from bigdmd.formats.catalogue import Catalogue, Format, Reading
from bigdmd.formats.faults import explaining_read_errors
from bigdmd.formats.raw import Spool
from bigdmd.formats.text import read_text
from bigdmd.names import abridge

_SAVE_AGAIN = "open it in a spreadsheet program and save it again"


def _text(value: Any) -> str:
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return "" if value is None else " ".join(str(int(value) if isinstance(value, bool) else value).split())


def _is_number(value: Any) -> bool:
    """Whether a cell's value is a number, even one that was typed as text."""
    if isinstance(value, str):
        return not cells.is_absent(value) and any(cells.number(value, mark) is not None for mark in ".,")
    return isinstance(value, int | float)


def _rows_with_numbers(sheet: Any) -> int:
    """How many rows of a sheet have numbers. It counts only to two, which makes a table."""
    return len(list(itertools.islice((row for row in sheet.values if any(map(_is_number, row))), 2)))


def _sheets(openpyxl: Any, file: IO[bytes], *, formulas: bool) -> list[Any]:
    sheets = openpyxl.load_workbook(file, read_only=True, data_only=not formulas, keep_links=False).worksheets
    for sheet in sheets:
        sheet.reset_dimensions()  # some programs write them wrongly
    return list(sheets)


def _unsaved_formulas(values: Any, formulas: Any) -> list[str]:
    """The columns of a sheet that have formulas with no value, by their letters and the last text above."""
    names: dict[int, str] = {}
    found: dict[int, str] = {}
    for saved_row, written_row in zip(values.rows, formulas.rows, strict=False):
        for place, (saved, written) in enumerate(zip(saved_row, written_row, strict=False)):
            # A formula that gives empty text is saved as a string without a value.
            if written.data_type == "f" and saved.value is None and saved.data_type == "n":
                letter = written.column_letter
                found.setdefault(place, f"{names[place]!r} ({letter})" if place in names else letter)
            elif isinstance(saved.value, str) and not _is_number(saved.value):
                names[place] = saved.value
    return list(found.values())


def read_xlsx(path: str, reading: Reading) -> Catalogue:
    """The table on the first sheet that has rows of numbers. A formula gives its saved value, and is never run."""
    require("defusedxml", "tables", "Reading .xlsx")  # with it, openpyxl refuses entities
    openpyxl, spool = require("openpyxl", "tables", "Reading .xlsx"), Spool()
    with explaining_read_errors(path, "a spreadsheet"), open(path, "rb") as file, ignoring_warnings(module="openpyxl"):
        sheets = _sheets(openpyxl, file, formulas=False)
        counts = list(map(_rows_with_numbers, sheets))
        if not any(counts):
            raise BigDMDError(f"{path} holds no numbers. If it has only formulas, {_SAVE_AGAIN}.")
        chosen = counts.index(max(counts))
        notes = _notes_on_other_sheets(sheets, counts, chosen)
        unsaved = []
        if _write_as_text(sheets[chosen], spool.path):
            unsaved = _unsaved_formulas(sheets[chosen], _sheets(openpyxl, file, formulas=True)[chosen])
    if unsaved:  # said at once, since it explains the errors that may follow
        warn(
            f"{path} has formulas with no saved values in the column {abridge(unsaved)}, so those cells are missing. "
            f"To have them, {_SAVE_AGAIN}."
        )

    def of_the_sheet(message: str) -> str:
        return message.replace(spool.path, path).replace(", line ", ", row ")

    try:
        catalogue = read_text(spool.path, dataclasses.replace(reading, delimiter="\t"))
    except BigDMDError as error:
        raise BigDMDError(of_the_sheet(str(error))) from error
    for column in catalogue.columns or ():
        column.fault = column.fault and of_the_sheet(column.fault)
    catalogue.notes += notes
    return dataclasses.replace(catalogue, path=path, reading=reading)


def _notes_on_other_sheets(sheets: list[Any], counts: list[int], chosen: int) -> list[str]:
    tables = [sheet for sheet, count in zip(sheets, counts, strict=True) if count == counts[chosen]]
    rest = [sheet.title for sheet in sheets if sheet not in tables and any(map(any, sheet.values))]
    notes = [f"Left out, for holding no table of numbers: the sheet {abridge(rest)}."] if rest else []
    if len(tables) > 1:
        others = abridge(sheet.title for sheet in tables[1:])
        notes.append(f"Only the sheet {tables[0].title!r} is read. To read {others}, move it to the front.")
    return notes


def _write_as_text(sheet: Any, path: str) -> bool:
    """Write a sheet as tab-separated text. Returns whether any cell is empty, as an unsaved formula's is."""
    width, has_gaps = 0, False
    with open(path, "w", newline="", encoding="utf-8") as text:
        for row in sheet.values:
            width, has_gaps = max(width, len(row)), has_gaps or None in row
            csv.writer(text, delimiter="\t").writerow([*map(_text, row), *[""] * (width - len(row))])
    return has_gaps


FORMAT = Format((".xlsx", ".xlsm"), rb"PK\x03\x04", read_xlsx)
