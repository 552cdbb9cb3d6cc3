"""Sets that bound each entry on its own: the box, the orthant and the whole space."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from uniclass_jax.core import (
    Condition,
    Point,
    Scalar,
    as_count,
    as_floats,
    dot,
    is_traced,
    number,
    static,
)
from uniclass_jax.domains._base import Domain, Found, span, times
from uniclass_jax.domains._constraints import Constraints
from uniclass_jax.domains._search import search_level


class Entrywise(Domain):
    """A set `lower <= x <= upper`, whose bounds may be infinite."""

    if TYPE_CHECKING:

        @property
        def lower(self) -> Any: ...

        @property
        def upper(self) -> Any: ...

    def project(self, x: Point) -> Point:
        # clip would halve the derivative on the boundary.
        x, lower, upper = jnp.asarray(x, float), self.lower, self.upper
        return jnp.where((x < lower) | (lower == upper), lower, jnp.where(x > upper, upper, x))

    @property
    def diameter(self) -> Scalar:
        return span(self.upper - self.lower)

    def _constraints(self) -> Constraints:
        return Constraints(self.lower, self.upper)

    def _support(self, a: Point) -> Scalar:
        return jnp.sum(times(a, jnp.where(a > 0, self.upper, self.lower)))

    def _reach(self) -> Scalar:
        return span(jnp.maximum(-self.lower, self.upper))

    def _at_top(self, x: Point, a: Point) -> Found | None:
        here = self.project(x)
        corner = jnp.where(a > 0, self.upper, jnp.where(a < 0, self.lower, here))
        endless = jnp.isinf(corner)
        return Found(jnp.where(endless, here, corner), unbounded=jnp.any(endless))

    def _at_level(self, x: Point, a: Point, level: Scalar) -> Found | None:
        return search_level(self, x, a, level)


class _Bounds(Entrywise):
    """A box that needs no checks."""

    lower: Any
    upper: Any


@jax.jit
def onto_slice(lower: Point, upper: Point, a: Point, level: Scalar, x: Point) -> Point:
    """Project onto the points of a box with `a @ z = level`. If the search fails, return NaN."""

    def project(x: Point) -> Point:
        found = search_level(_Bounds(lower, upper), x, a, level)
        return found.point * jnp.where(found.converged, 1, jnp.nan)

    once = project(x)
    # A second pass removes the rounding of the first, which grows with the distance.
    return once + jax.lax.stop_gradient(project(jax.lax.stop_gradient(once)) - once)


class Box(Entrywise):
    """The points with `lower <= x <= upper`, entry by entry.

    One of the bounds may be a single number. Bounds may be infinite. With `total`, the entries
    must also add up to it: `Box(0, np.full(200, 0.05), total=1)` holds capped weights.
    """

    lower: Any
    upper: Any
    total: Any = number(default=None)

    def prepare(self) -> None:
        lower, upper = _bound("lower", self.lower), _bound("upper", self.upper)
        shapes = {lower.shape, upper.shape} - {()}
        if not shapes:
            raise ValueError(
                "Box: lower or upper must be a vector, to give the dimension. "
                "For a cube, write Box(-1, np.ones(dim))."
            )
        if len(shapes) > 1:
            raise ValueError(f"Box: lower has {lower.size} entries, but upper has {upper.size}.")
        (shape,) = shapes
        as_count("Box: the number of entries", shape[0])
        self._set("lower", lower + np.zeros(shape))
        self._set("upper", upper + np.zeros(shape))

    def conditions(self) -> Iterator[Condition]:
        for name, bound in (("lower", self.lower), ("upper", self.upper)):
            yield bound == bound, f"{name} holds NaN. For no bound, use an infinite one."
        filled = (self.lower <= self.upper) & (self.lower < np.inf) & (self.upper > -np.inf)
        i = "i" if is_traced(filled) else np.argmin(np.asarray(filled))
        yield filled, f"the box is empty: no number lies from lower[{i}] up to upper[{i}]."
        yield from super().conditions()
        if self.total is not None:
            # Caps such as 200 times 0.005 add up to the total only to rounding.
            slack, empty = 1e-6 * abs(self.total), "the box is empty:"
            yield self.lower.sum() <= self.total + slack, f"{empty} lower adds up to over total."
            yield self.upper.sum() >= self.total - slack, f"{empty} upper adds up to under total."

    @property
    def dim(self) -> int:
        return self.lower.shape[-1]

    def project(self, x: Point) -> Point:
        if self.total is None:
            return super().project(x)
        numbers = (self.lower, self.upper, np.ones(self.dim), self.total, x)
        return onto_slice(*(jnp.asarray(a, float) for a in numbers))

    @property
    def diameter(self) -> Scalar:
        if self.total is None:
            return super().diameter
        return jnp.minimum(super().diameter, 2**0.5 * self._spare())

    def _spare(self) -> Scalar:
        """The set lies in a simplex of this size, at the box's lowest or highest corner."""
        spare = jnp.minimum(self.total - jnp.sum(self.lower), jnp.sum(self.upper) - self.total)
        return jnp.maximum(spare, 0)

    def _constraints(self) -> Constraints:
        if self.total is None:
            return super()._constraints()
        total = (np.ones((1, self.dim)), self.total * np.ones(1))
        return Constraints(self.lower, self.upper, (total,))

    def _support(self, a: Point) -> Scalar:
        if self.total is None:
            return super()._support(a)
        # By duality, with the total's multiplier at one of the entries of `a`.
        bounds = jax.vmap(lambda price: Entrywise._support(self, a - price) + price * self.total)
        return jnp.min(bounds(a))

    def _reach(self) -> Scalar:
        whole = super()._reach()
        return whole if self.total is None else jnp.minimum(whole, Domain._reach(self))

    def _at_top(self, x: Point, a: Point) -> Found | None:
        return super()._at_top(x, a) if self.total is None else None

    def _at_level(self, x: Point, a: Point, level: Scalar) -> Found | None:
        return super()._at_level(x, a, level) if self.total is None else None


