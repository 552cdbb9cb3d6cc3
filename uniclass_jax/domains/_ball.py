"""The Euclidean ball."""

from collections.abc import Iterator
from dataclasses import field

import jax
import jax.numpy as jnp
import numpy as np

from uniclass_jax.core import Condition, Flag, Number, Point, Scalar, Tree, dot, norm, number
from uniclass_jax.domains._base import Found
from uniclass_jax.domains._constraints import Constraints
from uniclass_jax.domains._layout import Sized, as_point


class Ball(Sized):
    """The points within `radius` of `center`, or else of the origin.

    The first argument is a dimension or a shape. `center` is a point, or one number for each entry.
    """

    radius: Number = number(default=1.0, above=0)
    center: Tree = field(default=None, kw_only=True)

    def prepare(self) -> None:
        super().prepare()
        if self.center is not None:
            center = as_point("Ball: center", self.center)
            if getattr(center, "shape", None) == ():
                center = center + np.zeros(self.dim)
            self._set("center", self.layout.unflatten(self.layout.flatten(center, "Ball: center")))

    def conditions(self) -> Iterator[Condition]:
        yield from super().conditions()
        for array in jax.tree.leaves(self.center):
            yield abs(array) < np.inf, "center must be finite."

    def _project(self, x: Point) -> Point:
        if self.center is None:
            return self._shrunk(x)
        away = from_center(self, x)
        # The way there and back would round a point that is inside.
        return jnp.where(
            dot(away, away) <= self.radius**2, x, plus_center(self, self._shrunk(away))
        )

    def _shrunk(self, x: Point) -> Point:
        square = dot(x, x)
        inside = square <= self.radius**2
        return x * jnp.where(inside, 1.0, self.radius * _inverse_root(square, inside))

    @property
    def diameter(self) -> Scalar:
        return jnp.asarray(2 * self.radius)

    def _constraints(self) -> Constraints:
        center = None if self.center is None else self.layout.flatten(self.center)
        return Constraints(balls=((np.ones(self.dim), self.radius, center),))

    def _support(self, a: Point) -> Scalar:
        return self.radius * norm(a) + self._at_center(a)

    def _reach(self) -> Scalar:
        return self.radius + norm(plus_center(self, jnp.zeros(self.dim)))

    def _at_center(self, a: Point) -> Number:
        return 0.0 if self.center is None else dot(a, self.layout.flatten(self.center))

    def _at_top(self, x: Point, a: Point) -> Found:
        square = dot(a, a)
        flat = square == 0
        top = plus_center(self, self.radius * _inverse_root(square, flat) * a)
        return Found(jnp.where(flat, self.project(x), top))

    def _at_level(self, x: Point, a: Point, level: Scalar) -> Found:
        x, level = from_center(self, x), level - self._at_center(a)
        square = dot(a, a)
        flat = square == 0
        inverse = _inverse_root(square, flat)
        height = jnp.where(flat, 0.0, level * inverse)
        height = jnp.where(abs(height) >= self.radius, jnp.sign(height) * self.radius, height)
        across = x - (dot(a, x) * inverse * inverse) * a
        # The plane cuts a smaller ball. Its squared radius is factored, to stay exact at a tangent.
        room = (self.radius - height) * (self.radius + height)
        point = (height * inverse) * a + shrink_into(room, dot(across, across)) * across
        return Found(plus_center(self, point))


def from_center(ball: Ball, x: Point) -> Point:
    """Return a vector as seen from the ball's centre."""
    return x if ball.center is None else x - jnp.asarray(ball.layout.flatten(ball.center), float)


def plus_center(ball: Ball, x: Point) -> Point:
    """Undo `from_center`."""
    return x if ball.center is None else x + jnp.asarray(ball.layout.flatten(ball.center), float)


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
