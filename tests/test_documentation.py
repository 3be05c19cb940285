"""The code in the README, the docs and the examples runs."""

import ast
import doctest
import functools
import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest
from matplotlib import pyplot

import scipy_newton
from scipy_newton import Status, adapters, batch, legacy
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
    if "import torch" in example.read_text(encoding="utf-8"):
        pytest.skip("tests/derivatives/test_torch.py runs it")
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


PUBLIC = {name: getattr(scipy_newton, name) for name in scipy_newton.__all__}
for module in (adapters, legacy):
    del PUBLIC[module.__name__.partition(".")[2]]
    PUBLIC |= {name: getattr(module, name) for name in module.__all__}
del PUBLIC["batch"]
PUBLIC |= {f"batch.{name}": getattr(batch, name) for name in batch.__all__}
each_public_name = pytest.mark.parametrize("name", PUBLIC)


@each_public_name
def test_the_examples_in_a_docstring(name):
    examples = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, {}, name, None, 0)
    outcome = doctest.DocTestRunner().run(examples)
    pyplot.close("all")
    assert outcome.attempted > outcome.failed == 0


@functools.cache
def modules():
    files = Path(scipy_newton.__file__).parent.rglob("*.py")
    return [ast.parse(file.read_text(encoding="utf-8")) for file in files]


def definitions():
    """The functions and classes as an editor reads them, without running anything."""
    kinds = ast.FunctionDef | ast.ClassDef
    return [node for module in modules() for node in module.body if isinstance(node, kinds)]


def sections(docstring):
    parts = re.split(r"^(\w[\w ]*)\n-{3,}\n", docstring, flags=re.MULTILINE)
    return dict(zip(parts[1::2], parts[2::2], strict=True))


def described(section):
    """The names in a numpydoc section that have a description below them."""
    headings = re.findall(r"^(\S[^:\n]*?)(?: :.*)?\n    +\S", section, re.MULTILINE)
    return {name.strip(" *") for heading in headings for name in heading.split(",")}


@each_public_name
def test_an_editor_sees_a_full_docstring(name):
    docstring = inspect.getdoc(PUBLIC[name])
    name = name.removeprefix("batch.")
    written = [n for n in definitions() if n.name == name and ast.get_docstring(n) == docstring]
    assert written, "the docstring must be written out in the source"
    node, found = written[0], sections(docstring)
    if isinstance(node, ast.ClassDef):
        return
    arguments = {argument.arg for argument in ast.walk(node.args) if isinstance(argument, ast.arg)}
    assert described(found["Parameters"]) == arguments
    assert described(found["Returns"])
    assert "References" in found or "hessp" not in arguments or "callback" not in arguments


def test_troubleshooting_quotes_messages_that_exist():
    nodes = [node for module in modules() for node in ast.walk(module)]
    texts = "\n".join(str(node.value) for node in nodes if isinstance(node, ast.Constant))
    page = (ROOT / "docs" / "troubleshooting.md").read_text(encoding="utf-8")
    assert [quote for quote in re.findall("“(.*?)”", page) if quote not in texts] == []


def test_the_api_reference_lists_every_public_name():
    text = (ROOT / "docs" / "api.rst").read_text(encoding="utf-8")
    assert sorted(re.findall(r"^   ([\w.]+)$", text, re.MULTILINE)) == sorted(PUBLIC)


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
