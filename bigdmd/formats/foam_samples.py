"""Surfaces and lines that OpenFOAM has sampled as text: a folder for each time, with a file for each field or few."""

from __future__ import annotations

import functools
import itertools
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bigdmd.errors import BigDMDError
from bigdmd.formats.catalogue import Catalogue, Entry, Step, checksum, on_mesh
from bigdmd.formats.foam_parts import is_time, time_folders
from bigdmd.formats.foam_text import COMPONENTS, header_of, numbered_rows, numbers_in
from bigdmd.names import abridge

_PLACES = ("x", "y", "z", "distance")


def is_sample(path: str) -> bool:
    """Whether a file is a .raw or .xy sample in a time folder. Other programs' .raw files are binary."""
    if not path.endswith((".raw", ".xy")) or not is_time(os.path.basename(os.path.dirname(path))):
        return False
    if not os.path.isfile(path):
        return False
    with open(path, "rb") as file:
        return path.endswith(".xy") or file.read(1) == b"#"


def samples_in(folder: str, notes: list[str]) -> list[str]:
    """The sample files of one function object, if this is its folder. Files of other kinds go into the `notes`."""
    times = [os.path.join(folder, time) for time in time_folders(folder)]
    listed = {time: sorted(name for name in os.listdir(time) if name[0] != ".") for time in times}
    files = [os.path.join(time, name) for time, names in listed.items() for name in names]
    samples = [file for file in files if file.endswith((".raw", ".xy"))]
    if not samples or not is_sample(samples[0]):
        return []
    if others := sorted({os.path.basename(file) for file in set(files) - set(samples)}):
        notes.append(f"Only the .raw and .xy files are read; {abridge(others, 5)} left out.")
    if empty := sorted(set(times) - set(map(os.path.dirname, samples))):
        notes.append(f"Left out, for holding no samples: {abridge(empty, 5)}.")
    return samples


def _table(path: str) -> np.ndarray:
    blocks = [numbers_in(path, batch) for batch in numbered_rows(path)]
    if not blocks:
        raise BigDMDError(f"{path} has no points. It is half written, or its surface or line misses the mesh.")
    table = np.concatenate(blocks)
    stated = re.search(r"(?:FACE|POINT)_DATA\s+(\d{1,18})\b", " ".join(header_of(path)))
    if stated and int(stated[1]) != len(table):
        raise BigDMDError(f"{path} has {len(table):,} of its {int(stated[1]):,} points. Copy or write it again.")
    return table


@dataclass(frozen=True)
class _Columns:
    """Which columns of one file place the points, and which belong to each field."""

    places: dict[str, int]
    fields: dict[str, list[int]]
    count: int


def _named_columns(names: list[str]) -> _Columns:
    """The columns of a file with a header, in which U_x, U_y and U_z are one field."""
    places = {name: index for index, name in enumerate(names[: len(_PLACES)]) if name in _PLACES}
    fields: dict[str, list[int]] = {}
    for index, name in enumerate(names):
        stem, _, part = name.rpartition("_")
        is_component = any(part in parts and f"{stem}_{parts[-1]}" in names for parts in COMPONENTS.values())
        if index not in places.values():
            fields.setdefault(stem if is_component else name, []).append(index)
    return _Columns(places, fields, len(names))


