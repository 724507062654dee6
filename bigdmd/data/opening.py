"""Opening snapshots from a bigdmd store, or from the files of other programs."""

from __future__ import annotations

import dataclasses
import functools
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from bigdmd import checks
from bigdmd.data.alignment import matched
from bigdmd.data.assembly import with_mask_found
from bigdmd.data.record import Record
from bigdmd.data.roles import selectors
from bigdmd.data.roles.signals import signal_from
from bigdmd.data.signal_times import match_signals
from bigdmd.data.snapshots import Snapshots, snapshots_of
from bigdmd.data.sources.cutting import cut_record, cut_stores
from bigdmd.data.sources.files import holds_fields, runs_in_files
from bigdmd.data.sources.parameter_request import Request
from bigdmd.data.sources.side_files import read_signals, read_stamps, split_reference
from bigdmd.data.sources.sweep_files import runs_of_sweep, stores_with_parameters, sweep_series
from bigdmd.data.time.spans import Span, ends_in
from bigdmd.data.time.stamps import Stamps
from bigdmd.data.time.timing import Timing
from bigdmd.data.trajectory import SIGNALS, Roles, Trajectory
from bigdmd.docstrings import with_shared_text
from bigdmd.errors import BigDMDError
from bigdmd.formats.catalogue import Entry, Reading
from bigdmd.formats.paths import series_in
from bigdmd.linalg.arrays.conversion import in_memory
from bigdmd.linalg.matrix import join
from bigdmd.runtime.folder import Folder, PathLike
from bigdmd.runtime.job import Job
from bigdmd.runtime.memory import Size
from bigdmd.runtime.scratch import Identity
from bigdmd.store.archive import Archive, read_metadata, store_at
from bigdmd.store.identity import identify_files, identify_together

# What may be said of one of our own stores, since it holds anyway.
_TRUE_OF_STORES: dict[str, tuple[Any, ...]] = {
    **{role: (role, [role], (role,)) for role in ("states", *SIGNALS, "time")},
    "time_axis": (1, -1, "time"),
    "trajectory_axis": (),
}


@with_shared_text
def open_snapshots(
    path: PathLike | Sequence[PathLike],
    states: Any = None,
    inputs: Any = None,
    outputs: Any = None,
    time: Any = None,
    dt: float | None = None,
    time_axis: int | str | None = None,
    *,
    span: tuple[Any, Any] | None = None,
    stride: int | None = None,
    each: str | None = None,
    trajectory_axis: int | str | None = None,
    parameters: Any = None,
    decimal: str | None = None,
    memory: Size | None = None,
    progress: bool = False,
    storage_options: dict[str, Any] | None = None,
) -> Snapshots:
    """Open a bigdmd store, or the files of other programs. Print the result to see how they were read.

    Parameters
    ----------
    path : path or URL, or a list of them
        A store, a file, a folder or a pattern. The content decides the format, not the name.
    states : str or list of str, optional
        In a file that bigdmd did not write, the variables, columns or rows that make up the state, such as
        `"u,v"` or `"group/x"`. By default the only array that could be, or every column without another role.
    inputs, outputs : str, list of str, or array, optional
        Named likewise, as in `"field[0,29]"`. They may also be arrays, or other files as in `"other.h5:u"`.
    time : str or array, optional
        The stamps, named likewise. By default a coordinate, or a variable with a name such as `t` or `time`.
    dt : float, optional
        The time step, which overrides the stamps.
    {axes}
    span : (first, last), optional
        Keep the snapshots from one time to another, both included. Each end is a number, a date or None.
    stride : int, optional
        Then keep every so many, which multiplies dt.
    parameters : optional
        The values of each run of a sweep: as for `Snapshots`; by the names of attributes, coordinates, arrays or
        columns; from a table with a row for each run; or by a pattern in the paths, such as `"Re{Re}"`. Each
        folder is then read by itself.
    decimal : "." or ",", optional
        The decimal mark of a text file. By default it is found from the text.
    {memory}
    {progress}
    {storage_options}

    Returns
    -------
    Snapshots

    Raises
    ------
    BigDMDError
        If a file is missing, damaged or of no known format, or the roles of its arrays are ambiguous. The
        message then lists the candidates.

    Warns
    -----
    BigDMDWarning
        For whatever had to be assumed.

    Examples
    --------
    >>> t = 0.1 * np.arange(50)
    >>> np.savez("run.npz", field=np.array([np.sin(t), np.cos(t)]), u=np.sin(3 * t), t=t)
    >>> bigdmd.open_snapshots("run.npz", states="field", inputs="u", span=(1, 2)).states.shape
    (2, 11)
    """
    dt = None if dt is None else checks.positive("dt", dt)
    each = None if each is None else checks.one_of("each", each, ("snapshot", "trajectory"))
    decimal = None if decimal is None else checks.one_of("decimal", decimal, (".", ","))
    reading = Reading(memory, decimal, storage_options)
    request = None if parameters is None else Request.of(parameters, reading)
    series, notes = series_in(path, reading) if request is None else sweep_series(path, request, reading)
    paths = [file for files in series for file in files]
    folders = [store_at(file, storage_options) for file in paths]
    is_store = read_metadata(folders[0]) is not None
    as_time = _is_a_span(time) and (is_store or not _picks_the_row_of_times(time, paths[0], reading))
    if as_time:
        if span is not None:
            raise BigDMDError(f"time={time!r} (--time) is a span too. Give only span= (--span).")
        span, time = time, None
    wanted = Span.of(span, stride, dt, as_time=as_time)
    roles = Roles(states, inputs, outputs, time, time_axis, trajectory_axis, each, span=wanted)
    if is_store:
        return _identified(_open_stores(folders, roles, dt, request), request)
    apart = {role: given for role in ("time", *SIGNALS) if _is_given_separately(given := getattr(roles, role))}
    unnamed: dict[str, Any] = dict.fromkeys(apart)
    within = dataclasses.replace(roles, **unnamed, span=_span_for_files(roles, apart), may_reorder=not apart)
    job = Job(memory, local=True, progress=progress)
    of_states = dataclasses.replace(reading, picks_columns=states is not None)
    if request is None:
        runs, sources = runs_in_files(paths, within, of_states, job)
    else:
        runs, sources = runs_of_sweep(series, request, within, of_states, job)
    runs[0].notes[:0] = notes
    for role, given in apart.items():
        sources += _attach(role, given, runs, reading)
    runs, record = cut_record(runs, wanted, paths[0] if len(paths) == 1 else f"The series of {paths[0]}")
    record = with_mask_found(record, runs[0].maskable_blocks)
    if not any(map(selectors.is_array, apart.values())):
        folders += map(Folder, dict.fromkeys(sources))
        record = record.replace(identify=functools.partial(identify_files, folders, repr((roles, decimal))))
    return _identified(record, request)


