"""The way in: `fit`, and `plan` to see what it would take."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any

from bigdmd.data.snapshots import Snapshots
from bigdmd.docstrings import with_shared_text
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
from bigdmd.selection.pipeline import learn
from bigdmd.selection.scoring.splitting import folds_for


@with_shared_text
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
    output_ridge: float | str | None = None,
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
    """Learn a reduced model from snapshots.

    For measured data, start with `structure="auto"`. It also chooses `delays`, `center`, `scale`, `refine` and the
    `weights` of noisy sensors, which are otherwise off unless given.

    The operators solve a least-squares problem on the lifted matrix Ω, which has the states, the inputs and their
    products in a column for each step. Give `lift_rank`, `lift_tol` or `ridge`, and the fit is *pinned*: it solves
    once, exactly as told. Give none, and it *searches*: it chooses the regularisation, and the rank if that is open
    too, by simulating data that it holds out.

    Parameters
    ----------
    data : Snapshots or Compression
        The training data, with n states and ℓ inputs. A compression is not read again.
    structure : str, default "linear"
        The terms of the model: `"linear"`, `"bilinear"`, `"quadratic"`, `"quadratic-bilinear"` or `"cubic"`.
        `"auto"` chooses among them on held-out data.
    rank : int, optional
        r, the number of reduced states. With neither this nor `rank_tol`, the search chooses, or a pinned fit
        keeps all above the default tolerance.
    rank_tol : float, optional
        In place of `rank`, the cut that sets it, relative to the largest singular value.
    lift_rank : int, optional
        p, the number of singular values of Ω to keep.
    lift_tol : float, optional
        In place of `lift_rank`, the relative cut that sets it. `1e-10` is the estimator of Gosea and Pontes Duff.
    ridge : float, optional
        The Tikhonov regularisation, relative to the largest singular value of Ω.
    prior : "zero" or "identity", optional
        What the ridge draws A toward. By default the search chooses, and a pinned fit takes `"zero"`.
    quadratic_weight, bilinear_weight, input_weight : float, optional
        How much harder the ridge holds that term. By default the search chooses, and a pinned fit takes 1.
    input_scales : sequence of float, optional
        A divisor for each input in Ω, and a last one for the constant. By default a search takes the powers of ten
        that make them alike.
    output_ridge : float or "auto", optional
        A firmer ridge for the outputs that are far noisier than the states. `"auto"` finds one for each from its
        noise. By default the search chooses, and a pinned fit takes none.
    validation : Snapshots, optional
        Data to choose on, in place of held-out parts of `data`. A pinned fit only reports its score on them, at
        `horizon` if given.
    horizon : int, optional
        The steps ahead that the search chooses for. By default as many as the data can be predicted.
    stable : bool, default False
        Let no mode of A grow, in discrete or continuous time.
    delays : int or "auto", optional
        How many earlier snapshots and inputs the model remembers.
    refine : bool, optional
        Go on to minimise the error of simulation, and not only that of one step.
    continuous : bool, default False
        Find the differential equation, in place of a map from step to step. `refine` is then on by default.
    bounded : bool, optional
        Hold the state near the training data, so that no run can blow up. By default on for a searched nonlinear
        model.
    feedthrough : bool, optional
        Whether an input acts within its own sample. By default only `"auto"` tries that.
    B : (n, ℓ) array, optional
        The input matrix, if it is known.
    center : bool, optional
        Subtract the mean over time, and fit a constant term.
    {preprocessing}
    method : str, default "auto"
        `"compressed"` lifts the compressed snapshots, `"direct"` lifts the full ones, and `"auto"` chooses.
    {resources}

    Returns
    -------
    Model
        Its `report` says how it was found, and how good it is on held-out data.

    Raises
    ------
    BigDMDError
        If arguments are invalid or contradict each other, the data are too few or not finite, or the fit needs
        more than `memory` or the free scratch space.

    Warns
    -----
    BigDMDWarning
        If there is reason to distrust the model. `model.report.warnings` keeps the messages.

    Examples
    --------
    {first_example}
    >>> model.A.shape, model.B.shape
    ((4, 4), (4, 1))
    >>> pinned = bigdmd.fit(data, "bilinear", rank=4, lift_tol=1e-10)
    >>> pinned.N.shape
    (4, 4)
    """
    options, resources = Options.among(locals()), resources_among(locals())
    problem = _checked_problem(data, options, client)
    return run_job(functools.partial(_fitted, problem), problem.record.states, resources, heavy=problem.is_heavy)


def _fitted(problem: Problem, job: Job) -> Model:
    problem.reserve(job)
    model = learn(problem.filled(job), job)
    drop_filled(job)
    return model


def plan(data: Snapshots | Compression, structure: str = "linear", rank: int | None = None, **arguments: Any) -> Plan:
    """What `fit` would do and need with the same arguments. It reads no snapshots.

    Parameters
    ----------
    data, structure, rank
        As for `fit`.
    **arguments
        Any other arguments of `fit`.

    Returns
    -------
    Plan

    Raises
    ------
    BigDMDError
        If the arguments are invalid, or do not suit the shapes of the data. Too low a `memory` only shows in the plan.

    Examples
    --------
    >>> bigdmd.plan(data, "quadratic", rank=4).lift_shape
    (43, 200)
    """
    resources = {name: arguments.pop(name) for name in RESOURCES if name in arguments}
    problem = _checked_problem(data, Options(structure=structure, rank=rank, **arguments), resources.get("client"))
    return problem.plan(Job(**job_settings(problem.record.states, resources, heavy=problem.is_heavy)))


def _checked_problem(data: Snapshots | Compression, options: Options, client: Any) -> Problem:
    with called_with(client):  # a lazy B is computed here
        problem = Problem(data, options, client)
    folds_for(problem, problem.record)[0].check_horizon(options.horizon)
    return problem
