"""The parameters of a sweep: named numbers, such as a viscosity, that have one value in each trajectory."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bigdmd.data.trajectory import Trajectory, numbered
from bigdmd.errors import BigDMDError
from bigdmd.formats.in_memory import is_pandas
from bigdmd.linalg.arrays.conversion import in_memory
from bigdmd.names import abridge


def texts_in(given: Any) -> list[str] | None:
    """The `parameters` argument as a list of names, patterns or paths. None if it holds values instead."""
    items = given if isinstance(given, list | tuple) else [given]
    are_texts = items and all(isinstance(item, str | os.PathLike) for item in items)
    return [os.fspath(item) for item in items] if are_texts else None


def give_parameters(runs: Sequence[Trajectory], given: Any) -> None:
    """Add the user's values to the parameters of each run, in place."""
    for run, values in zip(runs, rows_of(given, len(runs)), strict=True):
        run.parameters = run.parameters | values


def rows_of(given: Any, runs: int) -> list[dict[str, float]]:
    """A dict of parameter values for each run, from a dict of sequences, a DataFrame or an array of rows."""
    columns = {} if given is None else columns_of(given, runs)
    for name, values in columns.items():
        if len(values) != runs:
            have = "1 value" if len(values) == 1 else f"{len(values):,} values"
            count = "is 1 trajectory" if runs == 1 else f"are {runs:,} trajectories"
            raise BigDMDError(f"The parameter {name!r} has {have}, but there {count}. Give one for each.")
    return [{name: float(values[index]) for name, values in columns.items()} for index in range(runs)]


def by_parameters(runs: Sequence[Trajectory]) -> list[list[Trajectory]]:
    """The runs in groups that have the same parameter values."""
    groups: dict[Any, list[Trajectory]] = {}
    for run in runs:
        groups.setdefault(frozenset(run.parameters.items()), []).append(run)
    return list(groups.values())


def columns_of(given: Any, runs: int) -> dict[str, np.ndarray]:
    """The user's values as a vector for each parameter. Those without names are called p, or p0, p1 and so on."""
    if is_pandas(given) and given.ndim == 1 and isinstance(given.name, str):
        given = given.to_frame()
    if isinstance(given, Mapping) or (is_pandas(given) and (given.ndim == 2 or given.index.dtype.kind in "OT")):
        return {str(name): as_numbers(column, str(name)).ravel() for name, column in given.items()}
    values = as_numbers(given, "parameters")
    if values.ndim > 2:
        raise BigDMDError(f"parameters must have a row for each trajectory, but its shape is {values.shape}.")
    if values.ndim < 2:
        values = values.reshape((1, -1) if runs == 1 else (-1, 1))
    return dict(zip(numbered("p", values.shape[1]), values.T, strict=True))


def as_numbers(given: Any, name: str) -> np.ndarray:
    with contextlib.suppress(TypeError, ValueError):
        values = np.asarray(in_memory(given))
        if values.dtype == np.float32:  # 0.1 stays 0.1, and so equals one from a path or a flag
            values = values.astype(str)
        if values.dtype.kind in "biufOUT" and np.isfinite(values := values.astype(float)).all():
            return values
    raise BigDMDError(f"The values of {name!r} must be finite real numbers, not {given!r:.60}.")


def names_in_all(runs: Sequence[Trajectory]) -> tuple[str, ...]:
    """The names of the runs' parameters. Raises if a run lacks one that another has."""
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
        values = np.concatenate([as_numbers(found[name], name).ravel() for name in names])
    else:
        values = as_numbers(given, "parameters").ravel()
    if len(values) != len(names):
        raise BigDMDError(f"parameters must have one number for each of {abridge(names)}, not {len(values)} in all.")
    return values


def describe_values(names: Sequence[str], values: Any) -> str:
    return ", ".join(f"{name}={value:.6g}" for name, value in zip(names, values, strict=True))


def describe_ranges(names: Sequence[str], values: np.ndarray) -> str:
    """The range of each parameter, in words. `values` has a row for each run."""
    ranges = zip(names, values.min(axis=0), values.max(axis=0), strict=True)
    return abridge(f"{name} {low:.6g}" + (f" to {high:.6g}" if high > low else "") for name, low, high in ranges)
