"""The Euclidean ball."""

import jax.numpy as jnp
import numpy as np

from uniclass_jax.core import Flag, Number, Point, Scalar, as_count, dot, norm, number, static
from uniclass_jax.domains._base import Domain, Found
from uniclass_jax.domains._constraints import Constraints


class Ball(Domain):
    """The points within `radius` of the origin."""

    dim: int = static()
    radius: Number = number(default=1.0, above=0)

    def prepare(self) -> None:
        self._set("dim", as_count("Ball: dim", self.dim))

    def project(self, x: Point) -> Point:
        x = jnp.asarray(x, float)
        square = dot(x, x)
        inside = square <= self.radius**2
        return x * jnp.where(inside, 1.0, self.radius * _inverse_root(square, inside))

    @property
    def diameter(self) -> Scalar:
        return jnp.asarray(2 * self.radius)

    def _constraints(self) -> Constraints:
        return Constraints(balls=((np.ones(self.dim), self.radius, None),))

    def _support(self, a: Point) -> Scalar:
        return self.radius * norm(a)

    def _reach(self) -> Scalar:
        return jnp.asarray(self.radius)

    def _at_top(self, x: Point, a: Point) -> Found:
        square = dot(a, a)
        flat = square == 0
        return Found(
            jnp.where(flat, self.project(x), self.radius * _inverse_root(square, flat) * a)
        )

    def _at_level(self, x: Point, a: Point, level: Scalar) -> Found:
        square = dot(a, a)
        flat = square == 0
        inverse = _inverse_root(square, flat)
        height = jnp.where(flat, 0.0, level * inverse)
        height = jnp.where(abs(height) >= self.radius, jnp.sign(height) * self.radius, height)
        across = x - (dot(a, x) * inverse * inverse) * a
        # The plane cuts a smaller ball. Its squared radius is factored, to stay exact at a tangent.
        room = (self.radius - height) * (self.radius + height)
        return Found((height * inverse) * a + shrink_into(room, dot(across, across)) * across)


def shrink_into(room: Scalar, square: Scalar) -> Scalar:
    """Return the factor, at most 1, that brings a squared length down to `room`."""
    none, fits = room <= 0, square <= room
    ratio = jnp.where(none | fits, 1.0, room) / jnp.where(none | fits, 1.0, square)
    return jnp.where(none, 0.0, jnp.sqrt(ratio))


def _inverse_root(square: Scalar, unused: Flag) -> Scalar:
    # Keep 0 away from the square root, which has no derivative there. Unlike 1 / sqrt, this form
    # turns a square that overflowed into NaN and not into a plausible 0.
    square = jnp.where(unused, 1.0, square)
    return jnp.sqrt(square) / square
