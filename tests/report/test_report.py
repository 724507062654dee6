import html
import re

import matplotlib.pyplot as plt
import numpy as np
import pytest

import bigdmd
from bigdmd import report
from tests.reference import equal

HOSTILE = '<script>alert("$\\frac$")</script>'


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.mark.slow
def test_names_stay_text_and_the_page_stands_alone(arrays, tmp_path):
    x, u, y = arrays
    data = bigdmd.Snapshots({HOSTILE: x[:3], "_b": x[3]}, {HOSTILE: 0 * u[0], "u": u[1]}, {HOSTILE: y[0]})
    with pytest.warns(bigdmd.BigDMDWarning, match="zero throughout"):
        model = bigdmd.fit(data)
    report.write_html(model, tmp_path / "report.html", data)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    for markup in (page, model._repr_html_(), data._repr_html_()):
        assert "<script" not in markup and html.escape(HOSTILE) in markup
    assert "zero throughout" in page
    assert [source[:15] for source in re.findall(r'(?:src|href)="([^"]*)', page)] == ["data:image/png;"] * 7


def test_the_plots_show_the_models_numbers(model, data, arrays):
    values = model.report.lift_singular_values
    assert report.plot_singular_values(model).axes[0].lines[0].get_ydata() == pytest.approx(values / values[0])
    assert report.plot_eigenvalues(model).axes[0].lines[1].get_xdata() == pytest.approx(model.eigs.real)
    measured, predicted = report.plot_prediction(model, data).axes[1].lines
    assert equal(measured.get_ydata(), arrays[2][1]) and predicted.get_ydata() == pytest.approx(arrays[2][1])
    with pytest.raises(bigdmd.BigDMDError, match="made no search"):
        report.plot_search(model)


@pytest.mark.parametrize("shape", [(24,), (4, 6), (2, 3, 4), (1, 24)])
def test_modes_are_drawn_in_the_fields_shape(shape):
    field = np.arange(1.0, 25).reshape(shape)
    model = bigdmd.fit(bigdmd.Snapshots(field[..., None] * 0.9 ** np.arange(9)), ridge=0)
    axes = report.plot_modes(model).axes[0]
    drawn = axes.collections[0].get_array() if axes.collections else axes.lines[0].get_ydata()
    wanted = np.squeeze(field[1] if len(shape) == 3 else field)
    assert np.abs(np.asarray(drawn)) == pytest.approx(wanted / np.linalg.norm(field))


def test_a_model_that_blows_up_still_gets_its_page(tmp_path):
    model = bigdmd.fit(bigdmd.Snapshots(2.0 ** np.arange(9)), ridge=0)
    with pytest.warns(bigdmd.BigDMDWarning, match="blew up"):
        report.write_html(model, tmp_path / "report.html", bigdmd.Snapshots(np.ones(99)))
    assert "blows up on the data" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_a_decaying_mode_of_a_continuous_model_is_drawn_inside_the_circle():
    turning = np.exp((-0.05 + 2j) * 0.3 * np.arange(60))
    model = bigdmd.fit(bigdmd.Snapshots(np.array([turning.real, turning.imag]), dt=0.3)).to_continuous("exact")
    (drawn,) = report.plot_eigenvalues(model).axes[0].lines[1:]
    assert drawn.get_label() == "decaying" and np.hypot(*drawn.get_data()) == pytest.approx(np.exp(-0.015))


def test_the_page_of_chaotic_data_says_what_was_scored_and_what_the_intervals_covered(
    blended, eddies, tmp_path, monkeypatch
):
    monkeypatch.setattr("bigdmd.report.page._image", lambda figure, description: "")  # rendering is slow
    report.write_html(blended, tmp_path / "report.html", bigdmd.Snapshots(eddies))
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "Here are 4 forecasts" in page and "simulated from its first snapshot" not in page
    covered = re.findall(r"(\d+)%", re.search(r"other parts covered (.*?)\.", page)[1])
    assert np.array(covered, float) / 100 == pytest.approx(blended.report.interval_coverage, abs=0.005)
