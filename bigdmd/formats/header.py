"""The names of a text table's columns, from the rows or the comments above its data."""

from __future__ import annotations

import re
from collections.abc import Collection

from bigdmd.errors import BigDMDError
from bigdmd.formats import cells
from bigdmd.formats.text_rows import COMMENT, Row, split_rows, start_of, trimmed
from bigdmd.names import hints_at_time, is_position_name, is_time_name, is_unit, names_date_part

# A unit in brackets, a part of a rule, or nothing.
_NO_NAME = re.compile(r"[\[(].*[\])]|[-=_:]*")


def names_above(path: str, above: list[Row], width: int, gaps: Collection[int] = ()) -> list[str] | None:
    """The column names, from the rows above the data. The other rows there are titles, notes or units.

    The first column needs no name, and nor do the `gaps`, which are empty or label the rows.
    """
    needed = [index for index in range(1, width) if index not in gaps] or range(1, width)
    full = [row for _, row in above if len(row) == width and all(row[index].strip() for index in needed)]
    full = [row for row in full if all(cell.strip() for cell in row[1:])] or full
    named = [row for row in full if not all(_NO_NAME.fullmatch(cell.strip()) for cell in row)]
    if not named:
        line, row = above[-1] if above else (0, [])
        count = len(trimmed(row))
        if any(is_time_name(cell) for cell in row) and count != width:
            raise BigDMDError(
                f"{path}, line {line}: the header has {count} names, but the rows have {width} values. Quote names "
                "that hold the delimiter, and do not use a comma both between and inside numbers."
            )
        return None
    while len(named) > 1 and all(map(is_unit, named[-1])) and _could_be_names(named[-2]):
        named.pop()
    timed = [row for row in named if any(is_time_name(cell) for cell in row)]
    return [cell.strip() for cell in (timed or named)[-1]]


def _could_be_names(row: list[str]) -> bool:
    return len(set(row)) == len(row) and not any(cells.is_a_value(cell) for cell in row if cell.strip())


def has_row_labels(header: str, row: str) -> bool:
    """Whether a line of data starts with a label for which the header has no name.

    R quotes the label and the names, but not the numbers. pandas' `to_string` leaves the header blank above it, and
    ends it where the rows end, as a title does not.
    """
    if header.startswith('"') and row.startswith('"'):
        return not row.rstrip().endswith('"')
    label = re.match(r"\S+\s", row)
    return label is not None and header[: label.end()].isspace() and len(header.rstrip()) == len(row.rstrip())


def with_a_blank_for_labels(header: list[str], kinds: tuple[str, ...]) -> list[str]:
    """Move the names past the first column if they are one too few, unless the first is plainly that of its dates."""
    names = trimmed(header)
    if len(names) != len(kinds) - 1 or (kinds[0] == "date" and hints_at_time(names[0])):
        return header
    return ["", *names]


def with_names_for_clocks(header: list[str], kinds: tuple[str, ...]) -> list[str]:
    """Spaces also part a date from its time of day. If the header has one name for the two, add a second."""
    clocks = [index for index in range(1, len(kinds)) if kinds[index - 1 : index + 1] == ("date", "duration")]
    names = trimmed(header)
    if not clocks or len(names) + len(clocks) != len(kinds):
        return header
    if any(map(is_time_name, names[clocks[0] : clocks[0] + 1])):  # it is another column that lacks its name
        return header
    for index in clocks:
        names.insert(index, "time of day")
    return names


def names_in_comments(lines: list[str], delimiter: str, width: int) -> list[str] | None:
    """The column names in the last comment line, where NumPy and many solvers put them.

    Units or notes may follow them, if the first name is that of a time or a position.
    """
    comments = [line[match.end() :].strip() for line in lines if (match := COMMENT.match(line))]
    if not comments:
        return None
    if "@" in comments[-1] and delimiter == " ":  # COMSOL's names have spaces in them
        names = re.findall(r"\S+(?: \(.*?\))?(?: @ \S+)?", comments[-1])
        return names if len(names) == width else None
    last = _names_in(comments[-1], delimiter, width)
    if last and any(map(_has_a_role, last)) and len(set(last)) == width:
        return last
    if delimiter == " ":  # any sentence could pass for names here, so they must stand right above as many units
        above = comments[-2:-1] if len(comments[-1].split()) == width else []
    else:
        above = [comment for comment in comments[:-1] if delimiter in comment]
    earlier = (_names_in(comment, delimiter, width) for comment in reversed(above))
    return next((names for names in earlier if names and _has_a_role(names[0])), last)


def _names_in(comment: str, delimiter: str, width: int) -> list[str] | None:
    """A comment's words, if they could name the columns."""
    for separator in (delimiter, ",", " ") if width > 1 else ():
        if separator not in start_of(comment):
            continue
        rows = [trimmed(row) for _, row in split_rows([comment], separator)]
        if rows and len(rows[0]) == width and (separator == delimiter != " " or any(map(_has_a_role, rows[0]))):
            return [cell.strip() for cell in rows[0]]
    return None


def _has_a_role(name: str) -> bool:
    return hints_at_time(name) or is_position_name(name) or names_date_part(name, "year")
