"""One self-contained HTML page about a model."""

from __future__ import annotations

import base64
import html
import io
from typing import Any

from bigdmd import version
from bigdmd.data.parameters import describe_values
from bigdmd.data.snapshots import Snapshots
from bigdmd.display import details_of, facts_of, html_columns, html_table
from bigdmd.docstrings import with_shared_text
from bigdmd.errors import ignoring_warnings
from bigdmd.model.model import Model
from bigdmd.model.scoring import score_facts
from bigdmd.names import abridge
from bigdmd.report.at_value import interpolates_runs
from bigdmd.report.canvas import blank_figure
from bigdmd.report.eigenvalues import plot_eigenvalues
from bigdmd.report.fields import plot_modes
from bigdmd.report.mode_list import mode_list
from bigdmd.report.plots import plot_horizon, plot_singular_values
from bigdmd.report.prediction import Scored, predict
from bigdmd.report.search import plot_search
from bigdmd.report.spectrum import plot_amplitudes
from bigdmd.report.sweep import plot_sweep
from bigdmd.runtime.folder import Folder, PathLike
from bigdmd.runtime.memory import Size
from bigdmd.store.publishing import check_target, publishing_file

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #222; background: #fff; max-width: 60rem; margin: 2rem auto;
       padding: 0 1rem; overflow-wrap: anywhere }
