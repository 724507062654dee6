"""Opening what the flags name: data, weights and inputs."""

from __future__ import annotations

import contextlib
import math
import os
import sys
from argparse import Namespace
from typing import Any

import numpy as np

import bigdmd
from bigdmd.data.side_files import read_signals, read_stamps, read_state, reference_to, split_reference
from bigdmd.data.snapshots import record_of
from bigdmd.errors import BigDMDError
from bigdmd.formats import cells
from bigdmd.formats.catalogue import Reading
from bigdmd.formats.conventions import as_dates
from bigdmd.model.model import reduced_of
from bigdmd.store.archive import read_metadata, store_at

READING = (
    "states",
    "inputs",
    "outputs",
    "time",
    "span",
    "stride",
    "dt",
    "time_axis",
    "trajectory_axis",
    "each",
    "decimal",
    "memory",
    "progress",
)


def flags_named(options: Namespace, names: Any) -> dict[str, Any]:
    return {name: getattr(options, name) for name in names}


def kind_of_store(sources: list[str]) -> str | None:
    return (read_metadata(store_at(sources[0])) or {}).get("kind") if len(sources) == 1 else None


def open_data(sources: list[str], options: Namespace, *, tell: bool = True) -> Any:
    """Snapshots or a compression. How a source was understood is shown before any long work."""
    if kind_of_store(sources) == "compression":
        if options.span is not None or options.stride is not None:
            raise BigDMDError(f"{sources[0]} is a compression. Give --span and --stride with the data themselves.")
        data: Any = bigdmd.load_compression(sources[0])
    else:
        data = bigdmd.open_snapshots(sources, **flags_named(options, READING))
    if tell:
        print(data, file=sys.stderr)
    return data


def open_validation(source: str, options: Namespace) -> Any:
    """Read as the training data are, and at their stride, but whole: the span is that of the training data."""
    names = ("stride",) if kind_of_store([source]) == "snapshots" else set(READING) - {"span"}
    return bigdmd.open_snapshots(source, **flags_named(options, names))


def open_data_for(model: Any, options: Namespace) -> Any:
    """Data for a model. A role that no flag names goes to the model's own names, if the file has them."""
    layout = reduced_of(model).layout
    own = {"states": [each.name for each in layout.variables], "inputs": layout.input_names}
    own["outputs"] = layout.output_names
    unnamed = {role: list(names) for role, names in own.items() if names and not getattr(options, role)}
    for roles in (unnamed, {role: names for role, names in unnamed.items() if role == "states"}):
        if roles and kind_of_store(options.data) is None:
            with contextlib.suppress(BigDMDError):
                return open_data(options.data, Namespace(**{**vars(options), **roles}))
    return open_data(options.data, options)


def read_weights(options: Namespace, data: Any) -> Any:
    if options.weights in (None, "", "volume") or isinstance(data, bigdmd.Compression):
        return options.weights
    return read_state(reference_to(options.weights), "weights", record_of(data).layout, Reading(options.memory))


def read_drive(source: str | None, model: Any, reading: Reading) -> Any:
    if not source:
        return None
    if not model.input_names:
        raise BigDMDError("This model has no inputs. Leave --inputs out and give --steps.")
    if not os.path.exists(source):
        with contextlib.suppress(ValueError):
            return [float(value) for value in source.split(",")]
    signals = read_signals(reference_to(source), "inputs", [None], reading, model.input_names)[0]
    return signals[0]


def read_times(text: str | None, reading: Reading) -> Any:
    """From a file, from FIRST:LAST:STEP with both ends included, or from numbers or dates with commas between."""
    if not text:
        return None
    ends = list(map(cells.number, text.split(":")))
    if len(ends) == 3 and None not in ends:
        first, last, step = np.array(ends, float)
        if step <= 0 or last < first:
            raise BigDMDError(f"--times {text} has no times. Give FIRST:LAST:STEP, with a step above 0.")
        return first + step * np.arange(math.floor((last - first) / step + 1e-9) + 1)
    if (reference := split_reference(text)) is None:
        return [each.strip() for each in text.split(",")]
    stamps = read_stamps(reference, 1, reading)[0][0]
    return as_dates(stamps.values, stamps.attrs)
