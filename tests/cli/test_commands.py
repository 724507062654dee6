import json
import os
import subprocess
import sys

import h5py
import numpy as np
import pytest
import scipy.io
import xarray as xr

import bigdmd
from tests.reference import equal, relative


@pytest.fixture
def files(command, arrays):
    x, u, y = arrays
    np.savez("run.npz", x=x, u=u, y=y, t=0.1 * np.arange(201))
    np.savetxt("new.csv", u.T[:30], delimiter=",", header="u0,u1", comments="")
    return ("run.npz", "--states", "x", "--inputs", "u", "--outputs", "y")


def test_from_a_file_to_every_result(command, files, arrays):
    assert "inputs     2 (u0, u1)" in command("ingest", *files, "-o", "run.zarr").out
    fitted = command("fit", "run.zarr", "-o", "model.zarr", "--structure", "quadratic-bilinear", "--json")
    assert json.loads(fitted.out)["rank"] == 4 and "dt         0.1" in fitted.err
    assert "held-out error" in command("info", "model.zarr").out
    for inputs in (("new.csv",), ("run.zarr", "--steps", 30), ("run.npz:u", "--steps", 30, "--x0", "run.zarr")):
        command("simulate", "model.zarr", "--inputs", *inputs, "-o", "out.nc", "--overwrite")
        assert relative(xr.load_dataset("out.nc")["y1"][:-1], arrays[2][1, :30]) < 1e-7
    command("modes", "model.zarr", "-o", "modes.csv")
    assert np.genfromtxt("modes.csv", delimiter=",", names=True)["frequency"].shape == (4,)
    command("export", "model.zarr", "-o", "model.mat")
    assert equal(scipy.io.loadmat("model.mat")["Q"], bigdmd.load_model("model.zarr").Q)


def test_compress_update_and_fit(command, files):
    command("ingest", *files, "-o", "run.zarr")
    command("compress", "run.zarr", "-o", "small.zarr", "--scale")
    command("ingest", *files, "-o", "run.zarr", "--append")
    command("compress", "run.zarr", "-o", "small.zarr", "--update")
    assert json.loads(command("compress", *files, "-o", "small.zarr", "--append", "--json").out)["trajectories"] == 3
    result = json.loads(command("fit", "small.zarr", "-o", "model.zarr", "--ridge", 1e-3, "--rank", 2, "--json").out)
    assert (result["rank"], result["passes"], result["lift_shape"]) == (2, 0, [6, 600])


def test_a_dry_run_plans_and_writes_nothing(command, files, tmp_path):
    printed = command("fit", *files, "--structure", "quadratic", "--dry-run", "-o", "model.zarr").out
    assert all(word in printed for word in ("22 × 200", "compressed", "passes", "memory", "scratch", "direct fit"))
    assert not (tmp_path / "model.zarr").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("fit rnu.npz -o model.zarr", "Did you mean run.npz?"),
        ("fit run.npz -o model.zarr", "--states"),
        ("fit run.npz --states x", "with -o"),
        ("fit run.npz --states x -o new.csv", "exists already"),
        ("fit run.npz --states x -o new.csv/model.zarr", "Cannot write"),
        ("fit run.npz --states x -o model.zarr --structure bilinear", "needs inputs"),
        ("fit run.npz --states x -o model.zarr --rank two", "invalid int value"),
        ("fit run.npz --states x -o model.zarr --workers 0", "at least 1"),
        ("fit run.npz --states x -o model.zarr --memory 1kB", "Raise `memory`"),
        ("simulate run.npz -o out.csv", "not a bigdmd model"),
        ("simulate run.npz -o out.xlsx", "End it in .zarr, .nc, .csv or .xdmf"),
    ],
)
def test_a_mistake_is_one_message_and_status_two(command, files, arguments, message):
    printed = command(*arguments.split(), status=2)
    assert not printed.out and printed.err.count("error: ") == 1 and message in printed.err.splitlines()[-1]


def test_a_model_is_not_written_over_data(command, files):
    command("ingest", *files, "-o", "run.zarr")
    assert "holds data" in command("fit", "run.zarr", "-o", "run.zarr", "--overwrite", status=2).err


def test_a_blow_up_is_status_one(command):
    bigdmd.fit(bigdmd.Snapshots(2.0 ** np.arange(9)), ridge=0).save("model.zarr")
    assert "blew up" in command("simulate", "model.zarr", "--steps", 500, "-o", "out.csv", status=1).err


