"""States whose variables lie in separate files."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bigdmd
from bigdmd import BigDMDError, BigDMDWarning, open_snapshots
from tests.reference import equal

pytestmark = pytest.mark.filterwarnings("error::bigdmd.BigDMDWarning")
RANDOM = np.random.default_rng(0)
WEATHER = xr.Dataset(
    {
        "u": (("time", "x"), RANDOM.standard_normal((20, 4))),
        "v": (("time", "x"), RANDOM.standard_normal((20, 4))),
        "p": (("time", "level", "x"), RANDOM.standard_normal((20, 2, 4))),
        "sun": ("time", RANDOM.standard_normal(20)),
    },
    {"time": xr.date_range("2019-12-22", periods=20), "x": np.arange(4.0), "level": [500, 850]},
)


def write(folder, *groups):
    """A file for each group of variables and each year."""
    for names in groups:
        for year, part in WEATHER[names].groupby("time.year"):
            part.to_netcdf(folder / f"{names[0]}.{year}.nc")
    return folder / "*.nc"


@pytest.mark.parametrize("groups", [(["u"], ["v"], ["p", "sun"]), (["u", "p"], ["v", "sun"])])
@pytest.mark.parametrize("options", [{}, {"span": ("2019-12-25", "2020-01-05"), "stride": 1}])
def test_they_open_as_one_file_would(tmp_path, groups, options):
    WEATHER.to_netcdf(tmp_path / "whole.cdf")
    options = {"states": ["u", "v", "p"], "inputs": "sun", **options}
    data, whole = open_snapshots(write(tmp_path, *groups), **options), open_snapshots(tmp_path / "whole.cdf", **options)
    assert equal(data.states, whole.states) and equal(data.inputs, whole.inputs) and equal(data.times, whole.times)
    assert str(data) == str(whole)
    assert bigdmd.compress(data).rank == bigdmd.compress(whole).rank


def test_two_variables_are_not_taken_for_two_runs_in_silence(tmp_path):
    pattern = write(tmp_path, ["u"], ["v"])
    with pytest.warns(BigDMDWarning, match=r"states=\['u', 'v'\]"):
        open_snapshots(pattern)
    assert open_snapshots(pattern, each="trajectory").lengths == [10] * 4


def test_a_log_for_each_sensor(tmp_path):
    log = pd.DataFrame(RANDOM.standard_normal((30, 3)), pd.Index(0.5 * np.arange(30), name="time"), ["a", "b", "c"])
    log.to_csv(tmp_path / "whole.txt")
    log[["a", "b"]].to_csv(tmp_path / "north.csv")
    log[["c"]].to_csv(tmp_path / "south.csv")
    data, whole = (open_snapshots(tmp_path / name, states="c,a,b") for name in ("*.csv", "whole.txt"))
    assert equal(data.states, whole.states) and str(data) == str(whole)


def test_they_must_be_at_the_same_times(tmp_path):
    pattern = write(tmp_path, ["u"], ["v"])
    (tmp_path / "v.2019.nc").unlink()
    with pytest.raises(BigDMDError, match="u has 20; v has 10"):
        open_snapshots(pattern, states="u,v")
    (tmp_path / "u.2020.nc").unlink()
    with pytest.raises(BigDMDError, match="v and u are not at the same times"):
        open_snapshots(pattern, states="u,v")


def test_a_file_that_only_lacks_a_variable_is_still_an_error(tmp_path):
    pattern = write(tmp_path, ["u", "v"])
    WEATHER[["u"]].sel(time="2019").to_netcdf(tmp_path / "u.2019.nc")
    with pytest.raises(BigDMDError, match="has no variable 'v'"):
        open_snapshots(pattern, states="u,v")
