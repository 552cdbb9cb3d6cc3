"""Large costs as a user would write them, and again as sparse models for cvxpy."""

from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np

import uniclass_jax as uc

FACTORS = 15


class Problem(NamedTuple):
    """`rounds` has a leading axis. `model(x, params)` gives cvxpy's objective and constraints."""

    cost: Callable[[Any, Any], Any]
    rounds: dict[str, np.ndarray]
    domain: uc.domains.Domain
    model: Callable[[Any, Any], tuple[Any, list[Any]]]


def portfolio(size: int, rounds: int) -> Problem:
    """Capped weights, with a factor model of risk and a charge on turnover."""
    rng, cap, fee = np.random.default_rng(0), 20 / size, 0.002
    loadings, own = 0.05 * rng.normal(size=(FACTORS, size)), rng.uniform(0.01, 0.09, size)
    data = {
        "mean": 0.05 + 0.01 * rng.normal(size=(rounds, size)),
        "held": rng.dirichlet(np.full(size, 5.0), rounds),
    }

    def cost(x: Any, p: Any) -> Any:
        risk = jnp.sum((loadings @ x) ** 2) + jnp.sum(own * x**2)
        return 5 * risk - p["mean"] @ x + fee * jnp.sum(jnp.abs(x - p["held"]))

    def model(x: Any, p: Any) -> tuple[Any, list[Any]]:
        risk = cp.sum_squares(loadings @ x) + own @ cp.square(x)
        objective = 5 * risk - p["mean"] @ x + fee * cp.norm1(x - p["held"])
        return objective, [x >= 0, x <= cap, cp.sum(x) == 1]

    return Problem(cost, data, uc.domains.Box(0, np.full(size, cap), total=1), model)


def store(size: int, rounds: int) -> Problem:
    """A store's level hour by hour. It trades at the hour's price, and each rise is charged."""
    rng, charge, wear = np.random.default_rng(0), 0.1, 0.5
    daily = 1 + 0.5 * np.sin(2 * np.pi * np.arange(size) / 24)
    data = {"price": daily + 0.2 * rng.normal(size=(rounds, size))}

    def cost(level: Any, p: Any) -> Any:
        flow = jnp.diff(level, prepend=0.0)
        return p["price"] @ flow + charge * jnp.sum(jax.nn.relu(flow)) + wear * jnp.sum(flow**2)

    def model(level: Any, p: Any) -> tuple[Any, list[Any]]:
        flow = cp.diff(cp.hstack([np.zeros(1), level]))
        objective = p["price"] @ flow + charge * cp.sum(cp.pos(flow)) + wear * cp.sum_squares(flow)
        return objective, [level >= 0, level <= 2]

    return Problem(cost, data, uc.domains.Box(0, np.full(size, 2.0)), model)


def trend(size: int, rounds: int) -> Problem:
    """A trend through points with heavy tails: Huber's loss, and a charge on each bend."""
    rng, charge = np.random.default_rng(0), 20.0
    line = 3 * np.sin(np.arange(size) / 40) + np.cumsum(0.05 * rng.normal(size=(rounds, size)), 1)
    data = {"points": line + 0.3 * rng.standard_t(3, (rounds, size))}

    def cost(x: Any, p: Any) -> Any:
        error = jnp.abs(x - p["points"])
        loss = jnp.where(error <= 1, error**2 / 2, error - 0.5)
        return jnp.sum(loss) + charge * jnp.sum(jnp.abs(jnp.diff(x, 2)))

    def model(x: Any, p: Any) -> tuple[Any, list[Any]]:
        return cp.sum(cp.huber(x - p["points"])) / 2 + charge * cp.norm1(cp.diff(x, 2)), []

    return Problem(cost, data, uc.domains.Reals(size), model)


def rollout(size: int, rounds: int) -> Problem:
    """Bounded pushes that bring a mass to rest, with its states from `lax.scan`."""
    dynamics, push = np.array([[1.0, 0.2], [0.0, 1.0]]), np.array([0.02, 0.2])
    data = {"start": 3 * np.random.default_rng(0).normal(size=(rounds, 2))}

    def stage(state: Any, u: Any) -> tuple[Any, Any]:
        state = dynamics @ state + push * u
        return state, state @ state + 0.1 * u**2 + 0.05 * jnp.abs(u)

    def cost(us: Any, p: Any) -> Any:
        return jax.lax.scan(stage, p["start"], us)[1].sum()

    def model(us: Any, p: Any) -> tuple[Any, list[Any]]:
        states = cp.Variable((size + 1, 2))
        moves = states[1:] == states[:-1] @ dynamics.T + cp.outer(us, push)
        objective = cp.sum_squares(states[1:]) + 0.1 * cp.sum_squares(us) + 0.05 * cp.norm1(us)
        return objective, [states[0] == p["start"], moves, us >= -1, us <= 1]

    return Problem(cost, data, uc.domains.Box(-1, np.ones(size)), model)