def _identified(record: Record, request: Request | None) -> Snapshots:
    """The record as `Snapshots`, with the requested parameters made a part of its identity.

    The same files at other parameters are other data, so a job on them must not resume.
    """
    if request is None or record.identify is None:
        return snapshots_of(record)
    asked = (request.names, request.patterns, record.layout.parameter_names, record.parameters.tolist())
    parts = [record.identify, functools.partial(Identity, "", repr(asked))]
    return snapshots_of(record.replace(identify=functools.partial(identify_together, parts)))


def _is_a_span(time: Any) -> bool:
    return isinstance(time, str) and ends_in(time) is not None


def _picks_the_row_of_times(time: str, path: str, reading: Reading) -> bool:
    """Whether a range such as "0:1" picks the table column or array row that has the times, and so is no span."""
    match = re.fullmatch(r"(-?\d*):(-?\d*)", time.replace(" ", ""))
    if match is None or "-" in match.groups() or int(match[2] or 0) - int(match[1] or 0) != 1:
        return False
    return not holds_fields(path, reading)


def _span_for_files(roles: Roles, apart: dict[str, Any]) -> Span:
    """The part of the span by which files may be passed over before they are opened.

    Times from elsewhere are not known yet, and a stride must see the inputs and outputs that it passes over.
    """
    if "time" in apart:
        return Span()
    has_signals = roles.inputs is not None or roles.outputs is not None
    return dataclasses.replace(roles.span, stride=1, by_stamps_only=bool(apart)) if has_signals else roles.span


def _open_stores(folders: list[Folder], roles: Roles, dt: float | None, request: Request | None) -> Record:
    """One record from one or more of bigdmd's own snapshot stores."""
    for role, harmless in _TRUE_OF_STORES.items():
        if (given := getattr(roles, role)) is not None and (selectors.is_array(given) or given not in harmless):
            raise BigDMDError(f"{folders[0]} is a bigdmd store, whose variables have their roles already. Name none.")
    records = []
    for folder in folders:
        with Archive.opening(folder, "snapshots") as archive:
            record = Record.load(archive)
            if archive.lacks_layout and "layout/missing" in archive:
                record = with_mask_found(record, [record.states])
        records.append(record)
    if request is not None:
        records = stores_with_parameters(list(map(str, folders)), records, request)
    if not roles.span.is_everything:
        folders, records = cut_stores(folders, records, roles.span)
    if dt is not None and roles.span.is_everything:
        records = [each.with_timing(each.timing.with_step(dt)) for each in records]
    record = records[0]
    if len(records) == 1:
        return record
    for index, folder in enumerate(folders[1:], 1):
        try:
            records[index] = matched(records[index], records[0].layout, str(folders[0]))
        except BigDMDError as error:
            raise BigDMDError(f"{folder}: {error}") from error
    timing = functools.reduce(Timing.followed_by, (each.timing for each in records[1:]), record.timing)
    return record.with_timing(timing.settled()).replace(
        **{name: join([getattr(each, name) for each in records], 1) for name in ("states", "inputs", "outputs")},
        precision=max(each.precision for each in records),
        identify=functools.partial(identify_together, [each.identify for each in records]),
        store_id=None,
    )


def _is_given_separately(given: Any) -> bool:
    """Whether the time, inputs or outputs were given as an array or another file, and not by a name in the data."""
    return given is not None and (selectors.is_array(given) or split_reference(given) is not None)


def _attach(role: str, given: Any, runs: list[Trajectory], reading: Reading) -> list[str]:
    """Give each run its time, inputs or outputs from arrays or from other files. Returns the files that were read."""
    reference = split_reference(given)
    lengths = [run.excerpt.total if run.excerpt else run.snapshots for run in runs]
    found: list[Any] = []
    files: list[str] = []
    if reference is not None and role == "time":
        found, files = read_stamps(reference, len(runs), reading)
    elif reference is not None:
        found, files = read_signals(reference, role, lengths, reading)
    else:
        arrays = given if len(runs) > 1 else [given]
        if len(arrays) != len(runs):
            raise BigDMDError(f"There are {len(runs)} trajectories, so {role} must be a list of as many.")
        for array, run, length in zip(arrays, runs, lengths, strict=True):
            if role == "time":
                found.append(Stamps.of(Entry(np.asarray(in_memory(array))), "time"))
            else:
                found.append(signal_from(array, role, (length, length - 1, run.snapshots, run.snapshots - 1), True))
    for run, value in zip(runs, found, strict=True):
        if role == "time":
            run.stamps, run.time_note = value, None
        else:
            setattr(run, role, value)
            if run.stamps is None:  # it takes the signal's; any other is matched once it is cut
                match_signals(run)
    return files
