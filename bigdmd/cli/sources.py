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
from bigdmd.data.layout import Layout
from bigdmd.data.parameters import describe_values
from bigdmd.data.snapshots import record_of
from bigdmd.data.sources.parameter_request import Request, assignments_in, is_assignment
from bigdmd.data.sources.side_files import read_signals, read_stamps, read_state, reference_to, split_reference
from bigdmd.data.sources.sweep_files import goes_by_order
from bigdmd.errors import BigDMDError, warn
from bigdmd.formats import cells
from bigdmd.formats.catalogue import Reading
from bigdmd.formats.conventions import as_dates
from bigdmd.formats.paths import expand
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
    "parameters",
    "decimal",
    "memory",
    "progress",
)


def flags_named(options: Namespace, names: Any) -> dict[str, Any]:
    return {name: getattr(options, name) for name in names}


def kind_of_store(sources: list[str]) -> str | None:
    """What a source holds if it is one store of ours: "snapshots", "compression" or "model". Otherwise None."""
    return (read_metadata(store_at(sources[0])) or {}).get("kind") if len(sources) == 1 else None


def open_data(sources: list[str], options: Namespace, *, tell: bool = True) -> Any:
    """Open snapshots or a compression. With `tell`, show how they were understood before any long work."""
    if kind_of_store(sources) == "compression":
        if options.span is not None or options.stride is not None:
            raise BigDMDError(f"{sources[0]} is a compression. Give --span and --stride with the data themselves.")
        if options.parameters:
            raise BigDMDError(f"{sources[0]} is a compression. Give --parameters with the data themselves.")
        data: Any = bigdmd.load_compression(sources[0])
    else:
        data = bigdmd.open_snapshots(sources, **flags_named(options, READING))
    if tell:
        print(data, file=sys.stderr)
    return data


def open_validation(source: str, options: Namespace, training: Layout) -> Any:
    """Open validation data with the flags of the training data, except --span, which is only for those."""
    is_store = kind_of_store([source]) == "snapshots"
    flags = flags_named(options, ("stride",) if is_store else set(READING) - {"span", "parameters"})
    parameters, reading = options.validation_parameters, Reading(options.memory, options.decimal)
    if parameters is None and training.parameter_names and not _has_parameters(source):
        parameters = options.parameters
        if parameters is None or goes_by_order(source, Request.of(parameters, reading), reading):
            example = " ".join(f"{name}=VALUES" for name in training.parameter_names)
            raise BigDMDError(f"The validation data need their own parameters. Give --validation-parameters {example}.")
    return bigdmd.open_snapshots(source, **flags, parameters=parameters)


def _has_parameters(source: str) -> bool:
    """Whether a source names our own stores, and the first of those has parameters."""
    metadata = read_metadata(store_at(expand(source, Reading())[0][0])) or {}
    return bool(metadata.get("layout", {}).get("parameter_names"))


def chosen_values(options: Namespace) -> dict[str, float] | None:
    """The values at which to take a sweep's model, if --parameters gives one for each name. Otherwise None."""
    if not options.parameters or not all(map(is_assignment, options.parameters)):
        return None
    found = assignments_in(options.parameters)
    return {name: values[0] for name, values in found.items()} if set(map(len, found.values())) == {1} else None


def required_values(options: Namespace) -> dict[str, float] | None:
    """As `chosen_values`, but any other --parameters is an error, for a command with no data to describe."""
    if (values := chosen_values(options)) is None and options.parameters:
        raise BigDMDError("Here --parameters chooses one value of each for the model. Write NAME=VALUE, as in Re=140.")
    return values


def model_at_one_value(options: Namespace) -> Any:
    """Load the model. That of a sweep is taken at --parameters or else, with a warning, at its first run's."""
    model, values = bigdmd.load_model(options.model), required_values(options)
    if values is None and (parametric := reduced_of(model).parametric) is not None:
        first = describe_values(model.parameter_names, parametric.values[0])
        warn(f"This model depends on parameters, and is taken at {first}, its first run's. Choose with --parameters.")
        return model.at(parametric.values[0])
    return model if values is None else model.at(values)


def open_data_for(model: Any, options: Namespace) -> Any:
    """Open the data for a model. A role that no flag names goes to the model's own names, if the file has them.

    One value for each parameter is the model's, and says nothing of the data.
    """
    layout = reduced_of(model).layout
    if chosen_values(options) is not None:
        options = Namespace(**{**vars(options), "parameters": None})
    elif layout.parameter_names and not options.parameters and not _has_parameters(options.data[0]):
        options = Namespace(**{**vars(options), "parameters": list(layout.parameter_names)})
    own = {"states": [each.name for each in layout.variables], "inputs": layout.input_names}
    own["outputs"] = layout.output_names
    unnamed = {role: list(names) for role, names in own.items() if names and not getattr(options, role)}
    states_alone = {role: names for role, names in unnamed.items() if role == "states"}
    for roles in (unnamed, states_alone):
        if roles and kind_of_store(options.data) is None:
            with contextlib.suppress(BigDMDError):
                return open_data(options.data, Namespace(**{**vars(options), **roles}))
    return open_data(options.data, options)


def read_weights(options: Namespace, data: Any) -> Any:
    if options.weights in (None, "", "volume") or isinstance(data, bigdmd.Compression):
        return options.weights
    return read_state(reference_to(options.weights), "weights", record_of(data).layout, Reading(options.memory))


def read_drive(source: str | None, model: Any, reading: Reading) -> Any:
    """The inputs that --inputs gives: numbers with commas between, or the signals in a file."""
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
    """The times that --times gives: in a file, as FIRST:LAST:STEP with both ends, or as a list with commas."""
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
