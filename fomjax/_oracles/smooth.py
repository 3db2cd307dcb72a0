"""The smooth term of a model, arranged so that a trial step costs as few products as it can.

Each iterate carries an image that is affine in x. Momentum then extrapolates the image along with
x, and only the trial point needs a product of its own.
"""

from __future__ import annotations

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from fomjax._base import control, tree
from fomjax._base.node import Node
from fomjax._base.tree import PyTree, Scalar, Vector
from fomjax._oracles import user
from fomjax._oracles.affine import linear_and_offset, offset_by
from fomjax._oracles.linear import Linear, check_maps
from fomjax._oracles.user import capture, same_space, scalar
from fomjax._terms.affine import AffineMap
from fomjax._terms.function import Function
from fomjax._terms.linear import Dense
from fomjax._tracing import edges, products, softplus
from fomjax._tracing.affine import is_affine
from fomjax._tracing.capture import Oracle

DIFFERENCE_STEP = 2.0**-7
"""Short enough for the curvature to be local, and long enough for float32 to resolve it."""
LEAST_SAVING, EASY_SOLVE = 0.25, 30
"""The share of a step's products that the Hessian must save, and the steps of an easy lasso."""


class Point(NamedTuple):
    x: Vector
    image: PyTree


class Curvature(NamedTuple):
    """Two measures of how f curves from y to z. They are equal for a quadratic.

    Attributes:
        bregman: f(z) − f(y) − ⟨∇f(y), z − y⟩.
        secant: ½⟨∇f(z) − ∇f(y), z − y⟩, which does not cancel as the step gets short.
        magnitude: The size of the values that were subtracted.
    """

    bregman: Scalar
    secant: Scalar
    magnitude: Scalar


class Smooth(Node):
    """A differentiable function.

    Attributes:
        supplied: Whether the gradient is the user's, and so may disagree with the values.
        has_edges: Whether the gradient may be infinite where an entry is 0.
    """

    _static: ClassVar = ("supplied", "has_edges")
    supplied: bool
    has_edges = False
    is_quadratic: ClassVar = False

    @property
    def may_flatten(self) -> bool:
        """Whether the curvature may fall by orders of magnitude on the way, as an exponential's."""
        return not self.is_quadratic

    @property
    def difference_step(self) -> float:
        """The share of ‖x‖ over which a difference of gradients gives the curvature at x."""
        return 1.0 if self.is_quadratic else DIFFERENCE_STEP

    def at(self, x: Vector) -> Point:
        raise NotImplementedError

    def value(self, point: Point) -> Array:
        """f at a point that `at` made."""
        raise NotImplementedError

    def gradient(self, y: Point) -> tuple[Vector, Any]:
        """∇f at a point that may be extrapolated, and what `curvature` needs to know of it.

        The first leaf of that, if there is one, is not finite outside the domain of f.
        """
        raise NotImplementedError

    def curvature(self, y: Point, known: Any, z: Point) -> Curvature:
        raise NotImplementedError


def curvature_between(
    move: Vector, before: tuple[Array, Vector], after: tuple[Array, Vector]
) -> Curvature:
    (f_y, slope_y), (f_z, slope_z) = before, after
    secant = tree.inner(slope_z - slope_y, move) / 2
    return Curvature(f_z - f_y - tree.inner(slope_y, move), secant, jnp.abs(f_y) + jnp.abs(f_z))


class Plain(Smooth):
    """Any f. Nothing is carried."""

    def __init__(self, both: Oracle, supplied: bool) -> None:
        self.both, self.supplied = both, supplied

    def at(self, x: Vector) -> Point:
        return Point(x, None)

    def value(self, point: Point) -> Array:
        return self.both(point.x)[0]

    def gradient(self, y: Point) -> tuple[Vector, Any]:
        known = self.both(y.x)
        return known[1], known

    def curvature(self, y: Point, known: Any, z: Point) -> Curvature:
        return curvature_between(z.x - y.x, known, self.both(z.x))


