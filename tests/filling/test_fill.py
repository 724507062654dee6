"""`fill=True`, as users meet it."""

import signal
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr
import zarr

import bigdmd
from bigdmd import BigDMDError, BigDMDWarning, Snapshots
from bigdmd.data.snapshots import record_of
from bigdmd.filling import stage, strips
from scripts.measure import holes as measure
from scripts.measure.processes import ROOT
from tests.reference import System, relative
from tests.runtime.apart import cluster_apart

pytestmark = pytest.mark.filterwarnings("ignore::bigdmd.BigDMDWarning")
TALL, WIDE = (300, 160), (120, 400)
PINNED = {"rank": 10, "ridge": 0}


def punched(states, pattern="scattered"):
    holes = measure.PATTERNS[pattern](states.shape, np.random.default_rng(1))
    return np.where(holes, np.nan, states), holes


def record_filled(data):
    return stage.filled_apart(record_of(data), {})


@pytest.fixture(scope="module")
def waves():
    """Without noise, and with a fifth of them missing."""
    clean = measure.waves((150, 100))[0]
    return clean, punched(clean)[0]


@pytest.fixture(scope="module")
def fitted(waves):
    with pytest.warns(BigDMDWarning, match="Holes in the states were filled: .* on withheld values"):
        return bigdmd.fit(Snapshots(waves[1]), fill=True, **PINNED)


@pytest.fixture
def small_strips(monkeypatch):
    """Small data are then cut and sampled as large ones are."""
    for name, value in (("BLOCK_BYTES", 2**17), ("_VALUES_OF_ROWS", 2**13), ("_VALUES_OF_SNAPSHOTS", 2**13)):
        monkeypatch.setattr(strips, name, value)
    monkeypatch.setattr(stage, "_SAMPLE_VALUES", 2**15)


@pytest.mark.parametrize(
    ("shape", "pattern"),
    [(TALL, "scattered"), (TALL, "whole snapshots"), (WIDE, "blocks"), (WIDE, "whole snapshots")],
)
def test_noisy_waves_are_filled_to_under_their_noise_and_the_error_is_reported(small_strips, shape, pattern):
    clean, noisy = measure.waves(shape)
    states, holes = punched(noisy, pattern)
    source = states.copy()
    filled, facts = measure.filled(states)
    assert np.array_equal(states, source, equal_nan=True) and np.array_equal(filled[~holes], noisy[~holes])
    assert measure.error_in(holes, filled, clean) < 0.02
    assert facts["values"] == holes.sum()
    assert facts["error"] == pytest.approx(measure.error_in(holes, filled, noisy), rel=0.4)


@pytest.mark.parametrize("shape", [(100, 600), (500, 200)])
@pytest.mark.parametrize("pattern", ["late", "slow"])
def test_a_ring_down_is_filled_exactly_where_half_the_sensors_are_late_or_slow(shape, pattern):
    """The means of their known values are then far from those of the whole rows."""
    x, t = np.linspace(0, 1, shape[0])[:, None], np.arange(shape[1])
    states = 5 * x**2 + np.exp(-20 * t / len(t)) * (np.sin(6 * x - 0.9 * t) + np.cos(11 * x + 0.4 * t))
    holes = np.zeros(shape, bool)
    holes[::2] = t < len(t) / 10 if pattern == "late" else t % 4 > 0
    filled = record_filled(Snapshots(np.where(holes, np.nan, states)))
    np.testing.assert_allclose(filled.states.load(), states, atol=1e-3)
    assert filled.filled["states"]["method"].startswith("a fit to 4 vectors")


def test_smooth_rows_that_share_nothing_are_filled_along_time():
    random = np.random.default_rng(0)
    states = np.sin(np.outer(random.uniform(0.1, 0.9, 6), np.arange(300)) + random.uniform(0, 6, (6, 1)))
    states = states * np.geomspace(1e-4, 1e4, 6)[:, None] + 7
    with_holes, holes = punched(states)
    filled = measure.filled(with_holes)[0]
    assert all(measure.error_in(holes[[row]], filled[[row]], states[[row]]) < 1e-4 for row in range(6))


def test_one_small_hole_in_many_rows_is_found_and_tested(small_strips):
    clean = measure.waves((2000, 60))[0]
    states = clean.copy()
    states[1234, 20:24] = np.nan
    filled, facts = measure.filled(states)
    assert facts["values"] == 4 and facts["error"] < 1e-3 and np.allclose(filled, clean, atol=1e-2)


@pytest.mark.parametrize("dtype", ["f4", "c16"])
def test_the_type_of_the_values_stays(dtype):
    phases = np.random.default_rng(0).standard_normal((80, 2)) @ np.exp(1j * np.outer([0.7, 2.0], np.arange(50)))
    states = (phases if dtype == "c16" else phases.real).astype(dtype)
    filled = measure.filled(punched(states)[0])[0]
    assert filled.dtype == dtype and relative(filled, states) < 1e-4