class Orthant(Entrywise):
    """The points with no negative entry."""

    dim: int = static()

    def prepare(self) -> None:
        self._set("dim", as_count("Orthant: dim", self.dim))

    def _constraints(self) -> Constraints:
        return Constraints(lower=np.zeros(self.dim))

    @property
    def lower(self) -> Point:
        return jnp.zeros(self.dim)

    @property
    def upper(self) -> Point:
        return jnp.full(self.dim, jnp.inf)


class Reals(Entrywise):
    """The whole space."""

    dim: int = static()

    def prepare(self) -> None:
        self._set("dim", as_count("Reals: dim", self.dim))

    @property
    def lower(self) -> Point:
        return jnp.full(self.dim, -jnp.inf)

    @property
    def upper(self) -> Point:
        return jnp.full(self.dim, jnp.inf)

    def project(self, x: Point) -> Point:
        return jnp.asarray(x, float)

    def _constraints(self) -> Constraints:
        return Constraints()

    def _at_level(self, x: Point, a: Point, level: Scalar) -> Found:
        square = dot(a, a)
        step = (level - dot(a, x)) / jnp.where(square == 0, 1.0, square)
        return Found(x + jnp.where(square == 0, 0.0, step) * a)


def is_entrywise(domain: Domain) -> bool:
    """Tell whether a set bounds each entry on its own."""
    return isinstance(domain, Entrywise) and getattr(domain, "total", None) is None


def _bound(name: str, value: Any) -> Any:
    if value is None:
        raise TypeError(f"Box: {name} is None. For no bound, use an infinite one.")
    single = not isinstance(value, list | tuple) and np.ndim(value) == 0
    return as_floats(f"Box: {name}", value, 0 if single else 1)
