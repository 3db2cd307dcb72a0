"""The table of test data: a row for each entry of the catalogue.

To test a new entry, add a `Row` to the list `ROWS` of any file in `rows/`. The tests in this
directory then check its value, prox, derivatives, scales, precisions, platforms and bad inputs.
"""

import dataclasses
import functools
import importlib
import zlib
from collections.abc import Callable, Sequence
from pathlib import Path

import jax
import numpy as np
import pytest

import fomjax as fom
from fomjax import functions, sets

N = 5
_rng = np.random.default_rng(0)
WIDE, B = _rng.normal(size=(3, N)), _rng.normal(size=3)
NORMAL, OTHER = np.array([1.3, -0.7, 0.4, 2.1, -1.1]), np.array([-0.9, 0.2, 1.4, -1.2, 0.6])
LOWER = np.array([-0.5, -np.inf, 0.15, -1.3, -np.inf])
UPPER = np.array([0.7, 0.45, np.inf, 0.8, np.inf])
WEIGHTS = np.array([0.6, 1.7, 0.9, 0.25, 1.2])

COMPLEX = {"takes_complex": True}
SYMMETRIC = {"shape": (4, 4), "kind": "symmetric", **COMPLEX}
TALL = {"shape": (4, 3), "kind": "singular", **COMPLEX}
FLAT = {**TALL, "shape": (3, 4)}

INVALID = {
    "radius": [-9.0],
    "mu": [-1.0],
    "k": [0, 1.5, 6],
    "lower": [9.0],
    "weights": [-1.0],
    "A": [-1.0],  # neither semidefinite nor of full rank
}


def quick(function):
    """`jax.jit` without LLVM's optimisations, which take longer than these small programs run."""
    return jax.jit(function, compiler_options={"xla_backend_optimization_level": 0})


