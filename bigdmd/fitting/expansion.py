"""The first stage of a fit: X ≈ V Z with orthonormal V, after which the raw data are no longer needed.

Lifting commutes with V up to an isometry, so Ω(Z) has the singular values of Ω(X) and gives the same model.
"""

from __future__ import annotations

import dataclasses
import functools
import hashlib
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from bigdmd import version
from bigdmd.data.holes import of_both, rounding_of
from bigdmd.data.record import Record
from bigdmd.data.resampling import Resampling, resampled
from bigdmd.data.stores.snapshot_store import ARRAYS
from bigdmd.data.time.timing import Timing
from bigdmd.errors import BigDMDError
from bigdmd.filling.stage import FillingStage
from bigdmd.fitting import offsets, scaling
from bigdmd.linalg.factorisation.gram import LeftVectors
from bigdmd.linalg.factorisation.householder import norm
from bigdmd.linalg.factorisation.leftover import PROBES, Leftover, joint_shares, random_combinations, squares_of
from bigdmd.linalg.factorisation.one_read import Factorization, doubt_about
from bigdmd.linalg.factorisation.request import Request
from bigdmd.linalg.factorisation.strategies import is_cheap, leading, widening
from bigdmd.linalg.jobs.running import run_job
from bigdmd.linalg.jobs.sharing import copied_bytes, sent, share, untangle
from bigdmd.linalg.matrix import Dense, Elementwise, Filled, Matrix, Product, in_own_memory, join
from bigdmd.linalg.stored import lasting, restore, store, store_along_long_side
from bigdmd.linalg.svd import SINGLE_ROUNDING
from bigdmd.model.frame import weighted
from bigdmd.runtime.job import Job
from bigdmd.runtime.scratch import Identity

DEFAULT_STATE_RANK = 256
_OVERSAMPLING = 32


def state_rank_cap(shape: tuple[int, int], state_rank: int | None, rank: int | None) -> int:
    """The most directions that the compression keeps. It depends on the shape and the options alone."""
    short = min(shape)
    if state_rank is not None:
        return min(short, state_rank)
    if is_cheap(shape):
        return short
    return min(short, max(DEFAULT_STATE_RANK, 2 * (rank or 0)))