class Remembered(Plain):
    """Any f, for a method that never extrapolates. The image is the value and the gradient."""

    def at(self, x: Vector) -> Point:
        return Point(x, self.both(x))

    def gradient(self, y: Point) -> tuple[Vector, Any]:
        return y.image[1], None

    def curvature(self, y: Point, known: Any, z: Point) -> Curvature:
        return curvature_between(z.x - y.x, y.image, z.image)


class Quadratic(Plain):
    """An f whose gradient is affine, and so is the image. The line search needs no values."""

    is_quadratic: ClassVar = True

    def at(self, x: Vector) -> Point:
        return Point(x, self.both(x)[1])

    def gradient(self, y: Point) -> tuple[Vector, Any]:
        return y.image, None

    def curvature(self, y: Point, known: Any, z: Point) -> Curvature:
        exact = tree.inner(z.image - y.image, z.x - y.x) / 2
        return Curvature(exact, exact, 0.0)


class Logistic(Plain):
    """An f of a `softplus.Form`, whose image is the arguments of its atoms. Values are saved.

    The secant leaves out any concave term. Like that of a convex f, it is then at least half of
    f(z) − f(y) − ⟨∇f(y), z − y⟩, and so proves descent.
    """

    def __init__(self, form: softplus.Form, like: Vector) -> None:
        self.both, self.supplied = Oracle(jax.value_and_grad(form.value), like), False
        self.arguments = Oracle(form.arguments, like)
        image = self.arguments.zeros()
        self.slopes, self.pull = Oracle(form.slopes, image), Oracle(form.gradient, like, image)
        self.convex_sum = Oracle(form.convex_sum, like, image)

    def at(self, x: Vector) -> Point:
        return Point(x, self.arguments(x))

    def gradient(self, y: Point) -> tuple[Vector, Any]:
        slopes = self.slopes(y.image)
        return self.pull(y.x, slopes), (0.0, slopes)

    def curvature(self, y: Point, known: Any, z: Point) -> Curvature:
        ends = y.image, z.image, known[1], self.slopes(z.image)
        secant = self.convex_sum(y.x, jax.tree.map(lambda a, b, p, q: (q - p) * (b - a), *ends)) / 2
        return Curvature(secant, secant, 0.0)


class Gram(Quadratic):
    """A quadratic f through its Hessian, which is smaller than the data of a tall problem."""

    def __init__(self, f: Quadratic, zero: Vector) -> None:
        self.both, self.supplied = f.both, f.supplied
        flat, unravel = ravel_pytree(zero)
        gradient = lambda v: ravel_pytree(f.both(unravel(v))[1])[0]
        self.offset, curve = jax.linearize(gradient, flat)
        units = control.vary(jnp.eye(flat.size, dtype=flat.dtype), control.varying_axes(flat))
        self.hessian = jax.vmap(curve)(units)

    def at(self, x: Vector) -> Point:
        flat, unravel = ravel_pytree(x)
        return Point(x, unravel(flat @ self.hessian + self.offset))


def through_hessian(f: Smooth) -> tuple[Gram, float] | None:
    """f as a `Gram`, and how many instances must share its Hessian, if that can ever pay."""
    if type(f) is not Quadratic or any(t.dtype.kind == "c" for t in f.both.in_types):
        return None
    size = sum(kind.size for kind in f.both.in_types)
    saving = 1 - size**2 / max(f.both.program.products, 1)
    if saving < LEAST_SAVING:
        return None
    # Forming the Hessian costs about size/2 steps.
    return Gram(f, f.both.zeros()[1]), size / 2 / (EASY_SOLVE * saving)


class Composite(Smooth):
    """f = h∘A. The image is Ax."""

    def __init__(self, both: Oracle, A: Linear, supplied: bool) -> None:
        self.both, self.A, self.supplied = both, A, supplied

    def at(self, x: Vector) -> Point:
        return Point(x, self.A.forward(x))

    def value(self, point: Point) -> Array:
        return self.both(point.image)[0]

    def gradient(self, y: Point) -> tuple[Vector, Any]:
        known = self.both(y.image)
        return self.A.adjoint(known[1]), known

    def curvature(self, y: Point, known: Any, z: Point) -> Curvature:
        return curvature_between(z.image - y.image, known, self.both(z.image))


