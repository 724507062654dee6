"""The manual's examples run, and its links lead somewhere."""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLE = re.compile(r"(<!-- not run[^>]*-->\n)?```(python|sh)\n(.*?)```", re.DOTALL)


def program_of(page):
    """A page's Python, and its bigdmd commands, as one program in the page's order."""
    lines = []
    for skipped, language, code in EXAMPLE.findall(page.read_text(encoding="utf-8")):
        if language == "python" and not skipped:
            lines.append(code)
        elif not skipped:
            commands = (shlex.split(line, comments=True) for line in code.splitlines() if line.startswith("bigdmd "))
            lines += [f"assert __import__('bigdmd.cli.main').cli.main.main({each[1:]}) == 0" for each in commands]
    return "\n".join(lines)


def run_script(*arguments, folder):
    """Run Python with UTF-8 on its streams, whatever the locale.

    It has one BLAS thread, since idle ones spin while other tests want the cores.
    """
    environment = {**os.environ, "PYTHONIOENCODING": "utf-8", "OPENBLAS_NUM_THREADS": "1"}
    command = [sys.executable, *arguments]
    return subprocess.run(command, cwd=folder, env=environment, capture_output=True, encoding="utf-8")


@pytest.mark.parametrize("page", [page for page in PAGES if program_of(page)], ids=lambda page: page.name)
@pytest.mark.slow
def test_the_examples_run(page, tmp_path):
    # On the command line, the program's text would have to be in the locale's encoding.
    reading = "exec(open('examples.txt', encoding='utf-8').read())"
    (tmp_path / "examples.txt").write_text(program_of(page), encoding="utf-8")
    done = run_script("-c", reading, folder=tmp_path)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([\w./-]+)#?([\w-]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / path
        assert target.exists(), path
        assert not anchor or f"# {anchor.replace('-', ' ')}\n" in target.read_text(encoding="utf-8").lower(), anchor


@pytest.mark.parametrize(
    ("workflow", "figure"), [("van_der_pol", "5.867"), ("burgers_training", "1.37e-07"), ("cluster_fit", "p = 124")]
)
@pytest.mark.slow
def test_workflows_run(tmp_path, workflow, figure):
    done = run_script(ROOT / "workflows" / f"{workflow}.py", "-o", tmp_path, folder=tmp_path)
    assert done.returncode == 0 and figure in done.stdout, done.stderr
