"""The projection onto a polyhedron, by the dual active-set method of Goldfarb and Idnani (1983).

The point `z` nearest to `x` with `A @ z <= b`, and its multipliers `y >= 0`, satisfy

    z + y @ A = x,    A[i] @ z = b[i] wherever y[i] > 0.

The method keeps these true while it raises the multiplier of one violated row `a = w @ N + r`,
where `N` holds the working set and `N @ r = 0`. A rise of `s` moves `z` by `-s r` and the other
multipliers by `-s w`. It ends when the row is met and enters, or when a multiplier reaches 0 and
its row leaves. If neither can happen, then `r = 0` and `w <= 0`, which proves the polyhedron empty.

Equations and the rows of a warm start enter first, whatever the signs of their multipliers. Then
the inequalities among them whose multipliers are negative leave again.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool

from uniclass_jax.core import Flag, Point, Scalar
from uniclass_jax.domains._arrays import library, matmul, only, provided, repeat
from uniclass_jax.domains._polyhedron import PerRow, Polyhedron, tolerance
from uniclass_jax.domains._working_set import PerSlot, WorkingSet, rounding

RUNNING, SOLVED, EMPTY, SKIPPED = map(np.int32, range(4))
# A step inherits the error of the factors, so allow it several times a product's rounding.
_CANCELLED = 8


class Search(NamedTuple):
    """The method's state, and at the end its answer."""

    working: WorkingSet
    z: Point
    multipliers: PerSlot
    """With `raised`, those of `z`; or, if the polyhedron is empty, the weights that prove it."""
    entering: Array
    """The row on its way in, or -1."""
    raised: Scalar
    """Its multiplier."""
    pending: Bool[Array, " rows"]
    """Rows that enter before any other."""
    excused: PerRow
    """The violation to overlook in each row: infinite for those in the working set."""
    status: Array
    pivots: Array

    def per_row(self) -> PerRow:
        """Return the multiplier of each row of the polyhedron."""
        marks = library(self.z).arange(len(self.excused)) == self.working.rows[:, None]
        held = (marks * self.multipliers[:, None]).sum(axis=0)
        return held + self.raised * only(self.entering, held)


def search(
    rows: Polyhedron, x: Point, warm: Any = False, farthest: float = np.inf, wanted: Any = True
) -> Search:
    """Project `x`, starting with the rows marked `warm`. It has no derivative.

    The search stops once the distance is known to exceed `farthest`, or at once if not `wanted`.
    """
    xp, slots = library(x), min(rows.b.size, x.size)

    def going(s: Search) -> Flag:
        running = (s.status == RUNNING) & (s.pivots < most_pivots(rows))
        if farthest == np.inf:
            return running
        # Once no multiplier is negative, the distance only grows.
        grows = ~s.pending.any() & (s.multipliers >= 0).all()
        return running & ~(grows & (((s.z - x) ** 2).sum() > farthest**2))

    first = Search(
        working=WorkingSet.empty(slots, x),
        z=x,
        multipliers=xp.zeros(slots, x.dtype),
        entering=xp.int32(-1),
        raised=xp.zeros((), x.dtype),
        pending=rows.equal | warm,
        excused=xp.zeros_like(rows.b),
        status=xp.where(wanted, RUNNING, SKIPPED),
        pivots=xp.int32(0),
    )
    return repeat(going, lambda s: _pivot(rows, x, s), first)


def most_pivots(rows: Polyhedron) -> int:
    """Return when to give up. The worst case tested took three times its rows and columns."""
    return 20 * (rows.b.size + rows.A.shape[1])


def ratio_test(room: Array, rate: Array, closing: Array) -> tuple[Scalar, Array]:
    """Return how long until one of `closing` runs out of room, and which it is."""
    xp = library(room)
    lengths = xp.where(closing, xp.maximum(room, 0) / rate, np.inf)
    first = lengths.argmin()
    return lengths[first], first


def _pivot(rows: Polyhedron, x: Point, s: Search) -> Search:
    xp, working, noise = library(s.z), s.working, rounding(s.z)
    z = working.settle(s.z)
    excess = rows.apply(z) - rows.b
    violated = excess > noise * rows.sizes(z) + s.excused
    # A pending row that nearly repeats an earlier one is nearly met, so it comes last.
    priority = xp.where(violated & ~s.pending.any(), excess, xp.where(s.pending, abs(excess), -1))
    row = xp.where(s.entering < 0, priority.argmax(), s.entering).astype(np.int32)
    forced = s.pending[row]
    may_leave = (working.rows >= 0) & ~rows.equal[working.rows]
    signed = xp.where(may_leave, s.multipliers, 0)
    lowest = signed.argmin()
    releases = ~forced & (signed[lowest] < 0)
    tries = ~releases & ((s.entering >= 0) | (priority[row] >= 0))

    normal = rows.normal(row)
    split = working.split(normal)
    dependent = split.square == 0
    # A row inherits the residuals and the rounding of the rows that it is made of.
    gap = excess[row] - matmul(split.weights, working.residual(z))
    to_enter = xp.where(dependent, np.inf, xp.where(forced | (gap > 0), gap, 0) / split.square)
    to_leave, leaving = ratio_test(signed, split.weights, may_leave & (split.weights > 0) & ~forced)
    stuck = dependent & (to_leave == np.inf)
    allowed = xp.where(stuck, tolerance(z) * split.size + split.blur, noise * split.size)
    implied = (gap <= matmul(allowed, abs(z))) & (stuck | ((s.entering < 0) & ~forced))
    empty = tries & ~forced & stuck & ~implied
    moves = tries & ~stuck & ~implied
    enters = moves & (to_enter <= to_leave)
    leaves = moves & ~enters

    length = xp.where(moves, xp.minimum(to_enter, to_leave), 0)
    multipliers = s.multipliers - length * split.weights
    multipliers = xp.where(may_leave & tries & ~forced, xp.maximum(multipliers, 0), multipliers)
    this, moved = only(row, rows.b), z - length * split.rest
    s = Search(
        working,
        # Nothing of a far point may remain in an entry that cancels.
        xp.where(abs(moved) <= _CANCELLED * noise * abs(z), 0, moved),
        xp.where(empty, -split.weights, multipliers),
        xp.where(leaves | empty, row, -1),
        xp.where(empty, 1, xp.where(moves, s.raised + length, 0)),
        s.pending & ~this,
        xp.where(this & tries & implied & ~forced, 2 * abs(excess), s.excused),
        xp.where(empty, EMPTY, xp.where(tries | releases, RUNNING, SOLVED)),
        s.pivots + 1,
    )

    def enter(s: Search) -> Search:
        return s._replace(
            working=working.with_row(row, normal, rows.b[row], split),
            multipliers=xp.where(working.vacancy(), s.raised, s.multipliers),
            raised=xp.zeros_like(s.raised),
            excused=xp.where(this, np.inf, s.excused),
        )

    def leave(s: Search) -> Search:
        slot = xp.where(releases, lowest, leaving)
        fewer = working.without(slot)
        # A row with a negative multiplier may have pulled `z` far away, so start again from `x`.
        pull = matmul(fewer.residual(x), fewer.t)
        kept = xp.where(only(slot, signed), 0, s.multipliers)
        return s._replace(
            working=fewer,
            z=xp.where(releases, x - matmul(pull, fewer.q), s.z),
            multipliers=xp.where(releases, matmul(fewer.t, pull), kept),
            excused=xp.where(only(working.rows[slot], s.excused), 0, s.excused),
        )

    return provided(leaves | releases, leave, provided(enters, enter, s))
