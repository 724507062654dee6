"""What `spectrum` hands back."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from bigdmd.display import Described, singular_unit
from bigdmd.docstrings import with_shared_text
from bigdmd.errors import BigDMDError
from bigdmd.linalg.arrays.conversion import to_dask
from bigdmd.model.frame import Frame
from bigdmd.model.tables import ResultTable, format_of, write_table
from bigdmd.runtime.folder import PathLike
from bigdmd.runtime.memory import Size, format_size
from bigdmd.spectral.cross_spectra import Decomposition
from bigdmd.spectral.tables import SpectralTable
from bigdmd.spectral.welch import Welch

ACCURACY = 0.01
_MOST_LISTED = 5


@with_shared_text
class Spectrum(Described):
    """The spectral POD of a record. Made by `spectrum`.

    Attributes
    ----------
    frequencies : (F,) array
        In cycles per unit of time, rising. Those of complex data run from negative to positive.
    total : (F,) array
        The power spectral density summed over the states, in the units of `scipy.signal.welch`.
    energies : (F, modes) array
        The part of `total` in each mode, the largest first. Modes that the data do not have are zero.
    total_errors, energy_errors : (F,) and (F, modes) arrays
        The largest share of its true value that each may lack, for what the compression left out.
    accurate : (F,) array of bool
        Where the errors of all the energies are within 1%.
    segment, segment_count : int
        The snapshots in a segment, and the number of segments that were averaged.

    Examples
    --------
    >>> found = bigdmd.spectrum(data, segment=32, modes=2)
    >>> found.frequencies.shape, found.energies.shape, found.segment_count
    ((17,), (17, 2), 11)
    """

    def __init__(self, frame: Frame, welch: Welch, segment_count: int, found: Decomposition) -> None:
        self._frame, self._welch, self._found = frame, welch, found
        self.segment, self.segment_count = welch.length, segment_count
        self.frequencies = welch.frequencies
        self.total, self.total_errors = found.total, found.total_errors
        self.energies, self.energy_errors = found.energies, found.energy_errors
        self.accurate = found.energy_errors.max(axis=1) <= ACCURACY

    def modes(self, frequency: float) -> Any:
        """The modes at one frequency.

        Parameters
        ----------
        frequency : float
            The nearest of `frequencies` is taken.

        Returns
        -------
        (n, modes) dask array
            Complex, in the units of the states, and orthonormal in the compression's norm.

        Raises
        ------
        BigDMDError
            If the frequency is outside the range of `frequencies`.

        Examples
        --------
        >>> bigdmd.spectrum(data, segment=32, modes=2).modes(3.0).shape
        (6, 2)
        """
        return to_dask(self._frame.directions(self._found.vectors[self._welch.nearest(frequency)].T))

    def to_xarray(self, frequencies: float | Sequence[float] | None = None) -> Any:
        """The densities and their errors, with the modes under the names and coordinates of the variables.

        Parameters
        ----------
        frequencies : float or list of float, optional
            Keep only the frequencies nearest to these.

        Returns
        -------
        xarray.Dataset
            The modes are lazy, and their last dimensions are `frequency` and `mode`.

        Raises
        ------
        BigDMDError
            If `frequencies` is empty, or the `files` extra is not installed.

        Examples
        --------
        >>> bigdmd.spectrum(data, segment=32).to_xarray([3.0, 6.0]).sizes["frequency"]
        2
        """
        return self._table(frequencies).to_xarray()

    def save(
        self,
        path: PathLike,
        frequencies: float | Sequence[float] | None = None,
        *,
        states: bool = True,
        overwrite: bool = False,
        memory: Size | None = None,
        progress: bool = False,
        storage_options: dict[str, Any] | None = None,
    ) -> None:
        """Write .zarr, .nc, .csv or .xdmf, by the path's ending.

        Parameters
        ----------
        path : path or URL
            A .csv has a row for each frequency, and no modes. In an .xdmf, the frequency takes the place of time.
        frequencies : float or list of float, optional
            Write only the frequencies nearest to these. A mode takes 16 bytes for each state and frequency.
        states : bool, default True
            Whether to write the modes.
        {overwrite}
        {memory}
        {progress}
        {storage_options}

        {raises_on_writing}

        Examples
        --------
        >>> bigdmd.spectrum(data, segment=32).save("spectrum.csv")
        """
        suffix, spectral = format_of(path), self._table(frequencies)
        table: ResultTable = spectral.flattened() if suffix in (".csv", ".xdmf") else spectral
        if not states or suffix == ".csv":
            table = table.without_fields()
        write_table(table, path, overwrite, memory, progress, storage_options)

    def _table(self, frequencies: float | Sequence[float] | None) -> SpectralTable:
        chosen = np.arange(len(self.frequencies))
        if frequencies is not None:
            chosen = np.unique([self._welch.nearest(each) for each in np.ravel(frequencies).tolist()])
        if not len(chosen):
            raise BigDMDError("`frequencies` is empty. Give at least one, or leave it out to have all.")
        return SpectralTable.of(self._frame, self.frequencies[chosen], self._found.at(chosen), self.accurate[chosen])

    def _peaks(self) -> np.ndarray:
        """The indices of the highest local maxima of the first energy, the highest first."""
        first = self.energies[:, 0]
        padded = np.pad(first, 1)
        peaks = np.flatnonzero((first > padded[:-2]) & (first >= padded[2:]))
        # Those far under the highest are the window's leakage or rounding.
        peaks = peaks[first[peaks] > np.finfo(np.float32).eps * first.max()]
        return peaks[np.argsort(-first[peaks])][:_MOST_LISTED]

    def _facts(self) -> dict[str, str]:
        layout, frequencies, (size, modes) = self._frame.layout, self.frequencies, self.energies.shape
        unit = singular_unit(layout.clock.unit) or ("unit of time" if layout.clock.known else "step")
        facts = {
            "states": layout.describe(),
            **({} if self._frame.multiplier is None else {"scaled or weighted": "yes"}),
            "segments": f"{self.segment_count:,} of {self.segment:,} snapshots",
            "frequencies": f"{size:,}, from {frequencies[0]:.4g} to {frequencies[-1]:.4g} cycles per {unit}",
            "modes": f"{modes:,} at each, lazy; {format_size(16 * layout.size * modes * size)} in all",
            "energies": f"within {ACCURACY:.0%} at {describe_bands(frequencies, self.accurate)}",
            "total": f"within {ACCURACY:.0%} at {describe_bands(frequencies, self.total_errors <= ACCURACY)}",
        }
        for index in self._peaks():
            first, error = self.energies[index, 0], self.energy_errors[index, 0]
            doubt = f"; may be {error:.0%} too low" if error > ACCURACY else ""
            facts[f"peak at {frequencies[index]:.6g}"] = (
                f"first energy {first:.3g}, of a total of {self.total[index]:.3g}{doubt}"
            )
        return facts


def describe_bands(frequencies: np.ndarray, marked: np.ndarray) -> str:
    """The marked frequencies in words, as "5 of 9 frequencies (0 to 0.3, 0.7)"."""
    if marked.all() or not marked.any():
        return "all frequencies" if marked.all() else "no frequency"
    edges = np.flatnonzero(np.diff(marked, prepend=False, append=False))
    bands = [
        f"{frequencies[first]:.4g}" + (f" to {frequencies[end - 1]:.4g}" if end > first + 1 else "")
        for first, end in edges.reshape(-1, 2)
    ]
    listed = bands if len(bands) <= _MOST_LISTED else [*bands[: _MOST_LISTED - 1], "…", bands[-1]]
    return f"{marked.sum():,} of {len(marked):,} frequencies ({', '.join(listed)})"
