"""A spectrum as a result table. It has a dimension for the modes, which CSV and XDMF get as separate names."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np

from bigdmd.data.layout import Layout
from bigdmd.errors import require
from bigdmd.linalg.matrix import join
from bigdmd.model.frame import Frame
from bigdmd.model.tables import ResultTable
from bigdmd.spectral.cross_spectra import Decomposition


@dataclass(frozen=True)
class SpectralTable(ResultTable):
    """A result table along the frequency, with several modes at each.

    `fields` has a column for each frequency, with the modes stacked in it. A series may be frequencies × modes.
    """

    @classmethod
    def of(cls, frame: Frame, frequencies: np.ndarray, found: Decomposition, accurate: np.ndarray) -> SpectralTable:
        fields = join([frame.directions(vectors.T) for vectors in found.vectors.swapaxes(0, 1)], 0)
        series = {name: getattr(found, name) for name in ("total", "energies", "total_errors", "energy_errors")}
        series["accurate"] = accurate
        return cls(frame.layout, fields, _unused("frequency", frame.layout), frequencies, series)

    @property
    def _modes(self) -> range:
        return range(self.series["energies"].shape[1])

    def to_xarray(self) -> Any:
        xarray = require("xarray", "files", "An xarray, zarr or NetCDF result")
        layout, dims = self.layout, (self.dim, _unused("mode", self.layout))
        dataset = xarray.Dataset()
        if self.fields is not None:
            each_mode = [self.fields[mode * layout.size : (mode + 1) * layout.size, :] for mode in self._modes]
            datasets = [layout.dataset(fields, self.dim) for fields in each_mode]
            dataset = xarray.concat(datasets, dims[1], data_vars="all", coords="minimal", compat="override")
            dataset = dataset.transpose(..., *dims)
        series = {name: (dims[: values.ndim], values) for name, values in self.named_series().items()}
        attrs = {"units": f"1/{layout.clock.unit}"} if layout.clock.unit else {}
        coordinates = {self.dim: (self.dim, self.labels, attrs), dims[1]: np.array(self._modes)}
        return dataset.assign(series).assign_coords(coordinates)

    def flattened(self) -> ResultTable:
        """The table without a dimension for the modes: `u` becomes `u_mode0`, `u_mode1` and so on."""
        variables = tuple(
            dataclasses.replace(variable, name=f"{variable.name}_mode{mode}")
            for mode in self._modes
            for variable in self.layout.variables
        )
        series = {}
        for name, values in self.series.items():
            if values.ndim == 1:
                series[name] = values.astype(float)
            else:
                series |= {f"{name}_mode{mode}": values[:, mode] for mode in self._modes}
        # The fields have their gaps already.
        layout = dataclasses.replace(self.layout, variables=variables, missing=None)
        return ResultTable(layout, self.fields, self.dim, self.labels, series)


def _unused(name: str, layout: Layout) -> str:
    """A name for one of our dimensions, with a prefix if the data use it already, as modal coefficients may."""
    taken = {*layout.coordinates, *(each for variable in layout.variables for each in (variable.name, *variable.dims))}
    return f"spectral_{name}" if name in taken else name
