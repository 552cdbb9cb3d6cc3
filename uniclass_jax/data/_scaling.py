"""A running centre and spread for each column, which a few wild values cannot ruin.

A column's centre and spread change with its units and its offset exactly as its values do, so the
standardised values depend on neither.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

# Rows that the averages remember. A moving centre leaves a linear relation between columns as it
# is, so it may be quick. A moving spread shifts the best weights, so it must be slow.
_CENTRE_ROWS = 100
_SPREAD_ROWS = 1000
# A value counts as at most this many spreads from the centre.
_INFLUENCE = 4.0
# Three values in a row beyond this many spreads are a new level, not outliers.
_FAR = 8.0
# The spread shrinks over only this many repeats of one value. Otherwise a column of rare events, or
# a sensor that has been stuck, would end up treating every move as an outlier.
_REPEATS = 8
# A spread that rests on a column's first move, or on a leap in its first rows, is on trial. If the
# next few moves are all many times smaller, the start was no guide, and the scale begins anew.
_EARLY_ROWS = 20
_LEAP = 0.25
_CALM = 0.1
_CALM_MOVES = 8
# Rows are taken in blocks of this many numbers, so that a table of any length has one program.
_BLOCK_NUMBERS = 2**14


class Scale(NamedTuple):
    """What the rows so far have left. Saved files use these names."""

    rows: np.ndarray
    centre: np.ndarray
    spread: np.ndarray
    last: np.ndarray
    before_last: np.ndarray
    far_streak: np.ndarray
    """Far values in a row. While the spread is on trial, -1 less the calm moves since."""
    repeats: np.ndarray
    moves: np.ndarray
    """The last column's mean squared move over one row and over two, in spreads."""


class Frames(NamedTuple):
    """The scale before each of `n` rows, and after the last: `n + 1` entries."""

    centre: np.ndarray
    spread: np.ndarray
    persistence: np.ndarray
    """From 0 to 1: how much of the last column's distance from its centre lasts another row."""


def initial_scale(columns: int) -> Scale:
    """Return the scale before any row."""
    return Scale._make([np.zeros(()), *np.zeros((6, columns)), np.zeros(2)])


