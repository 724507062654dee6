"""Text that many docstrings share, and the decorator that fills it in."""

import re
from types import FunctionType
from typing import TypeVar

PARAMETERS = {
    "memory": """memory : int or str, optional
    A ceiling on the peak resident memory of this process, in bytes or as `"1GB"`; on a cluster, of each worker.
    By default what the process holds, plus 80% of what is free.""",
    "client": """client : distributed.Client or False, optional
    The cluster to work on. By default the current client, else threads. `False` uses threads even if there is
    a current one.""",
    "threads": """threads : int, optional
    How many threads to use without a cluster. By default dask's `num_workers`, else all cores.""",
    "scratch": """scratch : path or URL, optional
    A folder for intermediate files. By default `BIGDMD_SCRATCH`, else the temporary folder.""",
    "storage_options": """storage_options : dict, optional
    Options for fsspec, such as credentials, when a path is a URL. A scratch folder by default has those of the data,
    if the data are in the same kind of store.""",
    "seed": """seed : int, default 0
    The seed of the random probes. The same seed gives the same result.""",
    "progress": """progress : bool, default False
    Show bars on stderr during long work.""",
    "overwrite": """overwrite : bool, default False
    Replace what is at the path.""",
}
_RESOURCES = ("memory", "client", "threads", "scratch", "storage_options", "seed", "progress")
_WRITING = ("overwrite", "memory", "client", "progress", "storage_options")

# Every example may use the names that this one makes.
FIRST_EXAMPLE = """>>> import numpy as np
>>> import bigdmd
>>> data = bigdmd.systems.van_der_pol(steps=200)  # 6 states, 1 input, 1 output
>>> model = bigdmd.fit(data, "linear", rank=4)"""

_TEXTS = {
    **PARAMETERS,
    "resources": "\n".join(PARAMETERS[name] for name in _RESOURCES),
    "writing": "\n".join(PARAMETERS[name] for name in _WRITING),
    "preprocessing": """scale : bool, int, dict or array, optional
    `True` divides each named variable by its standard deviation over time or, if there is only one, each row.
    A number counts equal variables that are stacked in one array. A dict by name, or an array, has the divisors.
weights : array or "volume", optional
    Quadrature weights, one for each point, so that dense parts of a mesh do not dominate. `"volume"` takes
    them from the mesh.
fill : bool, default False
    Fill values that are missing here and there, and report the error of that.
state_rank : int, optional
    The most directions that the compression of the snapshots keeps. By default it is chosen from the data.""",
    "appending": """append : bool, default False
    Add to an existing store, as new trajectories.
continues : bool, default False
    With `append`, the first snapshot follows the last one stored, at the time that its stamp gives.
holes : bool, default False
    Keep missing values as NaN, for the `fill` of a fit to fill.""",
    "axes": """time_axis : int or str, optional
    The number or name of the time axis. By default the one that the labels say, else the last.
each : "snapshot" or "trajectory", optional
    What each of several arrays or files holds. A list of arrays is by default several trajectories.
trajectory_axis : int or str, optional
    An axis, or a column of a table, that counts trajectories.""",
    "model_to_draw": """model : Model
    The model to draw.""",
    "figure": """figure : matplotlib.figure.Figure, optional
    The figure to draw in. By default a new one from pyplot.""",
    "returns_figure": """Returns
-------
matplotlib.figure.Figure""",
    "raises_on_plotting": """Raises
------
BigDMDError
    If the `plot` extra is not installed.""",
    "result_file": """path : path or URL
    Its ending is the format: .zarr, .nc, .csv or .xdmf.
states : bool, default True
    Whether to write the full-size fields.""",
    "raises_on_writing": """Raises
------
BigDMDError
    If the path exists and `overwrite` is not given, or the result cannot be written there in that format.""",
    "first_example": FIRST_EXAMPLE,
    "sweep_example": """>>> rates = [0.5, 1.0, 1.5, 2.0]
>>> decays = [np.exp(-rate * np.linspace(0, 1, 21))[None] for rate in rates]
>>> sweep = bigdmd.fit(bigdmd.Snapshots(decays, dt=0.05, parameters={"rate": rates}))""",
}
_MARK = re.compile(r"^( *)\{(\w+)\}$", re.MULTILINE)
_Documented = TypeVar("_Documented")


def with_shared_text(thing: _Documented) -> _Documented:
    """Replace each line such as `{memory}` in the docstring of a function, or in those of a class and its methods."""
    members = vars(thing).values() if isinstance(thing, type) else ()
    for each in (thing, *(member for member in members if isinstance(member, FunctionType))):
        if each.__doc__:  # python -OO drops them
            each.__doc__ = _MARK.sub(_text_for, each.__doc__)
    return thing


def _text_for(mark: re.Match[str]) -> str:
    indent, name = mark.groups()
    return "\n".join(indent + line for line in _TEXTS[name].splitlines())
