"""One job's resources. Stages ask it what fits, and hand it their tasks."""

from __future__ import annotations

import contextlib
import functools
import math
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from bigdmd import checks, version
from bigdmd.errors import BigDMDError, Unavailable, warn
from bigdmd.runtime import cluster
from bigdmd.runtime.blas import blas_threads
from bigdmd.runtime.dispatch import Dispatch
from bigdmd.runtime.folder import Folder, PathLike
from bigdmd.runtime.graphs import Stage
from bigdmd.runtime.held import HeldScratch
from bigdmd.runtime.memory import (
    MB,
    RESERVE,
    THREAD_RESERVE,
    Size,
    default_ceiling,
    format_size,
    parse_size,
    release_freed,
    release_if_tight,
    resident,
)
from bigdmd.runtime.nearby import Nearby
from bigdmd.runtime.progress import counting
from bigdmd.runtime.scratch import DiskScratch, Identity, RemoteScratch, Scratch
from bigdmd.runtime.scratch_folders import given_place, local_root, scratch_root
from bigdmd.runtime.task import MOST_SPARE_BYTES, Task
from bigdmd.runtime.threads import ThreadedRun, compute_on_threads, usual_threads
from bigdmd.runtime.worker import (
    BlindWorker,
    Demands,
    SharedPlace,
    UnfitWorker,
    call_within,
    current_worker,
    hosted_ceiling,
    this_process,
)

# On a cluster the work is cut for at least so many threads, so that workers that join late find some.
_FEWEST_CLUSTER_THREADS = 8
# This is compared with a plan's upper bound, of which data of low rank use a small part.
_MOST_SCRATCH_IN_MEMORY = 512 * MB
_PARCEL_BYTES = (4 * MB, 128 * MB)
# On smaller tasks the threads of NumPy's and SciPy's BLAS spend longer waiting for each other than working.
_WORTH_BLAS_THREADS, _WORTH_BLAS_MULTIPLICATIONS = 100 * MB, 1e9


class OverBudget(BigDMDError):
    """The job needs more memory than its ceiling allows."""


