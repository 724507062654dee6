"""Tecplot's text format with a row for each point, as PIV programs write it."""

from __future__ import annotations

import functools
import math
import re

from bigdmd.errors import BigDMDError
from bigdmd.formats.catalogue import Catalogue, Format, Reading
from bigdmd.formats.dialect import Dialect
from bigdmd.formats.text import read_text

_NAMES = re.compile(r"VARIABLES\s*=(.*?)(?:\bZONE\b|\bDATASETAUXDATA\b|\Z)", re.IGNORECASE | re.DOTALL)


def read_tecplot(path: str, reading: Reading) -> Catalogue:
    extents: list[int] = []
    catalogue = read_text(path, reading, functools.partial(_take_header, path, extents))
    points = catalogue.entries["table"].shape[0]
    if extents and points != math.prod(extents):
        raise BigDMDError(
            f"{path} has {points:,} points, where its header says {' × '.join(map(str, extents))}. "
            "If it is truncated, copy or write it again."
        )
    return catalogue


def _take_header(path: str, extents: list[int], dialect: Dialect, lines: list[str]) -> None:
    header = "".join(lines[: dialect.first_line - 1])
    listed = _NAMES.search(header)
    names = [quoted or bare for quoted, bare in re.findall(r'"([^"]*)"|([^\s,"]+)', listed[1] if listed else "")]
    if re.search(r"\b(F|DATAPACKING)\s*=\s*(FE)?BLOCK", header, re.IGNORECASE) or len(names) != len(dialect.columns):
        raise BigDMDError(f"{path} is a Tecplot file without a row for each point. Export it in POINT format.")
    for column, name in zip(dialect.columns, names, strict=True):
        column.name = name
    zone = re.sub(r'"[^"]*"', "", header)
    extents += map(int, re.findall(r"\b[IJK]\s*=\s*(\d+)", zone))


FORMAT = Format((".vec",), rb'(?i)\s*(TITLE\s*=\s*"[^"]*"[\s,]*)?VARIABLES\s*=', read_tecplot)
