"""The data that a model is fitted to."""

from __future__ import annotations

from typing import Any

import numpy as np

from bigdmd import checks
from bigdmd.data.alignment import Comparing
from bigdmd.data.assembly import assemble, line_up, with_mask_found
from bigdmd.data.parameters import give_parameters, texts_in
from bigdmd.data.record import Record
from bigdmd.data.roles.parameter_patterns import is_pattern
from bigdmd.data.sources.in_memory import trajectories_from
from bigdmd.data.stores.snapshot_store import writing_store
from bigdmd.data.trajectory import Roles
from bigdmd.display import Described
from bigdmd.docstrings import with_shared_text
from bigdmd.errors import BigDMDError
from bigdmd.linalg.arrays.conversion import to_dask
from bigdmd.linalg.arrays.dask_arrays import dask_fields_in
from bigdmd.linalg.jobs.running import run_job
from bigdmd.linalg.jobs.sharing import untangled
from bigdmd.linalg.matrix import join
from bigdmd.runtime.folder import Folder, PathLike
from bigdmd.runtime.job import Job
from bigdmd.runtime.memory import Size


@with_shared_text
class Snapshots(Described):
    """States over time, with the inputs that drove them and the outputs measured. Lazy: nothing is copied.

    Parameters
    ----------
    states : (n, m+1) array, dict, Dataset, or a list of those
        A NumPy, dask, zarr, xarray or pandas array, or several variables by name. A field of more dimensions is
        flattened, and keeps its shape for the way back. A list gives several trajectories.
    inputs, outputs : (ℓ, m) and (q, m) arrays, optional
        A row for each signal, or 1-D for one. They may have m+1 columns too. Lists for several trajectories.
    dt : float, optional
        The time step, which overrides any stamps. By default the step of the labels, or 1.
    {axes}
    times : (m+1,) array, optional
        The stamp of each snapshot, in place of the labels'; a list for several trajectories. The stamps may be
        uneven: an outage then parts the run, and a fit resamples the rest.
    parameters : dict, DataFrame, (runs, k) array, or names, optional
        For a sweep, a value for each trajectory, as in `{"nu": [0.1, 0.2]}`. Or the names of the attributes,
        coordinates, variables or columns of `states` that have them, as `"nu"` is for those of `to_xarray()`.
        A model that is fitted to a sweep can be run at other values.

    Raises
    ------
    BigDMDError
        If the shapes, stamps or labels contradict each other or the arguments.

    Warns
    -----
    BigDMDWarning
        If something had to be guessed. The message names the argument that settles it.

    Examples
    --------
    >>> t = 0.1 * np.arange(50)
    >>> waves = bigdmd.Snapshots(np.array([np.sin(t), np.cos(t)]), inputs=np.sin(3 * t), dt=0.1)
    >>> waves.states.shape, waves.inputs.shape, waves.lengths
    ((2, 50), (1, 50), [50])
    """

    def __init__(
        self,
        states: Any,
        inputs: Any = None,
        outputs: Any = None,
        dt: float | None = None,
        time_axis: int | str | None = None,
        *,
        each: str | None = None,
        trajectory_axis: int | str | None = None,
        times: Any = None,
        parameters: Any = None,
    ) -> None:
        dt = None if dt is None else checks.positive("dt", dt)
        names, values = _names_or_values(parameters)
        roles = Roles(time_axis=time_axis, trajectory_axis=trajectory_axis, each=each, parameters=names)
        runs = trajectories_from(states, inputs, outputs, roles, times)
        give_parameters(runs, values)
        self._lined_up, self._unsearched = line_up(runs, dt), runs[0].maskable_blocks
        # A dask array is searched for missing points only when it is used, and it is known on which cluster.
        if not any(map(dask_fields_in, self._unsearched)):
            self._searched(None)

    def _searched(self, client: Any) -> Record:
        """The record, after any search for masked points that was put off until the cluster was known."""
        self._lined_up, self._unsearched = with_mask_found(self._lined_up, self._unsearched, client), []
        return self._lined_up

    @property
    def _record(self) -> Record:
        return self._searched(None)

    @classmethod
    def from_pairs(
        cls,
        before: Any,
        after: Any,
        inputs: Any = None,
        outputs: Any = None,
        dt: float | None = None,
        time_axis: int | str | None = None,
        *,
        parameters: Any = None,
    ) -> Snapshots:
        """Snapshots from explicit pairs (X, Xs).

        Parameters
        ----------
        before, after : (n, m) arrays, or lists of those
            Column k of `after` is one step on from column k of `before`.
        inputs, outputs, dt, time_axis
            As for `Snapshots`, with a column for each pair.
        parameters : optional
            As for `Snapshots`, with a value for each set of pairs in a list.

        Returns
        -------
        Snapshots

        Raises
        ------
        BigDMDError
            If `before` and `after` differ in shape or in their parameters.

        Examples
        --------
        >>> X = np.random.default_rng(0).normal(size=(2, 10))
        >>> halving = bigdmd.fit(bigdmd.Snapshots.from_pairs(X, X / 2), lift_tol=1e-10)
        >>> halving.eigs.real.round(6)
        array([0.5, 0.5])
        """
        names, values = _names_or_values(parameters)
        dt = None if dt is None else checks.positive("dt", dt)
        roles = Roles(time_axis=time_axis, parameters=names)
        runs = trajectories_from(before, inputs, outputs, roles)
        later = trajectories_from(after, None, None, roles)
        first, second = ([run.states.shape for run in each] for each in (runs, later))
        if first != second:
            raise BigDMDError(f"X and Xs must have the same shape, but X has {first} and Xs has {second}.")
        if [run.parameters for run in runs] != [run.parameters for run in later]:
            raise BigDMDError("X and Xs have different parameters. Give the sets of pairs in the same order.")
        give_parameters(runs, values)
        for run, successor in zip(runs, later, strict=True):
            arrange = Comparing("Xs", "X").arrangement(successor, run)
            following = successor.states if arrange is None else arrange(successor.states)
            run.blocks, run.paired = [join([run.states, following], 1)], True
        return snapshots_of(assemble(runs, dt), cls)

    @property
    def states(self) -> Any:
        """(n, snapshots), lazy. Trajectories stand side by side."""
        return to_dask(self._lined_up.states)

    @property
    def inputs(self) -> Any:
        """(ℓ, as many columns as were given), lazy; None if there are none."""
        record = self._record
        given = record.columns_of(record.inputs, lambda segment: (0, segment.steps + segment.last_input))
        return to_dask(given) if given.shape[0] else None

    @property
    def outputs(self) -> Any:
        """(q, as many columns as were given), lazy; None if there are none."""
        record = self._record
        given = record.columns_of(record.outputs, lambda segment: (0, segment.steps + segment.last_output))
        return to_dask(given) if given.shape[0] else None

    @property
    def dt(self) -> float:
        """The time step."""
        return self._lined_up.layout.clock.dt

    @property
    def times(self) -> Any:
        """The stamp of each snapshot, even or not, as dates if the source had them. A list for several trajectories."""
        timing = self._lined_up.timing
        each = [timing.clock.stamps_at(timing.times_of(index).copy()) for index in range(len(timing.segments))]
        return each[0] if len(each) == 1 else each

    @property
    def parameters(self) -> dict[str, np.ndarray] | None:
        """By name, the value in each trajectory; None if there are no parameters."""
        record = self._lined_up
        return dict(zip(record.layout.parameter_names, record.parameters.T, strict=True)) or None

    @property
    def lengths(self) -> list[int]:
        """The number of snapshots in each trajectory."""
        return [segment.columns for segment in self._lined_up.segments]

    def to_xarray(self) -> Any:
        """The states under their own names, shapes and coordinates.

        Returns
        -------
        xarray.Dataset
            Lazy. Several trajectories stand side by side, told apart by the coordinate `trajectory`.

        Raises
        ------
        BigDMDError
            If the `files` extra is not installed.

        Examples
        --------
        >>> data.to_xarray().sizes["time"]
        201
        """
        record, clock = self._record, self._record.layout.clock
        dataset = record.layout.dataset(record.states, clock.name, record.timing.times_on(clock), clock.attrs)
        if len(record.segments) > 1:
            labels = np.repeat(np.arange(len(record.segments)), self.lengths)
            dataset = dataset.assign_coords(trajectory=(clock.name, labels))
        for name, values in (self.parameters or {}).items():
            if name not in dataset.variables:
                dataset = dataset.assign_coords({name: (clock.name, np.repeat(values, self.lengths))})
        return clock.decode(dataset)

    def to_zarr(
        self,
        path: PathLike,
        *,
        overwrite: bool = False,
        append: bool = False,
        continues: bool = False,
        holes: bool = False,
        memory: Size | None = None,
        client: Any = None,
        progress: bool = False,
        storage_options: dict[str, Any] | None = None,
    ) -> None:
        """Write or extend a snapshot store, which appears whole or not at all.

        Parameters
        ----------
        path : path or URL
            Where to write it. `open_snapshots` opens it again.
        {appending}
        {writing}

        Raises
        ------
        BigDMDError
            If the path exists without `overwrite` or `append`, the data do not go with those stored, or values are
            missing without `holes`.

        Examples
        --------
        >>> data.to_zarr("twice.zarr")
        >>> data.to_zarr("twice.zarr", append=True)
        >>> bigdmd.open_snapshots("twice.zarr").lengths
        [201, 201]
        """
        if continues and not append:
            raise BigDMDError("continues=True (--continues) goes with append=True (--append).")
        record = self._searched(client)

        def write(job: Job) -> None:
            ready = record.replace(states=untangled(record.states, job))
            folder = Folder(path, storage_options)
            with writing_store(folder, job, overwrite=overwrite, append=append, holes=holes) as store:
                store.add(ready, continues=continues)

        run_job(write, record.states, {"memory": memory, "client": client, "progress": progress})

    def _facts(self) -> dict[str, str]:
        return self._record.describe()


def _names_or_values(parameters: Any) -> tuple[tuple[str, ...], Any]:
    """Split the `parameters` argument into names to look up and given values. One of the two is empty."""
    texts = texts_in(parameters)
    if texts is None:
        return (), parameters
    if any(map(is_pattern, texts)):
        raise BigDMDError("A pattern finds parameters in paths, so it is for open_snapshots. Give names or values.")
    return tuple(name.strip() for text in texts for name in text.split(",")), None


def record_of(data: Any, name: str = "data", client: Any = None) -> Record:
    """The record behind a user's `Snapshots`. Raises if the argument called `name` is anything else."""
    if not isinstance(data, Snapshots):
        remedy = "bigdmd.open_snapshots(path)" if isinstance(data, str) else "bigdmd.Snapshots(states, …)"
        raise BigDMDError(f"{name} must be a Snapshots, not {type(data).__name__}. Make one with {remedy}.")
    return data._searched(client)  # noqa: SLF001


def snapshots_of(record: Record, kind: type[Snapshots] = Snapshots) -> Snapshots:
    """Wrap a finished record as `Snapshots`."""
    snapshots = kind.__new__(kind)
    snapshots._lined_up, snapshots._unsearched = record, []  # noqa: SLF001
    return snapshots
