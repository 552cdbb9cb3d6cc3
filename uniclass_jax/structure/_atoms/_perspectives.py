"""Perspectives `s * f(v / s)` such as the relative entropy, and products of powers."""

from collections.abc import Iterator, Sequence
from typing import Any

import jax.numpy as jnp

from uniclass_jax.structure._atoms._atom import Argument, Atom, Span
from uniclass_jax.structure._convexity import Interval
from uniclass_jax.structure._draft import Draft
from uniclass_jax.structure._forms import add_cones, add_limits
from uniclass_jax.structure._formula import U, call, scaled
from uniclass_jax.structure._graph import Node, is_op, mapped
from uniclass_jax.structure._identities import SMOOTH
from uniclass_jax.structure._linear import behind, coefficients, constant_term, is_affine
from uniclass_jax.structure._members import factor_of, gathered, grouped, peeled, power_of
from uniclass_jax.structure._numbers import (
    all_of,
    clipped,
    flattened,
    is_finite,
    library,
    plain,
    rounding,
    shaped,
    surely,
)
from uniclass_jax.structure._scalar import bases
from uniclass_jax.structure._smooth import Function, Proof, function_of, prove
from uniclass_jax.structure._spellings import entrywise


def _minus_log() -> Function:
    return function_of(scaled(-1.0, call("log", U, 1.0)), Interval(0.0))[0]


def perspective(node: Node, span: Span) -> Iterator[Atom]:
    if node.op == "rel_entr":
        s, v = node.args
        signs = (span(node.args[i]).low >= 0 for i in node.params["unguarded"])
        proof = Proof(_minus_log(), (), True, False)
        yield Perspective(s, Argument(v, falling=True), proof, all_of(*signs))
        return
    for s, curve in (node.args, node.args[::-1]):
        for ratio in bases(curve, SMOOTH) if len(node.inputs) == 2 else ():
            if is_op(ratio, "div") and len(ratio.inputs) == 2 and peeled(ratio.args[1])[1] is s:
                factor = factor_of(peeled(ratio.args[1])[0])
                v = Argument(mapped(lambda v, factor=factor: v / factor, ratio.args[0]))
                yield Perspective(s, v, prove(curve, ratio), span(s).low >= 0)


class Perspective(Atom):
    """`s * f(v / s)` for `s >= 0`, which is convex or concave as `f` is."""

    def __init__(self, s: Node, v: Argument, proof: Proof, valid: Any) -> None:
        self.arguments, self.proof, self.limited = [Argument(s), v], proof, proof.function.has_edges
        self.convex, self.concave = (all_of(valid, shaped(f, s.shape)) for f in proof[2:])

    def bound(self, draft: Draft, t: Node) -> None:
        (s, v), (function, numbers, *_) = (a.value for a in self.arguments), self.proof
        sign, members = self.sign, mapped(lambda v: v.reshape(1, -1), v)
        level = mapped(lambda t: sign * t, t)
        add_cones(draft, level, s, members, function, flattened(sign, t.shape), numbers)


def mean(node: Node, span: Span) -> Iterator[Atom]:
    logarithm = _logarithm(node)
    sources = behind(logarithm)
    if not all(is_op(source, "log") and len(source.inputs) == 1 for source in sources):
        return
    offset, matrices = coefficients(logarithm, sources, sources)
    index, exponents = grouped(matrices)
    if len(index) > 1:
        members = gathered([source.args[0] for source in sources], index)
        valid = _have_logarithms(sources, span)
        yield Monomial(members, exponents, plain(offset), valid, node.shape, span)


def log_of_product(node: Node, span: Span) -> Iterator[Atom]:
    if is_op(node.args[0], "mul", "div", "reduce_prod") and len(node.args) == 1:
        logarithm = _logarithm(node.args[0])
        if len(sources := behind(logarithm)) > 1 or sources[0].shape != node.shape:
            valid = all_of(
                _have_logarithms(sources, span), is_finite(plain(constant_term(logarithm)))
            )
            yield from (Equal(logarithm, valid, sign) for sign in (-1.0, 1.0))


