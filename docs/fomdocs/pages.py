"""Adapt Markdown that is written for a git host: the README is the first page, and links move."""

import re

from sphinx.application import Sphinx

from fomdocs import ROOT

LISTED = re.compile(r"^\| \[([^]]+)\]\(docs/(\w+)\.md\) \|", re.MULTILINE)
REWRITES = {
    r"\]\((?:\.\./)?examples/(\w+)\.py\)": r"](gallery/\1.md)",
    r"\]\((?:\.\./)?examples/?\)": "](gallery/index.md)",
    r"\]\(\.\./README\.md": "](index.md",
    r"\]\(docs/": "](",
    r"\]\(LICENSE\)": "](../LICENSE)",
    r"<sub>(.*?)</sub>": r"\\_{\1}",
    r"<sup>(.*?)</sup>": r"^{\1}",
}


def first_page() -> str:
    """The README. Its table of pages is the site's menu, so a page that it omits is a warning."""
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    menu = [f"{title} <{page}>" for title, page in LISTED.findall(readme)]
    lines = ["```{toctree}", ":hidden:", *menu, "gallery/index", "reference/index", "```"]
    return readme.replace("\n## ", "\n".join(["", *lines, "", "## "]), 1)


def adapt(app: Sphinx, name: str, source: list[str]) -> None:
    if "/" not in name:
        text = first_page() if name == "index" else source[0]
        for pattern, replacement in REWRITES.items():
            text = re.sub(pattern, replacement, text)
        source[0] = text


def setup(app: Sphinx) -> None:
    app.connect("source-read", adapt)