def test_trajectories_are_not_interpolated_across_their_ends():
    runs = [np.full((1, 6), level) for level in (1.0, 5.0)]
    runs[0][0, -1] = runs[1][0, 0] = np.nan
    assert np.allclose(record_filled(Snapshots(runs)).states.load(), np.repeat([1, 5], 6))


def test_pairs_are_filled_from_the_vectors_alone(waves):
    record = record_filled(Snapshots.from_pairs(waves[1][:, :50], waves[1][:, 1:51]))
    assert relative(record.states.load(), np.hstack([waves[0][:, :50], waves[0][:, 1:51]])) < 1e-3


def test_data_without_holes_give_the_same_model(data, model):
    same = bigdmd.fit(data, "quadratic-bilinear", lift_tol=1e-10, fill=True)
    assert same.report.filled == {} and model.report.filled is None and repr(same) == repr(model)
    assert np.array_equal(same.Q, model.Q) and np.array_equal(same.C, model.C)


def test_the_model_has_the_frequencies_and_keeps_the_error(fitted, tmp_path):
    assert np.abs(measure.PERIODS[:, None] * fitted.frequencies - 1).min(axis=1).max() < 1e-5
    assert fitted.report.state_rank == 10  # the fill's own error is not taken for noise
    fitted.save(tmp_path / "model.zarr")
    loaded = bigdmd.load_model(tmp_path / "model.zarr")
    assert loaded.report.filled == fitted.report.filled and "filled states" in repr(loaded)


def test_a_compression_keeps_the_error_and_fills_what_is_added(waves, tmp_path):
    first, second = waves[1][:, :60], waves[1][:, 60:]
    Snapshots(first).to_zarr(tmp_path / "data.zarr", holes=True)
    bigdmd.compress(bigdmd.open_snapshots(tmp_path / "data.zarr"), fill=True).save(tmp_path / "small.zarr")
    loaded = bigdmd.load_compression(tmp_path / "small.zarr")
    assert f"{np.isnan(first).sum():,} values" in repr(loaded)
    Snapshots(second).to_zarr(tmp_path / "data.zarr", append=True, continues=True, holes=True)
    for grown in (loaded.append(Snapshots(second)), loaded.update(bigdmd.open_snapshots(tmp_path / "data.zarr"))):
        facts = bigdmd.fit(grown, **PINNED).report.filled["states"]
        assert (facts["values"], facts["share"]) == pytest.approx((np.isnan(waves[1]).sum(), np.isnan(waves[1]).mean()))


@pytest.mark.parametrize("first", [slice(0, 30), slice(None)], ids=["a part", "all"])
def test_only_points_that_are_always_missing_are_masked(waves, first):
    states = waves[0].copy()
    states[first, 0] = states[[5, 100]] = np.nan
    data = Snapshots(xr.DataArray(states, dims=("x", "time")))
    model = bigdmd.fit(data, fill=True, validation=data, **PINNED)
    run = np.asarray(model.simulate().states)
    assert np.flatnonzero(np.isnan(run).any(axis=1)).tolist() == [5, 100]
    assert np.nanmax(np.abs(run - waves[0])) < 1e-2 and model.report.validation_error < 1e-3
    assert np.nanmax(np.abs(np.asarray(model.forecast(data, 0).states)[:, 0] - waves[0][:, -1])) < 1e-2
    with pytest.raises(BigDMDError, match="NaN in row 0.*fill=True"):
        bigdmd.fit(data, **PINNED)


def test_outputs_are_filled_and_inputs_are_not():
    times = np.arange(120)
    states, outputs = np.array([np.cos(0.5 * times), np.sin(0.5 * times)]), 3 + np.cos(0.5 * times[:-1])
    holed = np.where(np.isin(times[:-1], [0, 40, 41, 118]), np.nan, outputs)
    record = record_filled(Snapshots([states] * 2, outputs=[holed] * 2))
    assert list(record.filled) == ["outputs"]
    assert np.allclose(record.outputs.load()[0], [*outputs, 0] * 2, atol=1e-4)
    with pytest.raises(BigDMDError, match="inputs hold NaN .* does not invent inputs"):
        bigdmd.fit(Snapshots(states, inputs=holed), fill=True)


def test_what_cannot_be_filled_is_refused(waves):
    states = waves[1].copy()
    states[7, 9] = np.inf
    with pytest.raises(BigDMDError, match="infinity in row 7, snapshot 9. That is not a missing value"):
        bigdmd.compress(Snapshots(states), fill=True)
    with pytest.raises(BigDMDError, match="Every value of the states is missing"):
        bigdmd.fit(Snapshots(np.full((3, 20), np.nan)), fill=True)
    with pytest.raises(BigDMDError, match="fill must be True or False"):
        bigdmd.compress(Snapshots(states), fill="linear")


