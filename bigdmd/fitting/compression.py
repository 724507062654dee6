"""Compressing snapshots once, for many fits."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from bigdmd import checks
from bigdmd.data.alignment import matched
from bigdmd.data.record import Record
from bigdmd.data.snapshots import Snapshots, record_of
from bigdmd.data.stores.appending import appended, goes_by_stamps
from bigdmd.data.stores.snapshot_store import ARRAYS
from bigdmd.display import Described
from bigdmd.docstrings import with_shared_text
from bigdmd.errors import BigDMDError
from bigdmd.filling.stage import drop_filled, filled_apart, wants_filling
from bigdmd.fitting.expansion import CompressionStage, Expansion
from bigdmd.linalg.factorisation.leftover import Leftover, shares_in
from bigdmd.linalg.jobs.running import is_written_here, resources_among, run_job
from bigdmd.linalg.matrix import Elementwise
from bigdmd.runtime.folder import Folder, PathLike
from bigdmd.runtime.job import Job
from bigdmd.runtime.memory import Size
from bigdmd.store.archive import Archive, drafting, store_at


@with_shared_text
class Compression(Described):
    """Snapshots X reduced to a basis V and their coefficients Z in it. Made by `compress` or `load_compression`.

    `fit` and `spectrum` take one in place of the data.

    Examples
    --------
    >>> compression = bigdmd.compress(data, state_rank=3)
    >>> compression.rank, compression.singular_values.shape, compression.error < 0.1
    (3, (3,), True)
    """

    def __init__(self, expansion: Expansion) -> None:
        self._expansion = expansion

    @property
    def rank(self) -> int:
        """The number of directions in the basis."""
        return self._expansion.rank

    @property
    def singular_values(self) -> np.ndarray:
        """(rank,): those of the snapshots, after any scales and weights, the largest first."""
        return self._expansion.values.copy()

    @property
    def error(self) -> float:
        """‖X − V Z‖ / ‖X‖ in the Frobenius norm."""
        return self._expansion.error

    def append(
        self, data: Snapshots, *, continues: bool = False, fill: bool | None = None, **resources: Any
    ) -> Compression:
        """A compression of the old and the new data together, without reading the old.

        Parameters
        ----------
        data : Snapshots
            Further trajectories of the same variables.
        continues : bool, default False
            The new data go on from the last snapshot instead.
        fill : bool, optional
            Fill missing values in the new data. By default as for the old.
        **resources
            `memory`, `client`, `threads`, `scratch`, `storage_options`, `seed` and `progress`, as for `compress`.

        Returns
        -------
        Compression
            This one is left as it was.

        Raises
        ------
        BigDMDError
            If the variables, the grid or the times of the new data do not go with the old.

        Examples
        --------
        >>> more = bigdmd.systems.van_der_pol(steps=50, signal=np.sin)
        >>> both = bigdmd.compress(data).append(more)
        """
        old, new = self._expansion.record, record_of(data, client=resources.get("client"))
        if wants_filling(fill, old.filled):
            new = filled_apart(new, resources)
        new = matched(new, old.layout, "the compression", any_step=goes_by_stamps(old.timing, new.timing, continues))
        timing, repeated = appended(old.timing, new, continues)
        if repeated == new.states.shape[1]:
            return self
        return Compression(self._expansion.extended(new, repeated, timing.settled(), None, resources))

    def update(self, data: Snapshots, *, fill: bool | None = None, **resources: Any) -> Compression:
        """A compression of a store that has grown since it was compressed. Only its new snapshots are read.

        Parameters
        ----------
        data : Snapshots
            The same store, opened again.
        fill : bool, optional
            Fill missing values in the new data. By default as for the old. The old ones are then read too, to fill
            the new from.
        **resources
            As for `append`.

        Returns
        -------
        Compression
            This one is left as it was.

        Raises
        ------
        BigDMDError
            If the data are not the store that was compressed, or it has been overwritten since.

        Examples
        --------
        >>> data.to_zarr("growing.zarr")
        >>> compression = bigdmd.compress(bigdmd.open_snapshots("growing.zarr"))
        >>> data.to_zarr("growing.zarr", append=True)
        >>> compression = compression.update(bigdmd.open_snapshots("growing.zarr"))
        """
        old, new = self._expansion.record, record_of(data, client=resources.get("client"))
        if old.store_id is None or new.store_id != old.store_id or new.starts[-1] < old.starts[-1]:
            raise BigDMDError(
                "These data are not the store that was compressed, or it has been overwritten since. "
                "Compress them anew, or append only the new snapshots."
            )
        if new.starts[-1] == old.starts[-1]:
            return self
        if wants_filling(fill, old.filled):
            new = filled_apart(new, resources)
        new = matched(new, old.layout, "the compression", any_step=True)
        return Compression(self._expansion.extended(new, old.states.shape[1], new.timing, new.store_id, resources))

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
        """Write a zarr store, which appears whole or not at all.

        Parameters
        ----------
        path : path or URL
            Where to write it. `load_compression` opens it again.
        {writing}

        {raises_on_writing}

        Examples
        --------
        >>> bigdmd.compress(data).save("compression.zarr")
        """
        expansion = self._expansion
        record, job = expansion.record, Job(memory, client, progress=progress, local=is_written_here(expansion.vectors))
        with job, drafting(Folder(path, storage_options), "compression", overwrite, job) as draft:
            draft.write_array("singular_values", expansion.values[None])
            draft.write_matrix("basis", expansion.vectors, ("state", "direction"))
            draft.write_matrix("coefficients", record.states, ("direction", "time"))
            for name in ("inputs", "outputs"):
                if (signal := getattr(record, name)).shape[0]:
                    draft.write_matrix(name, Elementwise(np.asarray, signal), (ARRAYS[name], "time"))
            if record.times is not None:
                draft.write_array("times", record.times[None])
            if expansion.multiplier is not None:
                draft.write_matrix("multiplier", expansion.multiplier)
            if (leftover := expansion.leftover) is not None:
                draft.write_matrix("leftover_rows", leftover.rows, ("probe", "time"))
                draft.write_matrix("leftover_shares", leftover.shares)
            if expansion.watched is not None:
                draft.write_matrix("watched", expansion.watched, ("watched_state", "time"))
            draft.commit(
                layout=record.layout.save(draft),
                segments=[segment._asdict() for segment in record.segments],
                precision=record.precision,
                source=record.store_id,
                filled=record.filled,
                lost=expansion.lost,
                leftover_norm=leftover and leftover.norm,
                tolerance=expansion.tolerance,
                state_rank=expansion.state_rank,
            )

    def _facts(self) -> dict[str, str]:
        scaled = {} if self._expansion.multiplier is None else {"scaled or weighted": "yes"}
        return {
            **self._expansion.record.describe(),
            "directions": f"{self.rank:,}",
            "error": f"{self.error:.2e}",
            **scaled,
        }


@with_shared_text
def load_compression(path: PathLike, *, storage_options: dict[str, Any] | None = None) -> Compression:
    """Open what `Compression.save` wrote.

    Parameters
    ----------
    path : path or URL
        The store.
    {storage_options}

    Returns
    -------
    Compression

    Raises
    ------
    BigDMDError
        If the path holds no compression, a damaged one, or one in a newer format.

    Examples
    --------
    >>> bigdmd.compress(data, state_rank=3).save("three.zarr")
    >>> bigdmd.load_compression("three.zarr").rank
    3
    """
    with Archive.opening(store_at(path, storage_options), "compression") as archive:
        metadata = archive.metadata
        record = Record.load(archive, "coefficients").with_signals_widened()
        expansion = Expansion(
            record.replace(store_id=metadata["source"], filled=metadata.get("filled")),
            archive.lazy_if_large("basis"),
            archive.array("singular_values")[0],
            archive.lazy_if_large("multiplier") if "multiplier" in archive else None,
            metadata["lost"],
            metadata["tolerance"],
            metadata["state_rank"],
            leftover=_leftover_in(archive),
            watched=archive.lazy_if_large("watched") if "watched" in archive else None,
        )
    return Compression(expansion)


def _leftover_in(archive: Archive) -> Leftover | None:
    if "leftover_rows" not in archive:  # it came with version 3
        return None
    size = archive.metadata["leftover_norm"]
    if "leftover_shares" in archive:
        shares = archive.lazy_if_large("leftover_shares")
    else:  # versions 3 and 4 have random combinations of the residual's columns
        shares = shares_in(archive.lazy_if_large("leftover_columns"), size)
    return Leftover(archive.lazy_if_large("leftover_rows"), shares, size)


@with_shared_text
def compress(
    data: Snapshots,
    state_rank: int | None = None,
    *,
    scale: Any = False,
    weights: Any = None,
    fill: bool = False,
    memory: Size | None = None,
    client: Any = None,
    threads: int | None = None,
    scratch: PathLike | None = None,
    storage_options: dict[str, Any] | None = None,
    seed: int = 0,
    progress: bool = False,
) -> Compression:
    """Compress snapshots once, to fit any structure, rank or tolerance from the result without reading them again.

    Parameters
    ----------
    data : Snapshots
        The data to compress.
    {preprocessing}
    {resources}

    Returns
    -------
    Compression

    Raises
    ------
    BigDMDError
        If an argument is invalid, the data are not finite, or the work needs more than `memory` or the free
        scratch space.

    Examples
    --------
    >>> compression = bigdmd.compress(data)
    >>> [bigdmd.fit(compression, rank=rank, ridge=1e-8).rank for rank in (2, 4)]
    [2, 4]
    """
    record = record_of(data, client=client)
    state_rank = None if state_rank is None else checks.whole("state_rank", state_rank)
    stage = dataclasses.replace(CompressionStage.of(record, state_rank, scale, weights), fill=wants_filling(fill))

    def compressed(job: Job) -> Compression:
        expansion = stage.run_alone(job, "lower `state_rank`").lasting(job)
        drop_filled(job)
        return Compression(expansion)

    return run_job(compressed, record.states, resources_among(locals()))


def expansion_of(compression: Compression) -> Expansion:
    return compression._expansion  # noqa: SLF001
