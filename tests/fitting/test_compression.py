import shutil

import dask.array as da
import numpy as np
import pytest

import bigdmd
from bigdmd import BigDMDError, BigDMDWarning, Snapshots
from bigdmd.linalg.factorisation import strategies
from tests.reference import System, relative, with_spectrum

PINNED = {"structure": "quadratic-bilinear", "rank": 3, "lift_tol": 1e-10}


@pytest.fixture
def runs():
    states, inputs, outputs = System("quadratic-bilinear").trajectories(120, 80, noise=0.01)
    embedding = np.random.default_rng(0).standard_normal((300, 4))
    return [embedding @ x for x in states], inputs, outputs


def assert_same_model(first, second, inputs, **options):
    runs = [bigdmd.fit(data, **PINNED, **options).simulate(inputs) for data in (first, second)]
    assert relative(runs[0].states, runs[1].states.compute()) < 1e-9
    assert relative(runs[0].outputs, runs[1].outputs) < 1e-9


@pytest.mark.parametrize("center", [False, True])
def test_a_saved_compression_stands_in_for_the_data(tmp_path, runs, center):
    Snapshots(*runs).to_zarr(tmp_path / "raw.zarr")
    bigdmd.compress(bigdmd.open_snapshots(tmp_path / "raw.zarr")).save(tmp_path / "here.zarr")
    shutil.rmtree(tmp_path / "raw.zarr")
    moved = (tmp_path / "here.zarr").rename(tmp_path / "elsewhere.zarr")
    assert_same_model(bigdmd.load_compression(moved), Snapshots(*runs), runs[1][0], center=center)


def test_scale_travels_with_a_compression(tmp_path, runs):
    bigdmd.compress(Snapshots(*runs), scale=True).save(tmp_path / "scaled.zarr")
    loaded, inputs = bigdmd.load_compression(tmp_path / "scaled.zarr"), runs[1][0]
    wanted = bigdmd.fit(Snapshots(*runs), scale=True, **PINNED).simulate(inputs).states.compute()
    assert relative(bigdmd.fit(loaded, **PINNED).simulate(inputs).states, wanted) < 1e-9
    with pytest.raises(BigDMDError, match=r"Give them to compress\(\)"):
        bigdmd.fit(loaded, scale=True)


def test_appending_a_trajectory_in_new_directions(runs):
    runs[0][1] = runs[0][1] + np.outer(np.ones(300), np.sin(np.arange(81)))
    first, second = (Snapshots(*(each[index] for each in runs)) for index in (0, 1))
    grown = bigdmd.compress(first).append(second)
    assert grown.singular_values == pytest.approx(np.linalg.svd(np.hstack(runs[0]), compute_uv=False)[:5])
    assert_same_model(grown, Snapshots(*runs), runs[1][0])


def test_updating_from_a_store_reads_only_what_it_gained(tmp_path, runs):
    x, u, y = (np.tile(each[0][:, :120], 12) for each in runs)
    path = tmp_path / "run.zarr"
    Snapshots(x[:, :1100], u[:, :1100], y[:, :1100]).to_zarr(path)
    bigdmd.compress(bigdmd.open_snapshots(path)).save(tmp_path / "small.zarr")
    Snapshots(x[:, 1100:], u[:, 1100:], y[:, 1100:]).to_zarr(path, append=True, continues=True)
    (path / "states/c/0/0").unlink()
    grown = bigdmd.load_compression(tmp_path / "small.zarr").update(bigdmd.open_snapshots(path))
    assert_same_model(grown, Snapshots(x, u, y), u[:, :50])
    with pytest.raises(BigDMDError, match="not the store that was compressed"):
        grown.update(Snapshots(x, u, y))


def test_an_update_refuses_an_earlier_copy_of_its_store(tmp_path, data):
    path = tmp_path / "run.zarr"
    data.to_zarr(path)
    shutil.copytree(path, tmp_path / "backup.zarr")
    data.to_zarr(path, append=True)
    with pytest.raises(BigDMDError, match="not the store that was compressed"):
        bigdmd.compress(bigdmd.open_snapshots(path)).update(bigdmd.open_snapshots(tmp_path / "backup.zarr"))


def noisy(rows, columns):
    matrix = with_spectrum(rows, columns, np.logspace(0, -1, 10))
    return matrix + 1e-5 * np.random.default_rng(0).standard_normal(matrix.shape)


@pytest.mark.parametrize("shape", [(2500, 1100), (1100, 2500)])
@pytest.mark.slow
def test_noisy_data_are_cut_alike_whatever_the_chunks_and_threads(shape):
    matrix, models = noisy(*shape), []
    for chunks, threads in (((300, 400), 2), ((-1, 70), 1)):
        with pytest.warns(BigDMDWarning, match="more than 256 directions"):
            models.append(
                bigdmd.fit(Snapshots(da.from_array(matrix, chunks)), rank=10, lift_tol=1e-10, threads=threads)
            )
    assert np.abs(np.sort_complex(models[0].eigs) - np.sort_complex(models[1].eigs)).max() < 1e-8
    best = np.linalg.norm(np.linalg.svd(matrix, compute_uv=False)[256:]) / np.linalg.norm(matrix)
    assert 0.98 * best < models[0].report.compression_error < 1.1 * best


@pytest.mark.slow
def test_a_lift_of_noise_is_cut_and_its_error_measured():
    matrix = noisy(120, 1700)
    with pytest.warns(BigDMDWarning, match="only the first 53 directions"):
        report = bigdmd.fit(Snapshots(matrix), "quadratic", 10, ridge=1e-3).report
    best = np.linalg.norm(np.linalg.svd(matrix, compute_uv=False)[53:]) / np.linalg.norm(matrix)
    assert report.compression_error == pytest.approx(best, rel=0.01)


def test_state_rank_caps_the_compression():
    with pytest.warns(BigDMDWarning, match="more than 6 directions"):
        compression = bigdmd.compress(Snapshots(with_spectrum(50, 60, np.ones(8))), state_rank=6)
    assert (compression.rank, compression.error) == (6, pytest.approx(0.5))


def test_long_work_is_announced(monkeypatch, data):
    monkeypatch.setattr(strategies, "OPERATIONS_PER_CORE_SECOND", 1)
    with pytest.warns(BigDMDWarning, match="may take about [\\d,]+ minutes"):
        bigdmd.fit(data, lift_tol=1e-10, method="direct")
