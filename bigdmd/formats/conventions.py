"""The CF conventions, decoded in one way for NetCDF, HDF5, zarr and arrays in memory."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bigdmd.formats.catalogue import Entry
from bigdmd.formats.lazy_arrays import View
from bigdmd.linalg.arrays.fields import Box, plain_values
from bigdmd.linalg.arrays.guarding import is_dask

PACKING = ("scale_factor", "add_offset", "_FillValue", "missing_value")
# What the NetCDF library leaves where nothing was written.
_NEVER_WRITTEN = {
    "i1": -127,
    "u1": 255,
    "i2": -32767,
    "u2": 65535,
    "i4": -2147483647,
    "u4": 4294967295,
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
}
_POINTERS = ("bounds", "climatology", "grid_mapping")


def never_written(dtype: Any, attrs: Mapping[str, Any]) -> list[Any]:
    """The default fill value of a NetCDF variable, where it applies. Plain bytes use all their values."""
    dtype = np.dtype(dtype)
    is_plain_byte = dtype.itemsize == 1 and "scale_factor" not in attrs
    if dtype.str[1:] not in _NEVER_WRITTEN or (dtype.kind != "f" and ("_FillValue" in attrs or is_plain_byte)):
        return []
    return [dtype.type(_NEVER_WRITTEN[dtype.str[1:]])]


@dataclass(frozen=True)
class Packing:
    """How stored values become true ones: a scale, an offset, and the `fills` that stand for missing values."""

    dtype: np.dtype
    scale: Any = None
    offset: Any = None
    fills: Sequence[Any] = ()
    unsigned: bool = False

    @classmethod
    def of(cls, stored: np.dtype, attrs: Mapping[str, Any], fills: Sequence[Any] = ()) -> Packing | None:
        """The packing in a variable's attributes, or None if it has none. The type is the one xarray would give."""
        numbers = {key: _as_numbers(attrs[key]) for key in PACKING if key in attrs}
        numbers = {key: value for key, value in numbers.items() if value.dtype.kind in "iuf" and value.size}
        scale, offset = (numbers[key][0] if key in numbers else None for key in PACKING[:2])
        declared = [fill for key in PACKING[2:] for fill in numbers.get(key, ()) if fill == fill]
        unsigned = stored.kind == "i" and str(attrs.get("_Unsigned")).lower() == "true"
        factors = [factor for factor in (scale, offset) if factor is not None]
        if stored.kind not in "iufc" or not (factors or declared or fills or unsigned):
            return None
        if factors:
            single = all(factor.dtype == np.float32 for factor in factors) and stored.str[1:] not in ("i4", "u4", "f8")
        elif stored.kind == "f":
            single = stored.itemsize <= 4
        else:
            single = bool(declared) and stored.itemsize <= 2
        dtype = stored.newbyteorder("=") if stored.kind == "c" else np.dtype(np.float32 if single else float)
        return cls(dtype, scale, offset, [*declared, *fills], unsigned)

    def unpack(self, packed: Any) -> np.ndarray:
        packed = plain_values(packed)
        values = np.array(packed.astype(f"u{packed.itemsize}") if self.unsigned else packed, self.dtype)
        if self.scale is not None:
            values *= self.scale
        if self.offset is not None:
            values += self.offset
        for fill in self.fills:
            for written in _ways_to_write(fill, packed.dtype):
                values[packed == written] = np.nan
        return values


def _as_numbers(attribute: Any) -> np.ndarray:
    """An attribute as a vector. Some programs write a number as text, such as "-999"."""
    with contextlib.suppress(ValueError):
        return np.array([float(attribute)]) if isinstance(attribute, str) else np.ravel(attribute)
    return np.empty(0)


def _ways_to_write(fill: Any, stored: np.dtype) -> set[Any]:
    """The stored values that a fill value stands for. Among doubles, it may have been through single precision."""
    if stored.kind != "f":
        return {fill}
    with np.errstate(over="ignore"):
        # As text, the single-precision 1e20 is 1e20, and not 1.00000002e20.
        ways = {stored.type(each) for each in (fill, np.float32(fill), float(str(fill)))}
    return {each for each in ways if np.isfinite(each) and each != 0} | {stored.type(fill)}


class _Unpacked(View):
    def __init__(self, source: Any, packing: Packing) -> None:
        super().__init__(source)
        self.packing, self.dtype = packing, packing.dtype

    def __getitem__(self, box: Box) -> np.ndarray:
        return self.packing.unpack(self.source[box])


