"""Check fits on four hosts that share no disk: the models, the bytes that move, and workers killed or cut off.

The hosts are Linux namespaces on a private network, with S3 by moto. It needs iproute2 and util-linux.
"""

import argparse
import contextlib
import faulthandler
import functools
import os
import shutil
import signal
import sys
import tempfile
import time
import traceback
import warnings
from pathlib import Path
from typing import NamedTuple

import dask.array as da
import distributed
import numpy as np

import bigdmd
from scripts.measure import fields, namespaces, strikes, testbed
from scripts.measure.agreement import Behaviour, Differences
from scripts.measure.contenders import RANK
from scripts.measure.network import s3_options, stored_bytes, upload
from scripts.measure.synthetic import Oscillations

S3 = {"storage_options": s3_options(testbed.S3_ENDPOINT)}
MOST_THROUGH_CLIENT = 0.01
SMALL_NOISY = Oscillations(16_384, 1201, RANK, noise=0.01, weakest=0.1)
# Clean data leave only rounding, which the eigenvalues of the weakest directions magnify.
# Noisy data are sketched, and another cut of the work draws another sketch.
ROUNDING, SKETCHING, SAVING = Differences(1e-10, 1e-4, 1e-6), Differences(1e-3, 1e-2, 1e-2), Differences(0, 0, 1e-6)


class Case(NamedTuple):
    name: str
    store: str
    structure: str
    limits: Differences


BILINEAR = Case("Burgers, bilinear", "burgers", "bilinear", ROUNDING)
QUADRATIC = Case("Burgers, quadratic-bilinear", "burgers", "quadratic-bilinear", ROUNDING)
CASES = {
    "models": (BILINEAR, QUADRATIC, Case("the flow", "flow", "linear", SKETCHING)),
    "strikes": (Case("small noisy", "small-noisy", "linear", SKETCHING), BILINEAR),
}


class Overdue(BaseException):
    """Not an `Exception`, which the library might take for a fault to recover from."""


@contextlib.contextmanager
def deadline(seconds):
    def give_up(*_):
        faulthandler.dump_traceback()  # of every thread, since the one that is stuck need not be this one
        raise Overdue(f"no end after {seconds} s")

    signal.signal(signal.SIGALRM, give_up)
    signal.alarm(seconds)
    try:
        yield
    finally:
        signal.alarm(0)


class Table:
    """Rows are printed as they come. `misses` names those that missed, in all tables."""

    def __init__(self, misses, *headings):
        self.misses = misses
        print(f"\n| {' | '.join(headings)} | |\n{'|---' * (len(headings) + 1)}|", flush=True)

    def row(self, name, *cells, good):
        print(f"| {' | '.join(map(str, (name, *cells)))} | {'ok' if good else 'MISS'} |", flush=True)
        if not good:
            self.misses.append(name)

    @contextlib.contextmanager
    def trying(self, name):
        """An error is a miss of this row alone."""
        try:
            yield
        except (Exception, Overdue) as error:
            traceback.print_exc()
            self.row(name, repr(error), good=False)


class Subject:
    """A case with its data on S3, and the model that threads give. Make it while there is no client."""

    def __init__(self, case, options):
        store = options.data / f"{case.store}.zarr"
        self.case, self.options, self.url, self.stored_bytes = case, options, uploaded(store), stored_bytes(store)
        data = bigdmd.open_snapshots(store)
        self.bytes, self.dt = data.states.nbytes, data.dt
        self.inputs, self.outputs = (None if each is None else np.array(each) for each in (data.inputs, data.outputs))
        self.on_threads = self.behaviour(bigdmd.fit(data, case.structure, RANK))

    def behaviour(self, model):
        return Behaviour(model, self.inputs)

    def from_s3(self):
        return bigdmd.open_snapshots(self.url, **S3)

    def persisted(self):
        states = da.from_zarr(f"{self.url}/states", **S3).rechunk({1: -1}).persist()
        distributed.wait(states)
        return bigdmd.Snapshots(states, self.inputs, self.outputs, dt=self.dt)

    def fit(self, data):
        with deadline(self.options.patience):
            return bigdmd.fit(data, self.case.structure, RANK, scratch=self.options.scratch)


@functools.cache
def uploaded(store):
    return upload(store, S3["storage_options"])


