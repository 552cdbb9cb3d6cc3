"""The geometry of the cone `s F(u / s) <= t`, where `F` sums a smooth function over the members.

Its dual cone is reached by three coordinates: a ratio `v`, and `lambda, sigma >= 0`.

    y = lambda * normal(v) - sigma * (0, 1, 0),    normal(v) = (-1, F(v) - v @ F'(v), F'(v))

Those stay smooth at the apex, where `u / s` has no value. They are what a solve shows as a cone's
multipliers, in the places of `(t, s, u)`.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from uniclass_jax.solvers._curves import derivatives, edges, heights, inside
from uniclass_jax.solvers._linalg import members, ratio, total
from uniclass_jax.solvers._matrices import (
    Matrix,
    less_multiples,
    mixed,
    row_scaled,
    rows_of,
    stacked,
)
from uniclass_jax.structure import Cones, Form


def parts(term: Cones, rows: Array) -> tuple[Array, Array, Array]:
    """Return what stands in the places of `t`, `s` and `u`. Each has an axis for the members."""
    grouped = members(rows, term.weight.shape[1])
    return grouped[:1], grouped[1:2], grouped[2:]


def joined(t: Array, s: Array, u: Array) -> Array:
    """The inverse of `parts`."""
    return jnp.concatenate([t, s, u]).reshape(1, -1, *u.shape[2:])


def summed(u: Array) -> Array:
    """Sum over each group's members."""
    return total(u)[None]


class Tangent(NamedTuple):
    """A cone's boundary along the ray `u = s v`."""

    term: Cones
    v: Array
    intercept: Array
    slope: Array
    curvature: Array

    @classmethod
    def at(cls, term: Cones, v: Array) -> "Tangent":
        v = inside(term, v)
        slope, curvature = derivatives(term, v)
        return cls(term, v, summed(heights(term, v) - v * slope), slope, curvature)

    @classmethod
    def of(cls, term: Cones, rows: Array, coordinates: Array, active: Array) -> "Tangent":
        """Return the tangent at a minimizer. Off the apex it moves with the point."""
        (_, s, u), (on_side, at_apex, _) = parts(term, rows), parts(term, active)
        own = on_side & ~at_apex & (s > 0)
        return cls.at(term, jnp.where(own, u / jnp.where(own, s, 1), parts(term, coordinates)[2]))

    def local(self, rows: Array) -> tuple[Array, Array, Array]:
        """Return how far a point is beyond the tangent plane, its `s`, and its `u - s v`."""
        t, s, u = parts(self.term, rows)
        return self.intercept * s + summed(self.slope * u) - t, s, u - s * self.v

    def spread(self, rows: Array, power: int = 1) -> tuple[Array, Array, Array]:
        """Return the sizes of those three, or their squares, from those of the rows."""
        t, s, u = parts(self.term, rows)
        intercept, slope, v = (abs(a) ** power for a in (self.intercept, self.slope, self.v))
        return intercept * s + summed(slope * u) + t, s, u + s * v

    def pulled(self, beyond: Array, s: Array, off: Array) -> Array:
        """Apply the transpose of `local`."""
        along = beyond * self.intercept + s - summed(self.v * off)
        return joined(-beyond, along, beyond * self.slope + off)

    def matrix(self) -> Matrix:
        """Return `local` of the form's matrix."""
        rows, groups = rows_of(self.term.form), self.v.shape[1]
        normal = jnp.concatenate([-jnp.ones_like(self.intercept), self.intercept, self.slope])
        s, u = rows[groups : 2 * groups], rows[2 * groups :]
        return stacked([mixed(rows, normal), s, less_multiples(u, self.v, s)])


def subgradient(term: Cones, coordinates: Array) -> Array:
    """Return `y`."""
    weight, lift, v = parts(term, coordinates)
    return Tangent.at(term, v).pulled(weight, -lift, 0 * v)


def nearest_coordinates(term: Cones, y: Array, near: Array) -> Array:
    """Return the coordinates of about `y`, by a Newton step from some that are `near`."""
    (t, s, u), old = parts(term, y), Tangent.at(term, parts(term, near)[2])
    weight = jnp.maximum(-t, 0)
    new = Tangent.at(term, old.v + ratio(u - weight * old.slope, weight * old.curvature))
    return joined(weight, jnp.maximum(weight * new.intercept - s, 0), new.v)


def is_outside(term: Cones, rows: Array, error: Array, near: Array, tol: Array) -> Array:
    """Tell for which groups no point within `error` is in the cone, as far as a few tries show."""
    (t, s, u), (t_error, s_error, u_error) = parts(term, rows), parts(term, error)
    tiny = float(jnp.finfo(u.dtype).tiny)
    scale = jnp.maximum(jnp.stack([s - s_error, s + s_error]), tiny**0.5)
    low, high = (u - u_error) / scale, (u + u_error) / scale
    tries = heights(term, jnp.stack([low, high, jnp.clip(near, low, high)]))
    least = scale * jnp.fmin(jnp.fmin(tries[0], tries[1]), tries[2])
    fits = (summed(part - tol * abs(part)) <= t + t_error + tiny**0.4 for part in least)
    return (s < -s_error) | ~jnp.logical_or(*fits)


def edge_forms(term: Cones) -> list[Form]:
    """Return the rows `<= 0` that keep `u / s` in the function's domain."""
    forms, groups = [], term.weight.shape[1]
    for sign, edge in edges(term):
        rows, (_, s, u) = rows_of(term.form), parts(term, term.form.offset)
        on = jnp.isfinite(edge) & (term.weight != 0)
        edge = jnp.where(on, edge, 0)
        matrix = less_multiples(rows[2 * groups :], edge, rows[groups : 2 * groups])
        scale = jnp.where(on, sign, 0.0).reshape(1, -1)
        offset = jnp.where(on, sign * (u - edge * s), -1).reshape(1, -1)
        forms.append(Form(row_scaled(matrix, scale[0]), jnp.ones_like(scale), offset))
    return forms
