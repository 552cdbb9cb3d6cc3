"""One step of Mehrotra's predictor-corrector method. Without a barrier it is Newton's."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from uniclass_jax.lowering import on_accelerator, store
from uniclass_jax.solvers._interior._blocks import State
from uniclass_jax.solvers._interior._newton import Direction, System
from uniclass_jax.solvers._linalg import largest, ratio, total

# A step goes this much of the way to the boundary: the more, the less centring it needs.
_TO_THE_BOUNDARY = (0.99, 0.9999)
# Newton's model foretells a rise in slope that gives 0.75 in `_backtrack`, and at 1 the cost stays.
_SUFFICIENT = 0.95
_MOST_HALVINGS = 40


class Step(NamedTuple):
    direction: Direction
    share: Array
    error: Array
    """The duality gap, and what the predictor could still gain."""
    left: Array
    """The gap that the predictor leaves."""


def step_of(system: System, wanted: Array) -> Step:
    """Return the direction, and how much of it to take in the lanes that are `wanted`."""
    states, none = system.states, [None] * len(system.blocks)
    direction = predictor = system.direction([[0.0] * len(s.slacks) for s in states], none)
    share, gap = jnp.ones_like(predictor.decrement), _products(states)
    reached = 0 * share
    if pairs := sum(slack.size // share.size for state in states for slack in state.slacks):
        share = store(_longest(system, predictor, 1.0))
        reached = _products(jax.tree.map(lambda a, d: a + share * d, states, predictor.states))
        sigma = jnp.clip(ratio(reached, gap), 0, 1) ** 3
        # A barrier far below the cost's rounding does nothing, until it underflows.
        info = jnp.finfo(share.dtype)
        floor = info.eps**2.5 * system.sizes.cost + info.tiny**0.85
        aim = store(jnp.maximum(sigma * gap, floor) / pairs)
        # The correction is scaled down with the predictor's step, which keeps a blocked one tame.
        guess = jax.tree.map(lambda d: jnp.sqrt(share) * d, (predictor.us, predictor.states))
        aims = [[aim - s * y for s, y in zip(*d[:2], strict=True)] for d in guess[1]]
        direction = system.direction(aims, list(zip(*guess, strict=True)))
        share = _longest(system, direction, jnp.clip(1 - sigma, *_TO_THE_BOUNDARY))
    if any(block.smooth for block in system.blocks):
        share = _backtrack(system, direction, share, wanted)
    return Step(direction, store(share), gap + abs(predictor.decrement), reached)


def _products(states: list[State]) -> Any:
    """Return the sum of each slack times its dual."""
    paired = (zip(state.slacks, state.duals, strict=True) for state in states if state.slacks)
    products: list[Any] = [sum(s * y for s, y in pairs) for pairs in paired]
    return sum(total(product, 2) for product in products)


def _longest(system: System, direction: Direction, part: Any) -> Array:
    """Return how much of a step may be taken, going at most `part` of the way to the boundary."""
    share = jnp.ones_like(direction.decrement)
    parts = zip(system.blocks, system.states, direction.states, direction.us, strict=True)
    for block, state, change, du in parts:
        if state.slacks:
            pairs = zip(state.slacks + state.duals, change.slacks + change.duals, strict=True)
            rate = largest(functools.reduce(jnp.maximum, (-d / old for old, d in pairs)), 2)
            share = jnp.minimum(share, part / jnp.maximum(rate, part))
        if (longest := block.longest(state, change, du)) is not None:
            share = jnp.minimum(share, longest)
    return share


def _backtrack(system: System, direction: Direction, share: Array, wanted: Array) -> Array:
    """Halve a step until the smooth terms bend along it little more than the model said.

    By convexity the slopes at its middle and its end bound the change in the cost. Unlike the
    cost's values, they keep their digits near a minimizer.
    """
    parts = zip(
        system.blocks, system.states, system.us, direction.states, direction.us, strict=True
    )
    smooth: list[Any] = [part for part in parts if part[0].smooth]
    noise, foretold, slopes = 8 * jnp.finfo(share.dtype).eps, jnp.zeros_like(share), []
    for block, state, u, change, du in smooth:
        move = du if change.free is None else change.free
        slopes.append(store((block.slope(state, u), move)))
        foretold += total(block.curvature(state, u) * move**2, 2) * (change.free is not None)
    allowed = _SUFFICIENT * jnp.maximum(direction.decrement, foretold)
    wanted &= jnp.isfinite(allowed)

    def too_long(share: Array) -> Array:
        excess = jnp.zeros_like(share)
        for (block, state, u, _, du), (slope, move) in zip(smooth, slopes, strict=True):
            for part in (share / 2, share):
                there = (
                    state if state.free is None else state._replace(free=state.free + part * move)
                )
                rise = (block.slope(there, u + part * du) - slope) * move
                excess += total(rise - noise * abs(slope * move), 2) / 2
        return wanted & ~(excess <= allowed)

    def halve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        share, _, count = state
        again = too_long(share)
        return jnp.where(again, share / 2, share), again, count + 1

    def searching(state: tuple[Array, Array, Array]) -> Array:
        return jnp.any(state[1]) & (state[2] < _MOST_HALVINGS)

    if on_accelerator():  # all halvings at once, in place of a loop that asks the host
        tried = share * (0.5 ** jnp.arange(_MOST_HALVINGS)).reshape(-1, *[1] * share.ndim)
        return jnp.max(jnp.where(jax.vmap(too_long)(tried), 0, tried), axis=0)
    share, failed, _ = jax.lax.while_loop(searching, halve, (share, wanted, jnp.int32(0)))
    return jnp.where(failed, 0, share)
