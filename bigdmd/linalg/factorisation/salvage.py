"""Reusing what a one-read factorisation had read when its rank ran out, so that the next method need not.

The rows that it took in are made again from its factors, and the strip on which it gave up is among its copies.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator

import numpy as np

from bigdmd.linalg.factorisation.request import OPERATIONS_PER_CORE_SECOND
from bigdmd.linalg.factorisation.tree import Summary
from bigdmd.linalg.factorisation.walk import unwind
from bigdmd.linalg.matrix import Matrix, Product, join, own_dtype, working_dtype
from bigdmd.linalg.stored import Stored, put_tile
from bigdmd.runtime.job import Job
from bigdmd.runtime.scratch import Need, Scratch

_WORTH_SECONDS = 1


def _bands(node: Summary) -> Iterator[Summary]:
    if "children" not in node:
        yield node
    for child in node.get("children", ()):
        yield from _bands(child)


def _expand(scratch: Scratch, band: Summary) -> int:
    """Write a band's rows as coefficients and a basis, and return the rank of those."""
    triangle, basis = (scratch.get(f"{band['name']}/factor/{part}") for part in ("triangle", "rows"))
    put_tile(scratch, f"{band['name']}/basis", 0, 0, basis)
    for top, block in unwind(scratch, band, triangle):
        put_tile(scratch, f"{band['name']}/coefficients", top, 0, block)
    return len(basis)


def _expand_needs(band: Summary) -> list[Need]:
    return [Need(f"{band['name']}/factor"), Need(f"{band['name']}/steps")]


def stand_in(matrix: Matrix, root: Summary, task_bytes: int, job: Job, label: str) -> Matrix:
    """The matrix rebuilt from the factors of the bands, to their tolerance. Only unread rows come from the source."""
    width, dtype, scratch = matrix.shape[1], own_dtype(matrix.dtype), job.scratch
    walked = [band for band in _bands(root) if band["rows"]]
    if not walked:
        return matrix
    ranks = job.map(label, functools.partial(_expand, scratch), walked, task_bytes, needs=_expand_needs)
    parts: list[Matrix] = []
    unread, precise = 0, working_dtype(dtype)
    for band, rank in zip(walked, ranks, strict=True):
        name, edges = band["name"], np.cumsum([0, *band["steps"]])
        coefficients = Stored(scratch, f"{name}/coefficients", edges, [0, rank], precise)
        basis = Stored(scratch, f"{name}/basis", [0, rank], [0, width], precise)
        parts += [matrix[unread : band["top"], :], Product(coefficients, basis, dtype)]
        unread = band["top"] + band["rows"]
    return join([*parts, matrix[unread:, :]], 0)


def is_slow(matrix: Matrix, root: Summary, directions: int, job: Job) -> bool:
    """Whether a second fetch is worth avoiding: the data are remote, or reading took longer than the arithmetic."""
    pace = min((pace for band in _bands(root) for pace in band["paces"]), default=0.0)
    arithmetic = 2 * directions / OPERATIONS_PER_CORE_SECOND
    return matrix.remote or (pace > arithmetic and pace * math.prod(matrix.shape) / job.workers > _WORTH_SECONDS)
