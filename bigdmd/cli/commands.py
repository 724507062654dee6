"""What each command does. Each returns its result twice: as text, and as data for --json."""

from __future__ import annotations

import dataclasses
import json
import os
import sys
import tempfile
from argparse import Namespace
from typing import Any

import numpy as np

import bigdmd
from bigdmd.cli.descriptions import describe
from bigdmd.cli.sources import (
    READING,
    chosen_values,
    flags_named,
    kind_of_store,
    model_at_one_value,
    open_data,
    open_data_for,
    open_validation,
    read_drive,
    read_times,
    read_weights,
    required_values,
)
from bigdmd.data.sources.side_files import read_matrix, read_state, reference_to
from bigdmd.display import printable, text_table
from bigdmd.errors import BigDMDError
from bigdmd.fitting.options import Options
from bigdmd.formats.catalogue import Reading
from bigdmd.model.fit_report import to_json
from bigdmd.model.model import reduced_of
from bigdmd.model.scoring import score_facts
from bigdmd.model.tables import format_of
from bigdmd.model.xdmf_results import values_file
from bigdmd.runtime.cluster import connect
from bigdmd.runtime.folder import Folder, is_url
from bigdmd.runtime.memory import peak_resident
from bigdmd.spectral.spod import checked_welch, record_in
from bigdmd.store.publishing import check_target

Result = tuple[str, dict[str, Any]]
_RESOURCES = ("memory", "threads", "scratch", "seed", "progress")
_WRITING = ("overwrite", "memory", "progress")
_MOST_EQUATIONS = 8
_SETTLED_AT_COMPRESSION = "A compression keeps the --state-rank, --scale and --weights that it was made with."


def run(options: Namespace) -> None:
    """Call the function of this module that has the command's name, and print its result."""
    text, facts = globals()[options.command](options)
    has_written = getattr(options, "output", None) and not getattr(options, "dry_run", False)
    if has_written and options.command != "demo":  # the demo names its own files
        text, facts = f"{text}\nWrote {options.output}".strip(), {**facts, "output": options.output}
    print(json.dumps(to_json({**facts, "peak_memory": peak_resident()})) if options.json else printable(text))


def _save(result: Any, path: str, **arguments: Any) -> None:
    """Save a result. If a URL cannot be written, keep it on this machine, so that long work is not lost."""
    try:
        result.save(path, **arguments)
    except BigDMDError as error:
        if not is_url(path):
            raise
        rescued = os.path.join(tempfile.mkdtemp(prefix="bigdmd-rescued-"), "result.zarr")
        result.save(rescued, **arguments)
        raise BigDMDError(f"{error} The result is kept in {rescued}; copy it from there.") from error


def demo(options: Namespace) -> Result:
    from bigdmd.cli.demo import run_demo

    return run_demo(options.output or "bigdmd-demo", options.overwrite, options.memory, options.progress)


def ingest(options: Namespace) -> Result:
    if not options.append:
        check_target(Folder(options.output), options.overwrite)
    data = bigdmd.open_snapshots(options.source, **flags_named(options, READING))
    if options.append or options.json:
        print(data, file=sys.stderr)
    else:
        print(data, flush=True)
    with connect(options.workers, options.scheduler, options.memory) as client:
        data.to_zarr(options.output, client=client, **flags_named(options, (*_WRITING, "append", "continues", "holes")))
    store = bigdmd.open_snapshots(options.output)
    return repr(store) if options.append else "", describe(store)


def info(options: Namespace) -> Result:
    is_model = kind_of_store(options.source) == "model"
    thing = bigdmd.load_model(options.source[0]) if is_model else open_data(options.source, options, tell=False)
    if is_model and options.parameters:
        thing = thing.at(required_values(options))
    warnings = [f"warning: {message}" for message in thing.report.warnings] if is_model else []
    return "\n".join([repr(thing), *warnings]), describe(thing)


def compress(options: Namespace) -> Result:
    growing = options.append or options.update
    if options.continues and not options.append:
        raise BigDMDError("--continues goes with --append.")
    if growing and (options.state_rank or options.scale or options.weights):
        raise BigDMDError(_SETTLED_AT_COMPRESSION)
    earlier = bigdmd.load_compression(options.output) if growing else None
    check_target(Folder(options.output), growing or options.overwrite)
    data = open_data(options.source, options)
    with connect(options.workers, options.scheduler, options.memory) as client:
        resources = {**flags_named(options, _RESOURCES), "client": client, "fill": options.fill or None}
        if earlier is None:
            weights = read_weights(options, data)
            made = bigdmd.compress(data, options.state_rank, scale=options.scale, weights=weights, **resources)
        elif options.update:
            made = earlier.update(data, **resources)
        else:
            made = earlier.append(data, continues=options.continues, **resources)
        if made is not earlier:
            writing = flags_named(options, _WRITING) | {"overwrite": growing or options.overwrite}
            _save(made, options.output, client=client, **writing)
    return repr(made), describe(made)


def fit(options: Namespace) -> Result:
    if not options.dry_run:
        if options.output is None:
            raise BigDMDError("Say where the model goes with -o, or see the plan with --dry-run.")
        check_target(Folder(options.output), options.overwrite)
        if kind_of_store([options.output]) in ("snapshots", "compression"):
            raise BigDMDError(f"{options.output} holds data, and a model will not be written over them.")
    data = open_data(options.source, options)
    arguments = flags_named(options, (*_RESOURCES, *(field.name for field in dataclasses.fields(Options))))
    arguments["weights"] = read_weights(options, data)
    if options.B:
        arguments["B"] = read_matrix(reference_to(options.B), "B", Reading(options.memory))
    if options.validation:
        arguments["validation"] = open_validation(options.validation, options, record_in(data, None).layout)
    elif options.validation_parameters:
        raise BigDMDError("--validation-parameters goes with --validation.")
    with connect(options.workers, options.scheduler, options.memory) as client:
        if options.dry_run:
            plan = bigdmd.plan(data, client=client, **arguments)
            return repr(plan), plan.to_dict()
        model = bigdmd.fit(data, client=client, **arguments)
        _save(model, options.output, client=client, **flags_named(options, _WRITING))
    text = repr(model)
    if model.continuous and model.rank <= _MOST_EQUATIONS:
        text += f"\n{model.equations()}"
    return text, describe(model)


