"""Quadratic costs around a centre."""

from collections.abc import Iterator
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from uniclass_jax.core import Condition, Point, Scalar, Tree, acts_as, dot, is_traced, norm
from uniclass_jax.costs._base import Constants, Cost, Solution, projected
from uniclass_jax.costs._secular import dense_minimizer, diagonal_minimizer, without_whole_numbers
from uniclass_jax.domains import Ball, Box, Domain, Reals, from_center, plus_center


class Spectral(NamedTuple):
    """The positive definite matrix `vectors @ diag(values) @ vectors.T`; diagonal if `None`."""

    values: Point
    vectors: Float[Array, "dim dim"] | None = None

    def into(self, x: Point) -> Point:
        return x if self.vectors is None else jnp.matmul(x, self.vectors, precision="highest")

    def out_of(self, x: Point) -> Point:
        return x if self.vectors is None else jnp.matmul(self.vectors, x, precision="highest")


class SquaredDistance(Cost):
    """`0.5 ‖x - c‖²`, with `params = c`."""

    unique: ClassVar[bool] = True

    def __call__(self, x: Point, params: Point) -> Scalar:
        x, params = without_whole_numbers((x, params))
        return 0.5 * dot(x - params, x - params)

    def check(self, params: Tree, dim: int) -> None:
        if getattr(params, "shape", None) != (dim,):
            raise ValueError(
                f"squared_distance: each round's params must be a centre of shape ({dim},), "
                f"as the domain has {dim} dimensions, not {jax.tree.map(jnp.shape, params)}."
            )

    def nearest(self, x: Point, params: Point, domain: Domain) -> Solution | None:
        return projected(domain, without_whole_numbers(params))

    def gap(self, x: Point, target: Point, params: Point) -> Scalar:
        x, target, params = without_whole_numbers((x, target, params))
        return 0.5 * dot(x - target, (x - params) + (target - params))

    def constants(self, params: Point, domain: Domain) -> Constants:
        return _constants(1.0, 1.0, without_whole_numbers(params), domain)


class Quadratic(Cost):
    """`0.5 (x - c)' H (x - c)`, with `params = (H, c)` and `H` positive semidefinite."""

    def __call__(self, x: Point, params: Tree) -> Scalar:
        x, (hessian, centre) = without_whole_numbers((x, params))
        return 0.5 * _form(hessian, x - centre, x - centre)

    def check(self, params: Tree, dim: int) -> None:
        pair = isinstance(params, tuple | list) and len(params) == 2
        fits = pair and jnp.shape(params[1]) == (dim,)
        if not (fits and (isinstance(params[0], Spectral) or jnp.shape(params[0]) == (dim, dim))):
            raise ValueError(
                f"quadratic: each round's params must be (H, c) with shapes ({dim}, {dim}) and "
                f"({dim},), as the domain has {dim} dimensions, "
                f"not {jax.tree.map(jnp.shape, params)}."
            )

    def data_conditions(self, params: Tree) -> Iterator[Condition]:
        hessians = params[0]
        # A traced H that is indefinite shows as an unconverged solve.
        if not isinstance(hessians, Spectral) and not is_traced(hessians):
            values = np.linalg.eigvalsh(np.add(hessians, np.swapaxes(hessians, 1, 2), dtype=float))
            convex = values[:, 0] >= -1e-5 * values[:, -1]
            first = np.argmin(convex)
            yield convex, f"quadratic needs H positive semidefinite, but H[{first}] is not."

    def nearest(self, x: Point, params: Tree, domain: Domain) -> Solution | None:
        hessian, centre = without_whole_numbers(params)
        if not isinstance(hessian, Spectral):
            if acts_as(domain, Reals):
                return Solution(*dense_minimizer(x, hessian, centre, jnp.inf))
            if not acts_as(domain, Ball):
                return None
            x, centre = from_center(domain, x), from_center(domain, centre)
            point, converged = dense_minimizer(x, hessian, centre, domain.radius)
            return Solution(plus_center(domain, point), converged)
        if acts_as(domain, Ball):
            turned = hessian.into(from_center(domain, centre))
            point, converged = diagonal_minimizer(hessian.values, turned, domain.radius)
            return Solution(plus_center(domain, hessian.out_of(point)), converged)
        if acts_as(domain, Box) and domain.total is None and hessian.vectors is None:
            return Solution(domain.project(centre))
        return None

    def gap(self, x: Point, target: Point, params: Tree) -> Scalar:
        x, target, (hessian, centre) = without_whole_numbers((x, target, params))
        if isinstance(hessian, Spectral):
            # All step sizes share the slope, which leaves each three operations a coordinate.
            step, slope = hessian.into(x - target), hessian.values * hessian.into(target - centre)
            return dot(step, 0.5 * hessian.values * step + slope)
        return 0.5 * _form(hessian, x - target, (x - centre) + (target - centre))

    def constants(self, params: Tree, domain: Domain) -> Constants:
        hessian, centre = without_whole_numbers(params)
        values = hessian.values if isinstance(hessian, Spectral) else jnp.linalg.eigvalsh(hessian)
        return _constants(jnp.maximum(values.min(), 0), values.max(), centre, domain)


def _form(hessian: Any, u: Point, v: Point) -> Scalar:
    if isinstance(hessian, Spectral):
        return dot(hessian.values * hessian.into(u), hessian.into(v))
    return dot(u, jnp.matmul(0.5 * (hessian + hessian.T), v, precision="highest"))


def _constants(least: Any, most: Any, centre: Point, domain: Domain) -> Constants:
    if acts_as(domain, Ball):
        reach = norm(from_center(domain, centre)) + domain.radius
    else:
        reach = norm(centre - domain.project(centre)) + domain.diameter
    # exp(-a f) is concave where a g' H^-1 g <= 1, and g' H^-1 g = 2 f <= most * reach².
    return Constants(most * reach, most, least, 1 / (most * reach**2))


squared_distance = SquaredDistance()
quadratic = Quadratic()
