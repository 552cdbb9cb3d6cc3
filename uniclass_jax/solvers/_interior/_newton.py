"""The regularized Newton system of one iterate."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from uniclass_jax.lowering import store
from uniclass_jax.solvers._factor import Factor, Rows, factor
from uniclass_jax.solvers._interior._blocks import Block, State
from uniclass_jax.solvers._interior._scaling import Scaling
from uniclass_jax.solvers._linalg import largest, mean, pull, push, ratio, total
from uniclass_jax.solvers._program import Program

# A row or variable that is 0 is regularized as if it had this share of the common size.
_AT_LEAST = 0.1


def regularization(like: Array) -> float:
    """Return `rho` and `delta`, relative to the sizes of the point and the multipliers.

    Rounding then moves a flat direction, or a redundant row's multiplier, by `eps ** (1/3)` of its
    size a step. In float64 this is about the lower limit of PIQP, 1e-10.
    """
    return float(jnp.finfo(like.dtype).eps) ** (2 / 3)


class Sizes(NamedTuple):
    """The sizes of an iterate."""

    primal: Array
    """How many of the scaling's lengths the point has moved."""
    dual: Array
    """The multipliers' effect on the cost, over one of those lengths."""
    cost: Array
    """The terms of the cost."""
    rho: Array
    deltas: list[Array]


class Direction(NamedTuple):
    z: Array
    us: list[Array]
    states: list[State]
    ys: list[Array]
    decrement: Array
    """Newton's decrement, squared: `dz @ H @ dz`."""


class System(NamedTuple):
    """An iterate with its factored matrix `H = rho + sum of A.T @ W @ A`."""

    linear: Array
    blocks: list[Block]
    states: list[State]
    us: list[Array]
    ys: list[Array]
    kept: list[Any]
    factor: Factor
    sizes: Sizes

    def direction(self, aims: list[list[Any]], guesses: list[Any]) -> Direction:
        """Solve `H @ dz = -(c + sum of A.T @ (y + dy0))`, and recover the rest of the step."""
        parts = list(zip(self.blocks, self.states, self.us, self.kept, aims, guesses, strict=True))

        def steps(dus: list[Any]) -> list[tuple[State, Array]]:
            pairs = zip(parts, dus, strict=True)
            return [b.step(state, u, kept, du, *rest) for (b, state, u, kept, *rest), du in pairs]

        still = steps([jnp.zeros_like(u) for u in self.us])
        ys = store([y + dy for y, (_, dy) in zip(self.ys, still, strict=True)])
        right = store(-_stationarity(self.linear, self.blocks, ys))
        dz = store(self.factor.solve(right))
        dus = store([push(block.form, dz) for block in self.blocks])
        found = store(steps(dus))
        return Direction(dz, dus, [s for s, _ in found], [y for _, y in found], total(dz * right))


def _stationarity(linear: Array, blocks: list[Block], ys: list[Array]) -> Array:
    return sum((pull(block.form, y) for block, y in zip(blocks, ys, strict=True)), linear)


def system_at(
    program: Program,
    blocks: list[Block],
    scaling: Scaling,
    z: Array,
    states: list[State],
    dz: Array,
    wanted: Array,
) -> System:
    """Form and factor the system. `dz` is the last step."""
    us = store(program.arguments(z))
    triples = list(zip(blocks, states, us, strict=True))
    ys = store([block.multipliers(state, u) for block, state, u in triples])
    curvatures = [
        block.typical_curvature(state, u, reach)
        for (block, state, u), reach in zip(triples, scaling.reaches, strict=True)
    ]
    magnitudes = [b.magnitude(state, y) for b, state, y in zip(blocks, states, ys, strict=True)]
    sizes = _sizes(program, scaling, z, dz, magnitudes, curvatures)
    pairs = zip(triples, sizes.deltas, strict=True)
    parts = [block.eliminate(state, u, delta) for (block, state, u), delta in pairs]
    rows = [Rows(None, jnp.sqrt(sizes.rho)), *(rows for _, some in parts for rows in some)]
    damped = [block.smooth and c is not None for block, c in zip(blocks, curvatures, strict=True)]
    if any(damped):
        # Far from a minimizer, Newton's step on a nearly straight term would be out of all
        # proportion. As in Levenberg's method, curvature is added that fades with the residual.
        residual = largest(abs(_stationarity(program.linear, blocks, ys)) * scaling.lengths)
        damping = store(ratio(residual**2, sizes.dual))
        for (block, _, u), reach, on in zip(triples, scaling.reaches, damped, strict=True):
            if on:
                rows.append(block.rows(ratio(damping / len(u[0]), reach * (abs(u) + reach))))
    factored = factor(rows, 4 * float(jnp.finfo(z.dtype).eps), wanted)
    return System(
        program.linear, blocks, states, us, ys, store([k for k, _ in parts]), factored, sizes
    )


def _sizes(
    program: Program, scaling: Scaling, z: Array, dz: Array, ys: list[Array], curvatures: list[Any]
) -> Sizes:
    forms, lengths = [term.form for term in program.terms], scaling.lengths
    info, relative = jnp.finfo(z.dtype), regularization(z)
    primal = store(mean((abs(z - scaling.centre) + abs(dz)) / lengths) + info.eps**2)
    extent = store(abs(z) + _AT_LEAST * primal * lengths)
    rows = [push(form, extent, abs) + abs(form.offset) for form in forms]
    # A curved row's multiplier may vanish while its rounding does not. Nor must `rho` then.
    triples = zip(ys, curvatures, rows, strict=True)
    ys = [y if c is None else y + relative * c * row for y, c, row in triples]
    slopes = sum((pull(f, y, abs) for f, y in zip(forms, ys, strict=True)), abs(program.linear))
    pairs = zip(curvatures, scaling.reaches, strict=True)
    bend = sum(total(c * reach**2, 2) for c, reach in pairs if c is not None) / len(z)
    slopes = store(slopes)
    dual = store(mean(slopes * lengths) + bend * primal + info.eps**2 * scaling.cost)
    pairs = zip(rows, scaling.reaches, strict=True)
    deltas = [relative / dual * row * reach + info.tiny**0.5 for row, reach in pairs]
    cost = total(slopes * extent) + info.eps * bend * primal**2
    # At the origin the point has no size, and must still be free to move.
    rho = relative * slopes / (extent + relative**0.5 * lengths)
    return Sizes(primal, dual, cost, rho, deltas)
