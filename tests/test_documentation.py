"""The code in the README, the docs and the examples runs."""

import doctest
import re
import subprocess
import sys
from pathlib import Path

import pytest
from matplotlib import pyplot

import scipy_newton
from scipy_newton import Status
from scipy_newton._core.options import ALIASES, DEFAULTS, IGNORED
from tests.support import START, run

ROOT = Path(__file__).parent.parent


def code_blocks(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


PAGES = [
    page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if code_blocks(page)
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_code_on_a_page_runs(page):
    namespace = {}
    for block in code_blocks(page):
        exec(compile(block, str(page), "exec"), namespace)
    pyplot.close("all")


@pytest.mark.parametrize("example", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.name)
def test_an_example_runs(example, tmp_path):
    done = subprocess.run(
        [sys.executable, example], cwd=tmp_path, capture_output=True, text=True, check=False
    )
    assert (done.returncode, done.stderr) == (0, "")
    assert done.stdout


@pytest.mark.parametrize(
    ("page", "names"),
    [
        ("options.md", lambda: [*DEFAULTS, *ALIASES, *IGNORED]),
        ("results.md", lambda: [*run(sum, START, {"maxiter": 1}), *Status.__members__]),
    ],
)
def test_the_reference_is_complete(page, names):
    text = (ROOT / "docs" / page).read_text(encoding="utf-8")
    assert [name for name in names() if f"`{name}`" not in text] == []


@pytest.mark.parametrize(
    "name", [name for name in scipy_newton.__all__ if ">>>" in getattr(scipy_newton, name).__doc__]
)
def test_the_examples_in_a_docstring(name):
    examples = doctest.DocTestParser().get_doctest(
        getattr(scipy_newton, name).__doc__, {}, name, None, 0
    )
    assert doctest.DocTestRunner().run(examples).failed == 0


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda p: p.name
)
def test_every_link_leads_somewhere(page):
    for link in re.findall(r"\]\(((?!http)[\w./#-]+)\)", page.read_text(encoding="utf-8")):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link
