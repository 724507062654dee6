import threading

from bigdmd.runtime.progress import counting


def test_a_bar_leaves_no_thread_behind():
    before = set(threading.enumerate())
    with counting("Reading", 1, shown=True) as advance:
        advance()
    assert set(threading.enumerate()) <= before
