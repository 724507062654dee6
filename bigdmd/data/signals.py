"""Inputs and outputs that come from a file of their own."""

from __future__ import annotations

import glob
import os
from collections.abc import Sequence
from typing import Any

from bigdmd.data import selectors
from bigdmd.data.assembly import Signal, is_time_name, numbered, stack_signals
from bigdmd.data.columns import TableReader
from bigdmd.data.interpret import pick_rows, signal_of, usable
from bigdmd.data.record import Record
from bigdmd.errors import BigDMDError
from bigdmd.formats.catalogue import Catalogue, Reading
from bigdmd.formats.files import expand, read_catalogue
from bigdmd.runtime.folder import is_url
from bigdmd.store.archive import Archive, read_metadata, store_at


def split_reference(given: Any) -> tuple[str, str | None] | None:
    """(path, names) of `u.csv` or `run.h5:u`; None if `given` names no file."""
    if isinstance(given, list | tuple) and len(given) == 1:
        given = given[0]
    if not isinstance(given, str | os.PathLike):
        return None
    text = os.fspath(given)
    splits = [(text, None), *((text[:at], text[at + 1 :]) for at, mark in enumerate(text) if mark == ":")]
    for path, names in splits:
        # A bare word is a variable's name, even if a file of that name happens to lie here.
        looks_like_a_file = "." in os.path.basename(path.rstrip("/")) or not isinstance(given, str)
        if looks_like_a_file and (is_url(path) or os.path.exists(path) or glob.glob(path)):
            return path, names
    return None


def read_signals(
    reference: tuple[str, str | None],
    role: str,
    lengths: Sequence[int | None],
    reading: Reading,
    wanted: Sequence[str] = (),
) -> tuple[list[Signal], list[str]]:
    """One signal for each trajectory of these lengths, and the files read. `wanted` are the names expected."""
    paths, _ = expand(reference[0], reading)
    if len(paths) not in (1, len(lengths)):
        raise BigDMDError(
            f"There are {len(paths)} files of {role} for {len(lengths)} trajectories. Give one, or one for each."
        )
    signals = []
    for path, length in zip(paths * (len(lengths) // len(paths)), lengths, strict=True):
        if read_metadata(store_at(path)) is not None:
            signal = _from_store(path, role)
        else:
            catalogue = read_catalogue(path, reading)
            signal = (_from_arrays if catalogue.columns is None else _from_table)(
                catalogue, reference[1], role, length, wanted
            )
        if signal is None:
            raise BigDMDError(f"{path} holds no {role}.")
        signals.append(signal)
    return signals, paths


def _from_store(path: str, role: str) -> Signal | None:
    with Archive.opening(store_at(path), "snapshots") as archive:
        record = Record.load(archive)
    names = record.layout.input_names if role == "inputs" else record.layout.output_names
    return Signal(getattr(record, role)[:, : record.segments[0].steps], list(names)) if names else None


def _from_table(
    catalogue: Catalogue, names: str | None, role: str, length: int | None, wanted: Sequence[str]
) -> Signal | None:
    table = TableReader(catalogue)
    if names or (wanted and all(selectors.matching(name, table.names) for name in wanted)):
        return table.signal(table.select(names or list(wanted), role))
    columns, rows = table.matrix.shape
    fitting = (length, length - 1) if length else ()
    by_rows = (columns in fitting and rows not in fitting) if fitting else (rows == len(wanted) < columns - 1)
    if by_rows and not table.has_header:
        return Signal(table.matrix.T, numbered(role[:-1], rows))
    time = None if columns == len(wanted) and not table.has_header else table.find_time([], [])
    signal = table.signal(table.unnamed_rest([] if time is None else [time], []))
    return (
        signal if signal is None or table.has_header else Signal(signal.matrix, numbered(role[:-1], len(signal.names)))
    )


def _from_arrays(
    catalogue: Catalogue, names: str | None, role: str, length: int | None, wanted: Sequence[str]
) -> Signal | None:
    paths = [path for path, entry in catalogue.entries.items() if not is_time_name(path) and entry.long_axes]
    if not names and len(paths) > 1 and not (wanted and set(wanted) <= set(paths)):
        raise BigDMDError(
            f"{catalogue.path} has several variables: {selectors.listing(catalogue, paths)}. "
            f"Say which are the {role}, as in {os.path.basename(catalogue.path)}:{paths[0]}."
        )
    parts = []
    for selector in selectors.parse(names or (list(wanted) if len(paths) > 1 else paths), paths):
        found = selectors.find(catalogue, selector.name) if selector.name else paths
        if len(found) != 1:
            raise BigDMDError(
                f"{selector.text!r} stands for {len(found)} arrays in {catalogue.path}. Name one, such as {found[0]}."
            )
        entry = usable(catalogue, found[0])
        # With no length to go by, time is the axis that does not count the signals.
        others = [size for size in entry.shape if size != len(wanted)] or list(entry.shape)
        name = role[:-1] if found[0] == "states" else found[0].rpartition("/")[2]
        parts.append(signal_of(entry, name, length or max(others, default=1), selector, False))
    return stack_signals(parts, role)


def reference_to(text: str) -> tuple[str, str | None]:
    """The same as `split_reference`, for text that can only be a file."""
    return split_reference(text) or (text, None)


def read_array(reference: tuple[str, str | None], role: str, reading: Reading) -> Any:
    """One whole array, such as a first state or quadrature weights, as an xarray if its axes have names."""
    path, name = expand(reference[0], reading)[0][0], reference[1]
    catalogue = read_catalogue(path, reading)
    if catalogue.columns is not None:
        table = TableReader(catalogue)
        return pick_rows(table.matrix, table.select(name, role) or table.unnamed_rest([], [])).load().T.squeeze()
    free = [path for path, entry in catalogue.entries.items() if not entry.attrs.get("is_coordinate")]
    found = selectors.find(catalogue, name) if name else free
    if len(found) != 1:
        raise BigDMDError(
            f"{path} has {selectors.listing(catalogue, found) or 'no array'}. Name the {role} as FILE:NAME."
        )
    entry = usable(catalogue, found[0])
    return entry.values() if entry.labelled is None else entry.labelled.load()
