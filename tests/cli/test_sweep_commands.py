"""A sweep from the command line: a rotation whose damping is the parameter."""

import json
import os
import shutil

import numpy as np
import pytest
from scipy.linalg import expm

import bigdmd

TIMES, PINNED = 0.05 * np.arange(41), ("--lift-tol", 1e-10)


def run_at(nu):
    return np.array([expm(time * np.array([[-nu, 2], [-2, -nu]]))[:, 0] for time in TIMES]).T


@pytest.fixture
def sweep(command):
    for folder, values in (("train", (0.1, 0.2, 0.4, 0.5)), ("test", (0.3,))):
        for nu in values:
            os.makedirs(f"{folder}/nu{nu}")
            np.savez(f"{folder}/nu{nu}/run.npz", x=run_at(nu), t=TIMES, nu=nu)
    return "train/nu*/", "--parameters", "nu{nu}"


def test_a_folder_of_cases_is_fitted_and_run_at_another_value(command, sweep):
    printed = command("fit", *sweep, "--continuous", *PINNED, "-o", "model.zarr").out
    assert any("nu" in line and "=" in line and "dt" in line for line in printed.splitlines())
    assert json.loads(command("info", "model.zarr", "--json").out)["parameters"] == {"nu": [0.1, 0.2, 0.4, 0.5]}
    at = ("--parameters", "nu=0.3")
    for name, extra in (("simulate", ()), ("reconstruct", ("--modes", 0))):
        command(name, "model.zarr", *at, *extra, "-o", f"{name}.csv")
        found = np.loadtxt(f"{name}.csv", delimiter=",", skiprows=1)[:, 1:].T
        np.testing.assert_allclose(found, run_at(0.3), atol=5e-3)
    modes = json.loads(command("modes", "model.zarr", *at, "-o", "modes.csv", "--json").out)
    np.testing.assert_allclose(modes["growth_rates"], -0.3, atol=1e-3)
    command("export", "model.zarr", *at, "-o", "model.npz")
    np.testing.assert_allclose(np.linalg.eigvals(np.load("model.npz")["A"]).real, -0.3, atol=1e-3)
    assert command("modes", "model.zarr", "-o", "first.csv").err.count("nu=0.1") == 1

    def score(*flags):
        return json.loads(command("score", "model.zarr", "--data", "test/nu0.3", *flags, "--json").out)["score"]

    assert max(score(), score(*at), score("--parameters", "nu{nu}")) < 5e-3 < 0.1 < score("--parameters", "nu=0.5")
    for flags, nu in (((), 0.3), (("--parameters", "nu=0.5"), 0.5)):
        command("forecast", "model.zarr", "--data", "test/nu0.3", "--steps", 20, *flags, "-o", "on.csv", "--overwrite")
        sizes = np.linalg.norm(np.loadtxt("on.csv", delimiter=",", skiprows=1)[:, 1:], axis=1)
        assert sizes[-1] / sizes[0] == pytest.approx(np.exp(-nu), rel=5e-3)
    for flags, message in (
        ((), "depends on nu"),
        (("--parameters", "Re=1"), "no parameter 'Re'"),
        (("--parameters", "nu=1,2"), "one value"),
    ):
        assert message in command("simulate", "model.zarr", *flags, "-o", "no.csv", status=2).err


def test_validation_data_have_their_own_parameters(command, sweep):
    fit = ("fit", sweep[0], *PINNED, "--validation", "test/nu0.3", "-o", "model.zarr", "--overwrite", "--json")
    values = ("--parameters", "nu=0.1,0.2,0.4,0.5")
    assert "--validation-parameters nu=" in command(*fit, *values, status=2).err
    flags = (sweep[1:], (*values, "--validation-parameters", "nu=0.3"), (*values, "--validation-parameters", "nu=0.5"))
    by_pattern, right, wrong = (json.loads(command(*fit, *each).out)["validation_error"] for each in flags)
    assert by_pattern == pytest.approx(right) and 100 * right < wrong


def test_parameters_survive_appends_and_a_new_run_extends_a_compression(command, sweep):
    def values(*arguments):
        return json.loads(command(*arguments, "--json").out)["parameters"]["nu"]

    assert values("ingest", "train/nu0.[12]", *sweep[1:], "-o", "all.zarr") == [0.1, 0.2]
    assert values("compress", "all.zarr", "-o", "small.zarr") == [0.1, 0.2]
    assert "parameters" in command("ingest", "train/nu0.4", "-o", "all.zarr", "--append", status=2).err
    assert values("ingest", "train/nu0.4", "--parameters", "nu=0.4", "-o", "all.zarr", "--append") == [0.1, 0.2, 0.4]
    assert values("compress", "all.zarr", "-o", "small.zarr", "--update") == [0.1, 0.2, 0.4]
    shutil.move("train/nu0.5", "new")
    for old in ("train", "all.zarr"):
        shutil.rmtree(old)
    assert values("compress", "new", "--parameters", "nu", "-o", "small.zarr", "--append") == [0.1, 0.2, 0.4, 0.5]
    assert "is a compression" in command("info", "small.zarr", "--parameters", "nu", status=2).err
    command("fit", "small.zarr", *PINNED, "-o", "model.zarr")
    run = bigdmd.load_model("model.zarr").simulate(parameters={"nu": 0.3})
    np.testing.assert_allclose(run.states, run_at(0.3), atol=5e-3)
