"""Sphinx configuration. `-D plot_gallery=0` builds the manual without running the examples."""

from pathlib import Path

import otak

project = "otak"
version = release = otak.__version__
extensions = [
    "myst_parser",
    "numpydoc",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx_gallery.gen_gallery",
]
# The fragments are included in the benchmark page, and the gallery writes sources beside its pages.
exclude_patterns = ["_build", "_templates", "benchmarks/*.md", "auto_examples/*.ipynb"]
templates_path = ["_templates"]

myst_enable_extensions = ["amsmath", "colon_fence", "deflist", "dollarmath"]
myst_heading_anchors = 3

autodoc_typehints = "none"
numpydoc_show_class_members = False

sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "auto_examples",
    "within_subsection_order": "FileNameSortKey",
    "download_all_examples": False,
    "remove_config_comments": True,
}

html_theme = "furo"
html_title = f"otak {version}"
html_show_copyright = False

_FIRST_FRAGMENTS = ["adaptive", "akmcs"]


def _include_fragments(app, name, source):
    """Append every file of `benchmarks/` to the benchmark page."""
    if name == "benchmarks":
        found = sorted(path.stem for path in Path(app.srcdir, "benchmarks").glob("*.md"))
        for stem in dict.fromkeys([s for s in _FIRST_FRAGMENTS if s in found] + found):
            source[0] += f"\n```{{include}} benchmarks/{stem}.md\n:relative-docs: ..\n```\n"


def setup(app):
    app.connect("source-read", _include_fragments)
