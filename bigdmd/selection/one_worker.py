"""Finishing a fit on one worker of a cluster, where its compression is too small to be worth sharing out.

Led by the client, a search takes dozens of rounds of tasks, and the coefficients and the folds pass through the
client, whose link is often the slowest. Here the compression goes straight to a worker, and only the model comes back.
That worker leads the search, and shares out the scoring of candidates where that repays it.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable

from bigdmd.data.layout import Layout
from bigdmd.fitting.expansion import Expansion
from bigdmd.fitting.planning import Problem
from bigdmd.linalg.factorisation.gram import LeftVectors
from bigdmd.linalg.matrix import Filled, Matrix, in_own_memory
from bigdmd.model.reduced import ReducedModel
from bigdmd.runtime.job import Job, OverBudget
from bigdmd.runtime.memory import MB
from bigdmd.runtime.worker import current_worker, workers_folder

Finish = Callable[[Problem, Expansion, Job], ReducedModel]
# A compression up to this size is quick to move, and small beside a worker's memory.
_MOST_BYTES = 32 * MB


def finished_on_one_worker(finish: Finish, problem: Problem, expansion: Expansion, job: Job) -> ReducedModel | None:
    """What `finish` makes of a compression there. None if there is no cluster, or if the client must lead."""
    needs_raw_data = problem.direct or isinstance(expansion.vectors, LeftVectors)
    needs_more = needs_raw_data or problem.validation is not None or problem.known is not None
    if job.shares_memory or needs_more or not problem.is_quick_to_lift(expansion.rank):
        return None
    outline, matrices = _taken_apart(expansion)
    size = sum(matrix.nbytes for matrix in matrices.values())
    if size > _MOST_BYTES or not all(matrix.portable for matrix in matrices.values()):
        return None
    task = functools.partial(_finish_here, finish, problem.without_data(outline.record), outline, job.ceiling, job.seed)
    # The task is a job of its own, which may use all the room that a worker has.
    (finished,) = job.map("Finding the model", task, [matrices], job.room, planned=True)
    if finished is None:
        return None
    model, warnings = finished
    for message in warnings:
        job.warn(message)
    return _with_geometry(model, expansion.record.layout)


def _taken_apart(expansion: Expansion) -> tuple[Expansion, dict[str, Matrix]]:
    """An outline that is small to send, without values, mesh or coordinates; and the matrices by name."""
    matrices = {}

    def set_aside(matrix: Matrix, name: str) -> Matrix:
        matrices[name] = matrix
        return Filled(matrix.shape, 0, matrix.dtype)

    outline = expansion.with_matrices(set_aside)
    layout = dataclasses.replace(outline.record.layout, coordinates={}, mesh=None)
    return dataclasses.replace(outline, record=outline.record.replace(layout=layout, identify=None)), matrices


def _with_geometry(model: ReducedModel, original: Layout) -> ReducedModel:
    layout = dataclasses.replace(model.frame.layout, coordinates=original.coordinates, mesh=original.mesh)
    return dataclasses.replace(model, frame=dataclasses.replace(model.frame, layout=layout))


class _JobOnOneWorker(Job):
    @functools.cached_property
    def on_all_workers(self) -> Job:
        import distributed

        return Job(self.ceiling, distributed.get_client(), seed=self.seed)


def _finish_here(
    finish: Finish, problem: Problem, outline: Expansion, ceiling: int, seed: int, matrices: dict[str, Matrix]
) -> tuple[ReducedModel, list[str]] | None:
    """The model and its warnings, or None if this worker has too little memory."""
    expansion = outline.with_matrices(lambda _, name: in_own_memory(matrices[name]))
    threads = current_worker().state.nthreads
    try:
        with _JobOnOneWorker(ceiling, False, threads=threads, scratch=workers_folder(), seed=seed) as job:
            problem.reserve(job)
            with job.holding_warnings() as warnings:
                return finish(problem, expansion, job), warnings
    except OverBudget:
        return None
