"""Each tutorial runs as a script, draws the figures that its page shows, and gives the numbers that its prose quotes.

To replace the committed figures with those of this run:

    BIGDMD_REDRAW=1 pytest tests/test_tutorials.py
"""

import os
import re
from pathlib import Path

import pytest
from PIL import Image

from tests.test_docs import program_of, run_script

TUTORIALS = Path(__file__).parent.parent / "docs" / "tutorials"
PAGES = sorted(TUTORIALS.glob("*.md"))

# For each page: words of its prose, and what must be true of its script's variables for them to hold.
CLAIMS = {
    "burgers": {
        "1,640 states into a bilinear model with 40": "model.basis.shape == (1640, 40)",
        "10,001 snapshots": "data.lengths == [10_001]",
        "keeps 86 singular values": "paper.report.lift_rank == 86",
        "about 1.4·10⁻⁷": "1.3e-7 < training_error < 1.5e-7",
        "off by about 1%": "0.007 < paper_error < 0.014",
        "by about 0.1%": "0.0005 < searched_error < 0.002",
        "ten orders of magnitude within the first hundred": (
            "paper.report.lift_singular_values[99] < 1e-10 * paper.report.lift_singular_values[0]"
        ),
    },
    "larger-than-memory": {
        "take 480 MB": "data.states.nbytes == 480e6",
        "has rank 6": "compression.rank == 6",
        "frequencies 0.5, 1.3 and 3.1": "np.allclose(np.sort(model.frequencies), [-3.1, -1.3, -0.5, 0.5, 1.3, 3.1])",
        "rates −0.02, −0.1 and −0.3": "np.allclose(model.growth_rates, np.repeat([-0.02, -0.1, -0.3], 2))",
    },
    "cluster": {
        "two processes": "len({task['worker'] for task in tasks}) == 2",
        "less than a millionth": "difference < 1e-6",
    },
    "measurements": {
        "keeps to a linear model": "model.structure == 'linear' and model.delays > 0",
        "to 2 states": "model.rank == 2",
        "finds 1.50 Hz and a damping ratio of 0.05": "abs(frequency - 1.5) < 0.005 and abs(damping - 0.05) < 0.005",
        "About nine in ten": "0.84 < inside < 0.95",
        "follows the rig through the resonance": "np.allclose(gain[hertz < 2], true_gain[hertz < 2], rtol=0.1)",
    },
    "turbulence": {
        "one shape has nearly all": "(found.energies[:, 0] / found.total)[round(1.2 * 128 * dt)] > 0.95",
        "residual of about 0.3": "0.2 < residuals[tone] < 0.35",
        "the median is about 1": "0.9 < np.median(residuals) < 1.2",
        "Its frequency is 1.18": "abs(abs(model.frequencies[tone]) - 1.18) < 0.005",
        "new snapshots leave the span": "any('leave the span' in each for each in model.report.warnings)",
        "worse at first than repeating": (
            "model.report.horizon_errors['alone'][0] > model.report.horizon_errors['last'][0]"
        ),
        "about 20% of the fluctuation": "0.15 < error < 0.25",
        "about 15 steps": "12 <= model.report.useful_steps <= 18",
    },
    "sweep": {
        "all are under 0.2%": "max(model.report.sweep['errors']) < 2e-3",
        "The two at the ends stay in training": "model.report.sweep['values'] == [[0.02], [0.04], [0.08]]",
        "within 0.2%": "error < 2e-3",
        "about 7% away": "0.065 < nearest < 0.08",
    },
}


def figures_of(page):
    return set(re.findall(r"!\[[^\]]*\]\(([^)]+)\)", page.read_text(encoding="utf-8")))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
@pytest.mark.slow
def test_a_tutorial_does_what_it_says(page, tmp_path):
    checks = [f"    assert {condition}, {words!r}" for words, condition in CLAIMS[page.stem].items()]
    script = tmp_path / "tutorial.py"
    script.write_text("\n".join([program_of(page), "if __name__ == '__main__':", *checks]), encoding="utf-8")
    done = run_script(script, folder=tmp_path)
    assert done.returncode == 0, done.stdout + done.stderr
    assert {drawn.name for drawn in tmp_path.glob("*.png")} == figures_of(page)
    if os.environ.get("BIGDMD_REDRAW"):
        for name in figures_of(page):
            with Image.open(tmp_path / name) as figure:
                small = figure.convert("RGB").quantize(method=Image.Quantize.MAXCOVERAGE)
                small.save(TUTORIALS / name, optimize=True)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_the_claims_are_those_of_the_prose(page):
    prose = " ".join(page.read_text(encoding="utf-8").split())
    assert [words for words in CLAIMS[page.stem] if words not in prose] == []


def test_the_committed_figures_are_those_that_the_pages_show():
    assert {figure.name for figure in TUTORIALS.glob("*.png")} == set().union(*map(figures_of, PAGES))
