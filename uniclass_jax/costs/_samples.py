"""Costs of a linear model's predictions `a @ x` on samples, with `params = (a, y)`.

`a` is a vector and `y` one number, or `a` has one row for each entry of `y` and the costs add up.
"""

from collections.abc import Iterator
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from uniclass_jax.core import Condition, Number, Point, Scalar, Tree, acts_as, dot, norm, number
from uniclass_jax.costs._base import Constants, Cost, Solution, as_solution, first_failure
from uniclass_jax.costs._least_squares import least_squares
from uniclass_jax.domains import Domain, Reals, at_level, at_top, support, times


class Shape(NamedTuple):
    """Bounds on the derivatives of each sample's loss, over a range of predictions."""

    slope: Array
    most_curved: Array | float
    least_curved: Array | float
    inverse_concavity: Array | float
    """The largest `slope² / curvature`."""


class SampleCost(Cost):
    """The sum over samples of `loss(a @ x, y)`."""

    name: ClassVar[str]

    def loss(self, prediction: Array, y: Array) -> Array:
        """Return each sample's loss."""
        raise NotImplementedError

    def shape_on(self, low: Array, high: Array, y: Array) -> Shape:
        """Return the loss's shape for predictions from `low` to `high`, which may be infinite."""
        raise NotImplementedError

    def nearest_for_one(self, x: Point, a: Point, y: Scalar, domain: Domain) -> Solution | None:
        """Return `nearest` for one sample. By default the loss is least at `prediction = y`."""
        return as_solution(at_level(domain, x, a, y))

    def __call__(self, x: Point, params: Tree) -> Scalar:
        a, y = _floats(params)
        return jnp.sum(self.loss(_predict(a, x), y))

    def check(self, params: Tree, dim: int) -> None:
        if isinstance(params, tuple | list) and len(params) == 2:
            a, y = (getattr(p, "shape", () if isinstance(p, int | float) else None) for p in params)
            if y is not None and len(y) <= 1 and 0 not in y and a == (*y, dim):
                return
        raise ValueError(
            f"{self.name}: each round's params must be (a, y) with shapes ({dim},) and () for one "
            f"sample, or (n, {dim}) and (n,) for several, as the domain has {dim} dimensions, "
            f"not {jax.tree.map(jnp.shape, params)}."
        )

    def nearest(self, x: Point, params: Tree, domain: Domain) -> Solution | None:
        sample = single_sample(params)
        return None if sample is None else self.nearest_for_one(x, *sample, domain)

    def constants(self, params: Tree, domain: Domain) -> Constants:
        a, y = _floats(params)
        a, y = jnp.atleast_2d(a), jnp.atleast_1d(y)
        lengths = jax.vmap(norm)(a)
        high, depth = jax.vmap(lambda row: support(domain, row))(jnp.vstack([a, -a])).reshape(2, -1)
        shape = self.shape_on(-depth, high, y)
        # A sample without features adds only a constant.
        slope, most, inverse = (
            jnp.where(lengths > 0, bound, 0.0)
            for bound in (shape.slope, shape.most_curved, shape.inverse_concavity)
        )
        singular = lengths if len(a) == 1 else jnp.linalg.svd(a, compute_uv=False)
        bounded = jnp.all(jnp.isfinite(slope))
        slope = jnp.where(bounded, slope, 0.0)
        lipschitz = jnp.minimum(dot(slope, lengths), singular[0] * norm(slope))
        spans = len(a) >= domain.dim
        return Constants(
            jnp.where(bounded, lipschitz, jnp.inf),
            times(singular[0] ** 2, jnp.max(most)),
            singular[-1] ** 2 * jnp.min(jnp.asarray(shape.least_curved)) if spans else 0.0,
            reciprocal(jnp.sum(inverse)),
        )


class SquaredError(SampleCost):
    """`0.5 ‖a @ x - y‖²`, with `params = (a, y)`."""

    name: ClassVar[str] = "squared_error"

    def loss(self, prediction: Array, y: Array) -> Array:
        return 0.5 * (prediction - y) ** 2

    def shape_on(self, low: Array, high: Array, y: Array) -> Shape:
        worst = jnp.maximum(high - y, y - low)
        return Shape(worst, 1.0, 1.0, times(worst, worst))

    def nearest(self, x: Point, params: Tree, domain: Domain) -> Solution | None:
        a, y = _floats(params)
        if y.size == 1 or not acts_as(domain, Reals):
            return super().nearest(x, params, domain)
        return Solution(*least_squares(jnp.asarray(x, float), a, y))

    def gap(self, x: Point, target: Point, params: Tree) -> Scalar:
        a, y = _floats(params)
        played, best = _predict(a, x), _predict(a, target)
        return 0.5 * jnp.sum((played - best) * ((played - y) + (best - y)))


