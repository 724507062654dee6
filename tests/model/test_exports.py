import csv

import control
import numpy as np
import pytest
import scipy.io
import xarray as xr

import bigdmd
from tests import reference
from tests.reference import STRUCTURES, equal, relative

PREPROCESSING = pytest.mark.parametrize("options", [{}, {"center": True, "scale": True}], ids=["plain", "scaled"])


@pytest.fixture(scope="module")
def cases():
    """By structure and options, each `case` that has been made. No test changes one."""
    return {}


@pytest.fixture
def case(cases, arrays, data, structure, options):
    if (key := (structure, *options)) not in cases:
        model = bigdmd.fit(data, structure, 3, lift_tol=1e-10, **options)
        cases[key] = model, arrays[1][:, :40], model.simulate(arrays[1][:, :40])
    return cases[key]


@PREPROCESSING
@pytest.mark.parametrize("structure", STRUCTURES)
class TestOtherToolsGiveOurOutputs:
    def test_control(self, case):
        model, inputs, run = case
        system, start, times = model.to_control(), run.reduced[:, 0], 0.1 * np.arange(40)
        assert isinstance(system, control.StateSpace) == (model.structure == "linear")
        if model.structure == "linear":
            outputs = control.forced_response(system, times, inputs, np.append(start, 1)[: system.nstates]).outputs
            assert relative(outputs, run.outputs) < 1e-10
        outputs = control.input_output_response(model.to_control(nonlinear=True), times, inputs, start).outputs
        assert relative(outputs, run.outputs) < 1e-10

    def test_opinf(self, case):
        model, inputs, run = case
        states = model.to_opinf().predict(np.append(run.reduced[:, 0], [0, 0]), 41, inputs)
        assert relative(states[:3], run.reduced) < 1e-10 and relative(states[3:, 1:], run.outputs) < 1e-10

    @pytest.mark.parametrize("suffix", [".mat", ".npz"])
    def test_a_file_alone(self, case, arrays, tmp_path, suffix):
        model, inputs, run = case
        model.export(path := tmp_path / f"model{suffix}")
        saved = dict(np.load(path)) if suffix == ".npz" else scipy.io.loadmat(path)
        mean = saved["mean"].reshape(-1, 1)
        start = saved["encoder"].T @ (arrays[0][:, 0] - mean[:, 0])
        reduced, outputs = reference.run(saved, start, inputs)
        assert relative(saved["z0"].ravel(), start) < 1e-12 and relative(outputs, run.outputs) < 1e-10
        assert relative(run.states, saved["basis"] @ reduced + mean) < 1e-10

    def test_save_and_load(self, case, tmp_path):
        model, inputs, run = case
        model.save(tmp_path / "model.zarr")
        loaded = bigdmd.load_model(tmp_path / "model.zarr")
        assert equal(loaded.simulate(inputs).outputs, run.outputs)
        assert relative(loaded.simulate(inputs).states, run.states.compute()) < 1e-14
        assert loaded.report.to_dict() == model.report.to_dict()


def test_a_continuous_export_integrates_to_our_run(model):
    continuous, times = model.to_continuous(), 0.1 * np.arange(20)
    run, tight = continuous.simulate(np.full((2, 20), 0.2)), {"rtol": 1e-10, "atol": 1e-12}
    response = control.input_output_response(
        continuous.to_control(), times, 0.2, run.reduced[:, 0], solve_ivp_kwargs=tight
    )
    assert relative(response.outputs, run.outputs) < 1e-6
    states = continuous.to_opinf().predict(run.reduced[:, 0], times, lambda t: np.full(2, 0.2), **tight)
    assert relative(states, run.reduced[:, :-1]) < 1e-6


@pytest.fixture
def labelled(arrays):
    """Two variables on a masked grid, with dates."""
    x, u, _ = arrays
    fields = (np.random.default_rng(0).standard_normal((18, 4)) @ x).T
    fields[:, 1] = np.nan
    coords = {"time": np.datetime64("2020-01-01T06") + np.arange(201), "y": [5.0, 7.0, 8.0], "x": list("abcd")}
    variables = {"heat": (("time", "y", "x"), fields[:, :12].reshape(-1, 3, 4), {"units": "K"})}
    return xr.Dataset({**variables, "=flow/s": (("time", "z"), fields[:, 12:])}, coords), u


