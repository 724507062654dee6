import functools
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from dask.utils import key_split
from distributed import get_task_stream

import bigdmd
from bigdmd import BigDMDError, BigDMDWarning, Snapshots
from bigdmd.linalg.factorisation import projection, strategies, two_reads
from bigdmd.linalg.factorisation.grid import Grid
from bigdmd.runtime.held import HeldScratch
from bigdmd.runtime.job import Job
from bigdmd.runtime.scratch import Need
from bigdmd.selection import one_worker
from bigdmd.selection.scoring import scorer
from bigdmd.store.tiles import TileArray
from scripts.measure import graphs
from scripts.measure.processes import wait_until
from scripts.measure.synthetic import Gapless, Oscillations
from tests.reference import System, relative
from tests.runtime.apart import cluster_apart
from tests.selection.test_sweeps import stepped

pytestmark = pytest.mark.slow

NOISY = {"rank": 10, "ridge": 1e-3, "state_rank": 40, "center": True}
CLEAN = {"lift_tol": 1e-10}


@pytest.fixture(scope="module")
def stores(tmp_path_factory):
    """Every host reads these, as it would an object store."""
    folder = tmp_path_factory.mktemp("stores")
    Gapless(10_000, 1100).write_store(folder / "noisy.zarr")
    Oscillations(20_000, 400, 20).write_store(folder / "clean.zarr")
    (x,), (u,), (y,) = System("quadratic-bilinear").trajectories(3000)
    Snapshots(np.random.default_rng(0).standard_normal((300, 4)) @ x, u, y).to_zarr(folder / "driven.zarr")
    return {name: bigdmd.open_snapshots(folder / f"{name}.zarr") for name in ("noisy", "clean", "driven")}


@pytest.fixture(scope="module")
def apart(tmp_path_factory):
    with cluster_apart(tmp_path_factory.mktemp("apart"), 3) as hosts:
        yield hosts


def run_of(model):
    inputs = {"inputs": np.full((model.B.shape[1], 20), 0.1)} if model.B is not None else {"steps": 20}
    return model.simulate(**inputs).states.compute(scheduler="synchronous")


@functools.cache
def run_on_threads(data, **options):
    return run_of(bigdmd.fit(data, client=False, **options))


def assert_as_on_threads(model, data, options):
    assert relative(run_of(model), run_on_threads(data, **options)) < 1e-5


@pytest.fixture
def stages(monkeypatch):
    """The labels of the stages that go to a cluster, each with whether dask held the scratch."""
    seen, on_cluster = [], Job._on_cluster

    def noting(job, stage, *arguments):
        seen.append((stage.label, job.held is not None))
        return on_cluster(job, stage, *arguments)

    monkeypatch.setattr(Job, "_on_cluster", noting)
    return seen


@pytest.fixture
def led_by_the_client(monkeypatch):
    """As for a compression that is too large for one worker to finish the fit."""
    monkeypatch.setattr(one_worker, "_MOST_BYTES", 0)


