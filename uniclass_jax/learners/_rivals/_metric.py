"""Projection in a matrix norm: the `z` of a domain with the least `(z - y)' S^-1 (z - y)`.

With `P` the domain's own projection and `B` any positive multiple of `S`, the answer is `P(w)` at
the root `w` of `F(w) = B (w - P(w)) + P(w) - y`. Any other `w` gives the exact answer for
`y + F(w)`, so `F` measures the error. `S = root @ root.T`, and `B` is scaled to mean eigenvalue 1.
"""

from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from uniclass_jax import domains
from uniclass_jax.core import (
    Flag,
    Point,
    Scalar,
    Tree,
    acts_as,
    dot,
    in_any_lane,
    norm,
    usual_modes,
)
from uniclass_jax.domains import Ball, Domain, from_center, plus_center
from uniclass_jax.learners._rivals._compact import only_where
from uniclass_jax.learners._rivals._meta import weighted_sum
from uniclass_jax.lowering import has_forward_derivative

Matrix: TypeAlias = Float[Array, "dim dim"]

_SECULAR_STEPS = 60
_NEWTON_STEPS = 16
_SPLITTING_STEPS = 200_000
_LARGEST_ELIMINATION = 16  # beyond this many dimensions, LAPACK is faster


def project_in_norm(y: Point, root: Matrix, domain: Domain) -> Point:
    """Return the projection of `y`, exact up to rounding, or NaN if that cannot be reached."""
    return domain.project(_root_of_map(y, root, domain))


@jax.custom_jvp
def _root_of_map(y: Point, root: Matrix, domain: Domain) -> Point:
    if acts_as(domain, Ball):
        y = from_center(domain, y)
        w = only_where(_on_ball, dot(y, y) > domain.radius**2, y, (y, root), domain.radius)
        return plus_center(domain, w)
    outside = norm(domain.project(y) - y) > _rounding(y) * norm(y)
    return only_where(_on_any_domain, outside, y, (y, root), domain)


@_root_of_map.defjvp
@usual_modes()
def _implicit_derivative(primals: Any, tangents: Any) -> tuple[Point, Point]:
    w = _root_of_map(*primals)

    def residual(w: Point, y: Point, root: Matrix, domain: Domain) -> Point:
        return _residual(w, y, _metric(root), domain)

    _, change = jax.jvp(lambda *args: residual(w, *args), primals, tangents)
    return w, -jnp.linalg.solve(jax.jacfwd(residual)(w, *primals), change)


def _metric(root: Matrix) -> Matrix:
    dim = len(root)
    # The ridge is the size of the product's rounding, which could otherwise make it indefinite.
    ridge = dim * jnp.finfo(root.dtype).eps * jnp.eye(dim, dtype=root.dtype)
    return root @ root.T * (dim / jnp.sum(root * root)) + ridge


def _residual(w: Point, y: Point, metric: Matrix, domain: Domain) -> Point:
    z = domain.project(w)
    return metric @ (w - z) + z - y


def _rounding(like: jax.Array) -> float:
    return 8 * float(jnp.finfo(like.dtype).eps)


def _on_ball(row: Tree, radius: Scalar) -> Point:
    """Solve `z = (I + mu B)^-1 y` and `‖z‖ = radius`.

    `1 / ‖z‖` is concave in `mu`, so Newton's method rises to the root from 0.
    """
    y, metric = row[0], _metric(row[1])

    def newton(carry: Any) -> Any:
        count, mu, z, solved, excess = carry
        slope = dot(solved, weighted_sum(z, metric)) / dot(z, z)
        mu += jnp.where(excess > _rounding(y), excess / slope, 0.0)
        inverse = _inverse(jnp.eye(len(y)) + mu * metric)
        z = weighted_sum(y, inverse)
        return count + 1, mu, z, weighted_sum(z, inverse), jnp.minimum(norm(z) / radius - 1, excess)

    def unfinished(carry: Any) -> Flag:
        return (carry[0] < _SECULAR_STEPS) & in_any_lane(carry[-1] > _rounding(y))

    # The excess is carried: computed twice, it may round to both sides of the tolerance.
    start = (0, jnp.zeros_like(y[0]), y, y, norm(y) / radius - 1)
    _, mu, z, _, excess = jax.lax.while_loop(unfinished, newton, start)
    return jnp.where(excess > _rounding(y), jnp.nan, (1 + mu) * z)


