"""Inputs and outputs from what a user hands over in memory."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

from bigdmd.data.roles.columns import Table, rows_are_times
from bigdmd.data.roles.labels import signal_of, time_dimension
from bigdmd.data.trajectory import Signal, numbered, stack_signals
from bigdmd.errors import BigDMDError
from bigdmd.formats.dataframes import table_of
from bigdmd.formats.in_memory import entries_of_dataset, entry_of, is_dataset, is_pandas, name_of


def signal_from(given: Any, role: str, fitting: Sequence[int], time_first: bool, stem: str = "") -> Signal | None:
    """A user's inputs or outputs as a signal. `stem` names its rows.

    Time is the last axis, unless labels say otherwise or, with `time_first`, only the first axis has a `fitting`
    length.
    """
    if given is None or isinstance(given, Signal):
        return given
    if is_dataset(given):
        given = {name: entry for name, entry in entries_of_dataset(given).items() if not entry.auxiliary}
    if isinstance(given, Mapping):
        parts = [signal_from(value, role, fitting, time_first, str(key)) for key, value in given.items()]
        return stack_signals([part for part in parts if part is not None], role)
    usual = "u" if role == "inputs" else "y"
    if is_pandas(given):
        only_rows_fit = len(given) in fitting and given.shape[-1] not in fitting
        if given.ndim == 1 or only_rows_fit or rows_are_times(given):
            return _from_pandas(given, role, stem, usual)
    entry = entry_of(given, role)
    if len(entry.shape) not in (1, 2):
        raise BigDMDError(f"{role} must be 1-D, or 2-D with one row for each, but the shape is {entry.shape}.")
    axis = len(entry.shape) - 1
    if entry.dims is not None and (dim := time_dimension(entry)):
        axis = entry.dims.index(dim)
    elif time_first and entry.shape[0] in fitting and entry.shape[-1] not in fitting:
        axis = 0
    return signal_of(entry, axis, stem or name_of(given) or usual) if entry.shape[0] else None


def _from_pandas(given: Any, role: str, stem: str, usual: str) -> Signal | None:
    if given.ndim == 1:
        given = given.to_frame(stem or name_of(given) or usual)
    table = Table(table_of(given, f"the DataFrame of {role}"))
    signal = table.all_signals(guess_time=False)
    if signal is None:
        raise BigDMDError(f"{role} must hold numbers, not {', '.join(map(str, set(given.dtypes)))}.")
    unnamed = given.columns.dtype.kind in "iu"
    return dataclasses.replace(signal, names=numbered(stem or usual, len(signal.names))) if unnamed else signal
