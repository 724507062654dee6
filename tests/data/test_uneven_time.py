"""Uneven stamps are kept, an outage parts a run, and data that continue a run go by their stamps."""

import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import bigdmd
from bigdmd import BigDMDError, BigDMDWarning, Snapshots
from tests.waves import RATES, rate_error, uneven_times, waves

TIMES = 3 + uneven_times(120)
EVEN = 0.05 * np.arange(121)


def test_uneven_stamps_are_kept_without_a_warning():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        data = Snapshots(waves(TIMES), times=TIMES)
    assert np.array_equal(data.times, TIMES) and np.array_equal(data.to_xarray().time, TIMES)
    assert data.dt == pytest.approx(np.diff(TIMES).mean()) and "the stamps are" in repr(data)


def test_each_trajectory_keeps_its_own_times(tmp_path):
    for times in ([EVEN + 2, EVEN[:50] + 40], [EVEN, TIMES]):
        Snapshots(list(map(waves, times)), times=times).to_zarr(tmp_path / "runs.zarr", overwrite=True)
        for found, wanted in zip(bigdmd.open_snapshots(tmp_path / "runs.zarr").times, times, strict=True):
            assert found == pytest.approx(wanted, abs=1e-12)


def test_dt_overrides_the_stamps(tmp_path):
    Snapshots(waves(TIMES), times=TIMES).to_zarr(tmp_path / "run.zarr")
    for data in (Snapshots(waves(TIMES), times=TIMES, dt=2), bigdmd.open_snapshots(tmp_path / "run.zarr", dt=2)):
        assert data.times == pytest.approx(3 + 2 * np.arange(121))
        assert bigdmd.fit(data, ridge=0).report.resampling_error is None


def test_dates_come_back_as_dates():
    dates = [pd.Timestamp(day) + pd.to_timedelta(np.round(1e3 * TIMES), "s") for day in ("2024-03-01", "2023-07-09")]
    data = Snapshots([pd.DataFrame(waves(TIMES)[:3].T, each, list("abc")) for each in dates])
    assert all(np.array_equal(found, wanted.values) for found, wanted in zip(data.times, dates, strict=True))


@pytest.mark.parametrize("steps", [EVEN, TIMES], ids=["even", "uneven"])
def test_an_outage_parts_a_run(steps):
    times = np.append(steps, steps + 20)
    with pytest.warns(BigDMDWarning, match=f"outage.*from {steps[-1]:.9g} to {steps[0] + 20:.9g}"):
        data = Snapshots(waves(times), np.cos(times[:-1]), times=times)
    assert data.lengths == [121, 121] and data.inputs.shape == (1, 241)
    assert np.concatenate(data.times) == pytest.approx(times)
    assert rate_error(bigdmd.fit(Snapshots(waves(times), times=times))) < 1e-8


def test_steps_that_drift_over_decades_are_no_outage():
    times = np.append(np.geomspace(1e-4, 1, 40), 1 + np.arange(1, 30))
    assert Snapshots(waves(times), times=times).lengths == [69]


def test_a_snapshot_between_two_outages_is_kept_but_not_fitted():
    times = np.concatenate([EVEN, [10], EVEN + 20])
    data = Snapshots(waves(times), times=times)
    assert data.lengths == [121, 1, 121]
    with pytest.warns(BigDMDWarning, match="shorter than one step: 1 of 3"):
        assert rate_error(bigdmd.fit(data)) < 1e-10


def test_lost_samples_leave_the_step_of_the_grid():
    times = np.delete(EVEN, [7, 30, 31, 90])
    data = Snapshots(waves(times), times=times)
    assert data.dt == pytest.approx(0.05) and data.lengths == [117]


@pytest.mark.parametrize(
    ("times", "cause"),
    [
        (np.r_[TIMES[:60], TIMES[59:-1]], "not always positive.*snapshot 59 to .* snapshot 60"),
        (np.r_[TIMES[:60], TIMES[50:111]], "not always positive"),
        (TIMES[:-3], "118 times.*121 snapshots"),
        (np.r_[TIMES[:-1], np.nan], "no value at snapshot 120"),
        ([TIMES, TIMES], "list of as many"),
    ],
)
def test_stamps_that_cannot_be_right_are_refused(times, cause):
    with pytest.raises(BigDMDError, match=cause):
        Snapshots(waves(TIMES), times=times)


