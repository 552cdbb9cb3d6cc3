"""What the active-set method answers: a checked projection with its derivatives, and emptiness.

The search has no derivative. With its working set `N @ z = c` held, the projection solves

    [I  N.T] [z]   [x]
    [N   0 ] [y] = [c]

and derivatives of any order are those of this linear system, which the search has factored.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from uniclass_jax.core import Flag, Point, Tree, is_traced
from uniclass_jax.domains._active_set import SOLVED, search
from uniclass_jax.domains._arrays import epsilon, library, matmul, repeat
from uniclass_jax.domains._constraints import Constraints
from uniclass_jax.domains._polyhedron import PerRow, Polyhedron
from uniclass_jax.domains._working_set import PerSlot, WorkingSet, rounding

# Rounding builds up in the factors. A search that fails starts again with new ones.
_ATTEMPTS = 3


class Nearest(NamedTuple):
    """A projection, and the rows that it lies on."""

    z: Point
    working: WorkingSet
    multipliers: PerSlot
    found: Flag


@jax.jit
def onto_polyhedron(limits: Constraints, x: Point) -> Point:
    """Return the point nearest to `x`; NaN if the polyhedron is empty or the search fails."""
    rows = Polyhedron.of(limits)
    end = nearest(*hidden((rows, x)))
    return with_derivatives(rows, x, end.working, end.z) * jnp.where(end.found, 1.0, jnp.nan)


def is_filled(limits: Constraints) -> Flag:
    """Tell whether a point meets the linear constraints. On known values this compiles nothing."""
    dim = (*limits.equations, *limits.inequalities)[0][0].shape[1]
    if is_traced(limits):
        return jnp.isfinite(onto_polyhedron(limits, jnp.zeros(dim))).all()
    origin: Any = np.zeros(dim)
    return nearest(Polyhedron.of(limits, np), origin).found


def shortest_point(
    normals: Float[Array, "rows dim"], room: PerRow, warm: Array, farthest: float, wanted: Flag
) -> tuple[Point, PerRow, Flag]:
    """Return the shortest `z` with `normals @ z <= room`, multipliers, and whether it was found.

    The normals have length 1, and the search starts with the rows marked `warm`. If there is no `z`
    within `farthest`, the multipliers prove that. None of this has a derivative.
    """
    rows = Polyhedron(jnp.asarray(normals), room, jnp.zeros(len(room), bool))
    end = search(rows, jnp.zeros_like(normals[0]), warm, farthest, wanted)
    return end.z, end.per_row(), end.status == SOLVED


def hidden(tree: Tree) -> Tree:
    """Hide values from differentiation, and from XLA, which is slow to fold large constants."""
    return jax.lax.optimization_barrier(jax.lax.stop_gradient(tree))


def nearest(rows: Polyhedron, x: Point) -> Nearest:
    """Project `x`, and check the answer against every row."""
    xp, slots = library(x), min(rows.b.size, x.size)

    def attempt(state: tuple[Nearest, Array]) -> tuple[Nearest, Array]:
        warm = xp.arange(len(rows.b)) == state[0].working.rows[:, None]
        end = search(rows, x, warm.any(axis=0))
        z = end.working.settle(end.z)
        # What new factors again put down to rounding is rounding.
        excused = xp.where((state[1] > 0) & (end.excused < np.inf), end.excused, 0)
        found = (end.status == SOLVED) & holds(rows._replace(b=rows.b + excused), x, z)
        return Nearest(rows.clip(z), end.working, end.multipliers, found), state[1] + 1

    none = Nearest(x, WorkingSet.empty(slots, x), xp.zeros(slots, x.dtype), xp.asarray(False))
    return repeat(lambda s: ~s[0].found & (s[1] < _ATTEMPTS), attempt, (none, xp.int32(0)))[0]


def holds(rows: Polyhedron, x: Point, z: Point) -> Flag:
    """Tell whether `z`, which came from `x`, meets every row to half the digits."""
    allowed = epsilon(z) ** 0.5 * abs(z) + rounding(z) ** 2 * abs(x)
    return (rows.apply(z) - rows.b <= allowed.sum()).all()


def with_derivatives(rows: Polyhedron, x: Point, working: WorkingSet, z: Point) -> Point:
    """Return `z` as the projection of `x` onto the working set, a function of `x` and the rows."""
    used = working.rows >= 0
    normals = jnp.where(used[:, None], jax.vmap(rows.normal)(working.rows), 0)
    offsets = jnp.where(used, rows.b[working.rows], 0)

    return tied(normals, offsets, used, working.inverse(), x, z)


def tied(normals: Array, offsets: Array, used: Array, inverse: Array, x: Point, z: Point) -> Point:
    """Return `z`, with the derivatives of the projection of `x` onto `normals @ z = offsets`.

    The rows that are not `used` are zero, and `inverse` is the pseudo-inverse of `normals`.
    """

    def system(unknown: Array) -> Array:
        z, y = jnp.split(unknown, [x.size])
        return jnp.append(z + matmul(y, normals), jnp.where(used, matmul(normals, z), y))

    def solve(_: object, sides: Array) -> Array:
        v, c = jnp.split(sides, [x.size])
        pull = matmul(inverse, matmul(normals, v) - c)
        return jnp.append(v - pull, jnp.where(used, matmul(pull, inverse), c))

    # These are zero, and carry the derivatives. So the system adds nothing to the value of `z`.
    dx, dn, dc = (part - jax.lax.stop_gradient(part) for part in (x, normals, offsets))
    y = matmul(jax.lax.stop_gradient(x) - z, inverse)
    sides = jnp.append(dx - matmul(y, dn), dc - matmul(dn, z))
    return z + jax.lax.custom_linear_solve(system, sides, solve, symmetric=True)[: x.size]
