"""A turbulent flow with no gap in its spectrum: forced 2-D Navier-Stokes on a periodic square."""

import numpy as np
from scipy import fft

import bigdmd

VISCOSITY, DRAG, DT = 6e-3, 0.1, 2e-3
SPIN_UP, STRIDE = 4000, 20


class KolmogorovFlow:
    """Pseudo-spectral vorticity with 2/3 dealiasing, stepped by Adams-Bashforth 3 with an integrating factor."""

    def __init__(self, points=128, seed=0):
        self.points = points
        self.ky = fft.fftfreq(points, 1 / points)[:, None]
        self.kx = fft.rfftfreq(points, 1 / points)[None, :]
        squared = self.kx**2 + self.ky**2
        self.inverse_laplacian = 1 / np.where(squared == 0, np.inf, squared)
        self.resolved = (np.abs(self.kx) < points / 3) & (np.abs(self.ky) < points / 3)
        self.decay = np.exp(-DT * (VISCOSITY * squared + DRAG))
        y = 2 * np.pi * np.arange(points)[:, None] / points
        self.forcing = fft.rfft2(-4 * np.cos(4 * y) * np.ones(points))
        noise = fft.rfft2(np.random.default_rng(seed).standard_normal((points, points)))
        self.vorticity = points / 8 * noise * np.exp(-squared / 32) * (squared > 0)
        self.slopes = []

    def velocity(self):
        stream = self.vorticity * self.inverse_laplacian
        return 1j * self.ky * stream, -1j * self.kx * stream

    def step(self):
        gradient = 1j * self.kx * self.vorticity, 1j * self.ky * self.vorticity
        u, v, along_x, along_y = fft.irfft2(np.array([*self.velocity(), *gradient]))
        self.slopes = [self.forcing - self.resolved * fft.rfft2(u * along_x + v * along_y), *self.slopes[:2]]
        weights = ((1,), (3 / 2, -1 / 2), (23 / 12, -16 / 12, 5 / 12))[len(self.slopes) - 1]
        change = sum(weight * slope for weight, slope in zip(weights, self.slopes, strict=True))
        self.vorticity = self.decay * (self.vorticity + DT * change)
        self.slopes = [self.decay * slope for slope in self.slopes[:2]]

    def fields(self, points):
        """u, v and ω/5, interpolated to a grid at least as fine, in single precision."""
        spectra, half = np.array([*self.velocity(), self.vorticity / 5]), self.points // 2
        padded = np.zeros((3, points, points // 2 + 1), complex)
        padded[:, :half, :half], padded[:, -half:, :half] = spectra[:, :half, :half], spectra[:, -half:, :half]
        return (fft.irfft2(padded) * (points / self.points) ** 2).astype(np.float32)


def snapshots(count=2001, points=256, solver_points=128, seed=0):
    """(count, 3, points, points), after the flow has spun up."""
    flow, frames = KolmogorovFlow(solver_points, seed), np.empty((count, 3, points, points), np.float32)
    for index in range(count):
        for _ in range(STRIDE if index else SPIN_UP):
            flow.step()
        frames[index] = flow.fields(points)
    return frames


def write_store(path, **sizes):
    bigdmd.Snapshots(snapshots(**sizes), dt=DT * STRIDE, time_axis=0).to_zarr(path, overwrite=True)
