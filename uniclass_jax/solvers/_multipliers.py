"""The multipliers of a minimizer that a formula or the general path has found."""

import jax
import jax.numpy as jnp

from uniclass_jax.core import Point, Scalar, Tree, norm
from uniclass_jax.costs import Cost
from uniclass_jax.domains import Domain, constraints
from uniclass_jax.solvers._choose import Settings, choose
from uniclass_jax.solvers._interior import structured_minimizers
from uniclass_jax.solvers._outcome import Duals


def multipliers(
    cost: Cost, params: Tree, domain: Domain, settings: Settings, point: Point
) -> Duals:
    """Return the multipliers at a minimizer that came without them, or NaN if they are not found.

    A cost that cannot be read is replaced by its gradient, with a pull toward the minimizer.
    """
    limits = constraints(domain)
    if limits is None or not (limits.inequalities or limits.equations):
        return Duals(point[:0], point[:0])
    gradient, length = jax.grad(cost)(point, params), jax.lax.stop_gradient(norm(point))
    pull = jax.lax.stop_gradient(norm(gradient)) / jnp.where(length > 0, length, 1)

    def tangent(z: Point) -> Scalar:
        return gradient @ z + jnp.where(pull > 0, pull, 1) * jnp.sum((z - point) ** 2)

    for value in (lambda z: jnp.asarray(cost(z, params), float), tangent):
        model, usable, _ = choose(value, domain, "auto", limit_smooth=False)
        if model is not None and usable is not None:
            found = structured_minimizers(
                value, model, domain, limits, unique=True, tol=settings.tol, maxiter=None
            )(point)
            # On a kink the gradient is no subgradient that fits, and leads away from the point.
            stays = norm(found.point - point) <= jnp.finfo(point.dtype).eps ** 0.25 * length
            sound = found.converged & (stays | (value is not tangent))
            return jax.tree.map(lambda y, sound=sound: jnp.where(sound, y, jnp.nan), found.duals)
    counts = (sum(len(b) for _, b in rows) for rows in (limits.inequalities, limits.equations))
    return Duals(*(jnp.full(count, jnp.nan) for count in counts))
