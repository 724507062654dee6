"""Matrices with no small rank. The sizes are small, so the tests lower the bounds that keep small ones exact."""

import collections
import dataclasses

import dask.array as da
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bigdmd
from bigdmd.fitting.compression import expansion_of
from bigdmd.linalg.factorisation import one_read, projection, strategies, tiling, two_reads
from bigdmd.linalg.factorisation.gram import all_left_vectors
from bigdmd.linalg.factorisation.grid import Grid
from bigdmd.linalg.factorisation.projection import Projection
from scripts.measure.synthetic import Gapless, local_field
from tests.reference import relative, with_spectrum


@pytest.fixture(autouse=True)
def as_if_large(monkeypatch):
    monkeypatch.setattr(strategies, "_EXACT_WORK", 0)
    monkeypatch.setattr(two_reads, "_WORTH_SAVING", 0)
    monkeypatch.setattr(tiling, "BLOCK_BYTES", 2**21)


def counted(matrix, chunks):
    """A dask array, and how often each of its chunks has been computed."""
    reads = collections.Counter()

    def note(block, block_id=None):
        reads[block_id] += 1
        return block

    return da.from_array(matrix, chunks).map_blocks(note, meta=matrix[:0, :0]), reads


def check(matrix, result, accuracy=1e-3):
    left, values, right = (np.asarray(part) for part in result)
    true = np.linalg.svd(matrix.astype(left.dtype), compute_uv=False)
    assert values == pytest.approx(true[: len(values)], rel=accuracy)
    for vectors in (left, right.conj().T):
        assert np.abs(vectors.conj().T @ vectors - np.eye(len(values))).max() < 1e-12
    residual = relative(left * (values / true[0]) @ right, matrix / true[0])
    assert residual < 1.01 * np.linalg.norm(true[len(values) :] / true[0]) / np.linalg.norm(true / true[0])
    assert result.error == pytest.approx(residual, rel=0.02)


@pytest.mark.parametrize(
    ("shape", "chunks"),
    [
        ((9000, 400), (500, 100)),
        ((400, 9000), (100, 500)),
        ((9000, 400), (9000, 1)),
        ((400, 9000), (400, 7)),
        ((3000, 1200), (1000, 150)),
    ],
    ids=["tall", "wide", "one column to a chunk", "wide in bands", "tiles too thick for a strip"],
)
def test_no_chunk_is_read_more_than_twice(monkeypatch, shape, chunks):
    monkeypatch.setattr(tiling, "_LARGEST_STRIP", 2**22)
    matrix = Gapless(*shape)[:, :]
    array, reads = counted(matrix, chunks)
    check(matrix, bigdmd.svd(array, rank=15))
    assert len(reads) == array.npartitions and max(reads.values()) <= 2


def test_a_strip_that_cannot_be_held_waits_in_scratch(monkeypatch, tmp_path):
    monkeypatch.setattr(tiling, "_LARGEST_STRIP", 2**22)
    band = Projection.band_sums
    monkeypatch.setattr(Projection, "band_sums", lambda s, e: band(Projection(**{**vars(s), "holds_strips": False}), e))
    matrix = Gapless(3000, 1200)[:, :]
    array, reads = counted(matrix, (1000, 150))
    result = bigdmd.svd(array, rank=15, scratch=tmp_path)
    check(matrix, result)
    assert max(reads.values()) == 2 and not list(tmp_path.glob("**/waiting/*/*"))


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize("start", ["zero", "low rank"])
def test_noise_that_shows_late_costs_no_third_read(start, threads):
    matrix = with_spectrum(12_000, 300, 0.5 ** np.arange(20)) * (start != "zero")
    matrix[-1500:] += Gapless(1500, 300)[:, :]
    array, reads = counted(matrix, (500, 300))
    check(matrix, bigdmd.svd(array, rank=10, threads=threads))
    assert max(reads.values()) == 2


def test_bands_of_small_rank_that_are_too_many_together():
    matrix = np.vstack([with_spectrum(3000, 300, 0.8 ** np.arange(40), seed=seed) / (1 + seed) for seed in range(2)])
    array, reads = counted(matrix, (500, 300))
    check(matrix, bigdmd.svd(array, rank=10, threads=2))
    assert max(reads.values()) == 2


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("options", [{"rank": 10}, {"state_rank": 400}], ids=["sketch", "gram"])
def test_a_bad_value_that_only_the_sums_meet_is_refused_with_its_place(value, options):
    matrix = Gapless(9000, 400)[:, :].astype("float32")
    matrix[8765, 321] = value
    with pytest.raises(bigdmd.BigDMDError, match="row 8765, snapshot 321"):
        bigdmd.fit(bigdmd.Snapshots(da.from_array(matrix, (500, 100))), threads=1, **options)


