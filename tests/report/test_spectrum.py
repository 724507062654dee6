import numpy as np
import pytest

import bigdmd
from bigdmd import Snapshots, report
from bigdmd.model.model import reduced_of
from bigdmd.report.canvas import blank_figure


def spectrum_axes(model):
    figure = report.plot_amplitudes(model, blank_figure())
    return [axes for axes in figure.axes if axes.get_ylabel() == "spectral density"]


def test_a_tone_is_drawn_on_the_records_peak(noisy_tone):
    (axes,) = spectrum_axes(noisy_tone)
    bins, density = axes.lines[0].get_data()
    assert np.array([bins, density]) == pytest.approx(reduced_of(noisy_tone).training.spectrum)
    drawn = [line[0, 0] for line in axes.collections[0].get_segments()]
    assert sorted(drawn) == pytest.approx(sorted(noisy_tone.frequencies[noisy_tone.frequencies >= 0]))
    assert bins[density.argmax()] == pytest.approx(drawn[0], abs=bins[1]) and axes.get_xscale() == "linear"


@pytest.mark.parametrize("part", [np.real, np.asarray], ids=["real", "complex"])
def test_slow_tones_in_finely_sampled_data_are_drawn_apart(part):
    times, points = 0.001 * np.arange(8000), np.arange(6)[:, None]
    states = part(np.exp(1j * (points - 2 * np.pi * 3 * times)) + np.exp(2j * (points - np.pi * 9 * times)))
    (axes,) = spectrum_axes(bigdmd.fit(Snapshots(states, dt=0.001), ridge=0))
    on_axes = (axes.transData - axes.transAxes).transform([line[0] for line in axes.collections[0].get_segments()])
    assert np.ptp(on_axes[:, 0]) > 0.05 and np.all((on_axes[:, 0] > 0.1) & (on_axes[:, 0] < 0.9))


def test_pairs_have_no_spectrum(eddies):
    assert not spectrum_axes(bigdmd.fit(Snapshots.from_pairs(eddies[:3, :99], eddies[:3, 1:100]), ridge=0))
