"""The rows that an active-set method treats as equations, with a factorization that it updates.

The rows `N` are linearly independent, and `Q = T.T @ N` has orthonormal rows: a thin QR
factorization that stores the inverse of `R`. A row enters by Gram-Schmidt with reorthogonalization
(Daniel, Gragg, Kaufman and Stewart, 1976) and leaves by one Householder reflection, each in
`O(slots * dim)` operations.

Rounding is bounded entry by entry (Oettli and Prager, 1964), and reflections pivot on the largest
entry (Powell and Reid, 1969). So a variable's units do not make independent rows look dependent.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from uniclass_jax.core import Point, Scalar
from uniclass_jax.domains._arrays import epsilon, library, matmul, only

PerSlot = Float[Array, " slots"]


class Split(NamedTuple):
    """A vector as `weights @ N + rest`, where `N @ rest = 0`. What is only rounding is zero."""

    weights: PerSlot
    rest: Point
    square: Scalar
    """`rest @ rest`, which is 0 if the vector depends on the rows."""
    raw_weights: PerSlot
    """The weights with their rounding, which keeps the factorization consistent."""
    size: Point
    """The size of the terms that cancel in each entry of `rest`."""
    blur: Point
    """A bound on the rounding in each entry of `rest`."""


class WorkingSet(NamedTuple):
    """Equations `normals @ z = offsets`. An empty slot holds zeros."""

    rows: Int[Array, " slots"]
    """Each equation's number in the polyhedron, or -1."""
    normals: Float[Array, "slots dim"]
    offsets: PerSlot
    q: Float[Array, "slots dim"]
    t: Float[Array, "slots slots"]
    spanned: Bool[Array, " slots"]
    """The rows of `q` that are in use."""

    @classmethod
    def empty(cls, slots: int, like: Point) -> "WorkingSet":
        xp = library(like)
        wide, square = (xp.zeros((slots, n), like.dtype) for n in (like.size, slots))
        none = xp.full(slots, -1, np.int32)
        return cls(none, wide, xp.zeros(slots, like.dtype), wide, square, none >= 0)

    def split(self, v: Point) -> Split:
        """Take `v` apart, with one step of iterative refinement."""
        xp, eps, noise = library(v), float(np.finfo(v.dtype).eps), rounding(v)
        weights = matmul(self.t, matmul(self.q, v))
        residual = v - matmul(weights, self.normals)
        missed = matmul(self.q, residual)
        weights, rest = weights + matmul(self.t, missed), residual - matmul(missed, self.q)

        size = abs(v) + matmul(abs(weights), abs(self.normals))
        # Rounding in a large entry would swamp the small ones, so the last pass starts without it.
        rest = self.along(xp.where(abs(rest) <= eps * size, 0, rest))
        # Even an entry that should be zero in the factors holds `eps` of the others.
        blur = noise * (size + eps * xp.max(size))
        spread = matmul(abs(self.q), blur)
        blur += matmul(spread, abs(self.q))
        rest = xp.where(xp.all(abs(rest) <= blur), 0, rest)
        clear = abs(weights) > matmul(abs(self.t), spread)
        return Split(xp.where(clear, weights, 0), rest, matmul(rest, rest), weights, size, blur)

    def along(self, v: Point) -> Point:
        """Return the part of `v` that the rows do not see."""
        return v - matmul(matmul(self.q, v), self.q)

    def residual(self, z: Point) -> PerSlot:
        """Return how far `z` exceeds each equation."""
        return matmul(self.normals, z) - self.offsets

    def settle(self, z: Point) -> Point:
        """Return the point nearest to `z` that meets the equations."""
        return z - matmul(matmul(self.residual(z), self.t), self.q)

    def inverse(self) -> Float[Array, "dim slots"]:
        """Return the pseudo-inverse of `normals`."""
        return matmul(self.t, self.q).T

    def vacancy(self) -> Bool[Array, " slots"]:
        """Mark the slot that the next row takes."""
        return only(self.rows.argmin(), self.rows)

    def with_row(self, row: Array, normal: Point, offset: Scalar, split: Split) -> "WorkingSet":
        """Add an equation, given the split of its normal."""
        xp = library(normal)
        slot, axis = self.vacancy(), only(self.spanned.argmin(), self.spanned)
        length = xp.sqrt(split.square)
        return WorkingSet(
            xp.where(slot, row.astype(np.int32), self.rows),
            xp.where(slot[:, None], normal, self.normals),
            xp.where(slot, offset, self.offsets),
            xp.where(axis[:, None], split.rest / length, self.q),
            xp.where(axis, (xp.where(slot, 1, -split.raw_weights) / length)[:, None], self.t),
            self.spanned | axis,
        )

    def without(self, index: Array) -> "WorkingSet":
        """Remove the equation in a slot."""
        xp, freed = library(self.t), self.t[index]
        # Only this equation sees the direction `freed @ q`. Reflect that onto one row of `q`.
        pivot = abs(freed).argmax()
        freed, slot, axis = freed / freed[pivot], only(index, freed), only(pivot, freed)
        length = xp.sqrt(matmul(freed, freed))
        mirror = xp.where(axis, 1 + length, freed) / xp.sqrt(length * (1 + length))
        q = self.q - mirror[:, None] * matmul(mirror, self.q)
        t = self.t - matmul(self.t, mirror)[:, None] * mirror
        return WorkingSet(
            xp.where(slot, -1, self.rows),
            xp.where(slot[:, None], 0, self.normals),
            xp.where(slot, 0, self.offsets),
            xp.where(axis[:, None], 0, q),
            xp.where(slot[:, None] | axis, 0, t),
            self.spanned & ~axis,
        )


def rounding(v: Point) -> float:
    """Return the relative error to allow in a product with `v`, whose roundings add at random."""
    return 2 * v.size**0.5 * epsilon(v)