def test_a_mode_that_dies_at_once_does_not_grow_in_json(command):
    model = bigdmd.fit(bigdmd.Snapshots(np.array([[0.5], [0.25]]) ** np.arange(9)), ridge=0)
    model.A = np.diag([1.0, 0.0])
    model.save("model.zarr")
    assert json.loads(command("modes", "model.zarr", "-o", "modes.csv", "--json").out)["growth_rates"] == [0, "-inf"]


def test_names_cannot_steer_the_terminal(command):
    np.savez("run.npz", **{"x\x1b[2J": np.eye(3, 5)})
    printed = command("info", "run.npz")
    assert "\x1b" not in printed.out + printed.err and r"x\x1b[2J" in printed.out


def test_help_imports_nothing_heavy():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "bigdmd", "fit", "--help"], capture_output=True, text=True
    )
    assert "--lift-tol" in done.stdout and "argparse" in done.stderr
    assert "numpy" not in done.stderr and "dask" not in done.stderr


def test_a_missing_extra_gives_the_install_command(command, tmp_path, monkeypatch):
    h5py.File("run.h5", "w").close()
    monkeypatch.setitem(sys.modules, "h5py", None)
    assert 'pip install ".[files]"' in command("info", "run.h5", status=2).err


@pytest.mark.slow
def test_the_demo(tmp_path):
    done = subprocess.run([sys.executable, "-m", "bigdmd", "demo"], cwd=tmp_path, capture_output=True, text=True)
    assert all(text in done.stdout for text in ("p = 86, r = 40", "p = 124", "1.37e-07", "Peak memory")), done.stderr
    assert (tmp_path / "bigdmd-demo/prediction.png").read_bytes().startswith(b"\x89PNG")


def stacked(dataset, names):
    return np.vstack([dataset[name].values.reshape(dataset.sizes["time"], -1).T for name in names])


def arm(path):
    return np.vstack([run["x"] for run in scipy.io.loadmat(path, simplify_cells=True)["train"]]).T


PUBLIC_FILES = {
    "burgers.mat": ("", 0.1, lambda path: scipy.io.loadmat(path)["usol"]),
    "vonKarman_a.dat": ("", 0.1, lambda path: np.loadtxt(path)[:, 1:].T),
    "pre_example.npy": ("", 1, np.load),
    "data_driven_heat.h5": ("--states snapshots --inputs snapshots[0,199]", 0.01, lambda p: h5py.File(p)["snapshots"]),
    "arm-3link.mat": ("--states train.x --inputs u --outputs y", 0.05, arm),
    "faster.csv": ("--states y d --inputs u", 0.007753, lambda path: np.loadtxt(path, delimiter=",", skiprows=1).T[3:]),
    "sub.nc": ("--states u,v", 1, lambda path: stacked(xr.load_dataset(path), "uv")),
    "bcsd.zarr": ("--states tas pr", 334 / 11, lambda path: stacked(xr.open_zarr(path), ("tas", "pr"))),
}


@pytest.mark.parametrize("name", PUBLIC_FILES)
@pytest.mark.slow
def test_a_public_file_goes_to_a_model_and_a_report(command, samples, tmp_path, name):
    flags, dt, native = PUBLIC_FILES[name]
    command("ingest", samples / name, *flags.split(), "-o", "data.zarr")
    data = bigdmd.open_snapshots("data.zarr")
    assert equal(data.states, native(samples / name), equal_nan=True)
    assert data.dt == pytest.approx(dt, rel=1e-3)
    command("fit", samples / name, *flags.split(), "-o", "model.zarr")
    command("report", "model.zarr", "--data", "data.zarr", "-o", "report.html")
    assert (tmp_path / "report.html").read_text(encoding="utf-8").count("<img") == 7


@pytest.mark.parametrize("encoding", [pytest.param("cp1252", marks=pytest.mark.slow), "ascii"])
def test_a_console_without_greek_letters(encoding):
    printing = (
        "import bigdmd; data = bigdmd.Snapshots({'\\u6e29\\u5ea6': [1, 2, 4.0]}); model = bigdmd.fit(data, ridge=0);"
        "print(data, model, model.report, bigdmd.plan(data), model.mode_table())"
    )
    for arguments in (["-m", "bigdmd", "fit", "--help"], ["-c", printing]):
        environment = {**os.environ, "PYTHONIOENCODING": encoding}
        done = subprocess.run([sys.executable, *arguments], capture_output=True, env=environment)
        assert done.returncode == 0 and b"Omega" in done.stdout, done.stderr
