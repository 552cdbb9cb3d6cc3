"""The probability simplex, and the L1 ball whose faces are simplices."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

from uniclass_jax.core import Number, Point, Scalar, as_count, number, static, usual_modes
from uniclass_jax.domains._base import Domain, Found
from uniclass_jax.domains._constraints import Constraints
from uniclass_jax.domains._search import search_level


class Simplex(Domain):
    """The non-negative points whose entries add up to 1."""

    dim: int = static()

    def prepare(self) -> None:
        self._set("dim", as_count("Simplex: dim", self.dim))

    def project(self, x: Point) -> Point:
        return _onto_face(jnp.asarray(x, float), True)

    @property
    def diameter(self) -> Scalar:
        return jnp.sqrt(2.0)

    def _constraints(self) -> Constraints:
        total = (np.ones((1, self.dim)), np.ones(1))
        return Constraints(np.zeros(self.dim), equations=(total,))

    def _support(self, a: Point) -> Scalar:
        return jnp.max(a)

    def _reach(self) -> Scalar:
        return jnp.ones(())

    def _at_top(self, x: Point, a: Point) -> Found:
        return Found(_onto_face(x, a == jnp.max(a)))

    def _at_level(self, x: Point, a: Point, level: Scalar) -> Found:
        # What all entries of `a` share moves nothing, and would only add rounding.
        shared = jnp.mean(a)
        return search_level(self, x, a - shared, level - shared)


class L1Ball(Domain):
    """The points whose absolute entries add up to at most `radius`."""

    dim: int = static()
    radius: Number = number(default=1.0, above=0)

    def prepare(self) -> None:
        self._set("dim", as_count("L1Ball: dim", self.dim))

    def project(self, x: Point) -> Point:
        x = jnp.asarray(x, float)
        surface = self.radius * jnp.sign(x) * _onto_face(abs(x) / self.radius, True)
        return jnp.where(jnp.sum(abs(x)) <= self.radius, x, surface)

    @property
    def diameter(self) -> Scalar:
        return jnp.asarray(2 * self.radius)

    def _constraints(self) -> Constraints:
        return Constraints(diamonds=((np.ones(self.dim), self.radius),))

    def _support(self, a: Point) -> Scalar:
        return self.radius * jnp.max(abs(a))

    def _reach(self) -> Scalar:
        return jnp.asarray(self.radius)

    def _at_top(self, x: Point, a: Point) -> Found:
        largest, signs = jnp.max(abs(a)), jnp.sign(a)
        face = self.radius * signs * _onto_face(signs * x / self.radius, abs(a) == largest)
        return Found(jnp.where(largest == 0, self.project(x), face))

    def _at_level(self, x: Point, a: Point, level: Scalar) -> Found:
        return search_level(self, x, a, level)


def _onto_face(x: Point, allowed: jax.Array | bool) -> Point:
    """Project onto the part of the simplex that is 0 outside the `allowed` entries."""
    # A shift changes nothing, and keeps the 1 from being rounded away beside large entries.
    largest = jax.lax.stop_gradient(jnp.max(jnp.where(allowed, x, -jnp.inf)))
    # An entry 1 or more below the largest gets no weight.
    return _onto_simplex(jnp.where(allowed, x - largest, -2.0))


@jax.custom_jvp
def _onto_simplex(x: Point) -> Point:
    return optax.projections.projection_simplex(x)


@_onto_simplex.defjvp
@usual_modes()  # optax's own rule fails under strict promotion
def _onto_simplex_jvp(primals: tuple[Point], tangents: tuple[Point]) -> tuple[Point, Point]:
    point = _onto_simplex(*primals)
    held = (point > 0).astype(point.dtype)
    return point, held * (tangents[0] - jnp.sum(held * tangents[0]) / jnp.sum(held))
