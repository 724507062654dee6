"""What a walk that outgrew its basis has read, so that the next method need not read it again.

The rows that it took in are made again from its factors, and the strip on which it gave up waits in scratch.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator

import numpy as np

from bigdmd.linalg.matrix import Matrix, Product, join, own_dtype
from bigdmd.linalg.stored import Stored, put_tile
from bigdmd.linalg.tree import Summary
from bigdmd.linalg.walk import unwind
from bigdmd.runtime.job import Job
from bigdmd.runtime.scratch import Scratch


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


def stand_in(matrix: Matrix, root: Summary, task_bytes: int, job: Job, label: str) -> Matrix:
    """The matrix again, to the walk's tolerance. Only what no band has read comes from the matrix itself."""
    width, dtype, scratch = matrix.shape[1], own_dtype(matrix.dtype), job.scratch
    begun = [band for band in _bands(root) if band["rows"] or band["held"]]
    walked = [band for band in begun if band["rows"]]
    ranks = iter(job.map(label, functools.partial(_expand, scratch), walked, task_bytes) if walked else ())
    parts: list[Matrix] = []
    unread = 0
    for band in begun:
        name, held = band["name"], band["held"]
        parts.append(matrix[unread : band["top"], :])
        unread = band["top"] + band["rows"]
        if band["rows"]:
            rank, precise = next(ranks), np.result_type(dtype, float)
            coefficients = Stored(scratch, f"{name}/coefficients", np.cumsum([0, *band["steps"]]), [0, rank], precise)
            parts.append(Product(coefficients, Stored(scratch, f"{name}/basis", [0, rank], [0, width], precise), dtype))
        if held:
            saved = Stored(scratch, f"{name}/held", [0, held["rows"]], held["columns"], dtype)
            parts.append(join([saved, matrix[unread : unread + held["rows"], saved.shape[1] :]], 1))
            unread += held["rows"]
    return join([*parts, matrix[unread:, :]], 0)
