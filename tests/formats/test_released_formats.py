"""Stores exactly as a release wrote them. Never write these archives again: add one for each new version."""

import json
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pytest
from vtkmodules.util.numpy_support import vtk_to_numpy

import bigdmd
from bigdmd.store.archive import VERSIONS
from tests.formats.test_meshes import POINTS, P, U, by_vtk
from tests.reference import equal, relative
from tests.waves import rate_error

ARCHIVES = sorted(Path(__file__).parent.glob("version-*.zip"))


since_version_2 = pytest.mark.parametrize("released", ARCHIVES[1:], ids=lambda path: path.stem, indirect=True)


@pytest.fixture(scope="module")
def unpacked(tmp_path_factory):
    """A folder with each archive's stores, under its name. The tests share it, so they write elsewhere."""
    folder = tmp_path_factory.mktemp("released")
    for path in ARCHIVES:
        with zipfile.ZipFile(path) as archive:
            archive.extractall(folder / path.stem)
    return folder


@pytest.fixture(params=ARCHIVES, ids=lambda path: path.stem)
def released(request, unpacked):
    """The folder of one release's stores, and the arrays that they must give."""
    folder = unpacked / request.param.stem
    with np.load(folder / "expected.npz") as expected:
        return folder, dict(expected)


def test_the_current_version_of_each_kind_is_in_an_archive():
    found = set()
    for path in Path(__file__).parent.glob("*.zip"):
        with zipfile.ZipFile(path) as archive:
            roots = [json.loads(archive.read(name)) for name in archive.namelist() if name.endswith(".zarr/zarr.json")]
        found |= {(root["attributes"]["bigdmd"]["kind"], root["attributes"]["bigdmd"]["version"]) for root in roots}
    assert found >= VERSIONS.items()


def test_a_compression_keeps_each_row_s_share_of_its_residual(tmp_path):
    """The data were a wave, with noise of 0.2 on the first 150 rows and 0.05 on the other 150."""
    shutil.unpack_archive(Path(__file__).with_name("compression-5.zip"), tmp_path)
    model = bigdmd.fit(bigdmd.load_compression(tmp_path / "compression.zarr"), rank=2)
    low, high = map(np.asarray, model.simulate(steps=1).interval(0.68))
    np.testing.assert_allclose((high - low)[:, 1] / 2, np.repeat([0.2, 0.05], 150), rtol=0.25)


def test_snapshots_open_whole_and_can_grow(released, tmp_path):
    folder, expected = released
    store = shutil.copytree(folder / "snapshots.zarr", tmp_path / "snapshots.zarr")
    data = bigdmd.open_snapshots(store)
    assert equal(data.states, expected["states"], equal_nan=True)
    assert equal(data.inputs, expected["inputs"]) and equal(data.outputs, expected["outputs"])
    dataset = data.to_xarray()
    assert (data.lengths, data.dt, dataset["heat"].attrs) == ([41, 31], 3600, {"units": "K"})
    assert dataset["site"].values.tolist() == ["a", "b"] and dataset["depth"].values.tolist() == [0.5, 1, 2]
    assert dataset["time"][1] == np.datetime64("2020-01-01T01")
    data.to_zarr(store, append=True)
    assert bigdmd.open_snapshots(store).lengths == [41, 31, 41, 31]


def test_single_precision_pairs_open(released):
    folder, expected = released
    pairs = bigdmd.open_snapshots(folder / "pairs.zarr")
    assert pairs.states.dtype == np.complex64 and equal(bigdmd.lift(pairs), expected["pairs"][:, :-1])


def test_a_compression_still_fits(released):
    folder, expected = released
    model = bigdmd.fit(bigdmd.load_compression(folder / "compression.zarr"), "quadratic-bilinear", ridge=0)
    assert relative(model.simulate(expected["inputs"][:, :40]).outputs, expected["outputs"][:, :40]) < 1e-8


def test_a_model_still_predicts_the_same(released):
    folder, expected = released
    model = bigdmd.load_model(folder / "model.zarr")
    run = model.simulate(expected["inputs"][:, :40], x0=expected["states"][:, 3])
    assert relative(run.outputs, expected["predicted_outputs"]) < 1e-12
    np.testing.assert_allclose(run.states, expected["predicted_states"], atol=1e-12)
    assert model.report.validation_error == expected["validation_error"] and model.report.candidates


def test_a_model_has_its_modes_and_forecasts_and_is_saved_again(released, tmp_path):
    """Version 1 kept no residuals and no errors by horizon."""
    folder, expected = released
    bigdmd.load_model(folder / "model.zarr").save(tmp_path / "again.zarr")
    model = bigdmd.load_model(tmp_path / "again.zarr")
    table = model.mode_table().to_xarray()
    np.testing.assert_allclose(table["residual"], expected.get("residuals", np.nan))
    assert model.report.horizon_errors.get("model", []) == list(expected.get("horizon_errors", []))
    assert 0.5 < table["share"].sum() <= 1 + 1e-12 and np.isfinite(model.amplitudes).all()
    history = bigdmd.open_snapshots(folder / "snapshots.zarr")
    assert model.forecast(history, inputs=expected["inputs"][:, :5]).outputs.shape[1] == 5


@pytest.mark.slow
def test_a_model_that_was_saved_again_has_its_report(released, tmp_path):
    bigdmd.load_model(released[0] / "model.zarr").save(tmp_path / "again.zarr")
    model = bigdmd.load_model(tmp_path / "again.zarr")
    bigdmd.report.write_html(model, tmp_path / "report.html")
    assert "Leading modes" in (tmp_path / "report.html").read_text("utf-8")


