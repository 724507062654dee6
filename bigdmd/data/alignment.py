"""Putting data in the order of other data: variables and signals by name, and points by their coordinates."""

from __future__ import annotations

import dataclasses
import functools
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bigdmd.data.grids import field_arrangement
from bigdmd.data.layout import Layout
from bigdmd.data.record import Record
from bigdmd.data.time.clock import same_step
from bigdmd.data.trajectory import SIGNALS, Trajectory
from bigdmd.errors import BigDMDError, warn
from bigdmd.formats.meshes import Mesh, describe_mesh
from bigdmd.linalg.matrix import Dense, Matrix, join, pick_rows, spans_between
from bigdmd.linalg.reordering import Reordered
from bigdmd.names import abridge, folded

Labelled = Layout | Trajectory
Arrangement = Callable[[Matrix], Matrix]
# The names that bigdmd gives where the data have none.
_MADE_UP = {"states": r"states|column\d+", "inputs": r"(u|input|column)\d*", "outputs": r"(y|output|column)\d*"}


@dataclass(frozen=True)
class Comparing:
    """Lines up the labels of two sets of data.

    Messages call the data in hand `this`, and the data that set the order `that`. Warnings go to `note`.
    """

    this: str
    that: str
    note: Callable[[str], Any] = warn

    def order_by_name(self, found: Sequence[str], wanted: Sequence[str], role: str) -> list[int] | None:
        """The index in `found` of each name in `wanted`, or None if they are to be paired in order."""
        if list(found) == list(wanted):
            return None
        for spelling in (str, folded):
            own, others = ([spelling(name) for name in names] for names in (found, wanted))
            if len(set(own)) == len(own) and set(own) == set(others):
                place = {name: index for index, name in enumerate(own)}
                return None if own == others else [place[name] for name in others]
        if any(all(re.fullmatch(_MADE_UP[role], name) for name in names) for names in (found, wanted)):
            return None
        difference = f"The {role} of {self.this} are {abridge(found)}, but those of {self.that} are {abridge(wanted)}."
        if any(mine != theirs and mine in others for mine, theirs in zip(own, others, strict=True)):
            raise BigDMDError(f"{difference} Choose the same ones with `{role}` (--{role}), or rename them.")
        self.note(
            f"{difference} They are paired in that order. If that is wrong, choose others with `{role}` (--{role})."
        )
        return None

    def arrangement(self, own: Labelled, wanted: Labelled) -> Arrangement | None:
        """A function that puts the state rows of `own` in the order of `wanted`, or None if they are in it.

        Both must have the same number of rows.
        """
        if isinstance(own.mesh, Mesh) and isinstance(wanted.mesh, Mesh):
            self.compare_meshes(own.mesh, wanted.mesh)
        if _same_labels(own, wanted):
            return None
        names, wanted_names = _row_names(own), _row_names(wanted)
        if names and wanted_names:
            order = self.order_by_name(names, wanted_names, "states")
            if order is None:
                return None
            return functools.partial(Reordered, shape=[len(order)], axes=[0], picks=[np.array(order)])
        if len(own.variables) != len(wanted.variables):  # one side has them stacked in one array
            return None
        names, wanted_names = ([variable.name for variable in each.variables] for each in (own, wanted))
        order = self.order_by_name(names, wanted_names, "states")
        spans = spans_between(np.cumsum([0, *(variable.size for variable in own.variables)]))
        parts = []
        for index, target in zip(order or range(len(names)), wanted.variables, strict=True):
            variable = own.variables[index]
            self._compare_units(variable.name, variable.attrs, target.attrs)
            inside = field_arrangement(variable, own.coordinates, target, wanted.coordinates, self.this, self.that)
            parts.append((spans[index], inside))
        if order is None and not any(inside for _, inside in parts):
            return None

        def arrange(matrix: Matrix) -> Matrix:
            blocks = [inside(matrix[span, :]) if inside else matrix[span, :] for span, inside in parts]
            return join(blocks, 0)

        return arrange

    def compare_meshes(self, own: Mesh, wanted: Mesh) -> None:
        """Raise unless the two meshes are the same.

        Cells are compared rather than points, since a decomposed case has some points twice.
        """
        if own is wanted:
            return
        dim = "cell" if own.counts["cell"] else "point"
        places, others = own.positions(dim), wanted.positions(dim)
        if places.shape != others.shape or np.abs(places - others).max() > 1e-5 * np.abs(others).max():
            raise BigDMDError(
                f"The mesh of {self.this} ({describe_mesh(own)}) is not that of {self.that} ({describe_mesh(wanted)}), "
                "or is numbered otherwise. Map the fields to that mesh."
            )

    def _compare_units(self, name: str, attrs: Mapping[str, str], wanted: Mapping[str, str]) -> None:
        units = [each.get("units") for each in (attrs, wanted)]
        if all(units) and units[0] != units[1]:
            self.note(
                f"{name} is in {units[0]} in {self.this}, but in {units[1]} in {self.that}. Nothing is converted."
            )


def _same_labels(own: Labelled, wanted: Labelled) -> bool:
    return list(own.variables) == list(wanted.variables) and all(
        coordinate.equals(wanted.coordinates[name])
        for name, coordinate in own.coordinates.items()
        if coordinate.dims and name in wanted.coordinates
    )


def _row_names(labelled: Labelled) -> list[str] | None:
    """A name for each row, if all variables are scalars or the only one has a text coordinate. Otherwise None."""
    variables = labelled.variables
    if not any(variable.shape for variable in variables):
        return [variable.name for variable in variables]
    if len(variables) == 1 and len(variables[0].dims) == 1 and variables[0].dims[0] in labelled.coordinates:
        labels = labelled.coordinates[variables[0].dims[0]].values.tolist()
        return labels if all(isinstance(label, str) for label in labels) else None
    return None


