"""Exporting a model to .mat and .npz files, to python-control and to opinf."""

from __future__ import annotations

import math
import os
import zipfile
from collections.abc import Sequence
from typing import Any

import numpy as np

from bigdmd.errors import BigDMDError, require, warn
from bigdmd.linalg.blocks import BLOCK_BYTES, split
from bigdmd.linalg.matrix import Filled, Matrix
from bigdmd.model.delays import Delays
from bigdmd.model.frame import weighted
from bigdmd.model.reduced import ReducedModel
from bigdmd.model.stepping import evaluate
from bigdmd.model.terms import (
    BILINEAR,
    CONSTANT,
    CUBIC,
    INPUT,
    LINEAR,
    QUADRATIC,
    Sizes,
    is_linear,
    with_flat_constants,
)
from bigdmd.runtime.folder import PathLike
from bigdmd.runtime.job import Job
from bigdmd.runtime.memory import Size, format_size
from bigdmd.store.publishing import publishing_file

_LARGEST_MAT_VARIABLE = 2**31 - 2**10
_EQUATIONS = (
    "z_next = A z + B u + N kron(u, z) + Q kron(z, z) + G kron(z, z, z) + constant (dz/dt if continuous); "
    "y = C z + D u + F kron(u, z) + K kron(z, z) + L kron(z, z, z) + output_constant; "
    "x = basis z + mean; z = encoder' (x - mean); z0 is the first training state; absent terms are zero"
)
_WITH_DELAYS = (
    "; with delays, c = encoder' (x - mean) and z = stacking [c(k); c(k-1); u(k-1); ...; c(k-delays); u(k-delays); 1], "
    "and each kron takes only the first `recent` rows of z, after u if `driven`"
)
_WITH_HOLD = (
    "; the model is bounded: with h = z[hold_rows] (counted from 0) and d = norm(hold_whitening (h - hold_centre)), "
    "every z on the right is s, which is z with h replaced by hold_centre + (h - hold_centre) / max(d, 1); "
    "if continuous, dz/dt also has -(z - s) / dt"
)
_MOST_OPINF_ENTRIES = 2**25


def write_file(model: ReducedModel, path: PathLike, overwrite: bool, memory: Size | None) -> None:
    suffix = os.path.splitext(path)[1].lower()
    if suffix not in (".mat", ".npz"):
        raise BigDMDError(f"Cannot tell a format from the name {path}. End it in .mat or .npz.")
    _tell_of_feedthrough(model)
    frame, layout = model.frame, model.layout
    small: dict[str, Any] = {
        **with_flat_constants(model.operators),
        "z0": model.training.start,
        "dt": model.dt,
        "continuous": model.continuous,
        "feedthrough": model.feedthrough,
        "structure": model.structure,
        "equations": _EQUATIONS,
        "input_names": np.array(layout.input_names, str),
        "output_names": np.array(layout.output_names, str),
        "variable_names": np.array([variable.name for variable in layout.variables]),
        "variable_sizes": np.array([variable.size for variable in layout.variables]),
        "state_shape": np.array(layout.shape),
    }
    if (delays := frame.delays) is not None:
        small |= {"delays": delays.count, "recent": delays.recent or model.rank, "stacking": _stacking(delays)}
        small["driven"] = model.sizes.driven
        small["equations"] += _WITH_DELAYS
    if (hold := model.hold) is not None:
        small |= {"hold_rows": hold.rows, "hold_centre": hold.centre, "hold_whitening": hold.whitening}
        small["equations"] += _WITH_HOLD
    if layout.missing is not None:
        small["missing"] = layout.missing
    mean = Filled((layout.size, 1), 0) if frame.mean is None else frame.unweighted(frame.mean)
    large = {
        "basis": frame.basis,
        "encoder": weighted(frame.vectors, frame.multiplier),
        "mean": mean,
    }
    job = Job(memory, local=True)
    with publishing_file(path, overwrite) as file:
        (_write_mat if suffix == ".mat" else _write_npz)(file, small, large, job)