def test_a_fill_that_cannot_be_trusted_says_so():
    states = np.sin(0.3 * np.arange(200))[None]
    runs = [states[:, :10]] * 20 + [np.full((1, 200), np.nan)]
    with pytest.warns(BigDMDWarning, match="worse deep in the longest gaps"):
        bigdmd.compress(Snapshots(runs), fill=True)
    noise = punched(np.random.default_rng(0).standard_normal((70, 40)))[0]
    with pytest.warns(BigDMDWarning, match="say little about the missing ones"):
        bigdmd.compress(Snapshots(noise), fill=True)


def test_constants_stay_constant_and_a_few_values_get_straight_lines():
    assert np.allclose(measure.filled(punched(np.full((6, 40), 0.1))[0])[0], 0.1)
    assert np.allclose(measure.filled(np.array([[1, np.nan, 3, 10]]))[0], [1, 2, 3, 10])


def test_one_long_gap_among_short_ones_shows_in_the_error():
    random = np.random.default_rng(0)
    clean = np.cumsum(random.standard_normal((100, 400)), axis=1)
    holes = random.random(clean.shape) < 0.1
    holes[:, 200:260] = True
    filled, facts = measure.filled(np.where(holes, np.nan, clean))
    assert facts["error"] == pytest.approx(measure.error_in(holes, filled, clean), rel=0.5)


def test_scores_count_only_known_values_and_forecasts_fill_their_start(waves, fitted):
    clean, states = waves
    noisy = measure.waves(clean.shape, noise=0.1)[1]
    data, known = Snapshots(np.where(np.isnan(states), np.nan, noisy)), ~np.isnan(states)
    start = record_filled(data).states[:, :1].load()
    run = np.asarray(fitted.simulate(x0=start[:, 0]).states)
    assert fitted.score(data) == pytest.approx(relative(run[known], noisy[known]), rel=1e-6)
    assert relative(np.asarray(fitted.forecast(Snapshots(states[:, :80]), 20).states), clean[:, 79:]) < 1e-3
    plain = bigdmd.fit(Snapshots(clean), **PINNED)
    with pytest.raises(BigDMDError, match="fill=True"):
        plain.score(Snapshots(states))
    assert plain.score(Snapshots(states), 5, fill=True) < 1e-3


def test_a_store_takes_holes_only_when_told_and_a_lost_chunk_is_none(waves, tmp_path):
    path = tmp_path / "data.zarr"
    with pytest.raises(BigDMDError, match="holes=True"):
        Snapshots(waves[1]).to_zarr(path)
    with bigdmd.SnapshotWriter(path, holes=True) as writer:
        for first in (0, 50):
            writer.append(xr.DataArray(waves[1][:, first : first + 50], dims=("x", "time")))
    assert np.array_equal(np.asarray(bigdmd.open_snapshots(path).states), waves[1], equal_nan=True)
    (path / "states/c/0/0").unlink()
    with pytest.raises(BigDMDError, match="chunk .* is missing"):
        bigdmd.compress(bigdmd.open_snapshots(path), fill=True)


def test_a_chunk_that_a_plain_zarr_array_lacks_is_named(waves, tmp_path):
    path = tmp_path / "plain.zarr"
    zarr.create_array(path, shape=(150, 100), chunks=(50, 10), dtype=float, fill_value=np.nan)[:] = waves[0]
    (path / "c/1/4").unlink()
    with pytest.warns(BigDMDWarning, match="lacks 1 of its chunks, such as c/1/4"):
        bigdmd.compress(bigdmd.open_snapshots(path), fill=True)
    with pytest.warns(BigDMDWarning, match="lacks 1 of its chunks, such as c/1/4"):
        bigdmd.open_snapshots(path).to_zarr(tmp_path / "data.zarr", holes=True)


def test_the_filled_copy_goes_when_the_fit_ends(waves, tmp_path):
    model = bigdmd.fit(Snapshots(waves[1]), fill=True, scratch=tmp_path, **PINNED)
    assert list(tmp_path.glob("*/*")) and not list(tmp_path.glob("**/filling/*"))
    assert relative(np.asarray(model.simulate().states), waves[0]) < 1e-3


# Fits in several strips, and is killed as soon as it has called the function that it is told.
KILLED_FIT = """
import os, signal, sys
import bigdmd
from bigdmd.filling import strips

def call_and_die(*arguments):
    function(*arguments)
    os.kill(os.getpid(), signal.SIGKILL)

owner = strips if hasattr(strips, sys.argv[1]) else strips.Strips
function = getattr(owner, sys.argv[1])
setattr(owner, sys.argv[1], call_and_die)
strips.BLOCK_BYTES, strips._VALUES_OF_ROWS = 2**17, 2**13
bigdmd.fit(bigdmd.open_snapshots(sys.argv[2]), fill=True, scratch=sys.argv[3], threads=1, rank=10, ridge=0)
"""


