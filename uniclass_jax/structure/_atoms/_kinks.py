"""A convex piecewise quadratic function as standard terms: one for each break and curved part."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from uniclass_jax.structure._draft import Draft
from uniclass_jax.structure._forms import affine
from uniclass_jax.structure._linear import Affine
from uniclass_jax.structure._model import Inequalities, Kinks
from uniclass_jax.structure._numbers import (
    all_of,
    any_of,
    cleared,
    clipped,
    either,
    is_finite,
    is_zero,
    library,
    none_of,
    over,
    plain,
    same,
    times,
    weighted,
)
from uniclass_jax.structure._pieces import Pieces, slope_at, value_at
from uniclass_jax.structure._scalar import Piecewise


def add_piecewise(draft: Draft, f: Piecewise, weight: Any) -> None:
    """Add `sum(weight * f(base))`."""
    u, weight = affine(draft, f.base), plain(weight)
    breaks, parts = f.pieces

    def flat(value: Any) -> Any:
        return library(value).broadcast_to(value, f.base.shape).reshape(-1)

    u, gone = _without_infinities(draft, u, f, weight)
    if (rest := without_square(f)) is not f:
        draft.squares.append((u, flat(weight * parts[0][2])))
        f = rest
    weight = either(gone, 0.0, weight)
    parts = tuple(tuple(times(weight, c) for c in part) for part in f.pieces.parts)
    level, slope = parts[0][:2]
    if breaks:
        jumps = [times(weight, jump) for jump in f.jumps]
        level, slope = _add_kinks(draft, u, flat, Pieces(breaks, parts), jumps)
        _add_ends(draft, u, flat, Pieces(breaks, parts))
    draft.constant += flat(level).sum()
    if not is_zero(slope):
        draft.lines.append((u, flat(slope)))


def without_square(f: Piecewise) -> Piecewise:
    """Take out a curvature that all parts share: the solver checks the sum of all such squares."""
    breaks, parts = f.pieces
    if is_zero(parts[0][2]) or not all(same(part[2], parts[0][2]) for part in parts):
        return f
    return f._replace(pieces=Pieces(breaks, tuple((a, b, 0.0) for a, b, _ in parts)))


def _without_infinities(draft: Draft, u: Affine, f: Piecewise, weight: Any) -> tuple[Affine, Any]:
    """Add the value of each entry whose offset is infinite, which no point can move.

    Return `u` with finite offsets, and the entries that must now add nothing more.
    """
    offset, parts = u.offset.reshape(f.base.shape), f.pieces.parts
    gone = any_of(abs(offset) == np.inf, all_of(weight == 0, none_of(is_finite(offset))))
    if is_zero(gone):
        return u, False
    level_ends = []
    for side, (level, slope, curvature) in ((-1.0, parts[0]), (1.0, parts[-1])):
        level_ends.append(all_of(slope == 0, curvature == 0))
        growth = weight * either(curvature == 0, side * slope, curvature)
        limit = either(growth == 0, weighted(weight, level), either(growth > 0, np.inf, -np.inf))
        draft.constant += cleared(offset != side * np.inf, limit).sum()
    # A function that is level at neither end has made the cost infinite, whatever else it adds.
    gone_for_good = False if is_zero(any_of(*level_ends)) else gone
    return u._replace(offset=cleared(gone, offset).reshape(-1)), gone_for_good


def _add_kinks(draft: Draft, u: Affine, flat: Any, f: Pieces, jumps: list[Any]) -> tuple[Any, Any]:
    """Add what lies between the first break and the last. Return the line that is left over."""
    breaks, parts = f
    # Slopes are counted from the one nearest to 0, so that a steep penalty cancels nothing.
    anchor = clipped(0.0, slope_at(parts[0], breaks[0]), slope_at(parts[-1], breaks[-1]))
    level = value_at(parts[0], breaks[0]) - anchor * breaks[0]
    stretches = []
    for j, (edge, jump) in enumerate(zip(breaks, jumps, strict=True)):
        if not is_zero(jump):
            stretches.append((edge, slope_at(parts[j], edge), jump, 0.0))
        if j + 1 < len(breaks) and not is_zero(curvature := 2 * parts[j + 1][2]):
            rise = curvature * (breaks[j + 1] - edge)
            stretches.append((edge, slope_at(parts[j + 1], edge), rise, over(1.0, curvature)))
    rows = []
    for edge, first, rise, softness in stretches:
        low = first - clipped(anchor, first, first + rise)
        shift = times(low, softness) - edge
        level -= low * (breaks[0] + shift - softness * low / 2)
        rows.append((shift, low, low + rise, softness))
    if rows:
        shifts, *numbers = (_stacked(flat, column) for column in zip(*rows, strict=True))
        draft.add_term(u, lambda form: Kinks(form, *numbers), shift=shifts)
    return level, anchor


def _add_ends(draft: Draft, u: Affine, flat: Any, f: Pieces) -> None:
    """Add the curvature before the first break and after the last."""
    rows = []
    for side, edge, part in ((-1.0, f.breaks[0], f.parts[0]), (1.0, f.breaks[-1], f.parts[-1])):
        if not is_zero(part[2]):
            curved = part[2] > 0
            shift = either(curved, -side * edge, -1.0)
            rows.append((either(curved, side, 0.0), shift, over(0.5, part[2])))
    if rows:
        scale, shift, softness = (_stacked(flat, column) for column in zip(*rows, strict=True))
        draft.add_term(u, lambda form: Inequalities(form, softness), scale, shift)


def _stacked(flat: Any, values: Any) -> Any:
    return jnp.stack([jnp.asarray(flat(value), float) for value in values])
