"""Stores behind slow, failing and strict servers, all on loopback."""

import itertools
import re
import shutil

import numpy as np
import pytest
import xarray as xr
import zarr

import bigdmd
from bigdmd import BigDMDError, BigDMDWarning, Snapshots
from bigdmd.linalg.factorisation import tiling
from bigdmd.runtime import remote_files
from bigdmd.runtime.folder import Folder
from bigdmd.store import tiles
from scripts.measure import network
from scripts.measure.synthetic import Gapless, Oscillations
from tests.reference import equal, relative

pytestmark = pytest.mark.slow

PINNED = {"lift_tol": 1e-10}
TRUTH = Oscillations(4000, 300, 6)


@pytest.fixture(autouse=True)
def small_and_impatient(monkeypatch):
    monkeypatch.setattr(tiles, "CHUNK_BYTES", 2**18)
    monkeypatch.setattr(tiling, "BLOCK_BYTES", 2**20)
    monkeypatch.setattr(remote_files, "FIRST_PAUSE_SECONDS", 0.002)
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")


@pytest.fixture(scope="module")
def moto():
    with network.moto_process() as endpoint:
        Folder("s3://bucket", network.s3_options(endpoint)).filesystem.mkdir("bucket")
        yield endpoint


@pytest.fixture
def s3(moto):
    """A proxy before moto, and the arguments that lead through it. botocore's own retries are off."""
    with network.Proxy(moto) as proxy:
        settings = {"config_kwargs": {"retries": {"total_max_attempts": 1}}}
        yield proxy, {"storage_options": network.s3_options(proxy.url) | settings}


@pytest.fixture
def web(tmp_path, request):
    """A proxy before a web server that lists nothing."""
    with network.web_server(tmp_path, getattr(request, "param", 404)) as url, network.Proxy(url) as proxy:
        yield proxy


def chunk_reads(proxy):
    return [path for method, path in proxy.requests if method == "GET" and "/states/c/" in path]


def test_requests_overlap(s3, model):
    proxy, options = s3
    Snapshots(TRUTH.lazy()).to_zarr("s3://bucket/overlap.zarr", **options)
    proxy.seconds = 0.3
    for action, most in (
        (lambda: model.save("s3://bucket/small.zarr", **options), 9),
        (lambda: bigdmd.load_model("s3://bucket/small.zarr", **options), 6),
        (lambda: bigdmd.fit(bigdmd.open_snapshots("s3://bucket/overlap.zarr", **options), **PINNED), 12),
    ):
        proxy.reset()
        action()
        assert proxy.waves <= most < len(proxy.requests) / 2
    assert len(chunk_reads(proxy)) == len(set(chunk_reads(proxy))) > 40


def test_failing_requests_change_nothing(s3):
    proxy, options = s3
    data = Snapshots(Gapless(3000, 1100)[:, :])
    data.to_zarr("s3://bucket/steady.zarr", **options)
    wanted = bigdmd.fit(bigdmd.open_snapshots("s3://bucket/steady.zarr", **options), rank=5, state_rank=20, ridge=0.1)
    proxy.fail_at_random(0.05)
    data.to_zarr("s3://bucket/shaky.zarr", **options)
    found = bigdmd.fit(bigdmd.open_snapshots("s3://bucket/shaky.zarr", **options), rank=5, state_rank=20, ridge=0.1)
    for _ in range(2):
        found.save("s3://bucket/shaky-model.zarr", overwrite=True, **options)
    assert equal(bigdmd.load_model("s3://bucket/shaky-model.zarr", **options).A, wanted.A)
    found.simulate(steps=3).save("s3://bucket/shaky-run.zarr", **options)
    states = bigdmd.open_snapshots("s3://bucket/shaky-run.zarr", **options).states
    assert relative(states, wanted.simulate(steps=3).states.compute()) < 1e-12


@pytest.mark.parametrize("name", ["run[3, 4]", "run?", "r*", "**", "run3::run4"])
@pytest.mark.parametrize("place", ["s3", "memory", "disk"])
def test_a_name_like_a_pattern_touches_no_other_store(s3, tmp_path, model, place, name):
    if "::" in name and place != "disk":
        pytest.skip("in a URL, that chains file systems")
    root = {"s3": f"s3://bucket/{tmp_path.name}", "memory": f"memory://{tmp_path.name}", "disk": tmp_path}[place]
    options, path, old = s3[1] if place == "s3" else {}, f"{root}/{name}.zarr", np.ones((3, 5))
    for other in ("run3", "run4"):
        Snapshots(old).to_zarr(f"{root}/{other}.zarr", **options)
    spoilt = Snapshots(np.where(np.arange(5) == 4, np.nan, old))
    with pytest.raises(BigDMDError, match="NaN"):
        spoilt.to_zarr(path, **options)
    assert sorted(Folder(root, **options).names()) == ["run3.zarr", "run4.zarr"]
    model.save(path, **options)
    model.simulate(steps=2).save(path, overwrite=True, **options)
    Snapshots(2 * old).to_zarr(path, overwrite=True, **options)
    with pytest.raises(BigDMDError, match="NaN"):
        spoilt.to_zarr(path, overwrite=True, **options)
    assert equal(bigdmd.open_snapshots(path, **options).states, 2 * old)
    assert not (Folder(path, **options) / "A").exists("zarr.json")
    assert set(Folder(root, **options).names()) == {"run3.zarr", "run4.zarr", f"{name}.zarr"}
    for other in ("run3", "run4"):
        assert equal(bigdmd.open_snapshots(f"{root}/{other}.zarr", **options).states, old)


