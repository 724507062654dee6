import time

import dask.array as da
import numpy as np
import psutil
import pytest
from moto.server import ThreadedMotoServer

import bigdmd
from bigdmd import BigDMDError, Snapshots
from bigdmd.data.sources import frames
from bigdmd.formats.foam_lists import FoamFile
from bigdmd.linalg.factorisation import strategies
from bigdmd.linalg.jobs import running
from bigdmd.runtime import cluster
from bigdmd.runtime.folder import Folder
from bigdmd.runtime.job import Job
from bigdmd.runtime.nearby import Nearby
from bigdmd.runtime.scratch_folders import scratch_root
from bigdmd.runtime.threads import stop_if_cancelled
from bigdmd.store.tiles import TileArray
from scripts.measure import checks
from scripts.measure.processes import wait_until
from scripts.measure.synthetic import Gapless, Oscillations
from tests.formats.foam_cases import write_case
from tests.formats.test_openfoam import STATES
from tests.reference import System, equal, relative


@pytest.mark.slow
def test_threads_clusters_and_a_killed_worker_give_one_model(tmp_path):
    Oscillations(60_000, 500, 20).write_store(tmp_path / "data.zarr")
    assert len(checks.schedulers_agree(tmp_path / "data.zarr", tmp_path)) == 3


@pytest.fixture
def arrays():
    (x,), (u,), (y,) = System("quadratic-bilinear").trajectories(400, noise=0.01)
    return np.random.default_rng(0).standard_normal((3000, 4)) @ x, u, y


@pytest.fixture(scope="class")
def client():
    with cluster.connect(2, None, "1GB") as client:
        yield client


