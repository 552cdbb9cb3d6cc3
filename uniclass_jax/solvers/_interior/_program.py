"""A cost's model and a domain's constraints as one convex program."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from uniclass_jax import structure
from uniclass_jax.domains import Constraints
from uniclass_jax.solvers._interior._algebra import push, times
from uniclass_jax.solvers._interior._blocks import Block
from uniclass_jax.solvers._interior._groups import Ball, LogSumExps, Norms
from uniclass_jax.solvers._interior._rowwise import Curves, Equations, Kinks, Walls
from uniclass_jax.structure import Form, Model

_BLOCKS: dict[type, Any] = {
    structure.Curves: Curves,
    structure.Kinks: Kinks,
    structure.LogSumExps: LogSumExps,
    structure.Norms: Norms,
    structure.Inequalities: Walls,
}


class Hints(NamedTuple):
    """Where to start. These change how long a solve takes, and never its answer."""

    centre: Array
    lower: Array
    upper: Array
    width: Array


class Program(NamedTuple):
    """Minimize `linear @ z + z @ quadratic @ z / 2` and the blocks."""

    linear: Array
    quadratic: Array | None
    blocks: tuple[Block, ...]
    hints: Hints

    def values(self, z: Array) -> list[Array]:
        """Return each block's `u`."""
        return [push(block.form, z) + block.form.offset for block in self.blocks]

    def terms(self, z: Array) -> list[Array]:
        """Return arrays whose entries add up to the cost."""
        terms = [block.value(u) for block, u in zip(self.blocks, self.values(z), strict=True)]
        bowl = [] if self.quadratic is None else [z * times(self.quadratic, z) / 2]
        return [self.linear * z, *bowl, *terms]


def program_of(model: Model, limits: Constraints, dim: int) -> Program:
    """Return the program. An L1 ball adds a bound on the size of each entry as a variable."""
    known = len(model.linear)
    counts = [dim] * len(limits.diamonds)
    size = known + sum(counts)
    blocks = [_BLOCKS[type(term)](*term) for term in model.terms]
    blocks = [_widened(block, size) for block in blocks]
    limits = limits.padded(0, size - dim)
    rows = list(limits.inequalities)
    for i, (mask, radius) in enumerate(limits.diamonds):
        entries, sizes = np.eye(dim, size) * mask, np.eye(dim, size, known + i * dim)
        matrix = jnp.vstack([entries - sizes, -entries - sizes, sizes.sum(axis=0)])
        rows.append((matrix, jnp.append(jnp.zeros(2 * dim), radius)))
    if rows:
        form = _dense(rows)
        blocks.append(Walls(form, jnp.zeros_like(form.scale)))
    if limits.equations:
        blocks.append(Equations(_dense(limits.equations)))
    sides = [(sign, b) for sign, b in ((-1, limits.lower), (1, limits.upper)) if b is not None]
    if sides:
        scale = jnp.stack([jnp.full(size, sign, float) for sign, _ in sides])
        offset = jnp.stack([-sign * jnp.asarray(bound, float) for sign, bound in sides])
        blocks.append(Walls(Form(None, scale, offset), jnp.zeros_like(scale)))
    for mask, radius in limits.balls:
        blocks.append(Ball(Form(None, mask[None], 0 * mask[None]), jnp.asarray(radius, float)))
    quadratic = None if model.quadratic is None else jnp.pad(model.quadratic, (0, size - known))
    linear = jnp.pad(model.linear, (0, size - known))
    hints = _hints(limits, size)
    for i, (mask, radius) in enumerate(limits.diamonds):
        own, share = np.eye(dim, size, known + i * dim).any(axis=0), radius / jnp.sum(mask)
        centre, width = jnp.where(own, share / 2, hints.centre), jnp.where(own, share, hints.width)
        hints = hints._replace(centre=centre, width=width)
    return Program(linear, quadratic, tuple(blocks), hints)


def _hints(limits: Constraints, size: int) -> Hints:
    def given(value: Any, default: float) -> Array:
        return jnp.full(size, default if value is None else value, float)

    lower, upper = given(limits.lower, -jnp.inf), given(limits.upper, jnp.inf)
    width = jnp.minimum(upper - lower, given(limits.width, jnp.inf))
    for mask, radius in (*limits.balls, *limits.diamonds):
        width = jnp.where(mask > 0, jnp.minimum(width, 2 * radius / jnp.sum(mask) ** 0.5), width)
    return Hints(jnp.clip(given(limits.centre, 0), lower, upper), lower, upper, width)


def _dense(pairs: Any) -> Form:
    matrix, limit = (jnp.concatenate(part, dtype=float) for part in zip(*pairs, strict=True))
    return Form(matrix, jnp.ones_like(limit)[None], -limit[None])


def _widened(block: Block, size: int) -> Block:
    """Return the block as a function of `size` variables, of which it reads the first."""
    matrix, scale, offset = block.form
    known = scale.shape[1] if matrix is None else matrix.shape[1]
    if known == size:
        return block
    matrix = jnp.eye(known) if matrix is None else matrix
    return block.replace(form=Form(jnp.pad(matrix, [(0, 0), (0, size - known)]), scale, offset))
