"""Streaming snapshots from a solver into a store."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from bigdmd import checks
from bigdmd.data.assembly import line_up, with_mask_found
from bigdmd.data.parameters import give_parameters
from bigdmd.data.sources.in_memory import give_times, trajectories_from
from bigdmd.data.stores.snapshot_store import Store, writing_store
from bigdmd.data.trajectory import Roles, Trajectory
from bigdmd.docstrings import with_shared_text
from bigdmd.errors import BigDMDError
from bigdmd.formats.dataframes import has_labels
from bigdmd.formats.in_memory import is_pandas, is_xarray
from bigdmd.linalg.arrays.conversion import in_memory
from bigdmd.linalg.matrix import Dense, Matrix
from bigdmd.runtime.folder import Folder, PathLike
from bigdmd.runtime.job import Job
from bigdmd.runtime.memory import Size


@with_shared_text
class SnapshotWriter:
    """Writes a store block by block, holding one column of chunks at a time. Use it in a `with` block.

    The store appears, or with `append` grows, when that block ends without an error.

    Parameters
    ----------
    path : path or URL
        Where to write it.
    dt : float, optional
        The time step, as for `Snapshots`.
    {appending}
    {overwrite}
    {memory}
    {storage_options}

    Raises
    ------
    BigDMDError
        If the path exists without `overwrite` or `append`.

    Examples
    --------
    >>> with bigdmd.SnapshotWriter("solver.zarr", dt=0.1) as writer:
    ...     for step in range(5):
    ...         writer.append(np.full(3, 0.9**step), inputs=1.0)
    >>> bigdmd.open_snapshots("solver.zarr").states.shape
    (3, 5)
    """

    def __init__(
        self,
        path: PathLike,
        dt: float | None = None,
        *,
        overwrite: bool = False,
        append: bool = False,
        continues: bool = False,
        holes: bool = False,
        memory: Size | None = None,
        storage_options: dict[str, Any] | None = None,
    ) -> None:
        self._dt = None if dt is None else checks.positive("dt", dt)
        self._opening = writing_store(
            Folder(path, storage_options), Job(memory, local=True), overwrite=overwrite, append=append, holes=holes
        )
        self._continues = continues
        self._exits = contextlib.ExitStack()
        self._store: Store | None = None
        self._buffers: dict[str, _Buffer] = {}
        self._broken = False

    def __enter__(self) -> SnapshotWriter:
        self._store = self._exits.enter_context(self._opening)
        self._exits.push(self._drain)
        return self

    def __exit__(self, *outcome: Any) -> None:
        self._store = None
        self._exits.__exit__(*outcome)

    def _drain(self, kind: Any, *_: Any) -> None:
        """Write the buffered columns before the store commits, unless the block ended with an error."""
        if kind is None:
            if self._broken:
                raise BigDMDError("An earlier block was only partly written, so the store is left as it was.")
            for buffer in self._buffers.values():
                buffer.flush()

    def append(
        self, states: Any, inputs: Any = None, outputs: Any = None, *, times: Any = None, parameters: Any = None
    ) -> None:
        """Add one snapshot, or a block of them.

        Parameters
        ----------
        states : (n,) or (n, k) array, or dict of arrays
            Time is the last axis, and a 1-D array is one snapshot.
        inputs, outputs : (ℓ, k) and (q, k) arrays, optional
            Their values at each snapshot. The last block of a trajectory may lack those at its last snapshot.
        times : (k,) array, optional
            The stamp of each snapshot, for a solver whose steps vary.
        parameters : dict, optional
            By name, those of the trajectory. They come with its first block.

        Raises
        ------
        BigDMDError
            Outside a `with` block, or if the block does not go with those before it.

        Examples
        --------
        >>> with bigdmd.SnapshotWriter("adaptive.zarr") as writer:
        ...     writer.append(np.ones((3, 4)), times=[0.0, 0.1, 0.25, 0.3])
        """
        if self._store is None:
            raise BigDMDError("Use the writer in a with block: `with SnapshotWriter(path) as writer:`.")
        store = self._store
        run = _block_of(states, inputs, outputs)
        give_times([run], times)
        if parameters is None and self._continues and store.layout and store.timing:
            parameters = dict(zip(store.layout.parameter_names, store.timing.segments[-1].parameters, strict=True))
        give_parameters([run], parameters)
        record = with_mask_found(line_up([run], self._dt, is_part=times is not None), run.maskable_blocks)
        before = store.timing.segments[-1].columns if self._continues and store.timing else 0
        block = store.start(record, continues=self._continues, streaming=True)
        self._continues = True
        self._broken = True  # until all of the block is in the buffers
        try:
            for name in store.arrays:
                if name not in self._buffers:
                    self._buffers[name] = _Buffer(store, name)
                self._buffers[name].add(getattr(block, name))
        except BigDMDError as error:
            raise BigDMDError(f"In the block that starts at snapshot {before}: {error}") from error
        self._broken = False

    def new_trajectory(self) -> None:
        """Let the next block start a trajectory of its own.

        Examples
        --------
        >>> with bigdmd.SnapshotWriter("two.zarr", dt=0.1) as writer:
        ...     writer.append(np.ones((3, 4)))
        ...     writer.new_trajectory()
        ...     writer.append(np.zeros((3, 2)))
        >>> bigdmd.open_snapshots("two.zarr").lengths
        [4, 2]
        """
        self._continues = False


def _block_of(states: Any, inputs: Any, outputs: Any) -> Trajectory:
    if isinstance(states, Mapping) or np.ndim(states) != 1:
        (run,) = trajectories_from(states, inputs, outputs, Roles())
        run.guess = None  # a block may well have few snapshots
        return run
    inputs, outputs = (None if each is None else _one_column(each) for each in (inputs, outputs))
    if not is_xarray(states) and not is_pandas(states):
        states = np.asarray(in_memory(states))
    return trajectories_from([states], inputs, outputs, Roles(each="snapshot"))[0]


def _one_column(signal: Any) -> Any:
    if isinstance(signal, Mapping) or (is_pandas(signal) and has_labels(signal.index)):
        return {name: _one_column(value) for name, value in signal.items()}
    return np.reshape(np.asarray(in_memory(signal)), (-1, 1))


class _Buffer:
    """Collects columns up to the next chunk boundary, so that each chunk is written once."""

    def __init__(self, store: Store, name: str) -> None:
        self.store, self.name, self.count = store, name, 0
        array, job = store.arrays[name], store.draft.job
        size = array.shape[0] * array.dtype.itemsize
        width = max(1, min(array.chunks[1], job.room // (2 * size)))
        job.require(width * size + array.overhead, "Holding one snapshot")
        job.room -= width * size
        self.columns = np.empty((array.shape[0], width), array.dtype, order="F")

    def add(self, matrix: Matrix) -> None:
        done = 0
        while done < matrix.shape[1]:
            array = self.store.arrays[self.name]
            wanted = min(self.columns.shape[1], array.chunks[1] - array.shape[1] % array.chunks[1])
            taken = min(wanted - self.count, matrix.shape[1] - done)
            self.columns[:, self.count : self.count + taken] = matrix[:, done : done + taken].load()
            self.count, done = self.count + taken, done + taken
            if self.count == wanted:
                self.flush()

    def flush(self) -> None:
        self.store.extend(self.name, Dense(self.columns[:, : self.count]))
        self.count = 0