@pytest.mark.slow
class TestOnALocalCluster:
    @pytest.fixture(autouse=True)
    def as_if_large(self, monkeypatch):
        monkeypatch.setattr(running, "_WORTH_A_CLUSTER", 0)

    def test_client_false_leaves_the_current_client_unused(self, client, arrays, tmp_path, monkeypatch):
        monkeypatch.setattr(client, "get", lambda *_, **__: pytest.fail("the cluster was used"))
        monkeypatch.setattr(client, "compute", client.get)
        data = Snapshots(da.from_array(arrays[0], 700), *arrays[1:])
        data.to_zarr(tmp_path / "data.zarr", client=False)
        compression = bigdmd.compress(bigdmd.open_snapshots(tmp_path / "data.zarr"), 4, client=False)
        compression.append(data, client=False).save(tmp_path / "compression.zarr", client=False)
        bigdmd.fit(data, rank=4, ridge=1e-6, client=False).save(tmp_path / "model.zarr", client=False)
        assert bigdmd.svd(arrays[0], rank=4, client=False)[1] == pytest.approx(compression.singular_values)
        assert bigdmd.plan(data, client=False).tasks < bigdmd.plan(data).tasks

    def test_stages_that_are_not_placed_do_not_ask_for_the_workers(self, client, monkeypatch):
        monkeypatch.setattr(cluster, "threads_by_worker", lambda _: pytest.fail("the scheduler was asked"))
        assert len(bigdmd.compress(Snapshots(Oscillations(3000, 100, 6)[:, :])).singular_values) == 6

    @pytest.mark.parametrize(("data", "releases"), [(Oscillations(3000, 300, 6), 0), (Gapless(3000, 300), 1)])
    def test_workers_are_told_to_release_copies_only_if_some_were_made(self, client, monkeypatch, data, releases):
        told = []
        monkeypatch.setattr(strategies, "_EXACT_WORK", 0)
        monkeypatch.setattr(Nearby, "_release_on_workers", lambda _, copies: told.append(copies))
        bigdmd.compress(Snapshots(data[:, :]), 20)
        assert len(told) == releases

    def test_it_listens_on_loopback_only(self, client):
        processes = [psutil.Process(), *map(psutil.Process, client.run(__import__("os").getpid).values())]
        listening = {each.laddr.ip for p in processes for each in p.net_connections() if each.status == "LISTEN"}
        assert listening == {"127.0.0.1"}

    def test_workers_read_and_write_the_stores(self, client, arrays, tmp_path, monkeypatch):
        Snapshots(*arrays).to_zarr(tmp_path / "data.zarr")
        monkeypatch.setattr(TileArray, "_decode", lambda *_: pytest.fail("the client read a chunk"))
        model = bigdmd.fit(bigdmd.open_snapshots(tmp_path / "data.zarr"), "quadratic-bilinear", ridge=1e-6)
        model.save(tmp_path / "model.zarr")
        monkeypatch.undo()
        assert bigdmd.load_model(tmp_path / "model.zarr").score(Snapshots(*arrays)) < 0.1

    @pytest.mark.parametrize("source", ["numpy", "dask", "persisted"])
    @pytest.mark.parametrize("options", [{"lift_tol": 1e-10, "method": "direct"}, {"center": True, "scale": True}])
    def test_arrays_give_the_threaded_model(self, client, arrays, monkeypatch, source, options):
        x, u, y = arrays
        states = x if source == "numpy" else da.from_array(x, 700)
        states = client.persist(states) if source == "persisted" else states
        found = (
            bigdmd.fit(Snapshots(states, u, y), "bilinear", 4, client=client, **options).simulate(u).states.compute()
        )
        monkeypatch.setattr(cluster, "current_client", lambda: None)
        assert relative(bigdmd.fit(Snapshots(*arrays), "bilinear", 4, **options).simulate(u).states, found) < 1e-8

    def test_workers_make_both_reads_of_data_with_no_small_rank(self, client, tmp_path, monkeypatch):
        truth = Gapless(10_000, 1100)
        truth.write_store(tmp_path / "data.zarr")
        data = bigdmd.open_snapshots(tmp_path / "data.zarr")
        with monkeypatch.context() as patch:
            patch.setattr(TileArray, "_decode", lambda *_: pytest.fail("the client read a chunk"))
            found, whole = (bigdmd.fit(data, rank=10, ridge=1e-3, state_rank=count).report for count in (40, 1100))
        assert found.data_singular_values[:20] == pytest.approx(truth.values[:20], rel=1e-3) and found.passes == 2
        assert whole.data_singular_values == pytest.approx(truth.values, rel=1e-4)
        monkeypatch.setattr(cluster, "current_client", lambda: None)
        assert bigdmd.compress(data, 40).singular_values == pytest.approx(found.data_singular_values, rel=1e-6)

    @pytest.mark.parametrize("options", [{"delays": "auto"}, {"rank": 4, "delays": 2, "refine": True}])
    def test_delays_and_refinement_give_the_threaded_model(self, client, arrays, tmp_path, monkeypatch, options):
        Snapshots(*arrays[:2]).to_zarr(tmp_path / "data.zarr")
        data = bigdmd.open_snapshots(tmp_path / "data.zarr")
        with monkeypatch.context() as patch:
            patch.setattr(TileArray, "_decode", lambda *_: pytest.fail("the client read a chunk"))
            found = bigdmd.fit(data, **options).simulate(arrays[1]).states.compute()
        monkeypatch.setattr(cluster, "current_client", lambda: None)
        assert relative(bigdmd.fit(data, **options).simulate(arrays[1]).states, found) < 1e-5

    def test_workers_parse_a_series(self, client, tmp_path, monkeypatch):
        monkeypatch.setattr(frames, "_KEPT_BYTES", 0)
        data = bigdmd.open_snapshots(write_case(tmp_path / "case"))
        with monkeypatch.context() as patch:
            patch.setattr(FoamFile, "internal_field", lambda *_: pytest.fail("the client parsed a file"))
            data.to_zarr(tmp_path / "data.zarr")
        assert equal(bigdmd.open_snapshots(tmp_path / "data.zarr").states, STATES)

    def test_a_workers_error_reaches_the_user(self, client, arrays, tmp_path):
        Snapshots(*arrays).to_zarr(tmp_path / "data.zarr")
        (tmp_path / "data.zarr/states/c/1/0").unlink()
        with pytest.raises(BigDMDError, match="states/c/1/0 .* is missing"):
            bigdmd.fit(bigdmd.open_snapshots(tmp_path / "data.zarr"))

    @pytest.mark.parametrize("within_a_job", [False, True])
    def test_a_task_stops_when_nobody_waits_for_it(self, client, tmp_path, within_a_job):
        """A worker that leads a search runs a job of its own, with threads, inside its task."""
        started, ended = tmp_path / "started", tmp_path / "ended"

        def endless(_):
            started.touch()
            deadline = time.monotonic() + 60
            while time.monotonic() < deadline:
                stop_if_cancelled()
                time.sleep(0.01)

        def task(fails):
            if fails:
                wait_until(started.exists, 30)
                raise BigDMDError("the other task failed")
            try:
                Job(threads=2).map("Inner", endless, [0, 1], 1) if within_a_job else endless(0)
            finally:
                ended.touch()

        with pytest.raises(BigDMDError, match="other task"), Job(client=client) as job:
            job.map("Outer", task, [False, True], 1, places=list(client.nthreads()))
        wait_until(ended.exists, 20)

    def test_the_ceiling_is_each_workers(self, client, arrays):
        with pytest.raises(BigDMDError, match=r"needs .* of memory"):
            bigdmd.fit(Snapshots(*arrays), memory="60MB")


@pytest.fixture(scope="class")
def options():
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    endpoint = f"http://127.0.0.1:{server.get_host_and_port()[1]}"
    options = {
        "key": "dummy",
        "secret": "dummy",
        "endpoint_url": endpoint,
        "client_kwargs": {"region_name": "eu-west-1"},
    }
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        Folder("s3://bucket", options).filesystem.mkdir("bucket")
        yield {"storage_options": options}
    server.stop()