def test_a_name_that_s3fs_would_cut_short_is_refused(s3, data):
    Folder("s3://bucket", **s3[1]).write("notes", b"mine")
    with pytest.raises(BigDMDError, match="would cut .* short"):
        data.to_zarr("s3://bucket/notes?versionId=1", **s3[1])
    assert Folder("s3://bucket", **s3[1]).read("notes") == b"mine"


def test_a_mistyped_bucket_is_not_created(s3, data, moto):
    with pytest.raises(BigDMDError, match="the bucket bukcet does not exist"):
        data.to_zarr("s3://bukcet/run.zarr", **s3[1])
    assert Folder("s3://bucket", network.s3_options(moto)).filesystem.ls("") == ["bucket"]


def test_rights_to_one_prefix_are_enough(s3, data, moto):
    """As on AWS, such a user is told that a missing file is forbidden."""
    (proxy, options), direct = s3, Folder("s3://bucket", network.s3_options(moto))

    def refuse(request):
        if request.path.startswith("/bucket/mine/"):
            absent = request.method in ("GET", "HEAD") and not direct.filesystem.isfile(request.path)
            return 403 if absent else None
        return None if request.query.get("prefix", "").startswith("mine/") or "delete" in request.query else 403

    proxy.refuse = refuse
    for mode in ({}, {"append": True}, {"overwrite": True}):
        data.to_zarr("s3://bucket/mine/run.zarr", **mode, **options)
    model = bigdmd.fit(bigdmd.open_snapshots("s3://bucket/mine/run.zarr", **options), **PINNED)
    model.save("s3://bucket/mine/model.zarr", **options)
    assert equal(bigdmd.load_model("s3://bucket/mine/model.zarr", **options).A, model.A)
    assert not {("PUT", "/bucket"), ("HEAD", "/bucket")} & set(proxy.requests)
    with pytest.raises(BigDMDError, match="Cannot write s3://bucket/theirs"):
        data.to_zarr("s3://bucket/theirs/run.zarr", **options)


def test_the_command_keeps_a_model_that_it_cannot_upload(command, s3, data, monkeypatch):
    for name, value in (("ACCESS_KEY_ID", "dummy"), ("SECRET_ACCESS_KEY", "dummy"), ("ENDPOINT_URL", s3[0].url)):
        monkeypatch.setenv(f"AWS_{name}", value)
    data.to_zarr("run.zarr")
    message = command("fit", "run.zarr", "--ridge", 0, "-o", "s3://bukcet/model.zarr", status=2).err
    assert bigdmd.load_model(re.search("kept in (.*?); copy", message)[1]).rank == 4


@pytest.mark.parametrize("web", [403, 404], indirect=True)
def test_a_server_with_no_listings(web, tmp_path, arrays, model):
    x = arrays[0]
    Snapshots(x).to_zarr(tmp_path / "own.zarr")
    model.save(tmp_path / "model.zarr")
    zarr.create_array(tmp_path / "bare.zarr", data=x, chunks=(2, 50), shards=(4, 100))
    dataset = xr.Dataset({"x": (("point", "time"), x)})
    dataset.to_zarr(tmp_path / "group.zarr", zarr_format=2, consolidated=True)
    dataset.to_zarr(tmp_path / "unlisted.zarr", consolidated=False)
    web.fail_at_random(0.2)
    for name in ("own", "bare", "group"):
        data = bigdmd.open_snapshots(f"{web.url}/{name}.zarr")
        assert equal(data.states, x) and bigdmd.fit(data, **PINNED).rank == 4
    assert bigdmd.open_snapshots([f"{web.url}/own.zarr"] * 2).lengths == [201, 201]
    assert equal(bigdmd.load_model(f"{web.url}/model.zarr").Q, model.Q)
    with pytest.raises(BigDMDError, match="does not list what is in it"):
        bigdmd.open_snapshots(f"{web.url}/unlisted.zarr")


