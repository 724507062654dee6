"""How much each variable of the state moves, how much of that a basis keeps, and whether "auto" should scale them."""

from __future__ import annotations

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import numpy as np

from bigdmd.data.layout import Layout
from bigdmd.fitting.expansion import CompressionStage, Expansion, request_for
from bigdmd.fitting.planning import Problem
from bigdmd.linalg.blocks import Sweep
from bigdmd.linalg.factorisation.gram import LeftVectors
from bigdmd.linalg.factorisation.reductions import mean_and_spread, stack_triangles
from bigdmd.linalg.matrix import Dense, Product, adjoint
from bigdmd.runtime.job import Job
from bigdmd.selection import tuning
from bigdmd.selection.noise import directions_above_noise, unpredictable_share
from bigdmd.selection.noisy_sensors import noisy_sensors
from bigdmd.selection.scoring.trials import MOST_VALUES

# Groups for the rows of a plain array, down to the rounding of double precision.
_BINS = 16 * tuning.BINS_IN_A_DECADE


class Movement(NamedTuple):
    """Of a variable, or of plain rows of one size: its standard deviation, and two shares of that.

    `lost` lies outside a basis. `roughness` is the change in a step, which for white noise is √2.
    """

    name: str
    spread: float
    lost: float
    roughness: float


