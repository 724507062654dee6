"""Which files a path stands for."""

from __future__ import annotations

import glob
import os
import re
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

from bigdmd.errors import BigDMDError
from bigdmd.formats.catalogue import Reading
from bigdmd.formats.detection import DATA_SUFFIXES, SERIES_FORMATS
from bigdmd.formats.foam_logs import logs_in
from bigdmd.formats.foam_samples import samples_in
from bigdmd.formats.openfoam import is_case, refuse_one_time
from bigdmd.formats.unread import is_known_name, refuse_if_known
from bigdmd.names import abridge, hints_at_time, pattern_of
from bigdmd.runtime.folder import Folder, PathLike
from bigdmd.store.archive import missing_path, read_metadata, store_at
from bigdmd.store.publishing import is_zarr


def natural_order(names: Sequence[str], *, decimals: bool | None = None) -> list[str]:
    """Sort names by the numbers in them: step2 before step10, and t0.25 before t0.5."""
    if decimals is None:  # in run1.2 … run1.10 the dot separates counters, and 1.10 is not 1.1
        fractions = [found for name in names for found in re.findall(r"\d+\.\d+", name)]
        decimals = len(set(map(float, fractions))) == len(set(fractions))
    number = r"(\d+\.\d+(?:e[+-]\d+)?|\d+e[+-]\d+|\d+)" if decimals else r"(\d+)"

    def key(name: str) -> Any:
        return [float(part) if index % 2 else part.lower() for index, part in enumerate(re.split(number, name))], name

    return sorted(names, key=key)


def expand(sources: PathLike | Sequence[PathLike], reading: Reading) -> tuple[list[str], list[str]]:
    """The files and stores that some paths, folders or patterns stand for, and notes on any left out."""
    series, notes = series_in(sources, reading)
    return [path for paths in series for path in paths], notes


def series_in(
    sources: PathLike | Sequence[PathLike], reading: Reading, names_a_run: Callable[[str], bool] | None = None
) -> tuple[list[list[str]], list[str]]:
    """Like `expand`, but with a list of files for each folder and for each other path.

    `names_a_run` is given for a sweep. The folders that a pattern matches are then looked into, and so are the folders
    within a folder whose names it accepts.
    """
    paths: list[list[str]] = []
    notes: list[str] = []

    def add(found: Sequence[str]) -> None:
        series, own = series_in(found, reading, names_a_run)
        paths.extend(series)
        notes.extend(own)

    for source in sources if isinstance(sources, list | tuple) else [sources]:
        folder = store_at(source, reading.storage_options)  # type: ignore[arg-type]
        if folder.zipped:
            paths.append([os.fspath(source)])  # type: ignore[arg-type]
        elif (not folder.remote and (os.path.isfile(folder.path) or is_case(folder.path))) or _is_store(folder):
            paths.append([folder.path])
        elif folder.remote and folder.exists():
            raise BigDMDError(f"{folder} is not a finished zarr store, and only those are read from a URL.")
        elif folder.exists() and names_a_run and (runs := _folders_of_runs(folder, names_a_run)):
            add(runs)
        elif folder.exists():
            refuse_if_known(folder.path)
            refuse_one_time(folder.path)
            paths.append(
                samples_in(folder.path, notes) or logs_in(folder.path) or _members(folder, folder.names(), notes)
            )
        elif not folder.remote and (matches := glob.glob(os.path.expanduser(source), recursive=True)):  # type: ignore[arg-type]
            found = [os.path.abspath(match) for match in natural_order(matches)]
            if names_a_run:
                add(found)
            else:
                paths += ([path] for path in found)
        else:
            raise missing_path(folder)
    if not paths:
        raise BigDMDError("No source was given. Name a file, a folder or a pattern.")
    return paths, notes


def _folders_of_runs(folder: Folder, names_a_run: Callable[[str], bool]) -> list[str]:
    inner = (f"{folder}/{name}" for name in natural_order(folder.names()) if names_a_run(name))
    return [path for path in inner if os.path.isdir(path)]


