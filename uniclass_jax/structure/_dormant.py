"""Kinks whose weight is 0 at run time.

The model has no rows for such a kink, and a variable that bounds it is free. But the minimizer
still has a derivative in that weight, which the kink's own gradient gives.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from uniclass_jax.lowering import frozen
from uniclass_jax.structure._graph import Node, folded, ordered

_KINKS = frozenset({"abs", "clamp", "max", "min", "reduce_max", "select_n", "top_k"})


def has_kinks(node: Node) -> bool:
    return any(n.op in _KINKS for n in ordered(node))


def can_be_evaluated(node: Node) -> bool:
    """Tell whether the point alone gives a node's value."""
    return all(n.apply is not None or n.op in ("point", "state") for n in ordered(node))


def dormant_part(point: Node, kinks: list[tuple[Node, Any]]) -> Any:
    """Return the weighted sum of the entries whose weight is 0, as a pytree that takes a point."""

    def total(x: Any) -> Any:
        values = {point: x}

        def rule(node: Node, *args: Any) -> Any:
            if node.op == "state":
                return folded(node.params["value"], values, rule)
            assert node.apply is not None
            return node.apply(*args)

        return sum(
            jnp.sum(jnp.where(w == 0, w, 0) * folded(node, values, rule)) for node, w in kinks
        )

    once = [total]  # a frozen function keeps its source, which must not keep the graph's tracers
    part = frozen(jax.tree_util.Partial(lambda x: once.pop()(x)), np.zeros(point.shape), loose=True)
    return jax.tree.map(_finite, part)


def _finite(value: Any) -> Any:
    """A masked entry may hold anything, and its weight of 0 must not meet NaN or infinity."""
    if not jnp.issubdtype(value.dtype, jnp.floating):
        return value
    far = float(jnp.finfo(value.dtype).max) ** 0.25
    return jnp.nan_to_num(value, posinf=far, neginf=-far)
