"""The code in the README, the docs and the examples runs, and prints what the pages show."""

import ast
import doctest
import functools
import inspect
import re
import subprocess
import sys
from decimal import Decimal
from pathlib import Path

import pytest
from matplotlib import pyplot

import scipy_newton
from scipy_newton import Status, adapters, batch, legacy
from scipy_newton._core.options import ALIASES, DEFAULTS, IGNORED
from tests.support import START, run

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
EXAMPLES = sorted(ROOT.glob("examples/**/*.py"))


def code_blocks(page):
    """Each block of Python, and the output that is shown directly below it."""
    pattern = r"```py(?:thon)?\n(.*?)```\n(?:\n```text\n(.*?)```)?"
    return re.findall(pattern, page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.parametrize("page", list(filter(code_blocks, PAGES)), ids=lambda page: page.name)
def test_the_code_on_a_page_prints_what_is_shown(page, capsys):
    namespace = {}
    for code, shown in code_blocks(page):
        exec(compile(code, str(page), "exec"), namespace)
        pyplot.close("all")
        printed = capsys.readouterr().out
        assert agrees(shown, printed), f"{code}\nprints\n{printed}"


NUMBER = r"-?\d+(?:\.(?!\.\.)\d*)?(?:e[-+]\d+)?"


def agrees(shown, printed):
    """Whether they differ only in spacing, in rounding, and where `shown` has an ellipsis."""
    tokens = re.findall(rf"\.\.\.|{NUMBER}|\S", shown)
    numbers = [token for token in tokens if re.fullmatch(NUMBER, token)]
    patterns = {"...": ".*?"} | dict.fromkeys(numbers, rf"({NUMBER})(?!\d)")
    pattern = r"\s*".join(patterns.get(token) or re.escape(token) for token in tokens)
    found = re.fullmatch(pattern, printed.strip(), re.DOTALL)
    return bool(found) and all(map(is_rounding_of, numbers, found.groups()))


def is_rounding_of(shown, printed):
    """To a thousandth, or to one in the last of two or more digits with a decimal point."""
    _, digits, exponent = Decimal(shown).as_tuple()
    last = 1.01 * 10.0**exponent if len(digits) > 1 and re.search(r"\.\d", shown) else 0
    return float(printed) == pytest.approx(float(shown), rel=1e-3, abs=last)


@pytest.mark.parametrize(
    ("shown", "printed", "expected"),
    [
        ("x: [19.14258, 0.]", "x:  [19.1426, -0. ]\n", True),
        ("0.53", "0.54", True),
        ("nfev=...\nfun: 2", "nfev=64, njev=11\nfun: 2", True),
        ("0.53", "0.55", False),
        ("[1. 1.]", "[1. 2.]", False),
        ("[1.e-10]", "[0.]", False),
        ("0.5", "-0.5", False),
        ("True ...", "False [1.]", False),
        ("", "unshown", False),
    ],
)
def test_the_comparison_of_outputs(shown, printed, expected):
    assert agrees(shown, printed) is expected


# What must hold at the end of an example, by a closed form or from the data's true parameters.
CHECKS = {
    "at_a_glance": "np.median(np.abs(fits.x[..., 1] - lifetimes)) < 0.2 and max(errors) < 1e-5",
    "fit_through_an_ode_solver": "result.success and result.smooth and np.all("
    "abs(result.x - [0.9, 50]) < 4 * scipy_newton.standard_errors(result, kind='chi2'))",
    "joint_regions": "regions[0].closed",
    "kink_in_a_constraint": "result.success and np.allclose("
    "result.x, [0.825, 0.325, 0, -0.15], atol=1e-4)",
    "linear_program": "np.allclose(result.x, [30, 10, 0])",
    "quantile_regression": "result.success and result.kinked.all()",
    "slow_simulation_on_dask": "__name__ != '__main__' or np.allclose(result.x, truth)",
}


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda path: path.name)
def test_an_example_runs(example, tmp_path):
    source, script = example.read_text(encoding="utf-8"), tmp_path / example.name
    if "import torch" in source:
        pytest.skip("tests/derivatives/test_torch.py runs it")
    check = f"assert {CHECKS[example.stem]}" if example.stem in CHECKS else ""
    script.write_text(source + check, encoding="utf-8")
    # The tests draw with no window, about which `pyplot.show` warns on a desktop.
    command = [sys.executable, "-W", "ignore:FigureCanvasAgg is non-interactive", script]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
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


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_somewhere(page):
    for link in re.findall(r"\]\(((?!http)[\w./#-]+)\)", page.read_text(encoding="utf-8")):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link