def _unnamed_columns(name: str, line: str, first: np.ndarray, later: np.ndarray | None) -> _Columns:
    """The columns of a file without a header, from its name and its values at a `first` and a `later` time.

    A line's file is named for the line and its fields, as line_p_T.xy. It starts with one coordinate or with three.
    """
    count = first.shape[1]
    stay = later is None or later.shape != first.shape or np.array_equal(first[:, :3], later[:, :3])
    places = {"x": 0, "y": 1, "z": 2} if count > 3 and stay else {"position": 0}
    listed = os.path.splitext(name)[0].removeprefix(line).strip("_") or "states"
    fields, values = re.split(r"_(?!rgh\b|rgh_|\d)", listed), count - len(places)
    widths = [values // len(fields)] * len(fields)
    if sum(widths) != values or widths[0] not in (1, *COMPONENTS):
        widths = [3 if field.startswith("U") else 1 for field in fields]
    if sum(widths) != values:
        fields, widths = [listed], [values]
    columns = np.split(np.arange(len(places), count), np.cumsum(widths)[:-1])
    return _Columns(places, {field: own.tolist() for field, own in zip(fields, columns, strict=True)}, count)


def _shared_start(sequences: Sequence[Sequence[str]]) -> list[str]:
    columns = itertools.takewhile(lambda column: len(set(column)) == 1, zip(*sequences, strict=False))
    return [column[0] for column in columns]


def _line_name(names: Sequence[str]) -> str:
    """The name of a sampled line: the words that all its files' names start with, or else the first word."""
    shared = _shared_start([os.path.splitext(name)[0].split("_")[:-1] for name in names]) if len(names) > 1 else []
    return "_".join(shared) or re.split(r"_(?!\d)", os.path.splitext(names[0])[0])[0]


def _columns_by_name(files: dict[str, list[str]]) -> dict[str, _Columns]:
    """The columns of the files of each name, from the first and the last but one of them.

    Raises unless all are of one surface or line.
    """
    found, kinds = {}, {}
    for name, paths in files.items():
        table, names = _table(paths[0]), "".join(header_of(paths[0])[-1:]).split()
        if table.shape[1] < 2:
            raise BigDMDError(f"{paths[0]} has one column, so it has no values beside the places of its points.")
        if len(names) == table.shape[1] and names[0] in _PLACES:
            found[name] = _named_columns(names)
        else:
            later = _table(paths[max(1, len(paths) - 2)]) if len(paths) > 1 else None
            found[name] = _unnamed_columns(name, _line_name(list(files)), table, later)
        kinds[name] = checksum(table[:, list(found[name].places.values())])
    fields = [field for columns in found.values() for field in columns.fields]
    if len(set(kinds.values())) > 1 or len(set(fields)) < len(fields):
        folder = os.path.dirname(os.path.dirname(next(iter(files.values()))[0]))
        groups = [[name for name in kinds if kinds[name] == kind] for kind in dict.fromkeys(kinds.values())]
        groups = groups if len(groups) > 1 else [[name] for name in kinds]
        choices = ", ".join(f"'{folder}/*/{_pattern_for(names)}'" for names in groups)
        raise BigDMDError(f"{folder} has several surfaces or lines. Name one with a pattern: {choices}.")
    return found


def _pattern_for(names: list[str]) -> str:
    if len(names) == 1:
        return names[0]
    return "".join([*_shared_start(names), "*", *_shared_start([name[::-1] for name in names])[::-1]])


def _read_step(folder: str, files: dict[str, _Columns]) -> Catalogue:
    entries = {}
    for path, columns in files.items():
        if (table := _table(path)).shape[1] != columns.count:
            raise BigDMDError(f"{path} has {table.shape[1]} columns, where other times have {columns.count}.")
        places = {name: Entry(table[:, index], ("point",)) for name, index in columns.places.items()}
        for name, own in columns.fields.items():
            entries[name] = on_mesh(table[:, own] if len(own) > 1 else table[:, own[0]], ("point",))
            entries[name].coordinates |= places
    return Catalogue(folder, entries, fields=True, parsed=True)


def _steps_at(name: str, chosen: Sequence[Step]) -> Catalogue:
    """The catalogue of the chosen steps, whose columns are worked out from those steps alone."""
    files: dict[str, list[str]] = {}
    for path in (path for step in chosen for path in step.files):
        files.setdefault(os.path.basename(path), []).append(path)
    columns, steps = _columns_by_name(files), []
    for step in chosen:
        own = {path: columns[os.path.basename(path)] for path in step.files}
        steps.append(Step(step.name, functools.partial(_read_step, step.name, own), step.time, step.files))
    return Catalogue(name, {}, steps=steps)


def _step_alone(folder: str, files: tuple[str, ...]) -> Catalogue:
    step = Step(folder, functools.partial(_step_alone, folder, files), files=files)
    return _steps_at(folder, [step]).steps[0].read()


def read_samples(paths: Sequence[str]) -> list[Catalogue]:
    """A list of steps for each function object that the files are of."""
    objects: dict[str, dict[str, list[str]]] = {}
    for path in paths:
        folder = os.path.dirname(path)
        if not is_time(os.path.basename(folder)):
            raise BigDMDError(f"{path} is in no folder named for a time, unlike {paths[0]}. Leave it out.")
        objects.setdefault(os.path.dirname(folder), {}).setdefault(folder, []).append(path)
    lists = []
    for name, folders in objects.items():
        times = sorted((float(os.path.basename(folder)), folder, tuple(own)) for folder, own in folders.items())
        steps = [Step(folder, functools.partial(_step_alone, folder, own), time, own) for time, folder, own in times]
        lists.append(Catalogue(name, {}, steps=steps, narrowed=functools.partial(_steps_at, name)))
    return lists