@given(st.sampled_from([EVEN, EVEN + 7, TIMES]), st.integers(2, 100), st.integers(0, 3))
def test_a_compression_that_is_continued_has_each_time_once(times, cut, repeated):
    first, rest = times[: cut + 2], times[cut + 2 - repeated :]
    whole = bigdmd.compress(Snapshots(waves(first), times=first))
    whole = whole.append(Snapshots(waves(rest), times=rest), continues=True)
    timing = whole._expansion.record.timing
    assert timing.times_of(0) == pytest.approx(times) and (timing.times is None) == (times is not TIMES)


@pytest.mark.parametrize("times", [EVEN, TIMES], ids=["even", "uneven"])
def test_a_restart_that_repeats_a_snapshot_leaves_the_growth_rates(tmp_path, times):
    path = tmp_path / "run.zarr"
    first, rest = (xr.DataArray(waves(t), {"time": t}, ("x", "time")) for t in (times[:61], times[60:]))
    Snapshots(first).to_zarr(path)
    with pytest.warns(BigDMDWarning, match="first new snapshot is left out"):
        Snapshots(rest).to_zarr(path, append=True, continues=True)
    data = bigdmd.open_snapshots(path)
    assert data.times == pytest.approx(times) and np.asarray(data.states) == pytest.approx(waves(times))
    assert sorted(bigdmd.fit(data).growth_rates)[::2] == pytest.approx(sorted(RATES.real), abs=1e-7)


def test_an_even_store_goes_on_with_another_step_and_after_an_outage(tmp_path):
    path, parts = tmp_path / "run.zarr", [EVEN, 6 + 0.03 * np.arange(1, 50), 30 + EVEN]
    Snapshots(waves(parts[0]), times=parts[0]).to_zarr(path)
    compression = bigdmd.compress(bigdmd.open_snapshots(path))
    Snapshots(waves(parts[1]), times=parts[1]).to_zarr(path, append=True, continues=True)
    with pytest.warns(BigDMDWarning, match="outage"):
        Snapshots(waves(parts[2]), times=parts[2]).to_zarr(path, append=True, continues=True)
    data = bigdmd.open_snapshots(path)
    assert data.lengths == [170, 121] and np.concatenate(data.times) == pytest.approx(np.concatenate(parts))
    assert xr.open_zarr(path, consolidated=False).times.shape == (1, 291)
    compression.update(data).save(tmp_path / "compression.zarr")
    assert rate_error(bigdmd.fit(bigdmd.load_compression(tmp_path / "compression.zarr"))) < 1e-7


def test_stamps_that_begin_again_count_from_the_last_snapshot(tmp_path):
    Snapshots(waves(EVEN), times=EVEN).to_zarr(tmp_path / "run.zarr")
    with pytest.warns(BigDMDWarning, match="start -120 steps after"):
        Snapshots(waves(EVEN + 6.05), times=EVEN).to_zarr(tmp_path / "run.zarr", append=True, continues=True)
    assert bigdmd.open_snapshots(tmp_path / "run.zarr").times == pytest.approx(0.05 * np.arange(242))


@pytest.mark.parametrize("times", [EVEN[:30], TIMES[:30]], ids=["even", "uneven"])
def test_a_solver_writes_its_own_times(tmp_path, times):
    with bigdmd.SnapshotWriter(tmp_path / "run.zarr") as writer:
        for time in times[:9]:
            writer.append(waves([time])[:, 0], times=time)
        for block in np.split(times[9:], [2, 4]):
            writer.append(waves(block), times=block)
    data = bigdmd.open_snapshots(tmp_path / "run.zarr")
    assert data.times == pytest.approx(times) and data.dt == pytest.approx(np.diff(times).mean())


def test_files_with_uneven_times_are_one_run(tmp_path):
    for index, times in enumerate(np.array_split(TIMES, 4)):
        xr.DataArray(waves(times), {"time": times}, ("x", "time"), name="u").to_netcdf(tmp_path / f"part{index}.nc")
    assert np.array_equal(bigdmd.open_snapshots(tmp_path).times, TIMES)


def test_files_whose_times_are_in_different_units_are_joined_in_that_of_the_first(tmp_path):
    for name, times, units in (("a", np.arange(6.0), "s"), ("b", 1000 * np.arange(6.0, 12), "ms")):
        field = xr.DataArray(np.ones((3, 6)), {"time": ("time", times, {"units": units})}, ("x", "time"), name="u")
        field.to_netcdf(tmp_path / f"{name}.nc")
    data = bigdmd.open_snapshots(tmp_path)
    assert data.lengths == [12] and data.dt == 1 and np.array_equal(data.times, np.arange(12))
