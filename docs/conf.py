"""Sphinx's settings. The source folder is the checkout, so that a link works both there and on the site."""

import re
import shutil
from pathlib import Path
from typing import Any

import jaxscout

project, release = "jaxscout", jaxscout.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.mathjax", "sphinx.ext.napoleon"]
root_doc, include_patterns = (
    "README",
    ["README.md", "CHANGELOG.md", "docs/*.md", "docs/*.rst", "notebooks/*.ipynb"],
)

myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
nb_execution_mode = "off"
default_role, autodoc_typehints, napoleon_use_ivar = "code", "none", True
html_theme, html_title, html_show_copyright = "furo", project, False


def _with_navigation(app: Any, name: str, source: list[str]) -> None:
    """Each table under the README's "Manual" is one group of the sidebar."""
    if name != root_doc:
        return
    for caption, rows in re.findall(r"^\| (\w[^|]*) \| \|\n((?:\|.*\n)+)", source[0], re.MULTILINE):
        pages = "\n".join(re.findall(r"^\| \[.*?\]\((.*?)\)", rows, re.MULTILINE))
        source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{pages}\n```\n"


def _skips_tuple_field(app: Any, what: str, name: str, member: Any, skip: bool, options: Any) -> bool | None:
    """A named tuple's fields are in its signature, and have no docstring of their own."""
    return True if str(getattr(member, "__doc__", "")).startswith("Alias for field") else None


def _add_index(app: Any, error: Exception | None) -> None:
    if error is None:
        shutil.copy(Path(app.outdir, f"{root_doc}.html"), Path(app.outdir, "index.html"))


def setup(app: Any) -> None:
    app.connect("source-read", _with_navigation)
    app.connect("autodoc-skip-member", _skips_tuple_field)
    app.connect("build-finished", _add_index)
