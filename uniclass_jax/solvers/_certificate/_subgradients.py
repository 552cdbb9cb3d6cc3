"""For each kind of term, the multipliers that fit a `u` which is known only to some error."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from uniclass_jax.solvers._cones import Tangent, is_outside, joined, parts
from uniclass_jax.solvers._curves import derivatives, edges
from uniclass_jax.solvers._factor import Rows
from uniclass_jax.solvers._linalg import members, pull, ratio, total
from uniclass_jax.solvers._matrices import centred
from uniclass_jax.solvers._program import Ball, Piecewise, Term
from uniclass_jax.structure import Cones, Curves, LogSumExps, Norms, Squares

# An equation's multiplier has no bound, so its room is this many times its size. With far more, the
# rounding of the Newton step would outgrow the noise.
_MOST_ROOM = 4


class Range(NamedTuple):
    """Multipliers that fit a term's `u`: `A.T @ y` may change by `rows.T @ v`, with `|v| <= 1`."""

    y: Array
    rows: list[Rows]
    violated: Array | None = None
    blurred: Array | None = None
    """How much of `|y|` may be rounding, or may only cancel another constraint's."""


def range_of(term: Term, u: Array, y: Array, error: Array, gap: Array, tol: Array) -> Range:
    """Return the multipliers near `y` that add at most `gap` a row, for some `u` within `error`."""
    return _RANGES[type(term)](term, u, y, error, gap, tol)


def _rowwise(term: Term, room: Array) -> list[Rows]:
    return [Rows(term.form.matrix, total(abs(term.form.scale) * room))]


def _piecewise(term: Piecewise, u: Array, y: Array, error: Array, gap: Array, tol: Array) -> Range:
    """The subgradient is `clip(u / softness, low, high)`."""
    low, high = term.interval()
    softness = jnp.zeros_like(u) if term.softness is None else abs(term.softness)
    y = jnp.clip(y, low, high)
    violated = (softness == 0) & (abs(u) > error) & jnp.isinf(jnp.where(u > 0, high, low))
    # Off its bound, the multiplier of a row that is not at its kink adds `away * |u|` to the gap.
    away = jnp.where(u > 0, high - y, y - low)
    error += jnp.where(softness > 0, jnp.sqrt(gap * softness), ratio(gap, away))
    least = jnp.clip(jnp.where(u == error, -error, u - error) / softness, low, high)
    most = jnp.clip(jnp.where(u == -error, error, u + error) / softness, low, high)
    exact = (error == 0) & (u == 0) & (softness == 0)
    least, most = jnp.where(exact, low, least), jnp.where(exact, high, most)
    y = jnp.where(softness > 0, (least + most) / 2, jnp.clip(y, least, most))
    room = jnp.minimum(y - least, most - y)
    if term.high is not None:
        # A kink's slopes are data too. Else a tie such as 1.3 - 1.2 = 0.1 could never be settled.
        room = jnp.maximum(room, tol * abs(y))
    unbounded = jnp.isinf(room)
    room = jnp.where(unbounded, _MOST_ROOM * abs(y), room)
    # Bounds on single variables cancel only where they fix one, which does no harm.
    harmless = term.high is not None or (term.form.matrix is None and term.softness is None)
    return Range(y, _rowwise(term, room), violated, None if harmless else room)


def _squares(term: Squares, u: Array, y: Array, error: Array, gap: Array, _: Array) -> Range:
    """The gradient is `weight * u`."""
    room = term.weight * error + jnp.sqrt(gap * term.weight)
    return Range(term.weight * u, _rowwise(term, room), blurred=room)


def _curves(term: Curves, u: Array, y: Array, error: Array, gap: Array, tol: Array) -> Range:
    """The subgradient is the slope. At an edge of the domain it is anything beyond the slope."""
    slope, curvature = derivatives(term, u)
    # The curvature is trusted only nearby: that of `exp` fades, and proves no minimum far out.
    move = error + jnp.minimum(jnp.sqrt(ratio(gap, curvature)), error / jnp.sqrt(tol))
    room, violated = curvature * move, jnp.zeros(u.shape, bool)
    at_any = violated
    for sign, edge in edges(term):
        near = error + ratio(gap, abs(y))
        limit = derivatives(term, jnp.where(jnp.isinf(edge), u, edge - sign * near))[0]
        at_edge = (term.weight != 0) & (sign * (edge - u) <= near)
        beyond = jnp.maximum(sign * (y - limit), 0)
        slope = jnp.where(at_edge, jnp.where(beyond > 0, y, limit), slope)
        room = jnp.where(at_edge, jnp.minimum(beyond, _MOST_ROOM * abs(y)), room)
        at_any |= at_edge
        violated |= (term.weight != 0) & (sign * (u - edge) > error)
    return Range(slope, _rowwise(term, room), violated, jnp.where(at_any, 0, room))


