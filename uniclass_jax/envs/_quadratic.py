"""The standard family: a quadratic bowl whose centre drifts."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from uniclass_jax.core import Key, Number, Point, Tree, acts_as, amended, number, static
from uniclass_jax.costs import Spectral, quadratic
from uniclass_jax.domains import Ball
from uniclass_jax.envs._base import Env, Moment


class _State(NamedTuple):
    hessian: Spectral
    centre: Point
    """In the Hessian's eigenbasis. Its steps are isotropic, so any basis gives the same law."""


class DriftingQuadratic(Env):
    """See `drifting_quadratic`."""

    drift: Number = number(at_least=0)
    persistence: Number = number(at_least=0, at_most=1)
    spread: Number = number(at_least=0)
    condition: Number = number(at_least=1)
    dense: bool = static(default=True)

    @property
    def has_unique_minimizer(self) -> bool:
        return True

    def init(self, key: Key) -> _State:
        dim = self.domain.dim
        values = 1 + (self.condition - 1) * jnp.linspace(0, 1, dim)
        vectors = jax.random.orthogonal(key, dim) if self.dense else None
        return _State(Spectral(values, vectors), jnp.zeros(dim))

    def step(self, state: _State, now: Moment) -> tuple[_State, Tree]:
        size = jnp.where(now.t == 0, self.spread, self.drift)
        centre = self.persistence * state.centre + size * now.normal(self.domain.dim)
        return state._replace(centre=centre), (state.hessian, state.hessian.out_of(centre))

    def truth(self, state: _State) -> Point | None:
        centre = state.hessian.out_of(state.centre)
        return self._exact_minimizer(centre, (state.hessian, centre))

    def aligned(self) -> Self:
        is_round = acts_as(self.domain, Ball) and self.domain.center is None
        turnable = is_round and type(self.cost) is type(quadratic)
        return amended(self, dense=False) if turnable else self


def drifting_quadratic(
    dim: int,
    *,
    drift: Number = 0.045,
    persistence: Number = 0.99,
    spread: Number = 0.32,
    condition: Number = 10.0,
    radius: Number = 1.0,
) -> Env:
    """Return the family `0.5 (x - c_t)' H (x - c_t)` on a ball.

    `H` has random eigenvectors, and eigenvalues evenly spaced from 1 to `condition`. The centre
    starts at `spread * N(0, I)` and moves by `c_{t+1} = persistence * c_t + drift * N(0, I)`.
    """
    return DriftingQuadratic(quadratic, Ball(dim, radius), drift, persistence, spread, condition)
