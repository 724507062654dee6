"""What a model hands back: a run, and its modes."""

from __future__ import annotations

from typing import Any

import numpy as np

from bigdmd.display import Described
from bigdmd.linalg.matrix import regular_cuts, spans_between
from bigdmd.model.frame import Frame
from bigdmd.model.hold import Hold
from bigdmd.model.simulation import Path
from bigdmd.model.tables import ResultTable, write_table
from bigdmd.runtime.folder import PathLike
from bigdmd.runtime.memory import Size

_STEPS_AT_ONCE = 8192


class Result(Described):
    def _table(self) -> ResultTable:
        raise NotImplementedError

    def to_xarray(self) -> Any:
        """A lazy Dataset of the variables, under their own names, shapes and coordinates."""
        return self._table().to_xarray()

    def save(
        self,
        path: PathLike,
        *,
        states: bool = True,
        overwrite: bool = False,
        memory: Size | None = None,
        progress: bool = False,
        storage_options: dict[str, Any] | None = None,
    ) -> None:
        """Write .zarr, .nc, .csv or .xdmf, by the path's ending. Without `states`, the fields are left out."""
        table = self._table()
        write_table(table if states else table.without_fields(), path, overwrite, memory, progress, storage_options)


class Run(Result):
    """`reduced` is (r, steps+1). `inputs` (ℓ, steps) and `outputs` (q, steps) are None if the model has none.

    `held` (steps,) is True for each step that a bounded model took from the edge of its region, not from its state.
    """

    def __init__(self, frame: Frame, inputs: np.ndarray, path: Path, hold: Hold | None = None) -> None:
        self._frame, self.reduced = frame, path.reduced
        self.held = np.zeros(max(0, path.reduced.shape[1] - 1), bool)
        if hold is not None:
            for span in spans_between(regular_cuts(len(self.held), _STEPS_AT_ONCE)):
                self.held[span] = hold.distance(path.reduced[:, span].T) > 1
        self.inputs = inputs[:, : path.outputs.shape[1]] if len(inputs) else None
        self.outputs = path.outputs if len(path.outputs) else None

    @property
    def times(self) -> np.ndarray:
        """(steps+1,), from the time of the first training snapshot or, in a forecast, of the history's last."""
        return self._frame.layout.clock.times(self.reduced.shape[1])

    @property
    def states(self) -> Any:
        """The field's shape with time last, steps+1 long, lazy. Several variables come stacked."""
        return self._frame.layout.field(self._frame.decode(self.reduced))

    def _table(self) -> ResultTable:
        layout = self._frame.layout
        series = {}
        for names, rows in ((layout.input_names, self.inputs), (layout.output_names, self.outputs)):
            for name, row in zip(names, () if rows is None else rows, strict=True):
                series[name if name not in series else f"{name}_output"] = np.append(row, np.nan)
        return ResultTable(
            layout, self._frame.decode(self.reduced), layout.clock.name, self.times, series, layout.clock
        )

    def _facts(self) -> dict[str, str]:
        shapes = {"reduced": self.reduced.shape, "outputs": getattr(self.outputs, "shape", "none")}
        shapes["states"] = f"{(*self._frame.layout.shape, self.reduced.shape[1])}, lazy"
        return {
            "steps": f"{self.reduced.shape[1] - 1:,}",
            **({"held": f"at {self.held.sum():,} steps"} if self.held.any() else {}),
            **{name: str(shape) for name, shape in shapes.items()},
        }


class Modes(Result):
    """The modes of a model, each with its eigenvalue, frequency, growth rate, amplitude, share and residual."""

    def __init__(self, frame: Frame, vectors: np.ndarray, properties: dict[str, np.ndarray]) -> None:
        self._frame, self._vectors, self._properties = frame, vectors, properties

    def _table(self) -> ResultTable:
        labels = np.arange(self._vectors.shape[1])
        return ResultTable(self._frame.layout, self._frame.directions(self._vectors), "mode", labels, self._properties)

    def _facts(self) -> dict[str, str]:
        rows = zip(*self._properties.values(), strict=True)
        return {
            f"mode {index}": f"eigenvalue {value:.6f}, frequency {frequency:.4g}, growth rate {rate:.4g}, "
            f"amplitude {abs(amplitude):.3g}, share {share:.3g}, residual {residual:.2g}"
            for index, (value, frequency, rate, amplitude, share, residual) in enumerate(rows)
        }
