"""A model as the rest of the package sees it. `Model` is its public face."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bigdmd import checks
from bigdmd.data.layout import Layout
from bigdmd.data.one_state import state_from
from bigdmd.errors import DivergenceError, warn
from bigdmd.model import simulation
from bigdmd.model.driving import read_inputs
from bigdmd.model.envelope import Envelope
from bigdmd.model.fit_report import FitReport, state_norm
from bigdmd.model.frame import Frame
from bigdmd.model.modal import ModalForm
from bigdmd.model.results import Run
from bigdmd.model.terms import TERMS, Sizes, Term, pairs_of, to_coefficients
from bigdmd.runtime.job import Job


@dataclass(frozen=True)
class Training:
    """What a model remembers of its data: the first reduced state, the first trajectory's length, the range.

    `misfit` has the Gram matrix of its one-step errors in the reduced state. Format 1 did not keep it.
    """

    start: np.ndarray
    steps: int
    envelope: Envelope
    misfit: np.ndarray | None


@dataclass(frozen=True)
class ReducedModel:
    """`operators` are those that it has, each as a matrix."""

    structure: str
    operators: dict[str, np.ndarray]
    frame: Frame
    training: Training
    report: FitReport
    continuous: bool = False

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

    def polynomial(self) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients, and the pairs of indices into [1; u; z] whose products they multiply."""
        sizes = Sizes(len(self.input_names), self.rank)
        return to_coefficients(self.operators, self.terms, self.rank), pairs_of(self.terms, sizes)

    def modal(self) -> ModalForm:
        return ModalForm(self.operators["A"], self.continuous)

    def mode_properties(self) -> dict[str, np.ndarray]:
        modal, misfit = self.modal(), self.training.misfit
        sizes = self.report.state_singular_values[: self.rank]
        growth_rates, frequencies = modal.rates(self.dt)
        return {
            "eigenvalue": modal.values,
            "frequency": frequencies,
            "growth_rate": growth_rates,
            "amplitude": modal.duals @ self.training.start,
            "share": modal.shares(sizes, state_norm(self.report)),
            "residual": np.full(self.rank, np.nan) if misfit is None else modal.residuals(sizes, misfit),
        }

    def to_continuous(self) -> ReducedModel:
        operators = {name: operator.copy() for name, operator in self.operators.items()}
        operators["A"] -= np.eye(self.rank)
        for term in self.terms:
            operators[term.operators[0]] /= self.dt
        return dataclasses.replace(self, operators=operators, continuous=True)

    def starts(self, states: Sequence[Any], job: Job) -> np.ndarray:
        """A column for each of the user's states. None stands for the first in training."""

        def encode(state: Any) -> np.ndarray:
            if state is None:
                return self.training.start
            return self.frame.encode(state_from(state, self.layout), job)[:, 0]

        distinct = {id(state): state for state in states}
        encoded = {key: encode(state) for key, state in distinct.items()}
        return np.column_stack([encoded[id(state)] for state in states])

    def runs(
        self, inputs: Sequence[Any], starts: np.ndarray, steps: Any, usual_steps: int, frame: Frame, job: Job
    ) -> list[Run]:
        if steps is not None:
            self.require_history(job, checks.whole("steps", steps, 0), len(inputs))
        drives = [read_inputs(each, self.layout, steps, usual_steps) for each in inputs]
        paths = self.paths(starts, drives, job, inputs)
        runs = [Run(frame, drive, path) for drive, path in zip(drives, paths, strict=True)]
        for index, (run, drive, path) in enumerate(zip(runs, drives, paths, strict=True)):
            which = "The run" if len(runs) == 1 else f"Run {index}"
            departure = self.training.envelope.departure(drive, path.reduced, self.input_names)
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

    def require_history(self, job: Job, steps: int, runs: int) -> None:
        rows = 1 + 3 * len(self.input_names) + self.rank + len(self.output_names)
        job.require(
            1.2 * steps * runs * rows * self.operators["A"].itemsize,
            f"A run of {steps:,} steps",
            "simulate fewer steps",
        )

    def paths(
        self, starts: np.ndarray, drives: list[np.ndarray], job: Job, signals: Sequence[Any] = ()
    ) -> list[simulation.Path]:
        self.require_history(job, max(drive.shape[1] for drive in drives), len(drives))
        polynomial = self.polynomial()
        limits = [self.training.envelope.limit(*run) for run in zip(starts.T, drives, strict=True)]
        if not self.continuous:
            return simulation.iterate(*polynomial, starts, drives, np.array(limits), job)
        functions = [each if callable(each) else None for each in signals or drives]
        return [
            simulation.integrate(*polynomial, start, drive, limit, self.dt, function)
            for start, drive, limit, function in zip(starts.T, drives, limits, functions, strict=True)
        ]
