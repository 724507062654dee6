"""How far each mode of a fitted model can be trusted: its residual, and the standard errors of its eigenvalue."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bigdmd.model.dynamics import Dynamics
from bigdmd.model.modal import MOST_MEASURED, ModalForm, ModeErrors
from bigdmd.model.stability import step_exponents
from bigdmd.model.stepping import products_of
from bigdmd.selection import tuning
from bigdmd.selection.scoring.rollout import reduced_states
from bigdmd.selection.scoring.trials import MOST_VALUES, Trial, squared_norms
from bigdmd.selection.searching.choice import Choice

# Two standard deviations of a normal distribution leave this share below them.
_TWO_SIGMA = 0.97725


class _Steps(NamedTuple):
    """Training steps as (runs, steps, rows), zero where not `valid`: z before and after each, and the model's error."""

    before: np.ndarray
    after: np.ndarray
    inputs: np.ndarray
    errors: np.ndarray
    valid: np.ndarray

    @classmethod
    def of(cls, model: Dynamics, trial: Trial) -> _Steps:
        form, valid = model.form, trial.valid
        present = np.arange(trial.steps + 1) <= trial.lengths[:, None]
        runs, firsts = np.nonzero(present)
        starts = trial.parts(runs, firsts, 0).windows(form).start
        states = np.zeros((*present.shape, starts.shape[1]), starts.dtype)
        states[present], inputs = starts, trial.windows(form).inputs * valid[..., None]
        before, after = states[:, :-1] * valid[..., None], states[:, 1:]
        predicted = reduced_states(model.stepper(), before[valid], inputs[valid][:, None])[:, 0]
        errors = np.zeros(after.shape, predicted.dtype)
        errors[valid] = after[valid] - predicted
        return cls(before, after, inputs, errors, valid)


