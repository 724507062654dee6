"""`Model`, the public face of a fitted model. It documents each call, and leaves the work to the modules beside it."""

from __future__ import annotations

from typing import Any

import numpy as np

from bigdmd import checks
from bigdmd.data.parameters import describe_ranges, describe_values, values_by_name
from bigdmd.data.snapshots import Snapshots, record_of
from bigdmd.display import Described, details_of, facts_of
from bigdmd.docstrings import with_shared_text
from bigdmd.errors import BigDMDError, warn
from bigdmd.linalg.arrays.conversion import to_dask
from bigdmd.linalg.jobs.running import is_written_here
from bigdmd.model import conversion, equations, export, running
from bigdmd.model.at_value import at_value, warn_of_the_start
from bigdmd.model.reconstruction import reconstruction
from bigdmd.model.reduced import ReducedModel
from bigdmd.model.results import Modes, Run
from bigdmd.model.saving import read_model, write_model
from bigdmd.model.scoring import Score, score_of
from bigdmd.model.terms import OPERATORS, with_flat_constants
from bigdmd.names import abridge
from bigdmd.runtime.folder import Folder, PathLike
from bigdmd.runtime.job import Job
from bigdmd.runtime.memory import Size
from bigdmd.store.archive import store_at


@with_shared_text
class Model(Described):
    """A reduced model with r states z, for n states x, ℓ inputs u and q outputs y. Made by `fit` or `load_model`.

        z' = A z + B u + N (u ⊗ z) + Q (z ⊗ z) + G (z ⊗ z ⊗ z) + constant
        y  = C z + D u + F (u ⊗ z) + K (z ⊗ z) + L (z ⊗ z ⊗ z) + output_constant
        x  = basis @ z + mean

    z' is the next state, or the rate of change if `continuous`. The operators are NumPy arrays, and an absent one is
    None. With `delays`, z also holds the past, and the products may take only its first rows. If `bounded`, a z that
    has left the region of the training data is drawn back to its edge before the step.

    The model of a sweep is run with `parameters`, and `at` gives the ordinary model for one value. Its own operators
    are those at the first training trajectory's.

    Attributes
    ----------
    A, C : (r, r) and (q, r) arrays
        The linear terms.
    B, D : (r, ℓ) and (q, ℓ) arrays
        The input terms.
    N, F : (r, ℓr) and (q, ℓr) arrays
        The bilinear terms. N = [N₁ … N_ℓ] acts on u ⊗ z.
    Q, K : (r, r²) and (q, r²) arrays
        The quadratic terms, symmetric.
    G, L : (r, r³) and (q, r³) arrays
        The cubic terms, symmetric.
    constant, output_constant : (r,) and (q,) arrays
        The constant terms.
    structure : str
        Which terms the model has, as for `fit`.
    continuous : bool
        Whether it is a differential equation.
    feedthrough : bool
        Whether an input acts within its own sample.
    report : FitReport
        How it was found, and how far it can be trusted.

    Examples
    --------
    {first_example}
    >>> model.rank, model.dt, model.basis.shape, model.eigs.shape, model.Q is None
    (4, 0.01, (6, 4), (4,), True)
    """

    A: np.ndarray
    B: np.ndarray | None
    N: np.ndarray | None
    Q: np.ndarray | None
    G: np.ndarray | None
    constant: np.ndarray | None
    C: np.ndarray | None
    D: np.ndarray | None
    F: np.ndarray | None
    K: np.ndarray | None
    L: np.ndarray | None
    output_constant: np.ndarray | None

    def __init__(self, reduced: ReducedModel) -> None:
        operators = with_flat_constants(reduced.operators)
        for name in OPERATORS:
            setattr(self, name, operators.get(name))
        self.structure, self.report, self.continuous = reduced.structure, reduced.report, reduced.continuous
        self.feedthrough = reduced.feedthrough
        self._frame, self._training = reduced.frame, reduced.training
        self._hold, self._held_out, self._parametric = reduced.hold, reduced.held_out, reduced.parametric

    @property
    def _reduced(self) -> ReducedModel:
        """The model as the package uses it. It is made anew each time, since the user may change an operator."""
        present = ((name, getattr(self, name)) for name in OPERATORS)
        operators = {name: np.reshape(value, (len(value), -1)) for name, value in present if value is not None}
        return ReducedModel(
            self.structure,
            operators,
            self._frame,
            self._training,
            self.report,
            continuous=self.continuous,
            feedthrough=self.feedthrough,
            hold=self._hold,
            held_out=self._held_out,
            parametric=self._parametric,
        )

    @property
    def _ordinary(self) -> ReducedModel:
        """The model without parameters. That of a sweep is taken at its first training value, with a warning."""
        if self._parametric is None:
            return self._reduced
        first = self._parametric.values[0]
        warn(
            f"This model depends on parameters, and what you asked for is that at "
            f"{describe_values(self.parameter_names, first)}, the first training run's. Choose with at(parameters) "
            "(--parameters)."
        )
        return at_value(self._reduced, first)

    def _to_run(self, parameters: Any, *, needs_start: bool = False) -> ReducedModel:
        """The model for a run: itself, or that at `parameters`, which the model of a sweep must be given.

        A run that `needs_start` has no x0, so in a sweep it begins at an interpolated state.
        """
        if parameters is None and self._parametric is None:
            return self._reduced
        there = reduced_of(self.at(parameters))
        if needs_start:
            warn_of_the_start(self._reduced, values_by_name(parameters, self.parameter_names))
        return there

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """The names of the parameters of a sweep; empty for any other model."""
        return self._frame.layout.parameter_names

    def at(self, parameters: Any) -> Model:
        """The ordinary model of a sweep at one value of the parameters, to look at its modes or to export it.

        Parameters
        ----------
        parameters : dict
            A number for each of `parameter_names`.

        Returns
        -------
        Model
            Its start is interpolated from those of the training runs.

        Raises
        ------
        BigDMDError
            If the names are not those of the model's parameters.

        Warns
        -----
        BigDMDWarning
            If a value is outside the training range.

        Examples
        --------
        {sweep_example}
        >>> sweep.at({"rate": 1.2}).growth_rates.round(1)
        array([-1.2])
        """
        return Model(at_value(self._reduced, values_by_name(parameters, self.parameter_names)))

    @property
    def bounded(self) -> bool:
        """Whether the state is held to a region around the training data, so that no run can blow up."""
        return self._hold is not None

    @property
    def rank(self) -> int:
        """r, the number of reduced states."""
        return len(self.A)

    @property
    def delays(self) -> int:
        """How many earlier snapshots and inputs the model remembers."""
        return self._frame.delay_count

    @property
    def dt(self) -> float:
        """The time step."""
        return self._frame.layout.clock.dt

    @property
    def input_names(self) -> tuple[str, ...]:
        """The names of the inputs, in the order of u."""
        return self._frame.layout.input_names

    @property
    def output_names(self) -> tuple[str, ...]:
        """The names of the outputs, in the order of y."""
        return self._frame.layout.output_names

    @property
    def basis(self) -> Any:
        """The basis, (n, r), lazy and in your units. Orthonormal unless the fit had `scale`, `weights` or delays."""
        return to_dask(self._frame.basis)

    @property
    def mean(self) -> Any:
        """The mean state, (n,), lazy and in your units. None unless the fit had `center`."""
        mean = self._frame.mean
        return None if mean is None else to_dask(self._frame.unweighted(mean))[:, 0]

    @property
    def eigs(self) -> np.ndarray:
        """(r,): the eigenvalues of A, the least damped first. With delays, the remembered inputs have none."""
        return self._ordinary.modal().values

    @property
    def frequencies(self) -> np.ndarray:
        """The frequency of each of `eigs`, in cycles per unit of time."""
        return self._ordinary.modal().rates(self.dt)[1]

    @property
    def growth_rates(self) -> np.ndarray:
        """The growth rate of each of `eigs`, per unit of time. Negative is decay."""
        return self._ordinary.modal().rates(self.dt)[0]

    @property
    def modes(self) -> Any:
        """(n, len(eigs)), lazy: the eigenvectors of A as full-size states, in the order of `eigs`."""
        return to_dask(self._frame.directions(self._ordinary.modal().vectors))

    @property
    def amplitudes(self) -> np.ndarray:
        """The complex amplitude of each mode. The first training snapshot is about `modes @ amplitudes + mean`."""
        return np.asarray(self._ordinary.modal().duals @ self._training.start)

    def mode_table(self) -> Modes:
        """The modes with their eigenvalues, amplitudes, shares and residuals, to print, turn into xarray or write.

        Returns
        -------
        Modes
            In the order of `eigs`.

        Examples
        --------
        >>> model.mode_table().to_xarray()["frequency"].shape
        (4,)
        """
        reduced = self._ordinary
        return Modes(reduced.frame, reduced.modal().vectors, reduced.mode_properties())

    def reconstruct(self, modes: Any, *, memory: Size | None = None) -> Run:
        """A run over the training times from some of the modes alone.

        It is their part of the free run of the linear terms from the first training snapshot, with any mean added.

        Parameters
        ----------
        modes : int, sequence of int, or boolean mask
            Indices into `eigs`. In a real model, one of a conjugate pair brings the other along.
        {memory}

        Returns
        -------
        Run
            As long as the first training trajectory.

        Raises
        ------
        BigDMDError
            If an index is not that of a mode.

        Examples
        --------
        >>> model.reconstruct([0]).states.shape
        (6, 201)
        """
        return reconstruction(self._ordinary, modes, Job(memory, local=True))

    def operators(self, original: bool = False) -> dict[str, np.ndarray]:
        """The operators that the model has, by name.

        Parameters
        ----------
        original : bool, default False
            Let them act on your own uncentred, unscaled variables in place of z.

        Returns
        -------
        dict of arrays
            Copies, so that changing them leaves the model alone.

        Raises
        ------
        BigDMDError
            With `original`, if the model is not of rank n or has delays.

        Examples
        --------
        >>> model.operators()["A"].shape
        (4, 4)
        """
        model = self._ordinary
        found = with_flat_constants(equations.original_operators(model) if original else model.operators)
        return {name: found[name].copy() for name in OPERATORS if name in found}

    def equations(self) -> str:
        """The model as text.

        Returns
        -------
        str
            In your own variables at rank n without delays, and otherwise in z.

        Examples
        --------
        >>> text = model.equations()
        """
        return equations.equations(self._reduced)

    def to_continuous(self, method: str = "euler") -> Model:
        """The model as a differential equation. One that is continuous already is returned as it is.

        Parameters
        ----------
        method : str, default "euler"
            `"euler"` gives the equation whose explicit Euler step of `dt` is this model. `"exact"`, for a linear
            model, gives the one whose runs, with each input held over its step, pass through those of this model.

        Returns
        -------
        Model

        Raises
        ------
        BigDMDError
            If the model has `feedthrough`, or the method does not apply to it.

        Warns
        -----
        BigDMDWarning
            If the Euler form departs from the discrete model by over 5%.

        Examples
        --------
        >>> np.allclose(model.to_continuous().A, (model.A - np.eye(4)) / model.dt)
        True
        """
        is_exact = checks.one_of("method", method, ("euler", "exact")) == "exact"
        if self.continuous:
            return self
        if self.feedthrough:
            raise BigDMDError(
                "The inputs of this model act at once, which no differential equation of its states does."
            )
        return Model((conversion.exact_form if is_exact else conversion.euler_form)(self._ordinary))

    def reduce(self, state: Any) -> np.ndarray:
        """The reduced state z of a full-size state.

        Parameters
        ----------
        state : (n,) array, or Snapshots
            From `Snapshots`, the state at their end is taken. A model with delays must be given `Snapshots`.

        Returns
        -------
        (r,) array

        Raises
        ------
        BigDMDError
            If the state does not have the model's variables and points.

        Examples
        --------
        >>> model.reduce(data.states[:, 100]).shape
        (4,)
        """
        return running.reduced_starts(self._reduced, [state], Job(local=True), warns=False)[:, 0]

    def simulate(
        self,
        inputs: Any = None,
        x0: Any = None,
        steps: int | None = None,
        *,
        times: Any = None,
        parameters: Any = None,
        memory: Size | None = None,
        progress: bool = False,
    ) -> Run:
        """Run the model from a full-size state.

        Parameters
        ----------
        inputs : (ℓ, steps) array, dict or callable, optional
            1-D for one input, a dict by name, a function of time or, with `steps`, a constant.
        x0 : (n,) array or Snapshots, optional
            The start; with delays, `Snapshots`. By default the first training snapshot or, in a sweep, one that is
            interpolated from the starts of the training runs.
        steps : int, optional
            By default the length of the inputs, or else of the first training trajectory.
        times : array, optional
            In place of `steps`, give the run at these times, which need not be on the steps. They count as
            `run.times` does, from the time of the first training snapshot. If they begin there, inputs with a value
            for each are taken to be at those times.
        parameters : dict, optional
            By name, the values at which to run. The model of a sweep needs them.
        {memory}
        {progress}

        Returns
        -------
        Run

        Raises
        ------
        DivergenceError
            If the run blows up.
        BigDMDError
            If the inputs, the start or the parameters do not suit the model.

        Warns
        -----
        BigDMDWarning
            If an input or the state leaves its range in training, or a bounded model was held.

        Examples
        --------
        >>> run = model.simulate(20 * np.sin(0.1 * np.arange(50)))
        >>> run.outputs.shape, run.states.shape
        ((1, 50), (6, 51))
        """
        model = self._to_run(parameters, needs_start=x0 is None)
        return running.simulate(model, inputs, x0, steps, times, Job(memory, local=True, progress=progress))

    def forecast(
        self,
        history: Snapshots,
        steps: int | None = None,
        inputs: Any = None,
        *,
        times: Any = None,
        parameters: Any = None,
        blend: bool | None = None,
        fill: bool | None = None,
        memory: Size | None = None,
        progress: bool = False,
    ) -> Run:
        """Run the model on from the last snapshot of a history, and carry on its times.

        Parameters
        ----------
        history : Snapshots
            What has been seen so far.
        steps : int, optional
            By default the length of the inputs, or else `report.horizon`, which the model was chosen for.
        inputs : optional
            As for `simulate`. The first drives the step from the last snapshot. A function gets the run's `times`,
            and a table may begin one row after the history.
        times : array, optional
            In place of `steps`, give the forecast at these numbers or dates on the history's clock.
        parameters : dict, optional
            For a sweep. By default the history's own.
        blend : bool, optional
            By default, where held-out data showed a clear gain, the states also draw on up to four of the latest
            snapshots. `False` gives the reduced model alone.
        fill : bool, optional
            Fill holes in the latest snapshots from the whole history. By default as for the fit.
        {memory}
        {progress}

        Returns
        -------
        Run
            Its first state is at the history's last snapshot.

        Raises
        ------
        DivergenceError
            If the run blows up.
        BigDMDError
            If the history or the inputs do not suit the model.

        Warns
        -----
        BigDMDWarning
            As `simulate` does, and if the forecast reaches further than the model was found to be good for.

        Examples
        --------
        >>> ahead = model.forecast(data, inputs=np.zeros(10))
        >>> ahead.times[[0, -1]]
        array([2. , 2.1])
        """
        record = record_of(history, "history")
        if parameters is None and self._parametric is not None and record.layout.parameter_names:
            parameters = dict(zip(record.layout.parameter_names, record.segments[-1].parameters, strict=True))
        model, job = self._to_run(parameters), Job(memory, local=True, progress=progress)
        return running.forecast(model, record, steps, inputs, times, blend, fill, job)

    def simulate_batch(
        self,
        inputs: Any = None,
        x0: Any = None,
        steps: int | None = None,
        *,
        parameters: Any = None,
        memory: Size | None = None,
        progress: bool = False,
    ) -> list[Run]:
        """Make many runs at once, which is faster than one by one.

        Parameters
        ----------
        inputs, x0 : list, optional
            An entry for each run, as for `simulate`. Give at least one of the lists.
        steps, parameters
            As for `simulate`, and the same for all the runs.
        {memory}
        {progress}

        Returns
        -------
        list of Run

        Raises
        ------
        DivergenceError
            If a run blows up.
        BigDMDError
            If there is no list, or the two differ in length.

        Examples
        --------
        >>> runs = model.simulate_batch([np.ones(20), -np.ones(20)])
        >>> [run.outputs.shape for run in runs]
        [(1, 20), (1, 20)]
        """
        inputs, x0 = running.batch_lists(inputs, x0)
        model = self._to_run(parameters, needs_start=any(start is None for start in x0))
        return running.simulate_batch(model, inputs, x0, steps, Job(memory, local=True, progress=progress))

    def score(
        self, data: Snapshots, horizon: int | None = None, *, fill: bool | None = None, memory: Size | None = None
    ) -> Score:
        """The relative L2 error of simulating each trajectory of some data from its first snapshot.

        A model with delays starts after the snapshots that it needs, and those do not count.

        Parameters
        ----------
        data : Snapshots
            What to compare the model with. Data that the fit never saw give the honest figure.
        horizon : int, optional
            In place of whole runs, take the error at the end of forecasts of so many steps, from starts all along
            the data, blended as `forecast` does.
        fill : bool, optional
            Start runs from filled values, and count only known ones in the error. By default as for the fit.
        {memory}

        Returns
        -------
        Score
            A float: the error of the outputs, or of the states if there are none.

        Raises
        ------
        BigDMDError
            If the data do not suit the model, or are too short for `horizon`.

        Examples
        --------
        >>> model.score(data, horizon=5).states < 0.1
        True
        """
        horizon = None if horizon is None else checks.whole("horizon", horizon)
        return score_of(self._reduced, data, horizon, memory, fill)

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
            Where to write it. `load_model` opens it again.
        {writing}

        {raises_on_writing}

        Examples
        --------
        >>> model.save("model.zarr")
        """
        with Job(memory, client, progress=progress, local=is_written_here(self._reduced.frame.vectors)) as job:
            write_model(self._reduced, Folder(path, storage_options), overwrite, job)

    def export(self, path: PathLike, *, overwrite: bool = False, memory: Size | None = None) -> None:
        """Write the operators and the basis for MATLAB or NumPy.

        Parameters
        ----------
        path : path
            A .mat or .npz file. It gets the operators, `z0`, `dt`, `basis`, `mean`, `encoder` and `equations`. A .mat
            file is built in memory, and holds a basis of up to 2 GB.
        {overwrite}
        {memory}

        {raises_on_writing}

        Examples
        --------
        >>> model.export("model.npz")
        >>> with np.load("model.npz") as exported:
        ...     print(exported["A"].shape)
        (4, 4)
        """
        export.write_file(self._ordinary, path, overwrite, memory)

    def to_control(self, *, nonlinear: bool | None = None) -> Any:
        """The model as a python-control system on the reduced state.

        Parameters
        ----------
        nonlinear : bool, optional
            Whether to make an `nlsys` and not an `ss`. By default only if the model is not linear.

        Returns
        -------
        control.StateSpace or control.NonlinearIOSystem

        Raises
        ------
        BigDMDError
            If the model is complex, or the `control` extra is not installed.

        Examples
        --------
        >>> model.to_control().nstates
        4
        """
        return export.to_control(self._ordinary, nonlinear)

    def to_opinf(self) -> Any:
        """The model as one of opinf, which has no output equation.

        Returns
        -------
        opinf.models.DiscreteModel or ContinuousModel
            The state of a discrete one is z, followed by the previous step's outputs. A continuous one has z alone.

        Raises
        ------
        BigDMDError
            If the model is complex, or the `opinf` extra is not installed.

        Examples
        --------
        >>> model.to_opinf().state_dimension
        5
        """
        return export.to_opinf(self._ordinary)

    def _facts(self) -> dict[str, str]:
        layout = self._frame.layout
        timing = "; each acts within its own sample" if self.feedthrough else ""
        bounded = ", bounded" if self.bounded else ""
        facts = {
            "structure": f"{self.structure}, {'continuous' if self.continuous else 'discrete'} time{bounded}",
            "rank": str(self.rank),
        }
        if self.delays:
            facts["delays"] = str(self.delays)
        facts["states"] = layout.describe()
        facts["inputs"] = (abridge(self.input_names) or "none") + timing
        facts["outputs"] = abridge(self.output_names) or "none"
        if self._parametric is not None:
            facts["parameters"] = describe_ranges(self.parameter_names, self._parametric.values)
        facts["dt"] = str(layout.clock)
        return facts | facts_of(self.report)

    def _details(self) -> dict[str, str]:
        return details_of(self.report)


@with_shared_text
def load_model(path: PathLike, *, storage_options: dict[str, Any] | None = None) -> Model:
    """Open what `Model.save` wrote. A large basis stays in the store until it is used.

    Parameters
    ----------
    path : path or URL
        The store.
    {storage_options}

    Returns
    -------
    Model

    Raises
    ------
    BigDMDError
        If the path holds no model, a damaged one, or one in a newer format.

    Examples
    --------
    >>> model.save("kept.zarr")
    >>> np.array_equal(bigdmd.load_model("kept.zarr").A, model.A)
    True
    """
    return Model(read_model(store_at(path, storage_options)))


def reduced_of(model: Model) -> ReducedModel:
    return model._reduced  # noqa: SLF001
