"""SIGKILL at chosen moments: `python -m scripts.measure.crashes MOMENT ACTION ARGUMENTS…`.

Every lasting change that bigdmd makes is a rename, so the moments are counted in renames. The process kills
itself just before that one; with moment 0 it lives, and prints how many there were.
"""

import contextlib
import io
import itertools
import os
import shutil
import signal
import subprocess
import sys

import numpy as np

import bigdmd
from bigdmd.cli.main import main as command_line
from scripts.measure.processes import ROOT
from scripts.measure.synthetic import Oscillations


def run_until(moment, *arguments):
    command = [sys.executable, "-m", "scripts.measure.crashes", str(moment), *map(str, arguments)]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, encoding="utf-8")
    if done.returncode != (-signal.SIGKILL if moment else 0):
        raise RuntimeError(f"exit status {done.returncode}: {done.stderr}")
    return done


def act(*arguments):
    """Save a model, or run the command line. Returns the exit status."""
    if arguments[0] != "save":
        return command_line(list(map(str, arguments)))
    bigdmd.load_model(arguments[1]).save(arguments[2], overwrite=True)
    return 0


def rerun(*arguments):
    """Do an action to its end in this process. Returns whether it resumed."""
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()) as said:
        status = act(*arguments)
    assert not status, said.getvalue()
    return "Resuming" in said.getvalue()


def content(path):
    """Enough of a store or a model to tell it from another, computed from every one of its chunks."""
    if path.name == "model.zarr":
        model = bigdmd.load_model(path)
        return (abs(model.basis @ model.A) ** 2).sum(axis=1).compute(scheduler="synchronous")
    return (bigdmd.open_snapshots(path).states ** 2).sum(axis=0).compute(scheduler="synchronous")


def same(first, second):
    return first.shape == second.shape and np.allclose(first, second, rtol=1e-7)


def prepare(action, folder, rows, columns):
    """Write what exists before an action. Returns the path that it changes, and its command."""
    source, old = folder / "source.zarr", Oscillations(rows, 70, 4)
    Oscillations(rows, columns, 20).write_store(source)
    if action in ("ingest", "append"):
        old.write_store(target := folder / "store.zarr")
        return target, ["ingest", source, "-o", target, "--append" if action == "append" else "--overwrite"]
    bigdmd.fit(bigdmd.Snapshots(old.lazy()), lift_tol=1e-10).save(target := folder / "model.zarr")
    if action == "save":
        bigdmd.fit(bigdmd.open_snapshots(source), lift_tol=1e-10).save(folder / "new.zarr")
        return target, ["save", folder / "new.zarr", target]
    return target, [
        "fit",
        source,
        "-o",
        target,
        "--overwrite",
        "--lift-tol",
        1e-10,
        "--scratch",
        folder / "scratch",
    ]


def survive_kills(action, folder, rows, columns, shares):
    """Kill an action at these shares of its way and at its last two renames. Returns (kills, resumed reruns)."""
    target, command = prepare(action, folder, rows, columns)
    shutil.copytree(target, folder / "backup")
    before = content(target)
    total = int(run_until(0, *command).stdout.split()[-1])
    after, resumed = content(target), 0
    assert not same(before, after)
    moments = sorted({*(max(1, int(share * total)) for share in shares), total - 1, total})
    for moment in moments:
        shutil.rmtree(target)
        shutil.copytree(folder / "backup", target)
        run_until(moment, *command)
        found = content(target)
        assert same(found, before) or (action == "fit" and same(found, after)), f"{action} killed at {moment}"
        resumed += rerun(*command)
        assert same(content(target), after), f"{action} rerun after a kill at {moment}"
        assert not list(folder.glob(".*")), "the rerun left a partial copy behind"
    return len(moments), resumed


def main():
    moment, counter = int(sys.argv[1]), itertools.count(1)

    def deadly(rename):
        def counted(*arguments):
            if next(counter) == moment:
                os.kill(os.getpid(), signal.SIGKILL)
            return rename(*arguments)

        return counted

    os.replace, os.rename = deadly(os.replace), deadly(os.rename)
    if status := act(*sys.argv[2:]):
        sys.exit(status)
    print(next(counter) - 1)


if __name__ == "__main__":
    main()
