"""What the fuzzers count as a finding."""

import contextlib

from bigdmd import BigDMDError


@contextlib.contextmanager
def allowing_refusals():
    """Let a reader refuse a bad file. A BigDMDError that only wraps a crash of our own code is raised, as a finding."""
    try:
        yield
    except BigDMDError as error:
        if "bigdmd's reader failed" in str(error):
            raise
