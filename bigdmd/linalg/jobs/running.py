"""Starting a job on some data: here or on the cluster, and once more if the cluster turns out not to suit."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

from bigdmd.linalg.arrays.dask_arrays import DaskField
from bigdmd.linalg.jobs.sharing import OnlyOnClient
from bigdmd.linalg.matrix import Dense, Filled, Matrix, leaves
from bigdmd.runtime import cluster
from bigdmd.runtime.folder import Folder, is_url
from bigdmd.runtime.job import Job, OverBudget
from bigdmd.runtime.memory import MB
from bigdmd.runtime.parcels import Inconsistent
from bigdmd.runtime.scratch_folders import given_place
from bigdmd.runtime.worker import BlindWorker

Result = TypeVar("Result")
RESOURCES = ("memory", "client", "threads", "scratch", "storage_options", "seed", "progress")
# Threads are done with less than this before a cluster has been asked what it has.
_WORTH_A_CLUSTER = 32 * MB


def resources_among(arguments: dict[str, Any]) -> dict[str, Any]:
    return {name: arguments[name] for name in RESOURCES if name in arguments}


def run_job(work: Callable[[Job], Result], data: Matrix, resources: dict[str, Any], *, heavy: bool = False) -> Result:
    """Call `work` with a job that has these resources. `heavy` work goes to a cluster even if its data are small."""
    settings = job_settings(data, resources, heavy=heavy)
    tried: set[type] = set()
    while True:
        try:
            with cluster.called_with(resources.get("client")), Job(**settings) as job:
                return work(job)
        except (BlindWorker, Inconsistent, OnlyOnClient, OverBudget) as error:
            changes = _remedy(error, settings)
            if changes is None or type(error) in tried:
                raise
            tried.add(type(error))
            settings |= changes


def _remedy(error: Exception, settings: dict[str, Any]) -> dict[str, Any] | None:
    """The changes to a job's settings with which to try again after this error, or None to give up."""
    if isinstance(error, BlindWorker):  # it joined late
        return {"share_scratch": False}
    if isinstance(error, OnlyOnClient):  # `memory` was meant for the workers
        return {"local": True, "memory": None}
    if isinstance(error, OverBudget):  # a job that was kept local may still fit on a worker, which holds less
        return {"local": False} if settings["local"] and settings.get("memory") else None
    return {}


def job_settings(data: Matrix, resources: dict[str, Any], *, heavy: bool = False) -> dict[str, Any]:
    """The arguments of a `Job`. Small data in memory stay local, and scratch is reached as the data are."""
    has_cluster = cluster.chosen_client(resources.get("client")) is not None
    stays = has_cluster and not heavy and data.nbytes < _WORTH_A_CLUSTER and all(map(_is_only_here, leaves(data)))
    settings = {**resources, "local": stays}
    if settings.get("storage_options") is None:
        settings["storage_options"] = _options_for(given_place(resources.get("scratch")), data)
    return settings


def is_written_here(matrix: Matrix) -> bool:
    """Whether this process should save a matrix itself, since it is small or no worker can read it."""
    return not matrix.portable or matrix.nbytes < _WORTH_A_CLUSTER


def _is_only_here(leaf: Matrix) -> bool:
    return isinstance(leaf, Dense | Filled) or not (leaf.portable or isinstance(leaf, DaskField))


def _options_for(place: Any, data: Matrix) -> dict[str, Any] | None:
    """The storage options for scratch at a URL: those of data in the same kind of store, if there are any."""
    if place is None or not is_url(place):
        return None
    kind = _kind_of_store(Folder(place))
    for leaf in leaves(data):
        array = getattr(leaf, "array", None)
        store = getattr(array, "store", leaf)
        folder = getattr(store, "folder", None)
        if isinstance(folder, Folder) and folder.remote and _kind_of_store(folder) == kind:
            return folder.storage_options
    return None


def _kind_of_store(folder: Folder) -> Any:
    """The class of file system behind a URL, which is the same for s3:// and s3a://."""
    from fsspec.registry import known_implementations

    protocol = folder.path.partition("://")[0]
    return known_implementations.get(protocol, {}).get("class", protocol)
