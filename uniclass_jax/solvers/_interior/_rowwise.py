"""The blocks that act row by row."""

import dataclasses
import functools
from typing import Any

import jax.numpy as jnp
from jax import Array

from uniclass_jax.lowering import store
from uniclass_jax.solvers._curves import derivatives, edges, moved_inside
from uniclass_jax.solvers._factor import Rows, gram
from uniclass_jax.solvers._interior._blocks import Block, Sizes, State
from uniclass_jax.solvers._linalg import ratio
from uniclass_jax.structure import Squares

# A slack starts at no less than this share of the distance that its row is likely to move.
INSIDE = 0.25


@dataclasses.dataclass(frozen=True)
class SquaresBlock(Block):
    """`y = weight * u`. Its rows of the Newton system are the same at each step."""

    fixed: Rows

    @classmethod
    def of(cls, term: Squares) -> "SquaresBlock":
        rows = Block(term).rows(term.weight)
        return cls(term, rows if rows.matrix is None else rows._replace(gram=store(gram(rows))))

    def sizes(self, u: Array) -> Sizes:
        return Sizes(jnp.where(self.term.weight > 0, abs(u), 0), abs(self.term.weight * u))

    def multipliers(self, state: State, u: Array) -> Array:
        return self.term.weight * u

    def curvature(self, state: State, u: Array) -> Array:
        return self.term.weight

    def eliminate(self, state: State, u: Array, delta: Array) -> tuple[Any, list[Rows]]:
        return None, [self.fixed]

    def step(
        self, state: State, u: Array, kept: Any, du: Array, aims: list[Any], guess: Any
    ) -> tuple[State, Array]:
        return state, self.term.weight * du


class PiecewiseBlock(Block):
    """Each bound on `y` has a dual, which is the distance of `y` from it, and a slack:

        u - softness y = above - below,    above (high - y) = mu,    below (y - low) = mu.

    Each dual is kept on its own, so that it can be tiny. A free row keeps `y` itself.
    """

    @property
    def _signs(self) -> list[int]:
        return [s for s, bound in ((-1, self.term.low), (1, self.term.high)) if bound is not None]

    def _bounded(self, value: Any, otherwise: Any = 0) -> Any:
        return value if self.term.free is None else jnp.where(self.term.free, otherwise, value)

    def sizes(self, u: Array) -> Sizes:
        _, low, high, softness, _ = self.term
        distance = abs(u) if len(self._signs) != 1 else self._bounded(jnp.maximum(u, 0), abs(u))
        slope = 0.0 if softness is None else ratio(distance, softness)
        if high is not None:
            slope = jnp.where(slope > 0, jnp.minimum(slope, (high - low) / 2), (high - low) / 2)
        return Sizes(distance, slope)

    def start(self, u: Array, mu: Array, reach: Array) -> State:
        _, low, high, softness, free = self.term
        if low is None:
            return State(free=0 * u if softness is None else ratio(u, softness))
        if high is None:
            slack = jnp.maximum(abs(u), INSIDE * reach)
            slack = jnp.where(slack > 0, slack, 1)
            return State((slack,), (mu / slack,), None if free is None else 0 * u)
        # The point of the central path for this `u`, written without cancellation.
        half = (high - low) / 2
        lean = half * abs(u) / mu
        root = jnp.hypot(1, lean)
        near, far = half * (1 + 1 / (root + lean)) / (1 + root), half * (1 + lean / (1 + root))
        duals = jnp.where(u > 0, far, near), jnp.where(u > 0, near, far)
        return State((mu / duals[0], mu / duals[1]), duals)

    def multipliers(self, state: State, u: Array) -> Array:
        if len(state.duals) == 2:
            below, above = state.duals
            return jnp.where(above < below, self.term.high - above, self.term.low + below)
        return self._bounded(state.duals[0], state.free) if state.duals else state.free

    def magnitude(self, state: State, y: Array) -> Array:
        return abs(y) + (jnp.minimum(*state.duals) if len(state.duals) == 2 else 0)

    def shown(self, state: State, u: Array, negligible: Array) -> Array:
        y = self.multipliers(state, u)
        # However weak a kink is, its multiplier must still tell on which side `u` lies.
        may_vanish = self.term.high is None or 4 * abs(y) < self.term.high - self.term.low
        return jnp.where((abs(y) <= negligible) & may_vanish, 0, y)

    def curvature(self, state: State, u: Array) -> Array | None:
        softness = self.term.softness
        return None if softness is None else ratio(1, softness)

    def eliminate(self, state: State, u: Array, delta: Array) -> tuple[Any, list[Rows]]:
        inverses, softness = [1 / dual for dual in state.duals], self.term.softness
        barrier = sum(s * inverse for s, inverse in zip(state.slacks, inverses, strict=True))
        ease, excess = delta + self._bounded(barrier), u
        if softness is not None:
            ease = jnp.where(softness > 0, softness + self._bounded(barrier), ease)
            excess = u - softness * self.multipliers(state, u)
        return (weights := 1 / ease, excess, inverses), [self.rows(weights)]

    def step(
        self, state: State, u: Array, kept: Any, du: Array, aims: list[Any], guess: Any
    ) -> tuple[State, Array]:
        weights, excess, inverses = kept
        pairs = list(zip(self._signs, state.slacks, inverses, aims, strict=True))
        centred = sum(sign * aim * inverse for sign, _, inverse, aim in pairs)
        dy = weights * (du + excess - self._bounded(centred))
        moved = self._bounded(dy)
        slacks = tuple((aim + sign * s * moved) * inverse - s for sign, s, inverse, aim in pairs)
        duals = tuple(-sign * moved for sign in self._signs)
        return State(slacks, duals, None if state.free is None else dy), dy

    def complementary(self, state: State) -> tuple[Array, Array] | None:
        if not state.slacks:
            return None
        slack = functools.reduce(jnp.maximum, state.slacks)
        dual = functools.reduce(jnp.minimum, state.duals)
        return self._bounded(slack), self._bounded(dual, jnp.inf)


