"""A model as the rest of the package sees it. `Model` is its public face."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bigdmd import checks
from bigdmd.data.layout import Layout
from bigdmd.data.one_state import state_from
from bigdmd.data.record import Record
from bigdmd.data.snapshots import Snapshots, record_of
from bigdmd.display import count_of
from bigdmd.errors import BigDMDError, DivergenceError, warn
from bigdmd.linalg.matrix import Matrix
from bigdmd.model import simulation
from bigdmd.model.blend import Blend
from bigdmd.model.driving import read_inputs, with_constants_held
from bigdmd.model.envelope import Envelope
from bigdmd.model.feedthrough import drive_ahead, history_ahead
from bigdmd.model.fit_report import FitReport, state_norm
from bigdmd.model.forecasting import checked_history, warn_if_missed
from bigdmd.model.form import Form
from bigdmd.model.frame import Frame
from bigdmd.model.held_out import HeldOut
from bigdmd.model.history import reduced_at
from bigdmd.model.hold import Hold
from bigdmd.model.modal import MOST_MEASURED, ModalForm, ModeErrors
from bigdmd.model.parametric import Parametric
from bigdmd.model.results import Run
from bigdmd.model.stability import spectral_radius
from bigdmd.model.terms import TERMS, Sizes, Term, factors_of, is_linear, to_coefficients
from bigdmd.model.with_holes import history_for
from bigdmd.runtime.job import Job


@dataclass(frozen=True)
class Training:
    """What a model remembers of its data: the first reduced state, the first trajectory's length, the range.

    `misfit` has the Gram matrix of its one-step errors in the reduced state. Format 1 did not keep it. `spread`
    has that of the reduced states, if delays make them other than orthogonal. `spectrum` has a row of frequencies and
    one of the record's spectral density. Formats before 4 kept neither that nor `modes`.
    """

    start: np.ndarray
    steps: int
    envelope: Envelope
    misfit: np.ndarray | None
    spread: np.ndarray | None = None
    modes: ModeErrors | None = None
    spectrum: np.ndarray | None = None


@dataclass(frozen=True)
class ReducedModel:
    """`operators` are those that it has, each as a matrix. With `feedthrough`, a step takes the input at its end.

    In a sweep they are those at the first trajectory's values, and `parametric` gives them at any others.
    """

    structure: str
    operators: dict[str, np.ndarray]
    frame: Frame
    training: Training
    report: FitReport
    continuous: bool = False
    feedthrough: bool = False
    hold: Hold | None = None
    held_out: HeldOut | None = None
    parametric: Parametric | None = None

    @functools.cached_property
    def tried(self) -> HeldOut | None:
        """`held_out`, unless the operators have been changed since."""
        return self.held_out if self.held_out and self.held_out.holds_for(self.operators) else None

    @property
    def held_data_out(self) -> bool:
        """Whether its fit did, as a search and a refinement do. A pinned fit only scores any `validation`."""
        return bool(self.report.candidates or self.report.refinement)

    @property
    def why_untried(self) -> str:
        """Why a model that is not `tried` has no errors from held-out data, as a clause."""
        if self.held_out is not None:
            return "the operators were changed after the fit"
        if not self.held_data_out:
            return "the fit held no data out"
        if self.continuous and (self.report.interval_coverage or self.training.modes is not None):
            return "the model was converted after the fit"
        return "an older bigdmd saved the model"

    @property
    def why_unmeasured(self) -> str:
        """Why the fit's measurements of the modes, `training.modes`, are absent if they are, as a clause."""
        if self.rank > MOST_MEASURED:
            return f"the model has more than {MOST_MEASURED} states"
        return "the model comes from a sweep" if self.report.sweep else "an older bigdmd saved the model"

    @property
    def blend(self) -> Blend | None:
        return tried.blend if (tried := self.tried) else None

    @property
    def layout(self) -> Layout:
        return self.frame.layout

    @property
    def rank(self) -> int:
        return len(self.operators["A"])

    @property
    def dt(self) -> float:
        return self.layout.clock.dt

    @property
    def input_names(self) -> tuple[str, ...]:
        return self.layout.input_names

    @property
    def output_names(self) -> tuple[str, ...]:
        return self.layout.output_names

    @property
    def terms(self) -> list[Term]:
        return [term for term in TERMS if term.operators[0] in self.operators]

    @property
    def delay_count(self) -> int:
        return self.frame.delays.count if self.frame.delays else 0

    @property
    def sizes(self) -> Sizes:
        if self.frame.delays is None:
            return Sizes(len(self.input_names), self.rank)
        return Form.with_delays(self.frame.delays, self.structure, "constant" in self.operators).sizes

    def polynomial(self) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients, and the indices into [1; u; z] whose products they multiply."""
        return to_coefficients(self.operators, self.terms, self.sizes), factors_of(self.terms, self.sizes)

    def modal(self) -> ModalForm:
        return ModalForm(self.operators["A"], self.continuous, self.frame.delays)

    def mode_properties(self) -> dict[str, np.ndarray]:
        modal, misfit = self.modal(), self.training.misfit
        if (spread := self.training.spread) is None:
            spread = np.diag(self.report.state_singular_values[: self.rank])
        relative = spread / state_norm(self.report)
        growth_rates, frequencies = modal.rates(self.dt)
        unknown = np.full(len(frequencies), np.nan)
        measured = (self.training.modes or ModeErrors(modal.values, unknown, unknown, unknown)).of(modal.values)
        if misfit is not None:
            is_known = np.isfinite(measured["residual"])
            measured["residual"] = np.where(is_known, measured["residual"], modal.residuals(spread, misfit))
        return {
            "eigenvalue": modal.values,
            "frequency": frequencies,
            "growth_rate": growth_rates,
            "amplitude": modal.duals @ self.training.start,
            "share": modal.shares(relative, self.frame.newest(relative)),
            **measured,
        }

    def starts(self, states: Sequence[Any], job: Job, *, warns: bool = True) -> np.ndarray:
        """A column for each of the user's states or histories. None stands for the first in training.

        It `warns` of a state that the basis largely misses.
        """

        def encode(state: Any) -> np.ndarray:
            if state is None:
                return self.training.start
            if isinstance(state, Snapshots):
                history = checked_history(
                    history_for(self.report, self.frame, record_of(state), None, job), self.frame, job
                )
                snapshot, start = history.states[:, history.states.shape[1] - 1 :], self.state_after(history, job)
            elif self.delay_count:
                raise BigDMDError(
                    f"This model has {count_of(self.delay_count, 'delay')}, so one snapshot is not a state to start "
                    f"from. Give Snapshots of the last {self.delay_count + 1}, with their inputs, or use forecast."
                )
            else:
                snapshot = state_from(state, self.layout)
                start = self.frame.encode(snapshot, job)
                if (delays := self.frame.delays) is not None:  # it remembers nothing, but has an encoder
                    start = delays.start(start.T, np.zeros((1, 0, len(start))), np.zeros((1, 0, len(delays.gains)))).T
            if warns:
                warn_if_missed(snapshot, self.frame, self.report, job, None if self.frame.delays else start)
            return start[:, 0]

        distinct = {id(state): state for state in states}
        encoded = {key: encode(state) for key, state in distinct.items()}
        return np.column_stack([encoded[id(state)] for state in states])

    def state_after(self, history: Record, job: Job, first_input: np.ndarray | None = None) -> np.ndarray:
        """As a column, of a history that is checked. `first_input` is that of the run which goes on from there."""
        if self.feedthrough and self.delay_count:
            history = history_ahead(history, first_input)
        columns = history.states.shape[1]
        return reduced_at(history, [slice(columns - 1, columns)], self.frame, job)

    def runs(
        self,
        inputs: Sequence[Any],
        starts: np.ndarray,
        steps: Any,
        usual_steps: int,
        frame: Frame,
        job: Job,
        latest: Matrix | None = None,
    ) -> list[Run]:
        """With the `latest` snapshots before their start, the runs are blended with those."""
        if steps is not None:
            self.require_history(job, checks.whole("steps", steps, 0), len(inputs))
        inputs = [with_constants_held(each, self.layout, steps) for each in inputs]
        drives = [read_inputs(each, self.layout, steps, usual_steps) for each in inputs]
        acting = drives
        if self.feedthrough:
            known = (
                read_inputs(each, self.layout, drive.shape[1] + 1 if each is None or callable(each) else None, 0)
                for each, drive in zip(inputs, drives, strict=True)
            )
            acting = [drive_ahead(each, drive.shape[1]) for each, drive in zip(known, drives, strict=True)]
        paths = self.paths(starts, acting, job, inputs)
        runs = [self._run(frame, drive, path, latest, job) for drive, path in zip(drives, paths, strict=True)]
        for index, (run, drive, path) in enumerate(zip(runs, drives, paths, strict=True)):
            which = "The run" if len(runs) == 1 else f"Run {index}"
            departure = self.training.envelope.departure(drive, frame.newest(path.reduced), self.input_names)
            if path.failed_at is not None:
                where = f"at step {path.failed_at} of {drive.shape[1]}{f' ({departure})' if departure else ''}"
                raise DivergenceError(f"{which} blew up {where}. {self._advice()}", path.failed_at, run)
            if departure:
                warn(f"{which} leaves the range that the model was trained on: {departure}.")
            if run.held.any():
                warn(
                    f"{which} was held near the training data at {run.held.sum():,} of its {len(run.held):,} steps, "
                    f"first at step {run.held.argmax():,}. There it is bounded, but no prediction; run.held marks them."
                )
        return runs

    def _run(self, frame: Frame, drive: np.ndarray, path: simulation.Path, latest: Matrix | None, job: Job) -> Run:
        if (tried := self.tried) is None:
            return Run(frame, drive, path, self.hold, self.why_untried)
        if latest is None or tried.blend is None:
            return Run(frame, drive, path, self.hold, tried.errors[0])
        blended = tried.blend.of_run(frame, path.reduced, latest, job)
        return Run(frame, drive, path, self.hold, tried.errors[latest.shape[1]], blended)

    def _advice(self) -> str:
        """For a run that blew up."""
        if self.hold is not None:
            return "The model is held, so the start or the inputs are too large for floating point. Check their units."
        radius = spectral_radius(self.operators["A"], self.dt if self.continuous else None)
        if is_linear(self.terms):
            advice = (
                f"A mode of this linear model grows {radius:.6g} times in a step. If the system does not, fit with "
                "stable=True; if it does, keep the run short, or give inputs that keep it in check."
            )
        else:
            advice = "Fit with bounded=True, so that no run can, or on data that cover this run."
        if not self.report.candidates:
            advice += " Leaving out lift_tol, lift_rank and ridge lets fit choose the regularisation by simulation."
        return advice

    def require_history(self, job: Job, steps: int, runs: int) -> None:
        rows = 1 + 3 * len(self.input_names) + self.rank + len(self.output_names)
        job.require(
            1.2 * steps * runs * rows * self.operators["A"].itemsize,
            f"A run of {steps:,} steps",
            "simulate fewer steps",
        )

    def limits(self, starts: np.ndarray, drives: Sequence[np.ndarray]) -> np.ndarray:
        """For each run, the size past which it has blown up."""
        return np.array([self.training.envelope.limit(*run) for run in zip(starts.T, drives, strict=True)])

    def paths(
        self,
        starts: np.ndarray,
        drives: list[np.ndarray],
        job: Job,
        signals: Sequence[Any] = (),
        *,
        limits: np.ndarray | None = None,
        compile_: bool | None = None,
    ) -> list[simulation.Path]:
        """Give `limits` and `compile_` for parts of longer runs, since both depend on the whole."""
        self.require_history(job, max(drive.shape[1] for drive in drives), len(drives))
        polynomial = self.polynomial()
        limits = self.limits(starts, drives) if limits is None else limits
        if not self.continuous:
            return simulation.iterate(*polynomial, starts, drives, limits, job, compile_, self.hold)
        functions = [each if callable(each) else None for each in signals or drives]
        return [
            simulation.integrate(*polynomial, start, drive, limit, self.dt, function, self.hold)
            for start, drive, limit, function in zip(starts.T, drives, limits, functions, strict=True)
        ]
