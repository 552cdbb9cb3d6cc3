"""QR of rows that are banded, but for a few dense rows `D` and a border of dense columns.

    [ band      border ]           [ U   E ]
    [ D         border ]  =  Q  @  [ 0   S ],       U[i, j] = W[i, j] + F[i] @ D[:, j]  for j > i,
    [ diagonal         ]

where `W` is banded (Olver and Townsend 2013). One sweep over blocks of columns makes the band a
triangle. A second reflects `D` into that, and keeps each row's part beyond the band as a
combination `F[i]` of the rows of `D`. What both leave in the border gives `S`.

`F` is a part of `Q`, so each column is perturbed only by roundings of its own norm, as in a dense
QR. Woodbury's formula has no such bound where the band alone is nearly singular.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from uniclass_jax.core import Tree, taken
from uniclass_jax.lowering import lanewise, on_accelerator
from uniclass_jax.solvers._banded_plan import Plan


class Upper(NamedTuple):
    """The triangle `U`. The first axis counts the blocks, and the second a block's columns."""

    band: Array
    """A block's own triangle, and then `W` within reach of it."""
    fill: Array
    dense: Array
    """`D.T`."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class BandedFactor:
    """A triangle `R` with `R.T @ R = C.T @ C`, where `C` is `B / norms` in the plan's order."""

    plan: Plan = dataclasses.field(metadata={"static": True})
    upper: Upper
    border: Array
    corner: Array
    norms: Array

    def solve(self, b: Array) -> Array:
        """Solve `B.T @ B @ x = b`."""
        return self.solve_scaled(b / self.norms) / self.norms

    def solve_scaled(self, b: Array) -> Array:
        """Solve the same for `B / norms`."""
        return _solve(self, b)


