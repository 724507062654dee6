"""Small versions of the checks in scripts/scale: every store here is larger than the room under its ceiling."""

import os
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.linalg import norm
from scipy.signal import lfilter

import bigdmd
from bigdmd.runtime import memory
from bigdmd.runtime.folder import Folder
from scripts.measure import checks, graphs
from scripts.measure.synthetic import Gapless, Oscillations
from tests.reference import same_set

CEILING = "260MB"


@pytest.mark.parametrize(
    ("shape", "chunks", "options"),
    [
        ((40_000, 1001), None, {}),
        ((100, 400_000), None, {}),
        ((1_000_000, 41), None, {}),
        ((80_000, 501), (80_000, 1), {}),
        ((400, 100_000), (2, 100_000), {"zarr_format": 2}),
        ((6400, 6401), (256, 256), {"shards": (2048, 2048)}),
    ],
    ids=["tiles", "wide", "tall", "one snapshot to a chunk", "row bands", "shards"],
)
@pytest.mark.slow
def test_any_layout_fits_under_the_ceiling(tmp_path, shape, chunks, options):
    truth, source = Oscillations(*shape, 10), tmp_path / "data.zarr"
    truth.write_store(source) if chunks is None else truth.write_plain_zarr(source, chunks, compressors=None, **options)
    assert checks.fit_within(CEILING, truth, source, tmp_path)["passes"] == 1


@pytest.mark.slow
def test_ingest_and_reconstruction_keep_to_it_too(tmp_path):
    truth = Oscillations(80_000, 501, 10)
    np.save(tmp_path / "run.npy", truth[:, :])
    checks.within(CEILING, "ingest", tmp_path / "run.npy", "-o", tmp_path / "data.zarr")
    checks.fit_within(CEILING, truth, tmp_path / "data.zarr", tmp_path)
    for name in ("run.zarr", "run.nc"):
        checks.within("400MB", "simulate", tmp_path / "model.zarr", "-o", tmp_path / name)
        assert bigdmd.open_snapshots(tmp_path / name).states[-5:].compute() == pytest.approx(truth[-5:, :])


@pytest.mark.slow
def test_delays_refinement_and_xdmf_keep_to_it(tmp_path):
    truth = Oscillations(80_000, 501, 4, 0.01)
    truth.write_store(tmp_path / "data.zarr")
    flags = ("--rank", 4, "--delays", 3, "--refine")
    checks.within("340MB", "fit", tmp_path / "data.zarr", "-o", tmp_path / "model.zarr", *flags)
    checks.within("340MB", "simulate", tmp_path / "model.zarr", "-o", tmp_path / "run.xdmf")
    written = bigdmd.open_snapshots(tmp_path / "run.xdmf").states[-500:, -1].compute()
    assert norm(written - truth[-500:, :][:, -1]) < 0.05 * norm(written)


@pytest.mark.parametrize(("structure", "ceiling"), [("bilinear", "512MB"), ("quadratic-bilinear", "1GB")])
@pytest.mark.slow
def test_burgers_under_its_ceilings(burgers, tmp_path, structure, ceiling):
    burgers.to_zarr(tmp_path / "data.zarr")
    command = ("fit", tmp_path / "data.zarr", "-o", tmp_path / "model.zarr", "--structure", structure, "--rank", 40)
    assert checks.within(ceiling, *command, *checks.PINNED)["rank"] == 40


@pytest.mark.slow
def test_noise_under_the_ceiling(tmp_path):
    result = checks.noisy_fit_within(CEILING, Oscillations(30_000, 1001, 20, 0.01), tmp_path, "--state-rank", 40)
    assert result["state_rank"] == 40


@pytest.mark.parametrize("shape", [(80_000, 1001), (1001, 80_000), (7000, 7001)], ids=["tall", "wide", "square"])
@pytest.mark.slow
def test_two_reads_under_the_ceiling(tmp_path, shape):
    truth = Gapless(*shape)
    truth.write_store(tmp_path / "data.zarr")
    command = ("compress", tmp_path / "data.zarr", "-o", tmp_path / "small.zarr", "--state-rank", 20)
    assert checks.within(CEILING, *command)["error"] == pytest.approx(
        norm(truth.values[20:]) / norm(truth.values), rel=0.01
    )
    assert bigdmd.load_compression(tmp_path / "small.zarr").singular_values == pytest.approx(
        truth.values[:20], rel=2e-3
    )


