"""The damped Gauss-Newton step for a model's coefficients and the starts of its runs, for small and large models."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from bigdmd.fitting.sensitivity import Sensitivity
from bigdmd.linalg.matrix import adjoint

Update = tuple[np.ndarray, np.ndarray]
ITERATIONS = 25


class NormalEquations:
    """The Gauss-Newton equations, summed over batches of runs. A Schur complement eliminates each run's start."""

    def __init__(self, batches: Iterable[tuple[Sensitivity, np.ndarray]], with_starts: bool, most_steps: int) -> None:
        self.gram = self.pull = np.zeros(())
        of_starts = []
        for sensitivity, errors in batches:
            self.shape = (sensitivity.form.moved, sensitivity.features.shape[-1])
            of_starts.append(self._add(sensitivity.jacobian_parts(with_starts, most_steps), errors))
        blocks, count = np.concatenate(of_starts), len(self.pull)
        self.own, self.sides = blocks[..., count:-1], np.delete(blocks, np.s_[count:-1], axis=2)

    def _add(self, jacobian_parts: Iterable[np.ndarray], errors: np.ndarray) -> np.ndarray:
        """Add a batch to the coefficients' equations. Returns the rows of each run's start, with the errors' last."""
        count, errors = self.shape[0] * self.shape[1], errors.reshape(len(errors), -1, 1)
        of_starts = np.zeros(())
        for jacobian in jacobian_parts:
            own_errors, errors = np.split(errors, [jacobian.shape[1]], axis=1)
            shared = jacobian[..., :count].reshape(own_errors.size, count)
            self.gram = self.gram + adjoint(shared) @ shared
            self.pull = self.pull + adjoint(shared) @ own_errors.ravel()
            by_start = jacobian[..., count:].conj().mT
            of_starts = of_starts + np.concatenate([by_start @ jacobian, by_start @ own_errors], axis=2)
        return of_starts

    def step(self, damping: float) -> Update:
        """The changes of the coefficients and of the starts. `damping` is relative to the mean of each diagonal."""
        solved = np.linalg.solve(_damped(self.own, damping), self.sides)
        flat = (self.sides.shape[0] * self.sides.shape[1], self.sides.shape[2])
        reduction = adjoint(self.sides.reshape(flat)[:, :-1]) @ solved.reshape(flat)
        change = np.linalg.solve(_damped(self.gram, damping) - reduction[:, :-1], self.pull - reduction[:, -1])
        return change.reshape(self.shape), solved[..., -1] - solved[..., :-1] @ change


def _damped(gram: np.ndarray, damping: float) -> np.ndarray:
    size = gram.shape[-1]
    mean = np.trace(gram, axis1=-2, axis2=-1).real / max(1, size)
    return np.asarray(gram + (damping * mean + np.finfo(float).tiny)[..., None, None] * np.eye(size))


class ConjugateGradients:
    """The Gauss-Newton step without forming a matrix, by at most ITERATIONS steps of conjugate gradients."""

    def __init__(self, sensitivity: Sensitivity, errors: np.ndarray, with_starts: bool) -> None:
        self.sensitivity = sensitivity
        self.shapes = [each.shape for each in sensitivity.backward(errors)]
        # Each kind of unknown is scaled so that its diagonal is about 1.
        random = np.random.default_rng(0)
        self.scales = []
        for which, shape in enumerate(self.shapes):
            probe = [random.choice([-1.0, 1.0], each) * (index == which) for index, each in enumerate(self.shapes)]
            effect = np.linalg.norm(sensitivity.forward(*probe))
            is_free = which == 0 or with_starts
            self.scales.append(np.sqrt(np.prod(shape)) / effect if effect and is_free else 0.0)
        self.pull = self._backward(errors)

    def _unpacked(self, vector: np.ndarray) -> Update:
        change, starts = np.split(vector, [np.prod(self.shapes[0])])
        return self.scales[0] * change.reshape(self.shapes[0]), self.scales[1] * starts.reshape(self.shapes[1])

    def _backward(self, errors: np.ndarray) -> np.ndarray:
        parts = self.sensitivity.backward(errors)
        return np.concatenate([scale * part.ravel() for scale, part in zip(self.scales, parts, strict=True)])

    def step(self, damping: float) -> Update:
        from scipy.sparse.linalg import LinearOperator, cg

        def times(vector: np.ndarray) -> np.ndarray:
            return self._backward(self.sensitivity.forward(*self._unpacked(vector))) + damping * vector

        operator = LinearOperator((len(self.pull),) * 2, times, dtype=self.pull.dtype)
        return self._unpacked(cg(operator, self.pull, rtol=1e-3, maxiter=ITERATIONS)[0])
