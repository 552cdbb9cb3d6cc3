"""One unit of traffic, split over the routes of a small network with drifting congestion."""

import functools
import itertools
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from uniclass_jax.core import Key, Number, Point, Scalar, acts_as, dot, norm, number
from uniclass_jax.costs import Constants, Cost, Solution
from uniclass_jax.domains import Domain, Simplex
from uniclass_jax.envs._base import Env, Moment

# Braess's network from s to t by way of a and b, with the bridge open both ways.
_LINKS = ("sa", "at", "sb", "bt", "ab", "ba")
_ROUTES = ("sat", "sbt", "sabt", "sbat")
_USES = np.array([[link in route for route in _ROUTES] for link in _LINKS], float)
_USUAL_DELAY = np.array([0.8, 1.0, 1.0, 0.8, 0.2, 0.2])
_CROWDING = np.array([1.0, 0.5, 0.5, 1.0, 0.25, 0.25])
_HESSIAN = 2 * _USES.T @ (_CROWDING[:, None] * _USES)


class TravelTime(Cost):
    """The mean travel time `sum(flow * (delay + crowding * flow))`, with `params = delay`."""

    unique: ClassVar[bool] = True

    def __call__(self, x: Point, params: Point) -> Scalar:
        flow = _apply(_USES, x)
        return dot(flow, params + _CROWDING * flow)

    def gap(self, x: Point, target: Point, params: Point) -> Scalar:
        return dot(_apply(_USES, x - target), params + _CROWDING * _apply(_USES, x + target))

    def nearest(self, x: Point, params: Point, domain: Domain) -> Solution | None:
        if not acts_as(domain, Simplex):
            return None
        # There are few enough sets of routes in use to solve for each, and keep the optimal one.
        used, slopes, offsets = _candidates()
        values = _apply(slopes, _apply(_USES.T, params)) + offsets
        best = jnp.arange(len(used)) == jnp.argmax(jnp.min(values, axis=1))
        shares = jnp.sum(jnp.where(best[:, None] & used, values, 0.0), axis=0)
        return Solution(jnp.maximum(shares, 0))

    def constants(self, params: Point, domain: Domain) -> Constants | None:
        if not acts_as(domain, Simplex):
            return None
        # The gradient is affine, so it is longest at a vertex.
        lipschitz = jnp.max(jax.vmap(norm)(_HESSIAN + _apply(_USES.T, params)))
        least, *_, most = np.linalg.eigvalsh(_HESSIAN).tolist()
        return Constants(lipschitz, most, least, least / lipschitz**2)


class Routing(Env):
    """See `routing`."""

    drift: Number = number(at_least=0)
    persistence: Number = number(at_least=0, at_most=1)
    spread: Number = number(at_least=0)

    def init(self, key: Key) -> Point:
        return jnp.zeros(len(_LINKS))

    def step(self, state: Point, now: Moment) -> tuple[Point, Point]:
        size = jnp.where(now.t == 0, self.spread, self.drift)
        congestion = self.persistence * state + size * now.normal(len(_LINKS))
        return congestion, _USUAL_DELAY * jnp.exp(congestion)

    def truth(self, state: Point) -> Point | None:
        return self._exact_minimizer(jnp.zeros(len(_ROUTES)), _USUAL_DELAY * jnp.exp(state))


def routing(*, drift: Number = 0.07, persistence: Number = 0.99, spread: Number = 0.5) -> Env:
    """Return the family that splits traffic over 4 routes through a network of 6 links.

    The cost is the mean travel time. A link takes `usual * exp(u_t) + crowding * flow`, where its
    congestion starts at `spread * N(0, 1)` and moves by
    `u_{t+1} = persistence * u_t + drift * N(0, 1)`.
    """
    return Routing(TravelTime(), Simplex(len(_ROUTES)), drift, persistence, spread)


def _apply(matrix: np.ndarray, v: Point) -> jax.Array:
    return jnp.sum(jnp.asarray(matrix, float) * v, axis=-1)


@functools.cache
def _candidates() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each set of routes in use, and the affine map from route delays to its KKT point.

    That point holds the share of each route in use and the excess marginal time of each other one.
    The set is optimal if none of those is negative.
    """
    size = len(_ROUTES)
    used = np.array(list(itertools.product([False, True], repeat=size))[1:])
    system = np.zeros((len(used), size + 1, size + 1))
    system[:, :size, :size] = np.where(used[:, None, :], _HESSIAN, -np.eye(size))
    system[:, :size, size], system[:, size, :size] = -1, used
    inverse = np.linalg.inv(system)
    return used, -inverse[:, :size, :size], inverse[:, :size, size]