def _tell_of_feedthrough(model: ReducedModel) -> None:
    if model.feedthrough:
        warn("The inputs of this model act within their own sample, so drive step k of the export with input k + 1.")


def _tell_of_lost_hold(model: ReducedModel, export: str) -> None:
    if model.hold is not None:
        warn(
            f"{export} cannot keep this model's hold, so it can blow up far from the training data. "
            "to_control(nonlinear=True) and .npz and .mat files keep it."
        )


def _stacking(delays: Delays) -> np.ndarray:
    """The matrix that makes z from [c(k); c(k−1); u(k−1); …; 1], as `Delays.start` does, with u in its own units."""
    size, width = delays.rows_within(delays.count), delays.coordinates
    units = np.eye(size + 1, size)
    earlier = units[:, width:].reshape(size + 1, delays.count, width + len(delays.gains))[:, ::-1]
    images = delays.start(units[:, :width], earlier[..., :width], earlier[..., width:]).T
    # The last of the units is zero, so its image is the offset, which the others hold too.
    return np.column_stack([images[:, :-1] - images[:, -1:], images[:, -1]])


def _write_mat(file: str, small: dict[str, Any], large: dict[str, Matrix], job: Job) -> None:
    from scipy.io import savemat

    size = large["basis"].nbytes
    if size > _LARGEST_MAT_VARIABLE:
        raise BigDMDError(f"The basis takes {format_size(size)}, and a .mat variable at most 2 GB. Export to .npz.")
    job.require(5 * size + large["basis"].overhead, "A .mat file, which is built in memory,", "export to .npz")
    # MATLAB pads the rows of a character matrix, so lists of names go in cell arrays.
    cells = {name: value.astype(object) for name, value in small.items() if name.endswith("_names")}
    with open(file, "wb") as stream:
        savemat(
            stream,
            {**small, **cells, **{name: matrix.load() for name, matrix in large.items()}},
            oned_as="column",
        )


