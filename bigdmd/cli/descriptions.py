"""Snapshots, compressions and models as --json gives them."""

from __future__ import annotations

from typing import Any

from bigdmd.data.layout import Layout
from bigdmd.data.record import Record
from bigdmd.data.snapshots import Snapshots, record_of
from bigdmd.fitting.compression import Compression, expansion_of
from bigdmd.model.model import Model, reduced_of


def describe(thing: Snapshots | Compression | Model) -> dict[str, Any]:
    if isinstance(thing, Model):
        form = {name: getattr(thing, name) for name in ("structure", "rank", "delays", "continuous")}
        reduced = reduced_of(thing)
        values = reduced.parametric.values.T if reduced.parametric else ()
        parameters = dict(zip(thing.parameter_names, values, strict=True))
        return {
            "kind": "model",
            **_of_layout(reduced.layout),
            "parameters": parameters,
            **form,
            **thing.report.to_dict(),
        }
    if isinstance(thing, Compression):
        record = expansion_of(thing).record
        return {
            "kind": "compression",
            **_of_record(record),
            "rank": thing.rank,
            "error": thing.error,
            "filled": record.filled,
        }
    return {"kind": "snapshots", **_of_record(record_of(thing))}


def _of_layout(layout: Layout) -> dict[str, Any]:
    return {
        "states": layout.size,
        "variables": {variable.name: variable.shape for variable in layout.variables},
        "inputs": layout.input_names,
        "outputs": layout.output_names,
        "dt": layout.clock.dt,
    }


def _of_record(record: Record) -> dict[str, Any]:
    return {
        **_of_layout(record.layout),
        "parameters": dict(zip(record.layout.parameter_names, record.parameters.T, strict=True)),
        "snapshots": record.states.shape[1],
        "trajectories": len(record.segments),
    }
