import json

import numpy as np
import pytest
import xarray as xr

from bigdmd import Snapshots
from tests.spectral.dense import dense_spod, red_noise

STATES = red_noise(12, 300)


@pytest.fixture(autouse=True)
def store(tmp_path):
    Snapshots(STATES, dt=0.5).to_zarr(tmp_path / "run.zarr")


def test_it_prints_every_frequency_and_writes_those_chosen(command):
    flags = ("--segment", 40, "--modes", 2, "--frequencies", 0.1, 0.5, "--json")
    facts = json.loads(command("spectrum", "run.zarr", "-o", "out.zarr", *flags).out)
    np.testing.assert_allclose(facts["energies"], dense_spod([STATES], 40, 0.5).leading(2))
    assert all(facts["accurate"]) and facts["output"] == "out.zarr"
    assert xr.open_zarr("out.zarr", consolidated=False).states.shape == (12, 2, 2)


def test_it_compresses_as_asked_or_takes_a_compression(command):
    direct = command("spectrum", "run.zarr", "-o", "direct.csv", "--state-rank", 4, "--scale")
    command("compress", "run.zarr", "-o", "small.zarr", "--state-rank", 4, "--scale")
    later = command("spectrum", "small.zarr", "-o", "later.csv")
    assert "4 directions leave out" in direct.err and direct.out.replace("direct", "later") == later.out
    assert "keeps the --state-rank" in command("spectrum", "small.zarr", "-o", "x.csv", "--scale", status=2).err


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (("-o", "out.txt"), "Cannot tell a format"),
        (("-o", "out.xdmf", "--no-states"), "XDMF holds the modes"),
        (("-o", "out.csv", "--segment", 400, "--scale"), "longer than the record"),
        (("-o", "out.csv", "--frequencies", 3), "from 0 to 1,"),
    ],
)
def test_mistakes_are_refused_before_the_data_are_compressed(command, monkeypatch, flags, message):
    monkeypatch.delattr("bigdmd.fitting.expansion.CompressionStage.run")
    assert message in command("spectrum", "run.zarr", *flags, status=2).err