def aligned_run(run: Trajectory, first: Trajectory, this: str, that: str, subject: str) -> Trajectory:
    """The run with its rows and signals in the order of the run `first`, and with the labels of that.

    Messages call the two `this` and `that`. `subject` is `this` as it starts a sentence.
    """
    for expected, found in zip(_shared_shapes(first), _shared_shapes(run), strict=True):
        if found[0] != expected[0]:
            raise BigDMDError(
                f"{subject} has {found[1]}, but {that} has {expected[1]}. They may differ only in length."
            )
    comparing = Comparing(this, that, run.notes.append)
    arrange = (
        comparing.arrangement(run, first)
        if len(run.variables) > 1
        else _arrangement_of_one_field(run, first, comparing)
    )
    aligned = dataclasses.replace(run, variables=first.variables, coordinates=first.coordinates)
    if arrange is not None:
        aligned.blocks = [arrange(run.states)]
    for role in SIGNALS:
        if (signal := getattr(run, role)) is not None:
            names = getattr(first, role).names
            order = comparing.order_by_name(signal.names, names, role)
            matrix = signal.matrix if order is None else pick_rows(signal.matrix, order)
            setattr(aligned, role, dataclasses.replace(signal, matrix=matrix, names=names))
    return aligned


def _arrangement_of_one_field(run: Trajectory, first: Trajectory, comparing: Comparing) -> Arrangement | None:
    """Like `Comparing.arrangement`, for runs of one variable, which each run may call by another name."""
    renamed = dataclasses.replace(run.variables[0], name=first.variables[0].name)
    return comparing.arrangement(dataclasses.replace(run, variables=[renamed]), first)


def _shared_shapes(run: Trajectory) -> list[tuple[Any, str]]:
    """The shapes and counts that all runs must share, each with the words that describe it in an error."""
    fields = [(variable.name if len(run.variables) > 1 else "", variable.shape) for variable in run.variables]
    shapes = abridge(f"{name} {shape}".strip() for name, shape in fields)
    extents = sorted((folded(name), sorted(size for size in shape if size != 1)) for name, shape in fields)
    counts = [len(signal.names) if signal else 0 for signal in (run.inputs, run.outputs)]
    return [
        (extents, f"states of shape {shapes}"),
        *((n, f"{n} {role}") for n, role in zip(counts, SIGNALS, strict=True)),
    ]


def matched(
    record: Record, layout: Layout, what: str, *, optional: Sequence[str] = (), any_step: bool = False
) -> Record:
    """The record with its rows and signals in the order of `layout`. Raises unless both measure the same things.

    `what` names the layout's owner in messages. Either side may lack the signals of a role in `optional`, and if that
    has "parameters", they may differ in those. Their time steps must agree, unless either has uneven stamps or
    `any_step` is set.
    """
    if "parameters" in optional:
        layout = dataclasses.replace(layout, parameter_names=record.layout.parameter_names)
    record = with_parameters_of(record, layout, what)
    own, comparing = record.layout, Comparing("these data", what)
    counts = {"states": (own.size, layout.size)}
    counts |= {role: (len(own.names_of(role)), len(layout.names_of(role))) for role in SIGNALS}
    for role, (found, expected) in counts.items():
        if found != expected and (role not in optional or (found and expected)):
            raise BigDMDError(f"These data have {found:,} {role}, but {what} has {expected:,}. They must agree.")
    any_step = any_step or record.times is not None or layout.clock.uneven
    if not any_step and own.clock.known and layout.clock.known and not same_step(layout.clock, own.clock):
        raise BigDMDError(f"These data have dt = {own.clock}, but {what} has dt = {layout.clock}. Resample them.")
    changes, missing, names = {}, own.missing, {}
    if (arrange := comparing.arrangement(own, layout)) is not None:
        changes["states"] = arrange(record.states)
        missing = None if missing is None else arrange(Dense(missing[:, None])).load()[:, 0]
    if missing is not None and (layout.missing is None or not np.array_equal(missing, layout.missing)):
        raise BigDMDError(f"These data lack other points than {what} does. The same points must be missing.")
    for role in SIGNALS:
        both_have_it = all(counts[role])
        names[f"{role[:-1]}_names"] = layout.names_of(role) if both_have_it else own.names_of(role)
        if both_have_it and (order := comparing.order_by_name(own.names_of(role), layout.names_of(role), role)):
            changes[role] = pick_rows(getattr(record, role), order)
    return record.replace(**changes, layout=dataclasses.replace(layout, clock=own.clock, **names))  # type: ignore[arg-type]


def with_parameters_of(record: Record, layout: Layout, what: str) -> Record:
    """The record with its parameters in the order of `layout`. Raises unless both have the same names.

    `what` names the layout's owner in the error.
    """
    own, wanted = record.layout.parameter_names, layout.parameter_names
    if sorted(own) != sorted(wanted):
        found, expected = (f"the parameters {abridge(names)}" if names else "no parameters" for names in (own, wanted))
        raise BigDMDError(f"These data have {found}, but {what} has {expected}. Give them the same with `parameters`.")
    if own == wanted:
        return record
    order = [own.index(name) for name in wanted]
    segments = tuple(each._replace(parameters=tuple(each.parameters[at] for at in order)) for each in record.segments)
    return record.replace(segments=segments, layout=dataclasses.replace(record.layout, parameter_names=wanted))
