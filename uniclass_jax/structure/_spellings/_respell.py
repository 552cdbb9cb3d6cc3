"""The table of spellings, and what its entries share."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from uniclass_jax.core import is_traced, safe_sqrt
from uniclass_jax.structure._branches import GUARDED
from uniclass_jax.structure._graph import Node, is_op
from uniclass_jax.structure._numbers import plain, surely
from uniclass_jax.structure._pieces import PIECEWISE
from uniclass_jax.structure._scalar import written

ELEMENTWISE = frozenset({*PIECEWISE, *GUARDED, "hypot", "xlogy"})
ARITHMETIC: dict[str, Callable[..., Any]] = {
    "add": jnp.add,
    "div": jnp.divide,
    "mul": jnp.multiply,
    "neg": jnp.negative,
    "sub": jnp.subtract,
}
"""The elementwise operations that can be linear, for operands of any shape."""
APPLY: dict[str, Callable[..., Any]] = {
    **ARITHMETIC,
    **{name: getattr(jnp, name) for name in ("abs", "cosh", "log", "square")},
    "abs_power": lambda a, p: abs(a) ** p,
    "max": jnp.maximum,
    "min": jnp.minimum,
    # These two have a finite derivative at 0, where a weight of 0 may meet them.
    "pow": lambda a, p: jnp.where((a == 0) & (p > 0), 0, jnp.where((a == 0) & (p > 0), 1, a) ** p),
    "softplus": jax.nn.softplus,
    "sqrt": safe_sqrt,
}
RESHAPES = ("broadcast_in_dim", "reshape", "squeeze")
Spelling = Callable[..., Any]
"""From a node and its operands to the node in its usual spelling, or to `None` if it has that."""
_SPELLINGS: dict[str, Spelling] = {}


def spelling(*ops: str) -> Callable[[Spelling], Spelling]:
    """Enter a function in the table for these operations."""

    def enter(function: Spelling) -> Spelling:
        _SPELLINGS.update(dict.fromkeys(ops, function))
        return function

    return enter


def respell(node: Node) -> Any:
    """Return the usual spelling of `node`, whose operands have theirs."""
    if node.op in ELEMENTWISE:
        node.args = tuple(spread(arg, node.shape) for arg in node.args)
    other = _SPELLINGS[node.op](node, *node.args) if node.op in _SPELLINGS else None
    return node if other is None else other


def entrywise(op: str, *args: Any) -> Any:
    """Return the node of an elementwise operation."""
    shape = next(arg.shape for arg in args if isinstance(arg, Node))
    return respell(Node(op, args, shape, apply=APPLY.get(op)))


def spread(arg: Any, shape: tuple[int, ...]) -> Any:
    if not isinstance(arg, Node) or arg.shape == shape:
        return arg
    wide = Node("linear", [arg], shape, {"spread": True}, lambda a: jnp.broadcast_to(a, shape))
    return arg.memo.setdefault(("spread", shape), wide)


def equals(value: Any, number: float) -> Any:
    return not isinstance(value, Node) and not is_traced(value) and np.all(plain(value) == number)


def beside(node: Any, op: str, number: float) -> Any:
    """Return `v` if `node` is `op` of `v` and `number`, in either order."""
    if is_op(node, op):
        for one, other in (node.args, node.args[::-1]):
            if equals(one, number):
                return other
    return None


def is_positive(value: Any) -> bool:
    """Tell whether `value` is plainly never below 0."""
    if not isinstance(value, Node):
        return surely(plain(value) >= 0)
    sums = is_op(value, "reduce_sum", "add", *RESHAPES) and all(map(is_positive, value.args))
    return sums or is_op(written(value), "square", "exp")


@spelling("copy", "copy_p", "name")
def _unchanged(node: Node, a: Node) -> Any:
    return a


@spelling("convert_element_type")
def _convert(node: Node, a: Node) -> Any:
    # A narrower type rounds, which no rule describes.
    return a if node.params["dtype"] == jnp.result_type(float) else None
