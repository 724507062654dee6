"""How a model depends on the parameters of a sweep."""

from __future__ import annotations

import dataclasses
import functools
import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from bigdmd.store.archive import Archive, Draft

SCALES: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "linear": np.positive,
    "logarithmic": lambda values: np.log(np.abs(values)),
    "reciprocal": np.reciprocal,
}
# A value this near to the plane of some others, as a share of their range, lies on it but for its last digits.
_ON_THE_PLANE = 1e-3


@dataclass(frozen=True)
class ParameterLift:
    """The functions of the parameters that multiply each term of a model: their monomials of degree 1 to `degree`.

    Each parameter is first put on its scale, and then moved so that its range, `low` to `high`, is −1 to 1.
    """

    degree: int
    scales: tuple[str, ...]
    low: tuple[float, ...]
    high: tuple[float, ...]

    @classmethod
    def linear(cls, values: np.ndarray) -> ParameterLift:
        """The lift of degree 1 on linear scales, for training values that have a row for each run."""
        return cls(1, ("linear",) * values.shape[1], tuple(values.min(0).tolist()), tuple(values.max(0).tolist()))

    def with_degree(self, degree: int) -> ParameterLift:
        return dataclasses.replace(self, degree=degree)

    def other_scales(self, index: int) -> list[ParameterLift]:
        """The lift with each scale in turn for one parameter.

        There are none if that parameter never varies, or if its range has zero in it, as only the linear scale may.
        """
        if not (self.low[index] * self.high[index] > 0 and self.low[index] < self.high[index]):
            return []
        before, after = self.scales[:index], self.scales[index + 1 :]
        return [dataclasses.replace(self, scales=(*before, scale, *after)) for scale in SCALES]

    @functools.cached_property
    def monomials(self) -> list[tuple[int, ...]]:
        """For each monomial, the indices of the parameters that it multiplies. One that never varied is in none."""
        varying = [index for index in range(len(self.low)) if self.low[index] < self.high[index]]
        degrees = range(1, self.degree + 1)
        return [each for degree in degrees for each in itertools.combinations_with_replacement(varying, degree)]

    def on_scales(self, values: np.ndarray) -> np.ndarray:
        """Values of the parameters, which lie along the last axis, each put on its scale."""
        return np.stack([SCALES[scale](values[..., index]) for index, scale in enumerate(self.scales)], axis=-1)

    def normalised(self, values: np.ndarray) -> np.ndarray:
        """Values on their scales, and moved so that each training range is −1 to 1."""
        low, high = self.on_scales(np.array([self.low, self.high]))
        return np.asarray((2 * self.on_scales(values) - low - high) / np.where(low == high, np.inf, high - low))

    def products(self, factors: np.ndarray) -> np.ndarray:
        """The monomials of some numbers that stand for the parameters, along the last axis."""
        columns = [factors[..., list(monomial)].prod(axis=-1) for monomial in self.monomials]
        return np.stack(columns, axis=-1) if columns else factors[..., :0]

    def features(self, values: np.ndarray) -> np.ndarray:
        """The monomials of the normalised values, which multiply the terms of a model."""
        return self.products(self.normalised(values))

    def interpolation(self, known: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        """The weight of each row of `known` at one `wanted` value, by a cubic spline on the parameters' scales."""
        return _spline_weights(self.normalised(known), self.normalised(wanted)[None])[:, 0]

    def remoteness(self, known: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        """For each row of `wanted`, a measure of how little the `known` values say of it.

        It is the spline's power function, to which a bound on the error of interpolating there is proportional. That is
        zero at a known value, grows in a gap and outside them, and is infinite off a line or plane on which all lie.
        """
        nodes, places = self.normalised(known), self.normalised(wanted)
        weights = _spline_weights(nodes, places)
        squares = np.sum(weights * (_radial(nodes, nodes) @ weights - 2 * _radial(nodes, places)), axis=0)
        is_reached = np.linalg.norm(weights.T @ nodes - places, axis=1) < _ON_THE_PLANE
        return np.where(is_reached, np.sqrt(np.maximum(squares, 0)), np.inf)


def _radial(nodes: np.ndarray, places: np.ndarray) -> np.ndarray:
    return np.asarray(np.linalg.norm(nodes[:, None] - places, axis=-1) ** 3)


def _spline_weights(nodes: np.ndarray, places: np.ndarray) -> np.ndarray:
    """(nodes, places): the weights with which a cubic spline through the nodes gives its value at each place."""
    at_nodes, at_places = (np.vstack([np.ones(len(each)), each.T]) for each in (nodes, places))
    system = np.block([[_radial(nodes, nodes), at_nodes.T], [at_nodes, np.zeros((len(at_nodes), len(at_nodes)))]])
    # Nodes along one line make it singular, and then any solution will do.
    solution = np.linalg.lstsq(system, np.vstack([_radial(nodes, places), at_places]))[0]
    return np.asarray(solution[: len(nodes)])


@dataclass(frozen=True, eq=False)
class Parametric:
    """What the model of a sweep needs to give its operators and its start at any value of the parameters.

    Each array that is named in `blocks` is a weighted sum along the first axis of its blocks. Usually the weights are 1
    and the features of the `lift`. A model `of_runs` instead has a linear model for each of the training `values`, with
    their states side by side. Its weights interpolate between those values, and its readout has blocks too. `starts`
    has the first reduced state at each value.
    """

    lift: ParameterLift
    values: np.ndarray
    starts: np.ndarray
    blocks: dict[str, np.ndarray]
    of_runs: bool = False

    def arrays_at(self, values: np.ndarray) -> dict[str, np.ndarray]:
        """The arrays of `blocks` at some values of the parameters, and the interpolated "start"."""
        between = self.lift.interpolation(self.values, values)
        weights = between if self.of_runs else np.append(1, self.lift.features(values))
        found = {name: np.tensordot(weights, blocks, 1) for name, blocks in self.blocks.items()}
        return found | {"start": self.starts[0] if self.of_runs else between @ self.starts}

    def save(self, draft: Draft) -> dict[str, Any]:
        """Write the arrays, and return what goes in the metadata."""
        draft.write_array("parameter_values", self.values)
        draft.write_array("parameter_starts", self.starts)
        for name, blocks in self.blocks.items():
            draft.write_array(f"blocks_of_{name}", np.vstack(list(blocks)))
        counts = {name: len(blocks) for name, blocks in self.blocks.items()}
        return {"lift": dataclasses.asdict(self.lift), "blocks": counts, "of_runs": self.of_runs}

    @classmethod
    def load(cls, archive: Archive, about: dict[str, Any]) -> Parametric:
        saved = about["lift"]
        lift = ParameterLift(saved["degree"], tuple(saved["scales"]), tuple(saved["low"]), tuple(saved["high"]))
        blocks = {
            name: np.array(np.vsplit(archive.array(f"blocks_of_{name}"), count))
            for name, count in about["blocks"].items()
        }
        return cls(lift, archive.array("parameter_values"), archive.array("parameter_starts"), blocks, about["of_runs"])
