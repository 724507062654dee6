"""One full-size state that a user gives, such as `x0`, in the order of a model's."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from bigdmd.data.alignment import Comparing
from bigdmd.data.layout import Layout, Variable
from bigdmd.data.roles.labels import trajectory_of
from bigdmd.data.trajectory import Trajectory
from bigdmd.errors import BigDMDError
from bigdmd.formats.in_memory import entry_of, is_pandas, name_of
from bigdmd.linalg.arrays.conversion import in_memory
from bigdmd.linalg.finite import Finite
from bigdmd.linalg.matrix import Dense, Elementwise, Matrix, join


def state_from(given: Any, layout: Layout, name: str = "x0") -> Matrix:
    """A user's state as one column in the layout's order. Masked points read as zero, and any other NaN raises."""
    state = in_order(given, layout, name)
    if layout.missing is not None:
        state = Elementwise(_zero_where, state, Dense(layout.missing[:, None]))
    return Finite(state, lambda row, _, value: f"{name} holds {value} in {layout.describe_row(row)}. Replace it.")


def _zero_where(block: np.ndarray, missing: np.ndarray) -> np.ndarray:
    return np.where(missing, 0, block)


def in_order(given: Any, layout: Layout, name: str) -> Matrix:
    """A user's state as one column in the layout's order, unchecked. `name` is the argument's, for messages.

    It may be an array of the field's shape, a flat array, a mapping of the variables by name, or a `Trajectory` of one
    snapshot.
    """
    if isinstance(given, Trajectory):
        return _arranged(given, layout, name)
    if is_pandas(given) and given.ndim == 2 and len(given) == 1:
        given = given.iloc[0]
    names = [variable.name for variable in layout.variables]
    if is_pandas(given) and set(names) <= set(map(str, given.keys())):
        given = dict(given.items())
    if not isinstance(given, Mapping):
        return _field(given, layout, name)
    given = {str(key): value for key, value in given.items()}
    if absent := [each for each in names if each not in given]:
        raise BigDMDError(f"{name} lacks the variable {absent[0]!r}.")
    return join([_field(given[each.name], layout_of(each, layout), name) for each in layout.variables], 0)


def layout_of(variable: Variable, layout: Layout) -> Layout:
    """The layout of a state that has only this one of the variables."""
    return dataclasses.replace(layout, variables=(variable,))


def _field(given: Any, layout: Layout, name: str) -> Matrix:
    entry = entry_of(in_memory(given), name)
    extents, wanted = ([size for size in shape if size != 1] for shape in (entry.shape, layout.shape))
    labelled = entry.dims is not None and sorted(extents) == sorted(wanted)
    if not labelled and extents not in (wanted, [layout.size]):
        raise BigDMDError(f"{name} must be one full-size state, of shape {layout.shape}, not {entry.shape}.")
    own_name = "states"
    if len(layout.variables) == 1:
        label = None if is_pandas(given) else name_of(given)
        own_name = label or layout.variables[0].name
    run = trajectory_of({own_name: (dataclasses.replace(entry, context={}), None)})
    return run.states if entry.dims is None else _arranged(run, layout, name)


def _arranged(run: Trajectory, layout: Layout, name: str) -> Matrix:
    if run.states.shape != (layout.size, 1):
        shape = run.variables[0].shape if len(run.variables) == 1 else run.states.shape[:1]
        raise BigDMDError(f"{name} must be one full-size state, of shape {layout.shape}, not {shape}.")
    arrange = Comparing(name, "the model").arrangement(run, layout)
    return run.states if arrange is None else arrange(run.states)


def input_matrix_from(given: Any, layout: Layout) -> Matrix:
    """A user's input matrix B as (n, ℓ), from an array with the inputs last or a mapping of them by name."""
    names = layout.input_names
    if not names:
        raise BigDMDError("B says how the inputs act, and these data have none. Give inputs, or leave B out.")
    if isinstance(given, Mapping) or (is_pandas(given) and given.ndim == 2 and set(names) <= set(given.columns)):
        if absent := [name for name in names if name not in given]:
            raise BigDMDError(f"B lacks the input {absent[0]!r}.")
        columns = [given[name] for name in names]
    else:
        array: Any = given if hasattr(given, "shape") else np.asarray(given)
        if len(names) == 1 and math.prod(array.shape) == layout.size and not (is_pandas(array) and array.ndim == 2):
            columns = [array]
        elif math.prod(array.shape) == layout.size * len(names) and array.shape[-1] == len(names):
            columns = [array.iloc[:, j] if is_pandas(array) else array[..., j] for j in range(len(names))]
        else:
            raise BigDMDError(f"B must have the shape ({layout.size}, {len(names)}), not {array.shape}.")
    return join([state_from(column, layout, "B") for column in columns], 1)
