"""Proofs about a formula on an interval of `u`: its range, its shape and its domain.

The range follows by interval arithmetic, and the shape by the composition rule of disciplined
convex programming (Boyd and Vandenberghe, "Convex Optimization", section 3.2.4): `h(g(u))` is
convex if `h` is convex on the range of `g`, and

    g is affine,  or  h rises and g is convex,  or  h falls and g is concave.

Each conclusion is a flag for each entry, which is traced if it rests on a traced number.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from uniclass_jax.structure._elementary import ELEMENTARY, Shape
from uniclass_jax.structure._formula import Call, Formula, completed, only, raised, scaled
from uniclass_jax.structure._numbers import (
    all_of,
    any_of,
    clipped,
    either,
    is_zero,
    library,
    none_of,
    over,
    plain,
    plus,
    surely,
)


class Interval(NamedTuple):
    """Closed, for each entry. Its ends may be infinite."""

    low: Any = -np.inf
    high: Any = np.inf


WHOLE_LINE = Interval()


def span(f: Formula, u: Interval) -> Interval:
    """Return an interval that holds the values of `f`. An end that is NaN proves nothing."""
    f = completed(f)
    low = high = f.level
    for k, (least, most) in [(f.slope, u), *((k, _call_span(c, u)) for k, c in f.terms)]:
        if not is_zero(k):
            low = plus(low, either(k == 0, 0.0, k * either(k > 0, least, most)))
            high = plus(high, either(k == 0, 0.0, k * either(k > 0, most, least)))
    return Interval(low, high)


def _argument_span(c: Call, u: Interval) -> Interval:
    low, high = span(c.argument, u)
    return Interval(clipped(low, ELEMENTARY[c.atom].least(*c.params), None), high)


def _call_span(c: Call, u: Interval) -> Interval:
    atom = ELEMENTARY[c.atom]
    if atom.span is not None:
        return Interval(*atom.span)
    low, high = _argument_span(c, u)
    xp = library(low, high, c.params)
    low, high, *_ = xp.broadcast_arrays(low, high, *c.params)
    # The ends, and 0 from each side that the interval reaches: an atom may turn or jump there.
    low, high = xp.where(low == 0, 0.0, low), xp.where(high == 0, -0.0, high)
    across = (low < 0) & (high > 0)
    places = low, high, xp.where(across, 0.0, low), xp.where(across, -0.0, high)
    values = xp.asarray(_applied(atom.value, xp.stack(places), c))
    return Interval(plain(values.min(0)), plain(values.max(0)))


def _applied(function: Callable[..., Any], v: Any, c: Call) -> Any:
    # Without the `jit`, a `vmap` would hide what a function with a custom derivative returns.
    return jax.jit(function)(jnp.asarray(v, float), *c.params)


def shape(f: Formula, u: Interval) -> Shape:
    """Return what can be proved of `f` on an interval inside its domain."""
    parts = [Shape(True, True, f.slope >= 0, f.slope <= 0)]
    for k, c in f.terms:
        outer = ELEMENTARY[c.atom].shape(*_argument_span(c, u), *c.params)
        multiple = Shape(True, True, k >= 0, k <= 0)
        parts.append(_composed(multiple, _composed(outer, shape(c.argument, u))))
    return Shape(*(all_of(*flags) for flags in zip(*parts, strict=True)))


def _composed(h: Shape, g: Shape) -> Shape:
    def follows(if_rising: Any, if_falling: Any) -> Any:
        return any_of(all_of(h.rising, if_rising), all_of(h.falling, if_falling))

    affine = all_of(g.convex, g.concave)
    return Shape(
        convex=all_of(h.convex, any_of(affine, follows(g.convex, g.concave))),
        concave=all_of(h.concave, any_of(affine, follows(g.concave, g.convex))),
        rising=follows(g.rising, g.falling),
        falling=follows(g.falling, g.rising),
    )


def is_positive(f: Formula, u: Interval) -> Any:
    """Return where `f` is proved to be above 0 strictly inside the interval."""
    low, high = span(f, u)
    if surely(low > 0):
        return True
    # An analytic function that touches 0 from above turns there, and is not concave.
    _, concave, rising, falling = shape(f, u)
    return any_of(low > 0, all_of(low >= 0, high > 0, any_of(concave, rising, falling)))


class Domain:
    """The interval on which a formula has a value, narrowed as the formula is read."""

    def __init__(self, u: Interval) -> None:
        self.interval = u
        self._facts: list[Any] = []
        self._unsolved: list[tuple[Formula, Any]] = []

    def assume(self, flags: Any) -> None:
        """Note that the formula was read right only where these flags hold."""
        self._facts.append(flags)

    def is_proved(self) -> Any:
        """Return where the formula is smooth inside the interval, and has no value outside."""
        rest = (any_of(none_of(on), is_positive(f, self.interval)) for f, on in self._unsolved)
        return all_of(self.interval.low < self.interval.high, *self._facts, *rest)

    def keep_positive(self, f: Formula, on: Any = True) -> None:
        """Narrow the interval to `f >= 0`, for the entries that are `on`."""
        if is_zero(on):
            return
        f = completed(f)
        if not f.terms:
            low, high = self.interval
            root = 0.0 - over(f.level, f.slope)
            low = clipped(either(all_of(on, f.slope > 0), root, -np.inf), low, None)
            high = clipped(either(all_of(on, f.slope < 0), root, np.inf), None, high)
            self.interval = Interval(low, high)
            self.assume(any_of(none_of(on), f.slope != 0, f.level > 0))
        elif not surely(is_positive(f, self.interval)):
            solved = self._invert(f, on)
            self._unsolved.append((f, all_of(on, none_of(solved))))

    def _invert(self, f: Formula, on: Any) -> Any:
        """Turn `level + k * atom(v) >= 0` into limits on `v`. Return where that has been done."""
        if (term := only(f)) is None or (atom := ELEMENTARY[term[1].atom]).inverse is None:
            return False
        k, c = term
        reach, values = _argument_span(c, self.interval), _call_span(c, self.interval)
        facts, height = atom.shape(*reach, *c.params), -over(f.level, k)
        monotone = any_of(facts.rising, facts.falling)
        # Any other atom with an inverse is even, and only what lies below a height is one piece.
        one_piece = any_of(monotone, all_of(facts.convex, k < 0))
        crosses = all_of(on, k != 0, values.low < height, height < values.high, one_piece)
        if is_zero(crosses):
            return False
        height = either(crosses, height, plain(_applied(atom.value, 1.0, c)))
        edge = plain(_applied(atom.inverse, height, c))
        edge = either(reach.high <= 0, -abs(edge), edge)
        side = either(k > 0, 1.0, -1.0) * either(facts.falling, -1.0, 1.0)
        self.keep_positive(scaled(side, raised(c.argument, -edge)), crosses)
        self.keep_positive(raised(c.argument, edge), all_of(crosses, none_of(monotone)))
        return crosses
