"""The smooth function of one value that a term applies to each row, and its domain."""

import jax
import jax.numpy as jnp
from jax import Array

from uniclass_jax.structure import Cones, Curves


def edges(term: Curves | Cones) -> list[tuple[int, Array]]:
    """Return a sign and a number for each end of a function's domain: `sign * (u - edge) <= 0`."""
    ends = zip((-1, 1), term.function.domain(term.numbers), strict=True)
    return [(sign, edge + 0 * term.weight) for sign, edge in ends if edge is not None]


def inside(term: Curves | Cones, u: Array) -> Array:
    """Return `u`, moved just inside the function's domain if it is not."""
    info = jnp.finfo(u.dtype)
    for sign, edge in edges(term):
        margin = jnp.where(jnp.isinf(edge), 0, 2 * info.eps * abs(edge) + info.tiny**0.45)
        u = jnp.where(sign * (edge - u) < margin, edge - sign * margin, u)
    return u


def derivatives(term: Curves | Cones, u: Array) -> tuple[Array, Array]:
    """Return the first and the second derivative of each row's function."""

    def slope(u: Array) -> Array:
        return jax.jvp(lambda u: term.function(u, term.numbers), (u,), (jnp.ones_like(u),))[1]

    both = jax.jvp(slope, (inside(term, u),), (jnp.ones_like(u),))
    first, second = (jnp.where(term.weight != 0, term.weight * d, 0) for d in both)
    return first, jnp.maximum(second, 0)


def heights(term: Curves | Cones, u: Array) -> Array:
    """Return each row's weighted value."""
    parts = term.weight * term.function(inside(term, u), term.numbers)
    return jnp.where(term.weight != 0, parts, 0)


def moved_inside(term: Curves | Cones, u: Array, margin: Array) -> Array:
    """Return `u`, moved to at least `margin` from each edge where there is that much room."""
    sides = [
        (sign, jnp.where(term.weight != 0, edge, sign * jnp.inf)) for sign, edge in edges(term)
    ]
    if len(sides) == 2:
        margin = jnp.minimum(margin, (sides[1][1] - sides[0][1]) / 4)
    for sign, end in sides:
        u = jnp.where(sign * (end - u) < margin, end - sign * margin, u)
    return u
