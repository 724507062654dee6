"""The parameters of a sweep: named numbers, such as a viscosity, that have one value in each trajectory."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bigdmd.data.trajectory import Trajectory, numbered
from bigdmd.errors import BigDMDError
from bigdmd.formats.in_memory import is_pandas
from bigdmd.linalg.arrays import in_memory
from bigdmd.names import abridge


def give_parameters(runs: Sequence[Trajectory], given: Any) -> None:
    """From a dict of sequences by name, a DataFrame, or an array with a row for each run."""
    if given is None:
        return
    for name, column in _columns_of(given, len(runs)).items():
        values = _as_numbers(column, name).ravel()
        if len(values) != len(runs):
            count = "is 1 trajectory" if len(runs) == 1 else f"are {len(runs):,} trajectories"
            raise BigDMDError(
                f"The parameter {name!r} has {len(values):,} values, but there {count}. Give one for each."
            )
        for run, value in zip(runs, values.tolist(), strict=True):
            run.parameters = {**run.parameters, name: value}


def _columns_of(given: Any, runs: int) -> dict[str, Any]:
    if is_pandas(given) and given.ndim == 1 and isinstance(given.name, str):
        given = given.to_frame()
    if isinstance(given, Mapping) or (is_pandas(given) and (given.ndim == 2 or given.index.dtype.kind in "OT")):
        return {str(name): column for name, column in given.items()}
    values = _as_numbers(given, "parameters")
    if values.ndim > 2:
        raise BigDMDError(f"parameters must have a row for each trajectory, but its shape is {values.shape}.")
    if values.ndim < 2:
        values = values.reshape((1, -1) if runs == 1 else (-1, 1))
    return dict(zip(numbered("p", values.shape[1]), values.T, strict=True))


def _as_numbers(given: Any, name: str) -> np.ndarray:
    with contextlib.suppress(TypeError, ValueError):
        values = np.asarray(in_memory(given))
        if values.dtype.kind in "biufOUT" and np.isfinite(values := values.astype(float)).all():
            return values
    raise BigDMDError(f"The values of {name!r} must be finite real numbers, not {given!r:.60}.")


def names_in_all(runs: Sequence[Trajectory]) -> tuple[str, ...]:
    names = tuple(dict.fromkeys(name for run in runs for name in run.parameters))
    for index, run in enumerate(runs):
        if lacking := [name for name in names if name not in run.parameters]:
            where = f" ({run.origin})" if run.origin else ""
            raise BigDMDError(f"Trajectory {index}{where} has no value of {abridge(lacking)}. Give it one.")
    return names


def values_by_name(given: Any, names: Sequence[str]) -> np.ndarray:
    """One value for each of a model's parameters, from a dict by name or from numbers in its order."""
    if not names:
        raise BigDMDError("This model has no parameters. Leave `parameters` out, or fit to Snapshots that have some.")
    example = "{" + ", ".join(f"{name!r}: …" for name in names) + "}"
    if given is None:
        raise BigDMDError(
            f"This model depends on {abridge(names)}. Give parameters={example} (--parameters NAME=VALUE)."
        )
    if isinstance(given, Mapping) or is_pandas(given):
        found = {str(name): value for name, value in given.items()}
        if unknown := [name for name in found if name not in names]:
            raise BigDMDError(f"This model has no parameter {unknown[0]!r}. It has {abridge(names)}.")
        if lacking := [name for name in names if name not in found]:
            raise BigDMDError(f"parameters lacks {lacking[0]!r}. Give {example}.")
        values = np.concatenate([_as_numbers(found[name], name).ravel() for name in names])
    else:
        values = _as_numbers(given, "parameters").ravel()
    if len(values) != len(names):
        raise BigDMDError(f"parameters must have one number for each of {abridge(names)}, not {len(values)} in all.")
    return values


def describe_values(names: Sequence[str], values: Any) -> str:
    return ", ".join(f"{name}={value:.6g}" for name, value in zip(names, values, strict=True))


def describe_ranges(names: Sequence[str], values: np.ndarray) -> str:
    """`values` has a row for each run."""
    ranges = zip(names, values.min(axis=0), values.max(axis=0), strict=True)
    return abridge(f"{name} {low:.6g}" + (f" to {high:.6g}" if high > low else "") for name, low, high in ranges)
