"""Large snapshot matrices of known spectrum, made block by block."""

import dask.array as da
import numpy as np
import zarr
from scipy import fft

import bigdmd

_ROW_BLOCK = 4096


class Oscillations:
    """X = U Z + noise: rank/2 undamped oscillations with amplitudes from 1 down to `weakest`, in random directions.

    `noise` is relative to X in the Frobenius norm. A block is the same however the matrix is cut, if there is none.
    """

    ndim, dtype = 2, np.dtype(float)

    def __init__(self, rows, columns, rank, noise=0.0, weakest=1e-4):
        self.shape, self.rank, self.noise = (rows, columns), rank, noise
        self.angles = np.linspace(0.1, 3.0, rank // 2)
        self.amplitudes = np.geomspace(1, weakest, rank // 2)

    @property
    def eigenvalues(self):
        return np.exp(1j * np.concatenate([self.angles, -self.angles]))

    def __getitem__(self, key):
        (top, bottom, _), (left, right, _) = (span.indices(size) for span, size in zip(key, self.shape, strict=True))
        blocks = range(top // _ROW_BLOCK, -(-bottom // _ROW_BLOCK))
        directions = [np.random.default_rng(block).standard_normal((_ROW_BLOCK, self.rank)) for block in blocks]
        waves = self.amplitudes[:, None] * np.exp(1j * np.outer(self.angles, np.arange(left, right)))
        block = np.vstack(directions)[top % _ROW_BLOCK :][: bottom - top] @ np.vstack([waves.real, waves.imag])
        if self.noise:
            size = self.noise * np.linalg.norm(self.amplitudes)
            block += size * np.random.default_rng([1, top, left]).standard_normal(block.shape)
        return block

    def lazy(self, chunks=None):
        chunks = chunks or (min(self.shape[0], _ROW_BLOCK * max(1, 512 // self.shape[1])), 2048)
        return da.from_array(self, chunks=chunks, name=False, meta=np.empty((0, 0)))

    def write_store(self, path):
        bigdmd.Snapshots(self.lazy()).to_zarr(path, overwrite=True)

    def write_plain_zarr(self, path, chunks, **options):
        """As a solver would: a bare array in its own chunks."""
        array = zarr.create_array(path, shape=self.shape, chunks=chunks, dtype=float, overwrite=True, **options)
        unit = options.get("shards", chunks)
        self.lazy((unit[0], unit[1] * max(1, 2**24 // (unit[0] * unit[1])))).store(array, lock=False)

    def eigenvalue_error(self, model):
        """The largest distance from a true eigenvalue to the model's nearest."""
        return float(np.abs(self.eigenvalues[:, None] - model.eigs).min(axis=1).max())


class Gapless:
    """A single-precision matrix of full rank whose singular values are exactly 1, 1/2, 1/3, …

    Its singular vectors are cosines, shuffled on one side, so any block follows from one fast transform.
    """

    ndim, dtype = 2, np.dtype(np.float32)

    def __init__(self, rows, columns):
        self.shape, short = (rows, columns), min(rows, columns)
        self.values = 1 / np.arange(1, short + 1)
        self.waves = np.random.default_rng(0).permutation(max(rows, columns))[:short]

    def __getitem__(self, key):
        long = int(self.shape[1] > self.shape[0])
        size, places = self.shape[long], np.arange(*key[long].indices(self.shape[long]))
        phases = np.outer(2 * places + 1, self.waves) % (4 * size) * (np.pi / (2 * size))
        cosines = np.cos(phases.astype(np.float32)) * np.sqrt(np.where(self.waves, 2, 1) / size)
        block = fft.idct((cosines * self.values).astype(np.float32), norm="ortho")[:, key[1 - long]]
        return block.T if long else block

    def write_store(self, path):
        chunks = [2**22 // min(self.shape), -1][:: -1 if self.shape[1] > self.shape[0] else 1]
        lazy = da.from_array(self, chunks=tuple(chunks), name=False, meta=np.empty((0, 0), self.dtype))
        bigdmd.Snapshots(lazy).to_zarr(path, overwrite=True)


def local_field(rows, columns, seed=0):
    """Weak noise everywhere, and 99% of the energy in 0.1% of the rows, each of which has a signal of its own."""
    random = np.random.default_rng(seed)
    field = random.standard_normal((rows, columns), np.float32)
    lively = random.choice(rows, rows // 1000, replace=False)
    sizes = 1 / np.arange(1, len(lively) + 1)
    field[lively] *= (10 * np.sqrt(rows) / np.linalg.norm(sizes) * sizes[:, None]).astype(np.float32)
    return field
