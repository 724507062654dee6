"""Excel's .xlsx. openpyxl streams a sheet's values, and they are then read as any text table is."""

from __future__ import annotations

import csv
import dataclasses
import datetime
from typing import Any

from bigdmd.errors import BigDMDError, ignoring_warnings, require
from bigdmd.formats.catalogue import Catalogue, Format, Reading
from bigdmd.formats.faults import explaining_read_errors
from bigdmd.formats.raw import Spool
from bigdmd.formats.text import read_text
from bigdmd.names import abridge


def _text(value: Any) -> str:
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return "" if value is None else " ".join(str(int(value) if isinstance(value, bool) else value).split())


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float)


def read_xlsx(path: str, reading: Reading) -> Catalogue:
    """Of the first sheet that has numbers. A formula gives the value that it was saved with, and is never run."""
    require("defusedxml", "tables", "Reading .xlsx")  # with it, openpyxl refuses entities
    openpyxl, spool = require("openpyxl", "tables", "Reading .xlsx"), Spool()
    with explaining_read_errors(path, "a spreadsheet"), open(path, "rb") as file, ignoring_warnings(module="openpyxl"):
        sheets = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False).worksheets
        for sheet in sheets:
            sheet.reset_dimensions()  # some programs write them wrongly
        filled = [sheet for sheet in sheets if any(map(_is_number, (cell for row in sheet.values for cell in row)))]
        if not filled:
            raise BigDMDError(f"{path} holds no numbers. If it has only formulas, open it and save it again.")
        width = 0
        with open(spool.path, "w", newline="", encoding="utf-8") as text:
            for row in filled[0].values:
                width = max(width, len(row))
                csv.writer(text, delimiter="\t").writerow([*map(_text, row), *[""] * (width - len(row))])
    try:
        catalogue = read_text(spool.path, dataclasses.replace(reading, delimiter="\t"))
    except BigDMDError as error:
        raise BigDMDError(str(error).replace(spool.path, path).replace(", line ", ", row ")) from error
    if len(filled) > 1:
        others = abridge(sheet.title for sheet in filled[1:])
        catalogue.notes.append(f"Only the sheet {filled[0].title!r} is read. To read {others}, move it to the front.")
    return dataclasses.replace(catalogue, path=path, reading=reading)


FORMAT = Format((".xlsx", ".xlsm"), rb"PK\x03\x04", read_xlsx)
