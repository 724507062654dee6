"""What a model hands back: a run, and its modes."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from bigdmd.data.holes import Facts
from bigdmd.display import Described, with_error
from bigdmd.docstrings import with_shared_text
from bigdmd.errors import BigDMDError, warn
from bigdmd.linalg.matrix import Elementwise, Matrix, regular_cuts, spans_between
from bigdmd.model.frame import Frame
from bigdmd.model.hold import Hold
from bigdmd.model.intervals import ForecastErrors, above, below, checked_level, doubt_about, doubt_about_filled
from bigdmd.model.modal import MOST_MEASURED
from bigdmd.model.simulation import Path
from bigdmd.model.tables import ResultTable, write_table
from bigdmd.runtime.folder import PathLike
from bigdmd.runtime.memory import Size

_STEPS_AT_ONCE = 8192


@with_shared_text
class Result(Described):
    """A base for results that can be turned into xarray and written to a file. A subclass gives its table."""

    def _table(self) -> ResultTable:
        raise NotImplementedError

    def to_xarray(self) -> Any:
        """The variables under their own names, shapes and coordinates.

        Returns
        -------
        xarray.Dataset
            The fields are lazy.

        Raises
        ------
        BigDMDError
            If the `files` extra is not installed.

        Examples
        --------
        >>> model.mode_table().to_xarray().sizes["mode"]
        4
        """
        return self._table().to_xarray()

    def save(
        self,
        path: PathLike,
        *,
        states: bool = True,
        overwrite: bool = False,
        memory: Size | None = None,
        progress: bool = False,
        storage_options: dict[str, Any] | None = None,
    ) -> None:
        """Write what `to_xarray` gives.

        Parameters
        ----------
        {result_file}
        {overwrite}
        {memory}
        {progress}
        {storage_options}

        {raises_on_writing}

        Examples
        --------
        >>> model.mode_table().save("modes.csv", states=False)
        """
        table = self._table()
        write_table(table if states else table.without_fields(), path, overwrite, memory, progress, storage_options)


@with_shared_text
class Run(Result):
    """A model's states and outputs over time. Made by `simulate`, `simulate_batch`, `forecast` and `reconstruct`.

    In a blended forecast only `states` draws on the latest snapshots; `reduced` and `outputs` are the model's own.
    A run at given `times` has a column for each of those in every array.

    Attributes
    ----------
    reduced : (r, steps+1) array
        The reduced state z.
    inputs, outputs : (ℓ, steps) and (q, steps) arrays
        None if the model has none.
    held : (steps,) array of bool
        True for each step that a bounded model took from the edge of its region, and not from its state.

    Examples
    --------
    >>> run = model.simulate(np.ones(20))
    >>> run.reduced.shape, run.times.shape, run.states[:, -1].compute().shape
    ((4, 21), (21,), (6,))
    """

    def __init__(
        self,
        frame: Frame,
        inputs: np.ndarray,
        path: Path,
        hold: Hold | None,
        errors: ForecastErrors | str,
        blended: tuple[Frame, np.ndarray] | None = None,
        filled: Facts | None = None,
    ) -> None:
        """`errors` are those behind its intervals, or else a clause that says why there are none.

        `filled` says what was filled in the data that they come from.
        """
        self._filled = filled
        self._frame, self.reduced, self._errors, self._blended = frame, path.reduced, errors, blended
        self.held = np.zeros(max(0, path.reduced.shape[1] - 1), bool)
        if hold is not None:
            for span in spans_between(regular_cuts(len(self.held), _STEPS_AT_ONCE)):
                self.held[span] = hold.distance(path.reduced[:, span].T) > 1
        self.inputs = inputs[:, : path.outputs.shape[1]] if len(inputs) else None
        self.outputs = path.outputs if len(path.outputs) else None
        self._times: np.ndarray | None = None
        self._places: np.ndarray | None = None

    def _steps_to_each(self, count: int) -> np.ndarray:
        """How many steps after the start each of the first so many columns is."""
        return np.arange(count) if self._places is None else self._places

    @property
    def times(self) -> np.ndarray:
        """The times, (steps+1,), from that of the first training snapshot or, in a forecast, of the history's last."""
        return self._frame.layout.clock.times(self.reduced.shape[1]) if self._times is None else self._times

    @property
    def states(self) -> Any:
        """The full-size states, lazy, in the field's shape with steps+1 times last. Several variables come stacked."""
        return self._frame.layout.field(self._decoded())

    def _decoded(self) -> Matrix:
        frame, coordinates = self._blended or (self._frame, self.reduced)
        return frame.decode(coordinates)

    def interval(self, level: float = 0.9) -> tuple[Any, Any]:
        """The bounds within which each state is expected, from the errors of forecasts on held-out data.

        They count noise and what the basis misses, and hold for starts and inputs like those in training.

        Parameters
        ----------
        level : float, default 0.9
            The share of the values that the interval is to hold, between 0 and 1.

        Returns
        -------
        low, high : dask arrays, shaped like `states`
            NaN past the longest horizon that held-out data could try, with a warning.

        Raises
        ------
        BigDMDError
            If the fit held no data out, or `level` is not between 0 and 1.

        Examples
        --------
        >>> low, high = model.simulate(np.ones(5)).interval(0.9)
        >>> low.shape
        (6, 6)
        """
        low, high = map(self._frame.layout.field, self._state_bounds(self._errors_for(level), level))
        return low, high

    def output_interval(self, level: float = 0.9) -> tuple[np.ndarray, np.ndarray]:
        """The bounds within which each output is expected, as `interval` gives them for the states.

        Parameters
        ----------
        level : float, default 0.9
            The share of the values that the interval is to hold, between 0 and 1.

        Returns
        -------
        low, high : NumPy arrays, shaped like `outputs`

        Raises
        ------
        BigDMDError
            As `interval` does, and if the model or its validation data had no outputs.

        Examples
        --------
        >>> low, high = model.simulate(np.ones(5)).output_interval()
        >>> low.shape, bool((low <= high).all())
        ((1, 5), True)
        """
        if self.outputs is None:
            raise BigDMDError("This model has no outputs. For its states, use `interval`.")
        return self._output_bounds(self._errors_for(level), level)

    def _errors_for(self, level: float) -> ForecastErrors:
        """The held-out errors behind the intervals. It raises if there are none, and warns if they are doubtful."""
        checked_level(level)
        if isinstance(self._errors, str):
            raise BigDMDError(
                f"This run has no intervals, since {self._errors}. They come from errors on held-out data: simulate or "
                "forecast with a model as fit returns it, given enough data and none of lift_tol, lift_rank and ridge."
            )
        if doubt := doubt_about(self._errors.coverage):
            warn(doubt)
        if doubt := doubt_about_filled(self._filled):
            warn(doubt)
        if (steps := math.ceil(self._steps_to_each(self.reduced.shape[1])[-1])) > self._errors.longest:
            warn(
                f"This run has {steps:,} steps, but held-out data could try only {self._errors.longest:,}, so the "
                "bounds are NaN from there on. Longer training or validation trajectories reach further."
            )
        return self._errors

    def _state_bounds(self, errors: ForecastErrors, level: float) -> list[Matrix]:
        half_width = errors.of_states(self._frame, self._steps_to_each(self.reduced.shape[1]), level)
        return [Elementwise(side, self._decoded(), half_width) for side in (below, above)]

    def _output_bounds(self, errors: ForecastErrors, level: float) -> tuple[np.ndarray, np.ndarray]:
        assert self.outputs is not None
        if not errors.output_bounds.size:
            raise BigDMDError("The validation data had no outputs, so theirs have no intervals. Fit with some that do.")
        half_width = errors.of_outputs(self._steps_to_each(self.outputs.shape[1]), level)
        return below(self.outputs, half_width), above(self.outputs, half_width)

    def to_xarray(self, *, interval: float | None = None) -> Any:
        """The states, inputs and outputs under their own names, shapes and coordinates.

        Parameters
        ----------
        interval : float, optional
            The level of an interval. Each state or output `x` then also has `x_low` and `x_high`.

        Returns
        -------
        xarray.Dataset
            The states are lazy. Inputs and outputs are NaN at the last time, which has no step.

        Raises
        ------
        BigDMDError
            If the run has no intervals and one is asked for, or the `files` extra is not installed.

        Examples
        --------
        >>> model.simulate(np.ones(20)).to_xarray().sizes["time"]
        21
        """
        return self._table(interval).to_xarray()

    def save(
        self,
        path: PathLike,
        *,
        states: bool = True,
        interval: float | None = None,
        overwrite: bool = False,
        memory: Size | None = None,
        progress: bool = False,
        storage_options: dict[str, Any] | None = None,
    ) -> None:
        """Write what `to_xarray` gives.

        Parameters
        ----------
        {result_file}
        interval : float, optional
            The level of an interval to write too.
        {overwrite}
        {memory}
        {progress}
        {storage_options}

        {raises_on_writing}

        Examples
        --------
        >>> model.simulate(np.ones(5)).save("run.csv", interval=0.9)
        """
        table = self._table(interval)
        write_table(table if states else table.without_fields(), path, overwrite, memory, progress, storage_options)

    def _table(self, level: float | None = None) -> ResultTable:
        layout, count = self._frame.layout, self.reduced.shape[1]

        def at_each_time(by_step: np.ndarray) -> np.ndarray:
            """No step starts from the last snapshot, so a value for each step is NaN there."""
            return np.append(by_step, np.nan)[:count]

        series = {}
        for names, rows in ((layout.input_names, self.inputs), (layout.output_names, self.outputs)):
            for name, row in zip(names, () if rows is None else rows, strict=True):
                series[name if name not in series else f"{name}_output"] = at_each_time(row)
        table = ResultTable(layout, self._decoded(), layout.clock.name, self.times, series, layout.clock)
        if level is None:
            return table
        errors, of_outputs = self._errors_for(level), {}
        if self.outputs is not None and errors.output_bounds.size:
            low, high = self._output_bounds(errors, level)
            for name, *bounds in zip(list(series)[-len(self.outputs) :], low, high, strict=True):
                of_outputs[name] = np.array([at_each_time(bound) for bound in bounds])
        return table.with_bounds(self._state_bounds(errors, level), of_outputs)

    def _facts(self) -> dict[str, str]:
        columns = self.reduced.shape[1]
        facts = {"steps": f"{columns - 1:,}"} if self._times is None else {"times": f"{columns:,}"}
        if self.held.any():
            facts["held"] = f"at {self.held.sum():,} steps"
        if self._blended:
            facts["blend"] = "the states also draw on the latest snapshots"
        facts["reduced"] = str(self.reduced.shape)
        facts["outputs"] = "none" if self.outputs is None else str(self.outputs.shape)
        facts["states"] = f"{(*self._frame.layout.shape, columns)}, lazy"
        return facts


