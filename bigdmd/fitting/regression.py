"""The one linear solver: G = Γ Ω⁺ from a small factor of Ω and Γ, for any cut, ridge, prior and weights."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from bigdmd.fitting.output_noise import noise_of_outputs, retained_by_outputs
from bigdmd.fitting.penalty import Cut, Penalty, count_above
from bigdmd.fitting.units import Units, input_slopes, shifted_inputs, with_handed_down_rows
from bigdmd.linalg.factorisation.householder import dense_svd
from bigdmd.linalg.matrix import adjoint
from bigdmd.model.dynamics import Dynamics
from bigdmd.model.form import Form
from bigdmd.model.terms import INPUT, LINEAR
from bigdmd.runtime.memory import MB

_SPECTRA_BYTES = 4 * MB
# With a known B, what the states explain of the outputs as well as the inputs do goes to C, by so large a weight on D.
_RELUCTANCE = 1e4


class Basis(NamedTuple):
    """A truncated SVD of Ω, weighted by `penalty`, over so many `steps`, with its relative `error`.

    The right vectors are not kept. If no other weights or steps will be asked for, `left` has only the rows of the
    model's own products.
    """

    left: np.ndarray
    values: np.ndarray
    penalty: Penalty
    steps: int
    error: float


class Known(NamedTuple):
    """The user's B in the coordinates, and the `origin`: the z at which the user's state is zero, and ∂z'/∂u is B."""

    matrix: np.ndarray
    origin: np.ndarray

    def slopes(self, form: Form, offsets: np.ndarray) -> np.ndarray:
        """(products, inputs), which turns a model's coefficients on products of u − offsets into the user's B."""
        state = self.origin[None, : form.coordinates]
        if (delays := form.delays) is not None:
            past = np.repeat(state[:, None], delays.count, axis=1)
            state = delays.start(state, past, np.zeros((1, delays.count, len(offsets))))
        return input_slopes(form, np.concatenate([[1], -offsets, state[0]]))


class Spectrum(NamedTuple):
    """The SVD U Σ Wᴴ of a weighted Ω. `left` is U at a form's products, and `gains` is Γ W.

    A ridge is relative to `scale`. `to_plain` turns the coefficient of a weighted row into that of the plain product.
    `known` is the inputs' known effect on the targets, which `gains` leave out.
    """

    left: np.ndarray
    values: np.ndarray
    gains: np.ndarray
    scale: float
    to_plain: np.ndarray
    known: np.ndarray | None = None

    def retained(self, ridge: float | np.ndarray, count: int) -> np.ndarray:
        """σ² / (σ² + λ²): how much of each of the first directions the ridge lets through."""
        return np.asarray(1 / (1 + (ridge * self.scale / self.values[:count]) ** 2))


