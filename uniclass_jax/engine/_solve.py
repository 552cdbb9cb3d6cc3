"""One round's solve, alone."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from uniclass_jax import solvers
from uniclass_jax.core import (
    Flag,
    Number,
    Point,
    Scalar,
    Struct,
    Tree,
    amended,
    is_traced,
    is_valid,
    off_the_kink,
    usual_modes,
    with_default_dtype,
)
from uniclass_jax.costs import Cost
from uniclass_jax.domains import Domain, layout_of, shaped_multipliers
from uniclass_jax.engine._config import solver_settings
from uniclass_jax.engine._costs import as_it_is_now
from uniclass_jax.engine._online import check_data
from uniclass_jax.engine._result import ADVICE
from uniclass_jax.envs import as_arrays, check_cost, flat_cost, widened
from uniclass_jax.solvers import Duals, Status


class SolveResult(Struct):
    """What `solve` found. Without a minimizer `x` is NaN, and `value` is infinite."""

    x: Tree
    value: Scalar
    status: Int[Array, ""] | Status
    """A `uc.Status`, or under a transformation its number."""
    duals: Duals
    """One multiplier for each row of the domain's inequalities, and of its equations.

    Those of a `Constrained` are shaped like its functions' results. Where it leaves one of the two
    out, they are its base's.
    """

    @property
    def converged(self) -> Flag:
        """Whether `x` is certified."""
        return jnp.asarray(self.status) == Status.SOLVED.value

    def problems(self) -> list[str]:
        """Say what went wrong in any of the solves, and what to try. Empty if nothing did."""
        return [ADVICE[Status(s)] for s in np.unique(np.asarray(self.status)) if s]


@usual_modes()
def solve(
    cost: Any,
    params: Tree,
    domain: Domain,
    near: Tree = None,
    *,
    solver: str = "auto",
    tol: Number | None = None,
    maxiter: int | None = None,
) -> SolveResult:
    """Minimize `cost(x, params)` over `domain`, as a round does.

    Of several minimizers it returns the one nearest to `near`, or else to the origin. `solver`,
    `tol` and `maxiter` are as in `Config`. It composes with `jit`, `vmap`, `grad` and `jvp`.
    """
    if not isinstance(domain, Domain):
        raise TypeError(f"solve: domain must come from uniclass_jax.domains, not {domain!r}.")
    maxiter = solver_settings("solve", solver, maxiter)
    if tol is not None and (np.ndim(tol) or not (is_traced(tol) or 0 < tol < np.inf)):
        raise ValueError(f"solve: tol must be a finite number above 0, not {tol}.")
    near = np.zeros(domain.dim) if near is None else layout_of(domain).flatten(near, "solve: near")
    if not (is_traced(near) or np.isfinite(near).all()):
        raise ValueError("solve: near must be finite.")
    cost, params = flat_cost(cost, domain), as_arrays(params)
    if not is_traced(params):
        check_data("solve", cost, params, domain)
    cost = as_it_is_now(cost, params, domain)
    valid = is_valid(domain) if is_traced(domain) else True
    found = _solve(*with_default_dtype((cost, params, domain, near, tol)), valid, solver, maxiter)
    return found if is_traced(found.status) else amended(found, status=Status(int(found.status)))


@functools.partial(jax.jit, static_argnums=(6, 7))
def _solve(
    cost: Cost,
    params: Tree,
    domain: Domain,
    near: Point,
    tol: Number | None,
    valid: Flag,
    solver: str,
    maxiter: int | None,
) -> SolveResult:
    params = widened(cost, params)
    check_cost(cost, params, domain)
    settings = solvers.Settings(solver, tol, maxiter, cost.unique)
    point, status, duals = solvers.minimizers(cost, params, domain, settings)(near)
    if duals is None:
        duals = solvers.multipliers(cost, params, domain, settings, point)
    value = cost(off_the_kink(point, jax.lax.stop_gradient(near)), params)
    sound = jnp.isfinite(value) | (status != Status.SOLVED.value)
    status = jnp.where(sound, status, Status.INACCURATE.value)
    status = jnp.where(valid, status, Status.INFEASIBLE.value)
    empty, endless = status == Status.INFEASIBLE.value, status == Status.UNBOUNDED.value
    value = jnp.where(empty, jnp.inf, jnp.where(endless, -jnp.inf, value))
    point, duals = jax.tree.map(
        lambda a: a * jnp.where(empty | endless, jnp.nan, 1), (point, duals)
    )
    duals = Duals(*shaped_multipliers(domain, *duals))
    return SolveResult(layout_of(domain).unflatten(point), value, status, duals)
