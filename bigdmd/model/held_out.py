"""What a model keeps of its forecasts on held-out data: how to blend them, and how large their errors were."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from bigdmd.model.blend import LATEST, Blend
from bigdmd.model.intervals import LEVELS, ForecastErrors
from bigdmd.store.archive import Archive, Draft


def checksum_of(operators: dict[str, np.ndarray]) -> float:
    """A number that changes if an operator does, to tell that a user has edited a model after its fit."""
    return float(sum(np.abs(operator).sum() + operator.real.sum() / math.pi for operator in operators.values()))


@dataclass(frozen=True, eq=False)
class HeldOut:
    """The errors of a model's held-out forecasts, and the blend that was fitted to them, if any.

    `errors[0]` are those of the reduced model alone, and `errors[m]` those of the blend with m snapshots. They hold
    only for the operators with this `checksum`.
    """

    errors: tuple[ForecastErrors, ...]
    blend: Blend | None
    checksum: float

    def holds_for(self, operators: dict[str, np.ndarray]) -> bool:
        return math.isclose(self.checksum, checksum_of(operators), rel_tol=1e-11)

    def save(self, draft: Draft) -> dict[str, Any]:
        """Write the arrays, and return what goes in the metadata."""
        for index, errors in enumerate(self.errors):
            count = len(errors.steps)
            table = [errors.steps, errors.missed, errors.state_bounds, errors.output_bounds.reshape(count, -1)]
            draft.write_array(f"errors_{index}", np.column_stack(table))
            draft.write_array(f"error_factors_{index}", errors.factors.reshape(count, -1))
        if self.blend is not None:
            draft.write_array("blend", np.hstack(list(self.blend.weights)))
        return {
            "checksum": self.checksum,
            "longest": self.errors[0].longest,
            "coverage": [each.coverage for each in self.errors],
            "roughness": self.blend and self.blend.roughness,
        }

    @classmethod
    def load(cls, archive: Archive, about: dict[str, Any], coordinates: int) -> HeldOut:
        blend, errors = None, []
        if "blend" in archive:
            blend = Blend(np.array(np.hsplit(archive.array("blend"), LATEST)), about.get("roughness"))
        for index, coverage in enumerate(about["coverage"]):
            steps, missed, state_bounds, outputs = np.hsplit(archive.array(f"errors_{index}"), [1, 2, 2 + len(LEVELS)])
            factors = archive.array(f"error_factors_{index}").reshape(len(steps), coordinates, -1)
            outputs = outputs.reshape(len(steps), outputs.shape[1] // len(LEVELS), len(LEVELS))
            errors.append(
                ForecastErrors(steps[:, 0], factors, missed[:, 0], state_bounds, outputs, about["longest"], coverage)
            )
        return cls(tuple(errors), blend, about["checksum"])
