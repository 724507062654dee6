"""The leading singular triplets of a tall matrix A that has no small rank, in two reads.

The first makes a sketch, whose right vectors W are nearly A's. The second makes Y = A W and Yᴴ A. With Q
an orthonormal basis of Y, that gives Qᴴ A, and its SVD ends the job. Scaled by the sketch's singular values,
Y is so well conditioned that its Gram matrix gives Q safely, however far the values of A fall.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from typing import Any

import numpy as np

from bigdmd.errors import BigDMDError
from bigdmd.linalg.factorisation.grid import Grid, plan_grid
from bigdmd.linalg.factorisation.householder import dense_svd, norm
from bigdmd.linalg.factorisation.leftover import (
    PROBES,
    Leftover,
    checked_by_probes,
    random_combinations,
    shares_in,
    watched_rows,
)
from bigdmd.linalg.factorisation.one_read import VALUE_ERROR, Factorization, Unfinished
from bigdmd.linalg.factorisation.projection import Projection, projection_traffic
from bigdmd.linalg.factorisation.request import Request
from bigdmd.linalg.factorisation.sketch import Directions, SketchPlan, leading_directions, make_sketch, outside_probes
from bigdmd.linalg.factorisation.sums import Total
from bigdmd.linalg.factorisation.tiling import factor_bytes
from bigdmd.linalg.matrix import Dense, Elementwise, Matrix, Product, adjoint, own_dtype, working_dtype
from bigdmd.linalg.stored import Stored, put_tile
from bigdmd.runtime.job import Job
from bigdmd.runtime.scratch import Need

# Under this many multiplications, neither fewer directions nor single precision would save noticeable time.
_WORTH_SAVING = 1e10
# The second read carries at least two steps of directions more than are needed, and the last step is not kept.
_STEP = 8
# More directions are taken if the last singular value that matters is expected to be off by more than this.
_EXPECTED_ERROR = 0.6 * VALUE_ERROR
# Single precision serves if the weakest direction is this far above its rounding, and squares are in its range.
_SINGLE_FLOOR, _SINGLE_RANGE = 1e-4, (1e-12, 1e12)
# ‖A‖² − ‖Z‖² is used only if it is so many times the rounding of either, and probes otherwise.
_RESOLVED = {4: 100, 8: 1e4}
# Of Y's Gram matrix, whose other eigenvalues are near 1.
_DEPENDENT = 1e-8


def two_reads(unfinished: Unfinished, request: Request, job: Job, name: str, label: str) -> Factorization:
    matrix, scratch = unfinished.matrix, job.scratch
    setting = scratch.recall(f"{name}/setting")
    if setting is None:
        setting = _first_read(unfinished, request, job, name, f"{label}, first read")
        scratch.note(f"{name}/setting", setting)
        scratch.drop(f"{name}/sketch")
    count, tiling = setting["count"], unfinished.tiling
    watched = tuple(watched_rows(matrix.shape[0]))
    projection = Projection(
        scratch, name, kept=count, reflect=True, weigh=not setting["probed"], probes=PROBES, watched=watched
    )
    grid = Grid(*setting["grid"]) if setting["grid"] else None
    sums = projection.run(
        matrix, tiling, count + setting["probes"], setting["dtype"], job, f"{label}, second read", grid
    )
    finish = functools.partial(_decompose, sums, {**setting, "grid": None}, request.cut, name)
    sample = [Need(f"{name}/sketch-sample")]
    (result,) = job.map(label, finish, [None], _basis_bytes(matrix, count), planned=True, needs=lambda _: sample)
    scratch.note(
        f"{name}/result",
        {**setting, **result, "watched": len(watched), "edges": tiling.strips, "width": matrix.shape[1]},
    )
    scratch.drop(f"{name}/sums")
    found = recall_two_reads(job, name)
    assert found is not None
    return found


def recall_two_reads(job: Job, name: str) -> Factorization | None:
    """The factorisation of this name in scratch, if this job or an unfinished one has made it."""
    scratch = job.scratch
    if (result := scratch.recall(f"{name}/result")) is None:
        return None
    values, kept, width = np.array(result["values"]), result["kept"], result["width"]
    columns = result["count"] + PROBES + (not result["probed"])
    image = Stored(scratch, f"{name}/image", result["edges"], [0, columns], result["dtype"])
    left = Product(image, Dense(scratch.get(f"{name}/mixing")))
    right = Stored(scratch, f"{name}/right", [0, width], [0, kept], left.dtype)
    found = Factorization(left, values[:kept], right.T, values[kept:], result["missed"], 2, result["accurate"])
    by_column = Stored(scratch, f"{name}/leftover", [0, width], [0, PROBES + 1], left.dtype)
    row_sample, column_sample = by_column[:, :PROBES], Product(image, Dense(scratch.get(f"{name}/leftover-mixing")))
    row_shares, column_shares = shares_in(column_sample, found.error), shares_in(row_sample, found.error)
    if not result["probed"]:
        row_shares = checked_by_probes(_row_shares(image, found), row_shares)
    return dataclasses.replace(
        found,
        leftover=Leftover(row_sample.T, row_shares, found.error),
        leftover_transposed=Leftover(
            column_sample.T, checked_by_probes(by_column[:, PROBES:], column_shares), found.error
        ),
        watched=Stored(scratch, f"{name}/watched", [0, width], [0, result["watched"]], result["dtype"]).T,
    )


def _row_shares(image: Matrix, found: Factorization) -> Matrix:
    """Each row's share of the residual: its squared norm, which ends the image, less that of its row of U Σ."""
    held = shares_in(Product(found.left, Dense(np.diag(found.values))), found.error)
    return Elementwise(np.subtract, shares_in(image[:, -1:], found.error), held)


