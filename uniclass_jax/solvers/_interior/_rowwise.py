"""The blocks that act row by row: walls, equations, kinks and smooth functions."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from uniclass_jax.core import Tree
from uniclass_jax.solvers._interior._algebra import total
from uniclass_jax.solvers._interior._blocks import Block, Sizes, State, Stiffness, Units, decided
from uniclass_jax.structure import Form


def walls(form: Form, sign: Array, u: Array) -> "Walls":
    """Return the constraints `sign * (u + du) <= 0` on a move, which no move at all satisfies."""
    offset = sign * u
    offset -= jax.lax.stop_gradient(jnp.maximum(offset, 0))
    offset = jnp.where(sign == 0, -1, offset)
    return Walls(Form(form.matrix, sign * form.scale, offset), jnp.zeros_like(offset))


class Walls(Block):
    """See `structure.Inequalities`. The slack is `softness * y - u`, and its dual is `y`."""

    softness: Array

    def value(self, u: Array) -> Array:
        soft = self.softness > 0
        return jnp.where(soft, jnp.maximum(u, 0) ** 2 / jnp.where(soft, 2 * self.softness, 1), 0)

    def usable(self) -> Block:
        matrix, scale, offset = self.form
        off = offset == -jnp.inf
        form = Form(matrix, jnp.where(off, 0, scale), jnp.where(off, -1, offset))
        return Walls(form, jnp.maximum(self.softness, 0))

    def sizes(self, u: Array) -> Sizes:
        curvature = jnp.where(self.softness > 0, 1 / self.softness, 0)
        gap = None if self.form.matrix is None else abs(u)
        return Sizes(0.0, 0.0, curvature, total(curvature * jnp.maximum(u, 0) ** 2, 2), gap)

    def start(self, u: Array, mu: Array, reach: Array) -> State:
        slack = jnp.maximum(abs(u), _INSIDE * reach)
        slack = jnp.where(slack > 0, slack, 1)
        return State((slack,), (mu / slack,))

    def force(self, state: State, u: Array) -> Array:
        return state.duals[0]

    def stiffness(self, state: State, u: Array, give: Array) -> Stiffness:
        (s,), (y,), _ = state
        return Stiffness(y / (s + (self.softness + give) * y))

    def step(
        self, state: State, u: Array, give: Array, du: Array, aims: Tree, guess: Any
    ) -> tuple[State, Array]:
        (s,), (y,), _ = state
        share = (y * (du + u - self.softness * y) + aims[0]) / (s + (self.softness + give) * y) / y
        return State((aims[0] / y - s - s * share,), (share * y,)), share * y

    def judge(self, state: State, u: Array, units: Units, tol: Array) -> tuple[Array, Array]:
        (s,), (y,), _ = state
        error, held = decided(s, y, units, tol)
        residual = abs(u + s - self.softness * y) / (units.length + s)
        return jnp.maximum(error, residual), held

    def lagrangian(self, u: Array, y: Array, held: Array, found: Array) -> Array:
        return jnp.where(held, y * jnp.where(held, u, 0) - self.softness * y**2 / 2, -(y**2) / 2)

    def limits(self, u: Array, held: Array, found: Array) -> Block:
        off = held | (u == -jnp.inf)
        return walls(self.form, jnp.where(off, 0.0, 1.0), jnp.where(off, 0, u))


# A slack starts at no less than this share of the distance that its row is likely to move.
_INSIDE = 0.25


class Equations(Block):
    """The constraints `u = 0`."""

    def sizes(self, u: Array) -> Sizes:
        return Sizes(gap=abs(u))

    def start(self, u: Array, mu: Array, reach: Array) -> State:
        return State(free=jnp.zeros_like(u))

    def force(self, state: State, u: Array) -> Array:
        return state.free

    def stiffness(self, state: State, u: Array, give: Array) -> Stiffness:
        return Stiffness(jnp.where(give > 0, 1 / give, 0))

    def step(
        self, state: State, u: Array, give: Array, du: Array, aims: Tree, guess: Any
    ) -> tuple[State, Array]:
        dy = (du + u) * self.stiffness(state, u, give).diagonal
        return State(free=dy), dy

    def judge(self, state: State, u: Array, units: Units, tol: Array) -> tuple[Array, Array]:
        return abs(u) / units.length, units.force < jnp.inf

    def lagrangian(self, u: Array, y: Array, held: Array, found: Array) -> Array:
        return jnp.where(held, y * u, -(y**2) / 2)


class Kinks(Block):
    """See `structure.Kinks`. The slacks are the parts of `u - softness * y` above and below 0.

    Their duals are `high - y` and `y - low`, each kept on its own so that it can be tiny.
    """

    low: Array
    high: Array
    softness: Array

    def value(self, u: Array) -> Array:
        soft = self.softness > 0
        free = jnp.clip(u / jnp.where(soft, self.softness, 1), self.low, self.high)
        y = jnp.where(soft, free, jnp.where(u > 0, self.high, self.low))
        return y * (u - self.softness * y / 2)

    def usable(self) -> Block:
        on = self.high > self.low
        form = Form(self.form.matrix, *(jnp.where(on, a, 0) for a in self.form[1:]))
        numbers = ((self.low, -1), (self.high, 1), (self.softness, 0))
        return Kinks(form, *(jnp.where(on, number, other) for number, other in numbers))

    def sizes(self, u: Array) -> Sizes:
        half = (self.high - self.low) / 2
        half = jnp.where(self.softness * half > abs(u), abs(u) / self.softness, half)
        return Sizes(slope=half, excess=total(half * abs(u), 2))

    def start(self, u: Array, mu: Array, reach: Array) -> State:
        half = (self.high - self.low) / 2
        lean = half * abs(u) / mu
        root = jnp.sqrt(1 + lean**2)
        near, far = half * (1 + 1 / (root + lean)) / (1 + root), half * (1 + lean / (1 + root))
        duals = jnp.where(u > 0, near, far), jnp.where(u > 0, far, near)
        return State((mu / duals[0], mu / duals[1]), duals)

    def force(self, state: State, u: Array) -> Array:
        above, below = state.duals
        return jnp.where(above < below, self.high - above, self.low + below)

    def cancelled(self, state: State) -> Array:
        return jnp.minimum(*state.duals)

    def stiffness(self, state: State, u: Array, give: Array) -> Stiffness:
        (p, n), (above, below), _ = state
        return Stiffness(1 / (self.softness + give + p / above + n / below))

    def step(
        self, state: State, u: Array, give: Array, du: Array, aims: Tree, guess: Any
    ) -> tuple[State, Array]:
        (p, n), (above, below), _ = state
        up, down = aims[0] / above, aims[1] / below
        rest = u - self.softness * self.force(state, u)
        dy = (du + rest - up + down) * self.stiffness(state, u, give).diagonal
        return State((up - p + p / above * dy, down - n - n / below * dy), (-dy, dy)), dy

    def judge(self, state: State, u: Array, units: Units, tol: Array) -> tuple[Array, Array]:
        (p, n), (above, below), _ = state
        # A row holds if the force on it may both rise and fall.
        error, held = decided(jnp.maximum(p, n), jnp.minimum(above, below), units, tol)
        rest = u - self.softness * self.force(state, u)
        return jnp.maximum(error, abs(rest - p + n) / (units.length + abs(u))), held

    def _side(self, u: Array, found: Array) -> tuple[Array, Array]:
        above = jnp.where(self.high > self.low, 2 * found > self.low + self.high, u > 0)
        return above, jnp.where(above, self.high, self.low)

    def lagrangian(self, u: Array, y: Array, held: Array, found: Array) -> Array:
        force = jnp.where(held, y, self._side(u, found)[1])
        return force * (u - self.softness * force / 2) - jnp.where(held, 0, y**2 / 2)

    def limits(self, u: Array, held: Array, found: Array) -> Block:
        above, force = self._side(u, found)
        sign = jnp.where(held | (self.high <= self.low), 0.0, jnp.where(above, -1.0, 1.0))
        return walls(self.form, sign, u - self.softness * force)


class Curves(Block):
    """See `structure.Curves`. The state shifts `u` to where the function has a value."""

    weight: Array
    numbers: tuple[Array, ...]
    function: Any
    smooth = True

    def value(self, u: Array) -> Array:
        on = self.weight != 0
        return jnp.where(on, self.weight * self.function(jnp.where(on, u, 1), self.numbers), 0)

    def _derivatives(self, u: Array) -> tuple[Array, Array]:
        ones = jnp.ones_like(u)

        def slope(u: Array) -> Array:
            value, slope = jax.jvp(self.value, (u,), (ones,))
            return jnp.where(jnp.isfinite(value), slope, jnp.nan)

        first, second = jax.jvp(slope, (u,), (ones,))
        return first, jnp.maximum(second, 0)

    def sizes(self, u: Array) -> Sizes:
        force, curvature = self._derivatives(u + self.start(u, u, u).free)
        return Sizes(force, curvature=curvature)

    def start(self, u: Array, mu: Array, reach: Array) -> State:
        tried = jnp.stack([u, *(jnp.full_like(u, place) for place in _PLACES)])
        usable = jnp.isfinite(sum(self._derivatives(tried)))
        place = u
        for i in reversed(range(len(tried))):
            place = jnp.where(usable[i], tried[i], place)
        return State(free=place - u)

    def force(self, state: State, u: Array) -> Array:
        return self._derivatives(u + state.free)[0]

    def stiffness(self, state: State, u: Array, give: Array) -> Stiffness:
        return Stiffness(self._derivatives(u + state.free)[1])

    def step(
        self, state: State, u: Array, give: Array, du: Array, aims: Tree, guess: Any
    ) -> tuple[State, Array]:
        return State(free=-state.free), self.stiffness(state, u, give).diagonal * (du - state.free)

    def judge(self, state: State, u: Array, units: Units, tol: Array) -> tuple[Array, Array]:
        return abs(state.free) / units.length, self.weight != 0

    def lagrangian(self, u: Array, y: Array, held: Array, found: Array) -> Array:
        return self.weight * self.function(jnp.where(held, u, 1), self.numbers) - y**2 / 2


# Where a function that has no value at the start, such as a logarithm, is likely to have one.
_PLACES = (1.0, 0.5, -1.0, 1e3)
