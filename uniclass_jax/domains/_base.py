"""What every feasible set offers."""

from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp

from uniclass_jax.core import Flag, Point, Scalar, Struct, dot, drop_shortcuts, norm, usual_modes
from uniclass_jax.domains._constraints import Constraints


class Found(NamedTuple):
    """A point picked by its value of `a @ z`. If that has no limit, `point` is only feasible."""

    point: Point
    converged: Flag | bool = True
    unbounded: Flag | bool = False


class Domain(Struct):
    """A closed convex set of vectors with `dim` entries."""

    if TYPE_CHECKING:

        @property
        def dim(self) -> int: ...

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        formulas = "_constraints", "_support", "_reach", "_at_top", "_at_level"
        drop_shortcuts(cls, Domain, ["project"], formulas)
        if "project" in vars(cls):  # users call it too, in whichever of JAX's modes they have set
            cls.project = usual_modes()(cls.project)  # type: ignore[method-assign]

    def project(self, x: Point) -> Point:
        """Return the point of the set nearest to `x`."""
        raise NotImplementedError

    @property
    def diameter(self) -> Scalar:
        """An upper bound on the distance between two points; infinite if none is known."""
        return jnp.asarray(jnp.inf)

    def contains(self, x: Point) -> Flag:
        """Tell whether `x` lies in the set, up to float32 rounding."""
        x = jnp.asarray(x, float)
        if x.shape != (self.dim,):
            raise ValueError(f"x has shape {x.shape}, but the domain has {self.dim} dimensions.")
        leeway = self._leeway(x)
        return (norm(self.project(x) - x) <= leeway) & jnp.isfinite(leeway)

    def _leeway(self, x: Point) -> Scalar:
        """Return how far outside the set `x` may lie by float32 rounding."""
        # A point near the origin carries the rounding of the larger numbers that it came from.
        return 1e-5 * jnp.maximum(norm(x), jnp.minimum(self._extent(), 1.0))

    def _constraints(self) -> Constraints | None:
        """Return the set as constraints, or `None` if only its projection is known."""
        return None

    def _extent(self) -> Scalar:
        """Return the rough size of the set, cheaply."""
        return self.diameter

    def _support(self, a: Point) -> Scalar:
        """Return an upper bound on `a @ z` over the set. It is exact for the built-in sets."""
        return dot(a, self.project(jnp.zeros_like(a))) + times(norm(a), self.diameter)

    def _reach(self) -> Scalar:
        """Return an upper bound on `‖z‖` over the set."""
        return norm(self.project(jnp.zeros(self.dim))) + self.diameter

    def _at_top(self, x: Point, a: Point) -> Found | None:
        """Return the point nearest to `x` among those with the largest `a @ z`, if known."""
        return None

    def _at_level(self, x: Point, a: Point, level: Scalar) -> Found | None:
        """Return the point nearest to `x` among those with `a @ z` nearest `level`, if known."""
        return None


def times(weight: Scalar, bound: Scalar) -> Scalar:
    """Multiply by a bound that may be infinite, where `0 * inf` is 0 and derivatives are finite."""
    endless = jnp.isinf(bound)
    product = weight * jnp.where(endless, 0.0, bound)
    return jnp.where(
        endless & (weight != 0), jnp.where(weight * bound > 0, 1, -1) * jnp.inf, product
    )


def span(widths: Point) -> Scalar:
    """Return the length of the diagonal of a box whose widths may be infinite."""
    endless = jnp.isinf(widths)
    return jnp.where(jnp.any(endless), jnp.inf, norm(jnp.where(endless, 0.0, widths)))
