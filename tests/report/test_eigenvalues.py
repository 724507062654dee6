import dataclasses

import numpy as np
import pytest
import xarray as xr

import bigdmd
from bigdmd import Model, report
from bigdmd.model.model import reduced_of
from bigdmd.report.canvas import blank_figure


def rates_of(model):
    return report.plot_eigenvalues(model, blank_figure()).axes[1]


def test_bars_reach_two_standard_errors_to_each_side(noisy_tone):
    table = noisy_tone.mode_table().to_xarray()
    for axis, (bars, name) in enumerate(
        zip(rates_of(noisy_tone).collections, ("frequency", "growth_rate"), strict=True)
    ):
        ends = np.array(bars.get_segments())[:, :, axis]
        assert ends.mean(axis=1) == pytest.approx(table[name].values)
        assert np.ptp(ends, axis=1) == pytest.approx(4 * table[f"{name}_error"].values)


def test_a_huge_error_does_not_stretch_the_axes(noisy_tone):
    reduced = reduced_of(noisy_tone)
    errors = np.array([1e-4, 1e-4, 1e9, np.inf])
    modes = reduced.training.modes._replace(frequency_error=errors, growth_rate_error=errors)
    axes = rates_of(Model(dataclasses.replace(reduced, training=dataclasses.replace(reduced.training, modes=modes))))
    assert np.ptp(axes.get_xlim()) < 1.2 * np.ptp(noisy_tone.frequencies)
    assert np.ptp(axes.get_ylim()) < 1.2 * np.ptp([0, *noisy_tone.growth_rates])
    assert "faint if too long" in axes.get_title("left")


def test_without_held_out_data_there_are_no_bars(model):
    axes = rates_of(model)
    assert not axes.collections and "not known" in axes.get_title("left")


@pytest.mark.parametrize(("unit", "shown"), [("ms", "ms"), ("s", "s"), ("days", "day")])
def test_frequencies_are_labelled_with_the_unit_of_time(unit, shown):
    steps = np.arange(20.0)
    data = bigdmd.Snapshots(xr.DataArray(0.9**steps, {"time": ("time", steps, {"units": unit})}))
    assert rates_of(bigdmd.fit(data, ridge=0)).get_xlabel() == f"frequency, cycles per {shown}"
    assert f"cycles per {shown}\n" in repr(bigdmd.spectrum(data))