@dataclasses.dataclass(eq=False)
class Row:
    """An entry of the catalogue, or the result of a calculus rule, and what is known about it.

    Attributes:
        operator: "functions.hinge" or "sets.monotone". For an entry with a plain twin, the twin's
            name: "prox_l1" or "proj_box".
        model: (variable, **parameters) ↦ CVXPY's objective, or its list of constraints. If it is
            None, give `value` and `reference`.
        parameters: By keyword, each as (value, the power of x's units that it carries). All are
            traced, and all but those of integer type are differentiated.
        shape: The shape of x.
        kind: "starred" takes any pytree as one long vector: x and each array among the parameters
            then have shape (N,). "vector" takes one array of `shape`. "symmetric" and "singular"
            act on the eigenvalues or the singular values of a matrix.
        degree: The degree to which the function is homogeneous when its parameters are scaled
            too. If it is None, `reference` judges the prox at points and steps from 1e-8 to 1e8.
        options: Static arguments of the entry, such as the labels of groups. Only the entry gets
            them: `model`, `value` and `reference` close over them.
        takes_complex: True if a change of the entries' phases carries the prox along, False if
            complex input must be refused, and None to test neither.
        variant: What tells this row from others of the same operator, in the ids of tests.
        build: (**parameters, **options) ↦ the function, in place of the constructor that
            `operator` names. The name after "functions." or "sets." is then free.
        value: (x, **parameters) ↦ f(x) in NumPy, or for a set the size of the violation. By
            default CVXPY evaluates `model`.
        reference: (x, alpha, **parameters) ↦ the prox in NumPy, right to rounding in float64: by
            bisection, say, or by brute force. If there are several minimisers, any one.
        convex: If False, the prox must be as low as `reference` on its objective, at many steps.
        has_prox: If False, only the value and the gradient are tested.
        smooth_at_ties: Whether the prox has a derivative at the points of `tied`.
        kinks: More points to test, such as kinks and the edges of the domain. Derivatives there,
            and at 0, need only be finite.
        invalid: For a parameter, the values that must be refused, in place of those in `INVALID`.
            A number fills an array. NaN is always tried.
    """

    operator: str
    model: Callable | None = None
    parameters: dict = dataclasses.field(default_factory=dict)
    shape: tuple = (N,)
    kind: str = "starred"
    degree: int | None = 1
    options: dict = dataclasses.field(default_factory=dict)
    takes_complex: bool | None = False
    variant: str = ""
    build: Callable | None = None
    value: Callable | None = None
    reference: Callable | None = None
    convex: bool = True
    has_prox: bool = True
    smooth_at_ties: bool = True
    kinks: Sequence = ()
    invalid: dict = dataclasses.field(default_factory=dict)

    def __post_init__(self):
        assert self.operator.startswith(("prox_", "proj_", "functions.", "sets.")), self.operator
        assert self.model or self.value, f"{self.label} needs a model or a value"
        if self.has_prox and not (self.model and self.convex and self.degree is not None):
            assert self.reference, f"{self.label} needs a reference"

    @property
    def is_set(self):
        return self.operator.startswith(("proj_", "sets."))

    @property
    def has_twin(self):
        return "." not in self.operator

    @property
    def is_spectral(self):
        return self.kind in ("symmetric", "singular")

    @property
    def name(self):
        return self.operator[5:] if self.has_twin else self.operator.partition(".")[2]

    @property
    def label(self):
        size = "x".join(map(str, self.shape)) if self.kind == "singular" else ""
        return "-".join(filter(None, [self.operator, size, self.variant]))

    def values(self, scale=1.0):
        return {name: value * scale**power for name, (value, power) in self.parameters.items()}

    def is_discrete(self, name):
        return np.asarray(self.parameters[name][0]).dtype.kind in "iub"

    def mistakes(self):
        """The name of each parameter with a bad value for it, among good values of the others."""
        good = {name: np.asarray(v, float) for name, v in self.values().items()}
        for name, value in good.items():
            for bad in [np.nan, *(INVALID | self.invalid).get(name, [])]:
                yield name, good | {name: np.full_like(value, bad)}

    def entry(self, values):
        build = self.build or getattr(sets if self.is_set else functions, self.name)
        return build(**values, **self.options)

    def prox(self, f, x, alpha):
        """The prox of this row's entry f. Without one, x: the value is then tested there."""
        return f.prox(x, alpha) if self.has_prox else x

    def apply(self, x, values, alpha):
        """The prox, by the plain function if there is one."""
        if not self.has_twin:
            return self.prox(self.entry(values), x, alpha)
        last = {} if self.is_set else {"alpha": alpha}
        return getattr(fom, self.operator)(x, **values, **self.options, **last)

    def rng(self):
        return np.random.default_rng(zlib.crc32(self.label.encode()))

    def generic(self, count):
        """Random points, from deep inside the sets to well outside them."""
        sizes = np.geomspace(0.05, 4, count).reshape(-1, *[1] * len(self.shape))
        return sizes * self.rng().normal(size=(count, *self.shape))

    def tied(self):
        """Points with repeated entries or spectral values, and zero ones."""
        patterns = np.array(
            [
                [2.3, 2.3, -0.37, -0.37, 1.1],
                [3.1, 1.9, 1.9, 1.9, -2.6],
                [0.21, 0.21, 0.21, 0.21, 0.21],
                [4.3, 4.3, 0.61, 0.61, 0.61],
                [1.7, 1.7, 0.0, 0.0, 0.0] if self.kind == "singular" else [1.7, 1.7, 0.3, 0.3, 0.3],
                [2.9, 0.0, 0.0, 0.0, 0.0] if self.kind == "singular" else [-2.9] * 5,
            ]
        )
        if not self.is_spectral:
            return np.array([np.resize(values, self.shape) for values in patterns])
        rng, rank = self.rng(), min(self.shape)
        U, V = (np.linalg.qr(rng.normal(size=(n, rank)))[0] for n in self.shape)
        V = U if self.kind == "symmetric" else V
        return np.array([(U * values[:rank]) @ V.T for values in patterns])

    def awkward(self):
        """The tied points, 0 and the kinks."""
        kinks = np.reshape(self.kinks, (-1, *self.shape))
        return np.concatenate([self.tied(), np.zeros((1, *self.shape)), kinks])


@functools.cache
def all_rows():
    families = sorted(path.stem for path in Path(__file__).with_name("rows").glob("*.py"))
    modules = [importlib.import_module(f"tests.operators.rows.{name}") for name in families]
    return [row for module in modules for row in module.ROWS]


def each(condition=lambda row: True):
    rows = [row for row in all_rows() if condition(row)]
    return pytest.mark.parametrize("row", rows, ids=[row.label for row in rows])
