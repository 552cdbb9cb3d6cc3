"""The minimizer of a positive semidefinite quadratic over a ball around the origin.

It is `z = (H + mu)^-1 H c`, where the multiplier `mu` is 0 if that point lies inside, and else
solves the secular equation `‖z‖ = radius`.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from uniclass_jax.core import (
    Flag,
    Number,
    Point,
    Scalar,
    Tree,
    dot,
    in_any_lane,
    norm,
    safe_sqrt,
    usual_modes,
)
from uniclass_jax.lowering import on_accelerator

Matrix = Float[Array, "dim dim"]

_MOST_STEPS = 64
# A curvature this many times the eigenvalues' rounding places a minimizer to two digits.
_MARGIN = 100
# An accelerator waits for the host at each test. This many steps mostly suffice, even for the
# slowest of a large batch, and a step from the root changes nothing.
_ACCELERATOR_STEPS = 6


def without_whole_numbers(tree: Tree) -> Tree:
    """Return `tree` with floats for integers, whose sums and products would wrap around."""
    return jax.tree.map(
        lambda a: a if jnp.issubdtype(jnp.result_type(a), jnp.inexact) else jnp.asarray(a, float),
        tree,
    )


def diagonal_minimizer(curvature: Point, centre: Point, radius: Number) -> tuple[Point, Flag]:
    """Minimize `sum(curvature * (z - centre)²)`, for positive curvature. Tell if it converged."""
    curvature, centre = without_whole_numbers((curvature, centre))
    mu, converged = _multiplier(curvature, centre / radius)
    return centre * (curvature / (curvature + mu)), converged


def dense_minimizer(x: Point, hessian: Matrix, centre: Point, radius: Number) -> tuple[Point, Flag]:
    """Return the minimizer nearest to `x`, and whether it converged. `radius` may be infinite."""
    x, hessian, centre = without_whole_numbers((x, hessian, centre))
    radius = jnp.asarray(radius, x.dtype)
    hessian = 0.5 * (hessian + hessian.T)
    point, mu, null, converged = _on_range(hessian, centre, radius)
    # Along the null space the cost is flat, so x is followed as far as the ball leaves room.
    free = null @ x
    finite = jnp.where(jnp.isinf(radius), 0, radius)
    room = jnp.where(mu > 0, 0, safe_sqrt(finite**2 - dot(point, point)))
    clipped = (norm(free) > room) & jnp.isfinite(radius)
    point += free * jnp.where(clipped, room / jnp.where(clipped, norm(free), 1), 1)

    # Beside a variable in a small unit, another's curvature can pass for rounding.
    absent, nullity, weakest = _equilibrated_spectrum(jax.lax.stop_gradient(hessian))
    plain = jnp.where(absent, x, centre)
    settled = (nullity == jnp.sum(absent)) & (norm(plain) <= radius)
    noise = _MARGIN * jnp.finfo(x.dtype).eps * jnp.trace(hessian)
    resolved = (jnp.trace(null) < nullity + 0.5) & ((mu == 0) | (weakest >= noise))
    outweighed = mu * finite > noise * norm(centre)
    return jnp.where(settled, plain, point), converged & (settled | resolved | outweighed)


def _equilibrated_spectrum(hessian: Matrix) -> tuple[Array, Array, Scalar]:
    """Return which rows are 0, the nullity at a unit diagonal, and the least other diagonal."""
    diagonal = jnp.diag(hessian)
    absent = diagonal <= 0
    scale = jax.lax.rsqrt(jnp.where(absent, jnp.inf, diagonal))
    values = jnp.linalg.eigvalsh(scale[:, None] * hessian * scale)
    nullity = jnp.sum(values <= 2 * len(values) * jnp.finfo(values.dtype).eps * values[-1])
    return absent, nullity, jnp.min(jnp.where(absent, jnp.inf, diagonal))


@jax.custom_jvp
def _multiplier(curvature: Point, centre: Point) -> tuple[Scalar, Flag]:
    """Return `mu` for the unit ball."""
    tolerance = 4 * jnp.finfo(centre.dtype).eps

    # 1/‖z‖ is concave in mu, so Newton's steps on it rise to the root and never pass it.
    def newton(state: tuple[Scalar, Scalar, Any]) -> tuple[Scalar, Scalar, Any]:
        mu, _, steps = state
        inverse = 1 / (curvature + mu)
        z = curvature * centre * inverse
        square = dot(z, z)
        excess = jnp.sqrt(square) - 1
        step = jnp.where(excess > tolerance, excess * square / dot(z * z, inverse), 0)
        return mu + step, excess, steps + 1

    steps_a_test = _ACCELERATOR_STEPS if on_accelerator() else 1

    def advance(state: tuple[Scalar, Scalar, Any]) -> tuple[Scalar, Scalar, Any]:
        for _ in range(steps_a_test):
            state = newton(state)
        return state

    lower = jnp.maximum(0, jnp.min(curvature) * (norm(centre) - 1))
    first = (lower, jnp.ones_like(lower), 0)
    mu, excess, _ = jax.lax.while_loop(
        lambda state: in_any_lane(state[1] > 2 * tolerance) & (state[2] < _MOST_STEPS),
        advance,
        advance(first) if on_accelerator() else first,
    )
    return mu, excess <= 2 * tolerance


@_multiplier.defjvp
@usual_modes()
def _multiplier_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    (curvature, centre), (d_curvature, d_centre) = primals, tangents
    mu, converged = _multiplier(curvature, centre)
    z = curvature * centre / (curvature + mu)
    w = z / (curvature + mu)
    push = dot(w, d_curvature * (centre - z) + curvature * d_centre)
    d_mu = push * jnp.where(mu > 0, 1 / jnp.where(mu > 0, dot(w, z), 1), 0)
    return (mu, converged), (d_mu, jax.custom_derivatives.zero_from_primal(converged))


@jax.custom_jvp
def _on_range(hessian: Matrix, centre: Point, radius: Scalar) -> tuple[Point, Scalar, Matrix, Flag]:
    """Return the shortest minimizer, `mu`, the null space's projector, and if all went well."""
    values, vectors = jnp.linalg.eigh(hessian)
    noise = 2 * len(values) * jnp.finfo(values.dtype).eps * jnp.max(jnp.abs(values))
    flat = values <= noise
    curvature = jnp.where(flat, 1, values / jnp.where(flat, 1, values[-1]))
    turned = jnp.where(flat, 0, centre @ vectors)
    mu, converged = _multiplier(curvature, turned / radius)
    point = vectors @ (turned * curvature / (curvature + mu))
    return point, mu * values[-1], (vectors * flat) @ vectors.T, converged & (values[0] >= -noise)


@_on_range.defjvp
@usual_modes()
def _on_range_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    # The derivative of eigh is NaN wherever two eigenvalues agree, as in the identity.
    (hessian, centre, radius), (d_hessian, d_centre, d_radius) = primals, tangents
    z, mu, null, converged = _on_range(hessian, centre, radius)
    eye = jnp.eye(len(z))
    fill = jnp.where(jnp.trace(hessian) > 0, jnp.trace(hessian), 1) * null
    pseudo, shifted = ((eye - null) @ jnp.linalg.inv(hessian + s * eye + fill) for s in (0, mu))
    drift, w = shifted @ (d_hessian @ (centre - z) + hessian @ d_centre), shifted @ z
    active = mu > 0
    d_mu = dot(z, drift) - jnp.where(active, radius, 0) * d_radius
    d_mu *= jnp.where(active, 1 / jnp.where(active, dot(z, w), 1), 0)
    tilt = null @ d_hessian @ pseudo
    no_tangent = jax.custom_derivatives.zero_from_primal(converged)
    return (z, mu, null, converged), (drift - d_mu * w + tilt @ z, d_mu, -tilt - tilt.T, no_tangent)
