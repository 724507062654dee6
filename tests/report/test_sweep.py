import copy
import dataclasses
import html
import warnings

import numpy as np
import pytest

import bigdmd
from bigdmd import Snapshots, report
from bigdmd.report.canvas import blank_figure
from bigdmd.report.mode_list import mode_list
from bigdmd.report.prediction import predict
from tests.report.conftest import quiet_fit

NAME, DT = "<b>$c", 0.1
SPEEDS = [1.0, 1.25, 1.5, 1.75, 2.0]
WIDTHS = [-1.0, -0.6, -0.2, 0.2, 0.6, 1.0]


def wave(speed, count=60):
    """Its frequency is speed / 2π, and its growth rate −speed / 20."""
    times = DT * np.arange(count)
    return np.exp(-speed * times / 20) * np.sin(np.arange(6)[:, None] - speed * times)


def waves(speeds, count=60):
    return Snapshots([wave(speed, count) for speed in speeds], dt=DT, parameters={NAME: speeds})


@pytest.fixture(scope="module")
def lifted():
    model = quiet_fit(waves(SPEEDS), rank=2)
    assert model.report.sweep["method"] == "lift"
    return model


@pytest.fixture(scope="module")
def of_runs():
    """Ellipses whose width goes through zero: the runs are linear in it, but their operators have a pole there.

    Each has a mean of its own, and a faint second tone.
    """
    times = DT * np.arange(60)
    faint = 0.01 * np.array([np.sin(5 * times), np.cos(5 * times)])
    runs = [3 * width + np.vstack([np.sin(2 * times), width * np.cos(2 * times), faint]) for width in WIDTHS]
    model = quiet_fit(Snapshots(runs, dt=DT, parameters={NAME: WIDTHS}), center=True)
    assert model.report.sweep["method"] == "runs"
    return model


def modes_in(figure):
    """The parameter's value, the frequency and the growth rate of each point."""
    (values, frequencies), (_, rates) = (np.array(axes.collections[0].get_offsets()).T for axes in figure.axes[1:3])
    return values, frequencies, rates


def page_of(model, data, folder, monkeypatch):
    monkeypatch.setattr("bigdmd.report.page._image", lambda figure, description: description)  # rendering is slow
    report.write_html(model, folder / "report.html", data, overwrite=True)
    return (folder / "report.html").read_text(encoding="utf-8")


def test_errors_frequencies_and_growth_rates_are_drawn_against_the_parameter(lifted):
    figure = report.plot_sweep(lifted, blank_figure())
    values, frequencies, rates = modes_in(figure)
    assert (values.min(), values.max()) == (1, 2) and len(values) > len(SPEEDS)
    assert frequencies == pytest.approx(values / (2 * np.pi), rel=1e-2)
    assert rates == pytest.approx(-values / 20, rel=5e-2)
    places, errors = figure.axes[0].lines[0].get_data()
    assert list(places) == SPEEDS[1:-1] and list(errors) == lifted.report.sweep["errors"]
    figure.draw_without_rendering()  # the name is no mathematics
    with pytest.raises(bigdmd.BigDMDError, match=r"that at\(\) was called on"):
        report.plot_sweep(lifted.at({NAME: 1.1}))


def test_a_mode_is_left_out_where_the_run_does_not_excite_it():
    values = [0.0, 0.25, 0.5, 0.75, 1.0]
    runs = [np.vstack([wave(1), value * wave(3)]) for value in values]
    model = quiet_fit(Snapshots(runs, dt=DT, parameters={"a": values}), rank=4)
    values, frequencies, _ = modes_in(report.plot_sweep(model, blank_figure()))
    assert 2 * np.pi * frequencies[values == 0] == pytest.approx([1], rel=1e-3)
    assert 2 * np.pi * np.sort(frequencies[values == 1]) == pytest.approx([1, 3], rel=1e-3)


