"""Every example in the docstrings, the README and the manual runs."""

import doctest
import importlib
import pkgutil
import re
import textwrap
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import fomjax as fom

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r"^( *)```python\n(.*?)^\1```", re.MULTILINE | re.DOTALL)
NAMES = {"jax": jax, "jnp": jnp, "np": np, "fom": fom, "functions": fom.functions, "sets": fom.sets}


def docstring_examples():
    names = ["fomjax", *(module.name for module in pkgutil.walk_packages(fom.__path__, "fomjax."))]
    found = (
        doctest.DocTestFinder().find(importlib.import_module(name), globs={}) for name in names
    )
    return [test for tests in found for test in tests if test.examples]


EXAMPLES = docstring_examples()


@pytest.fixture(autouse=True)
def leave_no_trace(tmp_path, monkeypatch):
    """An example may write files, open figures and change JAX's settings."""
    monkeypatch.chdir(tmp_path)
    settings = dict(jax.config.values)
    yield
    for name, value in settings.items():
        if jax.config.values[name] != value:
            jax.config.update(name, value)
    plt.close("all")


def test_no_docstring_example_is_missed():
    sources = (path.read_text(encoding="utf-8") for path in ROOT.glob("fomjax/**/*.py"))
    prompts = sum(len(re.findall(r"^ *>>> ", source, re.MULTILINE)) for source in sources)
    assert sum(len(test.examples) for test in EXAMPLES) == prompts


@pytest.mark.parametrize("test", EXAMPLES, ids=lambda test: test.name)
def test_docstring(test):
    test.globs, report = dict(NAMES), []
    failed, _ = doctest.DocTestRunner(verbose=False).run(test, out=report.append)
    assert not failed, "".join(report)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page):
    """A page starts as a reader does: with nothing imported, and with x64 off."""
    text, namespace = page.read_text(encoding="utf-8"), {"__name__": "__main__"}
    blocks = list(BLOCK.finditer(text))
    assert len(blocks) == text.count("```python")
    jax.config.update("jax_enable_x64", False)
    for block in blocks:
        padding = "\n" * text.count("\n", 0, block.start(2))  # so that errors give the page's line
        exec(compile(padding + textwrap.dedent(block[2]), str(page), "exec"), namespace)
