"""The solutions of linear equations."""

from collections.abc import Iterator
from dataclasses import field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from uniclass_jax.core import (
    Condition,
    Flag,
    Point,
    Scalar,
    as_floats,
    dot,
    is_traced,
    norm,
    usual_modes,
)
from uniclass_jax.domains._active_set import search
from uniclass_jax.domains._arrays import epsilon, library, matmul
from uniclass_jax.domains._base import Domain, Found
from uniclass_jax.domains._constraints import Constraints
from uniclass_jax.domains._polyhedron import Polyhedron, row_lengths, tolerance
from uniclass_jax.domains._projection import tied
from uniclass_jax.domains._working_set import rounding


class Rows(Domain):
    """A set described by one linear constraint for each row of `A` and entry of `b`."""

    A: Float[Array, "rows dim"]
    b: Float[Array, " rows"]

    def prepare(self) -> None:
        name = type(self).__name__
        self._set("A", as_floats(f"{name}: A", self.A, 2))
        self._set("b", as_floats(f"{name}: b", self.b, 1))
        if 0 in self.A.shape:
            raise ValueError(f"{name}: A has shape {self.A.shape}. For no constraint, use Reals.")
        if len(self.A) != len(self.b):
            raise ValueError(f"{name}: A has {len(self.A)} rows, but b has {len(self.b)} entries.")

    def conditions(self) -> Iterator[Condition]:
        yield abs(self.A) < np.inf, "A must be finite."
        yield abs(self.b) < np.inf, "b must be finite. Leave out a row that does not bind."

    @property
    def dim(self) -> int:
        return self.A.shape[-1]


class Affine(Rows):
    """The points with `A @ x = b`. Rows may repeat what others say."""

    _inverse: Any = field(default=None, init=False, repr=False)

    def prepare(self) -> None:
        super().prepare()
        # Factored once, as a solve projects thousands of times.
        self._set(
            "_inverse", _invert(jax.lax.stop_gradient(self.A) if is_traced(self.A) else self.A)
        )

    def conditions(self) -> Iterator[Condition]:
        yield from super().conditions()
        xp = jnp if is_traced(self) else np
        A, b, inverse = (xp.asarray(part) for part in (self.A, self.b, self._inverse))
        solution = matmul(inverse, b)
        for _ in range(2):  # or nearly parallel rows would pass for contradictory ones
            solution += matmul(inverse, b - matmul(A, solution))
        # A redundant row inherits the rounding of those that it is made of, and so does a zero.
        made_of, terms = matmul(A, inverse), matmul(abs(A), abs(solution))
        terms += matmul(abs(made_of), terms)
        terms += rounding(solution) * matmul(abs(A), matmul(abs(inverse), terms))
        solved = abs(matmul(A, solution) - b) <= tolerance(solution) * terms
        lengths, slack = row_lengths(A), 64 * max(A.shape) * epsilon(solution)
        error = xp.linalg.norm(matmul(made_of, A) - A, axis=1)
        spread = 1 + xp.linalg.norm(inverse * lengths)
        yield error <= slack * spread * lengths, "A was changed in place. Use replace(A=...)."
        yield solved, "the set is empty: the equations A @ x = b contradict each other."

    def project(self, x: Point) -> Point:
        return _onto(self.A, self._inverse, jnp.asarray(x, float), self.b)

    def _along(self, a: Point) -> tuple[Point, Flag]:
        """Return the part of `a` that lies along the set, and whether that is only rounding."""
        along = _onto(self.A, self._inverse, a, 0.0)
        cancelled = dot(
            jnp.linalg.norm(self.A, axis=1), abs(jnp.sum(a[:, None] * self._inverse, 0))
        )
        return along, norm(along) <= 4 * jnp.finfo(along.dtype).eps * cancelled

    def _constraints(self) -> Constraints:
        return Constraints(equations=((self.A, self.b),))

    def _support(self, a: Point) -> Scalar:
        return jnp.where(self._along(a)[1], dot(a, self.project(jnp.zeros_like(a))), jnp.inf)

    def _at_top(self, x: Point, a: Point) -> Found:
        return Found(self.project(x), unbounded=~self._along(a)[1])

    def _at_level(self, x: Point, a: Point, level: Scalar) -> Found:
        here, (along, flat) = self.project(x), self._along(a)
        step = (level - dot(a, here)) / jnp.where(flat, 1.0, dot(along, along))
        return Found(here + jnp.where(flat, 0.0, step) * along)


@jax.jit
def _onto(A: Any, inverse: Any, x: Point, b: Any) -> Point:
    inverse = _tied(A, jax.lax.stop_gradient(inverse))
    # The second pass removes the rounding of the first, which grows with the distance.
    for _ in range(2):
        x = x - jnp.sum(inverse * (jnp.sum(A * x, axis=1) - b), axis=1)
    return x


def _invert(matrix: Any) -> Any:
    """Return the map from a residual to the shortest correction. It skips redundant rows."""
    xp = library(matrix)
    matrix = xp.where(xp.isfinite(matrix), matrix, 0.0)
    rows = Polyhedron.of(Constraints(equations=((matrix, xp.zeros(len(matrix))),)), xp)
    # Seen from a point in general position, the most independent row is the most violated.
    working = search(rows, xp.sin(xp.arange(1.0, 1 + matrix.shape[1]) ** 2)).working
    picks = working.rows[:, None] == xp.arange(len(matrix))
    return matmul(working.inverse(), picks / row_lengths(matrix))


@jax.custom_jvp
def _tied(matrix: Any, inverse: Any) -> Any:
    """Return the stored inverse, with the derivative that it has as a function of `matrix`."""
    return inverse


@_tied.defjvp
@usual_modes()
def _tied_jvp(primals: tuple[Any, Any], tangents: tuple[Any, Any]) -> tuple[Any, Any]:
    inverse = jax.lax.stop_gradient(jnp.asarray(primals[1]))
    used, origin = jnp.any(inverse != 0, axis=0), jnp.zeros_like(inverse[:, 0])

    def invert(matrix: Any) -> Any:
        """Each column is the shortest solution for one unit residual."""
        column = jax.vmap(tied, (None, 0, None, None, None, 1), 1)
        units = jnp.diag(used).astype(inverse.dtype)
        return column(matrix * used[:, None], units, used, inverse, origin, inverse)

    return jax.jvp(invert, (jnp.asarray(primals[0]),), tangents[:1])
