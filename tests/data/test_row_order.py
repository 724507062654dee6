"""Exports put the newest row first, and loggers send a row twice."""

import numpy as np
import pandas as pd
import pytest

from bigdmd import BigDMDError, BigDMDWarning, open_snapshots
from bigdmd.formats import text
from tests.reference import equal

K = np.arange(60)
LOG = pd.DataFrame({"time": pd.date_range("2023-07-01", periods=60, freq="h"), "u": K % 7, "x": K**2, "y": K % 5})
SENT_AGAIN = np.r_[0:10, 9:30, 27:60, 59]


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
@pytest.mark.parametrize(
    ("rows", "note"),
    [(K[::-1], "newest row"), (SENT_AGAIN, "5 of 65 rows"), (np.r_[0:10, 9:60][::-1], "1 of 61|newest")],
)
def test_the_rows_come_out_once_and_in_order(tmp_path, monkeypatch, suffix, rows, note):
    monkeypatch.setattr(text, "_BLOCK_VALUES", 40)
    getattr(LOG.iloc[rows], f"to_{suffix}")(path := tmp_path / f"log.{suffix}", index=False)
    with pytest.warns(BigDMDWarning, match=note):
        open_snapshots(path, inputs="u").to_zarr(tmp_path / "log.zarr")
    data = open_snapshots(tmp_path / "log.zarr")
    assert equal(data.states, LOG[["x", "y"]].T) and equal(data.inputs[0], LOG.u)
    assert np.array_equal(data.times, LOG.time)


def test_a_time_that_comes_again_with_other_values_is_an_error(tmp_path):
    LOG.iloc[SENT_AGAIN].assign(y=np.arange(65)).to_csv(tmp_path / "log.csv", index=False)
    with pytest.raises(BigDMDError, match="not always positive"):
        open_snapshots(tmp_path / "log.csv")


def test_rows_stay_in_place_beside_inputs_from_elsewhere(tmp_path):
    LOG[::-1].to_csv(tmp_path / "log.csv", index=False)
    with pytest.raises(BigDMDError, match="runs backwards"):
        open_snapshots(tmp_path / "log.csv", states="x", inputs=LOG.u.to_numpy()[::-1])


def test_dates_in_several_columns_may_begin_with_the_newest(tmp_path):
    parts = {name: getattr(LOG.time.dt, name) for name in ("year", "month", "day", "hour")}
    pd.DataFrame({**parts, "x": LOG.x})[::-1].to_csv(tmp_path / "buoy.csv", index=False)
    with pytest.warns(BigDMDWarning, match="newest row"):
        data = open_snapshots(tmp_path / "buoy.csv")
    assert equal(data.states[0], LOG.x) and np.array_equal(data.times, LOG.time)
