"""The method of multipliers, for a cost that is not read on a domain with functions.

The general path projects in some twenty places and thousands of times, so it cannot have a solve
for its projection. It gets the domain without its functions, which move into the cost:

    z = argmin  f(z) + (‖max(y + rho g(z), 0)‖² + ‖y + rho h(z)‖²) / (2 rho)
    y <- max(y + rho g(z), 0)  and  y + rho h(z)

(Nocedal and Wright, chapter 17). Once `y` holds still, the minimizers of the first line are those
of the problem, for any `rho`. So the nearest one and its derivatives are those of that fixed point.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from uniclass_jax.core import Flag, Point, Scalar, norm, usual_modes
from uniclass_jax.costs import Solution, as_cost
from uniclass_jax.domains import Domain, constraints, relaxed
from uniclass_jax.lowering import with_differentiable_norms
from uniclass_jax.solvers._choose import Settings
from uniclass_jax.solvers._general import general_minimizer, is_disproved
from uniclass_jax.solvers._multipliers import multipliers
from uniclass_jax.solvers._outcome import Duals, Outcome, Status, status_of
from uniclass_jax.solvers._projection import projection

# The penalty grows by this factor after a round that did not shrink the residual by as much.
_GROWTH = 10
# Beyond this many times its first value, the penalty costs more gradient steps than it saves.
_MOST_GROWTH = 1e4
_MOST_ROUNDS = 40
_PROBES = 8


class _State(NamedTuple):
    z: Point
    y: Array
    rho: Scalar
    residual: Scalar
    """How far the constraints are from holding with complementarity, as a share of the point."""
    status: Array
    stalled: Flag
    rounds: Array


def by_multipliers(
    cost: Callable[[Point], Scalar], domain: Domain, x: Point, settings: Settings
) -> Outcome:
    """Return the minimizer of `cost` over `domain` nearest to `x`."""
    x, base, limits = jnp.asarray(x, float), relaxed(domain), constraints(domain)
    assert limits is not None
    functions = (*limits.convex, *limits.affine)
    count = sum(jax.eval_shape(lambda g=g: g(x)).size for g in limits.convex)

    def rows(z: Point) -> Array:
        values = with_differentiable_norms(lambda z: [z[:0], *(f(z) for f in functions)], z)
        return jnp.concatenate(values)

    # The one structured solve tells whether the set is empty, and where to measure the scales.
    start, filled, _ = projection(*jax.lax.stop_gradient((domain, x)))
    hopeless = (filled != Status.SOLVED.value) & (filled != Status.INACCURATE.value)
    start = jnp.where(
        filled == Status.SOLVED.value, start, jnp.nan_to_num(jax.lax.stop_gradient(x))
    )
    length, weights, first_rho = jax.lax.stop_gradient(_scales(cost, rows, start))
    tol = jnp.maximum(1e-13 if settings.tol is None else settings.tol, 4 * jnp.finfo(x.dtype).eps)

    def shifted(z: Point, y: Array, rho: Scalar) -> list[Array]:
        return jnp.split(y + rho * weights * rows(z), [count])

    def augmented(y: Array, rho: Scalar) -> Callable[[Point], Scalar]:
        def value(z: Point) -> Scalar:
            g, h = shifted(z, y, rho)
            return cost(z) + (jnp.sum(squared_hinge(g) if count else 0) + jnp.sum(h**2)) / (2 * rho)

        return value

    def minimize(z: Point, y: Array, rho: Scalar) -> Solution:
        unique, near = settings.unique, z if settings.unique else x
        return general_minimizer(
            augmented(y, rho), base, near, unique=unique, tol=settings.tol, maxiter=settings.maxiter
        )

    def ascend(z: Point, y: Array, rho: Scalar) -> Array:
        g, h = shifted(z, y, rho)
        return jnp.concatenate([jnp.where(g > 0, g, 0), h])

    def advance(s: _State) -> _State:
        found = minimize(s.z, s.y, s.rho)
        y = ascend(found.point, s.y, s.rho)
        residual = norm(y - s.y) / (s.rho * (norm(found.point) + 0.01 * length))
        slow = residual > s.residual / _GROWTH
        rho = jnp.minimum(s.rho * jnp.where(slow, _GROWTH, 1), _MOST_GROWTH * first_rho)
        status = status_of(found.converged & (residual <= tol**0.5), unbounded=found.no_minimum)
        stalled = found.no_minimum | (slow & (status == Status.SOLVED.value))
        return _State(found.point, y, rho, residual, status, stalled, s.rounds + 1)

    def solve(_: Any, guess: tuple[Point, Array]) -> tuple[tuple[Point, Array], Scalar]:
        first = _State(
            *guess, first_rho, length * jnp.inf, status_of(False), hopeless, jnp.int32(0)
        )
        last = jax.lax.while_loop(
            lambda s: (s.residual > tol**0.75) & ~s.stalled & (s.rounds < _MOST_ROUNDS),
            advance,
            first,
        )
        return (last.z, last.y), last.status.astype(float)  # custom_root wants floats

    def change(pair: tuple[Point, Array]) -> tuple[Point, Array]:
        z, y = pair
        return z - minimize(z, y, first_rho).point, y - ascend(z, y, first_rho)

    guess = start, jnp.zeros_like(weights)
    (z, y), code = jax.lax.custom_root(change, guess, solve, _eliminated, has_aux=True)
    status, final = code.astype(jnp.int32), augmented(y, first_rho)
    bent = is_disproved(final, base, z, jnp.asarray(False)) & (status != Status.UNBOUNDED.value)
    status = jnp.where(hopeless, filled, jnp.where(bent, Status.NOT_CONVEX.value, status))
    of_base = multipliers(as_cost(lambda z, _: final(z)), None, base, settings, z)
    own = jnp.split(weights * y, [count])
    return Outcome(z, status, Duals(*map(jnp.append, of_base, own)))


@jax.custom_jvp
def squared_hinge(u: Array) -> Array:
    """Return `max(u, 0)²`, which has no kink though it is built from one."""
    return jnp.maximum(u, 0) ** 2


@squared_hinge.defjvp
@usual_modes()
def _squared_hinge_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return squared_hinge(*primals), 2 * jnp.maximum(primals[0], 0) * tangents[0]


def _scales(
    cost: Callable[[Point], Scalar], rows: Callable[[Point], Array], start: Point
) -> tuple[Scalar, Array, Scalar]:
    """Return a length, the weights that make each row a distance, and a first penalty."""
    length = _or_one(norm(start))
    rays = jnp.asarray(np.random.default_rng(0).normal(size=(_PROBES, len(start))), float)
    slopes = jax.vmap(lambda ray: jax.jvp(rows, (start,), (ray,))[1])(rays)
    sizes = jnp.sqrt(jnp.mean(slopes**2, axis=0)) + abs(rows(start)) / length
    around = jnp.vstack([start, start + length * rays / len(start) ** 0.5])
    gradients = jax.vmap(lambda z: norm(jax.grad(cost)(z)))(around)
    return length, 1 / _or_one(sizes), _GROWTH * _or_one(jnp.nanmedian(gradients)) / length


def _or_one(size: Array) -> Array:
    return jnp.where((size > 0) & (size < jnp.inf), size, 1)


def _eliminated(linear: Callable[..., Any], right: tuple[Point, Array]) -> tuple[Point, Array]:
    """Solve the fixed point's linear system, by the Schur complement of its multipliers."""
    no_z, no_y = (jnp.zeros(part.shape, part.dtype) for part in right)
    units = jnp.eye(len(no_y))
    moves = jax.vmap(lambda dy: -linear((no_z, dy))[0])(units)
    schur = jax.vmap(lambda dz, dy: linear((dz, dy))[1])(moves, units)
    # Rows may be redundant.
    inverse = jnp.linalg.pinv(schur, rtol=float(jnp.finfo(no_y.dtype).eps) ** 0.5)
    dy = (right[1] - linear((right[0], no_y))[1]) @ inverse
    return right[0] + dy @ moves, dy
