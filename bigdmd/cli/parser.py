"""The commands and their flags. This module imports nothing heavy, so that --help is quick."""

from __future__ import annotations

import argparse
from typing import Any, NoReturn

import bigdmd

STRUCTURES = ("linear", "bilinear", "quadratic", "quadratic-bilinear", "cubic", "auto")
_SOURCE = "a bigdmd store or URL, a data file, a folder or a quoted pattern"
_DRIVE = "a data file, a store whose inputs to use or, with --steps, values to hold such as 0.5,2"
_PARAMETERS = "a pattern in the paths such as 'Re{Re}', names in the data, a table of the runs, or Re=80,100,140"
_RESULT = "the result: .zarr, .nc, .csv or .xdmf"
_SEVERAL: dict[str, Any] = {"nargs": "+", "action": "extend"}


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when a later release adds a flag.
        super().__init__(allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"error: {message}. See `{self.prog} --help`.\n")


def _axis(text: str) -> int | str:
    return int(text) if text.removeprefix("-").isdecimal() else text


def _number_or_auto(text: str) -> float | str:
    return text if text == "auto" else float(text)


def _count_or_auto(text: str) -> int | str:
    return text if text == "auto" else int(text)


def _add_reading_flags(command: argparse.ArgumentParser, *, signals: bool = True, with_model: bool = False) -> None:
    group = command.add_argument_group("how to read the data")
    names: dict[str, Any] = {**_SEVERAL, "metavar": "NAME"}
    group.add_argument("--states", **names, help="variables or columns that make up the state")
    if signals:
        group.add_argument("--inputs", **names, help="variables, columns, rows such as 'x[0,199]', or FILE[:NAME]")
        group.add_argument("--outputs", **names, help="likewise")
    else:
        command.set_defaults(inputs=None, outputs=None)
    group.add_argument("--time", metavar="NAME", help="the variable or column of time stamps")
    group.add_argument("--span", metavar="FIRST:LAST", help="keep these times, such as 80:120, 80: or :2024-03-31")
    group.add_argument("--stride", type=int, metavar="N", help="then keep every Nth snapshot")
    group.add_argument("--dt", type=float, help="the time step; overrides the stamps")
    group.add_argument("--time-axis", type=_axis, metavar="AXIS", help="the number or name of the time axis")
    group.add_argument("--trajectory-axis", type=_axis, metavar="AXIS", help="the axis or column that counts runs")
    group.add_argument("--each", choices=("snapshot", "trajectory"), help="what each of several files or arrays holds")
    group.add_argument(
        "--parameters", **_SEVERAL, metavar="WHAT",
        help=f"of each run: {_PARAMETERS}" + ("; one value, as Re=140, is the model's" if with_model else ""),
    )  # fmt: skip
    group.add_argument("--decimal", metavar="MARK", help="the decimal mark of a text file, '.' or ','")


def _add_compressing_flags(command: argparse.ArgumentParser) -> None:
    group = command.add_argument_group("compression")
    group.add_argument("--state-rank", type=int, metavar="K", help="keep at most K directions of the state")
    group.add_argument(
        "--scale", nargs="?", const=True, type=int, metavar="N",
        help="divide each variable by its standard deviation; N counts variables stacked in one array",
    )  # fmt: skip
    group.add_argument("--no-scale", dest="scale", action="store_const", const=False, help="not even with auto")
    group.add_argument("--weights", metavar="FILE[:NAME]", help="one for each point; or `volume`, from the mesh")
    group.add_argument("--fill", action="store_true", help="fill values that are missing here and there")
    group.add_argument("--seed", type=int, default=0, help="of the random probes (default 0)")
    group.add_argument("--threads", type=int, metavar="N", help="default: all cores")
    group.add_argument(
        "--scratch", metavar="FOLDER", help="for intermediate files; on a cluster, one that all share lets a fit resume"
    )


def _add_cluster_flags(command: argparse.ArgumentParser) -> None:
    group = command.add_argument_group("cluster").add_mutually_exclusive_group()
    group.add_argument("--workers", type=int, metavar="N", help="start N worker processes on loopback")
    group.add_argument("--scheduler", metavar="ADDRESS", help="use a running dask scheduler")