def banded_qr(
    plan: Plan, entries: Array, dense: Array, diagonal: Array, norms: Array
) -> BandedFactor:
    """Factor the plan's `entries`, more `dense` rows, and a positive `diagonal`, all scaled."""
    columns, reach, rows, _, width, _ = plan.shape
    block = plan.shape.block(by_columns=not on_accelerator())
    count, entries = -(-columns // block), jnp.append(entries, 0)
    diagonal, last = jnp.split(taken(diagonal, plan.order), [columns])
    diagonal = jnp.pad(diagonal, (0, (count + 1) * block + reach - columns), constant_values=1)
    left = [jnp.diag(last), taken(entries, plan.slots(plan.corner, columns))]
    if rows:
        slots, ends = plan.steps(block)
        first, later = jnp.split(diagonal, [block + reach])
        later, moves = later.reshape(count, block), None
        if len(slots) > count:
            steps = np.arange(len(slots))
            later, moves = taken(later, np.searchsorted(ends, steps)), np.isin(steps, ends)
        top, rest = _in_turn(_band_sweep, first, taken(entries, slots), later, moves)
        top = taken(top, ends)
        left.append(rest.reshape(len(rest) * rest.shape[1], width))
    else:
        top = diagonal[: count * block].reshape(count, block, 1)
        top = top * jnp.eye(block, block + width, dtype=top.dtype)
    dense = jnp.concatenate(
        [taken(dense.T, plan.order), taken(entries, plan.slots(plan.dense).T)], 1
    )
    dense, beside = jnp.split(dense, [columns])
    fill = dense = jnp.pad(dense, [(0, count * block - columns), (0, 0)]).reshape(count, block, -1)
    if plan.shape.dense:
        top, fill, rest = _in_turn(_dense_sweep, top, dense, beside.T)
        left.append(rest)
    band, border = jnp.split(top, [block + reach], axis=2)
    corner = jnp.linalg.qr(jnp.concatenate(left), mode="r") if width else left[0]
    border = border.reshape(count * block, width)
    return BandedFactor(plan, Upper(band, fill, dense), border, corner, norms)


@dataclasses.dataclass(frozen=True)
class _Unpacked:
    function: Callable[..., Tree]

    def __call__(self, args: Tree) -> Tree:
        return self.function(*args)


def _in_turn(function: Callable[..., Tree], *args: Tree) -> Tree:
    """Call a function. A CPU takes a batch in turn, and makes one kernel of plain arithmetic."""
    return lanewise(_Unpacked(function), args, jax.eval_shape(function, *args), 1)


def _absorb(top: Array, rows: Array, by_columns: bool) -> tuple[Array, Array]:
    """Reflect rows into a trapezoid. Return that, and what is left of them beyond its triangle."""
    size = len(top)
    if not by_columns:
        both = jnp.linalg.qr(jnp.concatenate([top, rows]), mode="r")
        return both[:size], both[size:, size:]
    done = []
    for i in range(size):  # Householder's reflection. The pivot is positive, so nothing cancels
        row, column = top[i, i:], rows[:, :1]
        products = row[0] * row + jnp.sum(column * rows, axis=0)
        new = products / jnp.sqrt(products[0])
        rows = rows[:, 1:] - column * ((row + new)[1:] / (row[0] + new[0]))
        done.append(jnp.pad(new, (i, 0)))
    return jnp.stack(done), rows


def _band_sweep(first: Array, rows: Array, diagonal: Array, moves: Array | None) -> Tree:
    """Return each step's finished rows, and what it leaves in the border.

    It carries the triangle of a window of columns. A column enters that as its diagonal row.
    """
    window, block, width = len(first), diagonal.shape[1], rows.shape[2]
    entering = np.eye(block, width, window - block, dtype=bool)

    def step(top: Array, given: Tree) -> Tree:
        rows, diagonal, moves = given
        top, rest = _absorb(top, rows, block == 1)
        kept = [
            top[block:, block:window],
            jnp.zeros_like(top[block:, :block]),
            top[block:, window:],
        ]
        moved = jnp.concatenate([jnp.hstack(kept), jnp.where(entering, diagonal[:, None], 0)])
        return moved if moves is None else jnp.where(moves, moved, top), (top[:block], rest)

    top = first[:, None] * jnp.eye(window, width, dtype=first.dtype)
    return jax.lax.scan(step, top, (rows, diagonal, moves))[1]


def _dense_sweep(tops: Array, dense: Array, beside: Array) -> Tree:
    """Return the band with the dense rows reflected into it, `F`, and their rest in the border.

    It carries those rows as a part within reach, a part in the border, and a combination of `D`.
    """
    (_, block, count), width = dense.shape, tops.shape[2]
    reach = width - block - beside.shape[1]

    def step(rows: Array, given: Tree) -> Tree:
        top, dense = given
        near = jnp.pad(rows[:, :reach], [(0, 0), (0, block)])
        own = near[:, :block] + _product(rows[:, -count:], dense.T)
        rows = jnp.hstack([own, near[:, block:], rows[:, reach:]])
        top, rows = _absorb(jnp.pad(top, [(0, 0), (0, count)]), rows, block == 1)
        return rows, (top[:, :width], top[:, width:])

    first = jnp.hstack([jnp.pad(beside, [(0, 0), (reach, 0)]), jnp.eye(count, dtype=tops.dtype)])
    rows, (tops, fill) = jax.lax.scan(step, first, (tops, dense))
    return tops, fill, rows[:, reach:-count]


def _product(a: Array, b: Array) -> Array:
    return a @ b if b.shape[1] > 1 else (a @ b[:, 0])[:, None]


def _solve(factor: BandedFactor, b: Array) -> Array:
    plan, upper, border, corner = factor.plan, factor.upper, factor.border, factor.corner
    columns, blocks = plan.shape.columns, upper.band.shape[:2]
    b, last = jnp.split(taken(b, plan.order), [columns])
    y = _swept(_forward, upper, jnp.pad(b, (0, len(border) - columns)).reshape(blocks))
    if len(last):
        last = _in_turn(_both_ways, corner, last - y.ravel() @ border)
        y -= (border @ last).reshape(blocks)
    x = _swept(_backward, upper, y).ravel()[:columns]
    return taken(jnp.concatenate([x, last]), np.argsort(plan.order))


def _swept(sweep: Callable[[Upper, Array], Array], upper: Upper, b: Array) -> Array:
    is_diagonal = upper.band.shape[2] == 1 and not upper.fill.size
    return b / upper.band[:, 0] if is_diagonal else _in_turn(sweep, upper, b)


def _substitute(triangle: Array, b: Array, trans: str) -> Array:
    return b / triangle[0] if len(b) == 1 else solve_triangular(triangle, b, trans=trans)


def _both_ways(triangle: Array, b: Array) -> Array:
    return _substitute(triangle, _substitute(triangle, b, "T"), "N")


def _nothing_yet(upper: Upper) -> tuple[Array, Array]:
    """Return what a substitution carries: a vector within reach, and one for the dense rows."""
    return jnp.zeros_like(upper.band[0, 0, upper.band.shape[1] :]), jnp.zeros_like(upper.fill[0, 0])


def _forward(upper: Upper, b: Array) -> Array:
    """Solve `U.T @ y = b`."""
    block = b.shape[1]

    def step(sums: Tree, given: Tree) -> Tree:
        (band, fill, dense), b = given
        near, far = jnp.pad(sums[0], (0, block)), sums[1]
        y = _substitute(band[:, :block], b - near[:block] - dense @ far, "T")
        return (near[block:] + y @ band[:, block:], far + y @ fill), y

    return jax.lax.scan(step, _nothing_yet(upper), (upper, b))[1]


def _backward(upper: Upper, y: Array) -> Array:
    """Solve `U @ x = y`."""
    block = y.shape[1]

    def step(later: Tree, given: Tree) -> Tree:
        (near, far), ((band, fill, dense), y) = later, given
        x = _substitute(band[:, :block], y - band[:, block:] @ near - fill @ far, "N")
        return (jnp.concatenate([x, near])[: len(near)], far + x @ dense), x

    return jax.lax.scan(step, _nothing_yet(upper), (upper, y), reverse=True)[1]
