"""Whether two fits gave the same model, by what does not depend on the signs of a basis."""

from typing import NamedTuple

import numpy as np

from scripts.measure.contenders import relative

_STEPS, _COMPARED_STEPS = 200, 10


class Differences(NamedTuple):
    """Of the singular values, over the largest; of the eigenvalues, each from the nearest; of a run, relative."""

    values: float
    eigenvalues: float
    run: float

    def within(self, limits):
        return all(found <= limit for found, limit in zip(self, limits, strict=True))

    def __str__(self):
        return " / ".join(f"{each:.0e}" if each else "0" for each in self)


class Behaviour:
    """What a model shows now. It holds only arrays, so it outlasts the model's cluster and scratch."""

    def __init__(self, model, inputs):
        self.values, self.eigenvalues = np.array(model.report.data_singular_values[: model.rank]), model.eigs
        steps = _STEPS if inputs is None else inputs.shape[1]
        states = model.simulate(inputs, steps=steps).states[..., :: steps // _COMPARED_STEPS].compute()
        self.states = states.reshape(-1, states.shape[-1])

    def differences_from(self, wanted):
        distances = np.abs(self.eigenvalues[:, None] - wanted.eigenvalues)
        return Differences(
            np.abs(self.values - wanted.values).max() / wanted.values[0],
            max(distances.min(axis=0).max(), distances.min(axis=1).max()),
            relative(self.states, wanted.states),
        )
