import numpy as np
import pytest

from bigdmd import BigDMDError, systems
from tests.reference import equal, relative, run


@pytest.mark.parametrize("carleman", [False, True])
def test_burgers_follows_its_matrices(tmp_path, carleman):
    size, spacing, dt = 5, 1 / 6, 1e-2
    eye = np.eye(size)
    linear = 0.01 / spacing**2 * (np.eye(size, k=1) + np.eye(size, k=-1) - 2 * eye)
    drive, bilinear = 0.01 / spacing**2 * eye[:, :1], np.outer(eye[0], eye[0]) / (2 * spacing)
    difference = (np.eye(size, k=1) - np.eye(size, k=-1)) / (2 * spacing)
    quadratic = -np.array([np.kron(eye[k], difference[k]) for k in range(size)])
    rates = {"A": linear, "B": drive, "N": bilinear, "Q": quadratic}
    if carleman:
        a, b = (np.kron(matrix, eye) + np.kron(eye, matrix) for matrix in (linear, drive))
        rates = {"A": np.block([[linear, quadratic], [0 * b, a]]), "B": np.pad(drive, ((0, 25), (0, 0)))}
        rates["N"] = np.pad(np.vstack([bilinear, b]), ((0, 0), (0, 25)))
    operators = {name: dt * rate for name, rate in rates.items()}
    operators["A"] += np.eye(len(rates["A"]))
    inputs = systems.burgers_input("u1")(dt * np.arange(300))[None]
    states = run(operators, np.zeros(len(rates["A"])), inputs)[0]
    for path in (None, tmp_path / "run.zarr"):
        data = systems.burgers(path, carleman=carleman, signal="u1", points=size, steps=300, dt=dt)
        assert relative(data.states, states) < 1e-12 and equal(data.inputs, inputs)
        assert relative(data.outputs, states[:size, :-1].mean(axis=0)) < 1e-12


def test_an_unstable_step_is_an_error_and_writes_nothing(tmp_path):
    with pytest.raises(BigDMDError, match="smaller dt"):
        systems.van_der_pol(tmp_path / "run.zarr", dt=1.0)
    assert not list(tmp_path.iterdir())
