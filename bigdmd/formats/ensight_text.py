"""Whether the ASCII files of an EnSight case are whole. VTK makes up what lies past the end of one, and says nothing.

A Gold file is a series of sections. Each is a line with a keyword and then numbers, whose count follows from the
geometry. So a file that was cut short has too few numbers in its last section, or ends within a number.
"""

from __future__ import annotations

import contextlib
import math
import mmap
import os
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from bigdmd.errors import BigDMDError
from bigdmd.formats.faults import explaining_read_errors
from bigdmd.formats.number_lists import parse_numbers

_ELEMENT = rb"(?:g_)?(?:point|nsided|nfaced|(?:bar|tria|quad|tetra|pyramid|penta|hexa)\d{1,2})"
_KEYWORD = re.compile(rb"\n[ \t]*(?:part\s+(\d{1,10})|(coordinates|block|" + _ELEMENT + rb"))\b([^\n]*)")
_LINE = re.compile(rb"\n[^\n]*")
_HAS_ELEMENT_IDS = re.compile(rb"\n\s*element id\s+(given|ignore)")
# Without a line break after it, only the fixed form of its numbers shows that the last line is whole.
_WHOLE_LINE = re.compile(rb".*\d[eE][-+]\d{2,3}\s*|(?:[ \d]{9}\d)+\s*|\s*END TIME STEP\s*")
_SAMPLE_BYTES = 4096


class Variable(NamedTuple):
    """The `file` of one variable at one time, with `width` numbers for each node or else for each element."""

    file: str
    width: int
    per_node: bool


class _Section(NamedTuple):
    """`options` are the words that follow the keyword in its line, and its numbers begin at the offset `start`."""

    part: int
    keyword: str
    options: list[str]
    start: int


def _cut_short(path: str, evidence: str) -> BigDMDError:
    return BigDMDError(f"{path} was cut short: {evidence}. Copy or write it again.")


@contextlib.contextmanager
def _text_of(path: str) -> Iterator[mmap.mmap | None]:
    """The content of a file, or None if it is binary."""
    with explaining_read_errors(path, "EnSight"), open(path, "rb") as file:
        if not os.path.getsize(path):
            raise _cut_short(path, "it is empty")
        with mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
            yield None if b"\0" in content[:_SAMPLE_BYTES] else content


def check_last_line(path: str) -> None:
    """Raise if an ASCII file ends within a number or a keyword."""
    with _text_of(path) as content:
        last_line = b"" if content is None else content[content.rfind(b"\n") + 1 :]
    is_text = re.fullmatch(rb"\s*[!-~][\s!-~]*", last_line)  # a small binary file may have no zero byte
    if is_text and not _WHOLE_LINE.fullmatch(last_line):
        raise BigDMDError(
            f"{path} seems to be cut short, within its last line. Copy or write it again; or, if it is whole, end it "
            "with a line break."
        )


def check_sections(geometry: str, variables: Sequence[Variable]) -> None:
    """Raise if the last section of an ASCII Gold geometry, or of a variable on it, lacks some of its numbers."""
    with _text_of(geometry) as content:
        if content is None:
            return
        sections = list(_sections(content, is_geometry=True))
        sizes = {(section.part, section.keyword): _size_of(section, content) for section in sections}
        if sections and (numbers := _last_numbers(sections[-1], content)) is not None:
            last, has_ids = sections[-1], _HAS_ELEMENT_IDS.search(content[:_SAMPLE_BYTES]) is not None
            needed = _needed_in_geometry(last, sizes[last.part, last.keyword], numbers, has_ids)
            _check_count(geometry, last, len(numbers), needed)
    for variable in variables:
        with _text_of(variable.file) as content:
            sections = [] if content is None else list(_sections(content, is_geometry=False))
            numbers = _last_numbers(sections[-1], content) if content and sections else None
        if numbers is None or "partial" in sections[-1].options:
            continue
        last = sections[-1]
        size = sizes.get((last.part, last.keyword), (0,))
        if last.keyword == "block" and not variable.per_node:
            size = tuple(max(1, nodes - 1) for nodes in size)
        needed = variable.width * math.prod(size) + ("undef" in last.options)
        _check_count(variable.file, last, len(numbers), needed)


def _check_count(path: str, section: _Section, found: int, needed: int) -> None:
    if found < needed:
        where = f"the section {section.keyword!r} of its part {section.part}"
        raise _cut_short(path, f"{where} has {found:,} numbers, and needs at least {needed:,}")


def _sections(content: mmap.mmap, *, is_geometry: bool) -> Iterator[_Section]:
    part, at = None, 0
    while match := _KEYWORD.search(content, at):
        at = match.end()
        if match[1]:
            part = int(match[1])
            if is_geometry and (description := _LINE.match(content, at)):  # which may look like a keyword
                at = description.end()
        elif part is not None:
            yield _Section(part, match[2].decode(), match[3].decode(errors="replace").split(), at)


def _last_numbers(section: _Section, content: mmap.mmap) -> np.ndarray | None:
    """The numbers from a section to the end of the file. None if other text follows, so that it is not the last."""
    text = content[section.start :]
    if re.search(rb"\n\s*(?!nan|inf)[a-z]", text, re.IGNORECASE):
        return None
    try:
        return parse_numbers(text, float)
    except EOFError:
        return None


def _size_of(section: _Section, content: mmap.mmap) -> tuple[int, ...]:
    """The count of a section's nodes or elements, or of a block's nodes along each axis, as far as the file has it."""
    words = content[section.start : section.start + _SAMPLE_BYTES].split()[:9]
    leading = [int(word) if word.isdigit() else 0 for word in words]
    if section.keyword != "block":
        return tuple(leading[:1])
    if "range" in section.options:  # the first and the last node along each axis follow the full sizes
        return tuple(last - first + 1 for first, last in zip(leading[3::2], leading[4::2], strict=False))
    return tuple(leading[:3])


def _needed_in_geometry(section: _Section, size: tuple[int, ...], numbers: np.ndarray, has_ids: bool) -> int:
    """The fewest numbers that a section of a geometry can have, going by those `numbers` that it has."""
    count, options = math.prod(size), section.options
    if section.keyword == "block":
        coordinates = 3 * count
        if "uniform" in options:
            coordinates = 6 if count else 0
        elif "rectilinear" in options:
            coordinates = sum(size)
        return (9 if "range" in options else 3) + coordinates + count * ("iblanked" in options)
    if section.keyword == "coordinates":
        return 1 + 3 * count
    needed = 1 + count * has_ids
    # A polygon's corners follow a list of their counts. A polyhedron has a list of its numbers of faces before that.
    lists_of_counts = {"nsided": 1, "nfaced": 2}.get(section.keyword.removeprefix("g_"), 0)
    for _ in range(lists_of_counts):
        counts = numbers[needed : needed + count]
        needed, count = needed + count, int(counts.sum())
    corners = re.search(r"\d+$", section.keyword)
    return needed + count * (int(corners[0]) if corners else 1)
