import numpy as np
import pytest

import bigdmd
from bigdmd import Snapshots, report
from tests.reference import System, relative

EXPONENTS = np.array([-0.004 + 0.5j, 1.3j, -0.001 + 2.1j])
SIZES = np.array([6.0, 1.0, 0.3])


def tones(noise=0.0, steps=600):
    """Three travelling waves of unit shape, and each one's own part of the data."""
    shapes = np.exp(2j * np.pi * np.outer([1, 2, 3], np.arange(50) / 50)) / 50**0.5
    parts = (
        2 * (SIZES[:, None, None] * shapes[:, :, None] * np.exp(np.outer(EXPONENTS, np.arange(steps)))[:, None]).real
    )
    return parts.sum(axis=0) + noise * np.random.default_rng(0).standard_normal(parts[0].shape), parts


def table_of(model):
    return model.mode_table().to_xarray().drop_vars("states").to_dataframe()


@pytest.mark.parametrize("continuous", [False, True])
def test_amplitudes_and_shares_are_those_that_made_the_data(continuous):
    states, parts = tones()
    model = bigdmd.fit(Snapshots(states), ridge=0)
    table = table_of(model.to_continuous() if continuous else model).query("frequency > 0").sort_values("share")[::-1]
    assert np.abs(table["amplitude"]).to_numpy() == pytest.approx(SIZES)
    assert 2 * table["share"].to_numpy() == pytest.approx(
        (parts[..., 1:] ** 2).sum(axis=(1, 2)) / (states[:, 1:] ** 2).sum(), rel=1e-3
    )
    assert table["residual"].max() < 1e-12
    assert np.all(np.diff(np.abs(model.eigs)) < 1e-12)
    assert relative(model.modes @ (model.amplitudes * model.eigs**77), states[:, 77]) < 1e-10


def test_amplitudes_are_in_the_users_units():
    states = 3 + tones()[0] * np.linspace(1, 1e3, 50)[:, None]
    model = bigdmd.fit(Snapshots(states), ridge=0, center=True, scale=True)
    assert relative(model.modes @ model.amplitudes + model.mean, states[:, 0]) < 1e-10


def test_the_residual_tells_real_modes_from_those_of_noise(tmp_path):
    states, parts = tones(noise=0.02)
    bigdmd.compress(Snapshots(states)).save(tmp_path / "small.zarr")
    bigdmd.fit(bigdmd.load_compression(tmp_path / "small.zarr"), rank=20, ridge=0).save(tmp_path / "model.zarr")
    table = table_of(bigdmd.load_model(tmp_path / "model.zarr")).sort_values("share")
    real, spurious = table[-6:], table[:-6]
    assert np.sort(real["frequency"])[3:] == pytest.approx(EXPONENTS.imag / (2 * np.pi), rel=1e-3)
    assert real["residual"].max() < 0.15 and spurious["residual"].min() > 0.8
    assert real["share"].sum() == pytest.approx((parts**2).sum() / (states**2).sum(), rel=2e-3)


def test_the_residual_is_the_dense_one_for_a_driven_quadratic_model():
    (x,), (u,), _ = System("quadratic", 5).trajectories(300, noise=0.02)
    model = bigdmd.fit(Snapshots(x, u), "quadratic", 3, ridge=1e-3)
    z = model.basis.compute().T @ x
    missed = (
        z[:, 1:] - model.A @ z[:, :-1] - model.B @ u - model.Q @ np.einsum("ik,jk->ijk", z, z).reshape(9, -1)[:, :-1]
    )
    duals = np.linalg.inv(model.basis.compute().T @ model.modes.compute())
    wanted = []
    for value, errors, coordinate in zip(model.eigs, duals @ missed, duals @ z[:, 1:], strict=True):
        span = max(1, round(1 / np.hypot(np.log(abs(value)), np.angle(value) / (2 * np.pi))))
        carried = np.convolve(errors, value ** np.arange(span), "valid")
        wanted.append(np.sqrt(np.mean(np.abs(carried) ** 2) / np.mean(np.abs(coordinate) ** 2)))
    assert table_of(model)["residual"].to_numpy() == pytest.approx(wanted)


def test_nearly_parallel_modes_do_not_take_the_share_of_a_strong_one():
    steps = np.arange(400)
    weak = 0.01 * np.array([steps * 0.95**steps, 0.95**steps])
    model = bigdmd.fit(Snapshots(np.vstack([np.cos(steps), np.sin(steps), weak])), ridge=0)
    shares = table_of(model)["share"].to_numpy()
    assert shares[:2].sum() == pytest.approx(399 / (399 + (weak[:, 1:] ** 2).sum()), abs=1e-3)
    assert shares.sum() == pytest.approx(1)


def test_the_report_ranks_modes_by_share(tmp_path, monkeypatch):
    states, parts = tones()
    model = bigdmd.fit(Snapshots(states), ridge=0)
    titles = [axes.get_title() for axes in report.plot_modes(model, figure=report.canvas.blank_figure()).axes]
    assert [title.split(":")[0] for title in titles] == ["mode 4", "mode 0", "mode 2"]
    points = report.plot_amplitudes(model, report.canvas.blank_figure()).axes[0].collections[1].get_offsets()
    assert np.asarray(points) == pytest.approx(np.column_stack([EXPONENTS.imag / (2 * np.pi), SIZES]))
    monkeypatch.setattr("bigdmd.report.page._image", lambda figure, description: "")  # rendering is slow
    report.write_html(model, tmp_path / "report.html")
    share = (parts[0, :, 1:] ** 2).sum() / (states[:, 1:] ** 2).sum()
    assert f"</th></tr><tr><td>4 ±</td><td>{share:.1%}</td>" in (tmp_path / "report.html").read_text(encoding="utf-8")
