"""The point of a polytope nearest to `x` at a level of `a @ z`, or at its top.

By duality that is `project(x + s a)` for some `s`. This goes on from the projection of `x`, along
the broken line that `s` draws. With `a = w @ N + r`, a rise of `s` moves `z` by `s r` and the
multipliers by `s w`, until a row enters or leaves, or the level is reached.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from uniclass_jax.core import Point, Scalar, dot
from uniclass_jax.domains._active_set import most_pivots, ratio_test
from uniclass_jax.domains._arrays import only, provided
from uniclass_jax.domains._base import Found
from uniclass_jax.domains._constraints import Constraints
from uniclass_jax.domains._polyhedron import PerRow, Polyhedron, row_lengths
from uniclass_jax.domains._projection import hidden, holds, nearest, with_derivatives
from uniclass_jax.domains._working_set import PerSlot, WorkingSet, rounding

_RUNNING, _ARRIVED, _UNBOUNDED = range(3)


class _Path(NamedTuple):
    working: WorkingSet
    z: Point
    multipliers: PerSlot
    passed: Bool[Array, " rows"]
    """Rows that depend on the working set, so that only rounding moves `z` toward them."""
    status: Array
    pivots: Array


@jax.jit
def climb(A: Float[Array, "rows dim"], b: PerRow, x: Point, a: Point, level: Scalar) -> Found:
    """Return the point nearest to `x` among those with `a @ z` nearest `level`, even infinite."""
    # The last row is the level's. It bounds nothing until the way to it is known.
    walls = Polyhedron.of(Constraints(inequalities=((A, b), (0 * a[None], jnp.full(1, jnp.inf)))))
    start = nearest(*hidden((walls, x)))
    sign = jnp.where(dot(a, start.z) <= level, 1.0, -1.0)
    # Any multiple of `a` serves, and a unit one cannot overflow.
    sign /= jax.lax.stop_gradient(row_lengths(a[None])[0])
    height = jnp.where(jnp.isinf(level), 0.0, level) * sign
    height = jnp.where(jnp.isinf(level), jnp.inf, height)
    rows = walls._replace(A=walls.A.at[-1].set(sign * a), b=walls.b.at[-1].set(height))

    fixed, origin = hidden((rows, x))
    status = jnp.where(start.found, _RUNNING, _ARRIVED).astype(jnp.int32)
    first = _Path(start.working, start.z, start.multipliers, rows.equal, status, jnp.int32(0))
    end = jax.lax.while_loop(
        lambda path: (path.status == _RUNNING) & (path.pivots < most_pivots(rows)),
        lambda path: _to_next_corner(fixed, path),
        first,
    )
    z = end.working.settle(end.z)
    arrived = (end.status == _ARRIVED) & holds(hidden(walls), origin, z)
    working, z = jax.tree.map(
        lambda new, old: jnp.where(arrived, new, old), (end.working, z), (start.working, start.z)
    )
    point = with_derivatives(rows, x, working, z) * jnp.where(start.found, 1.0, jnp.nan)
    unbounded = end.status == _UNBOUNDED
    return Found(point, arrived | unbounded | ~start.found, unbounded)


def _to_next_corner(rows: Polyhedron, path: _Path) -> _Path:
    """Move along the last row's normal, until that row enters or the working set holds `z`."""
    working, z, last = path.working, path.working.settle(path.z), len(rows.b) - 1
    way = working.split(rows.A[last])
    rates = rows.apply(way.rest)
    closing = ~path.passed & (rates > rounding(z) * rows.sizes(way.rest))
    closing &= ~jnp.any(jnp.arange(last + 1) == working.rows[:, None], axis=0)
    to_enter, row = ratio_test(rows.b - rows.apply(z), rates, closing)
    to_leave, slot = ratio_test(path.multipliers, -way.weights, way.weights < 0)
    length = jnp.minimum(to_enter, to_leave)
    ends = jnp.isinf(length)

    normal = rows.normal(row)
    split = working.split(normal)
    blocked = ~ends & (to_enter <= to_leave)
    enters, leaves = blocked & (split.square > 0), ~ends & ~blocked
    length = jnp.where(enters | leaves, length, 0)
    working = provided(enters, lambda w: w.with_row(row, normal, rows.b[row], split), working)
    status = jnp.where(enters & (row == last), _ARRIVED, _RUNNING)
    status = jnp.where(ends, jnp.where(way.square > 0, _UNBOUNDED, _ARRIVED), status)
    return _Path(
        provided(leaves, lambda w: w.without(slot), working),
        z + length * way.rest,
        jnp.where(leaves & only(slot, way.weights), 0, path.multipliers + length * way.weights),
        ~leaves & (path.passed | (blocked & only(row, rates))),
        status.astype(jnp.int32),
        path.pivots + 1,
    )
