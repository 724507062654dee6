"""Logs whose rows are not one for each time, in order: the newest may come first, and a row may be sent twice."""

from __future__ import annotations

import dataclasses

import numpy as np

from bigdmd.data.roles.columns import Table
from bigdmd.data.time.stamps import Stamps


def in_time_order(table: Table, stamps: Stamps) -> tuple[Table, Stamps]:
    """A table of dated rows, turned over if the newest is first, and without rows that only repeat an earlier one.

    Each change gets a note. Other faults of the dates are left for the clock to name.
    """
    dates = stamps.values
    if dates.dtype.kind != "M" or len(dates) < 3 or np.isnat(dates).any() or np.all(dates[1:] > dates[:-1]):
        return table, stamps
    if np.all(dates[1:] <= dates[:-1]) and dates[-1] < dates[0]:
        table, dates = table.part(np.arange(len(dates))[::-1]), dates[::-1]
        table.notes.append("The newest row comes first, so the rows are read from the last to the first.")
    if (repeats := _repeated_rows(table, dates)).any():
        table = table.part(np.flatnonzero(~repeats))
        table.notes.append(
            f"Left out, for repeating the time and all the values of an earlier row: {repeats.sum():,} of "
            f"{len(dates):,} rows, the first at {dates[repeats][0].astype('datetime64[s]')}."
        )
        dates = dates[~repeats]
    return table, dataclasses.replace(stamps, values=dates)


def _repeated_rows(table: Table, dates: np.ndarray) -> np.ndarray:
    """Which rows repeat an earlier one, if that explains every date that does not rise. Otherwise none."""
    is_late = np.append(False, dates[1:] <= np.maximum.accumulate(dates)[:-1])
    rising, late = np.flatnonzero(~is_late), np.flatnonzero(is_late)
    originals = rising[dates[rising].searchsorted(dates[late])]

    def are_alike(first: int, second: int) -> bool:
        values, others = (table.matrix[:, row : row + 1].load() for row in (first, second))
        return dates[first] == dates[second] and np.array_equal(values, others, equal_nan=True)

    return is_late & (len(late) < len(rising) and all(map(are_alike, originals.tolist(), late.tolist())))
