import pickle
import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

import bigdmd
from bigdmd import BigDMDError, BigDMDWarning, Snapshots
from bigdmd.fitting import expansion
from bigdmd.spectral import cross_spectra
from tests.spectral.dense import assert_agrees, dense_spod, red_noise


def alignment(modes, true):
    return np.abs(np.sum(modes.conj() * true, axis=0))


@given(
    states=st.integers(1, 12),
    segment=st.integers(2, 21),
    extra=st.lists(st.integers(-5, 90), max_size=3),
    dtype=st.sampled_from([float, complex]),
    dt=st.sampled_from([1, 0.02]),
)
def test_it_is_the_dense_spod(states, segment, extra, dtype, dt):
    lengths = [segment + 3, *(max(2, segment + each) for each in extra)]
    runs = [red_noise(states, length, seed, dtype) for seed, length in enumerate(lengths)]
    found, true = bigdmd.spectrum(Snapshots(runs, dt=dt), segment), dense_spod(runs, segment, dt)
    assert_agrees(found, true)
    assert found.accurate.all()
    first = found.modes(found.frequencies[-1]).compute()[:, 0]
    assert alignment(first, true.modes[-1, :, 0]) == pytest.approx(1)


@pytest.mark.parametrize("segment", [64, 75, 500])
def test_the_total_is_scipys(segment):
    states = red_noise(7, 500)
    found = bigdmd.spectrum(Snapshots(states, dt=0.25), segment)
    frequencies, density = signal.welch(states - states.mean(axis=1)[:, None], 4, nperseg=segment, detrend=False)
    np.testing.assert_allclose(found.frequencies, frequencies)
    np.testing.assert_allclose(found.total, density.sum(axis=0))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_clean_wave_is_one_mode_and_draws_no_warning(dtype):
    x, t = np.linspace(0, 2 * np.pi, 50, endpoint=False)[:, None], 0.1 * np.arange(1024)
    with warnings.catch_warnings(action="error"):
        found = bigdmd.spectrum(Snapshots(np.cos(3 * x - 2 * np.pi * 1.25 * t).astype(dtype), dt=0.1))
    assert (found.segment, found.segment_count) == (128, 15)
    assert found.frequencies[found.total.argmax()] == pytest.approx(1.25)
    assert alignment(found.modes(1.26).compute()[:, :1], np.exp(-3j * x) / np.sqrt(50)) == pytest.approx(1)
    assert not found.energies[:, 2].any()
    assert repr(found).count("peak at") == 1 and "peak at 1.25 " in repr(found)


def test_bands_batches_and_threads_change_nothing(monkeypatch):
    states = red_noise(5, 3000)
    usual = bigdmd.spectrum(Snapshots(states), 20, 5, threads=1)
    monkeypatch.setattr(cross_spectra, "_BATCH_BYTES", 4000)
    monkeypatch.setattr(cross_spectra, "_MOST_BAND_BYTES", 1200)
    found = bigdmd.spectrum(Snapshots(states), 20, 5, threads=6)
    assert_agrees(found, dense_spod([states], 20))
    np.testing.assert_allclose(abs(found.modes(0.2).compute()), abs(usual.modes(0.2).compute()))


def test_a_few_signals_are_transformed_once_however_little_room_there_is(monkeypatch):
    bands, planned, factors_of = set(), cross_spectra.require_memory, cross_spectra._factors_of

    def cramped(*arguments):
        result_bytes, arguments[-1].room = planned(*arguments), 60_000_000
        return result_bytes

    def counted(welch, mean, band, part):
        bands.add(band.start)
        return factors_of(welch, mean, band, part)

    monkeypatch.setattr(cross_spectra, "require_memory", cramped)
    monkeypatch.setattr(cross_spectra, "_factors_of", counted)
    bigdmd.spectrum(Snapshots(red_noise(3, 20_000)), threads=4)
    assert bands == {0}


def test_weights_set_the_norm_and_the_modes_keep_their_units():
    states, weights = red_noise(8, 400), np.arange(1.0, 9)
    found = bigdmd.spectrum(bigdmd.compress(Snapshots(states), weights=weights), 32)
    true = dense_spod([np.sqrt(weights)[:, None] * states], 32)
    assert_agrees(found, true)
    modes = np.sqrt(weights)[:, None] * found.modes(0.125).compute()
    np.testing.assert_allclose(alignment(modes, true.modes[4, :, :3]), 1)
    assert "scaled or weighted" in repr(found)


def test_a_compression_needs_no_data_and_a_copy_no_compression(tmp_path):
    states = red_noise(30, 300)
    bigdmd.compress(Snapshots(states)).save(tmp_path / "small.zarr")
    found = bigdmd.spectrum(bigdmd.load_compression(tmp_path / "small.zarr"), 40)
    assert_agrees(found, dense_spod([states], 40))
    copy = pickle.loads(pickle.dumps(found))
    np.testing.assert_allclose(copy.modes(0.1).compute(), found.modes(0.1).compute())


