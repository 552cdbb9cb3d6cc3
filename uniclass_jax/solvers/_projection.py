"""The projection onto a domain with functions: a structured solve of the squared distance.

Near the set that distance is lost in the rounding of the point, and the solver's certificate, which
is relative to the cost, can fail. The cost is strongly convex, so there is a second proof: the
squared distance of a feasible `z` from the projection is at most the duality gap,

    ‖z - x‖² - min over w in the base of  ‖w - x‖² + y @ (g(z) + g'(z) @ (w - z)).
"""

import warnings

import jax
import jax.numpy as jnp

from uniclass_jax.core import (
    Flag,
    Point,
    Scalar,
    Tree,
    dot,
    in_any_lane,
    is_traced,
    norm,
    usual_modes,
    with_default_dtype,
)
from uniclass_jax.domains import Constraints, Domain, constraints, relaxed
from uniclass_jax.solvers._choose import choose
from uniclass_jax.solvers._interior import structured_minimizers
from uniclass_jax.solvers._outcome import Outcome, Status, status_of

_REFUSALS = {
    Status.INFEASIBLE: "the set is empty: no point of its base meets every constraint.",
    Status.NOT_CONVEX: "the inequalities are not convex. Check each weight and each matrix.",
}


def reading(domain: Domain) -> tuple[str | None, Flag | bool]:
    """Return what keeps a domain's functions from being read, and whether they are convex."""
    model, _, obstacle = choose(lambda z: jnp.sum(z**2), domain, "auto", limit_smooth=False)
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
    fixed, at = jax.lax.stop_gradient((domain, x))
    base, limits = relaxed(fixed), _limits(fixed)
    # The solver would push a point on the boundary inward, by the square root of its tolerance.
    kept, share = base.project(at), _rounding(x)
    inside = limits.met_near(kept, share**2 * norm(at), share)
    inside &= norm(kept - at) <= share * norm(at)

    def distance(z: Point) -> Scalar:
        return jnp.sum((z - x) ** 2)

    def solve() -> tuple[Point, jax.Array]:
        model, usable, obstacle = choose(distance, domain, "auto", limit_smooth=False)
        if model is None or usable is None:
            raise ValueError(f"Constrained: the set cannot be projected onto: {obstacle}.")
        nearest = structured_minimizers(
            distance, model, relaxed(domain), usable, unique=True, tol=None, maxiter=None
        )
        found = confirmed(domain, nearest(x))
        close = _is_close(base, limits, at, *jax.lax.stop_gradient((found.point, found.duals)))
        rescued = close & (found.status == Status.INACCURATE.value)
        return found.point, jnp.where(rescued, Status.SOLVED.value, found.status)

    # A point that is inside stays where it is. But its derivative may have to follow an equation.
    needed = ~inside | _is_differentiated((domain, x))
    point, status = jax.lax.cond(in_any_lane(needed), solve, lambda: (x, status_of(True)))
    moves = jnp.where(needed, point - jax.lax.stop_gradient(point), 0)
    point, status = (
        jnp.where(inside, kept + moves, point),
        jnp.where(needed, status, status_of(True)),
    )
    return Outcome(point * jnp.where(status == Status.SOLVED.value, 1, jnp.nan), status)


def _limits(domain: Domain) -> Constraints:
    limits = constraints(domain)
    assert limits is not None
    return limits


def _rounding(x: Point) -> float:
    """Return the share of a row's terms by which a solve's answer may break it."""
    return max(1e-11, 40 * float(jnp.finfo(x.dtype).eps))


def _is_close(base: Domain, limits: Constraints, x: Point, z: Point, duals: Tree) -> Flag:
    """Tell whether `z` is proved to be near the projection of `x`, by the duality gap."""
    kinds = (limits.convex, jnp.maximum(duals.inequalities, 0)), (limits.affine, duals.equations)

    def penalty(z: Point) -> Scalar:
        total = jnp.zeros(())
        for functions, y in kinds:
            rows = jnp.concatenate([z[:0], *(function(z) for function in functions)])
            y = y[len(y) - len(rows) :]
            total += dot(y, jnp.where(y == 0, 0, rows))
        return total

    value, slope = jax.value_and_grad(penalty)(z)
    w = base.project(x - slope / 2)
    gap = dot(z - w, (z - x) + (w - x) + slope) - value
    # Without multipliers the gap is the cost itself.
    small = jnp.fmin(gap, dot(z - x, z - x)) <= _rounding(z) * dot(z, z)
    return small & limits.met_near(z, _rounding(z) * norm(z), _rounding(z))


def confirmed(domain: Domain, found: Outcome) -> Outcome:
    """Give the user's functions the last word: a point that plainly breaks them is a miss."""
    fixed, x = jax.lax.stop_gradient((domain, found.point))
    plainly = jnp.finfo(x.dtype).eps ** (1 / 3) * jnp.maximum(norm(x), 1)
    broken = found.converged & ~_limits(fixed).met_near(x, plainly)
    return found._replace(status=jnp.where(broken, Status.INACCURATE.value, found.status))


@jax.custom_jvp
def _marker(tree: Tree) -> Scalar:
    return jnp.zeros(())


_marker.defjvp(lambda *_: (jnp.ones(()), jnp.zeros(())))


def _is_differentiated(tree: Tree) -> Flag:
    return _marker(tree) > 0