def movements(expansion: Expansion, basis: np.ndarray | None, job: Job) -> list[Movement]:
    """Of those that move at all, from the largest. `basis` has orthonormal columns in the compression's directions.

    Without one, only the spreads are measured, in a third of the time.
    """
    layout, coefficients, columns = expansion.record.layout, expansion.coefficients, expansion.record.states.shape[1]
    mean, spread = mean_and_spread(coefficients, job)
    changes = _probed(spread)
    missed = steps = np.zeros((expansion.rank, 1))
    if basis is not None:
        steps = np.diff(coefficients[:, : max(2, MOST_VALUES // expansion.rank)].load(), axis=1)
        steps = _probed(stack_triangles([steps.T]) / math.sqrt(steps.shape[1]))
        missed = changes - basis @ (adjoint(basis) @ changes)
    parts = [changes, missed, steps, mean[:, None]]
    named = np.array([rows.stop for _, rows in layout.spans()]) if len(layout.variables) > 1 else None
    largest, edges = float(expansion.values[0]) / math.sqrt(columns), np.cumsum([0, *(each.shape[1] for each in parts)])
    visit = functools.partial(_sums_by_group, edges[:-1], named, largest, max(expansion.tolerance, 1e-10))
    by_row = Product(expansion.vectors, Dense(np.hstack(parts))).T
    sums = Sweep(by_row, job, whole_columns=True).run("Measuring", visit, sum)
    found = []
    for group in np.flatnonzero(sums[:, 0]):
        count, rows, moved, lost, step = sums[group]
        name = _name_of_rows(layout, count, rows) if named is None else layout.variables[group].name
        found.append(Movement(name, math.sqrt(moved / count), math.sqrt(lost / moved), math.sqrt(step / moved)))
    return sorted(found, key=lambda each: -each.spread)


def _probed(factor: np.ndarray) -> np.ndarray:
    """A few columns whose rows have about the inner products of a factor's columns."""
    if len(factor) <= tuning.PROBES:
        return factor.T
    probes = np.random.default_rng(0).standard_normal((len(factor), tuning.PROBES))
    return np.asarray(factor.T @ probes / math.sqrt(tuning.PROBES))


def _sums_by_group(
    edges: np.ndarray, named: np.ndarray | None, largest: float, rounding: float, block: np.ndarray, _: slice, at: slice
) -> np.ndarray:
    """For each group: its rows that move, the sum of their indices, and of their squared spreads, losses and steps."""
    spread, lost, step, mean = np.add.reduceat(np.abs(block) ** 2, edges)
    moves, rows = spread > np.maximum(rounding**2 * mean, (1e-14 * largest) ** 2), np.arange(at.start, at.stop)
    if named is None:
        decades_below = -np.log10(np.sqrt(spread[moves]) / largest)
        groups = np.clip(tuning.BINS_IN_A_DECADE * decades_below, 0, _BINS - 1).astype(int)
    else:
        groups = named.searchsorted(rows[moves], "right")
    terms, size = (np.ones(len(rows)), rows, spread, lost, step), _BINS if named is None else len(named)
    return np.column_stack([np.bincount(groups, each[moves], size) for each in terms]).astype(float)


def _name_of_rows(layout: Layout, count: float, sum_of_indices: float) -> str:
    return layout.name_of(round(sum_of_indices)) if count == 1 else f"a group of {count:,.0f} rows"


def small_ones(found: list[Movement], layout: Layout) -> list[Movement]:
    """Those far smaller than the largest. A field fades gradually, so plain rows must also lie past a clear gap."""
    for index in range(1, len(found)):
        below_largest, gap = (found[other].spread / found[index].spread for other in (0, index - 1))
        if below_largest > tuning.FAR and (len(layout.variables) > 1 or gap >= max(tuning.FAR, below_largest / gap)):
            return found[index:]
    return []


def _calls_for_scaling(expansion: Expansion, job: Job) -> bool:
    """Rows that are all independent are variables of their own, whose units should not matter."""
    layout = expansion.record.layout
    if layout.size == 1:
        return False
    is_flat = len(layout.variables) > 1 or len(layout.shape) == 1
    if is_flat and expansion.rank == layout.size == directions_above_noise(expansion.record, expansion.values):
        return True
    if len(layout.variables) == 1 and isinstance(expansion.vectors, LeftVectors):  # measuring would read the data again
        return False
    found = movements(expansion, None, job)
    if len(layout.variables) == 1:
        return bool(small_ones(found, layout))
    return len(found) < len(layout.variables) or found[0].spread > tuning.HARDLY_GROWN**2 * found[-1].spread


def evened_out(problem: Problem, expansion: Expansion, job: Job) -> tuple[Expansion, dict[str, Any]]:
    """The compression with the `scale` and the `weights` that "auto" chooses, and those arguments."""
    chosen: dict[str, Any] = {"scale": False}
    if problem.expansion and expansion.multiplier:
        return expansion, chosen
    best, warnings = expansion, list[str]()
    if _calls_for_scaling(expansion, job):
        scaled, about_scaled = _compressed_again(problem, expansion, job, "scaled-", {"scale": True})
        with_scale, without = (unpredictable_share(each.record, each.values) for each in (scaled, expansion))
        if with_scale <= max(tuning.POOR, without / tuning.POOR):  # otherwise scaling brings up mere noise
            best, warnings, chosen["scale"] = scaled, about_scaled, True
    if problem.asked.weights is None and (noisy := noisy_sensors(best, job)):
        job.warn(
            f"{noisy.description} So it counts less, both in choosing the model and in the errors that are reported. "
            "To count all states alike, give weights=1."
        )
        chosen["weights"], so_far = noisy.weights, dataclasses.replace(expansion, passes=best.passes)
        best, warnings = _compressed_again(problem, so_far, job, "weighted-", chosen)
    for message in warnings[:1] if best.error > best.tolerance * tuning.FAR**2 else ():
        job.warn(message)
    return best, chosen


def _compressed_again(
    problem: Problem, first: Expansion, job: Job, prefix: str, arguments: dict[str, Any]
) -> tuple[Expansion, list[str]]:
    """The compression with another `scale` or `weights` than the `first`, and the warnings that come with it."""
    stage = problem.stage
    if stage is None:  # what the compression holds is all that there is to scale
        record = first.record.replace(states=first.record.layout.with_gaps(Product(first.vectors, first.coefficients)))
        stage = CompressionStage(record, request_for(first.rank, first.tolerance), None, None, None)
    with job.holding_warnings() as warnings:
        again = dataclasses.replace(stage, prefix=prefix, defer=False, **arguments).run(job)[0]
    lost = again.lost
    if problem.expansion:
        lost = max(lost, first.error * float(np.linalg.norm(again.values)))
    return dataclasses.replace(again, passes=again.passes + first.passes, lost=lost), warnings