class AbsoluteError(SampleCost):
    """`sum |a @ x - y|`, with `params = (a, y)`."""

    name: ClassVar[str] = "absolute_error"

    def loss(self, prediction: Array, y: Array) -> Array:
        return jnp.abs(prediction - y)

    def shape_on(self, low: Array, high: Array, y: Array) -> Shape:
        return Shape(jnp.ones_like(y), jnp.inf, 0.0, jnp.inf)


class Huber(SampleCost):
    """`0.5 r²` for each residual `r = a @ x - y` up to `threshold`, and linear beyond."""

    name: ClassVar[str] = "huber"
    threshold: Number = number(default=1.0, above=0)

    def loss(self, prediction: Array, y: Array) -> Array:
        residual = prediction - y
        slope = jnp.clip(residual, -self.threshold, self.threshold)
        return slope * (residual - 0.5 * slope)

    def shape_on(self, low: Array, high: Array, y: Array) -> Shape:
        worst = jnp.maximum(high - y, y - low)
        curved = worst <= self.threshold
        slope = jnp.where(curved, worst, self.threshold)
        return Shape(slope, 1.0, jnp.where(curved, 1.0, 0.0), jnp.where(curved, slope**2, jnp.inf))


class MarginCost(SampleCost):
    """A cost of the margins `y * (a @ x)`, for labels `y` of -1 or 1."""

    def data_conditions(self, params: Tree) -> Iterator[Condition]:
        ok = abs(params[1]) == 1
        found = first_failure("y", params[1], ok)
        yield ok, f"{self.name} needs labels of -1 or 1{found}. For 0 and 1, pass 2 * y - 1."

    def margin(self, prediction: Array, y: Array) -> Array:
        # A family's labels are drawn under tracing, where only the result can show a bad one.
        return prediction * jnp.where(abs(y) == 1, y, jnp.nan)


class Logistic(MarginCost):
    """`sum log(1 + exp(-y * (a @ x)))`, with `params = (a, y)` and labels -1 or 1."""

    name: ClassVar[str] = "logistic"

    def loss(self, prediction: Array, y: Array) -> Array:
        return jax.nn.softplus(-self.margin(prediction, y))

    def nearest_for_one(self, x: Point, a: Point, y: Scalar, domain: Domain) -> Solution | None:
        return as_solution(at_top(domain, x, y * a))

    def shape_on(self, low: Array, high: Array, y: Array) -> Shape:
        def curvature(prediction: Array) -> Array:
            return jax.nn.sigmoid(prediction) * jax.nn.sigmoid(-prediction)

        worst = jnp.where(y > 0, low, -high)
        least = jnp.minimum(curvature(low), curvature(high))
        endless = jnp.isinf(worst)
        inverse = jnp.where(endless, jnp.inf, jnp.exp(-jnp.where(endless, 0.0, worst)))
        return Shape(jax.nn.sigmoid(-worst), curvature(jnp.clip(0.0, low, high)), least, inverse)


class Hinge(MarginCost):
    """`sum max(0, 1 - y * (a @ x))`, with `params = (a, y)` and labels -1 or 1."""

    name: ClassVar[str] = "hinge"

    def loss(self, prediction: Array, y: Array) -> Array:
        return jnp.maximum(1 - self.margin(prediction, y), 0)

    def nearest_for_one(self, x: Point, a: Point, y: Scalar, domain: Domain) -> Solution | None:
        found = at_level(domain, x, a, y)
        if found is None:
            return None
        here = domain.project(x)
        clear = y * dot(a, here) > 1
        return Solution(jnp.where(clear, here, found.point), clear | found.converged)

    def shape_on(self, low: Array, high: Array, y: Array) -> Shape:
        return Shape(jnp.ones_like(y), jnp.inf, 0.0, jnp.inf)


def single_sample(params: Tree) -> tuple[Point, Scalar] | None:
    """Return `(a, y)` as a vector and a number, or `None` if there are several samples."""
    a, y = _floats(params)
    return (a.reshape(-1), y.reshape(())) if y.size == 1 else None


def reciprocal(value: Scalar) -> Scalar:
    """Return `1 / value` for a value from 0 to infinity, with a finite derivative."""
    plain = (value > 0) & (value < jnp.inf)
    return jnp.where(plain, 1 / jnp.where(plain, value, 1.0), jnp.where(value > 0, 0.0, jnp.inf))


def _floats(params: Tree) -> tuple[Array, Array]:
    a, y = params
    return jnp.asarray(a, float), jnp.asarray(y, float)


def _predict(a: Array, x: Point) -> Array:
    return dot(a, x) if a.ndim == 1 else jnp.matmul(a, x, precision="highest")


squared_error = SquaredError()
absolute_error = AbsoluteError()
huber = Huber()
logistic = Logistic()
hinge = Hinge()