@pytest.mark.slow
@pytest.mark.parametrize(("last_call", "fills_again"), [("put_tile", True), ("with_filled", False)])
def test_a_fill_that_was_killed_is_resumed(last_call, fills_again, tmp_path, monkeypatch):
    """Killed after its first strip it fills again, and after its last it does not."""
    clean = measure.waves((400, 100))[0]
    store, scratch = tmp_path / "data.zarr", tmp_path / "scratch"
    Snapshots(punched(clean)[0]).to_zarr(store, holes=True)
    killed = subprocess.run([sys.executable, "-c", KILLED_FIT, last_call, store, scratch], cwd=ROOT)
    assert killed.returncode == -signal.SIGKILL and list(scratch.glob("**/filling/states/filled*"))

    surveys, survey = [], strips.Strips.survey
    monkeypatch.setattr(strips.Strips, "survey", lambda *arguments: surveys.append(1) or survey(*arguments))
    monkeypatch.setattr(strips, "BLOCK_BYTES", 2**17)
    monkeypatch.setattr(strips, "_VALUES_OF_ROWS", 2**13)
    with pytest.warns(BigDMDWarning, match="Holes in the states were filled"):
        model = bigdmd.fit(bigdmd.open_snapshots(store), fill=True, scratch=scratch, threads=1, **PINNED)
    assert bool(surveys) == fills_again
    assert model.report.filled["states"]["values"] == punched(clean)[1].sum()
    assert relative(np.asarray(model.simulate().states), clean) < 1e-3
    assert not list(scratch.glob("**/filling/*"))


@pytest.mark.slow
def test_workers_that_share_no_disk_fill_as_threads_do(tmp_path):
    (x,), (u,), (y,) = System("linear").trajectories(120)
    states = punched(np.random.default_rng(0).standard_normal((400, len(x))) @ x)[0]
    y[0, 30] = states[17] = np.nan
    Snapshots(states, u, y).to_zarr(tmp_path / "data.zarr", holes=True)
    data, options = bigdmd.open_snapshots(tmp_path / "data.zarr"), {"rank": 4, "ridge": 0, "fill": True}
    (tmp_path / "hosts").mkdir()
    with cluster_apart(tmp_path / "hosts", 1) as hosts:
        model = bigdmd.fit(data, client=hosts.client, **options)
    threaded = bigdmd.fit(data, client=False, **options)
    assert relative(model.simulate(u).outputs, threaded.simulate(u).outputs) < 1e-5


@pytest.mark.slow
def test_the_commands_go_from_a_table_with_blanks_to_a_forecast(command, tmp_path):
    times = np.arange(150)
    cells = ["" if time in (0, 60, 61, 148) else f"{np.sin(0.4 * time):.12f}" for time in times]
    (tmp_path / "log.csv").write_text(
        "t,x\n" + "".join(f"{t},{cell}\n" for t, cell in zip(times, cells, strict=True)), encoding="utf-8"
    )
    assert "--fill" in command("fit", "log.csv", "-o", "model.zarr", status=2).err
    command("ingest", "log.csv", "-o", "data.zarr", "--holes")
    assert "4 values" in command("compress", "data.zarr", "-o", "small.zarr", "--fill").out
    assert "4 values" in command("spectrum", "log.csv", "-o", "spectrum.csv", "--fill").err
    assert "4 values" in command("fit", "log.csv", "-o", "model.zarr", "--fill", "--delays", 1, "--ridge", 0).out
    command("forecast", "model.zarr", "--data", "log.csv", "--steps", 5, "-o", "next.csv")
    command("report", "model.zarr", "--data", "log.csv", "-o", "report.html")
    forecast = np.genfromtxt(tmp_path / "next.csv", delimiter=",", names=True, encoding="utf-8")
    assert np.allclose(forecast["x"], np.sin(0.4 * np.arange(149, 155)), atol=1e-3)


@pytest.mark.parametrize("seed", range(4))
def test_a_few_short_signals_of_which_only_some_have_holes(seed):
    random = np.random.default_rng(seed)
    clean = np.sin(np.outer(random.uniform(0.6, 0.9, 60), np.arange(50)) + random.uniform(0, 6, (60, 1)))
    holes = random.random(clean.shape) < 0.1
    holes[::2] = False
    noisy = clean + 0.05 * random.standard_normal(clean.shape)
    filled = record_filled(Snapshots(np.where(holes, np.nan, noisy))).states.load()
    assert relative(filled[holes], clean[holes]) < 0.2
