import gc
import os
import tempfile
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

import bigdmd
from bigdmd.cli.main import main
from tests.reference import System

settings.register_profile(
    "quick", derandomize=True, max_examples=40, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")
os.environ["MPLBACKEND"] = "agg"


def pytest_collection_finish():
    """The collector need not walk all the imported libraries again and again."""
    gc.freeze()


@pytest.fixture(scope="session", autouse=True)
def private_temporary_folder(tmp_path_factory):
    """Scratch space of the tests, and of the processes that they start, stays apart from the user's."""
    tempfile.tempdir = os.environ["TMPDIR"] = str(tmp_path_factory.mktemp("temporary"))


@pytest.fixture(scope="session")
def samples():
    if "BIGDMD_SAMPLE_DATA" not in os.environ:
        pytest.skip("BIGDMD_SAMPLE_DATA does not name a folder of public sample files")
    return Path(os.environ["BIGDMD_SAMPLE_DATA"])


@pytest.fixture(scope="session")
def burgers(tmp_path_factory):
    return bigdmd.systems.burgers(tmp_path_factory.mktemp("burgers") / "burgers.zarr")


@pytest.fixture
def arrays():
    """States, inputs and outputs of one run of a small quadratic-bilinear system."""
    return tuple(each[0] for each in System("quadratic-bilinear").trajectories(200))


@pytest.fixture
def data(arrays):
    return bigdmd.Snapshots(*arrays, dt=0.1)


@pytest.fixture
def model(data):
    return bigdmd.fit(data, "quadratic-bilinear", lift_tol=1e-10)


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    """Runs the command line in a temporary folder, checks its exit status, and returns what it printed."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments, status=0):
        capsys.readouterr()
        try:
            found = main([str(argument) for argument in arguments])
        except SystemExit as exit_:
            found = exit_.code
        printed = capsys.readouterr()
        assert found == status, printed.err
        return printed

    return run
