"""Linear constraints as one list of rows, in which a bound takes no storage."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from uniclass_jax.core import Point
from uniclass_jax.domains._arrays import epsilon, library, matmul, only
from uniclass_jax.domains._constraints import Constraints

PerRow = Float[Array, " rows"]


class Polyhedron(NamedTuple):
    """The points with `A @ z <= b`, or with `[A @ z, -z, z] <= b` if `b` is that long.

    The rows of `A` have length 1 or 0. A row whose `b` is infinite is left out.
    """

    A: Float[Array, "general dim"]
    b: PerRow
    equal: Bool[Array, " rows"]
    """The rows that are equations. The opposite of each is a row too, which checks it."""

    @classmethod
    def of(cls, limits: Constraints, xp: Any = jnp) -> "Polyhedron":
        """Return the linear ones among `limits`. The arrays are those of the library `xp`."""
        pairs = [*limits.equations, *limits.inequalities]
        A, b = (xp.concatenate(part, dtype=float) for part in zip(*pairs, strict=True))
        # The set does not depend on its rows' lengths, so they need no derivative.
        lengths = row_lengths(jax.lax.stop_gradient(A) if xp is jnp else A)
        A, b = A / lengths[:, None], b / lengths
        equations = sum(len(b) for _, b in limits.equations)
        A, b = xp.vstack([A, -A[:equations]]), xp.concatenate([b, -b[:equations]])
        equal = xp.arange(len(b)) < equations
        if limits.lower is None and limits.upper is None:
            return cls(A, b, equal)
        lower = xp.full_like(A[0], -np.inf if limits.lower is None else limits.lower)
        upper = xp.full_like(A[0], np.inf if limits.upper is None else limits.upper)
        equal = xp.concatenate([equal, lower == upper, xp.zeros_like(upper, bool)])
        return cls(A, xp.concatenate([b, -lower, upper]), equal)

    @property
    def has_bounds(self) -> bool:
        return len(self.b) > len(self.A)

    def apply(self, z: Point) -> PerRow:
        """Return the left side of each row."""
        return library(z).concatenate([matmul(self.A, z), *([-z, z] * self.has_bounds)])

    def sizes(self, z: Point) -> PerRow:
        """Return the size of the terms that `apply` adds up."""
        return abs(self._replace(A=abs(self.A)).apply(abs(z)))

    def normal(self, row: Array) -> Point:
        """Return one row's coefficients."""
        xp, (general, dim) = library(self.A), self.A.shape
        stored = self.A[xp.minimum(row, general - 1)]
        if not self.has_bounds:
            return stored
        bound = only(row - general - dim, stored).astype(stored.dtype) - only(row - general, stored)
        return xp.where(row < general, stored, bound)

    def clip(self, z: Point) -> Point:
        """Return the nearest point within the bounds."""
        if not self.has_bounds:
            return z
        below, upper = self.b[len(self.A) :].reshape(2, -1)
        return library(z).clip(z, -below, upper)


def tolerance(like: Array) -> float:
    """Return by what share of their terms rows may contradict each other, as computed data do."""
    return epsilon(like) ** 0.75  # 50 roundings in float32, and 8,000 in float64


def row_lengths(A: Float[Array, "rows dim"]) -> PerRow:
    """Return the length of each row, or 1 for a row of zeros."""
    xp = library(A)
    squares = xp.sum(A**2, axis=1)
    return xp.sqrt(xp.where(squares == 0, 1.0, squares))