def _norms(term: Norms, u: Array, y: Array, error: Array, gap: Array, _: Array) -> Range:
    """The subgradient is `weight * u / ‖u‖`, and at 0 anything of norm at most `weight`."""
    weight, shape = term.weight, u.shape
    u, y, error = (members(a, len(weight)) for a in (u, y, error))
    length, error, size = (jnp.sqrt(total(a**2)) for a in (u, error, y))
    spare = jnp.maximum(weight - size, 0)
    at_tip = length <= error + gap / (2 * weight)
    unit = jnp.where(at_tip, 0, u / length)
    turn = (error + jnp.sqrt(gap * length / weight)) / length
    room = jnp.where(at_tip, spare / len(u) ** 0.5, weight * turn) + 0 * u
    y = jnp.where(at_tip, y * weight / jnp.maximum(size, weight), weight * unit)
    across = centred(term.form, unit, unit)
    return Range(y.reshape(shape), [Rows(across, room.reshape(shape)[0])])


def _logsumexps(term: LogSumExps, u: Array, y: Array, error: Array, _: Array, tol: Array) -> Range:
    """The gradient is `weight * softmax(u)`. The exponential rounds as if `u` had size 1."""
    shares = jax.nn.softmax(members(u, len(term.weight)), axis=0)
    y = (term.weight * shares).reshape(u.shape)
    moved = centred(term.form, 1 + 0 * shares, shares)
    return Range(y, [Rows(moved, (y * (error + tol))[0])])


def _ball(term: Ball, u: Array, y: Array, error: Array, gap: Array, tol: Array) -> Range:
    """On the sphere the subgradients are the multiples of `u`, and inside it there is only 0."""
    length, error = jnp.sqrt(total(u**2, 2)), jnp.sqrt(total(error**2, 2)) + tol * term.radius
    unit = ratio(u, length)
    multiple = jnp.maximum(total(y * unit, 2), 0)
    multiple = jnp.where((term.radius - length - error) * multiple <= gap, multiple, 0)
    turn = ratio(multiple * error + jnp.sqrt(gap * multiple * length), length) + 0 * u
    radial = Rows(pull(term.form, unit)[None], multiple[None])
    return Range(multiple * unit, [*_rowwise(term, turn), radial], length > term.radius + error)


def _cones(term: Cones, u: Array, y: Array, error: Array, gap: Array, tol: Array) -> Range:
    """`y` holds the coordinates of `_cones`, so any that are near it are feasible for the dual."""
    weight, lift, v = parts(term, y)
    tangent = Tangent.at(term, v)
    (beyond, s, _), errors = tangent.local(u), tangent.spread(error)
    weight = jnp.where((-beyond - errors[0]) * weight <= gap, jnp.maximum(weight, 0), 0)
    lift = jnp.where((s - errors[1]) * lift <= gap, jnp.maximum(lift, 0), 0)
    # A move in `v` bends `y` away from the tangent by `bend * move² / 2`. That is within the
    # tolerance for a small move, and at the apex `lift` can make up for it.
    bend, size, s = weight * tangent.curvature, 1 + abs(tangent.v), abs(s) + errors[1]
    small = jnp.fmin(errors[2] / s + jnp.sqrt(gap / (bend * s)), jnp.sqrt(tol) * size)
    move = small + jnp.fmin(jnp.sqrt(lift / (2 * len(v) * bend)), tol**0.25 * size) * (lift > 0)
    for sign, edge in edges(term):
        move = jnp.minimum(move, sign * (edge - tangent.v) / 2)
    room = joined(weight / 2, lift / 2, bend * move)
    violated = is_outside(term, u, error, tangent.v, tol)
    return Range(tangent.pulled(weight, -lift, 0 * v), [Rows(tangent.matrix(), room[0])], violated)


_RANGES: dict[type, Any] = {
    Ball: _ball,
    Cones: _cones,
    Curves: _curves,
    LogSumExps: _logsumexps,
    Norms: _norms,
    Piecewise: _piecewise,
    Squares: _squares,
}
