"""The fuzzers must tell a refused file from a reader that crashed, though both end in a BigDMDError."""

import pytest

from bigdmd import BigDMDError
from bigdmd.formats.faults import explaining_read_errors
from bigdmd.linalg.matrix import length
from scripts.fuzzing import allowing_refusals


def test_only_a_crash_of_our_own_code_is_a_finding(tmp_path):
    with allowing_refusals(), explaining_read_errors(tmp_path / "table.txt", "a table"):
        raise EOFError
    with pytest.raises(BigDMDError), allowing_refusals(), explaining_read_errors(tmp_path / "table.txt", "a table"):
        length(None)
