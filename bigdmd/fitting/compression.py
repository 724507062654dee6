"""The first stage of a fit: X ≈ V Z with orthonormal V, after which the raw data are no longer needed.

Lifting commutes with V up to an isometry, so Ω(Z) has the singular values of Ω(X) and gives the same model.
"""

from __future__ import annotations

import dataclasses
import hashlib
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from bigdmd import checks, version
from bigdmd.data.record import Record, Segment, followed_by
from bigdmd.data.snapshot_store import ARRAYS
from bigdmd.data.snapshots import Snapshots, record_of
from bigdmd.display import Described
from bigdmd.errors import BigDMDError
from bigdmd.fitting import scaling
from bigdmd.linalg.factor import Factorization, doubt_about
from bigdmd.linalg.gram import LeftVectors
from bigdmd.linalg.householder import norm
from bigdmd.linalg.matrix import Dense, Elementwise, Matrix, Product, in_own_memory, join
from bigdmd.linalg.request import Request
from bigdmd.linalg.stored import copied_bytes, restore, share, store, store_along_long_side, untangle
from bigdmd.linalg.strategies import is_cheap, leading, widening
from bigdmd.model.frame import weighted
from bigdmd.runtime.folder import Folder, PathLike
from bigdmd.runtime.job import Job
from bigdmd.runtime.memory import Size
from bigdmd.runtime.scratch import Identity
from bigdmd.store.archive import Archive, drafting, store_at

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


