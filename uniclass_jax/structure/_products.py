"""Products of two affine values, as quadratic terms of the cost."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from uniclass_jax.core import is_traced
from uniclass_jax.structure._draft import Draft
from uniclass_jax.structure._forms import affine
from uniclass_jax.structure._graph import Node
from uniclass_jax.structure._linear import is_affine
from uniclass_jax.structure._unreadable import Unreadable


def add_product(draft: Draft, node: Node, weight: Any) -> None:
    """A product of two affine values is quadratic. Whether the whole is convex is checked later."""
    if not all(map(is_affine, node.args)):
        raise Unreadable(node.op, "multiplies values that are not affine")
    forms = [affine(draft, arg) for arg in node.args]
    left, right = (jnp.column_stack([u.dense(draft.dim), u.offset]) for u in forms)
    apply, (a, b) = node.apply, node.args
    assert apply is not None

    def pulled(column: Any) -> Any:
        times = jax.grad(lambda v: jnp.sum(weight * apply(column.reshape(a.shape), v)))
        return times(jnp.zeros(b.shape)).reshape(-1)

    both = jax.vmap(pulled)(left.T) @ right
    both += both.T
    draft.products.append(both[:-1, :-1] if is_traced(both) else np.asarray(both[:-1, :-1]))
    draft.lines.append((affine(draft, next(iter(draft.columns))), both[:-1, -1]))
    draft.constant += both[-1, -1] / 2