@pytest.mark.slow
class TestOnS3:
    def test_write_append_fit_save_and_load(self, options, arrays):
        data = Snapshots(*arrays)
        data.to_zarr("s3://bucket/run.zarr", **options)
        data.to_zarr("s3://bucket/run.zarr", append=True, **options)
        model = bigdmd.fit(bigdmd.open_snapshots("s3://bucket/run.zarr", **options), "bilinear", ridge=1e-6)
        model.save("s3://bucket/model.zarr", **options)
        loaded = bigdmd.load_model("s3://bucket/model.zarr", **options)
        assert loaded.score(data) == pytest.approx(bigdmd.fit(data, "bilinear", ridge=1e-6).score(data))
        loaded.simulate(arrays[1][:, :5]).save("s3://bucket/result.zarr", **options)
        assert bigdmd.open_snapshots("s3://bucket/result.zarr", "states", **options).lengths == [6]
        Folder("s3://bucket/model.zarr", options["storage_options"]).remove("A/c/0/0")
        with pytest.raises(BigDMDError, match="A/c/0/0 .* is missing"):
            bigdmd.load_model("s3://bucket/model.zarr", **options)

    def test_a_replacement_that_dies_leaves_a_whole_store(self, options, monkeypatch):
        url, old, new = "s3://bucket/replaced.zarr", np.ones((3, 5)), np.full((4, 6), 2.0)
        Snapshots(old).to_zarr(url, **options)
        with pytest.raises(BigDMDError, match="exists already"):
            Snapshots(new).to_zarr(url, **options)
        with pytest.raises(BigDMDError, match="NaN"):
            Snapshots(new * np.nan).to_zarr(url, overwrite=True, **options)
        assert equal(bigdmd.open_snapshots(url, **options).states, old)
        with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
            patch.setattr(Folder(url, options["storage_options"]).filesystem, "cp_file", lambda *_: 1 / 0)
            Snapshots(new).to_zarr(url, overwrite=True, **options)
        assert equal(bigdmd.open_snapshots(url, **options).states, new)
        Snapshots(old).to_zarr(url, overwrite=True, **options)
        assert equal(bigdmd.open_snapshots(url, **options).states, old)
        assert not [name for name in Folder("s3://bucket", options["storage_options"]).names() if name[0] == "."]

    def test_a_mistyped_address_is_named(self, options):
        for url in ("s3://bucket/nothing.zarr", "s3://no-bucket/run.zarr"):
            with pytest.raises(BigDMDError, match="does not exist"):
                bigdmd.open_snapshots(url, **options)

    def test_the_command_line_takes_its_settings_from_the_environment(self, options, arrays, monkeypatch):
        settings = {"AWS_ACCESS_KEY_ID": "dummy", "AWS_SECRET_ACCESS_KEY": "dummy", "AWS_DEFAULT_REGION": "eu-west-1"}
        for name, value in {**settings, "AWS_ENDPOINT_URL": options["storage_options"]["endpoint_url"]}.items():
            monkeypatch.setenv(name, value)
        Snapshots(*arrays).to_zarr("s3://bucket/cli.zarr", **options)
        command = ("fit", "s3://bucket/cli.zarr", "-o", "s3://bucket/cli-model.zarr", *checks.PINNED)
        result = checks.measured(*command, "--workers", 2, "--scratch", "s3://bucket/scratch")
        assert result["rank"] == 4 and "Traceback" not in result["stderr"]
        assert not Folder("s3://bucket/scratch", options["storage_options"]).names()

    @pytest.mark.parametrize("source", ["a store there", "memory"])
    def test_scratch_there_goes_when_the_job_ends_and_the_model_stays(self, options, arrays, source):
        data, root = Snapshots(*arrays), scratch_root("s3://bucket/room", options["storage_options"])
        given = options
        if source == "a store there":  # whose options then serve the scratch too
            data.to_zarr("s3://bucket/source.zarr", **options)
            data, given = bigdmd.open_snapshots("s3://bucket/source.zarr", **options), {}
        alive, dead = (f"job-{int(time.time() - days * 86400)}-{32 * 'a'}" for days in (1, 8))
        for name in (alive, dead):
            root.write(f"{name}/tile", b"")
        model = bigdmd.fit(data, "bilinear", 4, ridge=1e-6, scratch="s3://bucket/room", **given)
        assert root.names() == [alive]
        assert model.score(data) == pytest.approx(bigdmd.fit(data, "bilinear", 4, ridge=1e-6).score(data))
        root.remove()


def test_other_fsspec_urls(arrays):
    Snapshots(*arrays).to_zarr("memory://folder/run.zarr")
    assert equal(bigdmd.open_snapshots("memory://folder/run.zarr").states, arrays[0])
