"""Piecewise quadratic functions of one value: `abs`, a hinge, a square, Huber's loss.

Inside another atom, such a function is a maximum of lines plus a part with a continuous slope.
"""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from uniclass_jax.core import Sparse, is_traced
from uniclass_jax.structure._atoms._atom import Argument, Atom, Span
from uniclass_jax.structure._atoms._curves import bound_entries, summed
from uniclass_jax.structure._atoms._kinks import add_piecewise, without_square
from uniclass_jax.structure._convexity import WHOLE_LINE, Interval
from uniclass_jax.structure._draft import Draft
from uniclass_jax.structure._forms import add_limits
from uniclass_jax.structure._formula import Formula, U, added, call, scaled
from uniclass_jax.structure._graph import Node, mapped
from uniclass_jax.structure._linear import is_affine
from uniclass_jax.structure._numbers import (
    all_of,
    any_of,
    cleared,
    clipped,
    either,
    flattened,
    is_finite,
    is_zero,
    minus,
    none_of,
    over,
    plain,
    surely,
    times,
    weighted,
)
from uniclass_jax.structure._pieces import PIECEWISE, Pieces, Polynomial, restricted, value_at
from uniclass_jax.structure._scalar import Piecewise, affine_base, inner_bases, piecewise
from uniclass_jax.structure._smooth import Function, function_of


def of_affine(node: Node, span: Span) -> Iterator[Atom]:
    if base := affine_base(node, PIECEWISE):
        yield from _readings(node, base, span)


def of_atoms(node: Node, span: Span) -> Iterator[Atom]:
    for base in inner_bases(node, PIECEWISE):
        yield from _readings(node, base, span)


def _readings(node: Node, base: Node, span: Span) -> Iterator[Atom]:
    """On the whole line, and then on the range of the base, where `u * abs(u)` may be convex."""
    if f := piecewise(node, base):
        yield Spline(node, f, span)
        ends = zip(span(base), WHOLE_LINE, strict=True)
        if f := piecewise(node, base, Interval(*(far if is_traced(a) else a for a, far in ends))):
            yield Spline(node, f, span)


class Spline(Atom):
    has_term = True

    def __init__(self, node: Node, f: Piecewise, span: Span) -> None:
        self.node, self.f, self.arguments = node, f, [Argument(f.base)]
        self.convex, self.concave, rest = f.bends(1.0), f.bends(-1.0), without_square(f)
        self.as_term = rest.bends(1.0), rest.bends(-1.0)
        self.polyhedral = all(is_zero(part[2]) for part in f.pieces.parts)
        if len(f.jumps) == 1 and is_traced(self.convex) and self.polyhedral:
            self.convex = node.op != "min" and self.convex
            self.concave = node.op != "max" and self.concave
        if not is_affine(f.base):
            rising, falling = _directions(f.pieces, WHOLE_LINE, self.sign)
            if not surely(any_of(rising, falling)):
                u = span(f.base)
                rising, falling = _directions(restricted(f.pieces, *u), u, self.sign)
            self.arguments = [Argument(f.base, rising, falling)]

    def _function(self) -> Piecewise:
        return self.f._replace(base=self.arguments[0].value)

    def span(self, span: Span) -> Interval:
        low, high = _span(self.f.pieces, span(self.f.base))
        if is_traced(low):  # what is known is worth more than what is tight
            floors = [a for a in self.node.args if not isinstance(a, Node) and not is_traced(a)]
            low = plain(floors[0]) if self.node.op == "max" and floors else low
            low = 0.0 if self.node.op in ("abs", "square") else low
        return Interval(low, high)

    def add(self, draft: Draft, node: Node, weight: Any) -> Sequence[tuple[Node, Any]]:
        add_piecewise(draft, self._function(), weight)
        return ()

    def pieces(self, sign: float) -> Sequence[Any] | None:
        return lines(self._function()) if self.polyhedral and surely(self.sign == sign) else None

    def bound(self, draft: Draft, t: Node) -> None:
        f, sign = self._function(), self.sign
        if not self.polyhedral:
            smooth, f = _split(f)
            curved = t if f is None else Node("level", (), t.shape)
            bound_entries(draft, curved, self.arguments[0].value, *smooth, sign)
            t = mapped(lambda t, curved: t - curved, t, curved)
        for line in lines(f) if f else ():
            add_limits(draft, mapped(lambda u, t: sign * (u - t), line, t))

    def contracted(self, node: Node, matrix: Sparse) -> tuple[Node, Atom, Sparse] | None:
        if self.polyhedral or not all(map(is_zero, self.f.jumps)):
            return None
        sign = flattened(self.sign, node.shape)
        return summed(matrix, self.arguments[0].value, *_split(self.f)[0], sign)