class Job:
    """A memory ceiling, threads or a cluster, scratch space, and the warnings so far.

    `room` is what the tasks of one process may use together, and `shares_memory` says whether this process runs some.
    With `local` it leaves a cluster unused, and without `share_scratch` it does not try whether the workers see its
    scratch folder.
    """

    def __init__(
        self,
        memory: Size | None = None,
        client: Any = None,
        *,
        threads: int | None = None,
        scratch: PathLike | None = None,
        storage_options: dict[str, Any] | None = None,
        seed: int = 0,
        progress: bool = False,
        local: bool = False,
        share_scratch: bool = True,
    ) -> None:
        self.seed = checks.whole("seed", seed, 0)
        self.progress = progress
        self.warnings: list[str] = []
        self._held_back: list[str] | None = None
        self.scratch = Scratch()
        self._scratch_place, self._storage_options = given_place(scratch), storage_options
        self._share_scratch = share_scratch
        self.client = None if local else cluster.chosen_client(client)
        self._beside_a_cluster = self.client is None and cluster.chosen_client(client or None) is not None
        self.nearby = Nearby(self.client, self._scratch_place)
        # A job inside another's task has that one thread, and its part of the worker's memory.
        hosted = current_worker() if self.client is None else None
        if threads is None:
            threads = 1 if hosted else usual_threads()
        self.cores = checks.whole("threads", threads)
        self._blas_limit = blas_threads(1)

        asked = None if memory is None else parse_size(memory)
        self.ceiling = asked or (hosted_ceiling(hosted) if hosted else default_ceiling())
        if asked:
            import scipy.linalg  # noqa: F401  (counted now, since the tasks will load it)

            release_freed()
        self.room = self.ceiling - resident() - RESERVE
        self._local_ceiling, self.shares_memory = self.ceiling, True
        self.threads = self.workers = self.cores
        self._demands = Demands(version.VERSION, asked)
        if self.client is not None:
            self._survey_cluster(self.client)

    def _survey_cluster(self, client: Any) -> None:
        """Take the threads, the room and the ceiling from the workers.

        The ceiling holds for each worker process. The client may use what its machine has free, unless workers run in
        its process.
        """
        found = cluster.survey(client, self._demands, self.tell)
        self.threads = max(each.threads for each in found)
        present = sum(each.threads for each in found)
        on_their_way = max(0, cluster.planned_workers(client) - len(client.nthreads()))
        self.workers = max(present + on_their_way * min(each.threads for each in found), _FEWEST_CLUSTER_THREADS)
        self.room, self.ceiling = min((each.room, each.ceiling) for each in found)
        self.shares_memory = this_process() in (each.process for each in found)
        self._local_ceiling = self.ceiling if self.shares_memory else default_ceiling()

    def __enter__(self) -> Job:
        self._blas_limit.__enter__()
        return self

    def __exit__(self, kind: Any, error: BaseException | None, traceback: Any) -> None:
        self._blas_limit.__exit__(None, None, None)
        for place in self._demands.places:
            with contextlib.suppress(OSError, BigDMDError):  # the error that ended the job matters more
                self.unshare(place.folder)
        self.nearby.release()
        self.scratch.close()
        if error is not None:
            # Bad data or a full disk would fail again; an interruption, an outage or a tight ceiling need not.
            may_pass = isinstance(error, OverBudget | Unavailable | UnfitWorker) or not isinstance(error, BigDMDError)
            self.scratch.abandon(keep=may_pass and not isinstance(error, BlindWorker))  # that job starts over

    def share(self, folder: Folder) -> list[str]:
        """Have every worker, also one that joins later, prove that it sees a folder. Returns those that do not."""
        place = SharedPlace.marked(folder)
        self._demands = self._demands.with_places([*self._demands.places, place])
        return cluster.blind_workers(self.client, place)

    def unshare(self, folder: Folder) -> None:
        for place in self._demands.places:
            if place.folder is folder:
                others = [other for other in self._demands.places if other is not place]
                self._demands = self._demands.with_places(others)
                place.unmark()

    def warn(self, message: str) -> None:
        if self._held_back is not None:
            self._held_back.append(message)
        elif message not in self.warnings:
            self.warnings.append(message)
            warn(message)

    @contextlib.contextmanager
    def holding_warnings(self) -> Iterator[list[str]]:
        """Collect the block's warnings in the list that is yielded, and issue none: its result may not be used."""
        outer, self._held_back = self._held_back, []
        try:
            yield self._held_back
        finally:
            self._held_back = outer

    def fits(self, task_bytes: float) -> bool:
        return task_bytes <= self.room - THREAD_RESERVE

    def ceiling_for(self, task_bytes: float) -> int:
        """The lowest ceiling under which a task of this size runs, with a margin for the next start-up."""
        return int(self.ceiling - self.room + task_bytes + THREAD_RESERVE + 8 * MB)

    def require(self, task_bytes: float, what: str, remedy: str = "") -> None:
        """Raise OverBudget unless a task of this size fits under the ceiling. `what` names it in the message."""
        if not self.fits(task_bytes):
            raise OverBudget(
                f"{what} needs {format_size(self.ceiling_for(task_bytes))} of memory, and the ceiling is "
                f"{format_size(self.ceiling)}. The process itself takes {format_size(self.ceiling - self.room)} "
                f"of that. Raise `memory`{f', or {remedy}' if remedy else ''}."
            )

    def require_here(self, size: float, what: str, remedy: str = "") -> None:
        """Raise OverBudget unless `size` bytes fit in this process, which on a cluster is the client."""
        if self.shares_memory:
            self.require(size, what, remedy)
        elif size > (free := self._local_ceiling - resident()):
            raise OverBudget(f"{what} needs {format_size(size)} on the client, which has {format_size(free)} free.")

    def claim_here(self, size: float, *, beside: float = 0) -> bool:
        """Set `size` bytes of this process aside for something optional. False if `beside` more would not fit too."""
        if self._local_ceiling - resident() - RESERVE - THREAD_RESERVE < size + beside:
            return False
        if self.shares_memory:
            self.room -= int(size)
        return True

    def slots(self, task_bytes: float) -> int:
        """How many tasks of this size one process may run at once."""
        return int(max(1, min(self.threads, self.room // (task_bytes + THREAD_RESERVE))))

    def reserve_scratch(
        self,
        size: float,
        task_bytes: float = 0,
        identify: Callable[[], Identity | None] | None = None,
        *,
        remote: bool = False,
    ) -> None:
        """Find `size` bytes of scratch: in memory if that is little, otherwise on disk.

        `identify` gives the identity by which a rerun finds unfinished work. Work on `remote` data is always worth
        resuming, so it never stays in memory.
        """
        self.nearby.reserved = size
        spare = (self.room - self.threads * (task_bytes + THREAD_RESERVE)) / 2
        small = not remote and size <= min(_MOST_SCRATCH_IN_MEMORY, spare)
        if self.client is None and self._scratch_place is None and small:
            self.room -= int(size)
            return
        may_use_folder = self._share_scratch or self.client is None
        if not (may_use_folder and self._use_folder(size, identify)):
            self._let_dask_hold(self.room - task_bytes - THREAD_RESERVE)

    def _use_folder(self, size: float, identify: Callable[[], Identity | None] | None) -> bool:
        """Put the scratch in a folder. Returns False, and leaves no scratch, if some worker cannot see that."""
        root = scratch_root(self._scratch_place, self._storage_options)
        self.scratch = files = RemoteScratch(root) if root.remote else DiskScratch(root, identify and identify())
        resumed = isinstance(files, DiskScratch) and files.resumed
        if self.client is not None and self.share(files.folder):
            self.unshare(files.folder)
            files.close()
            files.abandon(keep=resumed)
            self.scratch = Scratch()
            return False
        files.shared, files.private = self.client is not None, self._beside_a_cluster
        if resumed:
            self.tell(f"Resuming from the finished work in {files.folder}")
        else:
            _require_disk(root, size)
        return True

    def _let_dask_hold(self, spare: float) -> None:
        """Keep the scratch on the workers' own disks, as parcels that dask holds.

        `spare` is the memory beside a task. It limits a parcel's size, as a worker may send one while it receives
        another.
        """
        if self._scratch_place is not None:
            self.warn(
                f"Not every worker sees the scratch folder {self._scratch_place}, so each uses its own disk, and this "
                "job cannot be resumed. Mount the folder on all, or leave `scratch` out."
            )
        self.nearby.reserved *= self.threads / self.workers
        smallest, largest = _PARCEL_BYTES
        parcel = int(max(smallest, min(largest, self.room / 8, spare / 2)))
        self.room -= int(max(0, min(2 * parcel, spare)))
        self.scratch = HeldScratch(self.client, DiskScratch(local_root(self._scratch_place)), parcel)

    @property
    def on_all_workers(self) -> Job:
        """The job to use for long tasks that need no scratch: this one, unless a subclass keeps to one worker."""
        return self

    @property
    def held(self) -> HeldScratch | None:
        """The scratch space, if dask holds it."""
        return self.scratch if isinstance(self.scratch, HeldScratch) else None

    def fewest_tasks(self, scratch_bytes: float) -> int:
        """The fewest tasks in which a stage can put so many bytes in scratch without making a parcel too large."""
        return max(1, math.ceil(scratch_bytes / self.scratch.largest_parcel))

    def tell(self, message: str) -> None:
        if self.progress:
            print(message, file=sys.stderr)

    def track(self, label: str, items: Sequence[Any]) -> Iterator[Any]:
        """Yield the items of a loop in this thread, with a progress bar if it takes long."""
        with counting(label, len(items), shown=self.progress) as advance:
            for item in items:
                yield item
                advance()

    def map(
        self,
        label: str,
        function: Callable[[Any], Any],
        items: Sequence[Any],
        task_bytes: float,
        *,
        local: bool = False,
        planned: bool = False,
        **details: Any,
    ) -> list[Any]:
        """Run `function` on each item, in tasks of `task_bytes` each, and return the results in order.

        The `details` are further fields of `Stage`. With `merge` among them, only the merged results are returned.

        `local` keeps the work in this process, for data that only it can reach. If the job's plan has allowed for one
        such task already (`planned`), `task_bytes` only decides how many run together.
        """
        if planned:
            task_bytes = min(task_bytes, self.room - THREAD_RESERVE)
        self.require(task_bytes, label)
        stage = Stage(label, function, items, **details)
        run = self._on_threads if local or self.client is None else self._on_cluster
        try:
            with counting(label, stage.task_count, shown=self.progress) as advance:
                return run(stage, task_bytes, advance)
        finally:
            release_if_tight(self.room, self.threads * task_bytes)

    def _on_threads(self, stage: Stage, task_bytes: float, advance: Callable[[], Any]) -> list[Any]:
        slots = self._slots_now(task_bytes, min(self.slots(task_bytes), self.cores, len(stage.items)))
        spare = min(self.room, self._local_ceiling - resident() - RESERVE) / slots - task_bytes - THREAD_RESERVE
        blas = self.cores // slots if task_bytes > _WORTH_BLAS_THREADS else 1
        return ThreadedRun(slots, blas, Task(min(spare, MOST_SPARE_BYTES), self._resumable), advance).run(stage)

    def _on_cluster(self, stage: Stage, task_bytes: float, advance: Callable[[], Any]) -> list[Any]:
        call = functools.partial(call_within, self._demands, task_bytes, self._resumable)
        threads = functools.partial(cluster.threads_by_worker, self.client)
        return Dispatch(stage, call, self.held, threads).run(self.client, advance)

    @property
    def _resumable(self) -> Scratch | None:
        return self.scratch if self.scratch.resumable else None

    def _slots_now(self, task_bytes: float, wanted: int) -> int:
        """How many of the `wanted` tasks fit at once now. `room` dates from the start, before other stages ran."""

        def fitting() -> int:
            return int((self._local_ceiling - resident() - RESERVE) // (task_bytes + THREAD_RESERVE))

        if fitting() < wanted:
            release_freed()
        return max(1, min(wanted, fitting()))

    def all_cores(self, multiplications: float) -> contextlib.AbstractContextManager[None]:
        """A context for dense algebra in this thread, in which BLAS gets every core if the work is large enough."""
        return blas_threads(self.cores if multiplications > _WORTH_BLAS_MULTIPLICATIONS else 1)

    def compute_here(self, collection: Any, task_bytes: float) -> Any:
        """Compute another library's dask collection, on as many of this process's threads as fit in memory."""
        with blas_threads(1):
            return compute_on_threads(collection, self.slots(task_bytes), progress=self.progress)


def _require_disk(root: Folder, size: float) -> None:
    if size > (free := root.free_space()):
        raise BigDMDError(
            f"This job needs up to {format_size(size)} of scratch disk, and {root} has "
            f"{format_size(free)} free. Set `scratch` to a larger disk, or lower `state_rank`."
        )
