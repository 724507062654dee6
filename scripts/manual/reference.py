"""Make docs/reference.md from the docstrings. Run it as `python -m scripts.manual.reference`."""

import inspect
import re
import textwrap
from pathlib import Path

import bigdmd
from bigdmd.docstrings import FIRST_EXAMPLE, PARAMETERS
from bigdmd.fitting.planning import Plan
from bigdmd.model.fit_report import FitReport
from bigdmd.model.results import Modes, Run
from bigdmd.model.scoring import Score
from bigdmd.spectral.result import Spectrum

HERE = Path(__file__).parent
PAGE = HERE.parent.parent / "docs" / "reference.md"

# Users get these from calls, and never import them.
RESULTS = {kind.__name__: kind for kind in (FitReport, Modes, Plan, Run, Score, Spectrum)}
CHAPTERS = {
    "Data": ["Snapshots", "open_snapshots", "SnapshotWriter"],
    "Example data": [f"systems.{name}" for name in bigdmd.systems.__all__],
    "Fitting": ["fit", "plan", "Plan", "compress", "Compression", "load_compression", "lift", "svd"],
    "The model": ["Model", "load_model"],
    "Results": ["Run", "Modes", "Score"],
    "The report": ["FitReport"],
    "The spectrum": ["spectrum", "Spectrum"],
    "Plots": [f"report.{name}" for name in bigdmd.report.__all__],
    "Errors": ["BigDMDError", "DivergenceError", "BigDMDWarning"],
}
# The wheel has no manual, so the docstrings cannot hold these links.
FURTHER = {
    "Snapshots": "[Your own data](data.md), [uneven time](time.md) and [sweeps](sweeps.md)",
    "open_snapshots": "[Your own data](data.md)",
    "fit": "[the estimator](method.md#the-estimator), [bounded models](method.md#bounded-models), "
    "[`auto`](measurements.md), [delays](measurements.md#delays), [refinement](measurements.md#refinement), "
    "[the differential equation](measurements.md#the-differential-equation), "
    "[a known input matrix](measurements.md#a-known-input-matrix), "
    "[units and meshes](models.md#units-and-meshes) and [holes](holes.md)",
    "Model.at": "[sweeps](sweeps.md)",
    "Model.simulate": "[runs at given times](time.md#runs-at-given-times)",
    "Model.forecast": "[the blend](forecasts.md#the-blend)",
    **{f"Model.{name}": "[other tools](models.md#other-tools)" for name in ("export", "to_control", "to_opinf")},
    "Run.interval": "[intervals](forecasts.md#intervals)",
    "FitReport": "[folds](method.md#folds), [the error of filling](holes.md#the-reported-error), "
    "[sweeps](sweeps.md#using-the-model) and [uneven time](time.md)",
    "spectrum": "[The spectrum of a record](spectrum.md)",
}
OPENING = f"""# Reference

<!-- Made by `python -m scripts.manual.reference`. Edit the docstrings or scripts/manual/commands.md. -->

The names on this page are public, and programs written against them keep working in later releases. Everything
else in the package is internal, whether or not it starts with an underscore. `help()` shows the same text.

In shapes, n counts the states, m the steps, ℓ the inputs, q the outputs and r the reduced states. A *lazy* array is
a dask array, which `.compute()` turns into a NumPy one. The examples go on from this one:

```pycon
{FIRST_EXAMPLE}
```"""


def members_of(kind):
    """The public methods and properties that bigdmd gives a class, in the order of the source."""
    own = [base for base in kind.__mro__ if base.__module__.startswith("bigdmd.")]
    names = [name for base in own for name in vars(base) if not name.startswith("_")]
    members = {name: getattr(kind, name) for name in names}
    return {name: each for name, each in members.items() if callable(each) or isinstance(each, property)}


def documented(name):
    """What the page shows under a public name: a function, or a class and its methods, each by its full name."""
    module, _, last = name.rpartition(".")
    thing = RESULTS.get(name) or getattr(getattr(bigdmd, module) if module else bigdmd, last)
    members = members_of(thing) if inspect.isclass(thing) else {}
    return {name: thing} | {f"{name}.{key}": each for key, each in members.items() if callable(each)}


