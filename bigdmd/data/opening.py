"""Opening snapshots from a bigdmd store, or from the files of other programs."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from bigdmd import checks
from bigdmd.data import selectors
from bigdmd.data.assembly import Signal, Trajectory, assemble, check_alike, signal_from, with_gaps_found
from bigdmd.data.clock import Clock, clock_from_stamps
from bigdmd.data.columns import pieces_of
from bigdmd.data.interpret import AmbiguousAxis, Piece, Roles, Stamps
from bigdmd.data.record import Record
from bigdmd.data.signals import read_signals, split_reference
from bigdmd.data.snapshots import Snapshots, snapshots_of
from bigdmd.errors import BigDMDError, warn
from bigdmd.formats.catalogue import Catalogue, Reading
from bigdmd.formats.files import expand, read_catalogue
from bigdmd.linalg.matrix import join
from bigdmd.runtime.folder import Folder, PathLike
from bigdmd.runtime.memory import Size
from bigdmd.store.archive import Archive, read_metadata, store_at
from bigdmd.store.identity import identify_files, identify_together


def open_snapshots(
    path: PathLike | Sequence[PathLike],
    states: Any = None,
    inputs: Any = None,
    outputs: Any = None,
    time: Any = None,
    dt: float | None = None,
    time_axis: int | str | None = None,
    *,
    each: str | None = None,
    decimal: str | None = None,
    memory: Size | None = None,
    storage_options: dict[str, Any] | None = None,
) -> Snapshots:
    """Open a store or URL, a file, a folder, a pattern or a list of them. Print the result to see how it was read.

    In a file that bigdmd did not write, `states`, `inputs`, `outputs` and `time` name variables, columns or
    rows; `inputs` and `outputs` may also be arrays or other files. With several files, `each` says whether
    one is a "snapshot" or a "trajectory". Whatever had to be assumed comes as a warning. docs/data.md has
    the details.
    """
    dt = None if dt is None else checks.positive("dt", dt)
    each = None if each is None else checks.one_of("each", each, ("snapshot", "trajectory"))
    reading = Reading(
        memory, None if decimal is None else checks.one_of("decimal", decimal, (".", ",")), storage_options
    )
    roles = Roles(states, inputs, outputs, time, time_axis)
    first = store_at(path[0] if isinstance(path, list | tuple) and path else path, storage_options)  # type: ignore[arg-type]
    if read_metadata(first) is not None and not (isinstance(path, list | tuple) and len(path) > 1):
        return snapshots_of(_open_stores([first], roles, dt))
    paths, notes = expand(path, reading)
    folders = [store_at(each_path, storage_options) for each_path in paths]
    if read_metadata(folders[0]) is not None:
        return snapshots_of(_open_stores(folders, roles, dt))

    apart = {role: given for role in ("inputs", "outputs", "time") if _comes_apart(given := getattr(roles, role))}
    pieces, sources = _read_pieces(paths, Roles(**{**vars(roles), **dict.fromkeys(apart)}), each, reading, notes)
    folders += map(Folder, sources)
    notes += [note for piece in pieces for note in piece.notes] + [piece.guess for piece in pieces[:1] if piece.guess]
    for role, given in apart.items():
        signals, files = _signals_apart(role, given, pieces, reading)
        folders += map(Folder, files)
        for piece, signal in zip(pieces, signals, strict=True):
            if role == "time":
                piece.stamps = Stamps(signal.matrix[:1, :].load()[0], "time")
            else:
                setattr(piece.run, role, signal)
    record = assemble([_with_clock(piece, dt) for piece in pieces])
    if record.layout.clock.note:
        notes.append(f"dt is {record.layout.clock}.")
    for note in dict.fromkeys(notes):
        warn(note)
    if not any(map(selectors.is_array, apart.values())):
        record = record.replace(identify=functools.partial(identify_files, folders, repr((roles, each, decimal))))
    return snapshots_of(record)


def _open_stores(folders: list[Folder], roles: Roles, dt: float | None) -> Record:
    usual = {"time_axis": ("1", "-1", "time"), "single": ("False",)}
    named = ((role, str(given).strip("[']")) for role, given in vars(roles).items() if given is not None)
    if any(given not in usual.get(role, (role,)) for role, given in named):
        raise BigDMDError(f"{folders[0]} is a bigdmd store, whose variables have their roles already. Name none.")
    records = []
    for folder in folders:
        with Archive.opening(folder, "snapshots") as archive:
            record = Record.load(archive)
            lost_mask = archive.lacks_layout and "layout/missing" in archive
            records.append(with_gaps_found(record, [record.states] * lost_mask))
    record = records[0]
    if dt is not None:
        clock = dataclasses.replace(record.layout.clock, dt=dt, stamps=[], known=True, note="")
        record = record.replace(layout=dataclasses.replace(record.layout, clock=clock))
    if len(records) == 1:
        return record
    for other in records[1:]:
        other.check_matches(records[0].layout, str(folders[0]))
    return record.replace(
        **{name: join([getattr(each, name) for each in records], 1) for name in ("states", "inputs", "outputs")},
        segments=tuple(segment for each in records for segment in each.segments),
        precision=max(each.precision for each in records),
        identify=functools.partial(identify_together, [each.identify for each in records]),
        store_id=None,
    )


def _comes_apart(given: Any) -> bool:
    return given is not None and (selectors.is_array(given) or split_reference(given) is not None)


def _signals_apart(role: str, given: Any, pieces: list[Piece], reading: Reading) -> tuple[list[Signal], list[str]]:
    lengths = [piece.run.snapshots for piece in pieces]
    if reference := split_reference(given):
        return read_signals(reference, role, lengths, reading)
    arrays = given if len(pieces) > 1 else [given]
    if len(arrays) != len(pieces):
        raise BigDMDError(f"There are {len(pieces)} trajectories, so {role} must be a list of as many.")
    found = (signal_from(array, role, count, True) for array, count in zip(arrays, lengths, strict=True))
    return [signal for signal in found if signal is not None], []


def _read_pieces(
    paths: list[str], roles: Roles, each: str | None, reading: Reading, notes: list[str]
) -> tuple[list[Piece], list[str]]:
    """The pieces, and the further files that they read from."""
    pieces: list[Piece] = []
    sources: list[str] = []
    for path in paths:
        catalogue = read_catalogue(path, reading)
        notes += catalogue.notes
        sources += catalogue.sources
        try:
            if path == paths[0] and (len(paths) > 1 or each):
                single = each == "snapshot" if each else _holds_one_snapshot(catalogue, roles)
                roles = dataclasses.replace(roles, single=single)
            found = pieces_of(catalogue, roles)
            for piece in found if len(paths) > 1 else ():
                check_alike((pieces or found)[0].run, piece.run, "This file", paths[0])
        except BigDMDError as error:
            if len(paths) == 1 or (path in str(error) and "This file" not in str(error)):
                raise
            raise BigDMDError(f"{path}: {error}") from error
        pieces += found
    if roles.single or (len(paths) > 1 and each is None and _follow_each_other(pieces)):
        return [_joined(pieces)], sources
    return pieces, sources


def _holds_one_snapshot(catalogue: Catalogue, roles: Roles) -> bool:
    if roles.time_axis is not None:
        return False
    single = pieces_of(catalogue, dataclasses.replace(roles, single=True))[0]
    if single.stamps is not None and len(single.stamps.values) == 1:
        return True
    try:
        if pieces_of(catalogue, roles)[0].guess is None:
            return False
    except AmbiguousAxis:
        if any(entry.labelled is not None for entry in catalogue.entries.values()):
            return True
    if all(len(variable.shape) <= 1 for variable in single.run.variables):
        return True
    raise BigDMDError(
        f"{catalogue.path} holds an array of shape {single.run.variables[0].shape}, which could be one snapshot of a "
        "field or a whole trajectory. Say which with each='snapshot' or each='trajectory' (--each)."
    )


def _follow_each_other(pieces: list[Piece]) -> bool:
    """Whether the files are stretches of one run: each starts about a step after the one before it ends."""
    stamps = [piece.stamps.values for piece in pieces if piece.stamps is not None]
    if len(stamps) < len(pieces) or any(len(each) == 1 for each in stamps):
        return all(piece.run.snapshots == 1 for piece in pieces) or len(stamps) == len(pieces)
    signals = [
        (piece.run, signal) for piece in pieces[:-1] for signal in (piece.run.inputs, piece.run.outputs) if signal
    ]
    try:
        clock_from_stamps(np.concatenate(stamps), "")
    except (BigDMDError, TypeError):
        return False
    return all(signal.matrix.shape[1] == run.snapshots for run, signal in signals)


def _joined(pieces: list[Piece]) -> Piece:
    runs, whole = [piece.run for piece in pieces], dataclasses.replace(pieces[0], guess=None)
    whole.run = dataclasses.replace(runs[0], blocks=[join([run.states for run in runs], 1)])
    for role in ("inputs", "outputs"):
        if (signal := getattr(runs[0], role)) is not None:
            setattr(whole.run, role, Signal(join([getattr(run, role).matrix for run in runs], 1), signal.names))
    stamps = [piece.stamps.values for piece in pieces if piece.stamps is not None]
    if whole.stamps is not None:
        whole.stamps = dataclasses.replace(whole.stamps, values=np.concatenate(stamps))
    return whole


def _with_clock(piece: Piece, dt: float | None) -> Trajectory:
    run, stamps = piece.run, piece.stamps
    if stamps is None:
        run.clock = run.clock if dt is None else Clock(dt)
    elif len(stamps.values) != run.snapshots:
        raise BigDMDError(
            f"{stamps.name!r} has {len(stamps.values):,} times, but the states have {run.snapshots:,} snapshots."
        )
    else:
        run.clock = clock_from_stamps(stamps.values, stamps.name, stamps.attrs, dt)
    return run
