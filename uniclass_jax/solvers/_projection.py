"""The projection onto a domain with functions: a structured solve of the squared distance."""

import warnings

import jax
import jax.numpy as jnp

from uniclass_jax.core import (
    Flag,
    Point,
    Scalar,
    Tree,
    in_any_lane,
    is_traced,
    norm,
    usual_modes,
    with_default_dtype,
)
from uniclass_jax.domains import Domain, constraints, relaxed
from uniclass_jax.solvers._choose import _choose
from uniclass_jax.solvers._interior import structured_minimizers
from uniclass_jax.solvers._outcome import Outcome, Status, status_of

_REFUSALS = {
    Status.INFEASIBLE: "the set is empty: no point of its base meets every constraint.",
    Status.NOT_CONVEX: "the inequalities are not convex. Check each weight and each matrix.",
}


def reading(domain: Domain) -> tuple[str | None, Flag | bool]:
    """Return what keeps a domain's functions from being read, and whether they are convex."""
    model, _, obstacle = _choose(lambda z: jnp.sum(z**2), domain, "auto", limit_smooth=False)
    return obstacle, model is None or model.convex


def project(domain: Domain, x: Point) -> Point:
    """Return the point nearest to `x`. Without one, return NaN; outside `jit`, also say why."""
    point, status, _ = projection(*with_default_dtype((domain, x)))
    if not is_traced(status) and (found := Status(int(status))) and jnp.isfinite(x).all():
        if found in _REFUSALS:
            raise ValueError(f"Constrained: {_REFUSALS[found]}")
        warnings.warn(
            "Constrained: no projection could be certified, so it is NaN. The set may be empty, "
            "or nearly so. Use float64, or move the data and the variables nearer to the origin.",
            RuntimeWarning,
            stacklevel=2,
        )
    return point


@jax.jit
@usual_modes()
def projection(domain: Domain, x: Point) -> Outcome:
    """Return the projection with its status. It is NaN unless that is `SOLVED`."""
    limits, (fixed, at) = constraints(domain), jax.lax.stop_gradient((domain, x))
    assert limits is not None
    # The solver would push a point on the boundary inward, by the square root of its tolerance.
    rounding = 8 * jnp.finfo(x.dtype).eps
    kept = relaxed(fixed).project(at)
    inside = (norm(kept - at) <= rounding * norm(at)) & limits.met_near(kept, 0.0, rounding)

    def distance(z: Point) -> Scalar:
        return jnp.sum((z - x) ** 2)

    def solve() -> tuple[Point, jax.Array]:
        model, _, obstacle = _choose(distance, domain, "auto", limit_smooth=False)
        if model is None or obstacle:
            raise ValueError(f"Constrained: the set cannot be projected onto: {obstacle}.")
        nearest = structured_minimizers(
            distance, model, relaxed(domain), limits, unique=True, tol=None, maxiter=None
        )
        return confirmed(domain, nearest(x))[:2]

    # A point that is inside stays where it is. But its derivative may have to follow an equation.
    needed = ~inside | _is_differentiated((domain, x))
    point, status = jax.lax.cond(in_any_lane(needed), solve, lambda: (x, status_of(True)))
    moves = jnp.where(needed, point - jax.lax.stop_gradient(point), 0)
    point, status = (
        jnp.where(inside, kept + moves, point),
        jnp.where(needed, status, status_of(True)),
    )
    return Outcome(point * jnp.where(status == Status.SOLVED.value, 1, jnp.nan), status)


def confirmed(domain: Domain, found: Outcome) -> Outcome:
    """Give the user's functions the last word: a point that plainly breaks them is a miss."""
    limits, x = constraints(domain), jax.lax.stop_gradient(found.point)
    assert limits is not None
    plainly = jnp.finfo(x.dtype).eps ** (1 / 3) * jnp.maximum(norm(x), 1)
    broken = found.converged & ~limits.met_near(x, plainly)
    return found._replace(status=jnp.where(broken, Status.INACCURATE.value, found.status))


@jax.custom_jvp
def _marker(tree: Tree) -> Scalar:
    return jnp.zeros(())


_marker.defjvp(lambda *_: (jnp.ones(()), jnp.zeros(())))


def _is_differentiated(tree: Tree) -> Flag:
    return _marker(tree) > 0
