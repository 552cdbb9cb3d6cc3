"""Proofs that a program has no minimizer."""

import jax.numpy as jnp
from jax import Array

from uniclass_jax.solvers._cones import is_outside, subgradient
from uniclass_jax.solvers._curves import derivatives, edges
from uniclass_jax.solvers._linalg import flattened, largest, members, pull, push, total
from uniclass_jax.solvers._program import Ball, Piecewise, Program
from uniclass_jax.structure import Cones, Curves, LogSumExps, Norms, Squares


def is_unbounded(program: Program, ray: Array, tol: Array) -> Array:
    """Tell whether the cost falls for ever along `ray`, from any feasible point.

    It does if its slope far out is negative, or is 0 while a strictly convex term still changes.
    """
    slopes, bends = [program.linear * ray], []
    for term in program.terms:
        du, size = push(term.form, ray), push(term.form, abs(ray), abs)
        du = jnp.where(abs(du) <= tol * size, 0, du)
        match term:
            case Piecewise():
                low, high = term.interval()
                slopes.append(jnp.where(du == 0, 0, du * jnp.where(du > 0, high, low)))
            case Squares():
                slopes.append(jnp.where((du == 0) | (term.weight == 0), 0, jnp.inf))
            case Ball():
                slopes.append(jnp.where(du == 0, 0, jnp.inf))
            case Cones():
                leaves = is_outside(term, du, tol * size, 0 * term.weight, tol)
                slopes.append(jnp.where(leaves, jnp.inf, 0))
            case Norms():
                slopes.append(term.weight * jnp.sqrt(total(members(du, len(term.weight)) ** 2)))
            case LogSumExps():
                grouped = members(du, len(term.weight))
                slopes.append(term.weight * largest(grouped))
                lower = members(du + tol * size, len(term.weight)) < largest(grouped)
                bends.append(lower & (term.weight > 0))
            case Curves():
                far = derivatives(term, jnp.sign(du) * jnp.finfo(du.dtype).max ** 0.9)[0]
                for sign, edge in edges(term):
                    leaves = (sign * du > 0) & jnp.isfinite(edge) & (term.weight != 0)
                    far = jnp.where(leaves, sign * jnp.inf, far)
                slopes.append(jnp.where(du == 0, 0, du * far))
                bends.append((du != 0) & (derivatives(term, 1 + 0 * du)[1] > 0))
    parts = flattened(slopes, tol)
    slope, size = total(parts), total(abs(parts))
    level = (slope <= tol * size) & jnp.isfinite(size)
    still_changes = largest(flattened(bends, tol)) if bends else False
    # The margin keeps the rounding of a singular `P` from passing for a slope.
    return (slope < -jnp.sqrt(tol) * size) | (level & still_changes)


def is_infeasible(program: Program, ys: list[Array], tol: Array) -> Array:
    """Tell whether the multipliers combine the constraints into `0 < 0`, as in Farkas's lemma."""
    residual, noise, *parts = (jnp.zeros_like(program.linear) for _ in range(3))
    for term, y in zip(program.terms, ys, strict=True):
        match term:
            case Piecewise():
                low, high = term.interval()
                hard = True if term.softness is None else term.softness == 0
                y = jnp.where(hard & jnp.isinf(jnp.where(y > 0, high, low)), y, 0)
            case Ball():
                parts.append(-term.radius * jnp.sqrt(total(y**2, 2)))
            case Cones():
                y = subgradient(term, y)
            case Curves():
                kept = 0 * y
                for sign, edge in edges(term):
                    presses = (sign * y > 0) & jnp.isfinite(edge) & (term.weight != 0)
                    kept = jnp.where(presses, y, kept)
                    parts.append(jnp.where(presses, -y * edge, 0))
                y = kept
            case _:
                continue
        residual += pull(term.form, y)
        noise += pull(term.form, abs(y), abs)
        parts.append(y * term.form.offset)
    excess = flattened(parts, tol)
    return ~largest(~(abs(residual) <= tol * noise)) & (total(excess) > tol * total(abs(excess)))
