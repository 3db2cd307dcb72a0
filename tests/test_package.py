"""The package's public surface, its layers, and what importing it does.

After a deliberate change to the surface, run `python -m tests.test_package` to record it.
"""

import ast
import dataclasses
import enum
import inspect
import subprocess
import sys
from pathlib import Path

import pytest

import fomjax as fom

PACKAGE = Path(fom.__file__).parent
RECORD = Path(__file__).with_name("public_api.txt")
MODULES = [fom, fom.functions, fom.sets, fom.toolbox, fom.optax, fom.plot, fom.cvxpy]
OPERATORS = ("__call__", "__add__", "__radd__", "__mul__", "__rmul__", "__truediv__")

LAYERS = [
    {"_base"},
    {"_operators"},
    {"_terms"},
    {"functions", "sets"},
    {"_tracing"},
    {"_engine"},
    {"_oracles"},
    {"_components"},
    {"_solvers"},
    {"_model"},
    {"toolbox", "optax", "plot", "cvxpy"},
    {"__init__"},
]


def members(cls):
    """The public methods and properties that this package defines for a class."""
    ours = [base for base in cls.__mro__ if base.__module__.startswith("fomjax")]
    names = {name for base in ours for name in vars(base)}
    for name in sorted(name for name in names if name in OPERATORS or not name.startswith("_")):
        member = getattr(cls, name)
        if inspect.isfunction(member) or isinstance(member, property):
            yield name, member


def surface():
    for module in MODULES:
        for name in sorted(module.__all__):
            path, value = f"{module.__name__}.{name}", getattr(module, name)
            yield path, value
            if inspect.isclass(value):
                yield from ((f"{path}.{key}", member) for key, member in members(value))


def describe(value):
    if inspect.ismodule(value) or isinstance(value, property):
        return f": {type(value).__name__}"
    if isinstance(value, enum.EnumType):
        return ": " + ", ".join(f"{member.name}={member.value}" for member in value)
    if inspect.isclass(value) and issubclass(value, Warning):
        return f": {value.__base__.__name__}"
    if dataclasses.is_dataclass(value):
        return ": " + ", ".join(field.name for field in dataclasses.fields(value))
    parameters = inspect.signature(value).parameters.values()
    return str(inspect.Signature([p.replace(annotation=p.empty) for p in parameters]))


def listing():
    return [path + describe(value) for path, value in surface()]


def test_released_names_and_signatures_are_as_recorded():
    changed = set(RECORD.read_text(encoding="utf-8").splitlines()) - set(listing())
    assert sorted(changed) == []


def test_every_public_name_has_a_docstring():
    named = [(path, value) for path, value in surface() if not path.endswith("__")]
    named += [(module.__name__, module) for module in MODULES]
    assert [path for path, value in named if not (value.__doc__ or "").strip()] == []


@pytest.mark.parametrize("module", MODULES, ids=lambda module: module.__name__)
def test_no_helper_shows_in_a_public_module(module):
    front_ends = {"cvxpy", "optax", "plot", "toolbox"} if module is fom else set()
    shown = {name for name in dir(module) if not name.startswith("_")}
    assert shown == {*module.__all__, *front_ends}


def imported_parts(path):
    """The top-level parts of the package that a file imports, anywhere in its text."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), f"{path} has a relative import"
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            for alias in node.names:
                top, *rest = (prefix + alias.name).split(".")
                if top == "fomjax":
                    yield rest[0] if rest else "__init__"


def test_imports_point_down_the_layers():
    level = {part: height for height, layer in enumerate(LAYERS) for part in layer}
    upward = [
        f"{path.relative_to(PACKAGE)} imports {part}"
        for path in PACKAGE.rglob("*.py")
        for part in imported_parts(path)
        if level.get(part, len(LAYERS)) > level[Path(path.relative_to(PACKAGE).parts[0]).stem]
    ]
    assert upward == []


IMPORT = """
import os, sys
import jax

settings, environment, loaded = dict(jax.config.values), dict(os.environ), set(sys.modules)
import fomjax as fom

needless = {"cvxpy", "matplotlib", "scipy", "pandas", "optax", "tqdm", "fomjax.toolbox"}
assert not needless & (set(sys.modules) - loaded), needless & set(sys.modules)
assert fom.toolbox.fista and fom.plot.convergence and "matplotlib" not in sys.modules
assert fom.optax.proximal and not hasattr(fom, "fistaa")
sys.modules["cvxpy"] = None  # as if it were not installed
assert "cvxpy" not in dir(fom)
try:
    fom.cvxpy
except ImportError as error:
    assert "fomjax[cvxpy]" in str(error)
else:
    raise AssertionError("fomjax.cvxpy loaded without CVXPY")
assert settings.items() <= jax.config.values.items() and environment == dict(os.environ)
jax.config.update("jax_num_cpu_devices", 3)  # which fails once a back end has started
assert jax.device_count("cpu") == 3
"""


def test_importing_changes_no_setting_and_loads_only_what_it_needs():
    command = [sys.executable, "-c", IMPORT]
    run = subprocess.run(command, cwd=PACKAGE.parent, capture_output=True, text=True, check=False)
    assert run.returncode == 0, run.stderr


if __name__ == "__main__":
    RECORD.write_text("\n".join(listing()) + "\n", encoding="utf-8")