def _add_fitting_flags(command: argparse.ArgumentParser) -> None:
    group = command.add_argument_group("the model")
    group.add_argument(
        "--structure", choices=STRUCTURES, default="linear", help="default: linear; auto for measured data"
    )
    group.add_argument("--rank", type=int, metavar="R", help="the number of reduced states")
    group.add_argument("--rank-tol", type=float, metavar="TOL", help="or the relative cut that sets it")
    group.add_argument("--delays", type=_count_or_auto, metavar="D", help="earlier snapshots to remember, or auto")
    switch: Any = argparse.BooleanOptionalAction
    group.add_argument("--center", action=switch, help="subtract the mean, and fit a constant term")
    group.add_argument("--refine", action=switch, help="go on to minimise the error of simulation")
    group.add_argument("--continuous", action="store_true", help="identify a differential equation")
    group.add_argument("--B", metavar="FILE[:NAME]", help="the known input matrix, with a column for each input")
    group.add_argument("--stable", action="store_true", help="let no mode of A grow")
    group.add_argument("--bounded", action=switch, help="hold the state near the data, so that no run can blow up")
    group.add_argument("--feedthrough", action=switch, help="let an input act within its own sample")
    group.add_argument("--method", choices=("auto", "compressed", "direct"), default="auto")
    group = command.add_argument_group("regularisation (chosen by simulation unless one of the first three is given)")
    group.add_argument("--lift-tol", type=float, metavar="TOL", help="cut the SVD of Ω here; 1e-10 is the paper's")
    group.add_argument("--lift-rank", type=int, metavar="P", help="or after P values")
    group.add_argument("--ridge", type=float, help="relative to the largest singular value of Ω")
    group.add_argument("--prior", choices=("zero", "identity"), help="what A shrinks toward")
    for block in ("quadratic", "bilinear", "input"):
        group.add_argument(f"--{block}-weight", type=float, metavar="W", help=f"hold the {block} term W times harder")
    group.add_argument(
        "--input-scales", type=float, nargs="+", metavar="S", help="divide each input, then the constant, by these in Ω"
    )
    group.add_argument(
        "--output-ridge", type=_number_or_auto, metavar="R", help="a firmer one for noisy outputs, or auto"
    )
    group.add_argument("--horizon", type=int, metavar="H", help="choose for H steps ahead; default: by the data")
    group.add_argument("--validation", metavar="SOURCE", help="choose on these data, not on held-out ones")
    group.add_argument(
        "--validation-parameters", **_SEVERAL, metavar="WHAT", help="their values, if --parameters does not find them"
    )


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="bigdmd", description=bigdmd.__doc__)
    parser.add_argument("--version", action="version", version=f"bigdmd {bigdmd.__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(
        name: str, summary: str, result: str | None = None, *, required: bool = True
    ) -> argparse.ArgumentParser:
        new = commands.add_parser(name, help=summary, description=f"{summary[0].upper()}{summary[1:]}.")
        if result:
            new.add_argument("-o", "--output", required=required, metavar="PATH", help=result)
            new.add_argument("--overwrite", action="store_true", help="replace what is there")
        new.add_argument("--memory", metavar="SIZE", help="ceiling on resident memory, such as 1GB")
        new.add_argument("--json", action="store_true", help="print the result as JSON")
        new.add_argument("--progress", action=argparse.BooleanOptionalAction, default=True, help="bars on long work")
        return new

    command(
        "demo",
        "make the paper's Burgers data, fit them and plot the result",
        "a folder (default bigdmd-demo)",
        required=False,
    )

    ingest = command("ingest", "convert files to a snapshot store", "the store to write")
    ingest.add_argument("source", nargs="+", metavar="SOURCE", help=_SOURCE)
    ingest.add_argument("--append", action="store_true", help="add to the store, as new trajectories")
    ingest.add_argument("--continues", action="store_true", help="with --append: go on from its last snapshot")
    ingest.add_argument("--holes", action="store_true", help="keep missing values, for --fill to fill later")
    _add_reading_flags(ingest)
    _add_cluster_flags(ingest)

    info = command("info", "describe a store, a compression, a model or a data file")
    info.add_argument("source", nargs="+", metavar="SOURCE", help=f"a model, a compression, or {_SOURCE}")
    _add_reading_flags(info, with_model=True)

    compress = command("compress", "compress snapshots once, for many fits", "the compression to write")
    compress.add_argument("source", nargs="+", metavar="SOURCE", help=_SOURCE)
    growing = compress.add_mutually_exclusive_group()
    growing.add_argument("--append", action="store_true", help="add SOURCE to the compression that is there")
    growing.add_argument("--update", action="store_true", help="add what the store SOURCE has gained since")
    compress.add_argument("--continues", action="store_true", help="with --append: go on from its last snapshot")
    for add_flags in (_add_compressing_flags, _add_reading_flags, _add_cluster_flags):
        add_flags(compress)

    fit = command("fit", "learn a model", "the model to write", required=False)
    fit.add_argument("source", nargs="+", metavar="SOURCE", help=f"a compression, or {_SOURCE}")
    fit.add_argument("--dry-run", action="store_true", help="print the plan and stop")
    for add_flags in (_add_fitting_flags, _add_compressing_flags, _add_reading_flags, _add_cluster_flags):
        add_flags(fit)

    spectrum = command("spectrum", "find the spectrum of a record, and its spectral POD modes", _RESULT)
    spectrum.add_argument("source", nargs="+", metavar="SOURCE", help=f"a compression, or {_SOURCE}")
    spectrum.add_argument("--segment", type=int, metavar="N", help="snapshots in a window; default: by the record")
    spectrum.add_argument("--modes", type=int, default=3, metavar="M", help="at each frequency (default 3)")
    spectrum.add_argument("--frequencies", type=float, nargs="+", metavar="F", help="write only those nearest to these")
    spectrum.add_argument("--no-states", dest="fields", action="store_false", help="leave the modes out")
    for add_flags in (_add_compressing_flags, _add_reading_flags, _add_cluster_flags):
        add_flags(spectrum)

    simulate = command("simulate", "run a model", _RESULT)
    simulate.add_argument("--inputs", metavar="FILE[:NAME]", help=_DRIVE)
    simulate.add_argument("--steps", type=int, metavar="N", help="default: as many as the inputs, or the training")
    simulate.add_argument("--x0", metavar="FILE[:NAME]", help="a full-size first state, or a store whose first to use")
    simulate.add_argument("--states", action=argparse.BooleanOptionalAction, default=True, help="write the full states")

    forecast = command("forecast", "go on from the last snapshot of some data", _RESULT)
    forecast.add_argument("--data", nargs="+", required=True, metavar="SOURCE", help=f"the history: {_SOURCE}")
    forecast.add_argument("--steps", type=int, metavar="N", help="default: as many as the inputs, or the horizon")
    forecast.add_argument("--inputs", dest="drive", metavar="FILE[:NAME]", help=f"from that snapshot on: {_DRIVE}")
    forecast.add_argument("--no-states", dest="fields", action="store_false", help="leave the full states out")
    forecast.add_argument(
        "--blend", action=argparse.BooleanOptionalAction, help="also draw on the latest snapshots, where that helps"
    )
    _add_reading_flags(forecast, signals=False, with_model=True)
    for each in (simulate, forecast):
        each.add_argument(
            "--times", metavar="TIMES", help="in place of steps: 0.5,1,4 or FIRST:LAST:STEP, dates, or FILE[:NAME]"
        )
        each.add_argument(
            "--interval", nargs="?", const=0.9, type=float, metavar="LEVEL",
            help="also write the bounds that hold this share of the values (default 0.9)",
        )  # fmt: skip

    reconstruct = command("reconstruct", "run some of a model's modes alone", _RESULT)
    reconstruct.add_argument(
        "--modes", nargs="+", type=int, required=True, metavar="I", help="their numbers, as `bigdmd modes` lists them"
    )

    score = command("score", "measure a model's error on some data")
    score.add_argument("--data", nargs="+", required=True, metavar="SOURCE", help=_SOURCE)
    score.add_argument("--horizon", type=int, metavar="H", help="of H-step forecasts; default: of one whole run")
    _add_reading_flags(score, with_model=True)
    for each in (forecast, score):
        each.add_argument(
            "--fill", action=argparse.BooleanOptionalAction, help="fill holes in the data; default: as the fit did"
        )

    modes = command("modes", "write a model's modes, with a table of them", _RESULT)
    report = command("report", "write an HTML page about a model", "the page to write")
    report.add_argument("--data", nargs="+", metavar="SOURCE", help="data to compare a simulation with")
    _add_reading_flags(report, with_model=True)
    export = command("export", "write a model's matrices for other tools", "the file: .mat or .npz")
    for each in (simulate, reconstruct, modes, export):
        each.add_argument("--parameters", **_SEVERAL, metavar="NAME=VALUE", help="where to take the model of a sweep")
    for each in (simulate, forecast, reconstruct, score, modes, report, export):
        each.add_argument("model", metavar="MODEL", help="what `bigdmd fit` wrote")
    return parser
