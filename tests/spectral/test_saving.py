import csv

import numpy as np
import pytest
import xarray as xr

import bigdmd
from bigdmd import BigDMDError, Snapshots
from tests.spectral.dense import red_noise


@pytest.fixture(scope="module")
def found():
    """Of two fields on a 4 × 5 grid, with one point masked, every six hours."""
    u, p = red_noise(40, 200).reshape(2, 4, 5, 200)
    u[1, 2] = np.nan
    time = ("time", 6.0 * np.arange(200), {"units": "hours"})
    fields = {"u": (("y", "x", "time"), u), "p": (("y", "x", "time"), p)}
    dataset = xr.Dataset(fields, {"y": np.arange(4.0), "x": np.arange(5.0), "time": time})
    return bigdmd.spectrum(Snapshots(dataset), 20, 2)


def test_xarray_has_lazy_modes_under_the_variables_names(found):
    dataset = found.to_xarray()
    assert dataset.u.dims == ("y", "x", "frequency", "mode") and dataset.u.chunks
    assert dataset.frequency.attrs == {"units": "1/hours"} and "cycles per hour" in repr(found)
    np.testing.assert_array_equal(dataset.energies, found.energies)
    modes = found.modes(found.frequencies[3]).compute().reshape(2, 4, 5, 2)
    np.testing.assert_allclose([dataset[name].isel(frequency=3) for name in "up"], modes)
    assert np.isnan(modes[0, 1, 2]).all() and np.isnan(modes).sum() == 2


def test_chosen_frequencies_are_read_back_from_zarr(found, tmp_path):
    found.save(tmp_path / "result.zarr", [0.05, 0.009, 0.008])
    saved = xr.open_zarr(tmp_path / "result.zarr", consolidated=False)
    xr.testing.assert_allclose(saved, found.to_xarray().isel(frequency=[1, 6]))


def test_netcdf_has_the_modes_in_two_parts(found, tmp_path):
    found.save(tmp_path / "result.nc")
    with xr.open_dataset(tmp_path / "result.nc") as saved:
        xr.testing.assert_allclose(saved.u_real + 1j * saved.u_imag, found.to_xarray().u)


def test_without_states_only_the_densities_are_written(found, tmp_path):
    found.save(tmp_path / "result.nc", states=False)
    with xr.open_dataset(tmp_path / "result.nc") as saved:
        assert set(saved) == {"total", "energies", "total_errors", "energy_errors", "accurate"}


def test_csv_has_a_row_for_each_frequency(found, tmp_path):
    found.save(tmp_path / "result.csv")
    rows = list(csv.DictReader((tmp_path / "result.csv").read_text(encoding="utf-8").splitlines()))
    assert list(rows[0])[:4] == ["frequency", "total", "energies_mode0", "energies_mode1"] and len(rows[0]) == 8
    assert [float(row["energies_mode1"]) for row in rows] == found.energies[:, 1].tolist()


def test_xdmf_has_a_step_for_each_frequency(found, tmp_path):
    found.save(tmp_path / "result.xdmf")
    saved = bigdmd.open_snapshots(tmp_path / "result.xdmf", states=["p_mode1_real", "p_mode1_imag"])
    real, imaginary = saved.states.compute().reshape(2, 4, 5, -1)
    assert saved.dt == pytest.approx(found.frequencies[1])
    np.testing.assert_allclose(real + 1j * imaginary, found.to_xarray().p.isel(mode=1))


def test_data_may_have_their_own_mode_and_total():
    dataset = xr.Dataset({"total": (("mode", "time"), red_noise(4, 64))})
    result = bigdmd.spectrum(Snapshots(dataset)).to_xarray()
    assert result.total.dims == ("mode", "frequency", "spectral_mode") and result.total_signal.dims == ("frequency",)


def test_no_frequencies_are_refused(found, tmp_path):
    with pytest.raises(BigDMDError, match="`frequencies` is empty"):
        found.save(tmp_path / "result.zarr", [])
