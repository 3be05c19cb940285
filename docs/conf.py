"""The manual's site. It is built with no network, by the command in contributing.md."""

import re
import sys
from importlib import import_module
from pathlib import Path

from docutils import nodes
from sphinx import addnodes

ROOT = Path(__file__).resolve().parent.parent
sys.path.insert(0, str(ROOT))

import scipy_newton  # noqa: E402
from scipy_newton import adapters, batch, legacy  # noqa: E402

project = "scipy_newton"
release = scipy_newton.__version__
extensions = [
    "myst_parser",
    "numpydoc",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.viewcode",
    "sphinx_copybutton",
    "sphinx_gallery.gen_gallery",
]
html_theme = "furo"
html_title = f"scipy_newton {release}"
html_show_copyright = False
html_copy_source = False
html_static_path = ["site/static"]
html_css_files = ["manual.css"]
templates_path = ["site/templates"]
exclude_patterns = ["site"]

default_role = "py:obj"  # so that `name` in a docstring is a link
rst_prolog = ".. currentmodule:: scipy_newton"  # and in an example
myst_heading_anchors = 4
autodoc_typehints = "none"
# These would share a file with their functions where names ignore case, as on macOS.
autosummary_filename_map = {
    f"scipy_newton.{name}": f"{name}-class" for name in ("Contour", "Profile", "Summary")
}
numpydoc_show_class_members = False
# Unknown or misplaced sections, and parameters or results with no description.
numpydoc_validation_checks = {"GL06", "GL07", "PR07", "RT03", "SS01"}

copybutton_selector = "div:not(.highlight-text, .sphx-glr-script-out) > div.highlight > pre"
copybutton_exclude = ".linenos, .gp, .go"  # a docstring's prompts and output

GALLERY = "generated/gallery"
TASKS = ["fitting", "errors", "constraints", "nonsmooth", "large", "derivatives", "textbook"]
sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": GALLERY,
    "subsection_order": [f"../examples/{task}" for task in TASKS],
    "within_subsection_order": "FileNameSortKey",
    "nested_sections": False,
    # The manual builds without torch, which takes gigabytes.
    "filename_pattern": r"(?<!_torch)\.py$",
    # The output depends on the package, which can change while an example does not.
    "run_stale_examples": True,
    "abort_on_example_error": True,
    "capture_repr": (),
    "remove_config_comments": True,
    "download_all_examples": False,
    "notebook_extensions": set(),
    "write_computation_times": False,
    "min_reported_time": float("inf"),
    "show_signature": False,
}

# Each public name as the pages write it, and its path in the API reference.
PUBLIC = {name: f"scipy_newton.{name}" for name in scipy_newton.__all__}
PUBLIC |= {f"batch.{name}": f"scipy_newton.batch.{name}" for name in batch.__all__}
for module in (adapters, legacy):
    PUBLIC |= {name: f"{module.__name__}.{name}" for name in module.__all__}
# On these pages the same names often mean scipy's functions, or the package's folders.
UNLINKED = {"benchmarks", "architecture"}


def restore_modules():
    """Give each public object the `__module__` that defines it, for the length of the build.

    The package sets it to "scipy_newton" for the sake of pickles, and `inspect` then reads the
    wrong file. That loses the source links, and can crash numpydoc on Python 3.13 and later.
    """
    for path, names in scipy_newton._MODULES.items():
        module = import_module(f"scipy_newton.{path}")
        for item in (getattr(module, name) for name in names):
            if item.__module__ == "scipy_newton":
                item.__module__ = module.__name__


def link_public_names(app, doctree):
    """Link each public name in code type to the API reference, so the Markdown stays plain."""
    page = app.env.docname
    if page in UNLINKED or not str(app.env.doc2path(page)).endswith(".md"):
        return
    for literal in list(doctree.findall(nodes.literal)):
        target = PUBLIC.get(literal.astext())
        if target and not isinstance(literal.parent, nodes.title | addnodes.pending_xref):
            link = addnodes.pending_xref(refdomain="py", reftype="obj", reftarget=target)
            literal.replace_self(link)
            link += literal


def link_gallery(text):
    """Send the links to the scripts in `examples` to their pages in the gallery."""
    text[0] = re.sub(r"\]\((?:\.\./)?examples/(\S+)\.py\)", rf"](/{GALLERY}/\1.rst)", text[0])
    text[0] = text[0].replace("](examples)", f"](/{GALLERY}/index.rst)")


def setup(app):
    restore_modules()
    app.connect("doctree-read", link_public_names)
    app.connect("source-read", lambda app, name, text: link_gallery(text))
    app.connect("include-read", lambda app, path, parent, text: link_gallery(text))
