"""Tasks as the bytes that go to a cluster."""

import pickle

import numpy as np
import pytest

from bigdmd.runtime.dispatch import Dispatch
from bigdmd.runtime.graphs import Stage
from bigdmd.runtime.packing import Packer, unpack

VALUES = np.random.default_rng(0).standard_normal((300, 200))


def test_a_graph_carries_an_array_once_however_many_tasks_have_it():
    stage = Stage("Adding", sum, [(number, VALUES.copy()) for number in range(10)])
    tasks = Dispatch(stage, print, None, dict).graph.tasks
    assert VALUES.nbytes < len(pickle.dumps(tasks)) < 1.1 * VALUES.nbytes


@pytest.mark.parametrize("array", [VALUES, VALUES.T, VALUES[::2, 5:], VALUES[:0], VALUES.view(complex)])
def test_arrays_that_were_sent_as_one_arrive_as_their_own(array):
    first, second = unpack(Packer(None).pack([array, array.copy("K")]).content, None)
    assert np.array_equal(first, array) and first.dtype == array.dtype
    first[...] = 0
    assert np.array_equal(second, array)
