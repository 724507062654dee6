"""Every way of giving the runs of a sweep their parameters."""

import os
import warnings

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

import bigdmd
from bigdmd import BigDMDError, BigDMDWarning, Snapshots, open_snapshots
from bigdmd.data.roles.parameter_patterns import notes_on_split_numbers, values_in
from bigdmd.data.snapshots import record_of
from tests.formats.foam_cases import write_case
from tests.waves import waves

VALUES, TIMES = [80, 100, 140], 0.05 * np.arange(8)


def run_at(value, times=TIMES):
    return value + waves(times)[:5]


def labelled(value, times=TIMES):
    return xr.DataArray(run_at(value, times), {"time": times}, ("x", "time"), name="u")


def rows_at(value, times=TIMES):
    return pd.DataFrame({"time": times, "Re": value, **dict(zip("abcde", run_at(value, times), strict=True))})


def check(data, values=VALUES, times=TIMES, name="Re"):
    """Each run has its own states, and nothing else is among them."""
    assert data.parameters[name].tolist() == list(values) and data.lengths == [len(times)] * len(values)
    np.testing.assert_allclose(data.states, np.hstack([run_at(value, times) for value in values]))


def quietly(*arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", BigDMDWarning)
        return open_snapshots(*arguments, **options)


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def files():
    for value in VALUES:
        np.savez(f"Re{value}.npz", x=run_at(value), t=TIMES, Re=value)


@pytest.mark.parametrize(
    ("pattern", "path", "expected"),
    [
        ("Re{Re}", "/Re5/cylRe80/u.h5", {"Re": 80}),
        ("nu{nu}_a{a}", "nu1e-3_a-0p5.npy", {"nu": 1e-3, "a": -0.5}),
        ("a{a}", "/data3/am2.5.h5", {"a": -2.5}),
        ("a{a}", "/data3/run.h5", {}),
        ("nu={nu}/", "nu=.5E+2", {"nu": 50}),
        ("{nu}", "/runs/0.25.h5", {"nu": 0.25}),
        ("Re{Re}*a{a}", "Re80_fine_a2.npy", {"Re": 80, "a": 2}),
    ],
)
def test_a_pattern_finds_its_numbers(pattern, path, expected):
    assert values_in(path, [pattern]) == expected


@pytest.mark.parametrize(
    ("pattern", "path", "whole"),
    [
        ("nu{nu}", "nu0_01/u.npz", "0_01"),
        ("nu{nu}", "nu1,5.npz", "1,5"),
        ("nu{nu}*a{a}", "nu2-5_a3", "2-5"),
        ("{nu}_run", "0_01_run", "0_01"),
        ("nu{nu}_", "nu80_3.npz", None),
        ("nu{nu}_{a}", "nu0_01", None),
        ("nu{nu}", "nu0p01_3.npz", None),
        ("nu{nu}", "run2_nu5_fine", None),
    ],
)
def test_a_number_that_a_pattern_may_have_split_is_named(pattern, path, whole):
    notes = notes_on_split_numbers([path], [pattern])
    assert notes == [] if whole is None else f"only a part of {whole!r}" in notes[0]


@pytest.mark.parametrize("source", ["nu*/u.npz", "nu*.zarr", "groups.h5"])
def test_a_point_written_as_an_underscore_is_not_passed_over_in_silence(source):
    with h5py.File("groups.h5", "w") as file:
        for name in ("nu0_01", "nu1_5"):
            os.mkdir(name)
            np.savez(f"{name}/u.npz", x=run_at(1), t=TIMES)
            Snapshots(run_at(1)).to_zarr(f"{name}.zarr")
            file[f"{name}/x"] = run_at(1)
    with pytest.warns(BigDMDWarning, match="nu is read as 0, which is only a part of '0_01'.*nu=1,2,3"):
        open_snapshots(source, parameters="nu{nu}")
    assert quietly(source, parameters="nu=0.01,1.5", each="trajectory").parameters["nu"].tolist() == [0.01, 1.5]


@pytest.mark.parametrize("given", ["Re{Re}", "Re", ["Re"], {"Re": VALUES}, "Re=80,100,140"])
def test_files_by_pattern_name_and_value(given, files):
    check(open_snapshots("Re*.npz", parameters=given))
    check(open_snapshots(".", parameters=given, span=(0.1, None), stride=2), times=TIMES[2::2])


@pytest.mark.parametrize("given", ["Re{Re}", "Re", {"Re": VALUES}])
def test_runs_whose_times_follow_on_stay_apart(given):
    for index, value in enumerate(VALUES):
        np.savez(f"Re{value}.npz", x=run_at(value), t=TIMES + 0.4 * index, Re=value)
    check(open_snapshots("*.npz", parameters=given))
    assert open_snapshots("*.npz").lengths == [24]


@pytest.mark.parametrize("given", ["Re{Re}", "Re", {"Re": VALUES}, {"Re": np.repeat(VALUES, 2).tolist()}])
@pytest.mark.parametrize("name", ["Re{}_part{}.npz", "Re{}/part{}.npz", "Re{}_part{}/u.npz"])
def test_restarts_are_joined(given, name):
    for index, value in enumerate(VALUES):
        for part, times in enumerate(np.split(TIMES, 2)):
            os.makedirs(os.path.dirname(path := name.format(value, part)) or ".", exist_ok=True)
            np.savez(path, x=run_at(value, times), t=times + 0.4 * index, Re=value)
    if given == {"Re": VALUES} and not name.startswith("Re{}/"):  # nothing says where one run ends
        with pytest.raises(BigDMDError, match="a value for each stretch"):
            open_snapshots("Re*", parameters=given)
        return
    check(open_snapshots("Re*", parameters=given))
    check(open_snapshots("Re*", parameters=given, stride=3), times=TIMES[::3])


@pytest.mark.parametrize("given", ["Re{Re}", "Re", {"Re": VALUES}])
def test_folders_of_frames(given):
    for value in VALUES:
        os.makedirs(f"sweep/Re{value}")
        for index, frame in enumerate(run_at(value).T):
            np.savez(f"sweep/Re{value}/step{index}.npz", x=frame, Re=value)
    for source in ("sweep/Re*/", "sweep/*/*.npz", [f"sweep/Re{value}" for value in VALUES]):
        check(open_snapshots(source, dt=0.05, parameters=given))
    check(open_snapshots("sweep", dt=0.05, span=(0.1, 0.3), stride=2, parameters="Re{Re}"), times=TIMES[2:7:2])


@pytest.mark.parametrize("given", ["Re{Re}", "Re"])
def test_the_frames_of_several_runs_in_one_folder(given):
    for value in VALUES:
        for time, frame in zip(TIMES, run_at(value).T, strict=True):
            np.savez(f"t{time:.2f}_Re{value}.npz", x=frame, t=time, Re=value)
    check(open_snapshots("*.npz", parameters=given))


@pytest.mark.parametrize("given", ["{Re}", "Re", {"Re": [0.1, 0.2, 0.3]}])
def test_the_numbers_of_a_sweep_are_not_taken_for_times(given):
    for value in (0.1, 0.2, 0.3):
        np.savez(f"{value}.npz", x=run_at(value), Re=value)
    check(quietly("*.npz", parameters=given), [0.1, 0.2, 0.3])


def test_openfoam_cases_of_which_one_is_outside_the_span(tmp_path):
    for value in VALUES:
        write_case(tmp_path / f"Re{value}")
    one, sweep = quietly("Re80"), quietly("Re*/", parameters="Re{Re}")
    assert sweep.parameters["Re"].tolist() == VALUES and sweep.lengths == one.lengths * 3
    assert quietly("Re*/", parameters={"Re": VALUES}, stride=2).lengths == [(one.lengths[0] + 1) // 2] * 3
    last = max((path for path in (tmp_path / "Re100").glob("[0-9]*")), key=lambda path: float(path.name))
    last.rename(tmp_path / "unfinished")
    with pytest.warns(BigDMDWarning, match="Left out.*Re100"):
        late = open_snapshots("Re*/", parameters="Re{Re}", span=(float(last.name), None))
    assert late.parameters["Re"].tolist() == [80, 140]


@pytest.mark.parametrize("where", ["file", "variable", "coordinate", "scalar"])
@pytest.mark.parametrize("suffix", ["nc", "zarr"])
def test_names_in_labelled_files(where, suffix):
    for index, value in enumerate(VALUES):
        dataset = labelled(value).to_dataset()
        {"file": dataset.attrs, "variable": dataset["u"].attrs, "coordinate": dataset.coords, "scalar": dataset}[where][
            "Re"
        ] = value
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            (dataset.to_netcdf if suffix == "nc" else dataset.to_zarr)(f"run{index}.{suffix}")
    data = open_snapshots(f"run*.{suffix}", parameters="Re")
    check(data)
    check(Snapshots(data.to_xarray(), parameters="Re"))


@pytest.mark.parametrize(
    ("given", "steps"), [("Re{Re}", False), ("Re", False), ("listed", False), ("Re{Re}", True), ("Re", True)]
)
def test_groups_in_one_file(given, steps):
    with h5py.File("all.h5", "w") as file:
        file["listed"] = VALUES
        for value in VALUES:
            file.create_group(f"Re{value}").attrs["Re"] = value
            for name, array in {f"step{k}/x": x for k, x in enumerate(run_at(value).T)}.items() if steps else ():
                file[f"Re{value}/{name}"] = array
            if not steps:
                file[f"Re{value}/x"] = run_at(value)
    data = quietly("all.h5", states="x", parameters=given)
    check(data, name="listed" if given == "listed" else "Re")


def test_the_attributes_of_a_plain_zarr_group():
    for index, value in enumerate(VALUES):
        group = zarr.open_group(f"run{index}.zarr", mode="w", attributes={"Re": value})
        group["x"], group["t"] = run_at(value), TIMES
    check(open_snapshots("*.zarr", parameters="Re"))


def test_an_axis_of_runs():
    np.savez("all.npz", x=np.array(list(map(run_at, VALUES))), t=TIMES, Re=VALUES, short=[1, 2])
    check(open_snapshots("all.npz", parameters="Re", trajectory_axis=0))
    with pytest.raises(BigDMDError, match="trajectory_axis=0"):
        open_snapshots("all.npz", parameters="Re")
    with pytest.raises(BigDMDError, match="2 values, but there are 3"):
        open_snapshots("all.npz", parameters="short", trajectory_axis=0)
    stacked = xr.concat(list(map(labelled, VALUES)), pd.Index(VALUES, name="Re"))
    check(Snapshots(stacked, parameters="Re"))
    assert Snapshots(stacked, stacked.isel(x=0), parameters="Re").inputs.shape == (1, 24)
    grid = Snapshots(stacked.expand_dims(a=np.float32([0.1, 0.2])), parameters=["Re", "a"])
    check(grid, np.repeat(VALUES, 2))
    assert grid.parameters["a"].tolist() == [0.1, 0.2] * 3
    check(Snapshots(grid.to_xarray(), parameters="Re,a"), np.repeat(VALUES, 2))


def test_columns_part_a_table():
    whole = pd.concat(map(rows_at, VALUES), ignore_index=True)
    going_on = whole.assign(time=0.05 * np.arange(24))
    for table in (whole, whole.sort_values("time", kind="stable"), going_on, whole.assign(run=whole["Re"] // 20)):
        table.to_csv("all.csv", index=False)
        check(open_snapshots("all.csv", parameters="Re"))
        check(Snapshots(table.reset_index(drop=True), parameters="Re"))
    trials = pd.concat([whole.assign(trial=1), whole.assign(trial=2)], ignore_index=True)
    check(Snapshots(trials, parameters="Re"), VALUES * 2)
    whole.melt(["time", "Re"], var_name="probe").to_csv("long.csv", index=False)
    check(open_snapshots("long.csv", parameters="Re"))
    wide = [
        {"Re": value, "x": np.arange(5.0), **{f"u @ t={t:g}": x for t, x in zip(TIMES, run_at(value).T, strict=True)}}
        for value in VALUES
    ]
    pd.concat(map(pd.DataFrame, wide)).to_csv("wide.csv", index=False)
    check(open_snapshots("wide.csv", parameters="Re"))


def test_a_parameter_that_varies_within_a_run_is_refused():
    two_runs = pd.concat([rows_at(np.repeat([1, 2], 4)).assign(run=run) for run in (1, 2)], ignore_index=True)
    along = labelled(0).assign_coords(Re=("time", TIMES))
    frames = [labelled(0).isel(time=k).assign_coords(Re=k) for k in range(8)]
    for states in (rows_at(TIMES), rows_at([1, 1, 2, 2] * 2), two_runs, along, frames):
        with pytest.raises(BigDMDError, match=r"varies within a run.*inputs"):
            Snapshots(states, parameters="Re")


def test_a_table_of_the_runs(files, tmp_path):
    (tmp_path / "named.csv").write_text(
        "id,file,Re\n1,Re140,140\n2,./Re80.npz,80\n3,Re60,60\n4,Re100.npz,100\n", encoding="utf-8"
    )
    data = open_snapshots("*.npz", parameters=tmp_path / "named.csv")
    check(data)
    assert list(data.parameters) == ["Re"]
    check(open_snapshots("*.npz", parameters=pd.read_csv("named.csv", index_col="file")))
    (tmp_path / "plain.csv").write_text("Re,a\n80,1\n100,1\n140,2\n", encoding="utf-8")
    with pytest.warns(BigDMDWarning, match=r"in order: Re80.npz \(Re=80\), Re100"):
        check(open_snapshots("*.npz", parameters="plain.csv:Re"))
    with pytest.raises(BigDMDError, match="3 rows, but the trajectories number 2"):
        open_snapshots("Re1*.npz", parameters="plain.csv")
    os.rename("Re80.npz", "Re81.npz")
    with pytest.raises(BigDMDError, match=r"no row for .*Re81"):
        open_snapshots("*.npz", parameters="named.csv")


def test_values_for_files_in_the_order_of_a_shell_are_doubted(files):
    listed = sorted(os.listdir())
    with pytest.warns(BigDMDWarning, match=r"Re100.npz \(Re=80\).*quotes"):
        open_snapshots(listed, parameters={"Re": VALUES})
    check(open_snapshots(listed, parameters={"Re": [100, 140, 80]}), [100, 140, 80])


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ("nu", r"no attribute, coordinate or array 'nu'.*It has .*Re"),
        ("nu{nu}", r"does not match .*Re80.npz"),
        ("Re{}", "not a pattern"),
        ({"Re": [1, 2]}, "2 values, but there are 3"),
        ({"Re": [1, 2, 3, 4]}, "4 values, but there are 3"),
        ("Re=fast", "NAME=VALUE"),
        ("absent.csv", "absent.csv"),
        ("t", "varies within a run"),
        ("", "empty"),
    ],
)
def test_mistakes_are_named(given, message, files):
    with pytest.raises(BigDMDError, match=message):
        open_snapshots("*.npz", parameters=given)


def test_our_own_stores():
    for value in VALUES:
        Snapshots(labelled(value)).to_zarr(f"Re{value}.zarr")
    for given in ("Re{Re}", {"Re": VALUES}):
        check(open_snapshots("Re*.zarr", parameters=given, span=(0.1, None), stride=2), times=TIMES[2::2])
    open_snapshots("Re*.zarr", parameters=["Re{Re}", "a=1,2,3"]).to_zarr("all.zarr")
    assert list(open_snapshots("all.zarr").parameters) == ["Re", "a"]
    assert list(open_snapshots("all.zarr", parameters="a").parameters) == ["a"]
    with pytest.raises(BigDMDError, match=r"no parameter 'nu'\. It has Re, a"):
        open_snapshots("all.zarr", parameters="nu")


@pytest.mark.parametrize("source", ["*.npz", "all.zarr"])
def test_a_job_resumes_only_at_the_same_parameters(source, files):
    open_snapshots("*.npz").to_zarr("all.zarr")
    given = ({"Re": VALUES}, {"Re": VALUES}, {"Re": [1, 2, 3]}, {"nu": VALUES}, None)
    found = [record_of(open_snapshots(source, parameters=each)).identify()[:2] for each in given]
    assert found[0] == found[1] and len(set(found)) == 4


def test_pairs_and_the_writer():
    runs = [labelled(value).assign_attrs(Re=value) for value in VALUES]
    for given in ("Re", {"Re": VALUES}):
        pairs = Snapshots.from_pairs([run[:, :-1] for run in runs], [run[:, 1:] for run in runs], parameters=given)
        assert pairs.parameters["Re"].tolist() == VALUES
    with bigdmd.SnapshotWriter("all.zarr", dt=0.05) as writer:
        for value in VALUES:
            writer.new_trajectory()
            writer.append(run_at(value)[:, :3], parameters={"Re": value})
            writer.append(run_at(value)[:, 3:])
    check(open_snapshots("all.zarr"))
