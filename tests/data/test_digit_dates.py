"""Dates that are written as one number."""

import os

import numpy as np
import pandas as pd
import pytest

from bigdmd import BigDMDWarning, Snapshots, open_snapshots
from bigdmd.data.time.stamps import Stamps
from bigdmd.formats.catalogue import Entry

WEEK = 7 * 86400


@pytest.mark.filterwarnings("error::bigdmd.BigDMDWarning")
@pytest.mark.parametrize(
    ("form", "step"), [("%Y%m%d", WEEK), ("%Y%m%d", 86400), ("%Y%m%d%H", 21600), ("%Y%m%d%H%M%S", 45)]
)
def test_a_column_of_them(form, step, tmp_path):
    dates = pd.date_range("1999-12-31 00:00", periods=9, freq=f"{step}s")
    values = [1, 2, np.nan, 4, 3, 2, 1, 2, 3]
    frame = pd.DataFrame({"obs_date": dates.strftime(form).astype(int), "co2": values})
    frame.to_csv(tmp_path / "log.csv", index=False)
    for data in (open_snapshots(tmp_path / "log.csv"), Snapshots(frame), Snapshots(frame.set_index("obs_date"))):
        assert data.dt == step and np.array_equal(np.asarray(data.states), [values], equal_nan=True)
        assert np.array_equal(data.to_xarray()["obs_date"], dates)


def test_under_another_name_the_guess_is_said(tmp_path):
    (tmp_path / "log.txt").write_text("20240227 1\n20240228 3\n20240229 2\n20240301 5\n", encoding="utf-8")
    with pytest.warns(BigDMDWarning) as caught:
        assert open_snapshots(tmp_path / "log.txt").dt == 86400
    assert any("are read as dates, here 2024-02-27" in str(each.message) for each in caught)


def test_with_a_time_of_day_beside_them(tmp_path):
    (tmp_path / "log.csv").write_text(
        "date,time,a\n20240131,23:58,1\n20240131,23:59,3\n20240201,00:00,2\n", encoding="utf-8"
    )
    assert open_snapshots(tmp_path / "log.csv").dt == 60


def test_months():
    stamps = Stamps.of(Entry(np.array([199911, 199912, 200001])), "time")
    assert stamps.values[2] == np.datetime64("2000-01-01") and "read as dates" in stamps.note


@pytest.mark.parametrize("first", [200001, 1_701_010_100, 20_000_000])
def test_counts_and_seconds_stay_numbers(first):
    assert Stamps.of(Entry(first + np.arange(5)), "time").values.dtype.kind == "i"


def test_a_date_that_is_not_valid_is_not_passed_over():
    assert "not all are valid" in Stamps.of(Entry(np.array([20230227, 20230229, 20230301])), "date").note


@pytest.mark.skipif("BIGDMD_SAMPLE_DATA" not in os.environ, reason="needs the sample data")
def test_the_mauna_loa_record():
    data = open_snapshots(os.path.join(os.environ["BIGDMD_SAMPLE_DATA"], "measured", "co2.csv"))
    assert data.dt == WEEK and data.states.shape == (1, 2284) and np.isnan(np.asarray(data.states)).sum() == 59
