"""What a task is sent of a matrix, how a read is shared out, and the copies that spare a second fetch."""

import collections
import time

import dask.array as da
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bigdmd
from bigdmd import BigDMDError
from bigdmd.fitting.lift import Lifted, Products
from bigdmd.linalg.factorisation import projection, reductions, salvage, strategies, tiling, two_reads
from bigdmd.linalg.factorisation.grid import Grid
from bigdmd.linalg.factorisation.near_copies import Kept
from bigdmd.linalg.matrix import Dense, Elementwise, Product, Selection, join
from bigdmd.linalg.reordering import Reordered
from bigdmd.linalg.stored import Stored, put_tile
from bigdmd.runtime import nearby
from bigdmd.runtime.job import Job
from bigdmd.runtime.scratch import Scratch
from tests.reference import relative

VALUES = np.random.default_rng(0).standard_normal((24, 30))


def in_scratch():
    scratch = Scratch()
    for top in (0, 8, 16):
        for left in (0, 15):
            put_tile(scratch, "x", top, left, VALUES[top : top + 8, left : left + 15])
    return Stored(scratch, "x", [0, 8, 16, 24], [0, 15, 30], float)


STORED = in_scratch()
MATRICES = [
    STORED.T[3:27, 1:],
    join([STORED[:5, :], Dense(VALUES), STORED], 0),
    join([STORED, Dense(VALUES[:, :3]), STORED[:, 20:]], 1),
    Selection(STORED, [slice(1, 9), slice(14, 18), slice(25, 30)]),
    Product(STORED, STORED.T),
    Elementwise(np.multiply, STORED, STORED[:, 3:4]),
    Reordered(STORED, (4, 6), (1, 0), (None, np.array([2, 0, 3, 1]))),
    Lifted(STORED, [Products((0,), 0, 9), Products((5,), 2, 6, 2.0, True), Products((7,), 20, 24)]),
]


def spans_in(size):
    return st.lists(st.integers(0, size), min_size=2, max_size=2, unique=True).map(lambda ends: slice(*sorted(ends)))


@pytest.mark.parametrize("matrix", MATRICES, ids=lambda matrix: type(matrix).__name__)
@given(st.data())
def test_a_part_has_the_values_of_the_whole(matrix, data):
    rows, columns = (data.draw(spans_in(size)) for size in matrix.shape)
    part = matrix.only(rows, columns)
    assert part.shape == matrix.shape and part.read(rows, columns) == pytest.approx(matrix.load()[rows, columns])


def test_a_part_needs_only_its_own_rows_and_gives_no_others():
    assert list(STORED.only(slice(6, 10), slice(15, 20)).needs()) == [("x/0-15", (6, 8)), ("x/8-15", (0, 2))]
    with pytest.raises(IndexError):
        Dense(VALUES).only(slice(6, 10), slice(0, 5)).read(slice(5, 7), slice(0, 5))


class Counting(Dense):
    def __init__(self, array):
        super().__init__(array)
        self.fetched = np.zeros(array.shape, int)

    def read(self, rows, columns):
        self.fetched[rows, columns] += 1
        return super().read(rows, columns)


@given(st.lists(st.tuples(spans_in(24), spans_in(600)), min_size=1, max_size=6))
def test_whatever_is_read_no_value_is_fetched_twice(boxes):
    source = Counting(np.tile(VALUES, 20))
    with Job(local=True) as job:
        kept = Kept(source, job.nearby.new_copies(), keeping=True)
        for box in boxes:
            assert np.array_equal(kept.read(*box), source.array[box])
    assert source.fetched.max() == 1 and not nearby._shelves


def test_a_copy_that_has_gone_is_fetched_again():
    with Job(local=True) as job:
        kept = Kept(Dense(VALUES), job.nearby.new_copies(), keeping=True)
        kept.load()
        nearby._shelves[kept.copies.name].disk.folder.remove()
        assert np.array_equal(kept.load(), VALUES)


def test_a_task_is_sent_to_the_worker_that_has_kept_most_of_it():
    kept = {"a": np.array([[0, 10, 0, 5]]), "b": np.array([[0, 10, 5, 8], [10, 20, 0, 8]]), "c": np.zeros((0, 4), int)}
    assert nearby.holders(kept, [(0, 10, 0, 8), (0, 20, 0, 8), (20, 30, 0, 8)]) == ["a", "b", None]


@pytest.mark.slow
class TestNoisyData:
    @pytest.fixture(autouse=True)
    def as_if_large(self, monkeypatch):
        monkeypatch.setattr(strategies, "_EXACT_WORK", 0)
        monkeypatch.setattr(tiling, "BLOCK_BYTES", 2**21)
        monkeypatch.setattr(salvage, "_WORTH_SECONDS", 0.05)

    @pytest.fixture
    def matrix(self):
        """Its strongest feature is in 5 of 9,000 rows."""
        generator = np.random.default_rng(1)
        matrix = generator.standard_normal((9000, 12)) @ generator.standard_normal((12, 600))
        matrix[4321:4326] += 100 * generator.standard_normal(600)
        return matrix + 0.01 * generator.standard_normal(matrix.shape)

    def slowly(self, matrix):
        fetches = collections.Counter()

        def fetch(block, block_id=None):
            fetches[block_id] += 1
            time.sleep(0.01)
            return block

        return da.from_array(matrix, (500, 100)).map_blocks(fetch, meta=matrix[:0, :0]), fetches

    def check(self, matrix, result):
        left, values, right = (np.asarray(part) for part in result)
        assert values == pytest.approx(np.linalg.svd(matrix, compute_uv=False)[:13], rel=1e-6)
        assert result.error == pytest.approx(relative(left * values @ right, matrix), rel=0.02)

    @pytest.mark.parametrize("panels", [[0, 600], [0, 200, 300, 600]], ids=["in bands", "in panels"])
    def test_slow_storage_is_fetched_once(self, matrix, monkeypatch, panels):
        for module in (two_reads, projection):
            monkeypatch.setattr(module, "plan_grid", lambda _, strips, *__: Grid([0, strips[3], strips[-1]], panels))
        array, fetches = self.slowly(matrix)
        self.check(matrix, bigdmd.svd(array, rank=13))
        assert set(fetches.values()) == {1}

    def test_or_twice_where_the_disk_has_no_room(self, matrix, monkeypatch):
        monkeypatch.setattr(nearby, "_is_in_memory", lambda _: True)
        array, fetches = self.slowly(matrix)
        self.check(matrix, bigdmd.svd(array, rank=13))
        assert max(fetches.values()) == 2

    def test_a_copy_does_not_hide_a_missing_value(self, matrix):
        matrix[8000, 77] = np.nan
        with pytest.raises(BigDMDError, match="nan in row 8000, column 77"):
            bigdmd.svd(self.slowly(matrix)[0], rank=13)


def test_a_tall_triangle_is_made_from_thin_strips():
    values, heights = np.random.default_rng(0).standard_normal((12_000, 200)), []

    def noting(block):
        heights.append(len(block))
        return block

    with Job(local=True) as job:
        found = reductions.triangle(Elementwise(noting, Dense(values)), job, "Factoring")
    assert sum(heights) == len(values) and max(heights) <= 8 * 200
    assert relative(found.T @ found, values.T @ values) < 1e-13
