"""Tecplot's text format with a row for each point, as PIV programs write it."""

from __future__ import annotations

import functools
import itertools
import math
import re

from bigdmd.errors import BigDMDError
from bigdmd.formats.catalogue import Catalogue, Format, Reading
from bigdmd.formats.dialect import Dialect
from bigdmd.formats.lines import open_text
from bigdmd.formats.text import read_text

_NAMES = re.compile(r"VARIABLES\s*=(.*?)(?:\bZONE\b|\bDATASETAUXDATA\b|\Z)", re.IGNORECASE | re.DOTALL)
_ZONE = re.compile(r'(^|[\s,])ZONE\b(?!")', re.IGNORECASE)
_ELEMENTS = re.compile(r"\b(F|ZONETYPE)\s*=\s*FE", re.IGNORECASE)
_HEADER_CHARACTERS = 2**16


def read_tecplot(path: str, reading: Reading) -> Catalogue:
    _refuse_elements(path)
    extents: list[int] = []
    try:
        catalogue = read_text(path, reading, functools.partial(_take_header, path, extents))
    except BigDMDError:
        _refuse_several_zones(path)
        raise
    points = catalogue.entries["table"].shape[0]
    if extents and points != math.prod(extents):
        raise BigDMDError(
            f"{path} has {points:,} points, where its header says {' × '.join(map(str, extents))}. "
            "If it is truncated, copy or write it again."
        )
    return catalogue


def _refuse_several_zones(path: str) -> None:
    """Raise if the file has a second zone, whose header would otherwise be reported as a damaged row."""
    with open_text(path) as file:
        zones = (number for number, line in enumerate(file, 1) if _ZONE.search(line))
        second = next(itertools.islice(zones, 1, None), None)
    if second is not None:
        raise BigDMDError(f"{path} has a second zone at line {second}, and bigdmd reads one. Export a file for each.")


def _refuse_elements(path: str) -> None:
    """Raise if the file has finite elements, whose lists of nodes could pass for more points."""
    with open_text(path) as file:
        header = re.sub(r'"[^"]*"', "", file.read(_HEADER_CHARACTERS))
    if _ELEMENTS.search(header):
        raise BigDMDError(
            f"{path} is a Tecplot file with a mesh of elements, which bigdmd does not read. Export the values at the "
            "points alone, as an ordered zone in POINT format or as CSV."
        )


def _take_header(path: str, extents: list[int], dialect: Dialect, lines: list[str]) -> None:
    """Name the dialect's columns from the header, and add the zone's I, J and K to `extents`."""
    header = "".join(lines[: dialect.first_line - 1])
    listed = _NAMES.search(header)
    names = [quoted or bare for quoted, bare in re.findall(r'"([^"]*)"|([^\s,"]+)', listed[1] if listed else "")]
    if re.search(r"\b(F|DATAPACKING)\s*=\s*(FE)?BLOCK", header, re.IGNORECASE) or len(names) != len(dialect.columns):
        raise BigDMDError(f"{path} is a Tecplot file without a row for each point. Export it in POINT format.")
    for column, name in zip(dialect.columns, names, strict=True):
        column.name = name
    zone = re.sub(r'"[^"]*"', "", header)
    extents += map(int, re.findall(r"\b[IJK]\s*=\s*(\d{1,18})", zone))


FORMAT = Format((".vec",), rb'(?i)\s*(TITLE\s*=\s*"[^"]*"[\s,]*)?VARIABLES\s*=', read_tecplot)
