"""Sphinx's settings for `make docs`. The written pages are plain Markdown, so what is Sphinx's own is added here."""

import re
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent))

import gallery
import reference

project = html_title = "anticq-gym"
copyright = "the anticq-gym authors"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_heading_anchors = 3
default_role = "code"  # Docstrings put code between single backticks.
autodoc_typehints = "none"  # The annotations name private aliases. The docstrings say what an argument takes.
autodoc_member_order = "bysource"
autodoc_inherit_docstrings = False  # Gymnasium documents its own methods.
napoleon_use_ivar = True
html_theme = "furo"
html_static_path, html_css_files = ["static"], ["tables.css"]
html_show_sourcelink = html_copy_source = False

GENERATED = {"gallery": gallery, "reference": reference}
"""By written page, the module that makes the pages under it."""


def generate_pages(app):
    for name, module in GENERATED.items():
        folder = Path(app.srcdir, name)
        folder.mkdir(exist_ok=True)
        for stale in folder.iterdir():
            stale.unlink()
        module.write_pages(folder)


def toctree(pages, *options):
    return "\n".join(["", "```{toctree}", *options, "", *pages, "```", ""])


def add_navigation(app, name, source):
    """The sidebar has the headings and the links of the first page."""
    if name == "index":
        for section in source[0].split("\n## ")[1:]:
            heading, _, text = section.partition("\n")
            source[0] += toctree(re.findall(r"\]\((\w+)\.md\)", text), ":hidden:", f":caption: {heading}")
    elif name in GENERATED:
        source[0] += toctree([f"{name}/{page}" for page in GENERATED[name].PAGES], ":maxdepth: 1")


def setup(app):
    app.connect("builder-inited", generate_pages)
    app.connect("source-read", add_navigation)