@pytest.mark.parametrize("suffix", ["", ".zarr", ".nc"])
def test_results_come_back_under_their_names_and_coordinates(labelled, tmp_path, suffix):
    dataset, inputs = labelled
    bigdmd.Snapshots(dataset, inputs).to_zarr(tmp_path / "data.zarr")
    model = bigdmd.fit(bigdmd.open_snapshots(tmp_path / "data.zarr"), "quadratic-bilinear", lift_tol=1e-10, center=True)
    model.save(tmp_path / "model.zarr")
    run = bigdmd.load_model(tmp_path / "model.zarr").simulate(inputs, x0=dataset.isel(time=0))
    result = run.to_xarray()
    if suffix:
        run.save(tmp_path / f"run{suffix}")
        result = xr.open_dataset(tmp_path / f"run{suffix}").rename({"_flow_s": "=flow/s"})
    xr.testing.assert_allclose(result[["heat", "=flow/s"]].transpose("time", ...), dataset, atol=1e-9)
    assert result["heat"].attrs["units"] == "K" and equal(result["u1"][:-1], inputs[1])


@pytest.mark.parametrize("suffix", [".zarr", ".nc"])
def test_modes_as_files(labelled, tmp_path, suffix):
    model = bigdmd.fit(bigdmd.Snapshots(*labelled), lift_tol=1e-10)
    model.mode_table().save(tmp_path / f"modes{suffix}")
    saved = xr.open_dataset(tmp_path / f"modes{suffix}")
    heat = saved["heat"] if suffix == ".zarr" else saved["heat_real"] + 1j * saved["heat_imag"]
    np.testing.assert_allclose(heat.values.reshape(12, -1), model.modes[:12])
    assert np.isnan(heat[0, 1]).all() and equal(saved["frequency"], model.frequencies)


def test_csv_has_dates_labels_and_no_formulas(labelled, tmp_path):
    run = bigdmd.fit(bigdmd.Snapshots(*labelled), lift_tol=1e-10).simulate(labelled[1])
    run.save(tmp_path / "run.csv")
    rows = list(csv.DictReader((tmp_path / "run.csv").read_text(encoding="utf-8").splitlines()))
    assert (rows[1]["time"], rows[1]["heat[y=5.0 x=b]"]) == ("2020-01-01 07:00:00", "")
    assert float(rows[7]["'=flow/s[0]"]) == pytest.approx(run.states[12, 7].compute(), rel=1e-14)
    with pytest.raises(bigdmd.BigDMDError, match="exists already"):
        run.save(tmp_path / "run.csv")
    run.save(tmp_path / "run.csv", states=False, overwrite=True)
    assert (tmp_path / "run.csv").read_text(encoding="utf-8").splitlines()[0] == "time,u0,u1"


@pytest.mark.parametrize("center", [False, True])
@pytest.mark.parametrize(("rank", "outputs"), [(1, 0), (1, 2), (2, 1), (2, 0)])
def test_control_takes_a_model_with_no_inputs(rank, outputs, center):
    x = np.array([0.9, 0.7])[:rank, None] ** np.arange(20)
    model = bigdmd.fit(
        bigdmd.Snapshots(x, outputs=np.ones((outputs, rank)) @ x if outputs else None), ridge=0, center=center
    )
    run = model.simulate()
    for system in (model.to_control(), model.to_control(nonlinear=True)):
        start = np.append(run.reduced[:, 0], 1)[: system.nstates]
        found = control.input_output_response(system, np.arange(19), 0, start, squeeze=False).outputs
        assert relative(found, run.outputs if outputs else run.reduced[:, :-1]) < 1e-12


def test_control_keeps_similar_names_apart(arrays):
    x, u, y = arrays
    model = bigdmd.fit(bigdmd.Snapshots(x, {"a.b": u[0], "a_b": u[1]}, {"c_d": y[0], "c.d": y[1]}), ridge=0)
    assert (model.to_control().input_labels, model.to_control().output_labels) == (["a_b_", "a_b"], ["c_d", "c_d_"])
