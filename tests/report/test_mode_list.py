import copy
import re
import zipfile
from pathlib import Path

import pytest

import bigdmd
from bigdmd.model import reduced
from bigdmd.model.model import reduced_of
from bigdmd.report.bands import about_bands
from bigdmd.report.mode_list import mode_list
from bigdmd.selection.finishing import mode_errors
from tests.reference import System


def test_frequencies_and_growth_rates_come_with_their_errors(noisy_tone):
    number, _, *cells = re.findall("<td>(.*?)</td>", mode_list(noisy_tone))[:4]
    mode = noisy_tone.mode_table().to_xarray().isel(mode=int(number.split()[0]))
    for cell, name in zip(cells, ("frequency", "growth_rate"), strict=True):
        value, error = map(float, cell.split(" ± "))
        assert error == pytest.approx(float(mode[f"{name}_error"]), rel=0.05)
        assert value == pytest.approx(float(mode[name]), abs=error / 10)
    assert "one standard error" in mode_list(noisy_tone) and "through a cycle" in mode_list(noisy_tone)


def test_unknown_errors_come_with_the_reason(model, noisy_tone):
    assert "not known, since the fit held no data out" in mode_list(model)
    changed = copy.copy(noisy_tone)
    changed.A = 0.9 * changed.A
    assert "not known, since A was changed" in mode_list(changed) and "after one step" in mode_list(changed)


def test_a_model_too_large_to_measure_is_not_called_old(monkeypatch):
    for module in (mode_errors, reduced):
        monkeypatch.setattr(module, "MOST_MEASURED", 2)
    model = bigdmd.fit(bigdmd.Snapshots(*System("linear", states=3).trajectories(100, noise=0.01)), rank=3)
    text = mode_list(model)
    assert text.count("the model has more than 2 states") == 2 and "older" not in text
    assert "since the model was converted" in about_bands(reduced_of(model.to_continuous()), False, 5)


@pytest.mark.parametrize(("version", "residual"), [(1, "kept no residuals"), (3, "after one step")])
def test_an_old_model_is_said_to_have_the_residual_that_it_has(version, residual, tmp_path):
    with zipfile.ZipFile(Path(__file__).parents[1] / "formats" / f"version-{version}.zip") as archive:
        archive.extractall(tmp_path)
    text = mode_list(bigdmd.load_model(tmp_path / "model.zarr"))
    assert "not known, since an older bigdmd" in text and residual in text and "a cycle" not in text
