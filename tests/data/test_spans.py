import datetime

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bigdmd
from bigdmd import BigDMDError, BigDMDWarning, Snapshots, open_snapshots
from bigdmd.data.snapshots import record_of
from bigdmd.linalg.matrix import Dense
from bigdmd.linalg.strided import columns_in
from tests.formats.foam_cases import PRESSURE, write_case, write_field
from tests.reference import equal

T = 0.1 * np.arange(20)
X = np.sin(np.arange(3)[:, None] + 2 * T)
HELD = np.repeat(np.arange(10.0), 2)
quiet = pytest.mark.filterwarnings("ignore::bigdmd.BigDMDWarning")


def times_of(data):
    return data.to_xarray()[record_of(data).layout.clock.name].values


def write(kind, folder):
    """The source, and the arguments that read it with the input HELD and the output 2 HELD."""
    named = {"inputs": "u", "outputs": "y"}
    if kind == "store":
        Snapshots(X, HELD, 2 * HELD, dt=0.1).to_zarr(folder / "a.zarr")
        return folder / "a.zarr", {}
    if kind == "table":
        pd.DataFrame({"t": T, "u": HELD, "y": 2 * HELD, **dict(zip("abc", X, strict=True))}).to_csv(
            folder / "a.csv", index=False
        )
        return folder / "a.csv", named
    if kind == "single precision":
        np.savez(folder / "a.npz", x=X, t=T.astype("f4"), u=HELD, y=2 * HELD)
        return folder / "a.npz", named
    if kind == "bare":
        np.save(folder / "a.npy", X)
        return folder / "a.npy", {"dt": 0.1, "inputs": HELD[:-1], "outputs": 2 * HELD}
    for time, column in zip(T, X.T, strict=True):
        np.save(folder / f"x_t{time:.1f}.npy", column)
    return folder, {"inputs": HELD, "outputs": 2 * HELD}


@quiet
@pytest.mark.parametrize("kind", ["store", "table", "single precision", "bare", "frames"])
def test_states_inputs_and_outputs_are_cut_alike(kind, tmp_path):
    source, arguments = write(kind, tmp_path)
    for span, stride, kept in [((0.3, 1.1), 1, slice(3, 12)), ((0.35, None), 4, slice(4, 20, 4))]:
        data = open_snapshots(source, span=span, stride=stride, **arguments)
        np.testing.assert_allclose(data.states, X[:, kept], atol=1e-12)
        np.testing.assert_allclose(times_of(data), T[kept], rtol=1e-6)
        assert equal(data.inputs[0], HELD[kept]) and equal(data.outputs[0], 2 * HELD[kept])
        assert data.dt == pytest.approx(0.1 * stride)
    with pytest.raises(BigDMDError, match=r"no time in 5:\. Its times run from 0 to 1.(9|89999)"):
        open_snapshots(source, span=(5, None), **arguments)


def test_a_stride_warns_only_of_inputs_that_change_within_it(tmp_path):
    source, _ = write("store", tmp_path)
    assert open_snapshots(source, stride=2, dt=5).dt == 10
    with pytest.warns(BigDMDWarning, match="Inputs change between .* stride=2"):
        open_snapshots(source, span=(0.1, None), stride=2)


def test_each_trajectory_of_a_store_is_cut_and_resumes_as_other_data(tmp_path):
    Snapshots([X[:, :4], X, X[:, :9]], [HELD[:3], HELD[:19], HELD[:8]], dt=0.1).to_zarr(path := tmp_path / "a.zarr")
    with pytest.warns(BigDMDWarning, match="no time in 0.6:1 are left out: 0"):
        data = open_snapshots(path, span=(0.6, 1))
    assert data.lengths == [5, 3] and equal(data.inputs[0], np.r_[HELD[6:11], HELD[6:8]])
    assert record_of(data).store_id is None
    np.savez(tmp_path / "a.npz", x=X, t=T)
    for source in (path, tmp_path / "a.npz"):
        cuts = [{}, {"stride": 2}, {"span": (0, 1)}, {"span": (0, 1.5)}]
        assert len({record_of(open_snapshots(source, **cut)).identify()[:2] for cut in cuts}) == 4