class CurvesBlock(Block):
    """A function with a limited domain is taken at a variable `v` that a barrier keeps inside:

    u = v,    y = f'(v) + sum of sign * dual,    slack = sign * (edge - v),    slack * dual = mu.
    """

    smooth = True

    @property
    def _edges(self) -> list[tuple[int, Array, Array]]:
        on = self.term.weight != 0
        return [(sign, edge, on & jnp.isfinite(edge)) for sign, edge in edges(self.term)]

    def slope(self, state: State, u: Array) -> Array:
        return derivatives(self.term, u if state.free is None else state.free)[0]

    def sizes(self, u: Array) -> Sizes:
        # A function of one number is seldom written so that it bends far from its own `u` or 1.
        v = moved_inside(self.term, u, jnp.where(u == 0, 1, abs(u)) / 2)
        slope, curvature = derivatives(self.term, v)
        distance = abs(slope) / (curvature + abs(slope) / (abs(v) + 1))
        return Sizes(jnp.where(slope != 0, distance, 0) + abs(v - u), abs(slope))

    def start(self, u: Array, mu: Array, reach: Array) -> State:
        if not self._edges:
            return State()
        v = moved_inside(self.term, u, jnp.where(reach > 0, INSIDE * reach, abs(u) / 2 + (u == 0)))
        slacks = tuple(jnp.where(on, sign * (edge - v), 1) for sign, edge, on in self._edges)
        return State(slacks, tuple(mu / slack for slack in slacks), v)

    def multipliers(self, state: State, u: Array) -> Array:
        pairs = zip(self._edges, state.duals, strict=True)
        return self.slope(state, u) + sum(jnp.where(on, s * dual, 0) for (s, _, on), dual in pairs)

    def curvature(self, state: State, u: Array) -> Array:
        return derivatives(self.term, u if state.free is None else state.free)[1]

    def typical_curvature(self, state: State, u: Array, reach: Array) -> Array:
        # Near an edge it grows without bound, but holds only over the distance to the edge.
        near = functools.reduce(jnp.minimum, state.slacks, reach)
        return self.curvature(state, u) * ratio(near, reach)

    def eliminate(self, state: State, u: Array, delta: Array) -> tuple[Any, list[Rows]]:
        second = self.curvature(state, u)
        if not state.slacks:
            return second, [self.rows(second)]
        for (*_, on), slack, dual in zip(self._edges, *state[:2], strict=True):
            second += jnp.where(on, dual / slack, 0)
        return (second, delta), [self.rows(second / (1 + delta * second))]

    def step(
        self, state: State, u: Array, kept: Any, du: Array, aims: list[Any], guess: Any
    ) -> tuple[State, Array]:
        if not state.slacks:
            return state, kept * du
        (second, delta), pairs = kept, list(zip(self._edges, *state[:2], aims, strict=True))
        centred = sum(jnp.where(on, sign * (aim / s - y), 0) for (sign, _, on), s, y, aim in pairs)
        apart, damping = u - state.free + du, 1 + delta * second
        dv = (apart - delta * centred) / damping
        slacks = tuple(jnp.where(on, -sign * dv, 0) for sign, _, on in self._edges)
        duals = tuple(
            (aim - y * ds) / s - y for (_, s, y, aim), ds in zip(pairs, slacks, strict=True)
        )
        return State(slacks, duals, dv), (second * apart + centred) / damping

    def complementary(self, state: State) -> tuple[Array, Array] | None:
        if not state.slacks:
            return None
        pairs = zip(self._edges, state.slacks, strict=True)
        slacks = [jnp.where(on, slack, jnp.inf) for (*_, on), slack in pairs]
        return functools.reduce(jnp.minimum, slacks), functools.reduce(jnp.maximum, state.duals)