h2 { margin-top: 2rem; border-bottom: 1px solid #ddd }
th { padding-right: 1.5rem; font-weight: 600; vertical-align: top; overflow-wrap: normal; min-width: 7.5rem }
img { max-width: 100% }
.numbers { margin: 1rem 0; font-variant-numeric: tabular-nums }
.numbers th, .numbers td { padding: 0 0 0 1.5rem; text-align: right; min-width: 0 }
.warnings { background: #fff4e5; border-left: 4px solid #d55e00; padding: 0.6rem 1rem 0.6rem 2rem }
footer { margin-top: 2rem; color: #666 }
"""


@with_shared_text
def write_html(
    model: Model,
    path: PathLike,
    data: Snapshots | None = None,
    *,
    overwrite: bool = False,
    memory: Size | None = None,
) -> None:
    """Write one page with the model's facts, its warnings and its plots.

    Parameters
    ----------
    model : Model
        The model to describe.
    path : path
        The HTML file, which needs no other.
    data : Snapshots, optional
        Add the model's prediction of these.
    {overwrite}
    {memory}

    Raises
    ------
    BigDMDError
        If the path exists without `overwrite`, the data do not suit the model, or the `plot` extra is not installed.

    Examples
    --------
    >>> bigdmd.report.write_html(bigdmd.fit(data, rank=2, ridge=1e-8), "report.html")
    """
    check_target(Folder(path), overwrite, as_file=True)
    blank_figure()  # a missing extra shows before any long work
    report, messages = model.report, list(model.report.warnings)
    prediction = "<p>Give the report data (<code>--data</code>) to see the model simulated beside them.</p>"
    if data is not None:
        scored = predict(model, data, memory)
        if scored.score == float("inf"):
            messages.append("The model blows up on the data of this report.")
        prediction = _prediction(model, scored)
    search = "<p>The regularisation was given, so there was no search.</p>"
    outlook = "<p>Only a fit that searches measures this. <code>bigdmd score --horizon</code> does so on any data.</p>"
    if report.horizon_errors:
        outlook = f"<p>Forecasts of {html.escape(str(report.validation))}.{_coverage(report.interval_coverage)}</p>"
        outlook += _image(plot_horizon(model, blank_figure()), "Held-out error against horizon")
    if len(report.candidates) > 1:
        search = f"<p>Candidates were judged by simulating {html.escape(str(report.validation))}.</p>"
        search += _image(plot_search(model, blank_figure()), "Held-out error against ridge")
    items = "".join(f"<li>{html.escape(message)}</li>" for message in messages)
    sections = {
        "Model": html_table(facts_of(model)),
        "Warnings": f'<ul class="warnings">{items}</ul>' if items else "<p>None.</p>",
        **({"Between the training values": _sweep(model)} if report.sweep else {}),
        "How far ahead": outlook,
        "Prediction": prediction,
        "Singular values": _image(plot_singular_values(model, blank_figure()), "Singular values of Ω and Γ"),
        "Eigenvalues of A": _image(plot_eigenvalues(model, blank_figure()), "Eigenvalues on the unit circle"),
        "Leading modes": mode_list(model)
        + _image(plot_amplitudes(model, blank_figure()), "Spectrum, amplitude and share against frequency")
        + _image(plot_modes(model, figure=blank_figure()), "Leading modes"),
        "Regularisation search": search,
        "Details of the fit": html_table(details_of(model)),
    }
    title = html.escape(_title(model))
    page = (
        '<!doctype html><html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{title}</title><style>{_STYLE}</style></head><body><h1>{title}</h1>"
        + "\n".join(f"<h2>{heading}</h2>{content}" for heading, content in sections.items())
        + f"<footer>bigdmd {version.VERSION}</footer></body></html>\n"
    )
    with (
        publishing_file(path, overwrite) as file,
        open(file, "w", encoding="utf-8", errors="replace") as stream,
    ):
        stream.write(page)


def _title(model: Model) -> str:
    title = (
        "A model that interpolates runs"
        if interpolates_runs(model)
        else f"A {model.structure} model of rank {model.rank}"
    )
    if at := model.report.sweep.get("at"):
        return f"{title}, at {describe_values(list(at), at.values())}"
    return f"{title}, over {abridge(model.parameter_names)}" if model.parameter_names else title


def _sweep(model: Model) -> str:
    """The section on a sweep: the errors at held-out values, and its plot unless the model is at one value."""
    about = model.report.sweep
    text = f"Relative errors on {html.escape(str(model.report.validation))}."
    if about["start_error"]:
        text += (
            " Those runs began at their true first snapshots. Interpolating the start too, as a run without x0 does, "
            f"typically changed them by {about['start_error']:.2g}."
        )
    rows = [
        [*(f"{value:.6g}" for value in values), f"{error:.3g}"]
        for values, error in zip(about["values"], about["errors"], strict=True)
    ]
    section = f"<p>{text}</p>" + html_columns([*about["scales"], "held-out error"], rows)
    if model.parameter_names:
        section += _image(plot_sweep(model, blank_figure()), "Errors, frequencies and growth rates by parameter")
    return section


def _prediction(model: Model, scored: Scored) -> str:
    section = f"<p>{html.escape(scored.description)} The errors are relative, in the L2 norm.</p>"
    section += html_table(score_facts(scored.score))
    if len(scored.by_value) > 1:
        rows = [[*(f"{value:.6g}" for value in values), f"{score:.3g}"] for values, score in scored.by_value]
        of_what = "states" if scored.score.outputs is None else "outputs"
        section += html_columns([*model.parameter_names, f"error of the {of_what}"], rows)
    return section + _image(scored.draw(blank_figure()), "Prediction against data")


def _coverage(shares: list[float]) -> str:
    """A sentence on how well the intervals held, if that was measured."""
    if not shares:
        return ""
    listed = ", ".join(f"{share:.0%}" for share in shares)
    return f" Of each part's values, 90% intervals made from the other parts covered {listed}."


def _image(figure: Any, description: str) -> str:
    png = io.BytesIO()
    with ignoring_warnings(message="Glyph .* missing"):  # the page's own text shows such names in full
        figure.savefig(png, format="png", dpi=130, metadata={"Software": None})
    width = round(96 * figure.get_figwidth())
    encoded = base64.b64encode(png.getvalue()).decode()
    return f'<img alt="{description}" width="{width}" src="data:image/png;base64,{encoded}">'
