"""The reduced model."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from bigdmd import checks
from bigdmd.data.layout import Layout, abridge
from bigdmd.data.record import check_state
from bigdmd.data.snapshots import Snapshots, record_of
from bigdmd.display import Described
from bigdmd.errors import BigDMDError, DivergenceError, warn
from bigdmd.linalg.arrays import to_dask
from bigdmd.linalg.matrix import Matrix
from bigdmd.model import forecasting, simulation
from bigdmd.model.envelope import Envelope
from bigdmd.model.fit_report import SPECTRA, FitReport
from bigdmd.model.frame import Frame
from bigdmd.model.modal import ModalForm
from bigdmd.model.results import Modes, Run
from bigdmd.model.terms import TERMS, Sizes, Term, pairs_of, to_coefficients
from bigdmd.runtime.folder import Folder, PathLike
from bigdmd.runtime.job import Job
from bigdmd.runtime.memory import Size
from bigdmd.store.archive import Archive, drafting, store_at

if TYPE_CHECKING:
    from bigdmd.model.scoring import Score

OPERATORS = tuple(name for term in TERMS for name in term.operators)


@dataclass(frozen=True)
class Training:
    """What a model remembers of its data: the first reduced state, the first trajectory's length, the range.

    `misfit` has the Gram matrix of its one-step errors in the reduced state. Format 1 did not keep it.
    """

    start: np.ndarray
    steps: int
    envelope: Envelope
    misfit: np.ndarray | None


class Model(Described):
    """A reduced model, made by `fit` or `load_model`.

        z' = A z + B u + N (u ⊗ z) + Q (z ⊗ z) + constant
        y  = C z + D u + F (u ⊗ z) + K (z ⊗ z) + output_constant
        x  = basis @ z + mean

    z' is the next state, or the rate of change if `continuous`. An absent operator is None.
    """

    A: np.ndarray
    B: np.ndarray | None
    N: np.ndarray | None
    Q: np.ndarray | None
    constant: np.ndarray | None
    C: np.ndarray | None
    D: np.ndarray | None
    F: np.ndarray | None
    K: np.ndarray | None
    output_constant: np.ndarray | None

    def __init__(
        self,
        structure: str,
        operators: dict[str, np.ndarray],
        frame: Frame,
        training: Training,
        report: FitReport,
        continuous: bool = False,
    ) -> None:
        for name in OPERATORS:
            operator = operators.get(name)
            setattr(self, name, operator.ravel() if operator is not None and "constant" in name else operator)
        self.structure, self.report, self.continuous = structure, report, continuous
        self._frame, self._training = frame, training

    @property
    def rank(self) -> int:
        return len(self.A)

    @property
    def dt(self) -> float:
        return self._frame.layout.clock.dt

    @property
    def input_names(self) -> tuple[str, ...]:
        return self._frame.layout.input_names

    @property
    def output_names(self) -> tuple[str, ...]:
        return self._frame.layout.output_names

    @property
    def basis(self) -> Any:
        """(n, r), lazy, in the user's units. It is orthonormal unless the fit had `scale` or `weights`."""
        return to_dask(self._frame.unweighted(self._frame.vectors))

    @property
    def mean(self) -> Any:
        """(n,), lazy; None unless the fit had `center`."""
        mean = self._frame.mean
        return None if mean is None else to_dask(self._frame.unweighted(mean))[:, 0]

    @property
    def eigs(self) -> np.ndarray:
        """The eigenvalues of A, the least damped first."""
        return self._modal().values

    @property
    def frequencies(self) -> np.ndarray:
        """Of each eigenvalue, in cycles per unit of time."""
        return self._exponents()[1] / (2 * np.pi)

    @property
    def growth_rates(self) -> np.ndarray:
        """Of each eigenvalue, per unit of time. Negative is decay."""
        return self._exponents()[0]

    @property
    def modes(self) -> Any:
        """(n, r), lazy: the eigenvectors of A as full-size states, in the order of `eigs`."""
        return to_dask(self._frame.directions(self._modal().vectors))

    @property
    def amplitudes(self) -> np.ndarray:
        """Of each mode, complex: the first training snapshot is about modes @ amplitudes + mean."""
        return np.asarray(self._modal().duals @ self._training.start)

    def mode_table(self) -> Modes:
        """The modes with their eigenvalues, amplitudes, shares and residuals, to turn into xarray or write."""
        modal, report, misfit = self._modal(), self.report, self._training.misfit
        sizes = report.state_singular_values[: self.rank]
        properties = {
            "eigenvalue": modal.values,
            "frequency": self.frequencies,
            "growth_rate": self.growth_rates,
            "amplitude": self.amplitudes,
            "share": modal.shares(sizes, report._state_norm()),
            "residual": np.full(self.rank, np.nan) if misfit is None else modal.residuals(sizes, misfit),
        }
        return Modes(self._frame, modal.vectors, properties)

    def _modal(self) -> ModalForm:
        return ModalForm(self.A, self.continuous)

    def _exponents(self) -> tuple[np.ndarray, np.ndarray]:
        values = self.eigs
        if self.continuous:
            return values.real, values.imag
        with np.errstate(divide="ignore"):
            return np.log(np.abs(values)) / self.dt, np.angle(values) / self.dt

    @property
    def _operators(self) -> dict[str, np.ndarray]:
        present = ((name, getattr(self, name)) for name in OPERATORS)
        return {name: np.reshape(value, (len(value), -1)) for name, value in present if value is not None}

    @property
    def _terms(self) -> list[Term]:
        return [term for term in TERMS if getattr(self, term.operators[0]) is not None]

    def _polynomial(self) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients, and the pairs of indices into [1; u; z] whose products they multiply."""
        sizes = Sizes(len(self.input_names), self.rank)
        return to_coefficients(self._operators, self._terms, self.rank), pairs_of(self._terms, sizes)

    def to_continuous(self) -> Model:
        """The model whose explicit Euler step of `dt` is this one: (A − I)/dt, B/dt, N/dt, Q/dt."""
        if self.continuous:
            return self
        operators = {name: operator.copy() for name, operator in self._operators.items()}
        operators["A"] -= np.eye(self.rank)
        for term in self._terms:
            operators[term.operators[0]] /= self.dt
        return Model(self.structure, operators, self._frame, self._training, self.report, continuous=True)

    def reduce(self, state: Any) -> np.ndarray:
        """The reduced state z of a full-size state."""
        return self._starts([state], Job(local=True))[:, 0]

    def _starts(self, states: Sequence[Any], job: Job) -> np.ndarray:
        def encode(state: Any) -> np.ndarray:
            if state is None:
                return self._training.start
            layout = self._frame.layout
            return self._frame.encode(check_state(simulation.read_state(state, layout), layout), job)[:, 0]

        encoded = {id(state): state for state in states}
        encoded = {key: encode(state) for key, state in encoded.items()}
        return np.column_stack([encoded[id(state)] for state in states])

    def simulate(
        self,
        inputs: Any = None,
        x0: Any = None,
        steps: int | None = None,
        *,
        memory: Size | None = None,
        progress: bool = False,
    ) -> Run:
        """Run from the full-size state `x0`, by default the first training snapshot.

        `inputs` is (ℓ, steps), 1-D, a dict by name, or a function of time. `steps` defaults to the length of
        the inputs, or else of the first training trajectory. Raises DivergenceError if the run blows up.
        """
        job = Job(memory, local=True, progress=progress)
        return self._simulate([inputs], self._starts([x0], job), steps, self._training.steps, self._frame, job)[0]

    def forecast(
        self,
        history: Snapshots,
        steps: int | None = None,
        inputs: Any = None,
        *,
        memory: Size | None = None,
        progress: bool = False,
    ) -> Run:
        """Go on from the last snapshot of `history`, with its times. The run's first state is at that snapshot.

        `inputs` are as for `simulate`, and the first drives the step from that snapshot; a function gets the
        run's `times`. `steps` defaults to their length, or else to the horizon that the model was chosen for.
        """
        record, layout, report = record_of(history, "history"), self._frame.layout, self.report
        job = Job(memory, local=True, progress=progress)
        start = self._frame.encode(forecasting.last_state(record, layout), job)
        clock = forecasting.clock_after(record, layout.clock)
        if callable(inputs):
            inputs = forecasting.on_clock(inputs, clock, self.dt)
        frame = dataclasses.replace(self._frame, layout=dataclasses.replace(layout, clock=clock))
        (run,) = self._simulate([inputs], start, steps, report.horizon or self._training.steps, frame, job)
        if steps is not None or inputs is not None:
            forecasting.warn_if_too_far(run.reduced.shape[1] - 1, report)
        return run

    def simulate_batch(
        self,
        inputs: Any = None,
        x0: Any = None,
        steps: int | None = None,
        *,
        memory: Size | None = None,
        progress: bool = False,
    ) -> list[Run]:
        """Many runs at once, which is faster than one by one. `inputs` and `x0` list one entry for each run."""
        lists = {name: list(given) for name, given in (("inputs", inputs), ("x0", x0)) if given is not None}
        counts = {len(entries) for entries in lists.values()}
        if len(counts) != 1 or 0 in counts:
            raise BigDMDError("simulate_batch takes a list of inputs, a list of x0, or two lists of one length.")
        absent, job = [None] * counts.pop(), Job(memory, local=True, progress=progress)
        starts = self._starts(lists.get("x0", absent), job)
        return self._simulate(lists.get("inputs", absent), starts, steps, self._training.steps, self._frame, job)

    def _simulate(
        self, inputs: Sequence[Any], starts: np.ndarray, steps: Any, usual_steps: int, frame: Frame, job: Job
    ) -> list[Run]:
        if steps is not None:
            self._require_history(job, checks.whole("steps", steps, 0), len(inputs))
        drives = [simulation.read_inputs(each, self.input_names, steps, self.dt, usual_steps) for each in inputs]
        paths = self._paths(starts, drives, job, inputs)
        runs = [Run(frame, drive, path) for drive, path in zip(drives, paths, strict=True)]
        for index, (run, drive, path) in enumerate(zip(runs, drives, paths, strict=True)):
            which = "The run" if len(runs) == 1 else f"Run {index}"
            departure = self._training.envelope.departure(drive, path.reduced, self.input_names)
            if path.failed_at is not None:
                raise DivergenceError(
                    f"{which} blew up at step {path.failed_at} of {drive.shape[1]}"
                    f"{f' ({departure})' if departure else ''}. Fit with more regularisation, or on data that "
                    "cover this run. Leaving out lift_tol, lift_rank and ridge lets fit choose it.",
                    path.failed_at,
                    run,
                )
            if departure:
                warn(f"{which} leaves the range that the model was trained on: {departure}.")
        return runs

    def _require_history(self, job: Job, steps: int, runs: int) -> None:
        rows = 1 + 3 * len(self.input_names) + self.rank + len(self.output_names)
        job.require(1.2 * steps * runs * rows * self.A.itemsize, f"A run of {steps:,} steps", "simulate fewer steps")

    def _paths(
        self, starts: np.ndarray, drives: list[np.ndarray], job: Job, signals: Sequence[Any] = ()
    ) -> list[simulation.Path]:
        self._require_history(job, max(drive.shape[1] for drive in drives), len(drives))
        polynomial = self._polynomial()
        limits = [self._training.envelope.limit(*run) for run in zip(starts.T, drives, strict=True)]
        if not self.continuous:
            return simulation.iterate(*polynomial, starts, drives, np.array(limits), job)
        functions = [each if callable(each) else None for each in signals or drives]
        return [
            simulation.integrate(*polynomial, start, drive, limit, self.dt, function)
            for start, drive, limit, function in zip(starts.T, drives, limits, functions, strict=True)
        ]

    def score(self, data: Snapshots, horizon: int | None = None, *, memory: Size | None = None) -> Score:
        """The relative L2 error of simulating each trajectory of `data` from its first snapshot.

        With `horizon`, that at the end of forecasts of so many steps, from starts all along the data.
        """
        from bigdmd.model.scoring import compare, score_forecasts

        if horizon is None:
            return compare(self, data, memory).score
        return score_forecasts(self, data, checks.whole("horizon", horizon), memory)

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
        frame, training, report = self._frame, self._training, self.report.to_dict()
        small = {**self._operators, "start": training.start[:, None], "low": training.envelope.low}
        small["high"] = training.envelope.high
        if training.misfit is not None:
            small["misfit"] = training.misfit
        large = {"basis": frame.vectors, "mean": frame.mean, "multiplier": frame.multiplier}
        job = Job(memory, client, progress=progress)
        with job, drafting(Folder(path, storage_options), "model", overwrite, job) as draft:
            for name, array in small.items():
                draft.write_array(name, array)
            for name, matrix in large.items():
                if matrix is not None:
                    draft.write_matrix(name, matrix)
            draft.commit(
                structure=self.structure,
                continuous=self.continuous,
                steps=training.steps,
                layout=frame.layout.save(draft),
                report=report,
            )

    def export(self, path: PathLike, *, overwrite: bool = False, memory: Size | None = None) -> None:
        """Write the operators and the basis to a .mat or .npz file."""
        from bigdmd.model.export import write_file

        write_file(self, path, overwrite, memory)

    def to_control(self, *, nonlinear: bool | None = None) -> Any:
        """A python-control system on the reduced state: `ss` if the model is linear, otherwise `nlsys`."""
        from bigdmd.model.export import to_control

        return to_control(self, nonlinear)

    def to_opinf(self) -> Any:
        """An opinf `DiscreteModel` (or `ContinuousModel`) whose state is z, followed by the last outputs."""
        from bigdmd.model.export import to_opinf

        return to_opinf(self)

    def _facts(self) -> dict[str, str]:
        layout = self._frame.layout
        return {
            "structure": f"{self.structure}, {'continuous' if self.continuous else 'discrete'} time",
            "rank": str(self.rank),
            "states": layout.describe(),
            "inputs": abridge(self.input_names) or "none",
            "outputs": abridge(self.output_names) or "none",
            "dt": str(layout.clock),
            **self.report._facts(),
        }


def load_model(path: PathLike, *, storage_options: dict[str, Any] | None = None) -> Model:
    """Open what `Model.save` wrote. A large basis stays in the store until it is used."""
    with Archive.opening(store_at(path, storage_options), "model") as archive:
        archive.preload(list(archive.metadata["arrays"]))
        metadata, layout = archive.metadata, Layout.load(archive)
        optional: list[Matrix | None] = [
            archive.lazy_if_large(name) if name in archive else None for name in ("mean", "multiplier")
        ]
        envelope = Envelope(archive.array("low"), archive.array("high"), len(layout.input_names))
        misfit = archive.array("misfit") if "misfit" in archive else None
        spectra = {name: archive.array(name)[0] for name in SPECTRA if name in archive}  # arrays in version 1
        return Model(
            metadata["structure"],
            {name: archive.array(name) for name in OPERATORS if name in archive or name == "A"},
            Frame(layout, archive.lazy_if_large("basis"), *optional),
            Training(archive.array("start")[:, 0], metadata["steps"], envelope, misfit),
            FitReport._from_dict({**metadata["report"], **spectra}),
            metadata["continuous"],
        )