@dataclass(frozen=True, repr=False, eq=False)
class Compression(Described):
    """Snapshots reduced to a basis and their coefficients in it. `fit` takes one in place of the data.

    Made by `compress` or `load_compression`.
    """

    # multiplier · X ≈ vectors @ diag(values) @ record.states, where record.states has orthonormal rows.
    _record: Record
    _vectors: Matrix
    _values: np.ndarray
    _multiplier: Matrix | None
    _lost: float
    _tolerance: float
    _state_rank: int | None
    _passes: int = 0

    def __getstate__(self) -> dict[str, Any]:
        """A copy must not point at scratch space, which goes when the original does, or at a store."""
        matrices = {name: in_own_memory(getattr(self._record, name)) for name in ARRAYS}
        return vars(self) | {
            "_record": self._record.replace(**matrices, identify=None),
            "_vectors": in_own_memory(self._vectors),
            "_multiplier": None if self._multiplier is None else in_own_memory(self._multiplier),
        }

    @property
    def rank(self) -> int:
        return len(self._values)

    @property
    def singular_values(self) -> np.ndarray:
        return self._values.copy()

    @property
    def error(self) -> float:
        """‖X − V Z‖ / ‖X‖ in the Frobenius norm."""
        return self._lost / math.hypot(self._lost, norm(self._values))

    @property
    def _coefficients(self) -> Matrix:
        return Elementwise(np.multiply, self._record.states, Dense(self._values[:, None]))

    def _truncated(self, rank: int) -> Compression:
        vectors = self._vectors
        return dataclasses.replace(
            self,
            _record=self._record.replace(states=self._record.states[:rank, :]),
            _vectors=vectors.first(rank) if isinstance(vectors, LeftVectors) else vectors[:, :rank],
            _values=self._values[:rank],
            _lost=math.hypot(self._lost, norm(self._values[rank:])),
        )

    def append(self, data: Snapshots, *, continues: bool = False, **resources: Any) -> Compression:
        """A compression of the old and the new data together, without reading the old.

        The new data are further trajectories or, with `continues`, go on from the last snapshot.
        `resources` are those of `compress`: memory, client, threads, scratch, seed and progress.
        """
        old, new = self._record, record_of(data, client=resources.get("client"))
        segments = followed_by(old.segments, new.segments, old.layout, continues)
        return self._extended(new, 0, segments, None, resources)

    def update(self, data: Snapshots, **resources: Any) -> Compression:
        """The same for a store that has grown since it was compressed. Only its new snapshots are read."""
        old, new = self._record, record_of(data)
        if old.store_id is None or new.store_id != old.store_id or new.starts[-1] < old.starts[-1]:
            raise BigDMDError(
                "These data are not the store that was compressed, or it has been overwritten since. "
                "Compress them anew, or append only the new snapshots."
            )
        if new.starts[-1] == old.starts[-1]:
            return self
        return self._extended(new, old.states.shape[1], new.segments, new.store_id, resources)

    def _extended(
        self,
        new: Record,
        skip: int,
        segments: tuple[Segment, ...],
        store_id: str | None,
        resources: dict[str, Any],
    ) -> Compression:
        old = self._record
        new.check_matches(old.layout, "the compression")
        new = new.masked_like(old.layout).checked()
        # [V Σ, X_new] has the singular values and left vectors of all the data together.
        summary = Elementwise(np.multiply, self._vectors, Dense(self._values[None]))
        matrix = join([summary, weighted(new.states[:, skip:], self._multiplier)], 1)
        columns = old.states.shape[1] + new.states.shape[1] - skip
        cap = state_rank_cap((matrix.shape[0], columns), self._state_rank, None)
        request = request_for(cap, max(self._tolerance, new.precision))
        with Job(**resources) as job:
            task_bytes = request.tiling(matrix, job).task_bytes
            job.require(task_bytes, "Extending this compression")
            kept = 2 * cap * columns * matrix.dtype.itemsize + copied_bytes(matrix, job)
            job.reserve_scratch(request.leading_scratch_bytes(matrix, job) + kept, task_bytes)
            found = _factor(share(matrix, job, "source"), request, job)
            rotation = Dense(found.right[:, : self.rank].load())
            parts = {
                "states": join([Product(rotation, old.states), found.right[:, self.rank :]], 1),
                "inputs": join([old.inputs, new.inputs[:, skip:]], 1),
                "outputs": join([old.outputs, new.outputs[:, skip:]], 1),
            }
            copies = {name: store_along_long_side(part, job, f"joined-{name}") for name, part in parts.items()}
            multiplier = None if self._multiplier is None else store(self._multiplier, job, "multiplier")
        record = old.replace(
            **copies, segments=segments, precision=max(old.precision, new.precision), store_id=store_id
        )
        lost = math.hypot(self._lost, found.error)
        return Compression(record, found.left, found.values, multiplier, lost, request.tolerance, self._state_rank)

    def save(
        self,
        path: PathLike,
        *,
        overwrite: bool = False,
        memory: Size | None = None,
        client: Any = None,
        progress: bool = False,
        storage_options: dict[str, Any] | None = None,
    ) -> None:
        """Write a zarr store, which appears whole or not at all."""
        record, job = self._record, Job(memory, client, progress=progress)
        with job, drafting(Folder(path, storage_options), "compression", overwrite, job) as draft:
            draft.write_array("singular_values", self._values[None])
            draft.write_matrix("basis", self._vectors, ("state", "direction"))
            draft.write_matrix("coefficients", record.states, ("direction", "time"))
            for name in ("inputs", "outputs"):
                if (signal := getattr(record, name)).shape[0]:
                    draft.write_matrix(name, Elementwise(np.asarray, signal), (ARRAYS[name], "time"))
            if self._multiplier is not None:
                draft.write_matrix("multiplier", self._multiplier)
            draft.commit(
                layout=record.layout.save(draft),
                segments=[segment._asdict() for segment in record.segments],
                precision=record.precision,
                source=record.store_id,
                lost=self._lost,
                tolerance=self._tolerance,
                state_rank=self._state_rank,
            )

    def _facts(self) -> dict[str, str]:
        scaled = {} if self._multiplier is None else {"scaled or weighted": "yes"}
        return {
            **self._record.describe(),
            "directions": f"{self.rank:,}",
            "error": f"{self.error:.2e}",
            **scaled,
        }


def load_compression(path: PathLike, *, storage_options: dict[str, Any] | None = None) -> Compression:
    """Open what `Compression.save` wrote."""
    with Archive.opening(store_at(path, storage_options), "compression") as archive:
        metadata = archive.metadata
        return Compression(
            Record.load(archive, "coefficients").replace(store_id=metadata["source"]),
            archive.lazy_if_large("basis"),
            archive.array("singular_values")[0],
            archive.lazy_if_large("multiplier") if "multiplier" in archive else None,
            metadata["lost"],
            metadata["tolerance"],
            metadata["state_rank"],
        )