def lines(f: Piecewise) -> list[Node]:
    """Return the parts of a piecewise linear function."""
    return [mapped(lambda u, a=a, b=b: a + weighted(b, u), f.base) for a, b, _ in f.pieces.parts]


def _split(f: Piecewise) -> tuple[tuple[Function, Any], Any]:
    """Return the part of `f` that has a continuous slope, and any broken line that is left."""
    shape, rest, curves = f.base.shape, [list(part[:2]) for part in f.pieces.parts], []
    for j, ((low, high), part) in enumerate(zip(f.pieces.spans(), f.pieces.parts, strict=True)):
        if is_zero(k := part[2]):
            continue
        anchor = clipped(0.0, low, high)
        ends = [-np.inf if low is None else low, np.inf if high is None else high]
        bend = call("huber", U, *(flattened(end, shape) for end in ends))
        curves.append(
            scaled(flattened(k, shape), bend if f.pieces.breaks else call("power", U, 2.0))
        )
        for i, line in enumerate(rest):
            y = anchor if i == j else ends[i > j]
            level, slope = (
                (anchor**2, -2 * anchor) if i == j else (anchor**2 - y**2, 2 * (y - anchor))
            )
            line[:] = minus(line[0], times(k, level)), minus(line[1], times(k, slope))
    if all(map(is_zero, f.jumps)):
        curves.append(Formula(*(flattened(c, shape) for c in rest[0])))
        return function_of(added(*curves), WHOLE_LINE, math.prod(shape)), None
    kept = [line for line, jump in zip(rest, [1.0, *f.jumps], strict=True) if not is_zero(jump)]
    broken = f._replace(pieces=Pieces((), tuple((a, b, 0.0) for a, b in kept)))
    return function_of(added(*curves), WHOLE_LINE, math.prod(shape)), broken


def _directions(f: Pieces, u: Interval, sign: Any) -> tuple[Any, Any]:
    """Return where `f` rises and where it falls, from its slopes at the ends of `u`."""
    first, last = _slope(f.parts[0], u.low), _slope(f.parts[-1], u.high)
    return either(sign > 0, first, last) >= 0, either(sign > 0, last, first) <= 0


def _slope(part: Polynomial, u: Any) -> Any:
    """Return the slope at a place that may be infinite."""
    if is_zero(part[2]):
        return part[1]
    rise = 2 * weighted(part[2], u)
    return rise if surely(abs(rise) == np.inf) else part[1] + rise


def _span(f: Pieces, u: Interval) -> Interval:
    lows, highs = [], []
    for (start, stop), part in zip(f.spans(), f.parts, strict=True):
        ends = [clipped(end, start, stop) for end in u]
        met = all_of(start is None or start <= u.high, stop is None or stop >= u.low)
        vertex = [] if is_zero(part[2]) else [clipped(-over(part[1], 2 * part[2]), *ends)]
        for place in (*ends, *vertex):
            far, slope = none_of(is_finite(place)), _slope(part, place)
            far = all_of(far, any_of(slope > 0, slope < 0))
            near = value_at(part, cleared(none_of(is_finite(place)), place))
            value = either(far, either((slope > 0) == (place > 0), np.inf, -np.inf), near)
            lows.append(either(met, value, np.inf))
            highs.append(either(met, value, -np.inf))
    low = functools.reduce(lambda a, b: clipped(a, None, b), lows)
    high = functools.reduce(lambda a, b: clipped(a, b, None), highs)
    unlimited = (
        any(surely(value == -np.inf) for value in lows),
        any(surely(value == np.inf) for value in highs),
    )
    return Interval(-np.inf if unlimited[0] else low, np.inf if unlimited[1] else high)