def mode_errors(model: Dynamics, choice: Choice) -> ModeErrors | None:
    """The residual and the standard errors of each mode of `model`, which is the choice fitted to all the data.

    The standard errors are NaN unless data were held out. The result is None for a model of more than MOST_MEASURED
    states, and for a sweep, whose modes differ at each value.
    """
    form, record = model.form, choice.fitter.folds.record
    if form.sizes.states > MOST_MEASURED or form.lift is not None:
        return None
    modal = ModalForm(model.linear_part, form.dt is not None, form.delays)
    stack = form.delays.rows_within(form.delays.count) if form.delays else 0
    most = min(2 * tuning.TRIAL_STEPS, MOST_VALUES // (8 * max(form.factors.shape[1], stack)))
    trial = choice.fitter.reader(form.coordinates).training(most_steps=most).remembering(choice.candidate.spec.delays)
    with np.errstate(all="ignore"):
        steps, exponents = _Steps.of(model, trial), step_exponents(modal.values, form.dt)
        duals = modal.duals
        of_modes = steps.errors @ duals.T
        residuals = _residuals(steps.after @ duals.T, of_modes, steps.valid, exponents)
        if choice.scorer is None:
            errors = np.full((2, len(exponents)), np.nan)
        elif form.nonlinear_width or choice.candidate.revision:
            errors = _jackknife(choice, exponents)
        else:
            errors = _of_least_squares(model, modal, steps, of_modes, steps.valid.sum() / record.steps)
    dt = record.layout.clock.dt
    return ModeErrors(modal.values, residuals, errors[1] / (2 * np.pi * dt), errors[0] / dt)


def _residuals(coordinates: np.ndarray, errors: np.ndarray, valid: np.ndarray, exponents: np.ndarray) -> np.ndarray:
    """The relative error of each mode's coordinate after one cycle or, if sooner, after it has grown or decayed by e.

    One step would say little: in finely sampled data, anything is predicted well for one step.
    """
    count = valid.shape[1]
    rates = np.hypot(exponents.real, exponents.imag / (2 * np.pi))
    spans = np.clip(np.round(1 / rates), 1, max(1, count // tuning.FOLDS)).astype(int)
    # The error after a span is the sum of its one-step errors, each carried on by the mode. That is a convolution.
    # Only complete spans count, and those do not wrap around, so no room is needed past the end.
    unit = 2 ** max(0, count.bit_length() - 3)  # a length with only small factors is many times faster
    padded, missed = -(-count // unit) * unit, []
    for mode, span in enumerate(spans):
        carrying = np.exp(np.arange(span) * exponents[mode])
        summed = np.fft.ifft(np.fft.fft(errors[..., mode], padded) * np.fft.fft(carrying, padded))
        missed.append(np.mean(np.abs(summed[:, span - 1 : count][valid[:, span - 1 :]]) ** 2))
    return np.asarray(np.sqrt(missed / squared_norms(coordinates[valid].T) * valid.sum()))


def _of_least_squares(model: Dynamics, modal: ModalForm, steps: _Steps, errors: np.ndarray, share: float) -> np.ndarray:
    """(2, modes): the errors of the real and the imaginary part of each exponent, in a linear one-step fit.

    An eigenvalue is off by Σ eₖ gₖ, where e is its mode's one-step `errors` and g is Ω⁺ along the mode. The variance of
    that follows from the spectra of e and g, whatever the errors' colour. The bias that noise on the states and the
    ridge cause is added to it. The `steps` are this `share` of all.
    """
    rank, valid = model.form.sizes.states, steps.valid
    w = np.concatenate([valid[..., None], steps.inputs, steps.before], axis=2)
    products = products_of(w, model.form.factors)
    sizes = np.linalg.norm(products[valid], axis=0) + np.finfo(float).tiny
    scaled = products[valid] / sizes
    inverse = np.linalg.pinv(scaled.T @ scaled.conj(), 1e-13, hermitian=True)
    along_modes = (inverse[:, :rank] / sizes[:rank] / sizes[:, None]) @ modal.vectors
    weights = products.conj() @ along_modes
    # Noise makes each error undo the one before, which is how its bias shows.
    of_last_error = np.zeros_like(weights)
    of_last_error[:, 1:] = -(steps.errors[:, :-1].conj() @ along_modes[:rank]) * valid[:, 1:, None]
    bias = np.sum(errors * (of_last_error + weights * (share == 1)), axis=(0, 1)) / modal.values
    unbiased = errors - bias * modal.values * (steps.before @ modal.duals.T)
    density = _smoothed(np.abs(np.fft.fft(unbiased, axis=1)) ** 2)
    variance, doubt = (_variance(density, each, valid) / np.abs(modal.values) ** 2 for each in (weights, of_last_error))
    in_real_part = np.where((modal.values.imag == 0) & np.isrealobj(model.coefficients), 1, 0.5)
    parts = np.array([in_real_part, 1 - in_real_part])
    # Chance alone gives the measured bias some size, up to two deviations, which does not count.
    beyond_chance = np.maximum(np.array([bias.real, bias.imag]) ** 2 - 2**2 * parts * doubt, 0)
    return np.asarray(np.sqrt(parts * share * variance + beyond_chance))


def _smoothed(periodogram: np.ndarray) -> np.ndarray:
    """The mean of neighbours along the second axis, which is periodic. Importing SciPy's filter would take longer."""
    count = periodogram.shape[1]
    width = min(tuning.SMOOTHED_FREQUENCIES, count)
    wrapped = np.pad(periodogram, ((0, 0), (width // 2, width // 2), (0, 0)), "wrap")
    return np.asarray(sum(wrapped[:, shift : shift + count] for shift in range(width)) / width)


def _variance(density: np.ndarray, weights: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """The variance of Σ errors · `weights` over all runs and steps, from the errors' smoothed periodogram."""
    by_run = np.sum(density * np.abs(np.fft.ifft(weights, axis=1)) ** 2, axis=1)
    return np.asarray(np.sum(by_run * valid.shape[1] / valid.sum(axis=1, keepdims=True), axis=0))


def _jackknife(choice: Choice, exponents: np.ndarray) -> np.ndarray:
    """(2, modes): the standard errors of the exponents' real and imaginary parts, from the models without each fold.

    Few folds give a rough estimate, so Student's t widens it until two errors cover 95%.
    """
    from scipy.special import stdtrit

    assert choice.scorer is not None
    if (count := len(choice.scorer.trials)) < 2:
        return np.full((2, len(exponents)), np.nan)
    found = []
    for fold in choice.scorer.trials:
        model = choice.fitter.model(choice.candidate, fold)
        own = step_exponents(np.linalg.eigvals(model.linear_part), model.form.dt)
        found.append(own[np.abs(np.exp(own) - np.exp(exponents)[:, None]).argmin(axis=1)])
    spreads = np.array([np.std(np.real(found), axis=0), np.std(np.imag(found), axis=0)])
    return np.asarray(spreads * np.sqrt(count - 1) * stdtrit(count - 1, _TWO_SIGMA) / 2)
