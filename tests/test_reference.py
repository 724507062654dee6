"""Every public name has a whole docstring whose example runs, and the reference is made from those."""

import doctest
import inspect
import re
import subprocess
import sys

import pytest

import bigdmd
from bigdmd.cli.parser import build_parser
from bigdmd.docstrings import FIRST_EXAMPLE
from scripts.manual.reference import CHAPTERS, PAGE, documented, entries_in, reference, sections_of, signature_of

PUBLIC = {key: thing for names in CHAPTERS.values() for name in names for key, thing in documented(name).items()}


def described(thing, title):
    """The type of each name that has a description in this section."""
    entries = entries_in(sections_of(thing).get(title, ""))
    return {name.lstrip("*"): kind for names, kind, description in entries if description for name in names.split(", ")}


def run_example(text, name, namespace):
    example, failures = doctest.DocTestParser().get_doctest(text, namespace, name, None, 0), []
    outcome = doctest.DocTestRunner(verbose=False).run(example, out=failures.append, clear_globs=False)
    assert outcome.attempted and not outcome.failed, "".join(failures)
    return example.globs


@pytest.fixture(scope="module")
def namespace():
    return run_example(FIRST_EXAMPLE, "the first example", {})


def test_the_reference_is_made_from_todays_docstrings():
    assert PAGE.read_text(encoding="utf-8") == reference(), "Run: python -m scripts.manual.reference"


def test_the_reference_has_every_public_name_and_command():
    names = {*bigdmd.__all__, *(f"report.{name}" for name in bigdmd.report.__all__)}
    names |= {f"systems.{name}" for name in bigdmd.systems.__all__}
    assert names - set(PUBLIC) == set()
    (commands,) = (action.choices for action in build_parser()._actions if action.choices)
    assert set(re.findall(r"^\| `bigdmd (\w+)", reference(), re.MULTILINE)) == set(commands)


@pytest.mark.parametrize("name", PUBLIC)
def test_a_docstring_has_each_parameter_with_its_default(name):
    thing, signature = PUBLIC[name], signature_of(PUBLIC[name])
    assert sections_of(thing)[""]
    assert not re.search(r"\.md\b|^ *\{\w+\}$", thing.__doc__, re.MULTILINE)  # the wheel has no manual
    if signature is None:
        assert "Made by" in thing.__doc__ or name in ("FitReport", "BigDMDError", "BigDMDWarning")
        return
    kinds = described(thing, "Parameters")
    assert set(kinds) == set(signature.parameters)
    for key, kind in kinds.items():
        if stated := re.search(r"default (.*)", kind):
            assert stated[1].replace('"', "'") == repr(signature.parameters[key].default), key
    if not inspect.isclass(thing):
        assert ("Returns" in sections_of(thing)) == (thing.__annotations__["return"] != "None")


def test_every_attribute_of_a_result_is_described(namespace):
    data, model = namespace["data"], namespace["model"]
    results = [data, bigdmd.compress(data), bigdmd.plan(data), bigdmd.spectrum(data), bigdmd.SnapshotWriter("unused")]
    results += [model, model.report, model.mode_table(), model.score(data), model.simulate([1.0])]
    for result in results:
        kind = type(result)
        assert PUBLIC[kind.__name__] is kind
        inherited = dir(float) if isinstance(result, float) else []
        names = {name for name in dir(result) if not name.startswith("_") and name not in inherited}
        members = {name: getattr(kind, name, None) for name in names}
        with_own = {name for name, each in members.items() if callable(each) or isinstance(each, property)}
        assert [name for name in with_own if not members[name].__doc__] == []
        assert names - with_own == set(described(kind, "Attributes"))


@pytest.mark.parametrize("name", PUBLIC)
def test_the_example_runs(name, namespace, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    made = run_example(sections_of(PUBLIC[name])["Examples"].removeprefix(FIRST_EXAMPLE), name, namespace)
    if "figure" in made:
        sys.modules["matplotlib.pyplot"].close(made["figure"])


def test_shared_text_is_skipped_where_python_drops_docstrings():
    program = "from bigdmd.docstrings import with_shared_text\n@with_shared_text\nclass A:\n def f(): '{seed}'\n"
    for flags, start in ((["-OO"], "None"), ([], "seed : int")):
        command = [sys.executable, *flags, "-c", program + "print(A.f.__doc__)"]
        assert subprocess.check_output(command, cwd=PAGE.parent.parent, text=True).startswith(start)
