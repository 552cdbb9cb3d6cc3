"""The blocks whose rows act in groups: norms, `logsumexp` and a ball."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from uniclass_jax.solvers._factor import Rows
from uniclass_jax.solvers._interior._blocks import Block, Sizes, State
from uniclass_jax.solvers._interior._rowwise import INSIDE
from uniclass_jax.solvers._linalg import largest, members, pull, ratio, total
from uniclass_jax.solvers._matrices import centred


class _Grouped(Block):
    def _split(self, u: Array) -> Array:
        return members(u, len(self.term.weight))

    def _join(self, grouped: Array) -> Array:
        shape = self._split(self.form.scale).shape
        return jnp.broadcast_to(grouped, shape).reshape(self.form.scale.shape)

    def _centred(self, left: Array, right: Array, weights: Array) -> list[Rows]:
        matrix = centred(self.form, left, right)
        return [Rows(matrix, jnp.sqrt(self._join(weights)[0]))]


class NormsBlock(_Grouped):
    """The primal-dual form of Andersen, Christiansen, Conn and Overton (2000), smooth even at 0:

    y = weight * v,    u = length * v,    dual = weight (1 - ‖v‖²) / 2,    length * dual = mu.
    """

    def sizes(self, u: Array) -> Sizes:
        return Sizes(abs(u), self._join(self.term.weight) / len(self._split(u)) ** 0.5)

    def start(self, u: Array, mu: Array, reach: Array) -> State:
        soft = mu / self.term.weight
        length = soft + jnp.sqrt(soft**2 + total(self._split(u) ** 2))
        return State((length[None],), (mu / length[None],), self._split(u) / length)

    def multipliers(self, state: State, u: Array) -> Array:
        return self._join(self.term.weight * state.free)

    def magnitude(self, state: State, y: Array) -> Array:
        return abs(y) + self._join(state.duals[0])

    def eliminate(self, state: State, u: Array, delta: Array) -> tuple[Any, list[Rows]]:
        (length,), (dual,), v = state
        across = length + self.term.weight * largest(self._split(delta))
        inner = dual / (self.term.weight * length)
        along = inner + total(v**2) / across
        # W is `weight / across * (I - v vᵀ / (across * along))`, and this gives its square root.
        shrink = 1 / (across * along * (1 + jnp.sqrt(inner / along)))
        return (across, along), self._centred(shrink * v, v, self.term.weight / across)

    def step(
        self, state: State, u: Array, kept: Any, du: Array, aims: list[Any], guess: Any
    ) -> tuple[State, Array]:
        ((length,), (dual,), v), (across, along), weight = state, kept, self.term.weight
        rest, outside = self._split(du + u) - length * v, (total(v**2) - 1) / 2
        if guess is not None:
            rest -= guess[1].slacks[0] * guess[1].free
            outside += total(guess[1].free ** 2) / 2
        longer = (aims[0] / (weight * length) + outside + total(v * rest) / across) / along
        dv = (rest - v * longer) / across
        change = State((longer,), ((aims[0] - dual * longer) / length - dual,), dv)
        return change, self._join(weight * dv)

    def complementary(self, state: State) -> tuple[Array, Array]:
        return self._join(state.slacks[0]), self._join(state.duals[0])


class LogSumExpsBlock(_Grouped):
    """`y = weight * p` and `W = weight * (diag(p) - p pᵀ)`, where `p = softmax(u)`."""

    smooth = True

    def _shares(self, u: Array) -> Array:
        powers = jnp.exp(self._split(u) - largest(self._split(u)))
        return powers / total(powers)

    def sizes(self, u: Array) -> Sizes:
        below = self._join(largest(self._split(u))) - u
        return Sizes(jnp.where(self.form.scale != 0, below + 1, 0), self.slope(State(), u))

    def slope(self, state: State, u: Array) -> Array:
        return self._join(self.term.weight * self._shares(u))

    multipliers = curvature = slope

    def eliminate(self, state: State, u: Array, delta: Array) -> tuple[Any, list[Rows]]:
        shares = self._shares(u)
        return shares, self._centred(1 + 0 * shares, shares, self.term.weight * shares)

    def step(
        self, state: State, u: Array, kept: Any, du: Array, aims: list[Any], guess: Any
    ) -> tuple[State, Array]:
        moves = self._split(du)
        return state, self._join(self.term.weight * kept * (moves - total(kept * moves)))


class BallBlock(Block):
    """A smooth inequality, as in Nocedal and Wright (2006), section 19.3:

    slack = (radius² - ‖u‖²) / (2 radius),    y = dual * u / radius,    slack * dual = mu.
    """

    def _outside(self, u: Array) -> Array:
        return (total(u**2, 2) - self.term.radius**2) / (2 * self.term.radius)

    def start(self, u: Array, mu: Array, reach: Array) -> State:
        least = INSIDE * jnp.minimum(largest(reach, 2), self.term.radius)
        slack = jnp.maximum(abs(self._outside(u)), least)[None, None]
        return State((slack,), (mu / slack,))

    def multipliers(self, state: State, u: Array) -> Array:
        return state.duals[0] / self.term.radius * u

    def eliminate(self, state: State, u: Array, delta: Array) -> tuple[Any, list[Rows]]:
        (slack,), (dual,), _ = state
        # A small entry has a small `delta`, but the constraint rounds as all entries do.
        weight = dual / (slack + largest(delta, 2) * dual)
        normal = Rows(pull(self.form, u / self.term.radius)[None], jnp.sqrt(weight[0]))
        return (weight, self._outside(u)), [self.rows(dual / self.term.radius + 0 * u), normal]

    def step(
        self, state: State, u: Array, kept: Any, du: Array, aims: list[Any], guess: Any
    ) -> tuple[State, Array]:
        ((slack,), (dual,), _), (weight, outside), radius = state, kept, self.term.radius
        outside, turn = outside + total(u * du, 2) / radius, 0.0
        if guess is not None:
            outside += total(guess[0] ** 2, 2) / (2 * radius)
            turn = guess[1].duals[0] * guess[0]
        change = weight * (outside + aims[0] / dual)
        step = State(((aims[0] - slack * change) / dual - slack,), (change,))
        return step, (change * u + dual * du + turn) / radius

    def longest(self, state: State, change: State, du: Array) -> Array:
        return 1 / jnp.maximum(ratio(jnp.sqrt(total(du**2, 2)), self.term.radius), 1)
