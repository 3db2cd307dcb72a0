"""Set the Unicode formulas of every page and docstring as mathematics."""

import re
from typing import Any

from docutils import nodes
from sphinx.application import Sphinx

from fomdocs import formulas, mathml

MARKUP = re.compile(r"(?P<code>`[^`]*`)(?P<suffix>\w?)|[|*]|_(?=\W)")


def escaped(found: re.Match[str]) -> str:
    if found["suffix"]:  # as in the plural of a name, which needs an escaped space
        return f"{found['code']}\\ {found['suffix']}"
    return found["code"] or "\\" + found[0]


def protect(app: Sphinx, what: str, name: str, value: Any, options: Any, lines: list[str]) -> None:
    """Keep reStructuredText from reading |x|, A* and prox_{g} as markup."""
    in_example = False
    for number, line in enumerate(lines):
        in_example = line.lstrip().startswith(">>>") or (in_example and bool(line.strip()))
        if not in_example:
            lines[number] = MARKUP.sub(escaped, line)


def formula(text: str, before: str = "", after: str = "") -> nodes.raw:
    return nodes.raw("", mathml.to_html(text, before, after), format="html")


def display(lines: str) -> nodes.container:
    """An indented block. Three spaces part the formulas of a line, which wrap one by one."""
    block = nodes.container(classes=["formulas"])
    for line in filter(str.strip, lines.splitlines()):
        block += nodes.paragraph("", "", *map(formula, re.split(r" {3,}", line.strip())))
    return block


def typeset(app: Sphinx, doctree: nodes.document) -> None:
    for block in [*doctree.findall(nodes.block_quote), *doctree.findall(nodes.literal_block)]:
        is_indented = isinstance(block, nodes.block_quote) or block.get("language") == "none"
        if is_indented and re.search(r" [=←] ", block.astext()):
            block.replace_self(display(block.astext()))

    for node in list(doctree.findall(nodes.Text)):
        if not isinstance(node.parent, nodes.paragraph):
            continue
        text, parts, done = re.sub(r"^ -- ?", " – ", node.astext()), [], 0  # Napoleon's dash
        for start, end in formulas.spans(text):
            prose, after = text[done:start].rstrip("("), re.match(r"\S*", text[end:])[0]
            before = text[done + len(prose) : start]
            parts += [nodes.Text(prose), formula(text[start:end], before, after)]
            done = end + len(after)
        if parts or text != node.astext():
            siblings = node.parent.children  # `replace` would find the first equal text instead
            at = next(at for at, sibling in enumerate(siblings) if sibling is node)
            node.parent[at : at + 1] = [*parts, nodes.Text(text[done:])]


def setup(app: Sphinx) -> None:
    app.connect("autodoc-process-docstring", protect, priority=100)  # before Napoleon adds markup
    app.connect("doctree-read", typeset)