def _have_logarithms(sources: list[Node], span: Span) -> Any:
    """Tell whether no factor can be negative where the product has a value."""
    unguarded = [
        s for s in sources if s.op == "log" and not s.params.get("guarded", len(s.args) == 1)
    ]
    flags = [span(source.args[0]).low >= 0 for source in unguarded]
    return all_of(*(library(each).all(each) for each in flags))


class Equal(Atom):
    """Another spelling of a value, which holds where the flags `valid` do."""

    def __init__(self, value: Node, valid: Any, sign: float) -> None:
        self.value, self.arguments = value, [Argument(value, rising=True)]
        self.convex, self.concave = all_of(valid, sign > 0), all_of(valid, sign < 0)

    def add(self, draft: Draft, node: Node, weight: Any) -> Sequence[tuple[Node, Any]]:
        return [(self.value, weight)]

    def bound(self, draft: Draft, t: Node) -> None:
        add_limits(draft, mapped(lambda u, t: self.sign * (u - t), self.arguments[0].value, t))


def _logarithm(value: Any, guarded: bool = False) -> Any:
    """Return the logarithm of a product as a sum. What is `guarded` has no value below 0."""
    if not isinstance(value, Node):
        return jnp.log(jnp.asarray(value, float))
    if is_affine(value):
        pass
    elif value.op == "exp":
        return value.args[0]
    elif value.op in ("mul", "div"):
        return entrywise("add" if value.op == "mul" else "sub", *map(_logarithm, value.args))
    elif value.op == "reduce_prod":
        return mapped(lambda u: jnp.sum(u, value.params["axes"]), _logarithm(*value.args))
    elif value.op != "abs_power" and (power := power_of(value)):
        p = power.exponent
        return entrywise(
            "mul", p, _logarithm(power.base, value.op != "cbrt" and surely(p % 1 != 0))
        )
    return Node("log", [value], value.shape, {"guarded": guarded}, jnp.log)


class Monomial(Atom):
    """`exp(level) * prod(u ** exponents, axis=0)` for `u >= 0`.

    It is concave if the exponents are not negative and their sum is at most 1, as in a geometric
    mean. With one more factor of 1 that brings the sum to 1, its bound `t` meets
    `t * sum(-exponents * log(u / t)) <= t * level`. It is convex if no exponent is positive.
    """

    provisional = True

    def __init__(
        self, u: Node, exponents: Any, level: Any, signs: Any, shape: tuple[int, ...], span: Span
    ) -> None:
        self.exponents, self.level, self.rest = exponents, level, 1 - exponents.sum(0)
        self.falls, self.limited = surely(exponents <= 0), not surely(span(u).low >= 0)
        fits = all_of(signs, self.falls or exponents >= 0)
        fits = library(fits).broadcast_to(fits, exponents.shape).all(0)
        valid = shaped(all_of(fits, is_finite(level), self.rest >= -rounding()), shape)
        self.convex, self.concave = (valid, False) if self.falls else (False, valid)
        self.arguments = [Argument(u, not self.falls, self.falls)]

    def span(self, span: Span) -> Interval:
        return Interval(0.0)

    def bound(self, draft: Draft, t: Node) -> None:
        u, weight, level = self.arguments[0].value, self.exponents, self.level
        xp = library(weight)
        if self.falls:
            u = mapped(lambda u, t: jnp.concatenate([u, t.reshape(1, -1)]), u, t)
            add_cones(draft, -level, 1.0, u, _minus_log(), xp.vstack([-weight, 1 + 0 * weight[0]]))
            return
        if not surely(self.rest <= rounding()):
            u = mapped(lambda u: jnp.pad(u, [(0, 1), (0, 0)], constant_values=1.0), u)
            weight = xp.vstack([weight, clipped(self.rest, 0.0, None) + 0 * weight[0]])
        add_cones(draft, mapped(lambda t: level * t.reshape(-1), t), t, u, _minus_log(), weight)
