"""Where the first snapshot is searched for missing points."""

import dask.array as da
import numpy as np
import pytest

from bigdmd.data.assembly import _missing_in_first_column
from bigdmd.linalg.arrays.conversion import as_matrix
from bigdmd.runtime import cluster


def test_a_client_of_false_keeps_the_search_off_the_current_cluster(monkeypatch):
    monkeypatch.setattr(cluster, "current_client", lambda: pytest.fail("it asked for the current client"))
    block = as_matrix(da.from_array(np.array([[1, 2], [np.nan, np.nan], [3, 4]]), 2))
    assert _missing_in_first_column(block, False).tolist() == [False, True, False]
