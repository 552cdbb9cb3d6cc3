"""Kinks whose weight is 0 at run time.

The model has no rows for such a kink, and a variable that bounds it is free. But the minimizer
still has a derivative in that weight, which the kink's own gradient gives.
"""

from typing import Any

import jax
import jax.numpy as jnp

from uniclass_jax.structure._graph import Node

_KINKS = frozenset({"abs", "clamp", "max", "min", "reduce_max", "select_n", "top_k"})
# For the nodes that a respelling has made.
_APPLY: dict[str, Any] = {
    "exp": lambda _, a: jnp.exp(a),
    "max": lambda _, a, b: jnp.maximum(a, b),
    "min": lambda _, a, b: jnp.minimum(a, b),
    "reduce_max": lambda params, a: jnp.max(a, params["axes"]),
    "softplus": lambda _, a: jax.nn.softplus(a),
    "square": lambda _, a: a * a,
    "top_k": lambda params, a: jnp.sort(a, params["axis"], descending=True),
}


def has_kinks(node: Node) -> bool:
    """Tell whether a node has kinks, and can be evaluated from the point."""
    nodes, waiting = set(), [node]
    while waiting:
        if (here := waiting.pop()) not in nodes:
            nodes.add(here)
            waiting += here.inputs
    known = all(n.apply is not None or n.op == "point" or n.op in _APPLY for n in nodes)
    return known and any(n.op in _KINKS for n in nodes)


def dormant_part(point: Node, kinks: list[tuple[Node, Any]]) -> Any:
    """Return the weighted sum of the entries whose weight is 0, as a pytree that takes a point."""

    def total(x: Any) -> Any:
        values = {point: x}

        def value(arg: Any) -> Any:
            if isinstance(arg, Node) and arg not in values:
                args = map(value, arg.args)
                values[arg] = arg.apply(*args) if arg.apply else _APPLY[arg.op](arg.params, *args)
            return values[arg] if isinstance(arg, Node) else arg

        return sum(jnp.sum(jnp.where(w == 0, w, 0) * value(node)) for node, w in kinks)

    program = jax.make_jaxpr(total)(jnp.zeros(point.shape))
    jaxpr, numbers = program.jaxpr, list(map(_finite, program.consts))
    return jax.tree_util.Partial(lambda c, x: jax.core.eval_jaxpr(jaxpr, c, x)[0], numbers)


def _finite(value: Any) -> Any:
    """A masked entry may hold anything, and its weight of 0 must not meet NaN or infinity."""
    if not jnp.issubdtype(value.dtype, jnp.floating):
        return value
    far = float(jnp.finfo(value.dtype).max) ** 0.25
    return jnp.nan_to_num(value, posinf=far, neginf=-far)
