"""The reference: an entry for each name in an `__all__`, and links to it from code in the text."""

import functools
import inspect
import re
from pathlib import Path
from typing import Any

from docutils import nodes
from sphinx import addnodes
from sphinx.application import Sphinx
from sphinx.environment import BuildEnvironment
from sphinx.util import logging

import fomjax
from fomdocs import write_pages

INDEX = """\
Reference
=========

Every public name, from its docstring. The examples assume ``import jax, jax.numpy as jnp``,
``import numpy as np``, ``import fomjax as fom`` and ``from fomjax import functions, sets``.

.. toctree::
   :maxdepth: 1

"""


@functools.cache
def public() -> dict[str, Any]:
    """All that is public but the modules, by its full name."""
    modules = [fomjax, *filter(inspect.ismodule, (getattr(fomjax, name) for name in dir(fomjax)))]
    found = {f"{m.__name__}.{name}": getattr(m, name) for m in modules for name in m.__all__}
    return {name: value for name, value in found.items() if not inspect.ismodule(value)}


def page_of(name: str) -> tuple[str, str]:
    """The file and the title of the page that holds a name."""
    module = name.rpartition(".")[0]
    if module != "fomjax":
        return module.removeprefix("fomjax."), module
    if inspect.isclass(public()[name]):
        return "classes", "Classes"
    if public()[name].__module__.startswith("fomjax._operators"):
        return "operators", "Plain operators"
    return "solvers", "Solvers"


def entry(name: str) -> str:
    value = public()[name]
    if not inspect.isclass(value):
        return f".. autofunction:: {name}\n"
    has_public_base = any(base in value.__mro__[1:] for base in public().values())
    # The fields of a record, and the members of an enumeration, are in the class's own docstring.
    # What overrides a method of another library is that library's interface.
    foreign = [base for base in value.__mro__ if not base.__module__.startswith("fomjax")]
    methods = [
        key
        for key, member in vars(value).items()
        if (inspect.isfunction(member) or isinstance(member, property))
        and (key == "__call__" or not key.startswith("_"))
        and not any(key in vars(base) for base in foreign)
    ]
    lines = [f".. autoclass:: {name}"]
    if methods:
        lines += [f"   :members: {', '.join(methods)}", "   :special-members: __call__"]
    if has_public_base:
        base = next(key for key, other in public().items() if other is value.__base__)
        lines += ["", f"   It also has the methods of `{base}`."]
    return "\n".join([*lines, ""])


def generate(app: Sphinx) -> None:
    pages = dict.fromkeys(["solvers", "classes", "functions", "sets", "operators"], "")
    for name in dict.fromkeys(["fomjax.minimize", *public()]):
        (file, title), module = page_of(name), name.rpartition(".")[0]
        if not pages.get(file):
            directive = "currentmodule" if module == "fomjax" else "automodule"
            pages[file] = f"{title}\n{'=' * len(title)}\n\n.. {directive}:: {module}\n"
        pages[file] += "\n" + entry(name)
    pages["index"] = INDEX + "".join(f"   {file}\n" for file in pages)
    write_pages(Path(app.srcdir, "reference"), {f"{k}.rst": text for k, text in pages.items()})


def hide_constructor(
    app: Sphinx, what: str, name: str, value: Any, _: Any, signature: Any, __: Any
) -> Any:
    """A class whose docstring lists no arguments is not for users to build."""
    return ("", None) if signature and what == "class" and "Args:" not in value.__doc__ else None


def link_code(app: Sphinx, doctree: nodes.document) -> None:
    """Link `sets.box` and `fista(f, g, x0)` anywhere, and in the reference a bare `fista` too."""
    page = app.env.docname
    scopes = ["", "fomjax."]
    if page.startswith("reference/"):
        scopes.insert(0, f"fomjax.{page.removeprefix('reference/')}.")
    for code in list(doctree.findall(nodes.literal)):
        written = re.match(r"[\w.]*", re.sub(r"^fom\.", "fomjax.", code.astext()))[0]
        is_wanted = re.search(r"[.(]", code.astext()) or page.startswith("reference/")
        targets = [scope + written for scope in scopes if scope + written in public()]
        if is_wanted and targets and isinstance(code.parent, nodes.paragraph):
            link = addnodes.pending_xref(refdomain="py", reftype="obj", reftarget=targets[0])
            code.replace_self(link)
            link += code


def check_complete(app: Sphinx, env: BuildEnvironment) -> None:
    for name in sorted(public().keys() - env.domains["py"].objects.keys()):
        logging.getLogger(__name__).warning("%s is public, but is not in the reference", name)


def setup(app: Sphinx) -> None:
    app.connect("builder-inited", generate)
    app.connect("autodoc-process-signature", hide_constructor)
    app.connect("doctree-read", link_code)
    app.connect("env-check-consistency", check_complete)
