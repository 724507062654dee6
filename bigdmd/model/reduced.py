"""A model as the rest of the package sees it. `Model` is its public face."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bigdmd.data.layout import Layout
from bigdmd.model import simulation
from bigdmd.model.blend import Blend
from bigdmd.model.envelope import Envelope, Excitation
from bigdmd.model.fit_report import FitReport, state_norm
from bigdmd.model.form import Form
from bigdmd.model.frame import Frame
from bigdmd.model.held_out import HeldOut
from bigdmd.model.hold import Hold
from bigdmd.model.integration import STEP_COST, Integrator
from bigdmd.model.modal import MOST_MEASURED, ModalForm, ModeErrors
from bigdmd.model.parametric import Parametric
from bigdmd.model.stepping import may_compile
from bigdmd.model.terms import TERMS, Sizes, Term, factors_of, to_coefficients
from bigdmd.runtime.job import Job


@dataclass(frozen=True)
class Training:
    """What a model keeps of its training data.

    `start` is the first reduced state, `steps` the first trajectory's length, and `envelope` the range of the data.
    `misfit` is a factor of the Gram matrix of the one-step errors in the reduced state; format 1 did not keep it.
    `spread` is such a factor for the reduced states, if delays make them other than orthogonal. `spectrum` has a row of
    frequencies and a row of the record's spectral density. Formats before 4 kept neither that nor `modes`.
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
    """A fitted model: its operators on the reduced state, the frame that leads back to x, and its report.

    `operators` has only those that are present, each as a matrix. In a sweep they are those at the first trajectory's
    values, and `parametric` gives them at any others. With `feedthrough`, a step takes the input at its end.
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
        """What held-out forecasts showed of this model. None if there were none, or the operators have changed."""
        return self.held_out if self.held_out and self.held_out.holds_for(self.operators) else None

    @property
    def held_data_out(self) -> bool:
        """Whether the fit held data out, as a search and a refinement do. Scoring `validation` does not count."""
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
        """Why `training.modes` is None, as a clause. It means nothing if the modes were measured."""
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
        return self.frame.delay_count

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
        """By name, the columns of the table of modes, with a value for each mode."""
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

    def require_memory(self, job: Job, steps: int, runs: int) -> None:
        """Refuse so many runs of so many steps unless they fit under the job's ceiling."""
        rows = 1 + 3 * len(self.input_names) + self.rank + len(self.output_names)
        job.require(
            1.2 * steps * runs * rows * self.operators["A"].itemsize,
            f"A run of {steps:,} steps",
            "simulate fewer steps",
        )

    @functools.cached_property
    def _excitation(self) -> Excitation | None:
        spread = self.training.spread
        return Excitation(spread, self.report.lift_shape[1]) if spread is not None and self.input_names else None

    def departure(self, drive: np.ndarray, reduced: np.ndarray) -> str | None:
        """In plain words, how a run leaves what the training data covered; None if it does not."""
        if found := self.training.envelope.departure(drive, self.frame.newest(reduced), self.input_names):
            return found
        # The first states may remember a past that was made up.
        return self._excitation.departure(reduced[:, self.delay_count :]) if self._excitation else None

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
        """Run the model from each column of `starts` under its drive, which is (ℓ, steps).

        A continuous model takes its inputs between the steps from those of `signals` that are functions of time. Give
        `limits` and `compile_` for parts of longer runs, since both depend on the whole run.
        """
        self.require_memory(job, max(drive.shape[1] for drive in drives), len(drives))
        limits = self.limits(starts, drives) if limits is None else limits
        if not self.continuous:
            return simulation.iterate(*self.polynomial(), starts, drives, limits, job, compile_, self.hold)
        functions = [each if callable(each) else None for each in signals or drives]
        sampled = sum(drive.shape[1] for drive, function in zip(drives, functions, strict=True) if function is None)
        integrator = self.integrator(sampled, job, compile_)
        return [integrator.run(*run) for run in zip(starts.T, drives, limits, functions, strict=True)]

    def integrator(self, steps: int, job: Job, compile_: bool | None = None) -> Integrator:
        """The integrator of a continuous model. By default it compiles if so many steps of held inputs repay it."""
        coefficients, factors = self.polynomial()
        if compile_ is None:
            compile_ = np.isrealobj(coefficients) and may_compile(STEP_COST * steps, job)
        return Integrator(coefficients, factors, self.sizes, self.dt, self.hold, compile_)