def _is_store(folder: Folder) -> bool:
    """Whether a folder is a zarr store. One of ours is known also at a URL, or while it is being replaced."""
    return read_metadata(folder) is not None or is_zarr(folder)


def _members(folder: Folder, names: list[str], notes: list[str]) -> list[str]:
    """The files of one series: those whose names differ only in their numbers, if there is such a series."""
    names = [name for name in names if not name.startswith(".")]
    data = [name for name in names if os.path.splitext(name)[1].lower() in DATA_SUFFIXES]
    listing = [name for name in data if any(name.lower().endswith(each.suffixes) for each in SERIES_FORMATS)]
    if len(listing) > 1 and len(set(map(pattern_of, listing))) > 1:
        raise BigDMDError(f"{folder} holds several series: {abridge(sorted(listing))}. Name one.")
    in_pieces = [name for name in data if re.search(r"\.pvt[uiprs]$", name)]
    data = listing or in_pieces or data or [name for name in names if is_known_name(name)]
    data = data or [name for name in names if os.path.isfile(f"{folder}/{name}")]
    patterns = {name: pattern_of(name) for name in data}
    series = [pattern for pattern, count in Counter(patterns.values()).items() if count > 1]
    suffixes = {os.path.splitext(name)[1].lower() for name in data}
    if not data and (inside := _in_numbered_folders(folder, names)):
        return inside
    if not data:
        inner = natural_order([name for name in names if os.path.isdir(f"{folder}/{name}")])
        remedy = f" If the data are in one of its folders, give that: {abridge(inner, 6)}." if inner else ""
        raise BigDMDError(f"{folder} holds no data files, and is not a finished zarr store.{remedy}")
    if len(series) > 1 or (not series and len(suffixes) > 1):
        choices = ", ".join(
            f"'{folder}/{pattern}'" for pattern in series or [f"*{suffix}" for suffix in sorted(suffixes)]
        )
        raise BigDMDError(f"{folder} holds several kinds of file. Name one kind with a pattern: {choices}.")
    chosen = [name for name in data if not series or patterns[name] == series[0]]
    if others := sorted(set(data) - set(chosen)):
        timed = [name for name in others if hints_at_time(os.path.splitext(name)[0])]
        remedy = f" If {timed[0]} has their times, give it as time= (--time)." if timed else ""
        notes.append(f"Only {series[0]} is read; {abridge(others, 5)} left out.{remedy}")
    if rotated := _rotated_logs(chosen, names):
        notes.append(f"Left out: {abridge(rotated, 5)}. If those are earlier parts of the log, give '{folder}/*'.")
    return [f"{folder}/{name}" for name in natural_order(chosen)]


def _rotated_logs(chosen: list[str], names: list[str]) -> list[str]:
    """The files that are not chosen, and whose names are those of chosen ones with a number or a date added."""
    stems = set(chosen)
    return natural_order([name for name in set(names) - stems if re.sub(r"\.\d[\d_-]*$", "", name) in stems])


def _in_numbered_folders(folder: Folder, names: list[str]) -> list[str]:
    """The files of a series that has a folder for each step."""
    steps = natural_order([name for name in names if re.search(r"\d", name) and os.path.isdir(f"{folder}/{name}")])
    if len(steps) < 2 or len(set(map(pattern_of, steps))) > 1:
        return []
    files = [name for name in (folder / steps[0]).names() if os.path.splitext(name)[1].lower() in DATA_SUFFIXES]
    if len(files) > 1:
        choices = ", ".join(f"'{folder}/{pattern_of(steps[0])}/{pattern_of(name)}'" for name in sorted(files))
        raise BigDMDError(f"The folders in {folder} hold several files each. Name one kind with a pattern: {choices}.")
    paths = []
    for step in steps if files else ():
        found = [name for name in (folder / step).names() if pattern_of(name) == pattern_of(files[0])]
        if len(found) != 1:
            raise BigDMDError(f"{folder}/{step} lacks its {files[0]}. Write that step again, or remove its folder.")
        paths.append(f"{folder}/{step}/{found[0]}")
    return paths
