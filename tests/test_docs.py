"""Every example in the README and the manual runs, and prints what its page shows."""

import re

import pytest

from problems.pages import ROOT, examples, run_page

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").rglob("*.md"))]
NUMBER = re.compile(r"-?\d+(?:\.(\d+))?(?:e([-+]\d+))?")


def name_of(page):
    return page.relative_to(ROOT).as_posix()


def reads_as(printed, shown):
    """The same words, and the same numbers but for what another processor's rounding may change."""
    if NUMBER.sub("#", printed).split() != NUMBER.sub("#", shown).split():
        return False
    for found, stated in zip(NUMBER.finditer(printed), NUMBER.finditer(shown), strict=True):
        last_digit = 10.0 ** (int(stated[2] or 0) - len(stated[1] or ""))
        if float(found[0]) != pytest.approx(float(stated[0]), rel=0.02, abs=2.5 * last_digit):
            return False
    return True


def test_outputs_are_compared_by_their_words_and_numbers():
    assert reads_as("D = 2.01 +- 0.04, 1.01e-05", "D = 2.00  +- 0.05, 1e-05")
    assert not reads_as("D = 2.10", "D = 2.00")
    assert not reads_as("k = 2.00", "D = 2.00")
    assert not reads_as("2.00e-05", "2.00e-06")


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=name_of(page), marks=[pytest.mark.slow] * (page.name != "README.md"))
        for page in PAGES
        if examples(page) and page.parent.name != "tutorials"
    ]
    + [
        pytest.param(page, id=name_of(page), marks=[pytest.mark.slow, pytest.mark.optimised])
        for page in PAGES
        if page.parent.name == "tutorials"
    ],
)
def test_examples_run(page, tmp_path):
    for example, printed in run_page(page, tmp_path):
        assert not example.shown or reads_as(printed, example.shown), printed


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!http|#)([^)#\s]+)", page.read_text(encoding="utf-8")):
        assert (page.parent / target).exists(), target