class TestASmallCompression:
    def test_only_the_model_comes_to_the_client(self, apart, stores, stages, monkeypatch):
        monkeypatch.setattr(HeldScratch, "_fetch", lambda _, names: pytest.fail(f"the client fetched {names}"))
        options = {"structure": "quadratic-bilinear", "rank": 4}
        model = bigdmd.fit(stores["driven"], client=apart.client, **options)
        assert stages[-1] == ("Finding the model", True) and model.report.passes == 1
        assert_as_on_threads(model, stores["driven"], options)
        wait_until(lambda: not apart.files_left(), 30)

    def test_the_model_has_its_coordinates_and_the_client_its_warnings(self, apart, stores, stages):
        times = np.arange(3001) + 0.01 * np.random.default_rng(0).standard_normal(3001)
        field = xr.DataArray(stores["driven"].states, {"x": np.linspace(0, 1, 300), "time": times}, name="speed")
        data, options = Snapshots(field), {"rank": 5, "ridge": 1e-6, "weights": da.full(300, 2.0)}
        with pytest.warns(BigDMDWarning) as caught:
            model = bigdmd.fit(data, client=apart.client, **options)
        on_threads = bigdmd.fit(data, client=False, **options)
        assert stages[-1][0] == "Finding the model"
        assert [str(each.message) for each in caught] == model.report.warnings == on_threads.report.warnings
        assert model.report.resampling_error == pytest.approx(on_threads.report.resampling_error)
        found, wanted = (each.simulate(steps=5).to_xarray().compute(scheduler="sync") for each in (model, on_threads))
        xr.testing.assert_allclose(found, wanted)

    def test_the_worker_shares_out_the_scoring_though_it_has_claimed_all_its_memory(self, apart, stores):
        def repaying_from(work):
            earlier = scorer._WORTH_A_CLUSTER, scorer._WORTH_THREADS
            scorer._WORTH_A_CLUSTER, scorer._WORTH_THREADS = work
            return earlier

        usual = apart.client.run(repaying_from, (0, 0)).popitem()[1]
        try:
            with get_task_stream(apart.client) as stream:
                model = bigdmd.fit(stores["driven"], rank=4, client=apart.client)
        finally:
            apart.client.run(repaying_from, usual)
        assert len({each["worker"] for each in stream.data if "scoring" in key_split(each["key"])}) > 1
        assert_as_on_threads(model, stores["driven"], {"rank": 4})

    def test_the_client_leads_if_the_worker_has_too_little_memory(self, apart, stores, stages, monkeypatch):
        def under_a_tiny_ceiling(finish, problem, outline, _, *more):
            return finish_here(finish, problem, outline, 1, *more)

        finish_here = one_worker._finish_here
        monkeypatch.setattr(one_worker, "_finish_here", under_a_tiny_ceiling)
        model = bigdmd.fit(stores["clean"], client=apart.client, **CLEAN)
        assert {"Finding the model", "Preparing Ω"} <= {label for label, _ in stages}
        assert_as_on_threads(model, stores["clean"], CLEAN)

    def test_a_worker_lost_while_it_leads_is_replaced(self, apart, stores, stages):
        def leader():
            busy = apart.client.processing().items()
            return next((worker for worker, keys in busy if any("finding-the-model" in str(key) for key in keys)), None)

        options = {"structure": "quadratic-bilinear", "rank": 4}
        with ThreadPoolExecutor(1) as pool:
            fitting = pool.submit(bigdmd.fit, stores["driven"], client=apart.client, **options)
            while not (victim := leader()):
                assert not fitting.done()
            apart.kill(apart.names()[victim])
            assert_as_on_threads(fitting.result(), stores["driven"], options)
        assert [label for label, _ in stages].count("Compressing: vectors") == 1
        apart.add_workers(1)  # for the tests that share this cluster


