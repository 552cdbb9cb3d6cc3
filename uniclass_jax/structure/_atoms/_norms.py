"""Roots of weighted sums of powers, and sums of squares over a value."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from uniclass_jax.core import is_traced, safe_sqrt
from uniclass_jax.structure._atoms._atom import Argument, Atom, Span, is_large
from uniclass_jax.structure._atoms._curves import Curve
from uniclass_jax.structure._atoms._quadratics import factored
from uniclass_jax.structure._branches import GUARDED
from uniclass_jax.structure._convexity import WHOLE_LINE, Interval
from uniclass_jax.structure._draft import Draft
from uniclass_jax.structure._forms import add_cones, affine
from uniclass_jax.structure._formula import U, call
from uniclass_jax.structure._graph import Node, mapped
from uniclass_jax.structure._linear import is_affine
from uniclass_jax.structure._members import may_drop, members, power_of, summands
from uniclass_jax.structure._model import Norms
from uniclass_jax.structure._numbers import (
    all_of,
    any_of,
    cleared,
    clipped,
    is_finite,
    is_zero,
    library,
    none_of,
    rounding,
    same,
    shaped,
    surely,
    weighted,
)
from uniclass_jax.structure._scalar import affine_base
from uniclass_jax.structure._smooth import function_of
from uniclass_jax.structure._spellings import entrywise


class Powers(NamedTuple):
    """The sums of `weight * |members| ** p` over a first axis, where the flags `valid` hold."""

    members: Node
    weight: Any
    p: Any = 2.0
    valid: Any = True
    even: bool = True
    """Whether a member may have either sign."""
    masked: bool = False

    def argument(self, span: Span) -> Argument:
        if is_affine(self.members):
            return Argument(self.members)
        (low, high), idle = span(self.members), self.weight == 0
        rising = any_of(not self.even, low >= 0, idle)
        return Argument(
            self.members, rising, any_of(all_of(self.even, high <= 0), idle), self.masked
        )


def _powers(total: Any, span: Span) -> Powers | None:
    """Read a sum of equal powers."""
    sources = summands(total) if isinstance(total, Node) else []
    powers = [power for source in sources if (power := power_of(source))]
    if not powers or len(powers) < len(sources) or np.ndim(powers[0].exponent) > 0:
        return None
    _, p, even, _ = powers[0]
    if not all(same(f.exponent, p) and f.even == even for f in powers):
        return None
    found, weight = members(
        total, sources, [f.base for f in powers], 1.0, [f.factor for f in powers]
    )
    valid = weight >= 0
    if not even:
        valid = all_of(valid, any_of(span(found).low >= 0, _is_concave_root(p)))
    valid = library(valid).broadcast_to(valid, weight.shape).all(0)
    masked = is_traced(weight) and any(may_drop(total, source) for source in sources)
    return Powers(found, weight, p, shaped(valid, total.shape), even, masked)


def _is_concave_root(p: Any) -> bool:
    """Such a power has no value below 0, and neither has a bound from below on its argument."""
    return surely(all_of(p < 1, p % 1 != 0))


def norm(node: Node, span: Span) -> Iterator[Atom]:
    outer = power_of(node)
    if outer is None or np.ndim(outer.exponent) > 0 or (f := _powers(outer.base, span)) is None:
        return
    total, q, _, factor = outer
    if node.op != "sqrt" and (f.members.shape[0] == 1 or affine_base(node, GUARDED)):
        return
    exact = abs(q * f.p - 1) <= rounding()
    if node.op == "square" and not surely(exact):
        return
    if (is_traced(q) and is_traced(f.p)) or (surely(exact) and surely(factor == 1)):
        yield Norm(f._replace(valid=all_of(f.valid, exact)), node.shape, span)
    elif not is_traced((q, f.p)) and not is_zero(f.p) and not affine_base(node, GUARDED):
        root = entrywise("pow", total, 1 / f.p)
        power = root if surely(exact) else entrywise("pow", root, q * f.p)
        yield Curve(entrywise("mul", factor, power), root, span)


def root_of_quadratic(node: Node, span: Span) -> Iterator[Atom]:
    (total,) = node.args
    # A guard against rounding changes nothing where the quadratic is proved not to be negative.
    floors = [arg for arg in total.args if not isinstance(arg, Node)]
    if total.op == "abs" or (total.op == "max" and floors and is_zero(floors[0])):
        (total,) = total.inputs
    if found := factored(total):
        yield Norm(Powers(found[0], 1.0, valid=found[1]), node.shape, span)


class Norm(Atom):
    """`sum(weight * |u| ** p) ** (1 / p)`, which is concave for `p < 1`.

    Its bound `t` meets `t * sum(weight * |u / t| ** p) <= t`, or the reverse for `0 < p < 1`.
    """

    def __init__(self, f: Powers, shape: tuple[int, ...], span: Span) -> None:
        self.f, self.shape, self.arguments = f, shape, [f.argument(span)]
        self.has_term, self.provisional = same(f.p, 2.0), is_traced(f.p)
        self.limited = _is_concave_root(f.p) and not surely(span(f.members).low >= 0)
        self.convex = all_of(f.valid, f.p >= 1)
        self.concave = all_of(f.valid, not f.even, surely(f.p < 1))

    def span(self, span: Span) -> Interval:
        f = self.f
        if is_traced((f.weight, f.p)) or f.p < 0 or is_traced(u := span(f.members)):
            return Interval(0.0)
        sizes = abs(clipped(0.0, *u)), np.maximum(abs(u.low), abs(u.high))
        parts = (weighted(f.weight, np.broadcast_to(a, f.members.shape) ** f.p) for a in sizes)
        return Interval(*((part.sum(0) ** (1 / f.p)).reshape(self.shape) for part in parts))

    def add(self, draft: Draft, node: Node, weight: Any) -> Sequence[tuple[Node, Any]]:
        if not self.has_term or is_large(draft, self.f.members):
            return super().add(draft, node, weight)
        u = affine(draft, self.arguments[0].value)
        scale: Any = 1.0
        if not surely(self.f.weight == 1):
            scale = safe_sqrt(jnp.ravel(self.f.weight))
            masked = all_of(self.f.weight.reshape(-1) == 0, none_of(is_finite(u.offset)))
            u = u._replace(offset=cleared(masked, u.offset))
        draft.add_term(u, lambda form: Norms(form, jnp.ravel(weight)), scale)
        return ()

    def bound(self, draft: Draft, t: Node) -> None:
        f, sign = self.f, -1.0 if surely(all_of(self.f.p > 0, self.f.p < 1)) else 1.0
        power = call("abs_power" if f.even and f.p % 2 != 0 else "power", U, f.p)
        domain = WHOLE_LINE if f.even else Interval(0.0)
        function, numbers = function_of(power, domain, math.prod(f.members.shape))
        level, values = mapped(lambda t: sign * t, t), self.arguments[0].value
        add_cones(draft, level, t, values, function, sign * f.weight, numbers)


def squares_over_value(node: Node, span: Span) -> Iterator[Atom]:
    if len(node.inputs) < 2:
        return
    total, divisor = node.args
    if (f := _powers(total, span)) and same(f.p, 2.0):
        yield SquaresOverValue(f, divisor, span)
    elif found := factored(total):
        yield SquaresOverValue(Powers(found[0], 1.0, valid=found[1]), divisor, span)


class SquaresOverValue(Atom):
    """`sum(weight * u²) / s`, for a divisor that is known not to be negative."""

    def __init__(self, f: Powers, divisor: Node, span: Span) -> None:
        self.weight, self.convex = f.weight, all_of(f.valid, span(divisor).low >= 0)
        self.arguments = [f.argument(span), Argument(divisor, falling=True)]

    def span(self, span: Span) -> Interval:
        return Interval(0.0)

    def bound(self, draft: Draft, t: Node) -> None:
        values, divisor = (argument.value for argument in self.arguments)
        square = function_of(call("power", U, 2.0), WHOLE_LINE)[0]
        add_cones(draft, t, divisor, values, square, self.weight)
