"""Which column or vector is the time when its steps are uneven, and what is said where it could be a state."""

import warnings

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import xarray as xr

from bigdmd import BigDMDWarning, open_snapshots
from bigdmd.data.roles.tables import runs_in
from bigdmd.data.sources.in_memory import runs_in_memory
from bigdmd.data.trajectory import Roles
from bigdmd.formats.catalogue import Reading
from bigdmd.formats.detection import read_catalogue
from tests.reference import equal

K = np.arange(20)
UNEVEN = np.cumsum(np.random.default_rng(0).uniform(0.5, 1.5, 20)).round(4)
X = np.array([np.cos(UNEVEN), np.sin(UNEVEN)]).round(4)
STATES = {"a": X[0], "b": X[1]}


def said(run):
    return " ".join([*run.notes, run.stamps.note if run.stamps else ""])


def from_file(path, **roles):
    return runs_in(read_catalogue(str(path), Reading()), Roles(**roles))[0]


def from_memory(states, **roles):
    return runs_in_memory(states, Roles(time_last=True, **roles))[0]


@pytest.fixture(params=["csv", "DataFrame", "dict", "Dataset"])
def read_columns(request, tmp_path):
    def read(columns):
        if request.param == "csv":
            pd.DataFrame(columns).to_csv(tmp_path / "log.csv", index=False)
            return from_file(tmp_path / "log.csv")
        if request.param == "Dataset":
            return from_memory(xr.Dataset({name: ("step", values) for name, values in columns.items()}))
        return from_memory(pd.DataFrame(columns) if request.param == "DataFrame" else columns)

    return read


@pytest.mark.parametrize("name", ["flow-time", "elapsed", "Elapsed (s)", "tout", "time", "t"])
def test_an_uneven_time_among_the_states(read_columns, name):
    run = read_columns({**STATES, name: UNEVEN})
    assert equal(run.stamps.values, UNEVEN) and equal(run.states.load(), X)
    assert ("read as the time" in said(run)) == (name not in ("time", "t"))


@pytest.mark.parametrize("name", ["T", "Tout", "T_s"])
def test_a_rising_temperature_stays_a_state_and_is_named(read_columns, name):
    run = read_columns({**STATES, name: UNEVEN})
    assert run.stamps is None and equal(run.states.load()[2], UNEVEN)
    assert name in said(run) and "If it is the time" in said(run)


def test_an_even_capital_t_is_not_the_time_in_silence(read_columns):
    run = read_columns({**STATES, "T": 20 + K / 2})
    assert equal(run.stamps.values, 20 + K / 2) and "'T' is named like a time" in said(run)


@pytest.mark.parametrize("clear", [{"sim_time": K / 2}, {"time": UNEVEN**2}])
def test_a_clearer_time_leaves_the_other_a_state(read_columns, clear):
    run = read_columns({**STATES, "residence_time": UNEVEN, **clear})
    assert equal(run.stamps.values, *clear.values()) and equal(run.states.load()[2], UNEVEN)


def test_a_state_beside_a_time_coordinate_is_kept():
    run = from_memory(xr.Dataset({"a": ("time", X[0]), "t": ("time", UNEVEN)}, {"time": K / 2}))
    assert equal(run.states.load(), [X[0], UNEVEN])


@pytest.mark.parametrize("suffix", ["npz", "mat", "h5", "nc"])
@pytest.mark.parametrize("name", ["elapsed", "T"])
def test_a_vector_beside_an_array(suffix, name, tmp_path):
    path = tmp_path / f"run.{suffix}"
    if suffix == "nc":
        with warnings.catch_warnings(action="ignore"):
            xr.Dataset({"X": (("n", "step"), X), name: ("step", UNEVEN)}).to_netcdf(path)
    elif suffix == "h5":
        with h5py.File(path, "w") as file:
            file.update({"X": X, name: UNEVEN})
    else:
        np.savez(path, X=X, **{name: UNEVEN}) if suffix == "npz" else scipy.io.savemat(path, {"X": X, name: UNEVEN})
    if name == "T":
        run = from_file(path, time_axis=1)
        assert run.stamps is None and "'T' rises" in said(run)
    run = from_file(path, time="T" if name == "T" else None)
    assert equal(run.stamps.values, UNEVEN) and equal(run.states.load(), X)


@pytest.mark.parametrize("before", [[], [K]], ids=["first", "after a counter"])
def test_a_rising_column_without_a_name_is_pointed_out(before, tmp_path):
    np.savetxt(path := tmp_path / "log.txt", np.array([*before, UNEVEN, *X]).T)
    assert f"rises as a time would: column{len(before)}. If it is the time, name it" in said(from_file(path))
    run = from_file(path, time=len(before), states="-2:")
    assert equal(run.stamps.values, UNEVEN) and equal(run.states.load(), X)


def test_an_index():
    run = from_memory(pd.DataFrame(STATES, UNEVEN))
    assert equal(run.stamps.values, UNEVEN) and "index rises in uneven steps" in said(run)
    assert "index skips numbers" in said(from_memory(pd.DataFrame(STATES).drop(index=4)))
    assert equal(from_memory(pd.DataFrame(STATES, pd.Index(UNEVEN, name="T")), time_axis="T").stamps.values, UNEVEN)


def test_a_long_table(tmp_path):
    rows = {"flow-time": np.tile(UNEVEN, 2), "x": np.repeat([0, 1], 20), "u": X.ravel()}
    pd.DataFrame(rows).to_csv(tmp_path / "long.csv", index=False)
    run = from_file(tmp_path / "long.csv")
    assert equal(run.stamps.values, UNEVEN) and equal(run.states.load(), X)


def test_a_column_of_one_time_in_a_frame(tmp_path):
    pd.DataFrame({"x": K, "u": X[0], "flow-time": 0.3}).to_csv(path := tmp_path / "frame.csv", index=False)
    assert "the same at all points: flow-time" in said(from_file(path, single=True))
    assert equal(from_file(path, single=True, time="flow-time").stamps.values, [0.3])


def test_uneven_dates_take_the_order_in_which_they_rise(tmp_path):
    (tmp_path / "log.csv").write_text(
        "date,a\n01/05/2024,1\n01/09/2024,2\n02/01/2024,4\n02/03/2024,3\n", encoding="utf-8"
    )
    assert from_file(tmp_path / "log.csv").stamps.values[2] == np.datetime64("2024-02-01")


@pytest.mark.parametrize("name", ["Tout", "TT_TU"])
def test_a_rounded_temperature_is_not_the_time_of_a_long_table(tmp_path, name):
    degrees = np.round(np.random.default_rng(0).normal(10, 1, 500), 1).clip(8.5, 11.5)
    rows = [f"{value},{row % 7}\n" for row, value in enumerate(degrees)]
    (tmp_path / "a.csv").write_text(f"{name},wind\n" + "".join(rows))
    assert np.array_equal(open_snapshots(tmp_path / "a.csv").states[0].compute(), degrees)


def test_a_sampling_rate_is_pointed_out(tmp_path):
    np.savez(tmp_path / "run.npz", x=np.ones((3, 20)), Fs=np.uint8(250))
    with pytest.warns(BigDMDWarning, match=r"If Fs = 250 is their rate, set dt=0\.004"):
        assert open_snapshots(tmp_path / "run.npz", time_axis=1).dt == 1
