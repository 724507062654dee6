"""One self-contained HTML page about a model."""

from __future__ import annotations

import base64
import html
import io
import warnings
from typing import Any

import bigdmd
from bigdmd.data.publishing import check_target, publishing_file
from bigdmd.data.snapshots import Snapshots
from bigdmd.display import html_table
from bigdmd.model.model import Model
from bigdmd.model.scoring import compare
from bigdmd.report.canvas import blank_figure
from bigdmd.report.fields import plot_modes
from bigdmd.report.plots import plot_eigenvalues, plot_search, plot_singular_values
from bigdmd.report.prediction import draw_comparison
from bigdmd.runtime.folder import Folder, PathLike
from bigdmd.runtime.memory import Size

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #222; background: #fff; max-width: 60rem; margin: 2rem auto;
       padding: 0 1rem; overflow-wrap: anywhere }
h2 { margin-top: 2rem; border-bottom: 1px solid #ddd }
th { padding-right: 1.5rem; font-weight: 600; vertical-align: top; overflow-wrap: normal }
img { max-width: 100% }
.warnings { background: #fff4e5; border-left: 4px solid #d55e00; padding: 0.6rem 1rem 0.6rem 2rem }
footer { margin-top: 2rem; color: #666 }
"""
_MOST_VARIABLES_LISTED = 24


def write_html(
    model: Model,
    path: PathLike,
    data: Snapshots | None = None,
    *,
    overwrite: bool = False,
    memory: Size | None = None,
) -> None:
    """Write the model's facts, warnings and plots. With `data`, its prediction of those too."""
    check_target(Folder(path), overwrite, as_file=True)
    blank_figure()  # a missing extra shows before any long work
    report, messages = model.report, list(model.report.warnings)
    prediction = "<p>Give the report data (<code>--data</code>) to see the model simulated beside them.</p>"
    if data is not None:
        found = compare(model, data, memory)
        score = found.score
        errors = {"states": score.states} | ({} if score.outputs is None else {"outputs": score.outputs})
        if 1 < len(score.variables) <= _MOST_VARIABLES_LISTED:
            errors |= {f"variable {name}": error for name, error in score.variables.items()}
        if score == float("inf"):
            messages.append("The model blows up on the data of this report.")
        prediction = (
            "<p>Each trajectory is simulated from its first snapshot. The errors are relative, in the L2 norm.</p>"
            + html_table({name: f"{error:.3g}" for name, error in errors.items()})
            + _image(draw_comparison(model, found, blank_figure()), "Prediction against data")
        )
    search = "<p>The regularisation was given, so there was no search.</p>"
    if len(report.candidates) > 1:
        search = f"<p>Candidates were judged by simulating {html.escape(str(report.validation))}.</p>"
        search += _image(plot_search(model, blank_figure()), "Held-out error against ridge")
    items = "".join(f"<li>{html.escape(message)}</li>" for message in messages)
    sections = {
        "Warnings": f'<ul class="warnings">{items}</ul>' if items else "<p>None.</p>",
        "Model": html_table(model._facts()),
        "Prediction": prediction,
        "Singular values": _image(plot_singular_values(model, blank_figure()), "Singular values of Ω and Γ"),
        "Eigenvalues of A": _image(plot_eigenvalues(model, blank_figure()), "Eigenvalues on the unit circle"),
        "Leading modes": _image(plot_modes(model, figure=blank_figure()), "Leading modes"),
        "Regularisation search": search,
    }
    title = html.escape(f"A {model.structure} model of rank {model.rank}")
    page = (
        '<!doctype html><html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{title}</title><style>{_STYLE}</style></head><body><h1>{title}</h1>"
        + "\n".join(f"<h2>{heading}</h2>{content}" for heading, content in sections.items())
        + f"<footer>bigdmd {bigdmd.__version__}</footer></body></html>\n"
    )
    with (
        publishing_file(path, overwrite) as file,
        open(file, "w", encoding="utf-8", errors="replace") as stream,
    ):
        stream.write(page)


def _image(figure: Any, description: str) -> str:
    png = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the page's own text shows such names in full
        figure.savefig(png, format="png", dpi=130, metadata={"Software": None})
    width = round(96 * figure.get_figwidth())
    encoded = base64.b64encode(png.getvalue()).decode()
    return f'<img alt="{description}" width="{width}" src="data:image/png;base64,{encoded}">'
