import dask.array as da
import numpy as np
import pytest
import zarr
from hypothesis import given
from hypothesis import strategies as st

import bigdmd
from bigdmd.linalg.factorisation import tiling
from tests.reference import equal, relative, with_spectrum

METHODS = ("randomized", "tsqr")


def check(matrix, result, values, accuracy=1e-13):
    left, found, right = (np.asarray(part) for part in result)
    assert found == pytest.approx(values, rel=0, abs=accuracy * values[0])
    for factor in (left, right.conj().T):
        assert np.abs(factor.conj().T @ factor - np.eye(len(found))).max() < 1e-12
    assert result.error == pytest.approx(relative(left * found @ right, matrix), rel=0.1, abs=accuracy)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("shape", [(6000, 400), (400, 6000)])
@pytest.mark.parametrize("complex_", [False, True])
def test_stays_accurate_down_to_a_trillionth(method, shape, complex_):
    values = np.logspace(0, -15, 61)
    matrix = with_spectrum(*shape, values, complex_=complex_)
    result = bigdmd.svd(da.from_array(matrix, chunks=(350, 170)), tol=9e-13, method=method)
    check(matrix, result, values[:49])
    assert result[1] == pytest.approx(values[:49], rel=1e-3)
    assert isinstance(result[0], da.Array)


@st.composite
def raggedly_chunked(draw):
    shape = draw(st.tuples(st.integers(1, 300), st.integers(1, 300)))
    rank = draw(st.integers(1, min(shape)))
    values = np.logspace(0, -6, rank) * 10.0 ** draw(st.integers(-170, 170))
    matrix = with_spectrum(*shape, values, complex_=draw(st.booleans()))
    edges = ([0, *sorted(draw(st.lists(st.integers(0, size), max_size=4))), size] for size in shape)
    return matrix, values, tuple(tuple(map(int, np.diff(each))) for each in edges)


@given(raggedly_chunked(), st.sampled_from(METHODS))
def test_any_shape_scale_and_chunks_give_the_true_factors(case, method):
    matrix, values, chunks = case
    left, found, right = bigdmd.svd(da.from_array(matrix, chunks=chunks), tol=1e-8, method=method)
    assert found / values[0] == pytest.approx(values / values[0], abs=1e-12)
    assert relative(left * (found / values[0]) @ right, matrix / values[0]) < 1e-10


@pytest.mark.parametrize(("chunks", "noise"), [((3000, 1), 0), ((1000, 100), 0), ((1000, 100), 1e-5)])
def test_chunks_too_thick_for_a_strip(monkeypatch, chunks, noise):
    """Columns go through scratch, and large tiles are compressed one by one."""
    monkeypatch.setattr(tiling, "_LARGEST_STRIP", 2**21)
    monkeypatch.setattr(tiling, "BLOCK_BYTES", 2**19)
    values = np.logspace(0, -2, 12)
    matrix = with_spectrum(3000, 500, values) + noise * np.random.default_rng(0).standard_normal((3000, 500))
    result = bigdmd.svd(zarr.array(matrix, chunks=chunks), rank=12)
    check(matrix, result, np.linalg.svd(matrix, compute_uv=False)[:12], 1e-9)


def test_a_fixed_rank_of_a_slowly_decaying_spectrum_is_near_the_best():
    values = 1 / np.arange(1, 501)
    matrix = with_spectrum(2000, 500, values)
    check(matrix, bigdmd.svd(matrix, rank=np.int64(20)), values[:20], 1e-5)


def test_weak_directions_survive_the_iteration():
    values = np.concatenate([np.logspace(0, -12, 25), np.full(275, 1e-13)])
    matrix = with_spectrum(1500, 300, values)
    assert bigdmd.svd(matrix, rank=25)[1] == pytest.approx(values[:25], rel=1e-3)


def test_the_rank_grows_to_what_the_tolerance_needs():
    values = np.logspace(0, -4, 420)
    assert len(bigdmd.svd(with_spectrum(1500, 1300, values), tol=1e-5)[1]) == 420


def test_a_direction_in_one_late_row_is_found():
    matrix = with_spectrum(20_000, 300, np.ones(3))
    matrix[-1] += 1e-9 * np.random.default_rng(1).standard_normal(300)
    assert len(bigdmd.svd(matrix, tol=1e-10)[1]) == 4


def test_an_array_whose_chunks_share_work_is_computed_once():
    matrix, calls = with_spectrum(2000, 40, np.ones(5)), []
    array = da.from_array(matrix, chunks=(20, 40)).map_blocks(lambda b: calls.append(1) or b, meta=matrix[:0, :0])
    found = bigdmd.svd(array - array.mean(axis=0), rank=5)[1]
    assert found == pytest.approx(np.linalg.svd(matrix - matrix.mean(axis=0), compute_uv=False)[:5])
    assert len(calls) == 100


def test_single_precision_stops_at_its_rounding():
    assert len(bigdmd.svd(with_spectrum(3000, 400, np.ones(7)).astype("f4"))[1]) == 7


def test_a_zero_matrix_has_no_values():
    left, values, right = bigdmd.svd(np.zeros((500, 300)))
    assert (left.shape, values.shape, right.shape) == ((500, 0), (0,), (0, 300))


def test_the_same_seed_gives_the_same_bits():
    matrix = with_spectrum(3000, 400, np.logspace(0, -8, 30))
    assert equal(bigdmd.svd(matrix)[0], bigdmd.svd(matrix)[0])


@pytest.mark.parametrize(
    ("matrix", "arguments", "message"),
    [
        (np.ones(3), {}, "rows and columns"),
        (np.array([[1, 2], [3, np.inf]]), {}, "inf in row 1, column 1"),
        (np.eye(3), {"tol": 1e-3, "rank": 2}, "not both"),
        (np.eye(3), {"rank": 2.0}, "whole number"),
        (np.eye(3), {"method": "qr"}, "'randomized', 'tsqr'"),
        (da.ones((10**6, 10**5), chunks=(1000, 10**5)), {"method": "tsqr", "memory": "8GB"}, r"needs [\d.]+ [GT]B"),
    ],
)
def test_mistakes_are_named(matrix, arguments, message):
    with pytest.raises(bigdmd.BigDMDError, match=message):
        bigdmd.svd(matrix, **arguments)