@pytest.mark.usefixtures("led_by_the_client")
class TestWorkersThatShareNothing:
    @pytest.mark.parametrize(
        ("name", "options"),
        [
            ("clean", CLEAN),
            ("noisy", NOISY),
            ("noisy", {"rank": 10, "ridge": 1e-3, "state_rank": 1100}),
            ("driven", {"structure": "quadratic-bilinear"}),
            ("driven", {"structure": "bilinear", "rank": 4, "method": "direct", "lift_tol": 1e-10, "scale": True}),
            ("driven", {"rank": 4, "delays": 2}),
            ("clean", {**CLEAN, "scale": 2}),
        ],
    )
    def test_a_store_gives_the_model_that_threads_give(self, apart, stores, stages, monkeypatch, name, options):
        with monkeypatch.context() as patch:
            patch.setattr(TileArray, "_decode", lambda *_: pytest.fail("the client read a chunk"))
            model = bigdmd.fit(stores[name], client=apart.client, **options)
        assert stages and all(held for _, held in stages)
        assert_as_on_threads(model, stores[name], options)
        wait_until(lambda: not apart.files_left(), 30)

    @pytest.mark.parametrize(("name", "options"), [("clean", CLEAN), ("noisy", NOISY)])
    def test_so_does_a_persisted_array(self, apart, stores, stages, name, options):
        data = Snapshots(apart.client.persist(stores[name].states.rechunk((3000, 300))))
        model = bigdmd.fit(data, client=apart.client, **options)
        assert stages and all(held for _, held in stages)
        assert_as_on_threads(model, stores[name], options)

    def test_so_does_a_search_with_validation_data(self, apart, stores):
        options = {"rank": 10, "state_rank": 20, "validation": stores["noisy"], "horizon": 5}
        assert_as_on_threads(bigdmd.fit(stores["noisy"], client=apart.client, **options), stores["noisy"], options)

    def test_so_do_uneven_stamps(self, apart, stores, stages):
        times = np.arange(3001) + 0.01 * np.random.default_rng(0).standard_normal(3001)
        arrays = [apart.client.persist(getattr(stores["driven"], name)) for name in ("states", "inputs", "outputs")]
        data, options = Snapshots(*arrays, times=times), {"rank": 4, "ridge": 1e-6}
        model = bigdmd.fit(data, client=apart.client, **options)
        assert model.report.resampling_error and stages and all(held for _, held in stages)
        assert_as_on_threads(model, Snapshots(*apart.client.compute(arrays, sync=True), times=times), options)

    def test_so_does_a_sweep(self, apart, stages):
        runs = [da.from_array(np.tile(stepped(value)[0], (50, 1)), (50, -1)) for value in (1, 2, 4)]
        inputs, values = [stepped(1)[1]] * 3, {"nu": [1, 2, 4]}
        model = bigdmd.fit(
            Snapshots(apart.client.persist(runs), inputs, parameters=values), rank=2, client=apart.client
        )
        assert stages and all(held for _, held in stages)
        found = model.simulate(inputs[0], parameters={"nu": 3}).states.compute(scheduler="synchronous")
        assert relative(found[:2], stepped(3)[0]) < 1e-6

    def test_so_do_panels_of_columns(self, apart, stores, stages, monkeypatch):
        def in_panels(matrix, strips, *_):
            return Grid([0, strips[len(strips) // 2], strips[-1]], [0, 256, 768, 1100])

        with monkeypatch.context() as patch:
            for module in (two_reads, projection):
                patch.setattr(module, "plan_grid", in_panels)
            model = bigdmd.fit(stores["noisy"], client=apart.client, **NOISY)
        assert ("Compressing, second read: sums", True) in stages
        assert_as_on_threads(model, stores["noisy"], NOISY)

    @pytest.mark.parametrize("method", ["randomized", "tsqr"])
    @pytest.mark.parametrize("wide", [False, True])
    def test_svd(self, apart, method, wide):
        matrix = da.random.default_rng(0).standard_normal((9000, 60), chunks=(1000, 60))
        matrix = matrix.T if wide else matrix
        left, values, right = bigdmd.svd(matrix, method=method, client=apart.client)
        whole = matrix.compute(scheduler="synchronous")
        assert values == pytest.approx(np.linalg.svd(whole, compute_uv=False))
        assert relative(apart.client.compute(left * values @ right).result(), whole) < 1e-12

    @pytest.mark.parametrize(("name", "count"), [("clean", 20), ("noisy", 288)])
    def test_the_dry_run_of_a_graph_counts_what_real_tasks_leave(self, apart, stores, monkeypatch, name, count):
        put, adopt, states = [], HeldScratch.adopt, stores[name].states

        def noting(scratch, futures, receipts):
            put.append(sum(listing.size(None) for each in receipts for listing in each.listings.values()))
            adopt(scratch, futures, receipts)

        monkeypatch.setattr(HeldScratch, "adopt", noting)
        monkeypatch.setattr(two_reads, "_WORTH_SAVING", 0)
        monkeypatch.setattr(strategies, "_EXACT_WORK", 0)
        bigdmd.compress(stores[name], client=apart.client)
        monkeypatch.undo()
        monkeypatch.setattr(strategies, "_EXACT_WORK", 0)
        dry = graphs.stages(states.shape, states.dtype, 8, "1.5GB", count, noisy=name == "noisy")
        assert sum(stage.put for stage in dry) == pytest.approx(sum(put), rel=0.02)

    def test_a_compression_grows_and_is_fitted(self, apart, stores):
        data, options = stores["driven"], {"structure": "bilinear", "rank": 4, "ridge": 1e-6}
        made = bigdmd.compress(data, scale=True, client=apart.client).append(data, client=apart.client)
        threaded = bigdmd.compress(data, scale=True, client=False).append(data, client=False)
        assert made.singular_values == pytest.approx(threaded.singular_values)
        assert_as_on_threads(bigdmd.fit(made, client=apart.client, **options), threaded, options)

    @pytest.mark.parametrize("shape", [(3, 50), (400_000, 50)])
    def test_data_in_the_clients_memory_stay_there(self, apart, stages, shape):
        states = np.random.default_rng(0).standard_normal((shape[0], 2)) @ (np.array([[0.9], [0.8]]) ** np.arange(50))
        model = bigdmd.fit(Snapshots(states), client=apart.client, lift_tol=1e-10)
        assert np.sort(np.linalg.eigvals(model.A).real) == pytest.approx([0.8, 0.9]) and not stages

    def test_an_error_is_worded_with_the_clients_names(self, apart):
        states = da.where(da.arange(5000 * 40).reshape(5000, 40).rechunk(1000) == 4321 * 40 + 7, np.nan, 1.0)
        with pytest.raises(BigDMDError, match="NaN in .*4321.*snapshot 7"):
            bigdmd.fit(Snapshots(states), client=apart.client)

    def test_scratch_that_only_the_client_sees_is_announced(self, apart, stores):
        with pytest.warns(BigDMDWarning, match="Not every worker sees the scratch folder .* cannot be resumed"):
            bigdmd.compress(stores["clean"], client=apart.client, scratch=apart.hidden)

    def test_a_store_is_written_from_a_persisted_array(self, apart, stores):
        states = apart.client.persist(stores["clean"].states)
        for folder in (apart.folder, apart.hidden):
            Snapshots(states).to_zarr(folder / "copy.zarr", client=apart.client)
            copy = bigdmd.open_snapshots(folder / "copy.zarr").states
            assert np.array_equal(*da.compute(copy, stores["clean"].states, scheduler="synchronous"))

    def test_a_result_that_changes_when_it_is_made_again_is_noticed(self, apart):
        with Job(client=apart.client) as job, pytest.raises(BigDMDError, match="came out differently"):
            job.reserve_scratch(0)
            scratch = job.scratch
            job.map("Drawing", lambda _: scratch.put("a/b", np.random.default_rng().random((3, 3))), [0], 1)
            apart.kill(apart.names()[scratch.holding("a/b").worker])
            job.map("Using", lambda _: scratch.get("a/b"), [0], 1, needs=lambda _: [Need("a/b")])
        apart.add_workers(1)  # for the tests that share this cluster


@pytest.mark.usefixtures("led_by_the_client")
@pytest.mark.parametrize(("name", "options"), [("clean", CLEAN), ("noisy", NOISY)])
def test_a_worker_lost_after_each_stage_costs_only_its_own_tasks(tmp_path, stores, monkeypatch, name, options):
    """Each time the victim is the worker that holds the newest result."""
    adopt, jobs = HeldScratch.adopt, set()
    with cluster_apart(tmp_path, 2) as apart:

        def then_kill(scratch, futures, receipts):
            adopt(scratch, futures, receipts)
            jobs.add(scratch)
            if receipts and receipts[-1].listings and len(apart.started) < 7:
                apart.kill(apart.names().get(receipts[-1].worker, next(iter(apart.workers))))
                apart.add_workers(1)

        monkeypatch.setattr(HeldScratch, "adopt", then_kill)
        model = bigdmd.fit(stores[name], client=apart.client, **options)
        assert len(apart.started) == 7 and len(jobs) == 1
    assert_as_on_threads(model, stores[name], options)


def test_a_model_outlives_its_cluster_and_saves_where_either_side_sees(tmp_path, stores):
    with cluster_apart(tmp_path, 1) as apart:
        model = bigdmd.fit(stores["noisy"], client=apart.client, **NOISY)
        compression = bigdmd.compress(stores["clean"], client=apart.client)
        basis = apart.client.compute(model.basis).result()
        for folder in (apart.folder, apart.hidden):
            model.save(folder / "model.zarr", client=apart.client)
    model.save(tmp_path / "later.zarr")
    for path in (apart.folder / "model.zarr", apart.hidden / "model.zarr", tmp_path / "later.zarr"):
        assert relative(bigdmd.load_model(path).basis.compute(), basis) < 1e-15
    assert_as_on_threads(bigdmd.fit(compression, **CLEAN), stores["clean"], CLEAN)


def test_a_late_worker_that_sees_no_scratch_makes_the_job_start_over(tmp_path, stores, stages, monkeypatch):
    with cluster_apart(tmp_path, 0) as apart:
        apart.add_workers(1, private=False)
        on_cluster = Job._on_cluster

        def after_a_change_of_workers(*arguments):
            if len(stages) == 1:
                apart.kill(next(iter(apart.workers)))
                apart.add_workers(1)
            return on_cluster(*arguments)

        monkeypatch.setattr(Job, "_on_cluster", after_a_change_of_workers)
        model = bigdmd.fit(stores["clean"], client=apart.client, **CLEAN)
    assert [held for _, held in stages[:3]] == [False, False, True]
    assert_as_on_threads(model, stores["clean"], CLEAN)


def test_a_lost_scheduler_is_a_clear_error(tmp_path, stores, monkeypatch):
    monkeypatch.setenv("DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT", "5s")
    stores["noisy"].to_zarr(tmp_path / "data.zarr", client=False)
    with cluster_apart(tmp_path, 1) as apart:
        command = ["fit", tmp_path / "data.zarr", "-o", tmp_path / "model.zarr", "--scheduler", apart.address]
        program = [sys.executable, "-m", "bigdmd", *command]
        with subprocess.Popen(program, stderr=subprocess.PIPE, encoding="utf-8") as fit:
            wait_until(lambda: fit.poll() is not None or any(apart.client.processing().values()))
            apart.scheduler.kill()
            said = fit.communicate(timeout=120)[1]
    assert fit.returncode == 2 and "error: The connection to the dask scheduler was lost" in said, said
    assert "Traceback" not in said, said


@pytest.mark.usefixtures("led_by_the_client")
@pytest.mark.parametrize("options", [{"structure": "quadratic-bilinear", "rank": 4}, {"delays": 3, "center": True}])
def test_candidates_are_scored_on_the_workers_when_that_repays(apart, stores, monkeypatch, options):
    data, labels, on_cluster = stores["driven"], [], Job._on_cluster
    monkeypatch.setattr(
        Job, "_on_cluster", lambda job, stage, *more: labels.append(stage.label) or on_cluster(job, stage, *more)
    )
    here = bigdmd.fit(data, **options).report
    bigdmd.fit(data, client=apart.client, **options)
    assert labels and "Scoring candidates" not in labels
    monkeypatch.setattr(scorer, "_WORTH_A_CLUSTER", 0)
    monkeypatch.setattr(scorer, "_WORTH_THREADS", 0)
    there = bigdmd.fit(data, client=apart.client, **options).report
    assert "Scoring candidates" in labels and there.validation_errors == pytest.approx(here.validation_errors)
