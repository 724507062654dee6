"""What goes with every task stays small, and a task makes only its own part of a dask graph."""

import pickle

import cloudpickle
import dask
import dask.array as da
import distributed  # noqa: F401  (once it is loaded, graphs are searched for futures)
import numpy as np
import pytest
import xarray as xr
import zarr
from dask.blockwise import Blockwise
from hypothesis import given
from hypothesis import strategies as st

from bigdmd.linalg.arrays.conversion import as_matrix
from bigdmd.linalg.progressions import folded, unfolded
from tests.reference import equal

TERABYTES = {"tall": ((10**8, 2500), (200, 2500)), "wide": ((2_500_000, 100_000), (5000, 100))}
ARRAYS = {
    "zarr": lambda path: zarr.open_array(path / "x"),
    "from_zarr": lambda path: da.from_zarr(path / "x"),
    "xarray": lambda path: (3 * xr.open_zarr(path, consolidated=False).x - 2).data,
}


@pytest.mark.parametrize("way", ARRAYS)
@pytest.mark.parametrize("layout", TERABYTES)
def test_a_terabyte_is_sent_in_a_few_kilobytes(tmp_path, layout, way):
    shape, chunks = TERABYTES[layout]
    zarr.open_group(tmp_path).create_array(
        "x", shape=shape, chunks=chunks, dtype="f4", fill_value=1, dimension_names=("point", "time")
    )
    matrix = as_matrix(ARRAYS[way](tmp_path))
    assert matrix.portable and getattr(matrix, "self_contained", True)
    sent = cloudpickle.dumps(matrix)
    assert len(sent) < 5000
    received = pickle.loads(sent)
    assert all(np.array_equal(received.cuts(axis), matrix.cuts(axis)) for axis in (0, 1))
    assert equal(received[-300:, -150:].load(), np.ones((300, 150)))
    if way != "zarr":
        layers = [*matrix.array.dask.layers.values(), *received.array.dask.layers.values()]
        rules = [layer for layer in layers if isinstance(layer, Blockwise)]
        assert rules and not any(layer.is_materialized() for layer in rules)


def test_tasks_that_dask_has_listed_already_are_not_sent(tmp_path):
    array = da.from_zarr(zarr.create_array(tmp_path, shape=(3000, 4), chunks=(1, 4), dtype="f4")) + 1
    assert len(array.dask.to_dict()) > 6000
    assert len(cloudpickle.dumps(as_matrix(array))) < 5000


@given(st.lists(st.integers(-3, 3) | st.integers(-(2**62) + 1, 2**62 - 1)))
def test_any_numbers_unfold_as_they_were(numbers):
    assert unfolded(folded(numbers)).tolist() == numbers


GRAPHS = {
    "uneven chunks": lambda x: x.rechunk(((1, 2) * 50 + (0, 50), 12)),
    "overlap": lambda x: x.map_overlap(lambda block: np.roll(block, 1, 0), depth=1, boundary="periodic"),
    "product": lambda x: x @ da.ones((12, 5), chunks=4),
    "joined blocks": lambda x: da.blockwise(np.fliplr, "ij", x.rechunk({1: -1}), "ij", dtype=float),
    "contraction": lambda x: da.blockwise(lambda a: a.sum(1), "i", x, "ij", concatenate=True, dtype=float)[:, None],
    "delayed argument": lambda x: x.map_blocks(np.add, dask.delayed(float)(2), dtype=float),
    "block positions": lambda x: x.map_blocks(lambda block, block_id=None: block + block_id[0], dtype=float),
    "picked rows": lambda x: x[[5, 150, 3]].cumsum(axis=1) - x.mean(),
    "long tuple": lambda x: x.map_blocks(lambda a, big: a + big[-1] % 7, tuple(range(2**70, 2**70 + 99)), dtype=float),
    "optimised": lambda x: dask.optimize((x + 1).T)[0],
}


@pytest.mark.parametrize("kind", GRAPHS)
def test_a_received_graph_gives_what_dask_does(kind):
    array = GRAPHS[kind](da.from_array(np.random.default_rng(0).random((200, 12)), (2, 4)))
    received, expected = pickle.loads(cloudpickle.dumps(as_matrix(array))), array.compute()
    assert received.portable
    assert np.allclose(received[1:3, :].load(), expected[1:3]) and np.allclose(received.load(), expected)
