"""What a fit learned about the data, and how far its model can be trusted."""

from __future__ import annotations

import dataclasses
import math
import reprlib
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bigdmd.data.holes import Facts, filling_facts
from bigdmd.data.parameters import describe_values
from bigdmd.display import Described, count_of

SPECTRA = ("lift_singular_values", "state_singular_values", "target_singular_values", "data_singular_values")
# A forecast this accurate is good, however well a plain guess does.
ROUNDING = 1e-9


@dataclass(repr=False, eq=False)
class FitReport(Described):
    """How a model was found, and how far it can be trusted. It is `model.report`.

    Errors are relative, in the Frobenius norm. Ω is the lifted matrix, Xs has the states one step on, and Γ is
    what the operators are to give: Xs with the outputs. A fold is one of the parts that are held out in turn.

    Attributes
    ----------
    warnings : list of str
        The text of each warning that the fit gave.
    validation : str or None
        Which data were held out, in words.
    validation_error : float or None
        The error of runs of `horizon` steps on those data, for all the folds together.
    validation_errors : list of float
        The same error for each fold.
    horizon : int or None
        The length of the longest runs that the search scored.
    training_error : float or None
        The final model's error over such runs on the training data.
    horizon_errors : dict of lists
        For each number of `steps`, the held-out error of the states for the `model` as it forecasts, the `mean`
        and the `last` snapshot. Where forecasts are blended, also for the model `alone`.
    useful_steps : int or None
        For how many steps the model clearly beats the mean, as far as could be tried.
    interval_coverage : list of float
        For each fold, the share of its values inside 90% intervals made from the others.
    one_step_error, one_step_output_error : float
        The errors of one step on the training data, in the states and in the outputs. The second is None without
        outputs.
    chosen : dict
        By name, what `"auto"` chose; and the `output_ridge`, if a search found use for one.
    candidates : list of dict
        For each candidate that was tried, its settings, its `error`, and whether it was `chosen`.
    refinement : dict
        Whether it was `kept`, the `steps` in its windows, and the held-out error `before` and `after`, over all
        the horizons scored.
    ridge, prior, quadratic_weight, bilinear_weight, input_weight, input_scales
        Given to `fit` with the rank, `chosen`, and `state_rank` if the search cut that, these make the same
        operators again, unless the model has delays, or was refined or amplified. `input_scales` is None unless the
        inputs differ in size by over three times.
    amplification : float
        The factor by which each step was multiplied, so that long runs keep the data's variance. Usually 1.
    sweep : dict
        How the parameters enter, and the error at each held-out value. Empty without any.
    parameter_weight : float
        How much harder the ridge holds the terms that vary with the parameters.
    filled : dict or None
        What was filled, how, and with what error. None without `fill`.
    resampling_error : float or None
        For uneven stamps, a cautious estimate of the error of resampling, as a share of the fluctuation. Else None.
    method, passes, seconds
        How the fit ran: `"compressed"` or `"direct"`, its reads of the data, and its time.
    state_rank, compression_error : int and float
        The directions lifted, and the relative norm of what they leave out.
    lift_shape, lift_rank, lift_error
        The shape of the full Ω, the number p of its singular values kept, and the residual of its factorisation.
    lift_singular_values, target_singular_values, state_singular_values, data_singular_values : arrays
        The singular values of the weighted Ω, of Γ, of Xs, and of all the snapshots before centring.
    spectral_radius : float
        The largest modulus of an eigenvalue of A or, for a continuous model, of its step over `dt`.
    excitation : dict
        For each term, the share of its coefficients that the data determine. The prior supplies the rest.

    Examples
    --------
    >>> model.report.lift_shape, model.report.validation_error > 0
    ([7, 200], True)
    """

    method: str
    lift_shape: list[int]
    lift_rank: int
    lift_singular_values: np.ndarray
    lift_error: float
    state_singular_values: np.ndarray
    target_singular_values: np.ndarray
    data_singular_values: np.ndarray
    state_rank: int
    compression_error: float
    passes: int
    ridge: float
    prior: str
    quadratic_weight: float
    bilinear_weight: float
    input_weight: float
    one_step_error: float
    one_step_output_error: float | None
    spectral_radius: float
    excitation: dict[str, float]
    validation: str | None = None
    validation_error: float | None = None
    validation_errors: list[float] = field(default_factory=list)
    training_error: float | None = None
    candidates: list[dict[str, Any]] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    seconds: float = 0.0
    horizon: int | None = None
    useful_steps: int | None = None
    horizon_errors: dict[str, list[float]] = field(default_factory=dict)
    chosen: dict[str, Any] = field(default_factory=dict)
    refinement: dict[str, Any] = field(default_factory=dict)
    input_scales: list[float] | None = None
    interval_coverage: list[float] = field(default_factory=list)
    resampling_error: float | None = None
    filled: Facts | None = None
    parameter_weight: float = 1.0
    sweep: dict[str, Any] = field(default_factory=dict)
    amplification: float = 1.0

    def to_dict(self) -> dict[str, Any]:
        """All the attributes by name, as JSON can hold them.

        Returns
        -------
        dict
            Arrays are lists, and an infinite error is the text `"inf"`.

        Examples
        --------
        >>> import json
        >>> text = json.dumps(model.report.to_dict())
        """
        return dict(to_json(dataclasses.asdict(self)))

    def _facts(self) -> dict[str, str]:
        """What the fit chose, how good the model is on unseen data, and how far ahead."""
        facts = {"chosen": describe_choices(self.chosen)} if self.chosen else {}
        if self.sweep:
            facts["sweep"] = self._sweep()
        facts |= filling_facts(self.filled)
        facts["held-out error"] = self._held_out_error()
        if self.horizon_errors:
            facts["forecasts"] = self._outlook()
        return facts

    def _held_out_error(self) -> str:
        if self.validation_error is None:
            return "not measured; score the model on data that the fit did not see"
        runs = "" if self.horizon is None else f" over runs of {count_of(self.horizon, 'step')},"
        worst = f" (the worst fold has {max(self.validation_errors):.3g})" if len(self.validation_errors) > 1 else ""
        caveat = "; filled values count as data, which may flatter it" if self.filled else ""
        return f"{self.validation_error:.3g}{runs} on {self.validation}{worst}{caveat}"

    def _details(self) -> dict[str, str]:
        weights = {
            name: getattr(self, name)
            for name in ("input_weight", "bilinear_weight", "quadratic_weight", "parameter_weight")
        }
        settings = [f"ridge {self.ridge:.3g}", f"prior {self.prior}"]
        settings += [f"{name} {weight:.3g}" for name, weight in weights.items() if weight != 1]
        outputs = (
            "" if self.one_step_output_error is None else f" in states, {self.one_step_output_error:.2e} in outputs"
        )
        facts = {
            "method": (
                f"{self.method}; {count_of(self.state_rank, 'direction')} kept, error {self.compression_error:.1e}"
            ),
            "Ω": f"{self.lift_shape[0]:,} × {self.lift_shape[1]:,}, cut at p = {self.lift_rank:,}",
            "regularisation": ", ".join(settings),
            "one-step error": f"{self.one_step_error:.2e}{outputs}",
        }
        if self.resampling_error is not None:
            facts["resampling"] = (
                f"to even steps, with an error of up to {self.resampling_error:.1e} of the fluctuation"
            )
        if self.refinement:
            facts["refinement"] = self._refinement()
        if self.amplification != 1:
            facts["amplification"] = f"each step times {self.amplification:.4f}, to keep the data's variance"
        if self.candidates:
            facts["training error"] = f"{self.training_error:.2e} in simulation"
            facts["candidates"] = f"{len(self.candidates)} tried"
        facts["spectral radius"] = f"{self.spectral_radius:.6f}"
        if self.excitation:
            facts["excitation"] = ", ".join(f"{name} {share:.0%}" for name, share in self.excitation.items())
        return facts

    def _sweep(self) -> str:
        about, errors = self.sweep, self.sweep["errors"]
        scales = ", ".join(f"{name} on a {scale} scale" for name, scale in about["scales"].items())
        how = f"operators of degree {about['degree']} in {scales}"
        if about["method"] == "runs":
            how = f"a model for each value, whose runs are interpolated in {scales}"
        elif not about["degree"]:
            how = "the same operators at every value, from interpolated starts"
        at = f"; here at {describe_values(list(about['at']), about['at'].values())}" if "at" in about else ""
        return f"{how}; errors of {min(errors):.2g} to {max(errors):.2g} at held-out values{at}"

    def _refinement(self) -> str:
        about = self.refinement
        steps = count_of(about["steps"], "step")
        errors = (
            f"the search's score, a geometric mean over folds and over short and long runs, went from "
            f"{about['before']:.3g} to {about['after']:.3g}"
        )
        return f"on runs of {steps}; {errors}" if about["kept"] else f"dropped, since {errors}"

    def _outlook(self) -> str:
        """For how many steps forecasts are good, and how they compare with repeating the last snapshot."""
        steps, model, last = (self.horizon_errors[name] for name in ("steps", "model", "last"))
        if self.useful_steps == steps[-1]:
            reach = f"good for all the {steps[-1]:,} steps that could be tried" if steps[-1] > 1 else "good for 1 step"
        elif self.useful_steps:
            reach = f"good for about {count_of(self.useful_steps, 'step')}"
        else:
            reach = "little better than the mean"
        repeating = ""
        for step, own, of_repeating in zip(steps, model, last, strict=True):
            if not own > max(of_repeating, ROUNDING):
                break
            repeating = f"; repeating the last snapshot is better up to step {step:,}"
        blended = "; they also draw on the latest snapshots" if "alone" in self.horizon_errors else ""
        return f"{reach}, with an error of {model[0]:.2g} after one{repeating}{blended}"