@pytest.mark.parametrize(
    ("shape", "segment", "rank", "dtype", "noise"),
    [
        ((400, 300), 64, 120, float, 0),
        ((400, 300), 63, 120, complex, 0),
        ((400, 300), 64, 120, float, 0.01),
        ((150, 1500), 16, 60, float, 0.03),
    ],
    ids=["tall", "complex and odd", "noisy", "more segments than directions"],
)
def test_a_cut_compression_says_where_it_falls_short(shape, segment, rank, dtype, noise):
    states = red_noise(*shape, dtype=dtype)
    states += noise * states.std() * np.random.default_rng(1).normal(size=shape)
    runs = [states[:, :130], states[:, 130:]]
    compression = bigdmd.compress(Snapshots(runs), rank)
    with pytest.warns(BigDMDWarning, match=r"more than 1% too low: the energies at \d+ of .* to 0.\d+\); the total"):
        found = bigdmd.spectrum(compression, segment)
    true = dense_spod(runs, segment)
    errors, total_errors = 1 - found.energies / true.leading(3), 1 - found.total / true.total
    assert np.all(errors <= found.energy_errors + 1e-4) and np.all(total_errors <= found.total_errors + 1e-4)
    assert found.accurate.any() and np.abs(errors[found.accurate]).max() < 0.01 < errors.max()


def test_the_warning_gives_the_variance_that_the_total_lacks():
    states = np.random.default_rng(0).normal(size=(40, 4000))
    with pytest.warns(BigDMDWarning, match="10 directions leave out about 7[12]% of the variance"):
        found = bigdmd.spectrum(bigdmd.compress(Snapshots(states), 10), 32)
    assert found.total.sum() / 32 / 40 == pytest.approx(1 - 0.715, abs=0.01)


def test_snapshots_that_are_cut_bring_one_warning_with_a_remedy_that_spectrum_takes(monkeypatch):
    monkeypatch.setattr(expansion, "state_rank_cap", lambda *_: 10)
    with pytest.warns(BigDMDWarning) as warnings:
        bigdmd.spectrum(Snapshots(np.random.default_rng(0).normal(size=(40, 400))), 32)
    assert len(warnings) == 1 and "pass bigdmd.compress(data, state_rank)" in str(warnings[0].message)


def test_short_trajectories_are_counted_in_a_warning():
    runs = [red_noise(3, length) for length in (100, 20, 12)]
    with pytest.warns(BigDMDWarning, match="2 of 3, with 32 of the 132 snapshots.*the shortest has 12"):
        assert bigdmd.spectrum(Snapshots(runs), 50).segment_count == 3


def test_the_default_segment_suits_many_short_trajectories():
    assert bigdmd.spectrum(Snapshots([red_noise(2, 30, seed) for seed in range(40)])).segment == 30


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"segment": 101}, "101 snapshots is longer than the record, which has 100. Shorten"),
        ({"segment": 1}, "segment must be a whole number of at least 2"),
        ({"segment": 16.5}, "segment must be a whole number"),
        ({"modes": 0}, "modes must be a whole number of at least 1"),
        ({"modes": 7}, "more than the number of states, 6. Lower"),
        ({"modes": 4, "segment": 50}, "more than the number of segments, 3.*shorten `segment`"),
        ({"memory": "10MB"}, "Raise `memory`"),
    ],
)
def test_mistakes_name_their_remedy(arguments, message):
    with pytest.raises(BigDMDError, match=message):
        bigdmd.spectrum(Snapshots(red_noise(6, 100)), **arguments)


def test_pairs_and_bare_arrays_are_refused():
    states = red_noise(3, 100)
    with pytest.raises(BigDMDError, match="in time order, and these data are .* pairs"):
        bigdmd.spectrum(Snapshots.from_pairs(states[:, :-1], states[:, 1:]))
    with pytest.raises(BigDMDError, match="must be a Snapshots"):
        bigdmd.spectrum(states)


@pytest.mark.parametrize("frequency", [-1, 6, np.nan, "peak"])
def test_a_frequency_outside_the_spectrum_is_refused(frequency):
    with pytest.raises(BigDMDError, match="from 0 to 5, in cycles"):
        bigdmd.spectrum(Snapshots(red_noise(3, 100), dt=0.1)).modes(frequency)


def test_the_cylinders_wake_peaks_at_its_shedding_frequency(samples):
    table = np.loadtxt(samples / "vonKarman_a.dat")
    found = bigdmd.spectrum(bigdmd.open_snapshots(samples / "vonKarman_a.dat"), 1000)
    assert_agrees(found, dense_spod([table[:, 1:].T], 1000, 0.1))
    assert 0.15 < found.frequencies[2 + found.total[2:].argmax()] < 0.19
