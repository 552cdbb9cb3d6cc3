"""The choice of a method."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from uniclass_jax.core import Flag, Number, Point, Scalar, Tree, in_any_lane, norm, usual_modes
from uniclass_jax.costs import Cost
from uniclass_jax.domains import Constraints, Domain, constraints, is_constrained
from uniclass_jax.solvers._bounds import implied_bounds
from uniclass_jax.solvers._factor import newton_work
from uniclass_jax.solvers._general import general_minimizer, is_disproved, warn_of_kinks
from uniclass_jax.solvers._interior import structured_minimizers
from uniclass_jax.solvers._outcome import Duals, Outcome, status_of
from uniclass_jax.solvers._program import program_of
from uniclass_jax.structure import (
    MOST_VARIABLES,
    Curves,
    Equations,
    LogSumExps,
    Model,
    Squares,
    Unreadable,
    read,
    summary,
)

# Beyond this a dense Newton step costs more than the hundreds of gradients that it would replace.
LARGEST_SMOOTH = 256
# A dense Newton step of this size takes about a second, and a sparse one may do as much work.
LARGEST_DENSE = 2000


class Settings(NamedTuple):
    """How to solve. `unique` promises that there is one minimizer."""

    solver: str = "auto"
    tol: Number | None = None
    maxiter: int | None = None
    unique: bool = False


class Plan(NamedTuple):
    """A choice of method, in words."""

    structure: str
    method: str
    sharing: str
    obstacle: str | None = None


class _Choice(NamedTuple):
    """A model and constraints for the structured method, or the `obstacle` to it."""

    model: Model | None = None
    limits: Constraints | None = None
    obstacle: str | None = None


def _choose(
    cost: Callable[[Point], Scalar], domain: Domain, solver: str, limit_smooth: bool = True
) -> _Choice:
    """Read a cost that has no exact minimizer."""
    if solver == "jaxopt":
        return _Choice(obstacle='Config(solver="jaxopt") asks for it')
    if domain.dim > MOST_VARIABLES:
        return _Choice(obstacle=f"there are more than {MOST_VARIABLES:,} dimensions")
    if (limits := constraints(domain)) is None:
        return _Choice(obstacle=f"the {type(domain).__name__} is known only by its projection")
    try:
        model = _model(cost, limits, domain.dim)
    except Unreadable as error:
        return _Choice(obstacle=str(error))
    size = len(model.linear)
    if size > LARGEST_SMOOTH:
        terms = program_of(model, limits, domain.dim)[0].terms
        matrices = [model.quadratic, *(term.form.matrix for term in terms)]
        work = newton_work(matrices, size + domain.dim * len(limits.diamonds))
        is_dense = work > LARGEST_SMOOTH**2 * size / 3
        if limit_smooth and is_dense and _is_smooth(model) and not (limits.convex or limits.affine):
            return _Choice(model, obstacle=f"it is smooth and dense, in {size:,} dimensions")
        if size > LARGEST_DENSE and work > LARGEST_DENSE**3:
            return _Choice(
                model,
                obstacle=f"its {size:,} variables are more than {LARGEST_DENSE:,}, and its "
                "matrices are not banded but for a few dense rows and columns",
            )
    return _Choice(model, limits)


def _model(cost: Callable[[Point], Scalar], limits: Constraints, dim: int) -> Model:
    def traced(*functions: Callable[[Point], Tree]) -> list[Tree]:
        return [jax.make_jaxpr(function)(jnp.zeros(dim)) for function in functions]

    bounds = implied_bounds(limits)
    return read(traced(cost)[0], traced(*limits.convex), traced(*limits.affine), bounds)


def minimizers(
    cost: Cost, params: Tree, domain: Domain, settings: Settings
) -> Callable[[Point], Outcome]:
    """Return the function that gives the minimizer of `cost(., params)` nearest to a point.

    Whatever does not depend on that point is done here, once.
    """
    solver, tol, maxiter, unique = settings

    def exact(x: Point) -> Outcome:
        point, converged, no_minimum = cost.nearest(x, params, domain)  # type: ignore[misc]
        return Outcome(point, status_of(converged, unbounded=no_minimum))

    def value(x: Point) -> Scalar:
        return jnp.asarray(cost(x, params), float)

    def general(x: Point) -> Outcome:
        found = general_minimizer(value, domain, x, unique=unique, tol=tol, maxiter=maxiter)
        convex = found.no_minimum | ~is_disproved(
            value, domain, found.point, jnp.asarray(found.converged)
        )
        return Outcome(found.point, status_of(found.converged, False, found.no_minimum, convex))

    if has_exact_minimizer(cost, params, domain):
        return exact
    nearest: Callable[[Point], Outcome] = general
    with usual_modes():
        model, limits, obstacle = _choose(value, domain, solver)
        if model is not None and limits is not None:
            nearest = structured_minimizers(
                value, model, domain, limits, unique=unique, tol=tol, maxiter=maxiter
            )
            if model.provisional:
                nearest = _unless(~model.convex, nearest, general)
        elif solver == "auto" and not (model and _is_smooth(model)):
            warn_of_kinks(value, domain.dim, obstacle)
    return usual_modes()(lambda x: nearest(jnp.asarray(x, float)))


def _unless(
    unproved: Flag, first: Callable[[Point], Outcome], second: Callable[[Point], Outcome]
) -> Callable[[Point], Outcome]:
    """Return the `first` method, or the `second` where the run's numbers leave it no proof."""

    def nearest(x: Point) -> Outcome:
        found = first(x)

        def instead() -> Outcome:
            other = second(x)._replace(duals=jax.tree.map(lambda y: y * jnp.nan, found.duals))
            return jax.tree.map(functools.partial(jnp.where, unproved), other, found)

        return jax.lax.cond(in_any_lane(unproved), instead, lambda: found)

    return nearest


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
        model, usable, _ = _choose(value, domain, "auto", limit_smooth=False)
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


def describe(cost: Cost, params: Tree, domain: Domain, settings: Settings) -> Plan:
    """Say what `minimizers` would do with the same arguments."""
    once = "one solve serves all step sizes of an environment"
    if has_exact_minimizer(cost, params, domain):
        sharing = once if settings.unique else "each play is put into the formula"
        return Plan("a built-in cost", "its exact nearest minimizer", sharing)
    model, limits, obstacle = _choose(
        lambda x: jnp.asarray(cost(x, params), float), domain, settings.solver
    )
    found = "not read" if model is None else summary(model, domain.dim)
    if model is None or limits is None:
        method = "jaxopt's projected gradient steps, then a bundle method if they stall on a kink"
        method = "the method of multipliers, around " * is_constrained(domain) + method
        each = "each step size solves anew. If there is one minimizer, pass unique=True"
        return Plan(found, method, once if settings.unique else each, obstacle)
    bounded = limits.lower is not None or limits.inequalities or limits.balls or limits.diamonds
    method = "Newton steps" + " inside a barrier" * bool(bounded or limits.convex)
    method = method if _is_smooth(model) else "an interior-point method"
    if model.provisional:
        method += ", or jaxopt's steps in a round whose numbers do not prove the cost convex"
    if not (settings.unique or model.strictly_convex):
        once += ". Where minimizers form a set, each play is then projected onto it"
    return Plan(found, method, once)


def _is_smooth(model: Model) -> bool:
    return all(isinstance(term, Squares | Curves | LogSumExps | Equations) for term in model.terms)


def has_exact_minimizer(cost: Cost, params: Tree, domain: Domain) -> bool:
    return jax.eval_shape(lambda: cost.nearest(jnp.zeros(domain.dim), params, domain)) is not None