def _basis_bytes(matrix: Matrix, count: int) -> int:
    return factor_bytes(matrix.shape[1], count, working_dtype(matrix.dtype).itemsize)


def _first_read(unfinished: Unfinished, request: Request, job: Job, name: str, label: str) -> dict[str, Any]:
    """Sketch the matrix, and leave its leading directions in scratch. Returns the settings of the second read."""
    matrix, planned = unfinished.stand_in, job.scratch.recall(f"{name}/sketch/plan")
    if planned:
        plan, grid = SketchPlan(**planned["sketch"]), Grid(*planned["grid"])
    else:
        plan = SketchPlan.of(matrix, request.limit, job)
        traffic = plan.traffic(matrix)
        if unfinished.slow:  # both reads take one grid, so that each task of the second finds its copy
            traffic += projection_traffic(_usual_count(request) + PROBES, _single(matrix.dtype))
        grid = plan_grid(matrix, unfinished.tiling.strips, traffic, job)
    job.scratch.note(f"{name}/sketch/plan", {"sketch": dataclasses.asdict(plan), "grid": grid})
    sketch = make_sketch(matrix, plan, grid, unfinished.matrix.copies, job, f"{name}/sketch", label)
    large = math.prod(unfinished.matrix.shape) * request.limit > _WORTH_SAVING
    sketch_bytes = plan.height * matrix.shape[1] * own_dtype(matrix.dtype).itemsize
    more = _basis_bytes(matrix, request.widest) - _basis_bytes(matrix, request.limit)
    widest = request.widest if job.fits(unfinished.tiling.task_bytes + more) else request.limit
    task_bytes = sketch_bytes + _basis_bytes(matrix, widest)
    choose = functools.partial(_choose_directions, sketch, request, widest, large, job.seed, name)
    (setting,) = job.map(label, choose, [None], task_bytes, planned=True)
    return {**setting, "grid": grid if unfinished.slow else None}


def _single(dtype: np.dtype) -> np.dtype:
    return np.dtype(np.complex64 if dtype.kind == "c" else np.float32)


def _needed(request: Request) -> int:
    return min(request.needed or request.limit, request.rank or request.limit)


def _usual_count(request: Request) -> int:
    """The directions that are tried first for large data."""
    return min(request.limit, 2 * _needed(request) + 2 * _STEP)


