"""The way in: `fit`, and `plan` to see what it would take."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any

from bigdmd.data.snapshots import Snapshots
from bigdmd.filling.stage import drop_filled
from bigdmd.fitting.compression import Compression
from bigdmd.fitting.options import Options
from bigdmd.fitting.planning import Plan, Problem
from bigdmd.linalg.jobs.running import RESOURCES, job_settings, resources_among, run_job
from bigdmd.model.model import Model
from bigdmd.runtime.cluster import called_with
from bigdmd.runtime.folder import PathLike
from bigdmd.runtime.job import Job
from bigdmd.runtime.memory import Size
from bigdmd.selection.pipeline import Pipeline, folds_for


def fit(
    data: Snapshots | Compression,
    structure: str = "linear",
    rank: int | None = None,
    *,
    rank_tol: float | None = None,
    lift_rank: int | None = None,
    lift_tol: float | None = None,
    ridge: float | None = None,
    prior: str | None = None,
    quadratic_weight: float | None = None,
    bilinear_weight: float | None = None,
    input_weight: float | None = None,
    input_scales: Sequence[float] | None = None,
    validation: Snapshots | None = None,
    horizon: int | None = None,
    stable: bool = False,
    delays: int | str | None = None,
    refine: bool | None = None,
    continuous: bool = False,
    bounded: bool | None = None,
    feedthrough: bool | None = None,
    B: Any = None,
    center: bool | None = None,
    scale: Any = None,
    weights: Any = None,
    fill: bool = False,
    method: str = "auto",
    state_rank: int | None = None,
    memory: Size | None = None,
    client: Any = None,
    threads: int | None = None,
    scratch: PathLike | None = None,
    storage_options: dict[str, Any] | None = None,
    seed: int = 0,
    progress: bool = False,
) -> Model:
    """Learn a "linear", "bilinear", "quadratic", "quadratic-bilinear" or "cubic" model of `rank` states.

    For measured data, start with `structure="auto"`. It also chooses `delays`, `center`, `scale` and `refine`, which
    are otherwise off unless given.

    Give `lift_rank`, `lift_tol` or `ridge`, and it solves once, exactly as told: `lift_tol=1e-10` is the
    estimator of Gosea and Pontes Duff. Give none, and it chooses the regularisation, and the rank if that is
    open too, by simulating data that it holds out, or `validation`. Those runs are `horizon` steps long; by
    default, as long as the data can be predicted. A nonlinear model that was chosen so is `bounded`: no run of it
    can blow up.

    `fill=True` fills the values that are missing here and there, and reports the error of that.

    `memory` is a ceiling on the peak resident memory of this process, or of each worker of `client`.
    docs/reference.md describes every argument.
    """
    options, resources = Options.among(locals()), resources_among(locals())
    problem = _checked_problem(data, options, client)
    return run_job(functools.partial(_fitted, problem), problem.record.states, resources, heavy=problem.is_heavy)


def _fitted(problem: Problem, job: Job) -> Model:
    remedy = "use method='compressed'" if problem.direct else "lower `state_rank`"
    job.require(problem.least_task_bytes(job), "This fit", remedy)
    task_bytes, scratch_bytes = problem.needs(job)
    stage, remote = problem.stage, problem.record.states.remote
    job.reserve_scratch(scratch_bytes, task_bytes, lambda: stage.identify(job) if stage else None, remote=remote)
    model = Pipeline(problem.filled(job), job).run()
    drop_filled(job)
    return model


def plan(data: Snapshots | Compression, structure: str = "linear", rank: int | None = None, **arguments: Any) -> Plan:
    """What `fit` would do and need with the same arguments. It reads no snapshots."""
    resources = {name: arguments.pop(name) for name in RESOURCES if name in arguments}
    problem = _checked_problem(data, Options(structure=structure, rank=rank, **arguments), resources.get("client"))
    return problem.plan(Job(**job_settings(problem.record.states, resources, heavy=problem.is_heavy)))


def _checked_problem(data: Snapshots | Compression, options: Options, client: Any) -> Problem:
    with called_with(client):  # a lazy B is computed here
        problem = Problem(data, options, client)
    folds_for(problem, problem.record)[0].check_horizon(options.horizon)
    return problem
