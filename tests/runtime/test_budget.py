"""The claims on memory that a worker's tasks make, and lend while they wait for other tasks."""

import threading

import pytest

from bigdmd.runtime.worker import _Budget


def test_a_task_that_waits_lends_its_claim_and_has_it_again_afterwards():
    budget, ran = _Budget(), threading.Event()

    def other_task():
        with budget.claiming(60, 100):
            ran.set()

    other = threading.Thread(target=other_task, daemon=True)
    with budget.claiming(100, 100):
        other.start()
        with pytest.raises(ZeroDivisionError), budget.lending(), budget.lending():
            assert ran.wait(60)
            raise ZeroDivisionError
        other.join()
        assert budget.claimed == 100
    assert budget.claimed == 0