def describe_choices(chosen: dict[str, Any]) -> str:
    return ", ".join(f"{name}={reprlib.repr(value)}" for name, value in chosen.items())


def report_from(saved: dict[str, Any]) -> FitReport:
    """The report that `FitReport.to_dict` gave this dict for."""
    values = _from_json(saved)
    return FitReport(**{**values, **{name: np.array(values[name], float) for name in SPECTRA}})


def state_norm(report: FitReport) -> float:
    """The Frobenius norm of Xs, scaled and centred as the model saw it, including what the compression left out."""
    error, kept = report.compression_error, slice(0, report.state_rank)
    left_out = error / math.sqrt(1 - error**2) * math.hypot(*report.data_singular_values[kept])
    return math.hypot(left_out, *report.state_singular_values[kept])


def to_json(value: Any) -> Any:
    """A value as JSON can hold it. Infinities become text, and so does NaN, which is the error after a blow-up."""
    if isinstance(value, dict):
        return {key: to_json(each) for key, each in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [to_json(each) for each in value]
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float) and not math.isfinite(value):
        return "-inf" if value < 0 else "inf"
    return value


def _from_json(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _from_json(each) for key, each in value.items()}
    if isinstance(value, list):
        return [_from_json(each) for each in value]
    return float(value) if isinstance(value, str) and value in ("inf", "-inf") else value
