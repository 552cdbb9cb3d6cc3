"""The function variation: the sum over rounds of `sup |f_t - f_{t-1}|`."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from uniclass_jax.core import Key, Point, Scalar, Tree, acts_as, dot, norm, usual_modes
from uniclass_jax.costs import Linear, Quadratic, SquaredDistance, Wrapper
from uniclass_jax.domains import (
    Changing,
    Custom,
    Domain,
    Product,
    domain_at,
    is_constrained,
    support,
)
from uniclass_jax.envs import DriftingQuadratic, Env, TravelTime, fold_rounds, unit

_RANDOM_STARTS = 8
_STEPS = 16


def variation_is_exact(env: Env) -> bool:
    """Tell whether successive costs differ by an affine function, whose extremes are known."""
    cost = env.cost
    while isinstance(cost, Wrapper):
        cost = cost.cost
    one_hessian = isinstance(env, DriftingQuadratic) and acts_as(cost, Quadratic)
    affine = one_hessian or acts_as(cost, SquaredDistance | Linear | TravelTime)
    parts = [d for d, _ in env.domain.parts()] if acts_as(env.domain, Product) else [env.domain]
    rough = (isinstance(part, Custom | Changing) or is_constrained(part) for part in parts)
    return affine and not any(rough)


def variation(key: Key, env: Env, plays: jax.Array, targets: jax.Array) -> Scalar:
    """Return V for a traced run: exact, or else an estimate from below."""
    rounds = len(plays)

    def visit(carry: Tree, params: Tree, _: Tree, x: Point) -> tuple[Tree, Scalar]:
        t, earlier = carry
        earlier = jax.tree.map(lambda now, old: jnp.where(t == 0, now, old), params, earlier)

        def change(z: Point) -> Scalar:
            return env.cost(z, params) - env.cost(z, earlier)

        domain = domain_at(env.domain, params)
        if variation_is_exact(env):
            largest = _largest_affine(change, domain, x)
        else:
            starts = jnp.stack([x, targets[t], targets[jnp.maximum(t - 1, 0)]])
            largest = _largest_found(change, domain, starts)
        return (t + 1, params), jnp.where(t == 0, 0.0, largest)

    def all_params() -> Tree:
        return fold_rounds(lambda _, params, *__: ((), params), (), key, env, rounds, plays)[1]

    blank = jax.tree.map(lambda a: jnp.zeros(a.shape[1:], a.dtype), jax.eval_shape(all_params))
    with usual_modes():
        return jnp.sum(fold_rounds(visit, (jnp.int32(0), blank), key, env, rounds, plays)[1])


def _largest_affine(change: Callable[[Point], Scalar], domain: Domain, x: Point) -> Scalar:
    value, slope = jax.value_and_grad(change)(x)
    offset = value - dot(slope, x)
    return jnp.maximum(support(domain, slope) + offset, support(domain, -slope) - offset)


def _largest_found(change: Callable[[Point], Scalar], domain: Domain, starts: jax.Array) -> Scalar:
    """Climb `change` and `-change` from several points. The difference is seldom concave."""
    diameter = domain.diameter
    size = jnp.where(jnp.isfinite(diameter), diameter, 1 + jnp.max(jax.vmap(norm)(starts)))
    rays = np.random.default_rng(0).normal(size=(_RANDOM_STARTS // 2, domain.dim))
    rays = np.vstack([rays, -rays]) / np.tile(np.linalg.norm(rays, axis=1), 2)[:, None]
    starts = jnp.vstack([starts, jax.vmap(domain.project)(starts[0] + size * rays)])

    def climb(z: Point, sign: Scalar) -> Scalar:
        def step(_: int, state: tuple[Point, Scalar]) -> tuple[Point, Scalar]:
            z, length = state
            value, slope = jax.value_and_grad(lambda z: sign * change(z))(z)
            trial = domain.project(z + length * unit(slope))
            better = sign * change(trial) > value
            return jnp.where(better, trial, z), jnp.where(better, length, length / 3)

        # Held fixed, the best point gives the derivative of the largest value.
        z = jax.lax.stop_gradient(jax.lax.fori_loop(0, _STEPS, step, (z, 2 * size))[0])
        return abs(change(z))

    return jnp.max(jax.vmap(jax.vmap(climb, (0, None)), (None, 0))(starts, jnp.array([1.0, -1.0])))
