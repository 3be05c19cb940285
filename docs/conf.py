"""The manual's site. It is built with no network, by the command in contributing.md."""

import ast
import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
GENERATED = ROOT / "docs" / "generated"
sys.path.insert(0, str(ROOT))

import scipy_newton  # noqa: E402

project = "scipy_newton"
release = scipy_newton.__version__
extensions = ["myst_parser", "numpydoc", "sphinx.ext.autodoc", "sphinx.ext.autosummary"]
html_theme = "furo"
html_title = f"scipy_newton {release}"
html_show_copyright = False
html_copy_source = False
html_static_path = ["site/static"]
html_css_files = ["tables.css"]
templates_path = ["site/templates"]
exclude_patterns = ["site"]

default_role = "py:obj"  # so that `name` in a docstring is a link
myst_heading_anchors = 4
autodoc_typehints = "none"
# These would share a file with their functions where names ignore case, as on macOS.
autosummary_filename_map = {
    f"scipy_newton.{name}": f"{name}-class" for name in ("Summary", "Profile")
}
numpydoc_show_class_members = False
# Unknown or misplaced sections, and parameters or results with no description.
numpydoc_validation_checks = {"GL06", "GL07", "PR07", "RT03", "SS01"}


def example_section(path):
    """The example's source. One that saves a picture is run, and the picture is shown."""
    source = path.read_text(encoding="utf-8")
    summary = ast.get_docstring(ast.parse(source)).splitlines()[0]
    parts = [f"## {path.stem.replace('_', ' ').capitalize()}", summary]
    if "savefig" in source:
        settings = {**os.environ, "MPLBACKEND": "Agg", "PYTHONPATH": str(ROOT)}
        command = [sys.executable, path]
        subprocess.run(command, cwd=GENERATED, env=settings, check=True, stdout=subprocess.DEVNULL)
        parts.append(f"![The picture that {path.name} draws]({path.stem}.png)")
    return "\n\n".join([*parts, f"```python\n{source}```"])


def write_examples(app):
    GENERATED.mkdir(exist_ok=True)
    sections = map(example_section, sorted(ROOT.glob("examples/*.py")))
    introduction = "# Examples\n\nEach is a script in the folder `examples`, which runs as it is."
    (GENERATED / "examples.md").write_text("\n\n".join([introduction, *sections]), "utf-8")


def setup(app):
    app.connect("builder-inited", write_examples)
