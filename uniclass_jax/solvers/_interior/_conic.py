"""The block of cones `s F(u / s) <= t`, in the coordinates `(lambda, sigma, v)` of `_cones`.

The ratio `v` is a variable of its own, as in the method for norms of Andersen, Christiansen, Conn
and Overton (2000). With two slacks `w` and `l`, the central path of the barrier
`-log(t - s F(u / s)) - log(s)` is

    s = l,    u = l v,    t = l F(v) + w,    w lambda = mu,    l sigma = mu.

In the rows of `Tangent.local`, Newton's equations for it are diagonal: the tangent plane and `s`
are linear inequalities, and `u - s v` has the curvature `lambda F''(v) / l`.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from uniclass_jax.lowering import store
from uniclass_jax.solvers._cones import Tangent, joined, parts, summed
from uniclass_jax.solvers._curves import derivatives, edges, moved_inside
from uniclass_jax.solvers._factor import Rows
from uniclass_jax.solvers._interior._blocks import Block, Sizes, State
from uniclass_jax.solvers._interior._rowwise import INSIDE
from uniclass_jax.solvers._linalg import largest
from uniclass_jax.solvers._matrices import Matrix, absolute, mixed, rows_of

# A step may use up this much of the way from a ratio to the edge of its function's domain.
_TO_THE_EDGE = 0.99


class ConesBlock(Block):
    smooth = True

    def _guess(self, u: Array, reach: Array) -> tuple[Array, Tangent, Array]:
        """Return a first `l`, the tangent at a first `v`, and how far `v` is likely to move."""
        (_, s, u), (_, s_reach, u_reach) = parts(self.term, u), parts(self.term, reach)
        sizes = jnp.where(self.term.weight != 0, abs(u) + u_reach, 0)
        # A ratio of two varying values is seldom written so that it is far from 1.
        varies = (s_reach > 0) | (s <= 0)
        length = jnp.maximum(
            abs(s) + INSIDE * s_reach, varies * jnp.sqrt(summed(sizes**2)) * (s <= 0)
        )
        length = jnp.where(length > 0, length, 1)
        move = jnp.where(sizes > 0, sizes / length, 1)
        return (
            length,
            Tangent.at(self.term, moved_inside(self.term, u / length, INSIDE * move)),
            move,
        )

    def _slopes(self, u: Array, reach: Array) -> Array:
        """Return the size of the normal over the first moves."""
        _, tangent, move = self._guess(u, reach)
        slopes = abs(tangent.slope) + tangent.curvature * move
        return joined(jnp.ones_like(tangent.intercept), summed(slopes * move), slopes)

    def sizes(self, u: Array) -> Sizes:
        length, tangent, _ = self._guess(u, 0 * u)
        t, s, u = parts(self.term, u)
        return Sizes(joined(abs(t), abs(s), jnp.maximum(abs(u), abs(u - length * tangent.v))))

    def ties(self, u: Array, reach: Array) -> list[Matrix]:
        rows, groups = absolute(rows_of(self.form)), self.term.weight.shape[1]
        normal = mixed(rows, jnp.concatenate(parts(self.term, self._slopes(u, reach))))
        return [normal, rows[groups:]]

    def start(self, u: Array, mu: Array, reach: Array) -> State:
        length, tangent, _ = self._guess(u, reach)
        far = jnp.sqrt(
            summed(jnp.concatenate(parts(self.term, self._slopes(u, reach) * reach)) ** 2)
        )
        slack = jnp.maximum(abs(tangent.local(u)[0]), INSIDE * far)
        slack = jnp.where(slack > 0, slack, 1)
        return State((slack, length), (mu / slack, mu / length), tangent.v)

    def multipliers(self, state: State, u: Array) -> Array:
        weight, lift = state.duals
        return Tangent.at(self.term, state.free).pulled(weight, -lift, 0 * state.free)

    def shown(self, state: State, u: Array, negligible: Array) -> Array:
        (weight, lift), v = state.duals, state.free
        y = Tangent.at(self.term, v).pulled(weight, 0 * lift, 0 * v)
        matters = largest(jnp.concatenate(parts(self.term, abs(y) > negligible)))[None]
        lifts = lift > parts(self.term, negligible)[1]
        return joined(jnp.where(matters, weight, 0), jnp.where(lifts, lift, 0), v)

    def slope(self, state: State, u: Array) -> Array:
        return state.duals[0] * state.slacks[1] * derivatives(self.term, state.free)[0]

    def curvature(self, state: State, u: Array) -> Array:
        return state.duals[0] * state.slacks[1] * derivatives(self.term, state.free)[1]

    def typical_curvature(self, state: State, u: Array, reach: Array) -> None:
        return None

    def eliminate(self, state: State, u: Array, delta: Array) -> tuple[Any, list[Rows]]:
        (slack, length), (weight, lift), v = state
        tangent = Tangent(self.term, *store(Tangent.at(self.term, v)[1:]))
        deltas, bend = tangent.spread(delta, 2), weight * tangent.curvature
        eases = slack / weight + deltas[0], length / lift + deltas[1], length + deltas[2] * bend
        inverses = store([1 / ease for ease in eases])
        weights = joined(inverses[0], inverses[1], bend * inverses[2])
        return (tangent[1:], inverses), [Rows(store(tangent.matrix()), jnp.sqrt(weights[0]))]

    def step(
        self, state: State, u: Array, kept: Any, du: Array, aims: list[Any], guess: Any
    ) -> tuple[State, Array]:
        (slack, length), (weight, lift), v = state
        tangent, inverses = Tangent(self.term, *kept[0]), kept[1]
        beyond, s, off = tangent.local(u + du)
        turn, fall = 0 * v, 0 * s
        if guess is not None:
            (_, longer), (heavier, _), dv = guess[1]
            fall = summed(tangent.curvature * dv**2) / 2
            beyond, off = beyond + length * fall, off - longer * dv
            turn = heavier * tangent.curvature * dv
        heavier = inverses[0] * (beyond + aims[0] / weight)
        higher, dv = inverses[1] * (aims[1] / lift - s), inverses[2] * off
        slacks = (
            (aims[0] - slack * heavier) / weight - slack,
            (aims[1] - length * higher) / lift - length,
        )
        dy = tangent.pulled(
            heavier, -higher - weight * fall, weight * tangent.curvature * dv + turn
        )
        return State(slacks, (heavier, higher), dv), dy

    def longest(self, state: State, change: State, du: Array) -> Array | None:
        rates = [
            jnp.where(self.term.weight != 0, change.free / (edge - state.free), 0)
            for _, edge in edges(self.term)
        ]
        if not rates:
            return None
        return _TO_THE_EDGE / jnp.maximum(largest(jnp.concatenate(rates), 2), _TO_THE_EDGE)

    def complementary(self, state: State) -> tuple[Array, Array]:
        slacks, duals = (
            joined(first, second, first + 0 * state.free) for first, second in state[:2]
        )
        return slacks, duals

    def in_slacks(self, state: State, sizes: Array) -> Array:
        beyond, s, _ = Tangent.at(self.term, state.free).spread(sizes)
        return joined(beyond, s, beyond + 0 * state.free)