def compress(
    data: Snapshots,
    state_rank: int | None = None,
    *,
    scale: Any = False,
    weights: Any = None,
    memory: Size | None = None,
    client: Any = None,
    threads: int | None = None,
    scratch: PathLike | None = None,
    seed: int = 0,
    progress: bool = False,
) -> Compression:
    """Compress once, then fit any structure, rank or tolerance from the result. The arguments are `fit`'s."""
    record = record_of(data, client=client)
    state_rank = None if state_rank is None else checks.whole("state_rank", state_rank)
    cap = state_rank_cap(record.states.shape, state_rank, None)
    stage = CompressionStage(record, request_for(cap, record.precision), state_rank, scale, weights)
    with Job(memory, client, threads=threads, scratch=scratch, seed=seed, progress=progress) as job:
        task_bytes = stage.task_bytes(job)
        job.require(task_bytes, "This compression", "lower `state_rank`")
        job.reserve_scratch(
            stage.scratch_bytes(job), task_bytes, lambda: stage.identify(job), remote=record.states.remote
        )
        return stage.run(job)[0]


@dataclass(frozen=True)
class CompressionStage:
    """A compression that is planned but not yet run. If `uncut`, its basis widens for as long as the data need.

    With `defer`, the basis may be a `LeftVectors`, of which the caller computes only the combinations that it needs.
    """

    record: Record
    request: Request
    state_rank: int | None
    scale: Any
    weights: Any
    uncut: bool = False
    defer: bool = False

    @property
    def reweighted(self) -> bool:
        return scaling.is_on(self.scale) or self.weights is not None

    def task_bytes(self, job: Job) -> int:
        row_statistics = 48 * self.record.layout.size * self.reweighted
        return max(self.request.tiling(self.record.states, job).task_bytes, row_statistics)

    def scratch_bytes(self, job: Job) -> int:
        record = self.record
        signals = 2 * (record.inputs.nbytes + record.outputs.nbytes) + 8 * record.layout.size * self.reweighted
        return self.request.leading_scratch_bytes(record.states, job) + copied_bytes(record.states, job) + signals

    def identify(self, job: Job) -> Identity | None:
        if self.record.identify is None or (data := self.record.identify()) is None:
            return None
        digest = hashlib.sha256(repr((version.VERSION, data.fingerprint, self.request, self.uncut, job.seed)).encode())
        for label, given in (("scale", self.scale), ("weights", self.weights)):
            by_value = given is None or not scaling.is_on(given) or (label == "scale" and scaling.needs_a_pass(given))
            digest.update(repr(given).encode() if by_value else scaling.per_row(given, self.record.layout, label).data)
        return data._replace(fingerprint=digest.hexdigest())

    def run(self, job: Job) -> tuple[Compression, Matrix]:
        """The compression, and the matrix that it approximates."""
        untangled = {name: untangle(getattr(self.record, name), job, f"{name}-computed") for name in ARRAYS}
        record = self.record.replace(**untangled).checked()
        # Copies, so that the result does not depend on the source any more.
        signals = {name: store_along_long_side(getattr(record, name), job, name) for name in ("inputs", "outputs")}
        states, multiplier = share(record.states, job, "source"), None
        if self.reweighted and (multiplier := restore(job, "multiplier", float)) is None:
            column = scaling.multiplier_for(states, record.layout, self.scale, self.weights, record.precision, job)
            multiplier = store(Dense(column), job, "multiplier")
            del column
        states = weighted(states, multiplier)
        found = _factor(states, self.request, job, uncut=self.uncut, defer=self.defer)
        passes = found.passes + scaling.needs_a_pass(self.scale)
        record = record.replace(states=found.right, identify=None, **signals)
        details = (multiplier, found.error, self.request.tolerance, self.state_rank, passes)
        return Compression(record, found.left, found.values, *details), states


def _factor(states: Matrix, request: Request, job: Job, *, uncut: bool = False, defer: bool = False) -> Factorization:
    if uncut:
        found = widening(states, dataclasses.replace(request, rank=None), job, "states", "Finding the basis")
    else:
        found = leading(states, request, job, "states", "Compressing", defer=defer)
    if not len(found.values):
        raise BigDMDError(
            "The states are all zero, so there is nothing to fit. Check that the right variable was read."
        )
    if found.accurate is not None or found.dropped[:1].sum() > request.cut * found.values[0]:
        job.warn(
            f"The states have more than {len(found.values)} directions above rounding, as noisy data do. The "
            f"compression is cut there and leaves out {found.relative_error:.2e} of them (relative error). "
            f"{doubt_about(found)}To keep more, raise state_rank."
        )
    return found
