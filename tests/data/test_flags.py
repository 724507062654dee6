"""Vectors that PIV programs flag: their values stay, and the view with holes has NaN there."""

import numpy as np
import pytest

from bigdmd import BigDMDWarning, fit, open_snapshots
from bigdmd.data.flags import with_holes
from bigdmd.data.snapshots import record_of
from bigdmd.data.sources import frames
from tests.reference import equal

Y, X = np.mgrid[:3, :4].reshape(2, -1)
VELOCITY = np.random.default_rng(0).uniform(1, 2, (2, 12, 5)).round(3)
INVALID = np.arange(60).reshape(12, 5) % 7 == 0
# The header, and the flags of a valid and of an invalid vector.
PROGRAMS = {
    "Insight": ('VARIABLES="X", "Y", "U", "V", "CHC" ZONE I=4, J=3, F=POINT', [1], [-1]),
    "OpenPIV": ("# x,y,u,v,flags,mask", [0, 0], [1, 0]),
    "older OpenPIV": ("", [3.5, 0], [1.1, 1]),
    "PIVlab": ("x [m],y [m],u [m/s],v [m/s],Vector type [-]", [1], [2]),
    "DaVis 10": ("x [mm],y [mm],u [m/s],v [m/s],isValid", [1], [0]),
    "DaVis 8": ("#DaVis 8.1.2 2D-vector 16 4 3", [], []),
}


@pytest.mark.parametrize("lazily", [False, True])
@pytest.mark.parametrize("program", PROGRAMS)
def test_flagged_vectors_are_holes_only_on_request(program, lazily, tmp_path, monkeypatch):
    if lazily:
        monkeypatch.setattr(frames, "_KEPT_BYTES", 0)
    header, valid, invalid = PROGRAMS[program]
    velocity = VELOCITY if valid else np.where(INVALID, 0, VELOCITY)
    for k in range(5):
        rows = np.column_stack([X, Y, *velocity[..., k], np.where(INVALID[:, k, None], invalid, valid)])
        rows = rows[::-1] if k == 2 else rows
        np.savetxt(tmp_path / f"B{k}.txt", rows, "%.3f", ",", header=header, comments="")
    with pytest.warns(BigDMDWarning) as caught:
        states = record_of(open_snapshots(tmp_path, dt=1)).states
    (note,) = [str(each.message) for each in caught if "flagged" in str(each.message)]
    assert note.startswith("2 of the 12 vectors in the first frame") and "fill=True" in note
    assert states.costly == lazily and equal(states.load(), velocity.reshape(24, 5))
    expected = np.where(INVALID, np.nan, velocity).reshape(24, 5)
    assert np.array_equal(with_holes(states).load(), expected, equal_nan=True)
    assert np.array_equal(with_holes(states[3:, 1:4]).load(), expected[3:, 1:4], equal_nan=True)


def test_frames_without_flags_have_no_second_view(tmp_path):
    for k in range(3):
        np.savetxt(tmp_path / f"B{k}.txt", np.c_[X, Y, X, Y * k], header="x y u v", comments="")
    states = record_of(open_snapshots(tmp_path, dt=1)).states
    assert with_holes(states) is states


def test_fill_replaces_flagged_vectors(tmp_path):
    y, x = np.mgrid[:6, :7].reshape(2, -1)
    for k in range(40):
        invalid, phase = np.random.default_rng(k).random(42) < 0.1, x + 0.3 * y - 0.7 * k
        rows = np.c_[x, y, np.where(invalid, 50, np.sin(phase)), np.cos(phase), invalid, 0 * x]
        np.savetxt(tmp_path / f"B{k}.txt", rows, "%.6f", ",", header="x,y,u,v,flags,mask")
    model = fit(open_snapshots(tmp_path, dt=1, stride=2), rank=2, ridge=0, fill=True)
    assert model.report.filled["states"]["share"] == pytest.approx(0.1, abs=0.03)
    assert abs(model.frequencies) == pytest.approx(0.7 / (2 * np.pi), rel=1e-3)
