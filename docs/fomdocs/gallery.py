"""The gallery: a page for each script in examples/, with its picture, its output and its code."""

import ast
import os
import re
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from sphinx.application import Sphinx

from fomdocs import runs, write_pages

INDEX = """\
# Gallery

Each script in `examples/` runs by itself, once the `examples` extra is installed.

````{{container}} gallery
{cards}
````

These draw no picture:

{others}

```{{toctree}}
:hidden:
{menu}
```
"""
MOST_AT_ONCE = 4  # each run holds up to a gigabyte


def described(script: Path) -> tuple[str, str, str]:
    """The first paragraph of the docstring and the rest, as Markdown, and the code after it."""
    text = script.read_text(encoding="utf-8")
    module = ast.parse(text)
    summary, _, rest = re.sub(r"(?=[*])", r"\\", ast.get_docstring(module)).partition("\n\n")
    rest = re.sub(r"\s*The\s+picture\s+goes\s+to\s+\w+\.png\.", "", rest)
    code = "\n".join(text.splitlines()[module.body[0].end_lineno :]).strip()
    return " ".join(summary.split()), rest, code


def page(script: Path, output: str | None) -> str:
    summary, rest, code = described(script)
    parts = [f"# {script.name}", summary, rest]
    if output is not None:
        printed = re.sub(r"(?m)^Saved \S+\n", "", output)
        # With a width, the picture links to its full size.
        picture = (
            f"```{{image}} {script.stem}.png\n:alt: What {script.name} draws\n:width: 100%\n```"
        )
        parts += [picture, f"```text\n{printed}```"]
    parts += [f"{{download}}`Download the script <../../examples/{script.name}>`"]
    return "\n\n".join([*parts, f"````python\n{code}\n````\n"])


def generate(app: Sphinx) -> None:
    scripts, folder = runs.scripts(), Path(app.srcdir, "gallery")
    drawing = list(filter(runs.draws, scripts))
    with ThreadPoolExecutor(min(os.cpu_count() or 1, MOST_AT_ONCE)) as pool:
        outcomes = dict(zip(drawing, pool.map(runs.outcome, drawing), strict=True))

    pages, cards, others = {}, [], []
    for script in scripts:
        name, summary = script.stem, described(script)[0]
        pages[f"{name}.md"] = page(script, outcomes[script][1] if script in outcomes else None)
        if script in outcomes:
            cards.append(f"[![{script.name}]({name}.png) {summary}]({name}.md)")
        else:
            others.append(f"- [{script.name}]({name}.md): {summary}")
    menu = "\n".join(script.stem for script in scripts)
    pages["index.md"] = INDEX.format(cards="\n\n".join(cards), others="\n".join(others), menu=menu)
    write_pages(folder, pages)
    for picture, _ in outcomes.values():
        shutil.copy(picture, folder)


def setup(app: Sphinx) -> None:
    app.connect("builder-inited", generate)
