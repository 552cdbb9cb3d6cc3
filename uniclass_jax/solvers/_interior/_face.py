"""The set of minimizers: whether it is one point, and the program for its nearest point.

Given one minimizer and its multipliers, the others are the points that keep the active rows and
the arguments of strictly convex terms as they are, and stay on their side of every other kink and
inequality (Mangasarian 1988). So the minimizer is unique if those rows span the whole space.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from uniclass_jax.core import safe_sqrt
from uniclass_jax.solvers import _linalg as linalg
from uniclass_jax.solvers._factor import Rows, factor
from uniclass_jax.solvers._linalg import centred, largest, members, push, ratio, total
from uniclass_jax.solvers._program import Ball, Piecewise, Program, Term, derivatives
from uniclass_jax.structure import Curves, Form, LogSumExps, Norms, Squares

# What is left of a row that lies along a norm's argument is at most this many roundings.
_ROUNDINGS = 64


def _fixed(term: Term, u: Array, active: Array) -> tuple[Array | None, Array]:
    """Return a matrix, and which of its rows have the same value at all minimizers."""
    matrix, scale, _ = term.form
    match term:
        case Squares():
            active = term.weight != 0
        case Curves():  # a formula's numbers can make it a line
            bends = (derivatives(term, v)[1] > 0 for v in (u, u + 1))
            active = jnp.logical_or(*bends)
        case Norms():  # its argument can only grow or shrink along its own direction
            unit, groups = _heading(term, u, active), len(term.weight)
            ones = jnp.ones_like(term.form.matrix[0])
            matrix = centred(term.form, unit, unit)
            left = members(linalg.times(matrix, ones, abs)[None], groups)
            whole = total(members(push(term.form, ones, abs), groups))
            noise = _ROUNDINGS * jnp.finfo(u.dtype).eps * whole
            active = ((term.weight > 0) & (left > noise)).reshape(u.shape)
        case LogSumExps():  # only a shift of all members alike leaves it flat
            on = members(u > -(jnp.finfo(u.dtype).max ** 0.2), len(term.weight)) & (term.weight > 0)
            first = on & (jnp.cumsum(on.astype(jnp.int32), axis=0) == 1)
            matrix = centred(
                term.form,
                1 + 0 * members(u, len(term.weight)),
                first.astype(u.dtype),
            )
            return matrix, on.reshape(u.shape)[0]
    return matrix, largest(active & (scale != 0))


def _heading(term: Norms, u: Array, active: Array) -> Array:
    grouped = members(jnp.where(active, 0, u), len(term.weight))
    length = safe_sqrt(total(grouped**2))
    return grouped / jnp.where(length > 0, length, 1)


def has_flat_direction(
    program: Program, z: Array, active: list[Array], lengths: Array, dim: int, wanted: Array
) -> Array:
    """Tell whether the first `dim` variables can move while the fixed rows keep their values."""
    rows = [Rows(None, 0 * z)]
    for term, u, flags in zip(program.terms, program.arguments(z), active, strict=True):
        matrix, on = _fixed(term, u, flags)
        size = linalg.times(matrix, lengths, abs)
        rows.append(Rows(matrix, ratio(on.astype(z.dtype), size)))
    floor = 4 * float(jnp.finfo(z.dtype).eps)
    system = factor(rows, floor, wanted)
    # Inverse iteration. A flat direction keeps its length, and one that is four times the floor
    # shrinks a millionfold.
    counted = (np.arange(len(z)) < dim).reshape(-1, *[1] * (z.ndim - 1))
    probe = np.random.default_rng(0).normal(size=counted.shape).astype(z.dtype) * counted + 0 * z
    probe = jax.lax.fori_loop(0, 5, lambda _, v: floor**2 * system.solve_scaled(v), probe)
    return largest(jnp.where(counted, abs(probe), 0)) > 1e-6


def face_of(program: Program, z: Array, ys: list[Array], active: list[Array], x: Array) -> Program:
    """Return the program for the minimizer nearest to `x`, given that `z` is a minimizer."""
    # The variables beyond the point's do not count toward the distance.
    counted = (jnp.arange(len(z)) < len(x)).astype(z.dtype)[None]
    distance = Squares(Form(None, counted, -jnp.pad(x, (0, len(z) - len(x)))[None]), counted)
    linear, balls = [], []
    if program.quadratic is not None:
        linear.append(_same_value(program.quadratic, jnp.ones(len(z), bool), z))
    for term, u, y, flags in zip(program.terms, program.arguments(z), ys, active, strict=True):
        if isinstance(term, Piecewise):
            linear.append(_same_piece(term, u, y, flags))
        else:
            linear.append(_same_value(*_fixed(term, u, flags), z))
        if isinstance(term, Norms):
            linear.append(_same_heading(term, u, flags))
        elif isinstance(term, Ball):
            balls.append(term._replace(radius=jnp.where(jnp.any(flags), 2, 1) * term.radius))
    kinds = ([t for t in linear if (t.form.matrix is None) == kind] for kind in (True, False))
    return Program(jnp.zeros_like(z), None, (distance, *map(_joined, filter(None, kinds)), *balls))


def _joined(terms: list[Any]) -> Piecewise:
    """Return equations and inequalities as one term, since each term is compiled on its own."""
    free = [jnp.ones(t.form.scale.shape, bool) if t.free is None else t.free for t in terms]
    parts = [t.form.scale for t in terms], [t.form.offset for t in terms], free
    matrix = None
    if terms[0].form.matrix is not None:
        matrix = jnp.concatenate([t.form.matrix for t in terms for _ in t.form.scale])
        parts = jax.tree.map(lambda a: a.reshape(1, -1), parts)
    scale, offset, flags = (jnp.concatenate(part, axis=int(matrix is not None)) for part in parts)
    if all(term.low is None for term in terms):
        return Piecewise(Form(matrix, scale, offset))
    return Piecewise(Form(matrix, scale, offset), jnp.zeros_like(scale), free=flags)


def _same_value(matrix: Array | None, on: Array, z: Array) -> Piecewise:
    scale = on.astype(z.dtype)[None]
    return Piecewise(Form(matrix, scale, -scale * linalg.times(matrix, z)))


def _same_piece(term: Piecewise, u: Array, y: Array, active: Array) -> Piecewise:
    """Return the constraints that keep each row on the piece of its function where it is.

    They are written with the term's own numbers, so they do not inherit the rounding of `z`.
    """
    (matrix, scale, offset), low, high, softness, _ = term
    if low is None:
        return term
    side, bound = side_of(term, u, y)
    sign = jnp.where((scale == 0) | (False if high is None else low == high), 0, -side)
    # Where the piece ends, or for an active row where `u` must stay.
    end = 0 * u if softness is None else jnp.where(active & (softness > 0), u, softness * bound)
    sign = jnp.where(active, 1, sign)
    form = Form(matrix, sign * scale, jnp.where(sign == 0, -1, sign * (offset - end)))
    return Piecewise(form, jnp.zeros_like(u), free=active)


def _same_heading(term: Norms, u: Array, active: Array) -> Piecewise:
    """Return the constraints that keep each norm's argument from passing through 0."""
    offset, groups = term.form.offset, len(term.weight)
    unit, off = _heading(term, u, active), members(active, groups)[:1] | (term.weight <= 0)
    rows = total(unit[:, :, None] * linalg.grouped_rows(term.form, groups))
    along = total(unit * members(offset, groups))
    sign = -(~off).astype(u.dtype)
    return Piecewise(Form(rows, sign, jnp.where(off, -1, -along)), 0 * sign, free=sign > 0)


def side_of(term: Piecewise, u: Array, y: Array) -> tuple[Array, Array]:
    """Return -1 or 1 for the bound at which an inactive row's multiplier lies, and that bound."""
    assert term.low is not None
    if term.high is None:
        return -jnp.ones_like(u), term.low
    above = jnp.where(term.high > term.low, 2 * y > term.low + term.high, u > 0)
    return jnp.where(above, 1.0, -1.0).astype(u.dtype), jnp.where(above, term.high, term.low)
