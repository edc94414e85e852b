"""The documentation's examples run, and its links lead somewhere."""

import re

import pytest

from bench.problems.catalogue import PROBLEMS
from tests.processes import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_a_page(page, here):
    text, names = page.read_text(encoding="utf-8"), {}
    for example in re.findall("```python\n(.*?)```", text, re.DOTALL):
        exec(example, names)
    for file, anchor in re.findall(r"\]\(([\w./]*)#?([\w-]*)\)", text):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall("^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


def test_the_gallery_shows_every_problem():
    assert set(re.findall(r"pictures/(\w+)", (ROOT / "docs/gallery.md").read_text("utf-8"))) == set(PROBLEMS.factories)