def counters(network):
    """The bytes so far through the client, between workers, and out of S3."""
    storage = network.hosts["storage"]
    return np.array([sum(network.client.traffic()), network.bytes_between_workers(), storage.traffic().sent])


def metered_fit(network, subject, data):
    """Returns the model, the client's share of the bytes, and the cells of a row on traffic."""
    for host in network.workers:
        host.reset_peak_memory()
    before = counters(network)
    model = subject.fit(data)
    through_client, between_workers, from_s3 = counters(network) - before
    own = sum(part.nbytes for part in (model.basis, model.mean) if part is not None)
    share = (through_client - own) / subject.bytes
    sizes = (f"{size / 1e6:.2f}" for size in (subject.bytes, through_client, own))
    peaks = ", ".join(f"{host.peak_memory() / 1e6:.0f}" for host in network.workers)
    moved = f"{between_workers / 1e6:.1f}", f"{from_s3 / subject.stored_bytes:.2f}"
    return model, share, (*sizes, f"{share:.2%}", *moved, peaks)


def check_models(network, subjects, options, misses):
    fitted, traffic = {}, {}
    with testbed.cluster(network) as client:
        check_isolation(client, subjects, options, misses)
        table = Table(misses, "Fit", "Seconds", "From threads: values / eigenvalues / run", "Saved to S3")
        for subject in subjects:
            for source, make in (("S3", subject.from_s3), ("persisted", subject.persisted)):
                with table.trying(name := f"{subject.case.name}, {source}"):
                    data, started = make(), time.perf_counter()
                    model, *traffic[name] = metered_fit(network, subject, data)
                    seconds = time.perf_counter() - started
                    del data  # the model must not need the persisted array
                    found, url = subject.behaviour(model), f"s3://bucket/model-{len(traffic)}.zarr"
                    fitted[name] = subject, model, found
                    model.save(url, **S3)
                    apart = found.differences_from(subject.on_threads)
                    saved = subject.behaviour(bigdmd.load_model(url, **S3)).differences_from(found)
                    good = apart.within(subject.case.limits) and saved.within(SAVING)
                    table.row(name, f"{seconds:.1f}", apart, saved, good=good)
    check_without_cluster(fitted, misses)
    sizes = "Data MB", "Through the client MB", "Basis and mean MB", "The rest / data", "Between workers MB"
    table = Table(misses, "Traffic", *sizes, "From S3 / store", "Workers' peak MB")
    for name, (share, cells) in traffic.items():
        table.row(f"{name}, traffic", *cells, good=share <= MOST_THROUGH_CLIENT)


def check_without_cluster(fitted, misses):
    table = Table(misses, "With the cluster gone", "Simulated", "Saved on the client")
    for name, (subject, model, before) in fitted.items():
        with table.trying(name := f"{name}, afterwards"):
            simulated = subject.behaviour(model).differences_from(before)
            model.save("model.zarr", overwrite=True)
            saved = subject.behaviour(bigdmd.load_model("model.zarr")).differences_from(before)
            table.row(name, simulated, saved, good=simulated.within(SAVING) and saved.within(SAVING))


def check_isolation(client, subjects, options, misses):
    (note := Path("note").resolve()).touch()
    stores = [options.data / f"{subject.case.store}.zarr" for subject in subjects]
    shared = testbed.files_shared(client, [note, *stores])
    Table(misses, "Hosts", "Count").row("files seen from another host", shared, good=not shared)


def check_strikes(network, subjects, options, misses):
    kinds = {"kill": strikes.Kill(), "cut": strikes.Cut(options.cut_seconds)}
    with testbed.cluster(network) as client:
        check_isolation(client, subjects, options, misses)
        headings = "Struck in the fit", "Seconds", "Tasks run again", "From undisturbed: values / eigenvalues / run"
        table = Table(misses, "Fit, stage, strike", *headings)
        for subject in subjects:
            with table.trying(subject.case.name):
                undisturbed, stages = fit_undisturbed(client, subject, table)
                for stage in (stage for stage in stages if options.stage in stage):
                    for strike in (kinds[kind] for kind in options.strikes):
                        with table.trying(name := f"{subject.case.name}, {stage}, {strike.name}"):
                            # In the middle of a stage there is both work to lose and work to come.
                            number, data = (stages[stage] + 1) // 2, subject.from_s3()
                            with strikes.striking(network, client, strike, stage, number) as outcome:
                                model, seconds = timed_fit(subject, data)
                            apart = subject.behaviour(model).differences_from(undisturbed)
                            cells = outcome.victim or "no one", seconds, outcome.tasks - stages.total(), apart
                            table.row(name, *cells, good=outcome.victim and apart.within(subject.case.limits))