@pytest.fixture
def outage(web, tmp_path, monkeypatch):
    """Makes a fit fail half way, for a store of ours or a bare array. Returns how to fit again."""
    monkeypatch.setattr(tiling, "_BAND_BYTES", 2**21)

    def start(write):
        def fit():
            web.reset()
            return bigdmd.fit(bigdmd.open_snapshots(f"{web.url}/run.zarr"), threads=1, **PINNED)

        write(tmp_path / "run.zarr")
        data, count = bigdmd.open_snapshots(f"{web.url}/run.zarr"), itertools.count()
        web.refuse = lambda request: 503 if "/c/" in request.path and next(count) >= 40 else None
        with pytest.raises(BigDMDError, match="unavailable for now: 8 attempts failed, the last with 503 .* transient"):
            bigdmd.fit(data, threads=1, **PINNED)
        return fit

    return start


def test_work_survives_an_outage(outage, web, monkeypatch):
    fit, decoded, decode = outage(TRUTH.write_store), [], tiles.TileArray._decode
    monkeypatch.setattr(tiles.TileArray, "_decode", lambda s, *a: decoded.append(a[:2]) or decode(s, *a))
    assert TRUTH.eigenvalue_error(fit()) < 1e-8
    resumed = len(decoded)
    fit()
    assert 0 < resumed < 0.7 * (len(decoded) - resumed)


@pytest.mark.parametrize("how", ["by bigdmd", "in place"])
def test_work_on_a_store_that_was_replaced_is_discarded(outage, tmp_path, how):
    fit, other = outage(TRUTH.write_store), Oscillations(4000, 300, 4)
    if how == "by bigdmd":
        other.write_store(tmp_path / "run.zarr")
    else:
        zarr.open_array(tmp_path / "run.zarr/states")[:] = other[:, :]
    with pytest.warns(BigDMDWarning, match="changed since an unfinished fit"):
        model = fit()
    assert model.rank == 4 and other.eigenvalue_error(model) < 1e-8


def test_other_programs_stores_on_the_web_never_resume(outage, tmp_path):
    fit = outage(lambda path: TRUTH.write_plain_zarr(path, (50, 300), fill_value=1.0))
    other = Oscillations(4000, 300, 4)
    other.write_plain_zarr(tmp_path / "run.zarr", (50, 300))
    assert other.eigenvalue_error(model := fit()) < 1e-8 and model.rank == 4


@pytest.mark.parametrize("within_folder", [False, True])
@pytest.mark.filterwarnings("ignore:Duplicate name")
def test_zipped_stores(tmp_path, data, model, arrays, s3, within_folder, command):
    def zipped(name):
        root, base = (tmp_path, name) if within_folder else (tmp_path / name, None)
        path = shutil.make_archive(tmp_path / name, "zip", root, base)
        shutil.rmtree(tmp_path / name)
        return path

    data.to_zarr(tmp_path / "run.zarr")
    model.save(tmp_path / "model.zarr")
    xr.Dataset({"x": (("point", "time"), arrays[0])}).to_zarr(tmp_path / "other.zarr", consolidated=False)
    own, other = zipped("run.zarr"), zipped("other.zarr")
    Folder("s3://bucket", **s3[1]).write("run.zip", Folder(own).read(""))
    for source in (own, other, f"zip::{own}", f"zip://::{other}"):
        assert equal(bigdmd.open_snapshots(source).states, arrays[0])
    assert equal(bigdmd.open_snapshots("s3://bucket/run.zip", **s3[1]).inputs, arrays[1])
    assert equal(bigdmd.load_model(zipped("model.zarr")).Q, model.Q)
    command("fit", own, "--ridge", 0, "-o", "again.zarr", "--scratch", tmp_path)
    with pytest.raises(BigDMDError, match="is zipped"):
        data.to_zarr(own, append=True)
    with zarr.storage.ZipStore(tmp_path / "direct.zip", mode="w") as store:
        zarr.create_array(store, data=np.asarray(arrays[0]), chunks=(2, 50))
    assert equal(bigdmd.open_snapshots(tmp_path / "direct.zip").states, arrays[0])


def test_keys_that_s3_does_not_delete_are_tried_again_or_named(s3, monkeypatch):
    folder = Folder("s3://bucket/kept", s3[1]["storage_options"])
    codes, call = ["AccessDenied", "SlowDown"], folder.filesystem.call_s3

    def failing(method, **arguments):
        if method == "delete_objects" and codes:
            return {"Errors": [{"Key": arguments["Delete"]["Objects"][0]["Key"], "Code": codes.pop(0)}]}
        return call(method, **arguments)

    folder.write("file", b"x")
    monkeypatch.setattr(folder.filesystem, "call_s3", failing)
    with pytest.warns(BigDMDWarning, match=r"bucket/kept/file \(AccessDenied\).*s3:DeleteObject"):
        folder.remove()
    assert folder.exists("file")
    folder.remove()
    assert not codes and not folder.exists("file")
