"""What the other packages may ask of a set, beyond the methods that users rely on."""

from uniclass_jax.core import Point, Scalar
from uniclass_jax.domains._base import Domain, Found
from uniclass_jax.domains._constraints import Constraints


def constraints(domain: Domain) -> Constraints | None:
    """Return the set as constraints, or `None` if only its projection is known."""
    return domain._constraints()


def support(domain: Domain, a: Point) -> Scalar:
    """Return an upper bound on `a @ z` over the set. It is exact for the built-in sets."""
    return domain._support(a)


def reach(domain: Domain) -> Scalar:
    """Return an upper bound on `‖z‖` over the set."""
    return domain._reach()


def at_top(domain: Domain, x: Point, a: Point) -> Found | None:
    """Return the point nearest to `x` among those with the largest `a @ z`, if known."""
    return domain._at_top(x, a)


def at_level(domain: Domain, x: Point, a: Point, level: Scalar) -> Found | None:
    """Return the point nearest to `x` among those with `a @ z` nearest `level`, if known."""
    return domain._at_level(x, a, level)
