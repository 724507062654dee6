"""What a fit is asked for, checked once."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from bigdmd import checks
from bigdmd.errors import BigDMDError
from bigdmd.fitting.penalty import Penalty
from bigdmd.linalg.svd import default_tolerance
from bigdmd.model.terms import STRUCTURES

WEIGHTS = ("quadratic_weight", "bilinear_weight", "input_weight")
OPEN = {"delays": 0, "center": False, "scale": False, "refine": False}
_FINEST_COMPRESSION = 1e-14


@dataclass(kw_only=True)
class Options:
    """The arguments of `fit` that decide the result. Those in OPEN stay None only if "auto" is to choose them."""

    structure: str = "linear"
    rank: int | None = None
    rank_tol: float | None = None
    lift_rank: int | None = None
    lift_tol: float | None = None
    ridge: float | None = None
    prior: str | None = None
    quadratic_weight: float | None = None
    bilinear_weight: float | None = None
    input_weight: float | None = None
    validation: Any = None
    stable: bool = False
    center: bool | None = None
    scale: Any = None
    weights: Any = None
    method: str = "auto"
    state_rank: int | None = None
    horizon: int | None = None
    delays: int | str | None = None
    refine: bool | None = None
    continuous: bool = False
    B: Any = None
    bounded: bool | None = None
    feedthrough: bool | None = None
    input_scales: list[float] | None = None
    fill: bool = False
    output_ridge: float | str | None = None

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> Options:
        """Pick the options out of a call's arguments, which also include its data and its resources."""
        return cls(**{field.name: arguments[field.name] for field in dataclasses.fields(cls)})

    def __post_init__(self) -> None:
        checks.not_both(rank=self.rank, rank_tol=self.rank_tol)
        checks.not_both(lift_rank=self.lift_rank, lift_tol=self.lift_tol)
        checks.one_of("structure", self.structure, [*STRUCTURES, "auto"])
        checks.one_of("method", self.method, ("auto", "compressed", "direct"))
        for names, check in (
            (("rank", "lift_rank", "state_rank", "horizon"), checks.whole),
            (("rank_tol", "lift_tol"), checks.fraction),
            (WEIGHTS, checks.positive),
            (("ridge",), lambda name, value: checks.positive(name, value, or_zero=True)),
            (("prior",), lambda name, value: checks.one_of(name, value, ("zero", "identity"))),
        ):
            for name in names:
                if (value := getattr(self, name)) is not None:
                    setattr(self, name, check(name, value))
        for name in ("stable", "continuous", "center", "refine", "bounded", "feedthrough", "fill"):
            may_be_open = name not in ("stable", "continuous", "fill")
            if not isinstance(value := getattr(self, name), bool | np.bool_) and not (value is None and may_be_open):
                raise BigDMDError(f"{name} must be True or False, not {value!r}.")
        if self.input_scales is not None:
            self.input_scales = [checks.positive("input_scales", each) for each in np.ravel(self.input_scales).tolist()]
        if isinstance(self.output_ridge, str):
            checks.one_of("output_ridge, if it is no number,", self.output_ridge, ["auto"])
        elif self.output_ridge is not None:
            self.output_ridge = checks.positive("output_ridge", self.output_ridge, or_zero=True)
        if isinstance(self.delays, str):
            checks.one_of("delays, if it is no number,", self.delays, ["auto"])
        elif self.delays is not None:
            self.delays = checks.whole("delays", self.delays, 0)
        self._check_together()
        if self.continuous:
            self.delays = 0
            if self.refine is None:
                self.refine = True
        for name, usual in OPEN.items():
            if getattr(self, name) is None and self.structure != "auto":
                setattr(self, name, usual)

    def _check_together(self) -> None:
        direct = self.method == "direct"
        for clash, reason in (
            (direct and self.state_rank, "state_rank caps the compression, and method='direct' has none"),
            (
                direct and (self.choosing or self.delays),
                "delays and 'auto' act on the compression, and method='direct' has none",
            ),
            (self.delays and self.continuous, "A differential equation has no delays, so continuous=True takes none"),
            (self.feedthrough and self.continuous, "In a differential equation no input acts on the state at once"),
            (self.delays and self.input_scales, "Delays bring their own input_scales"),
            (
                self.delays and self.rank and self.B is not None,
                "With delays, rank mixes in the past, where B does not act",
            ),
        ):
            if clash:
                raise BigDMDError(f"{reason}. Leave one of them out.")

    @property
    def chooses_rank(self) -> bool:
        return self.rank is None and self.rank_tol is None

    @property
    def chooses_scale(self) -> bool:
        """Whether the fit is to choose `scale` and, unless they are given, the `weights`."""
        return self.structure == "auto" and self.scale is None

    @property
    def pinned(self) -> bool:
        """Whether the regularisation is given, and not searched for."""
        return any(value is not None for value in (self.lift_rank, self.lift_tol, self.ridge))

    @property
    def choosing(self) -> bool:
        """Whether the fit is to choose the structure or the number of delays."""
        return "auto" in (self.structure, self.delays)

    @property
    def penalty(self) -> Penalty:
        """The regularisation as given, with the paper's choices for the rest."""
        weights = {name: getattr(self, name) or 1.0 for name in WEIGHTS}
        return Penalty(self.ridge or 0.0, self.prior or "zero", **weights, output_ridge=self.output_ridge or 0.0)

    def tolerance(self, precision: float) -> float:
        """Where factorisations stop: at the data's rounding, or three digits under a finer request."""
        # A ridge fades directions out, and rank_tol only counts them, so they need fewer spare digits.
        requests = (
            self.lift_tol,
            11 * self.ridge if self.ridge else None,
            self.rank_tol and 100 * self.rank_tol,
        )
        finest = min((value for value in requests if value is not None), default=1.0)
        if finest >= default_tolerance(precision):
            return precision
        return max(finest / 1000, _FINEST_COMPRESSION)