def _check_result_target(options: Namespace) -> None:
    check_target(Folder(options.output), options.overwrite, as_file=format_of(options.output) != ".zarr")


def spectrum(options: Namespace) -> Result:
    _check_result_target(options)
    if format_of(options.output) == ".xdmf":
        if not options.fields:
            raise BigDMDError("XDMF holds the modes on their mesh. With --no-states, write .csv, .nc or .zarr.")
        check_target(Folder(values_file(options.output)), options.overwrite, as_file=True)
    data = open_data(options.source, options)
    compressing = options.state_rank is not None or options.scale or options.weights
    if compressing and isinstance(data, bigdmd.Compression):
        raise BigDMDError(_SETTLED_AT_COMPRESSION)
    with connect(options.workers, options.scheduler, options.memory) as client:
        welch = checked_welch(record_in(data, client), options.segment, options.modes)
        for frequency in options.frequencies or ():
            welch.nearest(frequency)  # refused now, not after the long work
        resources = {**flags_named(options, _RESOURCES), "client": client}
        if compressing or (options.fill and not isinstance(data, bigdmd.Compression)):
            given = {"scale": options.scale, "weights": read_weights(options, data), "fill": options.fill}
            data = bigdmd.compress(data, options.state_rank, **given, **resources)
        found = bigdmd.spectrum(data, options.segment, options.modes, **resources)
    writing = {**flags_named(options, _WRITING), "frequencies": options.frequencies, "states": options.fields}
    _save(found, options.output, **writing)
    errors = ("total_errors", "energy_errors", "accurate")
    facts = ("segment", "segment_count", "frequencies", "total", "energies", *errors)
    return repr(found), {name: getattr(found, name) for name in facts}


def simulate(options: Namespace) -> Result:
    _check_result_target(options)
    model, reading = bigdmd.load_model(options.model), Reading(options.memory)
    inputs, x0 = read_drive(options.inputs, model, reading), None
    if options.x0:
        x0 = read_state(reference_to(options.x0), "x0", reduced_of(model).layout, reading)
    times = read_times(options.times, reading)
    flags = flags_named(options, ("memory", "progress"))
    result = model.simulate(inputs, x0, options.steps, times=times, parameters=required_values(options), **flags)
    result.save(options.output, states=options.states, interval=options.interval, **flags_named(options, _WRITING))
    return repr(result), {"steps": result.reduced.shape[1] - 1}


def forecast(options: Namespace) -> Result:
    _check_result_target(options)
    model, reading = bigdmd.load_model(options.model), Reading(options.memory)
    inputs = read_drive(options.drive, model, reading)
    history = open_data_for(model, options)
    flags = flags_named(options, ("blend", "fill", "memory", "progress"))
    flags["parameters"] = chosen_values(options)
    result = model.forecast(history, options.steps, inputs, times=read_times(options.times, reading), **flags)
    result.save(options.output, states=options.fields, interval=options.interval, **flags_named(options, _WRITING))
    return repr(result), {"steps": result.reduced.shape[1] - 1}


def reconstruct(options: Namespace) -> Result:
    _check_result_target(options)
    result = model_at_one_value(options).reconstruct(options.modes, memory=options.memory)
    result.save(options.output, **flags_named(options, _WRITING))
    return repr(result), {"steps": result.reduced.shape[1] - 1}


def score(options: Namespace) -> Result:
    model = bigdmd.load_model(options.model)
    if (values := chosen_values(options)) is not None:
        model = model.at(values)
    found = model.score(open_data_for(model, options), options.horizon, fill=options.fill, memory=options.memory)
    what = "whole runs" if options.horizon is None else f"{options.horizon:,}-step forecasts"
    facts = {"score": float(found), "states": found.states, "outputs": found.outputs, "variables": found.variables}
    return f"Relative error of {what}\n{text_table(score_facts(found))}", {**facts, "horizon": options.horizon}


def modes(options: Namespace) -> Result:
    model = model_at_one_value(options)
    table, properties = model.mode_table(), reduced_of(model).mode_properties()
    table.save(options.output, **flags_named(options, _WRITING))
    facts: dict[str, Any] = {
        "frequencies": properties["frequency"],
        "growth_rates": properties["growth_rate"],
        "amplitudes": np.abs(properties["amplitude"]),
        "shares": properties["share"],
    }
    for name in ("residual", "frequency_error", "growth_rate_error"):
        facts[f"{name}s"] = [None if np.isnan(each) else each for each in properties[name]]
    return repr(table), facts


def report(options: Namespace) -> Result:
    from bigdmd.report import write_html

    model = bigdmd.load_model(options.model)
    values = chosen_values(options) if options.data else required_values(options)
    if values is not None:
        model = model.at(values)
    data = open_data_for(model, options) if options.data else None
    write_html(model, options.output, data, overwrite=options.overwrite, memory=options.memory)
    return "", {}


def export(options: Namespace) -> Result:
    model_at_one_value(options).export(options.output, overwrite=options.overwrite, memory=options.memory)
    return "", {}
