"""Linear, bilinear and quadratic-bilinear models from snapshot data too big for memory."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from bigdmd.version import VERSION as _VERSION

if _TYPE_CHECKING:
    from bigdmd.data.opening import open_snapshots
    from bigdmd.data.snapshots import Snapshots
    from bigdmd.data.stores.writer import SnapshotWriter
    from bigdmd.errors import BigDMDError, BigDMDWarning, DivergenceError
    from bigdmd.fitting.compression import Compression, compress, load_compression
    from bigdmd.fitting.lift import lift
    from bigdmd.linalg.svd import svd
    from bigdmd.model.model import Model, load_model
    from bigdmd.selection.fit import fit, plan
    from bigdmd.spectral.spod import spectrum

__version__ = _VERSION

__all__ = [
    "BigDMDError",
    "BigDMDWarning",
    "Compression",
    "DivergenceError",
    "Model",
    "SnapshotWriter",
    "Snapshots",
    "compress",
    "fit",
    "lift",
    "load_compression",
    "load_model",
    "open_snapshots",
    "plan",
    "spectrum",
    "svd",
]

# Names load on first use, so that `bigdmd --help` pays for neither NumPy nor dask.
_HOMES = {
    "data.opening": ("open_snapshots",),
    "data.snapshots": ("Snapshots",),
    "data.stores.writer": ("SnapshotWriter",),
    "errors": ("BigDMDError", "BigDMDWarning", "DivergenceError"),
    "fitting.compression": ("Compression", "compress", "load_compression"),
    "selection.fit": ("fit", "plan"),
    "fitting.lift": ("lift",),
    "linalg.svd": ("svd",),
    "model.model": ("Model", "load_model"),
    "spectral.spod": ("spectrum",),
}


def __getattr__(name: str) -> object:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(_import_module(f"bigdmd.{home}"), name)
    if name in ("report", "systems"):
        return _import_module(f"bigdmd.{name}")
    raise AttributeError(f"module 'bigdmd' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
