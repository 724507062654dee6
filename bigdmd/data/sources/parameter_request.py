"""What the user gave as `parameters`: values, names within the data, patterns in the paths, or a table of runs."""

from __future__ import annotations

import os
import posixpath
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bigdmd.data.parameters import as_numbers, texts_in
from bigdmd.data.roles import selectors
from bigdmd.data.roles.columns import Table
from bigdmd.data.roles.interpret import usable_entry
from bigdmd.data.roles.parameter_patterns import is_pattern, names_in
from bigdmd.data.sources.side_files import Reference, split_reference
from bigdmd.data.trajectory import numbered
from bigdmd.errors import BigDMDError
from bigdmd.formats.catalogue import Catalogue, Reading
from bigdmd.formats.dataframes import table_of
from bigdmd.formats.detection import DATA_SUFFIXES, read_catalogue
from bigdmd.formats.in_memory import is_pandas
from bigdmd.formats.paths import expand
from bigdmd.names import folded, is_run_name


@dataclass(frozen=True)
class RunTable:
    """A table of parameters with a row for each run. `labels` are its text columns, one of which may name the runs."""

    path: str
    columns: dict[str, np.ndarray]
    labels: list[list[str]]

    @classmethod
    def read(cls, reference: Reference, reading: Reading) -> RunTable:
        catalogue = read_catalogue(expand(reference[0], reading)[0][0], reading)
        columns, labels = (_of_arrays if catalogue.columns is None else _of_table)(catalogue, reference[1])
        if not columns:
            raise BigDMDError(f"{catalogue.path} has no column of numbers. Give it one for each parameter.")
        return cls(catalogue.path, columns, labels)

    def rows_for(self, paths: Sequence[str]) -> list[dict[str, float]] | None:
        """The values for each path, if a column names these files or their folders. Otherwise None."""
        naming = [_rows_naming(paths, labels) for labels in self.labels]
        best = max(naming, key=lambda found: sum(len(rows) == 1 for rows in found), default=[])
        if not any(best):
            return None
        for path, rows in zip(paths, best, strict=True):
            if len(rows) != 1:
                count, remedy = (f"{len(rows)} rows", "Keep one") if rows else ("no row", "Add one, or leave it out")
                raise BigDMDError(f"{self.path} has {count} for {path}. {remedy}.")
        return [
            {name: as_numbers(column[row], name).item() for name, column in self.columns.items()} for (row,) in best
        ]


def _of_table(catalogue: Catalogue, names: str | None) -> tuple[dict[str, np.ndarray], list[list[str]]]:
    """The parameter columns of a table by name, and its text columns."""
    table = Table(catalogue)
    texts = [index for index, column in enumerate(table.columns) if column.kind == "text"]
    chosen = table.select(names, "states") or [
        index for index in table.unassigned_numbers() if not _counts_runs(table.names[index])
    ]
    called = [table.names[index] for index in chosen] if table.has_header else numbered("p", len(chosen))
    columns = {name: table.values(index) for name, index in zip(called, chosen, strict=True)}
    return columns, [list(map(str, table.values(index))) for index in texts]


def _counts_runs(name: str) -> bool:
    return is_run_name(name) or folded(name) in ("case", "id")


def _of_arrays(catalogue: Catalogue, names: str | None) -> tuple[dict[str, np.ndarray], list[list[str]]]:
    """The parameter vectors in a file of arrays by name, and its arrays of text."""
    paths = [path for each in selectors.parse(names or []) for path in selectors.find(catalogue, each.text)]
    if not paths and len(catalogue.entries) > 1 and any(len(each.long_axes) > 1 for each in catalogue.entries.values()):
        listed = selectors.listing(catalogue, list(catalogue.entries))
        raise BigDMDError(f"{catalogue.path} has {listed}. Name the parameters among them as FILE:NAME.")
    columns: dict[str, np.ndarray] = {}
    for path in paths or [path for path, entry in catalogue.entries.items() if entry.is_numeric]:
        values = np.atleast_1d(np.squeeze(usable_entry(catalogue, path).values()))
        values = values.reshape(len(values), -1).T
        columns |= zip(
            numbered("p" if path == "states" else posixpath.basename(path), len(values)), values, strict=True
        )
    texts = [entry for entry in catalogue.entries.values() if entry.array.dtype.kind == "U"]
    return columns, [entry.values().ravel().tolist() for entry in texts]


