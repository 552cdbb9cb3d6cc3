"""Other ways to write an operation, each rewritten to the one that has a rule."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from uniclass_jax.core import is_traced
from uniclass_jax.structure._graph import Node, is_op, mapped
from uniclass_jax.structure._identities import SMOOTH
from uniclass_jax.structure._numbers import library, plain
from uniclass_jax.structure._pieces import PIECEWISE

ELEMENTWISE = frozenset({*PIECEWISE, *SMOOTH, "xlogy"})
ARITHMETIC: dict[str, Callable[..., Any]] = {
    "add": jnp.add,
    "div": jnp.divide,
    "mul": jnp.multiply,
    "neg": jnp.negative,
    "sub": jnp.subtract,
}
"""The elementwise operations that can be linear, for operands of any shape."""
_RESHAPES = ("broadcast_in_dim", "reshape", "squeeze")


def respell(node: Node) -> Any:
    """Return the usual spelling of `node`, whose operands have theirs."""
    if node.op in ELEMENTWISE:
        node.args = tuple(_spread(arg, node.shape) for arg in node.args)
    other = _SPELLINGS[node.op](node, *node.args) if node.op in _SPELLINGS else None
    return node if other is None else other


def entrywise(op: str, *args: Any) -> Any:
    """Return the node of an elementwise operation."""
    shape = next(arg.shape for arg in args if isinstance(arg, Node))
    return respell(Node(op, args, shape, apply=ARITHMETIC.get(op)))


def _spread(arg: Any, shape: tuple[int, ...]) -> Any:
    if not isinstance(arg, Node) or arg.shape == shape:
        return arg
    return mapped(lambda a: jnp.broadcast_to(a, shape), arg)


def _equals(value: Any, number: float) -> Any:
    return not isinstance(value, Node) and not is_traced(value) and np.all(plain(value) == number)


def _beside(node: Any, op: str, number: float) -> Any:
    """Return `v` if `node` is `op` of `v` and `number`, in either order."""
    if is_op(node, op):
        for one, other in (node.args, node.args[::-1]):
            if _equals(one, number):
                return other
    return None


def _unchanged(node: Node, a: Node) -> Any:
    return a


def _convert(node: Node, a: Node) -> Any:
    # A narrower type rounds, which no rule describes.
    return a if node.params["dtype"] == jnp.result_type(float) else None


def _square(node: Node, a: Node) -> Any:
    if is_op(a, "abs"):
        return entrywise("square", *a.args)
    return a.args[0] if is_op(a, "sqrt") and _is_positive(a.args[0]) else None


def _is_positive(value: Any) -> bool:
    """Tell whether `value` is plainly never below 0."""
    sums = is_op(value, "reduce_sum", "add", *_RESHAPES) and all(map(_is_positive, value.args))
    return sums or is_op(value, "square", "exp")


def _power(node: Node, a: Any, exponent: Any = None) -> Any:
    if exponent is None:
        return _power(node, a, float(node.params["y"]))
    if _equals(exponent, 1):
        return a
    if _equals(exponent, 2) or _equals(exponent, 0.5):
        return entrywise("square" if _equals(exponent, 2) else "sqrt", a)
    if is_op(a, "abs") and any(_equals(exponent, even) for even in (4, 6, 8)):
        a = a.args[0]
    return Node("pow", (a, exponent), node.shape)


def _product(node: Node, a: Any, b: Any) -> Any:
    return entrywise("square", a) if a is b else None


def _inner_product(node: Node, a: Any, b: Any) -> Any:
    summed, batch = (tuple(map(tuple, pair)) for pair in node.params["dimension_numbers"])
    if len(node.inputs) < 2 or a.shape != b.shape or summed[0] != summed[1] or batch[0] != batch[1]:
        return None
    if len(summed[0]) + len(batch[0]) < len(a.shape) or list(batch[0]) != sorted(batch[0]):
        return None
    axes = summed[0]
    terms = entrywise("mul", a, b)
    return Node("reduce_sum", [terms], node.shape, {"axes": axes}, lambda v: jnp.sum(v, axes))


def _abs(node: Node, a: Node) -> Any:
    return a if _is_positive(a) else None


def _max(node: Node, a: Any, b: Any) -> Any:
    for one, other in ((a, b), (b, a)):
        largest_size = is_op(other, "reduce_max") and is_op(other.args[0], "abs")
        if _equals(one, -np.inf) or (_equals(one, 0) and largest_size):
            return other
    return None


def _min(node: Node, a: Any, b: Any) -> Any:
    return _beside(node, "min", np.inf)


def _select(node: Node, test: Any, *cases: Any) -> Any:
    if not isinstance(test, Node):
        return next((_spread(c, node.shape) for i, c in enumerate(cases) if _equals(test, i)), None)
    if not is_op(test, "lt", "le", "gt", "ge", "eq") or len(cases) != 2:
        return None
    no, yes = cases
    left, right = test.args
    if test.op != "eq" and {id(left), id(right)} == {id(no), id(yes)}:
        return entrywise("max" if (test.op in ("gt", "ge")) == (yes is left) else "min", no, yes)
    # `entr` is infinite where its logarithm has no value anyway.
    below = test.op == "lt" and _equals(right, 0) and _equals(yes, -np.inf)
    if below and is_op(no, "neg") and is_op(product := no.args[0], "mul"):
        return no if any(a.op == "log" and _is_only(left, a.args) for a in product.inputs) else None
    # A root that is guarded at 0, to give it a derivative there.
    root, other = (yes, no) if test.op == "gt" else (no, yes)
    guard = root.args[0] if is_op(root, "sqrt") else None
    guarded = is_op(guard, "select_n") and guard.args[0] is test  # type: ignore[union-attr]
    if guarded and test.op in ("gt", "le", "eq") and _equals(right, 0) and _equals(other, 0):
        kept = guard.args[2 if test.op == "gt" else 1]  # type: ignore[union-attr]
        return entrywise("sqrt", left) if kept is left and _is_positive(left) else None
    return None


def _is_only(node: Node, args: tuple[Any, ...]) -> bool:
    return len(args) == 1 and args[0] is node


def _logaddexp(node: Node, a: Any, b: Any) -> Any:
    if any(is_op(one, "neg") and one.args[0] is other for one, other in ((a, b), (b, a))):
        return entrywise("add", entrywise("log", entrywise("cosh", a)), np.log(2).item())
    other = _beside(node, "logaddexp", 0)
    return None if other is None else entrywise("softplus", other)


def _xlogy(node: Node, a: Any, b: Any) -> Any:
    log = entrywise("log", b) if isinstance(b, Node) else jnp.log(b)
    if is_op(log, "log") and not isinstance(a, Node):  # where `a` is 0, `b` may be anything
        log = Node("log", (b, a), log.shape)
    return entrywise("mul", a, log)


def _log1p(node: Node, a: Any) -> Any:
    return entrywise("softplus", *a.args) if is_op(a, "exp") else None


def _log(node: Node, a: Node) -> Any:
    if is_op(a, "logistic"):
        return entrywise("neg", entrywise("softplus", entrywise("neg", *a.args)))
    if is_op(a, "sub") and _equals(a.args[0], 1) and is_op(a.args[1], "logistic"):
        return entrywise("neg", entrywise("softplus", *a.args[1].args))
    if is_op(a, "reduce_sum") and is_op(a.args[0], "exp"):
        return Node("logsumexp", a.args[0].args, node.shape, a.params)
    if is_op(a, *_RESHAPES) and is_op(inner := entrywise("log", a.args[0]), "logsumexp"):
        return Node(a.op, [inner], a.shape, a.params, a.apply)
    if is_op(a, "div") and len(a.inputs) == 1 and is_op(a.args[0], "reduce_sum"):  # of a mean
        count = a.args[1]
        if not is_traced(count) and np.all(plain(count) > 0):
            return entrywise("sub", entrywise("log", a.args[0]), library(count).log(count))
    return _log1p(node, _beside(a, "add", 1))


def _stop_gradient(node: Node, a: Node) -> Any:
    # `logsumexp` takes out the largest entry and puts it back. `_shifts` checks that it cancels.
    while is_op(a, "select_n", *_RESHAPES):
        a = a.inputs[-1]
    if not is_op(a, "reduce_max"):
        return None
    return Node("shift", node.args, node.shape)


def _reduce_min(node: Node, a: Node) -> Any:
    return entrywise("neg", Node("reduce_max", [entrywise("neg", a)], node.shape, node.params))


def _sort(node: Node, a: Any, *others: Any) -> Any:
    if others:
        return None
    axis = node.params["dimension"]
    falling = Node("top_k", [a], node.shape, {"axis": axis, "output": 0})
    return mapped(lambda v: jax.lax.rev(v, (axis,)), falling)


_SPELLINGS: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(["copy", "copy_p", "name"], _unchanged),
    "abs": _abs,
    "convert_element_type": _convert,
    "dot_general": _inner_product,
    "integer_pow": _power,
    "log": _log,
    "log1p": _log1p,
    "logaddexp": _logaddexp,
    "max": _max,
    "min": _min,
    "mul": _product,
    "pow": _power,
    "reduce_min": _reduce_min,
    "select_n": _select,
    "sort": _sort,
    "square": _square,
    "stop_gradient": _stop_gradient,
    "xlogy": _xlogy,
}