def test_a_small_rank_is_read_once():
    array, reads = counted(with_spectrum(9000, 400, np.logspace(0, -12, 40)), (500, 100))
    assert bigdmd.svd(array, rank=30)[1] == pytest.approx(np.logspace(0, -12, 40)[:30], rel=1e-5)
    assert set(reads.values()) == {1}


@pytest.mark.parametrize("seed", range(4))
def test_energy_in_a_few_rows_is_found(seed):
    field = local_field(60_000, 200, seed)
    check(field, bigdmd.svd(field, rank=20, seed=seed))


@settings(max_examples=12)
@given(st.booleans(), st.booleans(), st.sampled_from([-170, -20, 0, 20, 170]), st.sampled_from([-2, -6, -11]))
def test_any_scale_and_any_depth_of_the_noise(complex_, wide, exponent, floor):
    values = np.concatenate([np.logspace(0, floor, 12), np.full(188, 10.0**floor / 30)]) * 10.0**exponent
    matrix = with_spectrum(*(200, 4000)[:: 1 if wide else -1], values, complex_=complex_)
    result = bigdmd.svd(matrix, rank=12)
    assert result[1] == pytest.approx(values[:12], rel=1e-3, abs=0)
    assert result.error == pytest.approx(
        np.linalg.norm(values[12:] / values[0]) / np.linalg.norm(values / values[0]), rel=0.06
    )


def test_chunks_and_threads_change_only_the_rounding():
    matrix = Gapless(9000, 400)[:, :].astype(float)
    matrix[:3000] = with_spectrum(3000, 400, np.full(5, 0.1))
    first, second = (bigdmd.svd(da.from_array(matrix, c), rank=15, threads=t) for c, t in ((333, 2), ((-1, 50), 1)))
    assert first[1] == pytest.approx(second[1], rel=1e-6)
    assert first[1] != pytest.approx(bigdmd.svd(matrix, rank=15, seed=1)[1], rel=1e-6)


def test_sums_that_travel_in_single_precision_cost_no_accuracy(monkeypatch):
    matrix = with_spectrum(20_000, 400, np.concatenate([np.logspace(0, -3, 15), np.full(385, 1.5e-4)]))
    monkeypatch.setattr(tiling, "BLOCK_BYTES", 2**18)
    monkeypatch.setattr(projection, "plan_grid", lambda _, strips, *__: Grid(strips, [0, 400]))  # a deep tree
    rounded = bigdmd.svd(matrix, rank=15)
    monkeypatch.setattr(projection, "_for_sending", lambda sums, _: sums)
    unrounded = bigdmd.svd(matrix, rank=15)
    assert 0 < np.abs(rounded[1] / unrounded[1] - 1).max() < 1e-6
    assert rounded.error == pytest.approx(unrounded.error, rel=1e-4)


def test_values_in_the_noise_are_said_to_be_doubtful():
    noise = np.random.default_rng(0).standard_normal((20_000, 400))
    matrix = with_spectrum(20_000, 400, np.full(5, 1e4)) + noise
    with pytest.warns(bigdmd.BigDMDWarning, match="after the first 5 lie close to what is left out"):
        values = bigdmd.svd(matrix, rank=12)[1]
    assert values[:5] == pytest.approx(np.linalg.svd(matrix, compute_uv=False)[:5], rel=1e-5)


@pytest.mark.parametrize("shape", [(5000, 330), (330, 5000)])
def test_all_directions_of_single_precision_data(shape):
    matrix = with_spectrum(*shape, np.logspace(0, -6, 330), complex_=shape[0] < shape[1])
    matrix = matrix.astype(np.complex64 if shape[0] < shape[1] else np.float32)
    array, reads = counted(matrix, 250)
    left, values, right = (np.asarray(part) for part in bigdmd.svd(array, rank=330))
    assert values == pytest.approx(np.linalg.svd(matrix.astype(left.dtype), compute_uv=False), rel=1e-4)
    long = left if shape[0] > shape[1] else right.T
    assert np.abs(long.conj().T @ long - np.eye(330)).max() < 1e-12
    assert relative(left * values @ right, matrix) < 1e-9 and max(reads.values()) == 2


