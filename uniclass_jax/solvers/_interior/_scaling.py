"""Equilibration, and the starting point.

Newton's method does not depend on units. Only the start and the regularization do, so the problem
is never rewritten: each variable gets a length, and each row the reach that those lengths give it.
A poor choice costs steps, or at worst a miss. The certificate reads none of this.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from uniclass_jax.lowering import store
from uniclass_jax.solvers._interior._blocks import Block, State
from uniclass_jax.solvers._linalg import (
    equilibrated,
    largest,
    mean,
    pull,
    push,
    ratio,
    total,
)
from uniclass_jax.solvers._matrices import by_kind
from uniclass_jax.solvers._program import Ball, Piecewise, Program
from uniclass_jax.structure import Cones

# By custom, a limit this large stands for none.
_INFINITE = 1e19


class Scaling(NamedTuple):
    centre: Array
    """The point nearest to the origin within the bounds on single variables."""
    start: Array
    lengths: Array
    """How far each variable is likely to move."""
    reaches: list[Array]
    """How far each block's `u` moves over those lengths."""
    cost: Array
    """How much the cost changes over one of them."""


def scaling_of(program: Program, blocks: list[Block]) -> Scaling:
    unknown = [jnp.zeros_like(block.form.scale) for block in blocks]
    if not any(isinstance(block.term, Cones) for block in blocks):
        return _scaling(program, blocks, None, unknown)
    # How much a cone's bound moves depends on how far its argument does, so it takes two rounds.
    zero = jnp.zeros_like(program.linear)
    blank = Scaling(zero, zero, zero + 1, unknown, zero[0])
    return jax.lax.fori_loop(0, 2, lambda _, last: _scaling(program, blocks, *last[2:4]), blank)


def _scaling(program: Program, blocks: list[Block], known: Any, guesses: list[Array]) -> Scaling:
    lower, upper, width = _box(program)
    centre, zero = jnp.clip(0, lower, upper), jnp.zeros_like(lower)
    us = store(program.arguments(centre))
    sizes = store([block.sizes(u) for block, u in zip(blocks, us, strict=True)])
    slope = curvature = zero
    for block, u, size in zip(blocks, us, sizes, strict=True):
        slope += pull(block.form, size.slope**2 + 0 * u, jnp.square)
        if block.smooth:
            curvature += pull(block.form, ratio(size.slope, size.distance), jnp.square)
        elif (bend := block.curvature(State(), u)) is not None:
            curvature += pull(block.form, bend, jnp.square)
    slope, curvature = store((jnp.sqrt(slope), curvature))
    own = jnp.stack([abs(program.linear), jnp.sqrt(curvature), ratio(1, width)])
    ties = (m for b, u, guess in zip(blocks, us, guesses, strict=True) for m in b.ties(u, guess))
    units = equilibrated(by_kind([*ties, own]), known)

    # One length for all: how far the rows are from where they would like to be, in those units.
    reaches = store([jnp.sqrt(push(b.form, units**2, jnp.square)) for b in blocks])
    needs = [ratio(size.distance + 0 * r, r) for size, r in zip(sizes, reaches, strict=True)]
    slacks = [
        jnp.where(abs(u) < _INFINITE, ratio(abs(u), r), 0) for u, r in zip(us, reaches, strict=True)
    ]
    # The linear term pushes until curvature or a constraint stops it. Too long is the safer error.
    slack, left = _positive_mean(slacks, zero[0]), jnp.maximum(abs(program.linear) - slope, 0)
    pushed = jnp.minimum(left / (curvature * units), jnp.where(slack > 0, slack, jnp.inf))
    pushed = _positive_mean([jnp.where(pushed < jnp.inf, pushed, 0)[None]], zero[0])
    length = _first_positive(jnp.maximum(_positive_mean(needs, zero[0]), pushed), slack)
    lengths = store(jnp.where(width > 0, jnp.minimum(length * units, width), length * units))
    margin = jnp.minimum(lengths, width) / 2
    # The multipliers must be able to balance the largest entry of the linear term.
    cost = mean((slope + curvature * lengths) * lengths) + largest(abs(program.linear) * lengths)
    return store(
        Scaling(
            centre,
            jnp.clip(centre, lower + margin, upper - margin),
            lengths,
            [jnp.sqrt(push(b.form, lengths**2, jnp.square)) for b in blocks],
            _first_positive(cost),
        )
    )


def _box(program: Program) -> tuple[Array, Array, Array]:
    """Return the bounds on single variables, and the width that they and the balls leave."""
    upper = width = jnp.full_like(program.linear, jnp.inf)
    lower = -upper
    for term in program.terms:
        matrix, scale, offset = term.form
        if isinstance(term, Ball):
            diameter = 2 * term.radius * jax.lax.rsqrt(total(scale**2, 2))
            width = jnp.where(scale[0] != 0, jnp.minimum(width, diameter), width)
        elif matrix is None and isinstance(term, Piecewise) and term.is_inequality:
            lower = jnp.maximum(lower, largest(jnp.where(scale < 0, -offset / scale, -jnp.inf)))
            upper = jnp.minimum(upper, -largest(jnp.where(scale > 0, offset / scale, -jnp.inf)))
    return store((lower, upper, jnp.minimum(width, jnp.maximum(upper - lower, 0))))


def _positive_mean(arrays: list[Array], zero: Array) -> Array:
    count = sum((total(jnp.sign(a), 2) for a in arrays), zero)
    return ratio(sum((total(a, 2) for a in arrays), zero), count)


def _first_positive(*values: Array) -> Array:
    found = jnp.ones_like(values[0])
    for value in reversed(values):
        found = jnp.where((value > 0) & (value < jnp.inf), value, found)
    return found
