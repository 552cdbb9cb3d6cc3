"""Spellings of powers, roots and products."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from uniclass_jax.core import safe_sqrt
from uniclass_jax.structure._branches import GUARDED
from uniclass_jax.structure._graph import Node, is_op
from uniclass_jax.structure._linear import is_affine
from uniclass_jax.structure._members import peeled, power_of
from uniclass_jax.structure._numbers import plain, surely
from uniclass_jax.structure._scalar import bases
from uniclass_jax.structure._spellings._entropy import is_log_of, times_logarithm
from uniclass_jax.structure._spellings._respell import (
    APPLY,
    entrywise,
    equals,
    is_positive,
    spelling,
)


@spelling("square")
def _square(node: Node, a: Node) -> Any:
    if is_op(a, "abs"):
        return entrywise("square", *a.args)
    if not is_op(a, "sqrt") or not is_positive(a.args[0]):
        return None
    # The square of a norm is the sum under its root, but Huber's loss of a norm must see the norm.
    return Node("linear", a.args, node.shape, {"written": node}, lambda total: total)


@spelling("sqrt")
def _sqrt(node: Node, a: Node) -> Any:
    node.apply = safe_sqrt
    for total, floor in (a.args, a.args[::-1]) if is_op(a, "max") else ():
        if not isinstance(floor, Node) and is_positive(total):
            return entrywise("max", entrywise("sqrt", total), safe_sqrt(jnp.asarray(floor, float)))
    return None


@spelling("hypot")
def _hypot(node: Node, *sides: Any) -> Any:
    squares = (entrywise("square", a) if isinstance(a, Node) else jnp.square(a) for a in sides)
    return entrywise("sqrt", entrywise("add", *squares))


@spelling("integer_pow", "pow")
def _power(node: Node, a: Any, exponent: Any = None) -> Any:
    if exponent is None:
        return _power(node, a, float(node.params["y"]))
    if equals(exponent, 1):
        return a
    if equals(exponent, 2) or equals(exponent, 0.5):
        return entrywise("square" if equals(exponent, 2) else "sqrt", a)
    if is_op(a, "abs") and any(equals(exponent, even) for even in (4, 6, 8)):
        a = a.args[0]
    p = np.nan if isinstance(exponent, Node) else plain(exponent)
    if is_op(a, "square") and surely((p > 0.5) & (p < 1)):
        return entrywise("pow", entrywise("abs", *a.args), 2 * p)
    steep = is_op(a, "abs") and surely(p > 2)
    op, a = ("abs_power", a.args[0]) if steep else ("pow", a)
    return Node(op, (a, exponent), node.shape, apply=APPLY[op])


@spelling("abs")
def _abs(node: Node, a: Node) -> Any:
    return a if is_positive(a) else None


@spelling("mul")
def _product(node: Node, a: Any, b: Any) -> Any:
    if a is b or len(node.inputs) < 2:
        return entrywise("square", a) if a is b else None
    if found := times_logarithm(node, a, b) or times_logarithm(node, b, a):
        return found
    for top, inverse in ((a, b), (b, a)):
        power = power_of(inverse)
        if power and equals(power.exponent, -1) and not next(bases(node, GUARDED), None):
            return entrywise("mul", power.factor, entrywise("div", top, power.base))
    # Constant factors move out of a product, unless it is a formula or a quadratic as it stands.
    (these, one), (those, other) = peeled(a), peeled(b)
    apart = not (is_affine(one) and is_affine(other)) and not next(bases(node, GUARDED), None)
    alike = one is other or is_log_of(one, other) or is_log_of(other, one)
    if (these or those) and (alike or apart):
        return _multiplied(these + those, entrywise("mul", one, other))
    return None


@spelling("div")
def _quotient(node: Node, a: Any, b: Any) -> Any:
    if len(node.inputs) < 2 or is_affine(a) or next(bases(node, GUARDED), None):
        return None
    steps, top = peeled(a)
    return _multiplied(steps, entrywise("div", top, b)) if steps else None


def _multiplied(steps: list[Node], value: Node) -> Node:
    """Put the constant factors that were taken from an operand around the result."""
    for step in steps:
        value = entrywise(step.op, *(value if isinstance(a, Node) else a for a in step.args))
    return value


@spelling("dot_general")
def _inner_product(node: Node, a: Any, b: Any) -> Any:
    summed, batch = (tuple(map(tuple, pair)) for pair in node.params["dimension_numbers"])
    if len(node.inputs) < 2 or a.shape != b.shape or summed[0] != summed[1] or batch[0] != batch[1]:
        return None
    if len(summed[0]) + len(batch[0]) < len(a.shape) or list(batch[0]) != sorted(batch[0]):
        return None
    axes = summed[0]
    terms = entrywise("mul", a, b)
    return Node("reduce_sum", [terms], node.shape, {"axes": axes}, lambda v: jnp.sum(v, axes))
