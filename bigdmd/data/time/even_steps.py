"""Finding the even step in time stamps, which may be rounded or be calendar months."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from bigdmd.data.time.clock import DAYS_IN_A_MONTH, SECONDS, Clock
from bigdmd.errors import BigDMDError
from bigdmd.formats.conventions import as_dates, dates_as_stored

# Stamps this far from an even grid, in steps, are still taken as even.
_JITTER = 0.01
_REMEDY = "Leave such snapshots out, split the data there into trajectories, or set the step with dt (--dt)."


class UnevenStamps(BigDMDError):
    """The stamps are numbers or dates, but no one step goes through them."""


def clock_from_stamps(
    stamps: Any, name: str, attrs: dict[str, Any] | None = None, dt: float | None = None, origins: Sequence[str] = ()
) -> Clock:
    """The clock of even stamps, or one with the step `dt` if that is given. Raises `UnevenStamps` for others.

    Rounded stamps and calendar months count as even, with a note. `origins` names the file of each stamp, if they are
    from several.
    """
    stamps = np.asarray(stamps).ravel()
    kept = {key: str(value) for key, value in (attrs or {}).items() if key in ("units", "calendar")}
    try:
        times, kept = _as_numbers(stamps, kept)
    except (TypeError, ValueError, AttributeError, IndexError) as error:
        if dt is not None:
            return Clock(dt, name=name)
        raise BigDMDError(
            f"The time {name!r} holds values such as {str(stamps[0])!r}, which are neither numbers nor dates in a "
            "clear order. Make them start with the year, as 2024-01-31 12:00:00, name another time, or give dt (--dt). "
            "If time runs along another axis, set time_axis= (--time-axis)."
        ) from error
    clock = Clock(dt or 1.0, float(times[0]) if np.isfinite(times[0]) else 0.0, name, kept, known=dt is not None)
    if dt is not None or len(times) < 2:
        return clock
    if not np.isfinite(times).all():
        raise BigDMDError(f"{name!r} has no value at snapshot {np.isfinite(times).argmin()}. {_REMEDY}")
    step = float(times[-1] - times[0]) / (len(times) - 1)
    clock = dataclasses.replace(clock, dt=float(f"{step:.14g}"), known=True)
    drift = np.abs(times - times[0] - step * np.arange(len(times)))
    rounding = 2 * np.finfo(stamps.dtype if stamps.dtype.kind == "f" else float).eps * np.abs(times).max()
    if step > 0 and drift.max() <= 1e-6 * step + min(rounding, _JITTER * step):
        return dataclasses.replace(clock, dt=_shortest(step, rounding / (len(times) - 1)))
    # The first two are tried first, since making dates of numbers is slow.
    if _are_months(as_dates(stamps[:2], kept)) and _are_months(as_dates(stamps, kept)):
        note = "the mean length of its calendar months, which differ"
        return dataclasses.replace(clock, attrs={"calendar": "standard"} | kept, stamps=times.tolist(), note=note)
    rounding = max(rounding, _single_precision_rounding(stamps, times, attrs or {}))
    is_jitter = drift.max() <= _JITTER * step
    if step > 0 and (is_jitter or _is_rounding(times, drift, rounding)):
        if not is_jitter:  # the first and the last stamp alone would put the step far off
            clock = dataclasses.replace(clock, dt=float(np.polyfit(np.arange(len(times)), times - times[0], 1)[0]))
        doubt = float(2 * drift.max() / (times[-1] - times[0]))
        return dataclasses.replace(clock, note=f"the mean step: the stamps in {name!r} are rounded", doubt=doubt)
    raise UnevenStamps(_describe_uneven(stamps, times, name, origins))


def numbers_of(stamps: np.ndarray, attrs: dict[str, Any]) -> np.ndarray:
    """The stamps as times on the clock that `clock_from_stamps` makes of them."""
    return _as_numbers(stamps.ravel(), {"units": str(attrs.get("units", ""))})[0]


def _shortest(step: float, uncertainty: float) -> float:
    """The number of fewest digits that the stamps cannot tell from `step`."""
    candidates = (float(f"{step:.{digits}g}") for digits in range(1, 18))
    return next(candidate for candidate in candidates if abs(candidate - step) <= uncertainty)


def _as_numbers(stamps: np.ndarray, attrs: dict[str, str]) -> tuple[np.ndarray, dict[str, str]]:
    """The stamps as floats, and their CF attributes."""
    if stamps.dtype.kind in "iuf":
        return stamps.astype(float), attrs
    if stamps.dtype.kind == "c" and not stamps.imag.any():
        return stamps.real.astype(float), attrs
    unit = attrs.get("units", "").partition(" since ")[0].lower()
    unit = unit if unit in SECONDS else "seconds"
    if stamps.dtype.kind == "m":
        return stamps / np.timedelta64(1, "s") / SECONDS[unit], {"units": unit}
    if stamps.dtype.kind == "M":
        stamps = stamps.astype("datetime64[us]") if np.datetime_data(stamps.dtype)[0] in "YMWD" else stamps
        seconds = (stamps - stamps[0]) / np.timedelta64(1, "s")
        origin = str(stamps[0].astype("datetime64[us]")).replace("T", " ").removesuffix(".000000")
    else:  # cftime or datetime objects
        seconds, origin = np.array([(stamp - stamps[0]).total_seconds() for stamp in stamps]), str(stamps[0])
    calendar = getattr(stamps[0], "calendar", None) or "proleptic_gregorian"
    return seconds / SECONDS[unit], {"units": f"{unit} since {origin}", "calendar": calendar}


def _are_months(stamps: np.ndarray) -> bool:
    """Whether the stamps are dates a fixed number of calendar months apart."""
    if stamps.dtype.kind == "M":
        months = stamps.astype("datetime64[M]").astype(int)
    elif stamps.dtype.kind == "O":
        months = np.array([12 * stamp.year + stamp.month for stamp in stamps])
    else:
        return False
    gaps, days = np.diff(months), np.diff(_as_numbers(stamps, {"units": "days"})[0])
    return bool(gaps[0] > 0 and (gaps == gaps[0]).all() and (abs(days - DAYS_IN_A_MONTH * gaps) < 3).all())


def _single_precision_rounding(stamps: np.ndarray, times: np.ndarray, attrs: dict[str, Any]) -> float:
    """The spacing of single-precision numbers, on the clock, if the stamps have been stored as such. Otherwise 0.

    Their type does not show it once they are dates or doubles. In days since 1858 that spacing is over five minutes.
    """
    if times[-1] <= times[0]:
        return 0.0
    first, last = dates_as_stored(stamps[[0, -1]], attrs) or times[[0, -1]]
    stored_per_time = (last - first) / (times[-1] - times[0])
    stored = first + (times - times[0]) * stored_per_time
    with np.errstate(over="ignore", invalid="ignore"):
        single = stored.astype(np.float32)
        spacing = float(np.spacing(np.abs(single).max()))
    is_single = np.abs(stored - single).max() < spacing / 1000  # dates were rounded too, to microseconds
    return float(spacing / stored_per_time) if is_single else 0.0


def _is_rounding(times: np.ndarray, drift: np.ndarray, rounding: float) -> bool:
    """Whether writing an even grid with so few decimals, or significant digits, explains the stamps."""
    magnitude = 10 ** np.floor(np.log10(np.abs(np.where(times == 0, times[times != 0][0], times))))

    def coarsest(scale: np.ndarray) -> np.ndarray:
        for digits in range(14):
            quantum = scale * 10.0**-digits
            if np.all(np.abs(times - quantum * np.round(times / quantum)) <= max(rounding, 1e-6 * quantum.min())):
                return quantum
        return np.zeros_like(times)

    quantum = np.maximum(np.maximum(coarsest(np.ones_like(times)), coarsest(magnitude)), rounding)
    # The grid is drawn through the first and the last stamp, which are rounded too.
    allowed = (quantum + np.linspace(quantum[0], quantum[-1], len(times))) / 2
    steps = np.diff(times)
    if np.any(drift > 1.001 * allowed) or np.any(steps < 0) or _block_size(times):
        return False
    # On stamps as coarse as the step, a lost or doubled sample would pass too. Rounding is told from it
    # by being common.
    usual = np.median(steps[steps > 0])
    odd = np.abs(steps - usual) > usual / 2
    return not odd.any() or odd.sum() >= max(4, 0.05 * np.sum(quantum >= usual / 2))


def _block_size(times: np.ndarray) -> int:
    """How often each time comes in a row, if all come equally often and more than once. Otherwise 0."""
    counts = np.diff([0, *(1 + np.flatnonzero(np.diff(times))), len(times)])
    return int(counts[0]) if len(counts) > 1 and counts[0] > 1 and np.all(counts == counts[0]) else 0


def _describe_uneven(stamps: np.ndarray, times: np.ndarray, name: str, origins: Sequence[str]) -> str:
    """The error for stamps that have no one step, which says where they depart from it."""
    steps = np.diff(times)
    usual = float(np.quantile(steps, 0.5, method="lower"))
    if usual < 0:
        return f"{name!r} runs backwards, from {stamps[0]} to {stamps[-1]}. Put the snapshots in time order."
    if (size := _block_size(times)) and not origins:
        return (
            f"Each value of {name!r} comes {size} times in a row. If those are the points of one snapshot, add a "
            "column that says which point each is. If they are snapshots with coarse stamps, set dt (--dt)."
        )
    worst = int(np.argmax(np.abs(steps - usual)) if steps.min() > 0 else np.argmin(steps))
    before, after = (f"in {origins[at]}" if origins else f"at snapshot {at}" for at in (worst, worst + 1))
    fault = "is uneven" if steps.min() > 0 else "is uneven, and not always positive"
    return (
        f"The time step {fault}: {name!r} goes from {stamps[worst]} {before} to {stamps[worst + 1]} "
        f"{after}, a step of {steps[worst]:.6g} where {usual:.6g} is usual. {_REMEDY}"
    )
