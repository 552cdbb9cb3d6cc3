"""The choice of a method on a domain with functions, where each projection would be a solve.

Both methods see those functions as constraints, and project only onto the rest of the domain.
"""

from collections.abc import Callable

import jax.numpy as jnp

from uniclass_jax.core import Point, Scalar, Tree, usual_modes
from uniclass_jax.costs import Cost
from uniclass_jax.domains import Domain, is_constrained, relaxed
from uniclass_jax.solvers import _choose
from uniclass_jax.solvers._choose import Settings
from uniclass_jax.solvers._interior import structured_minimizers
from uniclass_jax.solvers._lagrangian import by_multipliers
from uniclass_jax.solvers._outcome import Outcome
from uniclass_jax.solvers._projection import confirmed


def minimizers(
    cost: Cost, params: Tree, domain: Domain, settings: Settings
) -> Callable[[Point], Outcome]:
    """Return the function that gives the minimizer of `cost(., params)` nearest to a point."""
    if not is_constrained(domain):
        return _choose.minimizers(cost, params, domain, settings)
    solver, tol, maxiter, unique = settings

    def value(x: Point) -> Scalar:
        return jnp.asarray(cost(x, params), float)

    def general(x: Point) -> Outcome:
        return by_multipliers(value, domain, x, settings)

    nearest: Callable[[Point], Outcome] = general
    with usual_modes():
        model, limits, _ = _choose._choose(value, domain, solver)
        if model is not None and limits is not None:
            nearest = structured_minimizers(
                value, model, relaxed(domain), limits, unique=unique, tol=tol, maxiter=maxiter
            )
            if model.provisional:
                nearest = _choose._unless(~model.convex, nearest, general)
    return usual_modes()(lambda x: confirmed(domain, nearest(jnp.asarray(x, float))))