def _write_npz(file: str, small: dict[str, Any], large: dict[str, Matrix], job: Job) -> None:
    job.require(large["basis"].overhead + 4 * min(BLOCK_BYTES, large["basis"].nbytes), "Exporting")
    with zipfile.ZipFile(file, "w") as archive:
        for name, value in small.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, value, allow_pickle=False)
        for name, matrix in large.items():
            shape = matrix.shape[:1] if name == "mean" else matrix.shape
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                header = {"descr": matrix.dtype.str, "fortran_order": False, "shape": shape}
                np.lib.format.write_array_header_1_0(member, header)
                for rows in split(matrix, 0, BLOCK_BYTES // (16 * matrix.shape[1]), within_chunks=True):
                    member.write(matrix[rows, :].load().tobytes())


def _real_only(model: ReducedModel, library: str) -> None:
    if any(operator.dtype.kind == "c" for operator in model.operators.values()):
        raise BigDMDError(f"{library} takes real models only, and this one is complex. Export to .npz or .mat.")


def _signal_names(names: Sequence[str]) -> list[str]:
    """Names that are safe in python-control, which reads a dot as a subsystem and equal names as one signal."""
    found: list[str] = []
    for name in names:
        safe = name.replace(".", "_")
        while safe in found or (safe != name and safe in names):
            safe += "_"
        found.append(safe)
    return found


def to_control(model: ReducedModel, nonlinear: bool | None) -> Any:
    control = require("control", "control", "Export to python-control")
    _real_only(model, "python-control")
    _tell_of_feedthrough(model)
    if nonlinear is False and not is_linear(model.terms):
        raise BigDMDError(f"A {model.structure} model is no linear state-space system. Leave `nonlinear` out.")
    dt = 0 if model.continuous else model.dt
    outputs = model.output_names or [f"z[{index}]" for index in range(model.rank)]
    names = {"inputs": _signal_names(model.input_names), "outputs": _signal_names(outputs)}
    if nonlinear or not is_linear(model.terms):
        return _nonlinear_system(control, model, dt, names)
    _tell_of_lost_hold(model, "A linear state-space system")
    return _state_space(control, model, dt, names)


def _nonlinear_system(control: Any, model: ReducedModel, dt: float, names: dict[str, list[str]]) -> Any:
    rank, inputs, polynomial, hold = model.rank, len(model.input_names), model.polynomial(), model.hold

    def right_side(state: np.ndarray, drive: np.ndarray) -> np.ndarray:
        acting = state if hold is None else hold.held(state)
        return evaluate(*polynomial, np.reshape(drive, (-1, 1))[:inputs], acting[:, None])[:, 0]

    def update(time: float, state: np.ndarray, drive: np.ndarray, params: Any) -> np.ndarray:
        pull = hold.pull(state, model.dt) if hold is not None and model.continuous else 0
        return right_side(state, drive)[:rank] + pull

    def output(time: float, state: np.ndarray, drive: np.ndarray, params: Any) -> np.ndarray:
        return right_side(state, drive)[rank:]

    return control.nlsys(update, output if model.output_names else None, states=rank, dt=dt, **names)


def _state_space(control: Any, model: ReducedModel, dt: float, names: dict[str, list[str]]) -> Any:
    rank, inputs, operators = model.rank, len(model.input_names), model.operators
    a, c = operators["A"], operators.get("C", np.eye(rank))
    b, d = operators.get("B", np.zeros((rank, inputs))), operators.get("D", np.zeros((len(c), inputs)))
    if "constant" in operators:  # one more state, which stays at 1, carries the constants
        a = np.block([[a, operators["constant"]], [np.zeros((1, rank)), 0.0 if model.continuous else 1.0]])
        b = np.vstack([b, np.zeros((1, inputs))])
        c = np.column_stack([c, operators.get("output_constant", np.zeros(len(c)))])
    if not inputs and 1 in (len(a), len(c)):  # python-control cannot hold a matrix of one row and no column
        b, d, names["inputs"] = np.zeros((len(a), 1)), np.zeros((len(c), 1)), ["unused"]
    return control.ss(a, b, c, d, dt, **names)


def to_opinf(model: ReducedModel) -> Any:
    """The model as one of opinf. That has no output equation, so a discrete one carries y_{k−1} as further states."""
    opinf = require("opinf", "opinf", "Export to opinf")
    _real_only(model, "opinf")
    _tell_of_feedthrough(model)
    if model.sizes.driven:
        raise BigDMDError(
            "opinf has no products of inputs, which this model has. Export to .npz or .mat, or use to_control."
        )
    _tell_of_lost_hold(model, "An opinf model")
    rank, operators = model.rank, model.operators
    size = rank + (0 if model.continuous else len(model.output_names))
    kinds = {
        LINEAR: opinf.operators.LinearOperator,
        INPUT: opinf.operators.InputOperator,
        BILINEAR: opinf.operators.StateInputOperator,
        QUADRATIC: opinf.operators.QuadraticOperator,
        CUBIC: opinf.operators.CubicOperator,
        CONSTANT: opinf.operators.ConstantOperator,
    }
    converted = []
    for term in model.terms:
        rows = np.vstack([operators[name] for name in term.operators if name in operators])[:size]
        own, whole = term.extents(model.sizes), term.extents(Sizes(len(model.input_names), size))
        if size * math.prod(whole) > _MOST_OPINF_ENTRIES:
            raise BigDMDError(
                f"opinf would hold the {term.name} term on all {size} states, which is too large. "
                "Export to .npz or .mat, or use to_control."
            )
        padding = [(0, 0), *((0, wanted - have) for have, wanted in zip(own, whole, strict=True))]
        entries = np.pad(rows.reshape(size, *own), padding).reshape(size, -1)
        converted.append(kinds[term](entries[:, 0] if term is CONSTANT else entries))
    return (opinf.models.ContinuousModel if model.continuous else opinf.models.DiscreteModel)(converted)