@pytest.mark.parametrize("kind", checks.REFUSED_FITS)
@pytest.mark.slow
def test_a_refusal_names_an_amount_that_is_enough(tmp_path, kind):
    flags, (rows, columns) = checks.REFUSED_FITS[kind]
    amount, result = checks.fit_within_what_a_refusal_names((rows // 2, columns // 2), flags, tmp_path)
    assert result["peak"] <= memory.parse_size(amount)


def test_a_job_without_scratch_disk_is_refused(data, tmp_path, monkeypatch):
    monkeypatch.setattr(Folder, "free_space", lambda _: 1000)
    with pytest.raises(bigdmd.BigDMDError, match=r"needs up to .* of scratch disk.* has 1 kB free"):
        bigdmd.fit(data, scratch=tmp_path)


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        ("0::/pod/job", {"pod/memory.max": 900, "pod/memory.current": 500, "pod/memory.stat": "inactive_file 100",
                         "pod/job/memory.max": "max"}),
        ("4:memory:/pod", {"memory/memory.limit_in_bytes": 900, "memory/memory.usage_in_bytes": 500,
                           "memory/memory.stat": "total_inactive_file 100"}),
    ],
)  # fmt: skip
def test_container_limits_count(tmp_path, membership, files):
    for name, content in {**files, "membership": membership}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n", encoding="utf-8")
    assert memory.container_free(tmp_path, tmp_path / "membership") == 500


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux has these files")
def test_the_names_of_a_process_and_its_group_may_be_any_bytes(tmp_path):
    name = "réééééééé".encode()[:14]  # cut in the middle of a letter, as the kernel may cut it
    group = tmp_path / os.fsdecode(name)
    group.mkdir()
    for file, content in {"memory.max": b"900", "memory.current": b"500", "memory.stat": b""}.items():
        (group / file).write_bytes(content)
    (tmp_path / "membership").write_bytes(b"0::/" + name)
    assert memory.container_free(tmp_path, tmp_path / "membership") == 400

    process = Path("/proc/self/comm")
    usual = process.read_bytes().rstrip()
    process.write_bytes(name)
    try:
        assert memory.peak_resident() > memory.MB
    finally:
        process.write_bytes(usual)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux has these files")
def test_the_peak_is_in_bytes_where_the_status_file_lacks_it(monkeypatch):
    monkeypatch.setattr(memory, "_system_text", lambda _: "Name:\tpython\n")
    assert memory.peak_resident() > memory.resident() / 2


def test_the_default_ceiling_follows_the_container(data, monkeypatch):
    monkeypatch.setattr(memory, "container_free", lambda: 10**8)
    monkeypatch.setattr(memory, "resident", lambda: 10**10)
    assert bigdmd.plan(data).ceiling == 10**10 + 8 * 10**7