def at_times(
    run: Run,
    times: np.ndarray,
    places: np.ndarray,
    inputs: np.ndarray,
    path: Path,
    interpolated: Callable[[np.ndarray], np.ndarray],
) -> Run:
    """A copy of a run that has the values of `path` and `inputs` at some `times`, in place of its steps.

    `places` are the same times in steps since the start. `interpolated` takes an array from the steps to those places.
    """
    frame, errors, blended, filled = run._frame, run._errors, run._blended, run._filled  # noqa: SLF001
    sampled = Run(frame, inputs, path, None, errors, blended and (blended[0], interpolated(blended[1])), filled)
    sampled._times, sampled._places = times, places  # noqa: SLF001
    sampled.held = run.held[np.minimum(places.astype(int), len(run.held) - 1)]
    return sampled


class Modes(Result):
    """The table of a model's modes. Made by `Model.mode_table`.

    Beside its shape, each mode has an `eigenvalue`, a `frequency`, a `growth_rate`, an `amplitude`, its `share` of
    the data, and a `residual`: the relative error of predicting it, which is near 1 for a mode that fits noise.
    `frequency_error` and `growth_rate_error` are standard errors, and NaN if the fit held no data out.

    Examples
    --------
    >>> table = model.mode_table().to_xarray()
    >>> largest = table.isel(mode=int(table["share"].argmax("mode")))
    """

    def __init__(self, frame: Frame, vectors: np.ndarray, properties: dict[str, np.ndarray]) -> None:
        self._frame, self._vectors, self._properties = frame, vectors, properties

    def _table(self) -> ResultTable:
        labels = np.arange(self._vectors.shape[1])
        return ResultTable(self._frame.layout, self._frame.directions(self._vectors), "mode", labels, self._properties)

    def _facts(self) -> dict[str, str]:
        facts = {f"mode {index}": self._describe(index) for index in range(self._vectors.shape[1])}
        if np.isnan(self._properties["frequency_error"]).all():
            facts["standard errors"] = f"not known; they need held-out data, and at most {MOST_MEASURED} states"
        return facts

    def _describe(self, index: int) -> str:
        mode = {name: values[index] for name, values in self._properties.items()}
        frequency = with_error(mode["frequency"], mode["frequency_error"])
        growth_rate = with_error(mode["growth_rate"], mode["growth_rate_error"])
        return (
            f"eigenvalue {mode['eigenvalue']:.6f}, frequency {frequency}, growth rate {growth_rate}, "
            f"amplitude {abs(mode['amplitude']):.3g}, share {mode['share']:.3g}, residual {mode['residual']:.2g}"
        )
