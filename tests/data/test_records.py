"""Structured arrays and compound datasets, and what else an HDF5 file holds beside plain arrays."""

import h5py
import numpy as np
import pytest

from bigdmd import BigDMDError, BigDMDWarning, Snapshots, open_snapshots
from tests.reference import equal

pytestmark = pytest.mark.filterwarnings("error::bigdmd.BigDMDWarning")
X = np.random.default_rng(0).standard_normal((4, 30))
TIMES = 0.5 * np.arange(30)


def log(times=TIMES, states=X):
    records = np.zeros(len(times), [("time", times.dtype), ("p", "f8"), ("valve", "i2"), ("U", "f8", (3,))])
    records["time"], records["p"], records["U"] = times, states[0], states[1:].T
    records["valve"] = np.arange(len(times)) % 3
    return records


def write_hdf5(path, **variables):
    with h5py.File(path, "w") as file:
        for name, values in variables.items():
            file[name] = values
    return path


WRITERS = {
    "log.npy": np.save,
    "log.npz": np.savez_compressed,
    "log.h5": lambda path, records: write_hdf5(path, log=records),
}


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("count", [30, 300_000])
def test_records_are_a_table(tmp_path, name, count):
    states = np.random.default_rng(0).standard_normal((4, count))
    WRITERS[name](tmp_path / name, log(0.5 * np.arange(count), states))
    data = open_snapshots(tmp_path / name, inputs="valve")
    assert equal(data.states, states) and equal(data.inputs[0], np.arange(count) % 3) and data.dt == 0.5
    assert "p, U_0, U_1, U_2" in str(data)


@pytest.mark.parametrize("dtype", ["datetime64[s]", "S19", "U19"])
def test_records_in_memory_with_dates(dtype):
    dates = np.datetime64("2024-03-01T00:00:00") + 60 * np.arange(30)
    data = Snapshots(log(dates.astype(dtype))[["time", "p", "U"]])
    assert equal(data.states, X) and np.array_equal(data.times, dates)


def test_records_beside_an_array_are_named(tmp_path):
    path = write_hdf5(tmp_path / "run.h5", x=X, time=TIMES, log=log())
    with pytest.warns(BigDMDWarning, match="cannot read them: log"):
        assert equal(open_snapshots(path).states, X)
    with pytest.raises(BigDMDError, match="alone in its file"):
        open_snapshots(path, states="log")


def test_complex_values_in_two_fields(tmp_path):
    values = X + 1j * X[::-1]
    path = write_hdf5(tmp_path / "run.h5", x=values.view([("Re", "f8"), ("Im", "f8")]), time=TIMES)
    assert equal(open_snapshots(path).states, values)


def test_a_link_to_another_file_is_named(tmp_path):
    write_hdf5(tmp_path / "fields.h5", x=X)
    path = write_hdf5(tmp_path / "run.h5", x=h5py.ExternalLink("fields.h5", "x"), time=TIMES, energy=X[0])
    with pytest.warns(BigDMDWarning, match="cannot read them: x"):
        open_snapshots(path)
    with pytest.raises(BigDMDError, match=r"link to 'x' in 'fields\.h5'"):
        open_snapshots(path, states="x")


def test_a_store_of_pandas_says_what_is_lost(tmp_path):
    path = write_hdf5(tmp_path / "run.h5", **{"df/table": log(), "df/_i_table/index/sorted": np.ones((2, 99))})
    with h5py.File(path, "a") as file:
        file["df"].attrs["pandas_type"], file["df/_i_table"].attrs["CLASS"] = "frame_table", "TINDEX"
    with pytest.warns(BigDMDWarning, match="read_hdf"):
        assert equal(open_snapshots(path, inputs="valve").states, X)


def test_the_calendar_of_an_hdf5_time_counts(tmp_path):
    path = write_hdf5(tmp_path / "run.h5", x=X, time=7300 + TIMES)
    with h5py.File(path, "a") as file:
        file["time"].attrs.update(units=np.array([b"days since 2000-01-01"]), calendar="noleap")
    assert open_snapshots(path).times[0].isoformat() == "2020-01-01T00:00:00"


def test_dates_as_a_column_of_text(tmp_path):
    dates = np.datetime64("2024-03-01") + np.arange(30)
    assert np.array_equal(
        open_snapshots(write_hdf5(tmp_path / "a.h5", x=X, time=dates.astype("S")[:, None])).times, dates
    )
