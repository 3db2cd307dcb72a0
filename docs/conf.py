"""Sphinx's settings. `make docs` builds the site, with the extensions in fomdocs/."""

import sys
import tomllib
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
sys.path[:0] = [str(ROOT), str(ROOT / "docs")]

project = "fomjax"
release = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["version"]

extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "fomdocs.pages",
    "fomdocs.reference",
    "fomdocs.gallery",
    "fomdocs.typesetting",
]

myst_heading_anchors = 3
smartquotes = False
default_role = "literal"
autodoc_typehints = "none"  # they are aliases of Any, for the most part
autodoc_member_order = "bysource"
napoleon_use_param = False  # which would repeat a description that several arguments share
napoleon_use_ivar = True
napoleon_attr_annotations = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"fomjax {release}"
html_static_path = ["_static"]
html_css_files = ["site.css"]
html_copy_source = False
html_show_copyright = False
