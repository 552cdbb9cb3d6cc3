"""Piecewise quadratic functions of one number: all that `abs`, `max`, `clip` and `where` build.

Each operation acts on the pieces, so Huber's loss is the same however it is spelled, and a jump or
a kink that bends the wrong way shows in the result.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from uniclass_jax.structure._numbers import (
    clipped,
    either,
    is_zero,
    library,
    minus,
    over,
    plus,
    same,
    surely,
    times,
)

Polynomial: TypeAlias = tuple[Any, Any, Any]
"""The coefficients of 1, `u` and `u²`: each a number, or an array with one for each entry."""
# Each traced comparison can double the number of breaks.
_MOST_BREAKS = 16


class NotPiecewise(Exception):
    """The result is not piecewise quadratic."""


class Pieces(NamedTuple):
    """`parts[j]` holds from `breaks[j - 1]` to `breaks[j]`. The breaks never fall, but may tie."""

    breaks: tuple[Any, ...]
    parts: tuple[Polynomial, ...]

    def spans(self) -> list[tuple[Any, Any]]:
        return list(zip((None, *self.breaks), (*self.breaks, None), strict=True))


IDENTITY = Pieces((), ((0.0, 1.0, 0.0),))


def constant(value: Any) -> Pieces:
    return Pieces((), ((value, 0.0, 0.0),))


def value_at(part: Polynomial, u: Any) -> Any:
    return plus(part[0], times(u, plus(part[1], times(u, part[2]))))


def slope_at(part: Polynomial, u: Any) -> Any:
    return plus(part[1], times(2 * u, part[2]))


def tidied(f: Pieces) -> Pieces:
    """Give a part of no width its neighbour's coefficients, and drop breaks that change nothing."""
    breaks, parts = [], [f.parts[0]]
    for (low, high), part in zip(f.spans()[1:], f.parts[1:], strict=True):
        if high is not None:
            part = _either(high is low or high <= low, parts[-1], part)
        if not all(map(same, part, parts[-1])):
            breaks.append(low)
            parts.append(part)
    return Pieces(tuple(breaks), tuple(parts))


def restricted(f: Pieces, low: Any, high: Any) -> Pieces:
    """Continue the first and the last part that an interval meets over all that lies beyond."""
    parts = list(f.parts)
    for j in () if surely(low == -np.inf) else reversed(range(len(f.breaks))):
        parts[j] = _either(f.breaks[j] <= low, parts[j + 1], parts[j])
    for j, edge in () if surely(high == np.inf) else enumerate(f.breaks):
        parts[j + 1] = _either(edge >= high, parts[j], parts[j + 1])
    return Pieces(f.breaks, tuple(parts))


def _either(flags: Any, a: Polynomial, b: Polynomial) -> Any:
    return tuple(either(flags, p, q) for p, q in zip(a, b, strict=True))


def _part_after(f: Pieces, low: Any) -> Polynomial:
    """Return the part of `f` that holds just above `low`."""
    part = f.parts[0]
    if low is not None:
        for edge, later in zip(f.breaks, f.parts[1:], strict=True):
            part = _either(low is edge or low >= edge, later, part)
    return part


def _combined(operation: Callable[..., Any], *fs: Pieces) -> Pieces:
    """Apply an operation on polynomials, between each two breaks of any of `fs`."""
    widest = max((f.breaks for f in fs), key=len)
    breaks = list(widest)
    for edge in (edge for f in fs for edge in f.breaks):
        if not any(same(edge, known) for known in (*widest, *breaks)):
            spans = zip((None, *breaks), (*breaks, None), strict=True)
            breaks = [clipped(edge, low, high) for low, high in spans]
    if len(breaks) > _MOST_BREAKS:
        raise NotPiecewise

    def part(f: Pieces, j: int) -> Polynomial:
        if len(f.breaks) == len(breaks) and all(map(same, f.breaks, breaks)):
            return f.parts[j]
        return _part_after(f, breaks[j - 1] if j else None)

    parts = (operation(*(part(f, j) for f in fs)) for j in range(len(breaks) + 1))
    return Pieces(tuple(breaks), tuple(map(tuple, parts)))