@dataclass(frozen=True, eq=False)
class Regression:
    """The least-squares problem of a `form`, and of every form within it, on some of the steps.

    `factor` is the triangular factor of [Ω; Γ]ᵀ or, with a `basis`, of its orthonormal rows and Γ. Ω starts with the
    form's products. Without delays it goes on with those of the coordinates that the model drops, whose terms are
    `other_terms`: the regression sees them all, and the model is its projection. Indices past the terms stand for the
    same terms times a feature of the parameters.
    """

    form: Form
    factor: np.ndarray
    steps: int
    units: Units
    cut: Cut
    balanced: Penalty
    other_terms: np.ndarray
    basis: Basis | None = None
    known: Known | None = None
    stable: bool = False
    _spectra: dict[Any, Spectrum] = field(default_factory=dict, init=False)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_spectra": {}}

    @property
    def size(self) -> int:
        """How many columns of `factor` stand for Ω. The rest stand for Γ."""
        return self.form.factors.shape[1] + len(self.other_terms) if self.basis is None else len(self.basis.values)

    def solve(self, form: Form, penalties: Sequence[Penalty]) -> Dynamics:
        """A model for each penalty."""
        paths = [self._ridge_path(form, list(alike)) for _, alike in itertools.groupby(penalties, lambda p: p.weights)]
        coefficients = shifted_inputs(np.concatenate(paths), form, self.units.offsets)
        models = Dynamics(form, with_handed_down_rows(coefficients, form))
        return models.stabilised() if self.stable else models

    def _ridge_path(self, form: Form, penalties: list[Penalty]) -> np.ndarray:
        """(penalties, targets, products) for penalties with the same weights, which only filter one spectrum."""
        spectrum, moved = self.spectrum(form, penalties[0]), form.moved
        count = self.cut.count(spectrum.values, penalties[0].ridge)
        left, values = spectrum.left[:, :count], spectrum.values[:count]
        toward_identity = np.array([penalty.prior == "identity" for penalty in penalties])
        gains = np.repeat(spectrum.gains[None, :, :count], len(penalties), axis=0)
        # Toward the identity, the change in a step is regressed. The state leads Ω.
        gains[toward_identity, :moved] -= left[:moved] * values / spectrum.to_plain[:moved, None]
        ridges = np.array([penalty.ridge for penalty in penalties])
        retained = spectrum.retained(ridges[:, None, None], count)
        gains[:, :moved] *= retained
        if gains.shape[1] > moved:
            for output_ridge in {penalty.output_ridge for penalty in penalties}:
                alike = np.array([penalty.output_ridge == output_ridge for penalty in penalties])
                gains[alike, moved:] *= self._retained_by_outputs(spectrum, moved, output_ridge, retained[alike])
        gains /= values
        coefficients = gains @ (adjoint(left) * spectrum.to_plain)
        coefficients[toward_identity, :moved, :moved] += np.eye(moved)
        if self.known is not None:
            effect = coefficients @ self.known.slopes(form, self.units.offsets)
            coefficients[..., form.columns_of(INPUT)] += spectrum.known - effect
        return coefficients

    def _retained_by_outputs(
        self, spectrum: Spectrum, moved: int, ridge: float | str, by_states: np.ndarray
    ) -> np.ndarray:
        """A noisy output takes its own ridge where that leaves it at least one unknown less than the states' does."""
        count, noise = by_states.shape[-1], self._output_noise
        if not (ridge and count and noise.any()):
            return by_states
        if isinstance(ridge, str):
            own = retained_by_outputs(spectrum.values[:count], spectrum.gains[moved:, :count], noise, self.steps)
        else:
            own = np.where(noise[:, None] > 0, spectrum.retained(ridge, count), 1)
        return np.where(own.sum(axis=-1, keepdims=True) + 1 <= by_states.sum(axis=-1, keepdims=True), own, by_states)

    @functools.cached_property
    def _output_noise(self) -> np.ndarray:
        return noise_of_outputs(self.factor[:, self.size :], self.size, self.form.moved, self.steps)

    def output_inflation(self, form: Form, penalty: Penalty) -> np.ndarray:
        """How many times as large each output's coefficients are with the states' ridge as with one of its own.

        That is the penalty's `output_ridge` or, if it has none, "auto".
        """
        spectrum = self.spectrum(form, penalty)
        count = self.cut.count(spectrum.values, penalty.ridge)
        by_states = spectrum.retained(penalty.ridge, count)
        own = self._retained_by_outputs(spectrum, form.moved, penalty.output_ridge or "auto", by_states)
        unridged = spectrum.gains[form.moved :, :count] / spectrum.values[:count]
        inflated, firm = (np.linalg.norm(unridged * each, axis=1) for each in (by_states, own))
        return np.asarray(np.divide(inflated, firm, out=np.ones_like(firm), where=firm > 0))

    def spectrum(self, form: Form, penalty: Penalty) -> Spectrum:
        """The SVD of a form's weighted Ω. Without delays or a known B, all ranks share one."""
        decomposed = form if form.delays is not None or self.known is not None else self.form
        key = (decomposed, penalty.weights)
        if (spectrum := self._spectra.get(key)) is None:
            spectrum = self._decompose(decomposed, penalty.weights)
            while self._spectra and sum(each.left.nbytes for each in self._spectra.values()) > _SPECTRA_BYTES:
                del self._spectra[next(iter(self._spectra))]
            self._spectra[key] = spectrum
        if decomposed is form:
            return spectrum
        rows, gains = self._rows_of(form), spectrum.gains[self._targets_of(form)]
        return spectrum._replace(left=spectrum.left[rows], gains=gains, to_plain=spectrum.to_plain[rows])

    def _decompose(self, form: Form, penalty: Penalty) -> Spectrum:
        rows, basis = self._rows_of(form), self.basis
        to_plain = self.units.row_factors(form) / penalty.row_weights(form)
        if basis is not None and self.known is None and (basis.penalty, basis.steps) == (penalty, self.steps):
            gains = self.factor[:, self.size :].T @ self.factor[:, : self.size].conj()
            return Spectrum(basis.left[: len(rows)], basis.values, gains, basis.values[0], to_plain)
        regressed = rows
        if form.delays is None:
            regressed = np.append(rows, np.delete(np.arange(len(self._weights(penalty))), rows))
        omega, targets = self._sample(regressed, self._targets_of(form), self.size)
        known = None
        if self.known is not None:
            known = self._take_out_known(form, omega, targets, regressed)
        omega /= self._weights(penalty)[regressed, None]
        left, values, right = dense_svd(omega)
        count = count_above(values, self.cut.rounding)
        scale = values[0]
        if form.delays is not None and form.nonlinear_width:  # so that products do not change what a ridge means
            scale = np.linalg.norm(omega[~form.factors[:-1].any(axis=0)], 2)
        gains = targets @ adjoint(right[:count])
        return Spectrum(left[: len(rows), :count].copy(), values[:count], gains, float(scale), to_plain, known)

    def _take_out_known(self, form: Form, omega: np.ndarray, targets: np.ndarray, regressed: np.ndarray) -> np.ndarray:
        """Eliminate the inputs' coefficients from Ω and Γ, in place. Returns their effect, [B; D]."""
        assert self.known is not None
        factors, is_input = self.units.row_factors(form), np.flatnonzero(form.columns_of(INPUT))
        slopes = self.known.slopes(form, self.units.offsets) * factors[:, None]
        weights = self._weights(self.balanced)[regressed]
        weights[is_input] *= _RELUCTANCE
        effect = self.known.matrix[: form.moved]
        if len(targets) > form.moved:
            outputs = np.linalg.lstsq(omega.T / weights, targets[form.moved :].T, self.cut.without_ridge)[0].T / weights
            effect = np.vstack([effect, outputs[:, : len(slopes)] @ slopes])
        inputs = omega[is_input] / factors[is_input, None]
        omega[: len(slopes)] -= slopes @ inputs
        omega[is_input] = 0
        targets -= effect @ inputs
        return effect

    def _weights(self, penalty: Penalty) -> np.ndarray:
        """The penalty's weight for every row of Ω."""
        of_terms = np.array([penalty.weight(term) for term in self.form.terms])
        of_terms = np.append(of_terms, penalty.parameter_weight * of_terms)
        return np.append(penalty.row_weights(self.form), of_terms[self.other_terms])

    def _rows_of(self, form: Form) -> np.ndarray:
        """Where in Ω the products of a form are."""
        wanted, last_factor = np.zeros(self.form.factors.shape[1], bool), self.form.factors.max(axis=0)
        for term in form.terms:
            stop = form.sizes.span("state" if term is LINEAR else "recent").stop
            wanted |= self.form.columns_of(term) & (last_factor < stop)
        return np.flatnonzero(wanted)

    def _targets_of(self, form: Form) -> np.ndarray:
        return np.r_[: form.moved, self.form.moved : self.factor.shape[1] - self.size]

    def _sample(self, rows: np.ndarray, targets: np.ndarray, most: int | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Rows of the unweighted Ω and of Γ, on a few columns that have the inner products of all the steps.

        The first `size` columns hold all of Ω, and all of Γ that Ω can explain.
        """
        factor = self.factor[:most]
        if self.basis is None:
            omega = factor[:, rows].T
        else:
            left = self.basis.left[rows] * self._weights(self.basis.penalty)[rows, None]
            omega = (left * self.basis.values) @ factor[:, : self.size].T
        return omega, factor[:, self.size + targets].T

    def sample(self, form: Form) -> tuple[np.ndarray, np.ndarray]:
        """A form's products of u − offsets and z, and its targets, on a few columns that stand for all the steps."""
        omega, targets = self._sample(self._rows_of(form), self._targets_of(form))
        return omega / self.units.row_factors(form)[:, None], targets

    def residuals(self, model: Dynamics) -> np.ndarray:
        """A model's one-step errors in its targets, on the columns that `sample` gives."""
        form, (products, targets) = model.form, self.sample(model.form)
        predicting = np.delete(model.coefficients[0], np.s_[form.moved : form.sizes.states], axis=0)
        return np.asarray(targets - shifted_inputs(predicting, form, -self.units.offsets) @ products)

    def stiffness(self, form: Form, penalty: Penalty) -> np.ndarray:
        """How hard the ridge holds each product's coefficient, for each step of the data."""
        spectrum = self.spectrum(form, penalty)
        return np.asarray(penalty.ridge * spectrum.scale / spectrum.to_plain / math.sqrt(self.steps))

    def leverage(self, form: Form, penalty: Penalty) -> dict[str, np.ndarray]:
        """For each term's coefficients, the share that the data determine; the prior supplies the rest."""
        spectrum = self.spectrum(form, penalty)
        count = self.cut.count(spectrum.values, penalty.ridge)
        shares = np.abs(spectrum.left[:, :count]) ** 2 @ spectrum.retained(penalty.ridge, count)
        terms = (term for term in form.terms if term is not INPUT or self.known is None)
        return {term.name: shares[form.columns_of(term)] for term in terms}