def _rows_naming(paths: Sequence[str], labels: Sequence[str]) -> list[list[int]]:
    """For each path, the rows that name it, with or without its suffix, or else the nearest folder above it."""
    rows: dict[str, list[int]] = {}
    for row, label in enumerate(labels):
        rows.setdefault(posixpath.normpath(label.strip().replace("\\", "/")).lstrip("./"), []).append(row)

    def rows_naming(path: str) -> list[int]:
        parts = path.replace(os.sep, "/").strip("/").split("/")
        ends = ["/".join(parts[start:stop]) for stop in range(len(parts), 0, -1) for start in range(stop)]
        return next((rows[name] for end in ends for name in (end, posixpath.splitext(end)[0]) if name in rows), [])

    return list(map(rows_naming, paths))


@dataclass
class Request:
    """The `parameters` argument, sorted by kind. `values` are as `Snapshots` takes them, in the order of the runs."""

    values: Any = None
    names: list[str] = field(default_factory=list)
    patterns: list[str] = field(default_factory=list)
    table: RunTable | None = None

    @property
    def is_by_order(self) -> bool:
        """Whether some values go to the runs by order alone.

        A table counts too: one that names the runs has been taken out of the request before this is asked.
        """
        return self.values is not None or self.table is not None

    @classmethod
    def of(cls, given: Any, reading: Reading) -> Request:
        texts = texts_in(given)
        if texts is None:
            if is_pandas(given) and given.ndim == 2:  # its index or a column may name the runs
                columns, labels = _of_table(table_of(given, "the DataFrame"), None)
                if columns and labels:
                    return cls(table=RunTable("the DataFrame", columns, labels))
            return cls(given)
        request = cls()
        for text in texts:
            if is_pattern(text):
                names_in(text)
                request.patterns.append(text)
            elif reference := split_reference(text) or _missing_file(text):
                if request.table is not None:
                    raise BigDMDError("parameters names two tables. Put their columns in one.")
                request.table = RunTable.read(reference, reading)
            elif "=" in text:
                request.values = (request.values or {}) | assignments_in([text])
            else:
                request.names += [name.strip() for name in text.split(",") if name.strip()]
        if not (request.values or request.names or request.patterns or request.table):
            raise BigDMDError("parameters is empty. Give names, a pattern, a table or values, or leave it out.")
        return request


def _missing_file(text: str) -> Reference | None:
    """A reference to text that is named like a data file, so that its absence is reported as that of a file."""
    return (text, None) if os.path.splitext(text)[1].lower() in DATA_SUFFIXES and "=" not in text else None


def is_assignment(text: str) -> bool:
    return "=" in text and not is_pattern(text) and split_reference(text) is None


def assignments_in(texts: Sequence[str]) -> dict[str, list[float]]:
    """The values by name in texts such as `Re=140`, `Re=80,100,140` or `Re=140,a=2`."""
    found: dict[str, list[float]] = {}
    for text in texts:
        name = ""
        for part in text.split(","):
            before, sign, number = part.rpartition("=")
            name = before.strip() if sign else name
            if sign and name in found:
                raise BigDMDError(f"The parameter {name!r} is given twice. List its values once, as {name}=1,2,3.")
            try:
                found.setdefault(name, []).append(float(number))
            except ValueError:
                name = ""
            if not name:
                raise BigDMDError(f"{text!r} gives no values. Write NAME=VALUE, as in Re=140 or Re=80,100.")
    return found