@pytest.mark.parametrize("center", [False, True])
def test_a_fit_that_keeps_all_directions_reads_twice_and_then_stands_alone(center):
    matrix = Gapless(5000, 330)[:, :] + np.float32(0.001)
    array, reads = counted(matrix, 250)
    options = {"rank": 6, "ridge": 1e-2, "center": center}
    model = bigdmd.fit(bigdmd.Snapshots(array), state_rank=330, **options)
    exact = bigdmd.fit(bigdmd.Snapshots(matrix.astype(float)), state_rank=330, **options)
    assert relative(model.simulate(steps=3).states, exact.simulate(steps=3).states.compute()) < 1e-7
    assert np.abs(model.basis.T @ model.basis - np.eye(6)).max().compute() < 1e-13
    assert (model.report.state_rank, model.report.passes, max(reads.values())) == (330, 2, 2)


@pytest.mark.parametrize("size", [1e-200, 1, 1e200])
@pytest.mark.parametrize(("tolerance", "weakest"), [(1e-7, 1e-6), (1e-13, 1e-12)])
def test_left_vectors_are_as_fine_as_the_tolerance(size, tolerance, weakest):
    generator, true = np.random.default_rng(0), np.geomspace(1, weakest, 399)
    left, right = (np.linalg.qr(generator.standard_normal((rows, 399))).Q for rows in (400, 399))
    vectors, values = all_left_vectors(size * left * true @ right, tolerance)
    assert values / size == pytest.approx(true, rel=1e-3, abs=0)
    assert np.allclose(vectors.T @ vectors, np.eye(400))
    assert np.abs(np.sum(vectors[:, :399] * left, axis=0)).min() > 0.999


def test_a_rank_lets_a_fit_keep_fewer_directions_unless_told():
    data = bigdmd.Snapshots(Gapless(9000, 400)[:, :])
    with pytest.warns(bigdmd.BigDMDWarning, match="leaves out"):
        lean, told = (bigdmd.fit(data, rank=10, ridge=1e-3, state_rank=count) for count in (None, 120))
    assert 10 < lean.report.state_rank < 60 and told.report.state_rank == 120
    assert lean.score(data, horizon=1) == pytest.approx(told.score(data, horizon=1), rel=1e-3)
    assert bigdmd.fit(data, rank=10, lift_rank=90).report.lift_rank == 90
    assert bigdmd.plan(data, rank=10).passes == (1, 2) and lean.report.passes == 2


def test_a_rerun_with_other_strips_does_not_mix_the_two(tmp_path, monkeypatch):
    truth = Gapless(9000, 400)
    truth.write_store(tmp_path / "data.zarr")
    data, prepare = bigdmd.open_snapshots(tmp_path / "data.zarr"), one_read.prepare
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(two_reads, "_decompose", lambda *_: 1 / 0)
        bigdmd.compress(data, 15, scratch=tmp_path)

    def in_other_strips(*arguments):
        matrix, earlier = prepare(*arguments)
        return matrix, dataclasses.replace(earlier, bands=[[0, 1000, 4500], [4500, 9000]])

    monkeypatch.setattr(one_read, "prepare", in_other_strips)
    basis = expansion_of(bigdmd.compress(data, 15, scratch=tmp_path)).vectors.load()
    assert np.abs(basis.T @ basis - np.eye(15)).max() < 1e-12


@pytest.mark.parametrize("stage", ["_choose_directions", "_decompose"])
def test_a_rerun_goes_on_from_the_finished_read(tmp_path, monkeypatch, stage):
    Gapless(9000, 400).write_store(tmp_path / "data.zarr")
    data, reads, decode = bigdmd.open_snapshots(tmp_path / "data.zarr"), [], bigdmd.store.tiles.TileArray._decode
    wanted = bigdmd.compress(data, 15).singular_values
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(two_reads, stage, lambda *_: 1 / 0)
        bigdmd.compress(data, 15, scratch=tmp_path)
    monkeypatch.setattr(bigdmd.store.tiles.TileArray, "_decode", lambda s, *a: reads.append(a[:2]) or decode(s, *a))
    assert bigdmd.compress(data, 15, scratch=tmp_path).singular_values == pytest.approx(wanted, rel=1e-9)
    assert len(reads) == len(set(reads)) and bool(reads) == (stage == "_choose_directions")
