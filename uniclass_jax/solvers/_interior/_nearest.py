"""From a cost's model to the minimizer that is nearest to a play.

One solve finds a minimizer, and does not depend on the play, so a sweep shares it. Only if the
minimizers form a set does a second, for each play, find the nearest of them.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from uniclass_jax.core import Flag, Number, Point, Scalar, in_any_lane
from uniclass_jax.domains import Constraints, Domain
from uniclass_jax.solvers._cones import edge_forms
from uniclass_jax.solvers._curves import edges
from uniclass_jax.solvers._interior._face import face_of
from uniclass_jax.solvers._interior._sensitivity import differentiable
from uniclass_jax.solvers._interior._solve import Method
from uniclass_jax.solvers._linalg import pull, push, ratio
from uniclass_jax.solvers._outcome import Duals, Outcome, Status, status_of
from uniclass_jax.solvers._program import Program, folded, program_of
from uniclass_jax.structure import Cones, Curves, Equations, Form, Model

# A margin of a logistic cost with no minimum grows by 1 a step, and must not get to underflow.
_BUDGET = {4: 70, 8: 200}


class Minimizers(NamedTuple):
    """Call it for the minimizer nearest to a point."""

    first: Outcome
    several: Flag
    """Whether there may be others than the `first`."""
    nearest: Callable[[Point], Outcome]

    def __call__(self, x: Point) -> Outcome:
        return self.nearest(x)


def structured_minimizers(
    cost: Callable[[Point], Scalar],
    model: Model,
    domain: Domain,
    limits: Constraints,
    *,
    unique: bool,
    tol: Number | None,
    maxiter: int | None,
) -> Minimizers:
    """Solve the model."""
    dim, info = domain.dim, jnp.finfo(model.linear.dtype)
    tol = jnp.maximum(1e-13 if tol is None else tol, 4 * info.eps).astype(info.dtype)
    budget = _BUDGET[info.dtype.itemsize] if maxiter is None else maxiter
    unique = unique or model.strictly_convex
    program, places = program_of(model, limits, dim)
    found = Method(dim, budget, unique).solve(program, tol, model.convex)
    z, ys = differentiable(program, found, dim, model.dormant)
    duals = Duals(*(jnp.concatenate([z[:0], *(ys[i][0, :n] for i, n in at)]) for at in places))
    fixed, constant = jax.lax.stop_gradient((program, model.constant))
    pins = jax.lax.stop_gradient([t.form for t in model.terms if isinstance(t, Equations)])

    def settled(z: Array) -> tuple[Point, Scalar]:
        """Take off the rounding, or what a missed solve has left outside the domain.

        Also return the callable's excess over the model's least value, where 1 is just allowed.
        """
        given = jax.lax.stop_gradient(z)
        projected = jax.lax.stop_gradient(domain.project(given[:dim]))
        x = _off_the_edges(fixed, jnp.concatenate([projected, given[dim:]]), found.lengths)
        x = _on_the_pins(pins, x)[:dim]
        excess = jax.lax.stop_gradient(cost(x)) - constant - found.least
        blur = found.blur * jnp.max((abs(given) + found.lengths) / (abs(found.z) + found.lengths))
        return x + (z - given)[:dim], excess / (blur + 64 * info.eps * abs(constant) + info.tiny)

    # The callable has the last word, since the reader's proofs hold only in exact arithmetic.
    point, excess = settled(z)
    status = status_of(abs(excess) <= 1)
    status = jnp.where(found.status == Status.SOLVED.value, status, found.status)
    first = Outcome(point, jnp.where(model.convex, status, Status.NOT_CONVEX.value), duals)
    if unique:
        return Minimizers(first, jnp.asarray(False), lambda x: first)
    several = first.converged & found.several

    def nearest_of_several(x: Point) -> tuple[Point, Array]:
        face = face_of(folded(program, found.folded), z, found.ys, found.active, x)
        second = Method(dim, budget, unique=True, face=True).solve(face, tol, several)
        other, excess = settled(differentiable(face, second, dim)[0])
        sound = several & (second.status == Status.SOLVED.value) & (abs(excess) <= 1)
        return jnp.where(sound, other, point), jnp.where(several, status_of(sound), first.status)

    def nearest(x: Point) -> Outcome:
        pair = jax.lax.cond(in_any_lane(several), nearest_of_several, lambda _: first[:2], x)
        return Outcome(pair[0], pair[1], duals)

    return Minimizers(first, several, nearest)


def _off_the_edges(program: Program, z: Array, lengths: Array) -> Array:
    """Move a few roundings into each function's domain, as `0 * log(0)` is NaN on its edge.

    They are roundings of the whole point, so that a learner's step to it stays inside too.
    """
    move, eps = jnp.zeros_like(z), jnp.finfo(z.dtype).eps
    extent = abs(z) + lengths * jnp.clip(jnp.max(abs(z) / lengths), eps, 1)
    for form, edge in _edges(program):
        margin = 2 * eps * (push(form, extent, abs) + abs(form.offset))
        room = edge - push(form, z) - form.offset
        lacking = jnp.where(abs(room) < margin, margin - room, 0)
        move -= extent**2 * pull(form, ratio(lacking, push(form, extent**2, jnp.square)))
    return z + move


def _on_the_pins(equations: list[Form], z: Array) -> Array:
    """Set each entry exactly that an equation fixes alone: `rel_entr(x, 0)` is finite only at 0."""

    def counted(a: Array) -> Array:
        return abs(jnp.sign(a))

    for form in equations:
        alone = push(form, jnp.ones_like(z), counted) == 1
        places = jnp.where(alone, ratio(-form.offset, push(form, jnp.ones_like(z))), 0)
        count = pull(form, alone.astype(z.dtype), counted)
        z = jnp.where(count > 0, ratio(pull(form, places, counted), count), z)
    return z


def _edges(program: Program) -> Iterator[tuple[Form, Array | float]]:
    """Yield the rows and limits `u <= edge` within which the functions have a value."""
    for term in program.terms:
        matrix, scale, offset = term.form
        if isinstance(term, Curves):
            for sign, edge in edges(term):
                yield Form(matrix, sign * scale, sign * offset), sign * edge
        elif isinstance(term, Cones):
            yield from ((form, 0.0) for form in edge_forms(term))