def _inverse(matrix: Matrix) -> Matrix:
    """Invert a symmetric matrix whose eigenvalues are at least 1."""
    dim = len(matrix)
    if dim > _LARGEST_ELIMINATION:
        return jnp.linalg.inv(matrix)

    def sweep(k: jax.Array, m: Matrix) -> Matrix:
        at = jnp.arange(dim) == k
        row, pivot = jnp.where(at, -1.0, m[k]), jnp.maximum(m[k, k], 1.0)
        return jnp.where(at[None] | at[:, None], 0.0, m) - jnp.outer(row, row / pivot)

    return -jax.lax.fori_loop(0, dim, sweep, matrix)


def _on_any_domain(row: Tree, domain: Domain) -> Point:
    y, metric = row[0], _metric(row[1])
    # Newton's method needs the projection's derivative, which a user's own may lack.
    if isinstance(domain, domains.Custom) or not has_forward_derivative(domain.project, y):
        return _by_splitting((y, metric), domain)
    w, solved = _by_newton(y, metric, domain)
    return only_where(_by_splitting, ~solved, w, (y, metric), domain)


def _is_solved(residual: Point, w: Point, y: Point) -> Flag:
    return norm(residual) <= _rounding(y) * len(y) ** 0.5 * (norm(w) + norm(y))


def _by_newton(y: Point, metric: Matrix, domain: Domain) -> tuple[Point, Flag]:
    """Try Newton's method on `F`. On a polyhedron it ends once it has the right face."""

    def residual(w: Point) -> Point:
        return _residual(w, y, metric, domain)

    def step(carry: Any) -> Any:
        count, w, error = carry
        w -= jnp.linalg.solve(jax.jacfwd(residual)(w), error)
        return count + 1, w, residual(w)

    def unfinished(carry: Any) -> Flag:
        return (carry[0] < _NEWTON_STEPS) & ~_is_solved(carry[2], carry[1], y)

    _, w, error = jax.lax.while_loop(unfinished, step, (0, y, residual(y)))
    return w, _is_solved(error, w, y) & jnp.all(jnp.isfinite(w))


def _by_splitting(row: Tree, domain: Domain) -> Point:
    """Find the root by Douglas-Rachford splitting, which contracts on every convex set."""
    y, metric = row
    values, vectors = jnp.linalg.eigh(metric)
    values = jnp.maximum(values, _rounding(y) * values[-1])
    # The rate is best when the eigenvalues of B lie evenly around 1, on a logarithmic scale.
    middle = jnp.sqrt(values[0] * values[-1])
    damping = (vectors / (1 + values / middle)[None]) @ vectors.T
    # After this many steps the contraction alone has brought the error down to rounding.
    enough = -4 * jnp.log(_rounding(y)) * values[-1] / middle
    most = jnp.ceil(jnp.minimum(enough, _SPLITTING_STEPS)).astype(int)

    def step(carry: Any) -> Any:
        count, w, error = carry
        w -= 1.5 * damping @ error
        return count + 1, w, _residual(w, y, metric / middle, domain)

    def unfinished(carry: Any) -> Flag:
        count, w, error = carry
        return (count < most) & ~_is_solved(error, w, y)

    start = (0, y, _residual(y, y, metric / middle, domain))
    count, w, _ = jax.lax.while_loop(unfinished, step, start)
    z = domain.project(w)
    return jnp.where(count < _SPLITTING_STEPS, z + (w - z) / middle, jnp.nan)