def timed_fit(subject, data):
    started = time.perf_counter()
    return subject.fit(data), f"{time.perf_counter() - started:.1f}"


def fit_undisturbed(client, subject, table):
    """Returns the model's behaviour, and the number of tasks in each stage."""
    client.register_plugin(strikes.Watcher())
    model, seconds = timed_fit(subject, subject.from_s3())
    stages, found = strikes.watched(client).ended, subject.behaviour(model)
    apart = found.differences_from(subject.on_threads)
    cells = "–", seconds, f"– ({stages.total()} tasks in {len(stages)} stages)", f"from threads: {apart}"
    table.row(f"{subject.case.name}, undisturbed", *cells, good=stages and apart.within(subject.case.limits))
    return found, stages


def chosen_cases(options, part):
    return [case for case in CASES[part] if options.only in case.name]


def run_as_client(options):
    warnings.simplefilter("ignore")
    network, misses = namespaces.Network(options.inside, hidden=[options.data, Path.cwd()]), []
    testbed.start_storage(network)
    for part, check in (("models", check_models), ("strikes", check_strikes)):
        if part in options.parts and (cases := chosen_cases(options, part)):
            print(f"\n== {part}", flush=True)
            check(network, [Subject(case, options) for case in cases], options, misses)
    strays = network.packets_for_outside()
    Table(misses, "Network", "Count").row("packets addressed outside it", strays, good=not strays)
    print(f"\nMISSED: {'; '.join(misses)}" if misses else "\nNothing missed.")
    return int(bool(misses))


def make_data(folder, stores):
    writers = {"burgers": bigdmd.systems.burgers, "small-noisy": SMALL_NOISY.write_store}
    folder.mkdir(parents=True, exist_ok=True)
    for store in stores:
        if store not in writers:
            fields.prepare(store, folder)
        elif not (folder / f"{store}.zarr").exists():
            writers[store](folder / f"{store}.zarr")


def launch(options):
    """Run this module again, as the client of a private network."""
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(143))  # so that the folder is removed
    with tempfile.TemporaryDirectory() as temporary:
        folder, data = Path(temporary), (options.data or Path(temporary) / "data").resolve()
        make_data(data, {case.store for part in options.parts for case in chosen_cases(options, part)})
        (folder / "client").mkdir()
        command = [sys.executable, "-m", __spec__.name, *sys.argv[1:], "--data", data, "--inside", folder]
        try:
            return namespaces.run_isolated(command, cwd=folder / "client", env=testbed.environment())
        finally:
            if options.logs:
                os.makedirs(options.logs, exist_ok=True)
                for log in folder.glob("*.log"):
                    shutil.copy(log, options.logs)


def main():
    parser = argparse.ArgumentParser(prog="scripts/hosts", description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--only", default="", metavar="TEXT", help="run the cases whose name holds this text")
    parser.add_argument("--stage", default="", metavar="TEXT", help="strike in the stages whose name holds this text")
    parser.add_argument("--strikes", nargs="+", choices=("kill", "cut"), default=["kill", "cut"])
    parser.add_argument("--cut-seconds", type=float, default=4, help="after about 30, dask gives the worker up")
    parser.add_argument("--patience", type=int, default=180, metavar="SECONDS", help="a longer fit is a miss")
    parser.add_argument("--scratch", metavar="URL", help="share scratch instead, such as s3://bucket/scratch")
    parser.add_argument("--data", type=Path, metavar="FOLDER", help="keep the data here, as scripts/bench does")
    parser.add_argument("--logs", type=Path, metavar="FOLDER", help="keep the hosts' logs here")
    parser.add_argument("--inside", type=Path, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if not any(chosen_cases(options, part) for part in options.parts):
        parser.error(f"no case of these parts has {options.only!r} in its name")
    sys.exit(run_as_client(options) if options.inside else launch(options))


if __name__ == "__main__":
    main()