def request_for(cap: int, tolerance: float, needed: int | None = None) -> Request:
    return Request(tolerance, cap + max(_OVERSAMPLING, cap // 8), tolerance, cap, needed=needed)


@dataclass(frozen=True, eq=False)
class Expansion:
    """Snapshots as coefficients in a basis. `Compression` is its public face."""

    # multiplier · X ≈ vectors @ diag(values) @ record.states, where record.states has orthonormal rows.
    # The difference has the norm `lost`. `leftover` is a sample of it, or of a part of it.
    # `watched` is multiplier · X itself at a few rows.
    # After `resampling`, record.states is only nearly orthonormal.
    record: Record
    vectors: Matrix
    values: np.ndarray
    multiplier: Matrix | None
    lost: float
    tolerance: float
    state_rank: int | None
    passes: int = 0
    leftover: Leftover | None = None
    watched: Matrix | None = None
    resampling: Resampling | None = None

    def __getstate__(self) -> dict[str, Any]:
        """A copy must not point at scratch space, which goes when the original does, or at a store."""
        own = self.with_matrices(lambda matrix, _: in_own_memory(matrix))
        return vars(own) | {"record": own.record.replace(identify=None)}

    def with_matrices(self, change: Callable[[Matrix, str], Matrix]) -> Expansion:
        """A copy with `change(matrix, name)` in place of each lazy matrix."""
        return dataclasses.replace(
            self,
            record=self.record.replace(**{name: change(getattr(self.record, name), name) for name in ARRAYS}),
            vectors=change(self.vectors, "vectors"),
            multiplier=self.multiplier and change(self.multiplier, "multiplier"),
            leftover=self.leftover and self.leftover.map(change),
            watched=self.watched and change(self.watched, "watched"),
        )

    @property
    def rank(self) -> int:
        return len(self.values)

    @property
    def error(self) -> float:
        return self.lost / math.hypot(self.lost, norm(self.values))

    @property
    def coefficients(self) -> Matrix:
        return Elementwise(np.multiply, self.record.states, Dense(self.values[:, None]))

    def on_even_steps(self, job: Job) -> Expansion:
        """A copy whose coefficients are resampled to even steps, if the stamps are uneven. It reads no snapshot."""
        if self.record.times is None:
            return self
        found = resampled(self.record, self.coefficients, self.record.layout.clock.dt, job)
        job.scratch.drop("even")  # an unfinished fit's may be of other coordinates
        matrices = {name: store_along_long_side(getattr(found.record, name), job, f"even/{name}") for name in ARRAYS}
        return dataclasses.replace(
            self,
            record=found.record.replace(**matrices),
            leftover=self.leftover and dataclasses.replace(self.leftover, rows=found.of(self.leftover.rows)),
            watched=self.watched and found.of(self.watched),
            resampling=found,
        )

    def truncated(self, rank: int) -> Expansion:
        vectors = self.vectors
        return dataclasses.replace(
            self,
            record=self.record.replace(states=self.record.states[:rank, :]),
            vectors=vectors.first(rank) if isinstance(vectors, LeftVectors) else vectors[:, :rank],
            values=self.values[:rank],
            lost=math.hypot(self.lost, norm(self.values[rank:])),
            leftover=self._leftover_past(rank),
        )

    def _leftover_past(self, rank: int) -> Leftover:
        """What is left out if only the first `rank` directions are kept."""
        sizes = self.values[rank:]
        rows = Product(Dense(random_combinations(sizes, 1).T), self.record.states[rank:, :])
        shares = joint_shares([squares_of(self.vectors[:, rank:])], sizes)
        return Leftover(rows, shares, norm(sizes)).plus(self.leftover)

    def lasting(self, job: Job) -> Expansion:
        """A copy that can still be read after the job's cluster has closed."""
        return self.with_matrices(lambda matrix, name: lasting(matrix, job, name))

    def extended(
        self,
        new: Record,
        skip: int,
        timing: Timing,
        store_id: str | None,
        resources: dict[str, Any],
    ) -> Expansion:
        """The compression of the old snapshots and those of `new` past the first `skip`. `timing` covers both."""
        new = new.checked()
        added = new.with_timing(timing).replace(
            **{name: getattr(new, name)[:, skip:] for name in ARRAYS}, store_id=store_id
        )
        return run_job(
            functools.partial(self._joined_by, added),
            self._beside(added.states, self.vectors, self.multiplier),
            resources,
        )

    def _beside(self, states: Matrix, vectors: Matrix, multiplier: Matrix | None) -> Matrix:
        """[V Σ, X_new] has the singular values and left vectors of all the data together."""
        summary = Elementwise(np.multiply, vectors, Dense(self.values[None]))
        return join([summary, weighted(states, multiplier)], 1)

    def _joined_by(self, added: Record, job: Job) -> Expansion:
        old, matrix = self.record, self._beside(added.states, self.vectors, self.multiplier)
        columns = old.states.shape[1] + added.states.shape[1]
        cap = state_rank_cap((matrix.shape[0], columns), self.state_rank, None)
        request = request_for(cap, self.tolerance if added.precision <= old.precision else added.precision)
        task_bytes = request.tiling(matrix, job).task_bytes
        job.require(task_bytes, "Extending this compression")
        kept = 2 * cap * columns * matrix.dtype.itemsize + copied_bytes(matrix, job)
        job.reserve_scratch(request.leading_scratch_bytes(matrix, job) + kept, task_bytes)
        multiplier = self.multiplier and store(self.multiplier, job, "multiplier")
        matrix = self._beside(share(added.states, job, "source"), sent(self.vectors, job, "vectors"), multiplier)
        found = _factor(matrix, request, job, "states")
        _warn_if_cut(found, request, job)
        rotation = Dense(found.right[:, : self.rank].load())
        parts = {
            "states": join([Product(rotation, old.states), found.right[:, self.rank :]], 1),
            "inputs": join([old.inputs, added.inputs], 1),
            "outputs": join([old.outputs, added.outputs], 1),
        }
        copies = {name: store_along_long_side(part, job, f"joined-{name}") for name, part in parts.items()}
        precision = max(old.precision, added.precision)
        record = old.with_timing(added.timing).replace(**copies, precision=precision, store_id=added.store_id)
        both = of_both(old.filled, added.filled, (old.states.shape[1], added.states.shape[1]))
        is_of_whole_store = added.store_id and added.filled  # as after an update
        record = record.replace(filled=added.filled if is_of_whole_store else both)
        details = (multiplier, math.hypot(self.lost, found.error), request.tolerance, self.state_rank)
        leftover = self._joined_leftover(found.leftover, added.states.shape[1], job)
        watched = None
        if self.watched is not None and found.watched is not None:
            parts_watched = [sent(self.watched, job, "old-watched"), found.watched[:, self.rank :]]
            watched = store_along_long_side(join(parts_watched, 1), job, "joined-watched")
        return Expansion(record, found.left, found.values, *details, leftover=leftover, watched=watched).lasting(job)

    def _joined_leftover(self, new: Leftover | None, added: int, job: Job) -> Leftover | None:
        """A sample of what the extended basis misses, from the old sample and the `new` one of [V Σ, X_new]."""
        joined = None
        if (old := self.leftover) is not None:
            rows = join([sent(old.rows.T, job, "old-rows").T, Filled((PROBES, added), 0)], 1)
            joined = Leftover(rows, sent(old.shares, job, "old-shares"), old.norm)
        if new is not None:
            of_old = Product(Dense(new.rows[:, : self.rank].load()), self.record.states)
            joined = dataclasses.replace(new, rows=join([of_old, new.rows[:, self.rank :]], 1)).plus(joined)
        return joined and joined.map(lambda sample, name: store_along_long_side(sample, job, f"joined-{name}"))


@dataclass(frozen=True)
class CompressionStage:
    """A compression that is planned but not yet run. If `uncut`, its basis widens for as long as the data need.

    With `defer`, the basis may be a `LeftVectors`, of which the caller computes only the combinations that it needs.
    A job's second compression has a `prefix` for its scratch. With `fill`, the record's holes are filled first.
    """

    record: Record
    request: Request
    state_rank: int | None
    scale: Any
    weights: Any
    uncut: bool = False
    defer: bool = False
    prefix: str = ""
    fill: bool = False
    warns_if_cut: bool = True

    @classmethod
    def of(cls, record: Record, state_rank: int | None, scale: Any, weights: Any) -> CompressionStage:
        """Plan a compression on its own, without knowing which fits will use it."""
        cap = state_rank_cap(record.states.shape, state_rank, None)
        return cls(record, request_for(cap, record.precision), state_rank, scale, weights)

    @property
    def reweighted(self) -> bool:
        return scaling.is_on(self.scale) or self.weights is not None

    @property
    def row_bytes(self) -> int:
        """The memory for spreading the user's weights or scales over all the rows."""
        return 48 * self.record.layout.size * scaling.takes_arrays(self.scale, self.weights)

    def remedy_for(self, task_bytes: int, otherwise: str) -> str:
        """What to do if there is no memory for such a task."""
        return "give no `weights`, and `scale` only as True or a count" if self.row_bytes >= task_bytes else otherwise

    def task_bytes(self, job: Job) -> int:
        filling = FillingStage(self.record).task_bytes(job) if self.fill else 0
        return max(self.request.tiling(self.record.states, job).task_bytes, self.row_bytes, filling)

    def scratch_bytes(self, job: Job) -> int:
        record = self.record
        signals = 2 * (record.inputs.nbytes + record.outputs.nbytes) + 16 * record.layout.size * self.reweighted
        signals += FillingStage(record).scratch_bytes(job) if self.fill else 0
        return self.request.leading_scratch_bytes(record.states, job) + copied_bytes(record.states, job) + signals

    def identify(self, job: Job) -> Identity | None:
        if self.record.identify is None or (data := self.record.identify()) is None:
            return None
        digest = hashlib.sha256(repr((version.VERSION, data.fingerprint, self.request, self.uncut, job.seed)).encode())
        digest.update(b"fill" * self.fill)
        for label, given in (("scale", self.scale), ("weights", self.weights)):
            by_value = given is None or not scaling.is_on(given) or (label == "scale" and scaling.needs_a_pass(given))
            digest.update(repr(given).encode() if by_value else scaling.per_row(given, self.record.layout, label).data)
        return data._replace(fingerprint=digest.hexdigest())

    def run_alone(self, job: Job, remedy: str) -> Expansion:
        """Reserve memory and scratch, then compress. `remedy` is the advice to give if the memory is too little."""
        task_bytes, remote = self.task_bytes(job), self.record.states.remote
        job.require(task_bytes, "This compression", self.remedy_for(task_bytes, remedy))
        job.reserve_scratch(self.scratch_bytes(job), task_bytes, lambda: self.identify(job), remote=remote)
        return self.filled(job).run(job)[0]

    def filled(self, job: Job) -> CompressionStage:
        """This stage on the record with its holes filled. `drop_filled` frees the scratch space that this takes."""
        return dataclasses.replace(self, record=FillingStage(self.record).run(job), fill=False) if self.fill else self

    def run(self, job: Job) -> tuple[Expansion, Matrix]:
        """The compression, and the matrix that it approximates."""
        untangled = {name: untangle(getattr(self.record, name), job, f"{name}-computed") for name in ARRAYS}
        record = self.record.replace(**untangled).checked()
        # Copies, so that the result does not depend on the source any more.
        signals = {name: store_along_long_side(getattr(record, name), job, name) for name in ("inputs", "outputs")}
        name = f"{self.prefix}states"
        source, multiplier = share(record.states, job, f"{self.prefix}source"), None
        if self.reweighted and (multiplier := restore(job, f"{self.prefix}multiplier", float)) is None:
            shared = record.replace(states=source)
            multiplier = scaling.multiplier_for(shared, self.scale, self.weights, job, f"{self.prefix}multiplier")
        states = weighted(source, multiplier)
        request, passes = self.request, int(scaling.needs_a_pass(self.scale))
        if (rounding := rounding_of(record.filled)) > request.tolerance:
            request = dataclasses.replace(request, tolerance=rounding, cut=rounding)
        found = _factor(states, request, job, name, uncut=self.uncut, defer=self.defer)
        if offsets.needs_a_finer_cut(found, request, job):
            passes += found.passes
            request = dataclasses.replace(request, tolerance=SINGLE_ROUNDING, cut=SINGLE_ROUNDING)
            found = _factor(states, request, job, f"{name}/finer", uncut=self.uncut, defer=self.defer)
        if self.warns_if_cut:
            _warn_if_cut(found, request, job)
        precision = min(request.tolerance, record.precision)
        if doubt := offsets.about_lost_changes(found, precision, source, record.layout, job):
            job.warn(doubt)
        record = record.replace(states=found.right, identify=None, **signals)
        details = (multiplier, found.error, request.tolerance, self.state_rank, passes + found.passes)
        return Expansion(record, found.left, found.values, *details, found.leftover, found.watched), states


def _factor(
    states: Matrix, request: Request, job: Job, name: str, *, uncut: bool = False, defer: bool = False
) -> Factorization:
    if uncut:
        found = widening(states, dataclasses.replace(request, rank=None), job, name, "Finding the basis")
    else:
        found = leading(states, request, job, name, "Compressing", defer=defer)
    if not len(found.values):
        raise BigDMDError(
            "The states are all zero, so there is nothing to fit. Check that the right variable was read."
        )
    return found


def _warn_if_cut(found: Factorization, request: Request, job: Job) -> None:
    if found.accurate is not None or found.dropped[:1].sum() > request.cut * found.values[0]:
        job.warn(
            f"The states have more than {len(found.values)} directions above rounding, as noisy or turbulent data do. "
            f"The compression is cut there and leaves out {found.relative_error:.2e} of them (relative error). "
            f"{doubt_about(found)}To keep more, raise state_rank."
        )