class ConvexComposite(Composite):
    """h∘A with h smooth and convex. The gradients alone then prove descent, so values are saved."""

    def gradient(self, y: Point) -> tuple[Vector, Any]:
        slope = self.both(y.image)[1]
        return self.A.adjoint(slope), (0.0, slope)

    def curvature(self, y: Point, known: Any, z: Point) -> Curvature:
        secant = tree.inner(self.both(z.image)[1] - known[1], z.image - y.image) / 2
        return Curvature(secant, secant, 0.0)


class QuadraticComposite(ConvexComposite):
    """h∘A with h quadratic, for which the two measures of the curvature are equal."""

    is_quadratic: ClassVar = True


def with_values(f: Smooth) -> Smooth:
    """f with a line search on its values. Gradients alone prove descent only beside a convex g."""
    if isinstance(f, Logistic):
        plain = Plain(f.both, f.supplied)
        return (through_matrix(plain, f.both.zeros()[1]) or [plain])[0]
    return Composite(f.both, f.A, f.supplied) if type(f) is ConvexComposite else f


def through_matrix(f: Smooth, like: Vector) -> tuple[Composite, Array] | None:
    """f as h∘A with A a dense matrix, and that matrix, if f is of that form."""
    if isinstance(f, Composite):
        matrix = products.matrix_of(f.A.forward)
        is_plain = products.is_array(like) and products.is_array(f.A.forward.zeros())
        return (f, matrix) if is_plain and matrix is not None else None
    if not isinstance(f, Plain) or (found := products.factor(f.both)) is None:
        return None
    outer, matrix = found
    arrangement = QuadraticComposite if f.is_quadratic else Composite
    return arrangement(outer, Linear(Dense(matrix), "A", like), f.supplied), matrix


def smooth_term(f: Any, name: str, like: Vector, *, extrapolates: bool = True) -> Smooth:
    """The cheapest arrangement that the structure of f allows."""
    f = user.finite_function(f, name)
    supplied, (outer, linear) = f._has("grad"), f._split()
    if isinstance(linear, AffineMap):
        linear, offset = linear_and_offset(linear, "A", like)
        outer = offset_by(outer, offset)
    both = gradient_oracle(f if linear is None else outer.compose(linear), name, like)
    if not supplied and is_affine(both.program, slice(1, None)):
        return Quadratic(both, supplied)
    if extrapolates and linear is None and not supplied and softplus.has_softplus(both):
        # Tracing `both` has replaced any custom derivative rule by what it computes.
        form = softplus.Form(user.value_oracle(f, name, like))
        if not any(map(jnp.iscomplexobj, jax.tree.leaves(like))) and form.holds(like):
            return Logistic(form, like)
    term: Any = Plain(both, supplied) if extrapolates else Remembered(both, supplied)
    if extrapolates and linear is None:
        term = (through_matrix(term, like) or [term])[0]
    elif extrapolates:
        A = Linear(linear, "A", like)
        arrangement = ConvexComposite if outer._has("smooth_convex") else Composite
        term = arrangement(gradient_oracle(outer, name, A.forward.zeros()), A, supplied)
    return term._replace(both=edges.from_inside(term.both), has_edges=edges.has_edges(term.both))


def gradient_oracle(f: Function, name: str, like: Vector) -> Oracle:
    """x ↦ (f(x), ∇f(x))."""

    def both(x: Vector) -> tuple[Array, Vector]:
        value = lambda x: scalar(f._value(x.tree), name, x)
        if type(f) is Function and not f._has("grad"):
            result, gradient = jax.value_and_grad(value)(x)
            return result, tree.conjugate(gradient)
        return value(x), same_space(f._grad(x.tree), f"the gradient of {name}", x, project=True)

    check_maps(f, name, like)
    return capture(name, both, like)