def test_interpolated_runs_have_modes_only_at_their_own_values(of_runs):
    values, frequencies, _ = modes_in(report.plot_sweep(of_runs, blank_figure()))
    assert sorted(values) == WIDTHS
    assert 2 * np.pi * frequencies == pytest.approx(2, rel=1e-3)
    own, between = (report.plot_eigenvalues(each, blank_figure()) for each in (of_runs, of_runs.at({NAME: 0.4})))
    counts = [sum(len(line.get_xdata()) for line in figure.axes[0].lines[1:]) for figure in (own, between)]
    assert counts == [of_runs.rank // len(WIDTHS), of_runs.rank] and "these modes are theirs" in between.get_supxlabel()
    assert "None was taken" in report.plot_search(of_runs, blank_figure()).get_supxlabel()
    assert "older" not in mode_list(of_runs) and "kept no" not in mode_list(of_runs)


def test_the_mean_of_a_run_is_no_share_of_its_modes(of_runs):
    table = of_runs.at({NAME: 1}).mode_table().to_xarray()
    slow, fast = (float(table["share"][abs(2 * np.pi * table["frequency"] - each) < 0.01].sum()) for each in (2, 5))
    assert fast / slow == pytest.approx(1e-4, rel=0.2)


def test_plots_of_modes_say_their_value(lifted):
    for model, speed in ((lifted, 1), (lifted.at({NAME: 1.6}), 1.6)):
        eigenvalues, said = report.plot_eigenvalues(model, blank_figure()), f"c={speed}."
        assert eigenvalues.axes[1].lines[1].get_xdata().max() == pytest.approx(speed / (2 * np.pi), rel=1e-2)
        assert said in eigenvalues.get_supxlabel() and said in mode_list(model)
        assert said in report.plot_amplitudes(model, blank_figure()).get_supxlabel()
        assert said in report.plot_modes(model, figure=blank_figure()).get_suptitle()


def test_the_search_shows_the_best_of_each_degree_and_scale(lifted):
    ridges, lifts = report.plot_search(lifted, blank_figure()).axes
    rows, degree = lifted.report.candidates, lifted.report.sweep["degree"]
    assert ridges.get_title("left").startswith(f"degree {degree}")
    assert sum(len(line.get_xdata()) for line in ridges.lines[:-1]) < len(rows)
    best = dict(zip((label.get_text() for label in lifts.get_yticklabels()), lifts.lines[0].get_xdata(), strict=True))
    assert best["degree 0"] == min(row["error"] for row in rows if not row["degree"])


def test_data_are_compared_at_their_own_values(lifted):
    speeds = [1.9, 1.1, 1.3, 1.6]
    found = predict(lifted, waves(speeds), None)
    assert found.score == pytest.approx(lifted.score(waves(speeds))) and found.score < 0.02
    assert [(values, score) for values, score in found.by_value] == [
        ([speed], pytest.approx(lifted.score(waves([speed])))) for speed in speeds
    ]
    figure = found.draw(blank_figure())
    assert figure.axes[-1].get_xlabel().endswith("c=1.6") and "3 of the 4 values" in figure.get_supxlabel()
    with pytest.raises(bigdmd.BigDMDError, match="have no parameters"):
        predict(lifted, Snapshots(wave(1.5), dt=DT), None)
    with pytest.warns(bigdmd.BigDMDWarning, match="have a run at .*c=1.9"):
        assert "c=1.9" in predict(lifted.at({NAME: 1.1}), waves(speeds), None).description
    with pytest.warns(bigdmd.BigDMDWarning, match="outside the range"):
        assert "1 of these 2 values" in predict(lifted, waves([1.5, 2.1]), None).description


def test_forecasts_are_made_at_their_own_values(lifted):
    brief = copy.copy(lifted)
    brief.report = dataclasses.replace(lifted.report, useful_steps=5)
    found = predict(brief, waves([1.9, 1.1], 50), None)
    labels = [axes.get_xlabel()[-3:] for axes in found.draw(blank_figure()).axes[-4:]]
    assert "4 forecasts" in found.description and found.score < 0.01 and labels == ["1.9", "1.9", "1.1", "1.1"]


def test_the_page_leads_with_the_errors_by_value_and_warns_of_nothing(lifted, of_runs, tmp_path, monkeypatch):
    lifted.save(tmp_path / "model.zarr")
    loaded = bigdmd.load_model(tmp_path / "model.zarr")
    for model, data in ((loaded, waves([1.1, 1.9])), (of_runs, None), (lifted.at({NAME: 1.1}), None)):
        page = page_of(model, data, tmp_path, monkeypatch)
        top = page[: page.index("How far ahead")]
        assert all(f"<td>{error:.3g}</td>" in top for error in model.report.sweep["errors"])
        assert ("growth rates by parameter" in top) == bool(model.parameter_names)
        assert html.escape(NAME) in top and "<b>" not in page


def test_modes_in_a_wide_gap_are_drawn_with_a_note_and_no_warning_for_each(lifted):
    with warnings.catch_warnings(action="error"):
        figures = [report.plot_sweep(model) for model in (lifted, quiet_fit(waves([1, 1.05, 1.1, 1.15, 2]), rank=2))]
    assert ["may be far off" in figure.get_supxlabel() for figure in figures] == [False, True]
