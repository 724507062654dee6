"""Large snapshot matrices of known rank, made block by block."""

import dask.array as da
import numpy as np
import zarr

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
