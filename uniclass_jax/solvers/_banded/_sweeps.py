"""The two sweeps of reflections, by plain loops over columns or by LAPACK on blocks of them."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from uniclass_jax.core import Tree, taken
from uniclass_jax.lowering import LEAST_FOR_A_SUM, lanewise
from uniclass_jax.solvers._banded._plan import Plan

# These are the fastest of those measured, for reaches from 1 to 100. The reflections of a window of
# up to this many columns are written out.
_WRITTEN_OUT = 6
# A wider window moves this many columns at a time, so that each reflection takes in more rows.
_STRIDE = 8
# Its reflections run in up to this many loops, each without the columns that are done.
_LOOPS = 3


@dataclasses.dataclass(frozen=True)
class _Unpacked:
    function: Callable[..., Tree]
    settings: tuple[tuple[str, Any], ...]

    def __call__(self, args: Tree) -> Tree:
        return self.function(*args, **dict(self.settings))


def in_turn(function: Callable[..., Tree], *args: Tree, **settings: Any) -> Tree:
    """Call a function. A CPU takes a batch in turn, and makes one kernel of plain arithmetic."""
    call = _Unpacked(function, tuple(settings.items()))
    return lanewise(call, args, jax.eval_shape(call, args), 1)


def band_triangle(plan: Plan, entries: Array, diagonal: Array, block: int) -> tuple[Array, Array]:
    """Return the triangle of the band and the diagonal, in blocks, and their rest in the border."""
    columns, reach, rows, _, width, _ = plan.shape
    stride = _STRIDE if block == 1 and reach >= _WRITTEN_OUT else block
    count, window = -(-columns // stride), stride + reach
    diagonal = jnp.pad(diagonal, (0, count * stride + window - columns), constant_values=1)
    if not rows:
        top = diagonal[:-stride].reshape(count, stride, 1)
        return top * np.eye(stride, stride + width, dtype=bool), jnp.zeros((0, width), top.dtype)
    slots, ends = plan.steps(stride)
    first, later, moves = diagonal[:window], diagonal[window:].reshape(count, stride), None
    if len(slots) > count:
        steps = np.arange(len(slots))
        later, moves = taken(later, np.searchsorted(ends, steps)), np.isin(steps, ends)
    top, rest = in_turn(
        _band_sweep, first, taken(entries, slots), later, moves, by_columns=block == 1
    )
    top = taken(top, ends)
    if stride != block:
        own = [
            jnp.hstack([top[:, i, i : i + reach + 1], top[:, i, window:]]) for i in range(stride)
        ]
        top = jnp.stack(own, 1).reshape(count * stride, 1, -1)[:columns]
    return top, rest.reshape(len(rest) * rest.shape[1], width)


def _band_sweep(first: Array, rows: Array, diagonal: Array, moves: Any, by_columns: bool) -> Tree:
    """Return each step's finished rows, and what it leaves in the border.

    It carries the triangle of a window of columns. A column enters that as its diagonal row.
    """
    window, block, width = len(first), diagonal.shape[1], rows.shape[2]
    absorb = _absorb_by_columns if by_columns else _absorb_at_once
    entering = np.eye(block, width, window - block, dtype=bool)

    def step(top: Array, given: Tree) -> Tree:
        rows, diagonal, moves = given
        top, rest = absorb(top, rows)
        kept = [
            top[block:, block:window],
            jnp.zeros_like(top[block:, :block]),
            top[block:, window:],
        ]
        moved = jnp.concatenate([jnp.hstack(kept), jnp.where(entering, diagonal[:, None], 0)])
        return moved if moves is None else jnp.where(moves, moved, top), (top[:block], rest)

    top = first[:, None] * jnp.eye(window, width, dtype=first.dtype)
    return jax.lax.scan(step, top, (rows, diagonal, moves))[1]


def dense_sweep(tops: Array, dense: Array, beside: Array) -> Tree:
    """Return the band with the dense rows reflected into it, `F`, and their rest in the border.

    It carries those rows as a part within reach, a part in the border, and a combination of `D`.
    """
    (_, block, count), width = dense.shape, tops.shape[2]
    reach = width - block - beside.shape[1]
    absorb = _absorb_by_columns if block == 1 else _absorb_at_once

    def step(rows: Array, given: Tree) -> Tree:
        top, dense = given
        near = jnp.pad(rows[:, :reach], [(0, 0), (0, block)])
        mixed = (rows[:, -count:] @ dense[0])[:, None] if block == 1 else rows[:, -count:] @ dense.T
        rows = jnp.hstack([near[:, :block] + mixed, near[:, block:], rows[:, reach:]])
        top, rows = absorb(jnp.pad(top, [(0, 0), (0, count)]), rows)
        return rows, (top[:, :width], top[:, width:])

    first = jnp.hstack([jnp.pad(beside, [(0, 0), (reach, 0)]), jnp.eye(count, dtype=tops.dtype)])
    rows, (tops, fill) = jax.lax.scan(step, first, (tops, dense))
    return tops, fill, rows[:, reach:-count]


def _absorb_at_once(top: Array, rows: Array) -> tuple[Array, Array]:
    """Reflect rows into a trapezoid. Return that, and what is left of them beyond its triangle."""
    both = jnp.linalg.qr(jnp.concatenate([top, rows]), mode="r")
    return both[: len(top)], both[len(top) :, len(top) :]


def _absorb_by_columns(top: Array, rows: Array) -> tuple[Array, Array]:
    """Do the same by Householder's reflections. Each pivot is positive, so nothing cancels."""

    def reflect(rows: Array, given: Tree) -> tuple[Array, Array]:
        row, i = given
        at = functools.partial(jax.lax.dynamic_index_in_dim, index=i, axis=-1, keepdims=False)
        column, pivot = at(rows), at(row)
        is_small = rows.size < LEAST_FOR_A_SUM  # then a sum is twice as fast as a product
        products = pivot * row + ((column[:, None] * rows).sum(0) if is_small else column @ rows)
        length = jnp.sqrt(at(products))
        new = products * (1 / length)
        return rows - (column * (1 / (pivot + length)))[:, None] * (row + new), new

    size, done = len(top), []
    part = 1 if size <= _WRITTEN_OUT else max(-(-size // _LOOPS), _STRIDE * 2)
    for first in range(0, size, part):
        some = top[first : first + part, first:]
        if len(some) == 1:
            rows, new = reflect(rows, (some[0], 0))
            new = new[None]
        else:
            rows, new = jax.lax.scan(reflect, rows, (some, np.arange(len(some), dtype=np.uint32)))
            new = jnp.triu(new)
        rows = rows[:, len(some) :]
        done.append(jnp.pad(new, [(0, 0), (first, 0)]))
    return jnp.concatenate(done), rows