def _choose_directions(
    total: Total, request: Request, widest: int, large: bool, seed: int, name: str, _: None
) -> dict[str, Any]:
    """Store the scaled directions W and the probes for the second read, and return that read's settings."""
    sketch = total["sketch"]
    if not np.isfinite(sketch).all():
        raise BigDMDError("The values are so large that their sums overflow. Rescale the data.")
    found, count = _enough_directions(sketch, request, widest, large, seed)
    most = min(request.rank or request.limit, count - _STEP if request.needed and large else count)
    values = found.values[:count]
    values = values[values > request.tolerance / 8 * values[0]]
    vectors, remainder = found.vectors[:, : len(values)], math.hypot(found.remainder, norm(found.values[count:]))
    in_range = _SINGLE_RANGE[0] < values[0] < _SINGLE_RANGE[1]
    dtype = vectors.dtype
    if large and in_range and values[-1] > _SINGLE_FLOOR * values[0]:
        dtype = _single(dtype)
    real = np.finfo(dtype)
    probed = not in_range or (remainder / norm(values)) ** 2 < _RESOLVED[real.bits // 8] * real.eps
    probes = outside_probes(vectors, seed) if probed else outside_probes(vectors, seed, PROBES)
    directions = np.hstack([vectors / values, probes / values[-1]])
    combining = random_combinations(np.ones(len(sketch)), seed).T.astype(sketch.dtype)
    shares = _column_shares(sketch, vectors[:, :most] * values[:most], values[0])
    total.scratch.put(f"{name}/sketch-sample", np.vstack([combining @ sketch, shares]))
    total.scratch.put(f"{name}/directions", np.ascontiguousarray(directions, dtype))
    doubtful = (number for number in range(1, len(values) + 1) if found.value_error(number, count) > VALUE_ERROR)
    return {
        "accurate": next(doubtful, len(values) + 1) - 1,
        "count": len(values),
        "most": most,
        "dtype": dtype.str,
        "probed": bool(probed),
        "probes": probes.shape[1],
        "unit": float(values[-1]),
    }


def _column_shares(sketch: np.ndarray, held: np.ndarray, unit: float) -> np.ndarray:
    """Each column's share of what some directions leave of the sketch. `held` is them times their singular values."""
    squares = sum(np.sum(np.abs(rows / unit) ** 2, axis=0, dtype=float) for rows in np.array_split(sketch, _STEP))
    left = np.maximum(squares - np.sum(np.abs(held / unit) ** 2, axis=1), 0)
    return np.asarray(left / (left.sum() or 1))


def _enough_directions(
    sketch: np.ndarray, request: Request, widest: int, large: bool, seed: int
) -> tuple[Directions, int]:
    """The sketch's leading directions, and how many of them make the values that matter accurate."""
    needed, found = _needed(request), None
    count = _usual_count(request) if large else request.limit
    while True:
        found = leading_directions(sketch, count, needed, seed, found)
        fewer = range(needed + 2 * _STEP, count, _STEP) if large else ()
        for enough in (*fewer, count):
            if found.value_error(needed, enough) <= _EXPECTED_ERROR:
                return found, enough
        if count >= widest:
            return found, count
        near = found.value_error(needed, count) < 4 * _EXPECTED_ERROR
        count = min(widest, 3 * count // 2) if near else widest


def _decompose(sums: Total, setting: dict[str, Any], cut: float, name: str, _: None) -> dict[str, Any]:
    """Take the SVD of Qᴴ A from the second read's sums, and store the factors and a sample of the residual."""
    scratch, count, gram = sums.scratch, setting["count"], sums["gram"]
    sizes, turn = np.linalg.eigh(gram[:count, :count])
    independent = sizes > _DEPENDENT * sizes[-1]
    to_basis = turn[:, independent] / np.sqrt(sizes[independent])
    reflected, watched = np.split(sums["reflected"], [count])
    left, values, right = dense_svd(adjoint(to_basis) @ reflected)
    put_tile(scratch, f"{name}/watched", 0, 0, watched.T)
    if setting["probed"]:
        # Of the probes' image, what the basis does not hold.
        held = norm(adjoint(to_basis) @ gram[:count, count:])
        missed = setting["unit"] * math.sqrt(max(0.0, np.trace(gram[count:, count:]).real - held**2))
    else:
        missed = math.sqrt(max(0.0, sums["squares"].sum() - norm(values) ** 2))
    kept = int(np.sum(values[: setting["most"]] > cut * values[0]))
    unused = (0, int(not setting["probed"])), (0, 0)  # the image then ends with the norms of A's rows
    to_left = np.pad(to_basis @ left, ((0, PROBES), (0, 0)))
    scratch.put(f"{name}/mixing", np.pad(to_left[:, :kept], unused))
    put_tile(scratch, f"{name}/right", 0, 0, right[:kept].T)
    columns = to_left[:, kept:] @ random_combinations(values[kept:], 0) + _missed_columns(gram, to_basis, missed)
    scratch.put(f"{name}/leftover-mixing", np.pad(columns, unused))
    sample, shares = np.split(scratch.get(f"{name}/sketch-sample"), [PROBES])
    rows = _outside(sample, right[:kept], math.hypot(missed, norm(values[kept:])))
    put_tile(scratch, f"{name}/leftover", 0, 0, np.vstack([rows, shares]).T)
    return {"values": values.tolist(), "kept": kept, "missed": missed}


def _missed_columns(gram: np.ndarray, to_basis: np.ndarray, missed: float) -> np.ndarray:
    """The combinations of the stored image that are the probes' part outside the basis, with the norm `missed`."""
    count = len(to_basis)
    probes = slice(count, count + PROBES)
    held = adjoint(to_basis) @ gram[:count, probes]
    size = math.sqrt(max(0.0, np.trace(gram[probes, probes]).real - norm(held) ** 2))
    return np.vstack([-to_basis @ held, np.eye(PROBES)]) * (missed / size if size else 0.0)


def _outside(rows: np.ndarray, right: np.ndarray, size: float) -> np.ndarray:
    """The part of some rows that is orthogonal to the orthonormal rows `right`, scaled to this norm."""
    rows = rows - rows @ adjoint(right) @ right
    return np.asarray(rows / (norm(rows) or 1) * size)