@since_version_2
@pytest.mark.parametrize("name", ["stacked", "narrowed", "feedthrough", "cubic", "continuous"])
def test_a_model_of_measurements_forecasts_the_same(released, name):
    folder, expected = released
    model = bigdmd.load_model(folder / f"{name}.zarr")
    history = bigdmd.Snapshots({"y": expected["log_states"]}, inputs=expected["log_inputs"], dt=0.1)
    run = model.forecast(history, inputs=expected["log_inputs"][:10])
    assert relative(run.states, expected[f"{name}_forecast"]) < 1e-8
    assert relative(model.eigs, expected[f"{name}_eigs"]) < 1e-8
    assert (model.feedthrough, model.continuous) == (name == "feedthrough", name == "continuous")


@since_version_2
def test_each_kind_of_store_keeps_its_mesh(released, tmp_path):
    folder, _ = released
    snapshots = bigdmd.open_snapshots(folder / "mesh-snapshots.zarr")
    compression = bigdmd.load_compression(folder / "mesh-compression.zarr")
    models = [bigdmd.fit(each, lift_tol=1e-10) for each in (snapshots, compression)]
    for number, model in enumerate([*models, bigdmd.load_model(folder / "mesh-model.zarr")]):
        model.simulate(steps=3).save(tmp_path / f"{number}.xdmf")
        grid = by_vtk(tmp_path / f"{number}.xdmf", 0.2)
        assert equal(vtk_to_numpy(grid.GetPoints().GetData()), POINTS) and grid.GetNumberOfCells() == 3
        assert relative(vtk_to_numpy(grid.GetPointData().GetArray("u")), U[..., 2]) < 1e-6
        assert relative(vtk_to_numpy(grid.GetCellData().GetArray("p")), P[:, 2]) < 1e-6


@pytest.mark.parametrize("released", ARCHIVES[2:], ids=lambda path: path.stem, indirect=True)
def test_a_bounded_model_is_held_as_before(released):
    folder, expected = released
    with pytest.warns(bigdmd.BigDMDWarning, match="was held|leaves the range"):
        run = bigdmd.load_model(folder / "bounded.zarr").simulate(expected["large_inputs"])
    assert relative(run.states, expected["held_states"]) < 1e-8 and equal(run.held, expected["held"])


@pytest.mark.parametrize("released", ARCHIVES[3:], ids=lambda path: path.stem, indirect=True)
def test_a_blended_model_has_the_same_forecasts_and_errors(released):
    folder, expected = released
    history = bigdmd.Snapshots(expected["latest"])
    model = bigdmd.load_model(folder / "blended.zarr")
    run = model.forecast(history, 6)
    assert relative(run.states, expected["blended_states"]) < 1e-8
    assert relative(run.interval()[1], expected["blended_high"]) < 1e-8
    assert relative(model.mode_table().to_xarray()["frequency_error"], expected["frequency_errors"]) < 1e-8
    again = bigdmd.fit(bigdmd.load_compression(folder / "broadband-compression.zarr"), rank=4, center=True)
    assert relative(again.forecast(history, 2).states, expected["blended_states"][:, :3]) < 1e-3


@pytest.mark.parametrize("released", ARCHIVES[:3], ids=lambda path: path.stem, indirect=True)
def test_an_older_model_says_that_it_has_no_intervals(released):
    model = bigdmd.load_model(released[0] / "model.zarr")
    assert model.mode_table().to_xarray()["frequency_error"].isnull().all()
    with pytest.raises(bigdmd.BigDMDError, match="an older bigdmd saved the model"):
        model.simulate(steps=3).interval()


@pytest.mark.parametrize("released", ARCHIVES[4:], ids=lambda path: path.stem, indirect=True)
def test_uneven_stamps_are_kept(released):
    folder, expected = released
    data, saved = bigdmd.open_snapshots(folder / "uneven.zarr"), bigdmd.load_model(folder / "uneven-model.zarr")
    assert data.lengths == [41, 31] and equal(np.concatenate(data.times), expected["uneven_times"])
    assert saved.report.resampling_error == expected["resampling_error"] and saved.score(data) < 1e-6
    assert rate_error(bigdmd.fit(bigdmd.load_compression(folder / "uneven-compression.zarr"), ridge=0)) < 1e-6


@pytest.mark.parametrize("released", ARCHIVES[4:], ids=lambda path: path.stem, indirect=True)
def test_a_sweep_keeps_its_parameters_and_predicts_the_same(released):
    folder, expected = released
    assert equal(bigdmd.open_snapshots(folder / "sweep.zarr").parameters["nu"], expected["nu"])
    again = bigdmd.fit(bigdmd.load_compression(folder / "sweep-compression.zarr"), rank=2, ridge=0)
    for model in (again, bigdmd.load_model(folder / "sweep-model.zarr")):
        assert relative(model.simulate(np.ones(9), parameters={"nu": 2}).outputs, expected["sweep_outputs"]) < 1e-8
    run = bigdmd.load_model(folder / "runs-model.zarr").simulate(parameters={"a": 2.2})
    assert relative(run.states, expected["interpolated_states"]) < 1e-8


@pytest.mark.parametrize("released", ARCHIVES[4:], ids=lambda path: path.stem, indirect=True)
def test_holes_and_their_filling_are_kept(released):
    folder, expected = released
    assert equal(bigdmd.open_snapshots(folder / "holes.zarr").states, expected["with_holes"], equal_nan=True)
    again = bigdmd.fit(bigdmd.load_compression(folder / "filled-compression.zarr"), rank=4, ridge=0)
    for model in (again, bigdmd.load_model(folder / "filled-model.zarr")):
        assert model.report.filled["states"]["values"] == np.isnan(expected["with_holes"]).sum()
