import os
import signal
import subprocess
import sys

import numpy as np
import pytest

import bigdmd
from bigdmd.fitting import coordinates
from bigdmd.fitting.regression import Regression
from bigdmd.linalg.factorisation.tree import Tree
from scripts.measure import checks, crashes
from scripts.measure.processes import wait_until
from scripts.measure.synthetic import Oscillations
from tests.reference import equal, relative


@pytest.mark.parametrize("action", ["ingest", "append", "fit", "save"])
@pytest.mark.slow
def test_sigkill_loses_nothing(tmp_path, action):
    kills, resumed = crashes.survive_kills(action, tmp_path, 3000, 300, (0.15, 0.5))
    assert kills == 4 and (action != "fit" or resumed >= 3)


@pytest.fixture
def interrupted(tmp_path, monkeypatch):
    """Starts a fit and interrupts it after its first pass. Returns how to fit again, and the blocks read since."""
    truth, reads, read = Oscillations(6000, 300, 10), [], Tree._read
    truth.write_store(tmp_path / "data.zarr")

    def fit(**options):
        data = bigdmd.open_snapshots(tmp_path / "data.zarr")
        return bigdmd.fit(data, lift_tol=1e-10, scratch=tmp_path / "scratch", **options)

    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Tree, "decompose", interrupt)
        fit()
    monkeypatch.setattr(Tree, "_read", lambda s, *a: reads.extend([a] * s.name.startswith("states")) or read(s, *a))
    return fit, reads, truth


@pytest.mark.parametrize("options", [{}, {"threads": 1}, {"center": True}])
def test_a_rerun_does_not_repeat_finished_work(interrupted, tmp_path, options):
    fit, reads, truth = interrupted
    assert truth.eigenvalue_error(fit(**options)) < 1e-8 and not reads
    assert not list(tmp_path.glob("scratch/*/*"))


def test_a_fit_resumes_while_an_earlier_model_of_the_same_data_is_alive(interrupted, monkeypatch):
    fit, reads, truth = interrupted
    earlier = fit()
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(Tree, "decompose", lambda *_: 1 / 0)
        fit()
    assert reads
    reads.clear()
    later = fit()
    assert not reads and truth.eigenvalue_error(later) < 1e-8 and equal(earlier.basis, later.basis)


def test_changed_options_are_noticed(interrupted):
    fit, reads, _ = interrupted
    with pytest.warns(bigdmd.BigDMDWarning, match="changed since an unfinished fit"):
        fit(scale=True)
    assert reads


def test_changed_data_are_noticed(interrupted, tmp_path):
    other = Oscillations(6000, 300, 6)
    other.write_store(tmp_path / "data.zarr")
    with pytest.warns(bigdmd.BigDMDWarning, match="changed since an unfinished fit"):
        assert other.eigenvalue_error(interrupted[0]()) < 1e-8


def test_a_basis_outlives_its_model_and_later_fits(tmp_path):
    Oscillations(3000, 100, 4).write_store(tmp_path / "data.zarr")
    data = bigdmd.open_snapshots(tmp_path / "data.zarr")
    bases = [bigdmd.fit(data, lift_tol=1e-10, scratch=tmp_path).basis for _ in range(2)]
    assert equal(bases.pop(), bases[0]) and np.allclose(bases[0].T @ bases[0], np.eye(4))


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.slow
def test_an_interruption_ends_cleanly(tmp_path, how):
    Oscillations(20_000, 1100, 10, noise=0.01).write_store(tmp_path / "data.zarr")
    arguments = ["fit", "data.zarr", "-o", "model.zarr", *map(str, checks.PINNED), "--scratch", "scratch"]
    with subprocess.Popen(
        [sys.executable, "-m", "bigdmd", *arguments],
        cwd=tmp_path,
        stderr=subprocess.PIPE,
        encoding="utf-8",
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a background shell ignores it
    ) as process:
        wait_until(lambda: any(tmp_path.glob("scratch/*/*/states")))
        process.send_signal(how)
        printed = process.communicate()[1]
    assert process.returncode == 130 and "interrupted" in printed and "Traceback" not in printed
    assert sorted(os.listdir(tmp_path)) == ["data.zarr", "scratch"]


@pytest.mark.parametrize("method", ["compressed", "direct"])
def test_a_rerun_on_other_threads_does_not_mix_coordinates(tmp_path, monkeypatch, capsys, method):
    """The rerun finds the same singular vectors with other signs."""
    truth, find, calls = Oscillations(40, 30_000, 10), coordinates.all_left_vectors, []
    truth.write_store(tmp_path / "data.zarr")
    data, options = bigdmd.open_snapshots(tmp_path / "data.zarr"), {"scratch": tmp_path, "method": method}
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(Regression, "solve", lambda *_: 1 / 0)
        bigdmd.fit(data, lift_tol=1e-10, **options)

    def with_other_signs(*arguments):
        calls.append(arguments)
        vectors, values = find(*arguments)
        return vectors * (-1) ** np.arange(len(values)), values

    monkeypatch.setattr(coordinates, "all_left_vectors", with_other_signs)
    model = bigdmd.fit(data, lift_tol=1e-10, threads=1, progress=True, **options)
    assert calls and truth.eigenvalue_error(model) < 1e-8
    assert relative(model.simulate(steps=50).states, truth[:, :51]) < 1e-8
    assert "only its compression is reused" in capsys.readouterr().err


def test_work_of_unknown_origin_is_not_reused(interrupted, tmp_path):
    next(tmp_path.glob("scratch/*/*/fingerprint.json")).unlink()
    fit, reads, _ = interrupted
    fit()
    assert reads