def signature_of(thing):
    """The signature without annotations and `self`. None for a class that users do not call themselves."""
    if inspect.isclass(thing) and "Parameters" not in sections_of(thing):
        return None
    parameters = inspect.signature(thing).parameters.values()
    return inspect.Signature([each.replace(annotation=each.empty) for each in parameters if each.name != "self"])


def sections_of(thing):
    """A NumPy-style docstring's sections by title. The text before them has the title ""."""
    lead, *rest = re.split(r"^(\w+)\n-{3,}\n", inspect.cleandoc(thing.__doc__ or ""), flags=re.MULTILINE)
    return {title: text.strip("\n") for title, text in zip(["", *rest[::2]], [lead, *rest[1::2]], strict=True)}


def entries_in(section):
    """The names, the type and the description of each entry of a section."""
    entries = []
    for head, description in re.findall(r"^(\S.*)((?:\n .*)*)", section, flags=re.MULTILINE):
        names, _, kind = head.partition(" : ")
        entries.append((names, kind, " ".join(description.split())))
    return entries


def _code(names):
    return ", ".join(f"`{name}`" for name in names.split(", "))


def _table(title, entries):
    rows = [
        f"| {_code(names)} | {f'*{kind}.* ' if kind else ''}{description} |" for names, kind, description in entries
    ]
    return "\n".join([f"| {title} | Meaning |", "|---|---|", *rows])


def _parameters(section):
    """A table of a call's own arguments, and a line that names those that it shares with other calls."""
    entries, shared = entries_in(section), entries_in("\n".join(PARAMETERS.values()))
    if own := [entry for entry in entries if entry not in shared]:
        yield _table("Argument", own)
    if names := ", ".join(entry[0] for entry in entries if entry in shared):
        yield f"[Shared arguments](#arguments-that-many-calls-share): {_code(names)}."


def _outcomes(sections):
    for title in ("Returns", "Raises", "Warns"):
        for names, kind, description in entries_in(sections.get(title, "")):
            what = f"{_code(names)}: {kind}" if kind else f"`{names}`"
            yield f"- **{title}** {what}. {description}".rstrip()


def _paragraphs(name, thing, level):
    sections, signature = sections_of(thing), signature_of(thing)
    yield f"{'#' * level} `{name}`"
    if signature is not None:
        call = f"{name}{signature}".replace("'", '"')
        yield "```text\n" + textwrap.fill(call, 88, subsequent_indent="    ", break_on_hyphens=False) + "\n```"
    yield sections[""]
    yield from _parameters(sections.get("Parameters", ""))
    if inspect.isclass(thing):
        attributes = entries_in(sections.get("Attributes", ""))
        for key, member in members_of(thing).items():
            if isinstance(member, property):
                attributes.append((key, "", " ".join(member.__doc__.split())))
        if attributes:
            yield _table("Attribute", attributes)
    if outcomes := "\n".join(_outcomes(sections)):
        yield outcomes
    yield f"```pycon\n{sections['Examples'].removeprefix(FIRST_EXAMPLE).strip()}\n```"
    if name in FURTHER:
        yield f"See {FURTHER[name]}."


def reference():
    """The text of the page."""
    contents = " · ".join(f"[{title}](#{title.lower().replace(' ', '-')})" for title in [*CHAPTERS, "The command"])
    parts = [OPENING, contents, "## Arguments that many calls share"]
    parts += [_table("Argument", entries_in("\n".join(PARAMETERS.values()))), "See [Memory and clusters](memory.md)."]
    for title, names in CHAPTERS.items():
        parts.append(f"## {title}")
        for name in names:
            for key, thing in documented(name).items():
                parts += _paragraphs(key, thing, 3 if key == name else 4)
    return "\n\n".join([*parts, (HERE / "commands.md").read_text(encoding="utf-8")])


if __name__ == "__main__":
    PAGE.write_text(reference(), encoding="utf-8")
