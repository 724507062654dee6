"""The paper's Burgers case, from an empty folder to a plot."""

from __future__ import annotations

import os
import sys
import time
from typing import Any

import bigdmd
from bigdmd import systems
from bigdmd.display import text_table
from bigdmd.errors import BigDMDError, warn
from bigdmd.runtime.folder import Folder
from bigdmd.runtime.memory import Size, format_size, peak_resident
from bigdmd.store.publishing import publishing_file

_MARK = ".bigdmd-demo"
_TEST_STEPS = 15_000


def run_demo(path: str, overwrite: bool, memory: Size | None, progress: bool) -> tuple[str, dict[str, Any]]:
    folder, memory = Folder(path), memory or "1GB"
    if folder.remote:
        raise BigDMDError("The demo writes to a local folder, not to a URL.")
    overwrite = overwrite or folder.exists(_MARK)  # what an earlier demo made is ours to replace
    print(f"Solving Burgers' equation into {path} …", file=sys.stderr)
    data = systems.burgers(f"{folder}/burgers.zarr", overwrite=overwrite)
    folder.write(_MARK, b"")
    unseen = systems.burgers(f"{folder}/burgers-u1.zarr", signal="u1", steps=_TEST_STEPS, overwrite=overwrite)
    lines, facts, models = [], {}, {}
    for structure in ("bilinear", "quadratic-bilinear"):
        started = time.perf_counter()
        model = models[structure] = bigdmd.fit(
            data, structure, rank_tol=1e-6, lift_tol=1e-10, memory=memory, progress=progress
        )
        seconds, (rows, columns) = time.perf_counter() - started, model.report.lift_shape
        model.save(f"{folder}/{structure}.zarr", overwrite=overwrite, memory=memory)
        errors = {"training_error": float(model.score(data, memory=memory))}
        shown = {
            "Ω": f"{rows:,} × {columns:,} ({8e-9 * rows * columns:.4g} GB if it were stored)",
            "ranks": f"p = {model.report.lift_rank}, r = {model.rank}",
            "fit time": f"{seconds:.2f} s",
            "output error": f"{errors['training_error']:.2e} on the training input",
        }
        if structure == "bilinear":
            errors["unseen_error"] = float(model.score(unseen, memory=memory))
            shown["output error"] += f", {errors['unseen_error']:.2e} on the unseen input u₁"
        lines += [f"The paper's {structure} estimator", text_table(shown)]
        facts[structure] = {
            "lift_rank": model.report.lift_rank,
            "rank": model.rank,
            "seconds": seconds,
            **errors,
        }
    plot = _plot(models["bilinear"], unseen, os.path.join(path, "prediction.png"), overwrite, memory)
    lines += [f"Peak memory: {format_size(peak_resident())}", *([f"Plot: {plot}"] if plot else [])]
    return "\n".join(lines), {**facts, "plot": plot}


def _plot(model: Any, data: Any, path: str, overwrite: bool, memory: Size) -> str | None:
    from bigdmd.report import plot_prediction
    from bigdmd.report.canvas import blank_figure

    try:
        figure = blank_figure()
    except BigDMDError as error:
        warn(f"No plot is drawn. {error}")
        return None
    plot_prediction(model, data, figure, memory=memory).suptitle(
        "Burgers: the bilinear model on the unseen input $u_1$"
    )
    with publishing_file(path, overwrite) as file:
        figure.savefig(file, format="png", dpi=130)
    return path
