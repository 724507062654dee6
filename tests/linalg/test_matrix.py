import dask.array as da
import numpy as np
import pytest
import zarr
from hypothesis import given
from hypothesis import strategies as st

from bigdmd.formats import numpy_files, raw
from bigdmd.linalg.arrays import conversion, fields
from bigdmd.linalg.matrix import Dense, Selection, join
from tests.reference import equal


def span_within(size):
    return st.tuples(st.integers(0, size - 1), st.integers(1, size)).map(
        lambda pair: slice(pair[0], min(size, pair[0] + pair[1]))
    )


@pytest.mark.parametrize("kind", ["numpy", "dask", "zarr", "mapped", "file", "fortran file"])
@given(st.data())
def test_any_rectangle_of_a_flattened_field(tmp_path, monkeypatch, kind, drawn):
    monkeypatch.setattr(fields, "_PIECE_BYTES", 64)
    monkeypatch.setattr(raw, "_GAP_BYTES", 16)
    shape = drawn.draw(st.lists(st.integers(1, 5), min_size=1, max_size=4))
    chunks = tuple(drawn.draw(st.integers(1, size)) for size in shape)
    axis = drawn.draw(st.integers(0, len(shape) - 1))
    field = np.arange(np.prod(shape), dtype=">f8" if kind == "file" else float).reshape(shape)
    np.save(path := tmp_path / "field.npy", np.asfortranarray(field) if kind == "fortran file" else field)
    source = {
        "numpy": lambda: field,
        "dask": lambda: da.from_array(field, chunks=chunks),
        "zarr": lambda: zarr.array(field, chunks=chunks),
        "mapped": lambda: np.load(path, mmap_mode="r"),
    }.get(kind, lambda: numpy_files.read_npy(str(path), None).entries["states"].array)()
    wanted = np.moveaxis(field, axis, -1).reshape(-1, shape[axis])
    rows, columns = (drawn.draw(span_within(size)) for size in wanted.shape)
    assert equal(conversion.as_matrix(source, axis).read(rows, columns), wanted[rows, columns])


@given(span_within(6), span_within(9))
def test_joins_selections_and_transposes_compose(rows, columns):
    whole = np.arange(120.0).reshape(6, 20)
    matrix = join([Dense(whole[:, :7]), join([Dense(whole[:2, 7:]), Dense(whole[2:, 7:].T).T], 0)], 1)
    picked = Selection(matrix, [slice(0, 3), slice(4, 8), slice(15, 17)])
    assert equal(picked[rows, columns].load(), whole[:, np.r_[0:3, 4:8, 15:17]][rows, columns])
