"""The solutions of linear inequalities."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np

from uniclass_jax.core import (
    Condition,
    Number,
    Point,
    Scalar,
    as_count,
    as_floats,
    dot,
    norm,
    number,
)
from uniclass_jax.domains._affine import Rows
from uniclass_jax.domains._base import Domain, Found, span
from uniclass_jax.domains._climb import climb
from uniclass_jax.domains._constraints import Constraints
from uniclass_jax.domains._projection import is_filled, onto_polyhedron


class Polytope(Rows):
    """The points with `A @ x <= b`. It may be unbounded, and two rows may form an equation.

    The projection is exact up to rounding. Should its search ever fail, it returns NaN.
    """

    def conditions(self) -> Iterator[Condition]:
        yield from super().conditions()
        filled = is_filled(self._constraints())
        yield filled, "the polytope is empty: no point satisfies every row of A @ x <= b."

    def project(self, x: Point) -> Point:
        return onto_polyhedron(self._constraints(), jnp.asarray(x, float))

    @property
    def diameter(self) -> Scalar:
        """The diagonal of the smallest box around the polytope."""
        axes = jnp.eye(self.dim)
        return span(jax.vmap(self._support)(jnp.vstack([axes, -axes])).reshape(2, -1).sum(axis=0))

    def _constraints(self) -> Constraints:
        return Constraints(inequalities=((self.A, self.b),))

    def _extent(self) -> Scalar:
        lengths = jax.vmap(norm)(self.A)
        furthest = jnp.max(abs(self.b) / jnp.where(lengths > 0, lengths, jnp.inf))
        return jnp.where(furthest > 0, furthest, jnp.inf)  # a cone has no size

    def _support(self, a: Point) -> Scalar:
        top = self._at_top(jnp.zeros_like(a), a)
        return jnp.where(top.converged & ~jnp.asarray(top.unbounded), dot(a, top.point), jnp.inf)

    def _at_top(self, x: Point, a: Point) -> Found:
        return self._at_level(x, a, jnp.full((), jnp.inf, float))

    def _at_level(self, x: Point, a: Point, level: Scalar) -> Found:
        return climb(self.A, self.b, x, a, level)


class HalfSpace(Domain):
    """The points with `normal @ x <= offset`."""

    normal: Point
    offset: Number = number()

    def prepare(self) -> None:
        self._set("normal", as_floats("HalfSpace: normal", self.normal, 1))
        as_count("HalfSpace: the length of normal", self.dim)

    def conditions(self) -> Iterator[Condition]:
        yield from super().conditions()
        yield abs(self.normal) < np.inf, "normal must be finite."
        yield (self.normal != 0).any(), "normal is zero. For the whole space, use Reals."

    @property
    def dim(self) -> int:
        return self.normal.shape[-1]

    def project(self, x: Point) -> Point:
        x = jnp.asarray(x, float)
        excess = dot(self.normal, x) - self.offset
        return x - jnp.where(excess <= 0, 0.0, excess) / dot(self.normal, self.normal) * self.normal

    def _constraints(self) -> Constraints:
        return Constraints(inequalities=((self.normal[None], jnp.reshape(self.offset, 1)),))

    def _split(self, a: Point) -> tuple[Scalar, Point, jax.Array]:
        """Return `a` as a multiple of the normal plus a rest, and whether the rest is rounding."""
        square = dot(self.normal, self.normal)
        weight = dot(a, self.normal) / square
        rest = a - weight * self.normal
        rest -= dot(rest, self.normal) / square * self.normal
        return weight, rest, norm(rest) <= 4 * jnp.finfo(rest.dtype).eps * norm(a)

    def _onto_boundary(self, x: Point) -> Point:
        excess = dot(self.normal, x) - self.offset
        return x - excess / dot(self.normal, self.normal) * self.normal

    def _support(self, a: Point) -> Scalar:
        weight, _, parallel = self._split(a)
        return jnp.where(parallel & (weight >= 0), weight * self.offset, jnp.inf)

    def _at_top(self, x: Point, a: Point) -> Found:
        weight, _, parallel = self._split(a)
        point = jnp.where(weight > 0, self._onto_boundary(x), self.project(x))
        return Found(point, unbounded=~parallel | (weight < 0))

    def _at_level(self, x: Point, a: Point, level: Scalar) -> Found:
        def slide(z: Point, direction: Point, stuck: jax.Array) -> Point:
            step = (level - dot(a, z)) / jnp.where(stuck, 1.0, dot(direction, direction))
            return z + jnp.where(stuck, 0.0, step) * direction

        _, rest, parallel = self._split(a)
        free = slide(x, a, dot(a, a) == 0)
        held = slide(self._onto_boundary(x), rest, parallel)
        return Found(jnp.where(dot(self.normal, free) <= self.offset, free, held))
