"""Where the first snapshot is searched for missing points."""

import dask.array as da
import numpy as np
import pytest

from bigdmd import Snapshots
from bigdmd.data.snapshots import record_of
from bigdmd.runtime import cluster


def test_a_client_of_false_keeps_the_search_off_the_current_cluster(monkeypatch):
    monkeypatch.setattr(cluster, "current_client", lambda: pytest.fail("it asked for the current client"))
    states = da.ma.masked_invalid(da.from_array(np.array([[1, 2], [np.nan, np.nan], [3, 4]]), 2))
    assert record_of(Snapshots(states), client=False).layout.missing.tolist() == [False, True, False]
