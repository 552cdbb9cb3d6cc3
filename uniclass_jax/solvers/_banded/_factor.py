"""The almost banded triangle, and substitution with it."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from uniclass_jax.core import Tree, taken
from uniclass_jax.lowering import on_accelerator
from uniclass_jax.solvers._banded._plan import Plan
from uniclass_jax.solvers._banded._sweeps import band_triangle, dense_sweep, in_turn


class Upper(NamedTuple):
    """The triangle `U`. The first axis counts the blocks, and the second a block's columns."""

    band: Array
    """A block's own triangle, or the inverse of a single pivot, and then `W` within reach of it."""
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
    columns, reach, _, _, width, _ = plan.shape
    block = plan.shape.block(by_columns=not on_accelerator())
    count, entries = -(-columns // block), jnp.append(entries, 0)
    diagonal, last = jnp.split(taken(diagonal, plan.order), [columns])
    top, rest = band_triangle(plan, entries, diagonal, block)
    left = [jnp.diag(last), taken(entries, plan.slots(plan.corner, columns)), rest]
    dense = jnp.concatenate(
        [taken(dense.T, plan.order), taken(entries, plan.slots(plan.dense).T)], 1
    )
    dense, beside = jnp.split(dense, [columns])
    fill = dense = jnp.pad(dense, [(0, count * block - columns), (0, 0)]).reshape(count, block, -1)
    if plan.shape.dense:
        top, fill, rest = in_turn(dense_sweep, top, dense, beside.T)
        left.append(rest)
    own, near, border = jnp.split(top, [block, block + reach], axis=2)
    # Each column of a substitution waits for the last, and so would wait for its division.
    band = jnp.concatenate([1 / own if block == 1 else own, near], axis=2)
    corner = jnp.linalg.qr(jnp.concatenate(left), mode="r") if width else left[0]
    border = border.reshape(count * block, width)
    return BandedFactor(plan, Upper(band, fill, dense), border, corner, norms)


def _solve(factor: BandedFactor, b: Array) -> Array:
    plan, upper, border, corner = factor.plan, factor.upper, factor.border, factor.corner
    columns, blocks = plan.shape.columns, upper.band.shape[:2]
    b, last = jnp.split(taken(b, plan.order), [columns])
    y = _swept(_forward, upper, jnp.pad(b, (0, len(border) - columns)).reshape(blocks))
    if len(last):
        last = in_turn(_both_ways, corner, last - y.ravel() @ border)
        y -= (border @ last).reshape(blocks)
    x = _swept(_backward, upper, y).ravel()[:columns]
    return taken(jnp.concatenate([x, last]), np.argsort(plan.order))


def _swept(sweep: Callable[[Upper, Array], Array], upper: Upper, b: Array) -> Array:
    is_diagonal = upper.band.shape[2] == 1 and not upper.fill.size
    return b * upper.band[:, 0] if is_diagonal else in_turn(sweep, upper, b)


def _substitute(triangle: Array, b: Array, trans: str) -> Array:
    return b * triangle[0] if len(b) == 1 else solve_triangular(triangle, b, trans=trans)


def _both_ways(triangle: Array, b: Array) -> Array:
    return solve_triangular(triangle, solve_triangular(triangle, b, trans="T"))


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