def decoded(array: Any, attrs: Mapping[str, Any], fills: Sequence[Any] = ()) -> Any:
    """The array with its values unpacked as they are read, and NaN for its fill values and these `fills`."""
    packing = Packing.of(np.dtype(array.dtype), attrs, fills)
    if packing is None:
        return array
    return array.map_blocks(packing.unpack, dtype=packing.dtype) if is_dask(array) else _Unpacked(array, packing)


def as_dates(values: np.ndarray, attrs: Mapping[str, Any]) -> np.ndarray:
    """Numbers in units such as "days since 2000-01-01" as dates. Anything else stays, "months since" too."""
    unit, since, origin = str(attrs.get("units", "")).strip().partition(" since ")
    if not since or values.dtype.kind not in "iuf" or not values.size or not np.isfinite(values).all():
        return values
    numbers = values
    if unit.lower() == "nanoseconds":
        numbers, unit = values // 1000, "microseconds"
    try:
        import cftime

        calendar = str(attrs.get("calendar", "standard")).lower()
        dates = np.asarray(cftime.num2date(numbers, f"{unit} since {origin}", calendar, False), object)
    except (ImportError, ValueError, OverflowError):
        return values
    first = dates.flat[0]
    if not hasattr(first, "calendar"):
        return dates.astype("datetime64[us]")
    if first.calendar in ("standard", "proleptic_gregorian") and first.year > 1582:  # only the origin is older
        return np.array([date.isoformat() for date in dates.flat], "datetime64[us]").reshape(dates.shape)
    return dates


def dates_as_stored(dates: np.ndarray, attrs: Mapping[str, Any]) -> list[float] | None:
    """The numbers from which `as_dates` made some dates. None if they are no dates, or have no such units."""
    if dates.dtype.kind not in "MO" or " since " not in str(attrs.get("units")):
        return None
    objects = dates.astype("datetime64[us]").astype(object) if dates.dtype.kind == "M" else dates
    try:
        import cftime

        numbers = cftime.date2num(objects, attrs["units"], str(attrs.get("calendar", "standard")).lower())
    except (ImportError, ValueError, OverflowError):
        return None
    return [float(number) for number in numbers]


def as_text(characters: np.ndarray) -> np.ndarray:
    """An array of single characters as strings along its last axis."""
    joined = np.ascontiguousarray(characters).view(f"S{characters.shape[-1]}")[..., 0]
    return np.asarray(np.char.decode(joined, "utf-8", "replace"))


def numbers_in(attrs: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """The attributes that are one number or a vector of them."""
    plain = (int, float, np.number, np.ndarray)
    arrays = {str(key): np.asarray(value) for key, value in attrs.items() if isinstance(value, plain)}
    return {key: array for key, array in arrays.items() if array.dtype.kind in "iuf" and array.ndim <= 1}


def auxiliary_names(variables: Mapping[str, tuple[tuple[int, ...], Mapping[str, Any]]]) -> set[str]:
    """The names of the cell bounds, grid mappings and lengths of runs, among variables so described."""
    pointed = {str(attrs[key]) for _, attrs in variables.values() for key in _POINTERS if key in attrs}
    # Many tools drop the attribute that points to the bounds, and keep the bounds.
    named = {name for name, (shape, _) in variables.items() if re.search(r"_(bnds|bounds)$", name) and 2 in shape}
    counts = {name for name, (_, attrs) in variables.items() if "sample_dimension" in attrs}
    return pointed | named | counts


def link_coordinates(entries: Mapping[str, Entry]) -> None:
    """Give each variable of one group the coordinates that lie on its dimensions, and mark those as auxiliary."""
    listed = {name for entry in entries.values() for name in str(entry.attrs.get("coordinates", "")).split()}
    coordinates = {name: entry for name, entry in entries.items() if name in listed or entry.dims == (name,)}
    described = auxiliary_names({name: (entry.shape, entry.attrs) for name, entry in entries.items()})
    for name, entry in entries.items():
        entry.auxiliary = name in coordinates or name in described
        if name not in coordinates:
            entry.coordinates = {
                key: coordinate
                for key, coordinate in coordinates.items()
                if not coordinate.problem and set(coordinate.dims or ()) <= set(entry.dims or ())
            }


def inherit_coordinates(entries: Mapping[str, Entry]) -> None:
    """Give each variable the coordinates of its dimensions from the groups above it. The keys are paths."""
    for path, entry in entries.items():
        groups = path.split("/")[:-1]
        for dim, size in zip(entry.dims or (), entry.shape, strict=False):
            above = (entries.get("/".join([*groups[:depth], dim])) for depth in reversed(range(len(groups))))
            found = next((each for each in above if each and each.dims == (dim,)), None)
            if found and found.shape == (size,) and not found.problem and not entry.auxiliary:
                entry.coordinates = {dim: found} | entry.coordinates