@quiet
@pytest.mark.parametrize("name", ["x_t{time:.1f}.npy", "step{index}.npy"])
def test_files_that_are_not_wanted_are_not_read(name, tmp_path):
    for index, time in enumerate(T):
        np.save(path := tmp_path / name.format(time=time, index=index), X[:, index])
        if index not in (5, 8, 11):
            path.write_bytes(b"\x93NUMPY")
    data = open_snapshots(tmp_path, span=(0.5, 1.2), stride=3, dt=0.1)
    assert equal(data.states, X[:, 5:12:3]) and times_of(data) == pytest.approx([0.5, 0.8, 1.1])


def test_times_of_a_case_that_are_not_wanted_are_not_read(tmp_path):
    write_case(tmp_path)
    for time in set(map("{:g}".format, 0.25 * np.arange(12))) - {"0.5", "1", "1.5"}:
        write_field(tmp_path / time / "p", "scalar", b"nonuniform List<scalar> 4(1")
    assert equal(open_snapshots(tmp_path, "p", span=(0.5, 1.75), stride=2).states, PRESSURE[:, 2:7:2])


def test_the_times_in_files_count_and_not_those_in_their_names(tmp_path):
    for index in range(8):
        np.savez(tmp_path / f"x_t{index}.npz", x=X[:, index], t=0.5 * index)
    assert equal(open_snapshots(tmp_path, span=(1, 3)).states, X[:, 2:7])


@quiet
@pytest.mark.parametrize("calendar", ["standard", "360_day"])
def test_dates_also_in_a_store_and_as_a_flag(calendar, tmp_path, command):
    months = xr.date_range("2001-01-01", periods=20, freq="MS", calendar=calendar)
    xr.Dataset({"x": (("point", "time"), X)}, {"time": months}).to_netcdf(tmp_path / "a.nc")
    command("ingest", "a.nc", "--span", "2001-02-01T00:00:2002", "-o", "a.zarr")
    for source in ("a.nc", "a.zarr"):
        data = open_snapshots(source, span=(datetime.date(2001, 3, 1), "2001-09"), stride=3)
        assert equal(data.states, X[:, 2:9:3]) and list(data.to_xarray()["time"].dt.month) == [3, 6, 9]
        with pytest.raises(BigDMDError, match="from 2001-0.-01.* to 2002-08-01"):
            open_snapshots(source, span=(np.datetime64("2003-01-01"), None))


@quiet
def test_time_as_a_span_but_not_where_it_picks_one_column(tmp_path):
    (tmp_path / "p").write_text(
        "# Probe 0 (1 2 0)\n# Time\n" + "".join(f"{k / 2} {k}\n" for k in range(9)), encoding="utf-8"
    )
    assert equal(open_snapshots(tmp_path / "p", time="1:2").states[0], [2, 3, 4])
    np.savetxt(tmp_path / "a.txt", np.c_[X[0], T])
    assert open_snapshots(tmp_path / "a.txt", time="1:2").lengths == [20]
    case = write_case(tmp_path / "case")
    assert equal(open_snapshots(case, time="0.25:", inputs=HELD[:11]).inputs[0], HELD[:11])
    assert equal(open_snapshots(case, span=(0.25, None), inputs=HELD[:11]).inputs[0], HELD[1:11])


@quiet
def test_what_is_wrong_outside_the_span_does_no_harm(tmp_path):
    np.savez(tmp_path / "a.npz", x=np.where(T < 0.2, np.nan, X), t=np.where(T < 0.2, T - 7, T))
    np.savetxt(tmp_path / "u.csv", np.c_[T, HELD][5:], delimiter=",", header="t,u", comments="")
    data = open_snapshots(tmp_path / "a.npz", inputs=tmp_path / "u.csv", span=(0.6, None), stride=2)
    assert equal(data.inputs[0], HELD[6::2]) and bigdmd.fit(data).dt == pytest.approx(0.2)


@pytest.mark.parametrize("wrong", [{"span": 3}, {"span": (1, 2, 3)}, {"span": ("a", 2)}, {"stride": 0}, {"span": "1"}])
def test_a_mistaken_span_is_named(wrong, tmp_path):
    with pytest.raises(BigDMDError, match=f"{next(iter(wrong))} must be"):
        open_snapshots(write("table", tmp_path)[0], **wrong)


@pytest.mark.parametrize("kept", [range(3, 900, 2), range(0, 900, 50), range(5, 6, 3)])
def test_any_rectangle_of_strided_columns(kept):
    values = np.arange(2700.0).reshape(3, 900)
    strided = columns_in(Dense(values), kept)
    assert equal(strided.load(), values[:, kept]) and equal(strided[1:, 1:300].load(), values[1:, kept[1:300]])