def follow(scale: Scale, rows: np.ndarray) -> tuple[Scale, Frames]:
    """Take in rows. Entry `i` of the frames depends only on the rows before row `i`."""
    after, seen = scale, [tuple(a[None] for a in (scale.centre, scale.spread, scale.moves))]
    size = 1 if len(rows) == 1 else max(1, _BLOCK_NUMBERS // max(1, rows.shape[1]))
    for start in range(0, len(rows), size):
        count = len(block := rows[start : start + size])
        padded = block if count == size else np.pad(block, [(0, size - count), (0, 0)])
        after, frames = jax.tree.map(np.asarray, _follow(after, padded, count))
        seen.append(tuple(a[:count] for a in frames))
    centre, spread, moves = map(np.concatenate, zip(*seen, strict=True))
    # For an autoregression with coefficient p, the ratio is 1 + p. Unlike a correlation, it takes
    # noise around a slow level for the noise that it is.
    ratio = moves[:, 1] / np.maximum(moves[:, 0], 1e-300)
    return after, Frames(centre, spread, np.clip(ratio - 1, 0, 1))


def standardised(
    values: np.ndarray, centre: np.ndarray, spread: np.ndarray, limit: float | np.ndarray
) -> np.ndarray:
    """Return `(values - centre) / spread` within `±limit`, and 0 where there is no spread yet."""
    reach = limit * spread
    return np.clip(values - centre, -reach, reach) / np.where(spread > 0, spread, 1.0)


@jax.jit
def _follow(scale: Scale, rows: jax.Array, count: int) -> tuple[Scale, tuple[jax.Array, ...]]:
    def step(i: jax.Array, carry: Any) -> Any:
        scale, frame = _take_in(carry[0], rows[i])
        return scale, tuple(a.at[i].set(new) for a, new in zip(carry[1], frame, strict=True))

    like = scale.centre, scale.spread, scale.moves
    blank = tuple(jnp.zeros((len(rows), *a.shape), a.dtype) for a in like)
    return jax.lax.fori_loop(0, count, step, (scale, blank))


def _take_in(scale: Scale, row: jax.Array) -> tuple[Scale, tuple[jax.Array, ...]]:
    count = scale.rows + 1
    varied = scale.spread > 0
    # A column that has been constant takes its first move as its unit.
    unit = jnp.where(varied, scale.spread, jnp.abs(row - scale.centre))
    score = (row - scale.centre) / jnp.where(unit > 0, unit, 1.0)
    streak = jnp.where(jnp.abs(score) > _FAR, jnp.maximum(scale.far_streak, 0) + 1, 0)

    score = jnp.clip(score, -_INFLUENCE, _INFLUENCE)
    centre = scale.centre + unit * score / jnp.minimum(count, _CENTRE_ROWS)
    rate = 1 / jnp.minimum(count, _SPREAD_ROWS)
    # Relative to the unit, so that no value is squared: 1e-200 is as good a unit as any.
    spread = unit * jnp.where(varied, jnp.sqrt((1 - rate) * (1 + rate * score**2)), 1 / _INFLUENCE)
    repeats = jnp.where(row == scale.last, scale.repeats + 1, 0)
    spread = jnp.where(repeats > _REPEATS, scale.spread, spread)

    last, before_last = (jnp.where(count == 1, row, r) for r in (scale.last, scale.before_last))
    median, gap = _from_three(before_last, last, row)
    starting, moved = count <= 3, streak >= 3
    centre = jnp.where(starting | moved, median, centre)
    # Three values tell little about a spread, so they replace it only when it is plainly wrong.
    spread = jnp.where(starting | (moved & (gap > _FAR * spread)), gap, spread)
    streak = jnp.where(starting | moved, 0, streak)

    trial = _trial(scale, jnp.abs(row - last), (count <= _EARLY_ROWS) | ~varied, starting | moved)
    refuted = trial < -_CALM_MOVES
    centre = jnp.where(refuted, median, centre)
    spread = jnp.where(refuted, jnp.ptp(jnp.stack([before_last, last, row]), axis=0), spread)
    streak = jnp.where((streak > 0) | refuted, streak, trial)

    new_unit = jnp.where(spread[-1] > 0, spread[-1], 1.0)
    moved_by = (row[-1] - jnp.stack([last[-1], before_last[-1]])) / new_unit
    # Earlier moves shrink as the spread grows, or the first rows would outweigh all others.
    moves = scale.moves * jnp.minimum(1, scale.spread[-1] / new_unit) ** 2
    moves += rate * ~starting * (jnp.clip(moved_by, -_INFLUENCE, _INFLUENCE) ** 2 - moves)
    after = Scale._make([count, centre, spread, row, last, streak, repeats, moves])
    return after, (centre, spread, moves)


def _trial(scale: Scale, move: jax.Array, is_early: jax.Array, is_reset: jax.Array) -> jax.Array:
    """Return -1 less the calm moves since an early leap, or 0 once a move bears the spread out."""
    is_calm = (scale.far_streak < 0) & (move <= _CALM * scale.spread)
    opens = is_early & (is_reset | (move > _LEAP * scale.spread))
    return jnp.where(opens, -1, jnp.where(is_calm, scale.far_streak - (move > 0), 0))


def _from_three(a: jax.Array, b: jax.Array, c: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return a centre and a spread for three values, of which one may be wild."""
    low, high = jnp.minimum(a, b), jnp.maximum(a, b)
    median = jnp.clip(c, low, high)
    below, above = median - jnp.minimum(low, c), jnp.maximum(high, c) - median
    small, large = jnp.minimum(below, above), jnp.maximum(below, above)
    return median, jnp.where(small > 0, jnp.minimum(large, 10 * small), large)