def _add(f: Pieces, g: Pieces) -> Pieces:
    return _combined(functools.partial(map, plus), f, g)


def _sub(f: Pieces, g: Pieces) -> Pieces:
    return _combined(functools.partial(map, minus), f, g)


def _neg(f: Pieces) -> Pieces:
    return _sub(constant(0.0), f)


def _mul(f: Pieces, g: Pieces) -> Pieces:
    def product(a: Polynomial, b: Polynomial) -> list[Any]:
        sums: list[Any] = [0.0] * 5
        for i, p in enumerate(a):
            for j, q in enumerate(b):
                sums[i + j] = plus(sums[i + j], times(p, q))
        if not (is_zero(sums[3]) and is_zero(sums[4])):
            raise NotPiecewise
        return sums[:3]

    return _combined(product, f, g)


def _div(f: Pieces, g: Pieces) -> Pieces:
    def quotient(a: Polynomial, b: Polynomial) -> list[Any]:
        if not (is_zero(b[1]) and is_zero(b[2])):
            raise NotPiecewise
        return [times(p, library(b[0]).divide(1.0, b[0])) for p in a]

    return _combined(quotient, f, g)


def _compare(holds: Callable[[Any, Any], Any], f: Pieces, g: Pieces) -> Pieces:
    """Return the function that is 1 where `holds(f, g)`, and 0 elsewhere."""
    gap, breaks, flags = _sub(f, g), [], []
    for (low, high), (level, slope, curvature) in zip(gap.spans(), gap.parts, strict=True):
        if not is_zero(curvature):
            raise NotPiecewise
        if not is_zero(slope):
            # Against an infinite bound, as in `clip(u, 0, inf)`, the answer never changes.
            flat = (slope == 0) | (abs(level) == float("inf"))
            root = -over(either(flat, 0.0, level), slope)
            breaks.append(clipped(root, low, high))
            flags.append(either(flat, holds(level, 0), holds(-slope, 0)))
            flags.append(either(flat, holds(level, 0), holds(slope, 0)))
        else:
            flags.append(holds(level, 0))
        breaks.append(high)
    parts = tuple((either(flag, 1.0, 0.0), 0.0, 0.0) for flag in flags)
    return Pieces(tuple(breaks[:-1]), parts)


def _select(test: Pieces, no: Pieces, yes: Pieces, *more: Pieces) -> Pieces:
    if more:
        raise NotPiecewise
    return _combined(lambda flag, a, b: _either(flag[0] != 0, b, a), test, no, yes)


def _max(f: Pieces, g: Pieces) -> Pieces:
    return _select(_compare(operator.gt, f, g), g, f)


def _min(f: Pieces, g: Pieces) -> Pieces:
    return _select(_compare(operator.lt, f, g), g, f)


def _sign(f: Pieces) -> Pieces:
    return _sub(_compare(operator.gt, f, constant(0.0)), _compare(operator.lt, f, constant(0.0)))


COMPARISONS = ("lt", "le", "gt", "ge")
PIECEWISE: dict[str, Callable[..., Pieces]] = {
    **{name: functools.partial(_compare, getattr(operator, name)) for name in COMPARISONS},
    "abs": lambda f: _max(f, _neg(f)),
    "add": _add,
    "add_any": _add,
    "and": _mul,
    "clamp": lambda low, f, high: _min(_max(f, low), high),
    "div": _div,
    "max": _max,
    "min": _min,
    "mul": _mul,
    "neg": _neg,
    "not": lambda f: _sub(constant(1.0), f),
    "or": lambda f, g: _sub(_add(f, g), _mul(f, g)),
    "select_n": _select,
    "sign": _sign,
    "square": lambda f: _mul(f, f),
    "sub": _sub,
}
