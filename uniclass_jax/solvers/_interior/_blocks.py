"""What a step asks of each kind of term.

A block sees only its own `u`. It eliminates its slacks and duals from the Newton equations, which
leaves `dy = W @ du + dy0`. So the Newton system has the size of the point, however many rows there
are.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from uniclass_jax.lowering import store
from uniclass_jax.solvers._factor import Rows
from uniclass_jax.solvers._linalg import total
from uniclass_jax.solvers._matrices import Matrix, magnitudes
from uniclass_jax.structure import Form


class State(NamedTuple):
    """A block's part of an iterate. Each slack times its dual is driven to 0 from above."""

    slacks: tuple[Array, ...] = ()
    duals: tuple[Array, ...] = ()
    free: Any = None


class Sizes(NamedTuple):
    """What a block shows of the problem's scale at the starting point, for each row."""

    distance: Any = 0.0
    """From `u` to where the term is least."""
    slope: Any = 0.0


@dataclasses.dataclass(frozen=True)
class Block:
    """A term of a presolved program."""

    term: Any
    smooth = False
    """Whether the multipliers are a nonlinear function of `u`, which calls for a line search."""

    @property
    def form(self) -> Form:
        return self.term.form

    def sizes(self, u: Array) -> Sizes:
        return Sizes()

    def ties(self, u: Array, reach: Array) -> list[Matrix]:
        """Return magnitudes of rows whose terms are likely to be of one size."""
        return magnitudes([self.form])

    def start(self, u: Array, mu: Array, reach: Array) -> State:
        """Return a state in which each slack times its dual is `mu`. `u` may move by `reach`."""
        return State()

    def multipliers(self, state: State, u: Array) -> Array:
        raise NotImplementedError

    def magnitude(self, state: State, y: Array) -> Array:
        """Return the size of the multipliers, or of the numbers whose difference they are."""
        return abs(y)

    def shown(self, state: State, u: Array, negligible: Array) -> Array:
        """Return the multipliers for the certificate, with 0 for those up to `negligible`."""
        y = self.multipliers(state, u)
        return jnp.where(abs(y) <= negligible, 0, y)

    def curvature(self, state: State, u: Array) -> Array | None:
        """Return the term's second derivative in each row, without any barrier."""
        return None

    def typical_curvature(self, state: State, u: Array, reach: Array) -> Array | None:
        """Return the curvature that counts for the problem's scale, over a move of `reach`."""
        return self.curvature(state, u)

    def eliminate(self, state: State, u: Array, delta: Array) -> tuple[Any, list[Rows]]:
        """Return what `step` needs of this iterate, and the rows of `A.T @ W @ A`.

        `delta` is the dual regularization, and for a smooth term also what to add to `W`.
        """
        raise NotImplementedError

    def step(
        self, state: State, u: Array, kept: Any, du: Array, aims: list[Any], guess: Any
    ) -> tuple[State, Array]:
        """Return the Newton step in the state and in `y`, for products that aim at `aims`.

        `guess` is `None`, or the predictor's `du` and step, for a correction of the second order.
        """
        raise NotImplementedError

    def longest(self, state: State, change: State, du: Array) -> Array | None:
        """Return the share of a step over which the block's linear model is of any use."""
        return None

    def complementary(self, state: State) -> tuple[Array, Array] | None:
        """Return a slack and a dual for each row, which is active if the slack goes to 0."""
        return (state.slacks[0], state.duals[0]) if state.slacks else None

    def in_slacks(self, state: State, sizes: Array) -> Array:
        """Return the size of each of those slacks, given that of each row."""
        return sizes

    def rows(self, weights: Array) -> Rows:
        """Return the rows of `A.T @ diag(weights) @ A`."""
        return Rows(self.form.matrix, store(jnp.sqrt(total(self.form.scale**2 * weights))))