@pytest.mark.parametrize("snapshots", [2500, 10_000, 100_000])
@pytest.mark.parametrize(
    ("count", "noisy", "slow"), [(40, False, False), (96, True, False), (96, True, True), (288, True, False)]
)
@pytest.mark.slow
def test_a_terabyte_spreads_over_a_thousand_workers(snapshots, count, noisy, slow):
    stages = graphs.stages((10**12 // (4 * snapshots), snapshots), "f4", 1024, "4GB", count, noisy=noisy, slow=slow)
    found = graphs.summary(stages, 10**12)
    assert found["fewest tasks in a read"] >= 1024 and found["largest task"] < 20_000 and found["moved"] < 0.1


@pytest.mark.slow
def test_a_differential_equation_of_a_long_record_keeps_to_it(tmp_path):
    truth = Oscillations(20, 100_000, 20)
    truth.write_store(tmp_path / "data.zarr")
    checks.within("400MB", "fit", tmp_path / "data.zarr", "-o", tmp_path / "model.zarr", "--continuous", "--no-refine")
    model = bigdmd.load_model(tmp_path / "model.zarr")
    assert same_set(np.exp(model.dt * model.eigs), truth.eigenvalues) < 1e-4  # the fastest turns by 3 in a step


@pytest.mark.slow
@pytest.mark.parametrize(("ceiling", "flags"), [("400MB", ()), (CEILING, ("--ridge", 0, "--bounded"))])
def test_the_checks_of_a_noisy_record_do_not_grow_with_its_length(tmp_path, ceiling, flags):
    states = lfilter([1], [1, -0.9], np.random.default_rng(0).standard_normal((1, 8_000_000)))
    bigdmd.Snapshots(states).to_zarr(tmp_path / "data.zarr")
    checks.within(ceiling, "fit", tmp_path / "data.zarr", "-o", tmp_path / "model.zarr", *flags)
    assert bigdmd.load_model(tmp_path / "model.zarr").eigs == pytest.approx(0.9, abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(("inputs", "outputs", "flags"), [(1, 500, ()), (200, 0, ("--delays", 1))])
def test_many_inputs_or_outputs_keep_to_it(tmp_path, inputs, outputs, flags):
    random = np.random.default_rng(0)
    forces, gains = random.standard_normal((inputs, 12_000)), random.standard_normal((outputs, 1))
    states = lfilter([0, 1], [1, -0.9], forces[:1]) + 0.01 * random.standard_normal(12_000)
    bigdmd.Snapshots(states, forces, gains @ states if outputs else None).to_zarr(tmp_path / "data.zarr")
    ceiling = "400MB" if outputs else CEILING
    checks.within(ceiling, "fit", tmp_path / "data.zarr", "-o", tmp_path / "model.zarr", *flags)
    assert bigdmd.load_model(tmp_path / "model.zarr").report.validation_error < 0.02


@pytest.mark.slow
def test_millions_of_pairs_keep_to_it(tmp_path):
    before = np.random.default_rng(0).standard_normal((1, 5_000_000))
    bigdmd.Snapshots.from_pairs(before, 0.9 * before).to_zarr(tmp_path / "data.zarr")
    checks.within(CEILING, "fit", tmp_path / "data.zarr", "-o", tmp_path / "model.zarr", "--ridge", 0)
    assert bigdmd.load_model(tmp_path / "model.zarr").eigs == pytest.approx(0.9)


def test_freed_memory_is_handed_back_only_when_it_could_matter(monkeypatch):
    released, room = [], 800 * memory.MB
    memory.release_freed()
    held = memory._resident_when_released
    monkeypatch.setattr(memory, "release_freed", lambda: released.append(True))
    for used, growth, is_released in ((room, room / 10, False), (room / 10, room, False), (room / 4, room / 4, True)):
        monkeypatch.setattr(memory, "resident", lambda growth=growth: held + growth)
        memory.release_if_tight(room, used)
        assert bool(released) == is_released


@pytest.mark.slow
@pytest.mark.parametrize("scale", [[], ["2"]], ids=["each row", "each variable"])
def test_the_scales_of_millions_of_rows_keep_to_it(tmp_path, scale):
    Oscillations(4_000_000, 9, 2).write_store(tmp_path / "data.zarr")
    options = ["--lift-tol", "1e-10", "--scale", *scale]
    checks.within(CEILING, "fit", tmp_path / "data.zarr", "-o", tmp_path / "model.zarr", *options)
    assert bigdmd.load_model(tmp_path / "model.zarr").score(bigdmd.open_snapshots(tmp_path / "data.zarr")) < 1e-6


def test_a_refusal_blames_the_weights_if_they_take_the_memory():
    data = bigdmd.Snapshots(np.broadcast_to(np.arange(5.0), (10**8, 5)))
    for call in (bigdmd.fit, bigdmd.compress):
        with pytest.raises(bigdmd.BigDMDError, match="give no `weights`"):
            call(data, weights=2.0, memory="3GB")
