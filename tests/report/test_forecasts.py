import copy
import dataclasses

import dask.array as da
import numpy as np
import pytest

import bigdmd
from bigdmd import Snapshots, report
from bigdmd.report.canvas import blank_figure
from bigdmd.report.prediction import predict
from tests.reference import System
from tests.report.drawn import band_of

pytestmark = pytest.mark.filterwarnings("ignore::bigdmd.BigDMDWarning")


def useful_for(model, steps):
    """The same model, as if held-out data had shown it to be good for only so many steps."""
    other = copy.copy(model)
    other.report = dataclasses.replace(model.report, useful_steps=steps)
    return other


def start_of(axes):
    return int(axes.lines[1].get_xdata()[0])


def test_chaotic_data_get_blended_forecasts_with_their_intervals_and_their_score(blended, eddies):
    x, steps = eddies[:, 900:], max(2 * blended.report.useful_steps, 16)
    description, score, draw, _ = predict(blended, Snapshots(x), None)
    panels = draw(blank_figure()).axes[:4]
    row = int(panels[0].get_title("left").removeprefix("states[")[:-1])
    missed, truth = [], []
    for axes in panels:
        start = start_of(axes)
        run = blended.forecast(Snapshots(x[:, : start + 1]), steps)
        times, measured = axes.lines[0].get_data()
        assert measured == pytest.approx(x[row, times.astype(int)])
        assert axes.lines[1].get_ydata() == pytest.approx(np.array(run.states[row]))
        assert np.array(band_of(axes)[1:]) == pytest.approx(np.array(run.interval())[:, row])
        truth.append(x[:, start + 1 : start + steps + 1])
        missed.append(np.array(run.states[:, 1:]) - truth[-1])
    assert score == pytest.approx(np.linalg.norm(missed) / np.linalg.norm(truth))
    assert start_of(panels[0]) < 50 and start_of(panels[-1]) > 550 and f"4 forecasts of {steps} steps" in description


@pytest.mark.parametrize(
    ("options", "complex_"),
    [({}, False), ({}, True), ({"delays": 5}, False), ({"delays": 1, "feedthrough": True}, False)],
    ids=["plain", "complex", "delays", "feedthrough"],
)
def test_forecasts_of_outputs_take_the_inputs_of_their_own_trajectory(options, complex_):
    x, u, y = System("linear", states=2, outputs=1, complex_=complex_).trajectories(200, 10, 30, 30, noise=0.02)
    model = useful_for(bigdmd.fit(Snapshots(x[0], u[0], y[0]), **options), 5)
    _, score, draw, _ = predict(model, Snapshots(x[1:], u[1:], y[1:]), None)
    figure, missed, truth = draw(blank_figure()), [], []
    for index, axes in enumerate(figure.axes[:2], 2):  # the first trajectory is too short for one
        start = start_of(axes)
        history = Snapshots(x[index][:, : start + 1], u[index][:, :start])
        run = model.forecast(history, 16, u[index][:, start:])
        assert axes.lines[1].get_ydata() == pytest.approx(run.outputs[0].real)
        assert np.array(band_of(axes)[1:]) == pytest.approx(np.array(run.output_interval())[:, 0].real)
        truth.append(y[index][:, start : start + 16])
        missed.append(run.outputs - truth[-1])
    assert score == pytest.approx(np.linalg.norm(missed) / np.linalg.norm(truth))
    assert figure.axes[-1].get_xlabel().endswith("trajectory 2")


def test_only_the_excerpts_of_a_long_record_are_read(blended, eddies):
    read = set()

    def chunk(block_id):
        read.add(block_id[1])
        return eddies[:, :1000]

    long = da.map_blocks(chunk, chunks=((30,), (1000,) * 200), meta=np.empty((0, 0)))
    assert predict(blended, Snapshots(long), None).score < 0.1 and 4 <= len(read) <= 9


def test_pairs_and_runs_that_the_model_can_follow_are_shown_whole(blended, eddies):
    short = Snapshots(eddies[:, : blended.report.useful_steps + 1])
    for data in (short, Snapshots.from_pairs(eddies[:, :99], eddies[:, 1:100])):
        assert predict(blended, data, None).score == blended.score(data)


def test_a_missing_value_is_reported_at_its_place_in_the_record(blended, eddies):
    x = eddies.copy()
    start = start_of(report.plot_prediction(blended, Snapshots(x), blank_figure()).axes[3])
    x[7, start + 2] = np.nan
    with pytest.raises(bigdmd.BigDMDError, match=f"snapshot {start + 2}\\."):
        predict(blended, Snapshots(x), None)


def test_forecasts_that_blow_up_do_not_flatten_the_data(blended, eddies):
    model = copy.copy(blended)
    model.A = 1e3 * model.A
    with pytest.warns(bigdmd.BigDMDWarning, match="blew up in 4 of 4 forecasts"):
        _, score, draw, _ = predict(model, Snapshots(eddies), None)
    assert score == np.inf and np.ptp(draw(blank_figure()).axes[0].get_ylim()) <= 3 * np.ptp(eddies)
