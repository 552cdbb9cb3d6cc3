"""Spellings of `where`, of maxima and minima, and of sorting."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from uniclass_jax.core import Sparse, is_traced
from uniclass_jax.structure._graph import Node, is_op, mapped
from uniclass_jax.structure._linear import behind, is_affine
from uniclass_jax.structure._members import gathered, grouped
from uniclass_jax.structure._spellings._entropy import (
    guarded_entropy,
)
from uniclass_jax.structure._spellings._respell import (
    beside,
    entrywise,
    equals,
    is_positive,
    respell,
    spelling,
    spread,
)


@spelling("select_n")
def _select(node: Node, test: Any, *cases: Any) -> Any:
    if not isinstance(test, Node):
        return next((spread(c, node.shape) for i, c in enumerate(cases) if equals(test, i)), None)
    if found := guarded_entropy(node):
        return found
    if not is_op(test, "lt", "le", "gt", "ge", "eq") or len(cases) != 2:
        return None
    no, yes = cases
    left, right = test.args
    if test.op != "eq" and {id(left), id(right)} == {id(no), id(yes)}:
        return entrywise("max" if (test.op in ("gt", "ge")) == (yes is left) else "min", no, yes)
    # `logsumexp` with weights has no value where their sum is negative, which its atom rules out.
    if test.op == "lt" and is_op(left, "sign") and equals(right, 0) and isinstance(no, Node):
        return no if any(s.params.get("total") is left.args[0] for s in behind(no)) else None
    # A root that is guarded at 0, to give it a derivative there.
    root, other = (yes, no) if test.op == "gt" else (no, yes)
    guard = root.args[0] if is_op(root, "sqrt") else None
    guarded = is_op(guard, "select_n") and guard.args[0] is test  # type: ignore[union-attr]
    if guarded and test.op in ("gt", "le", "eq") and equals(right, 0) and equals(other, 0):
        kept = guard.args[2 if test.op == "gt" else 1]  # type: ignore[union-attr]
        return entrywise("sqrt", left) if kept is left and is_positive(left) else None
    return None


@spelling("ne")
def _unequal(node: Node, a: Any, b: Any) -> Any:
    """A test for NaN fails wherever the value has any meaning."""
    return np.zeros(node.shape, bool) if a is b and is_affine(a) else None


@spelling("max")
def _max(node: Node, a: Any, b: Any) -> Any:
    for one, other in ((a, b), (b, a)):
        largest_size = is_op(other, "reduce_max") and is_op(other.args[0], "abs")
        if equals(one, -np.inf) or (equals(one, 0) and largest_size):
            return other
    return None


@spelling("min")
def _min(node: Node, a: Any, b: Any) -> Any:
    return beside(node, "min", np.inf)


@spelling("cummin", "reduce_min", "scatter-min")
def _least(node: Node, a: Any, *others: Any) -> Any:
    """A minimum is minus the maximum of the negatives."""
    assert node.apply is not None
    apply, op = node.apply, node.op.replace("min", "max")
    args = [
        entrywise("neg", u) if isinstance(u, Node) else u if i == 1 else -u
        for i, u in enumerate((a, *others))
    ]
    largest = Node(op, args, node.shape, node.params, lambda u: -apply(-u))
    return entrywise("neg", respell(largest))


@spelling("scatter-max")
def _scatter_max(node: Node, start: Any, places: Any, updates: Any) -> Any:
    """The maxima of segments, as those of groups. Traced segments make each value a member."""
    if isinstance(places, Node):
        return None
    numbers, mode, size = node.params["dimension_numbers"], node.params["mode"], node.size

    def scattered(values: Any) -> Any:
        return jax.lax.scatter_add(jnp.zeros(node.shape), places, values, numbers, mode=mode)

    # Each update finds the number of the entry that it goes to, counted from 1.
    pull = jax.jit(jax.linear_transpose(scattered, jnp.zeros(updates.shape)))
    labels = jnp.arange(1.0, size + 1).reshape(node.shape)
    owners = pull(labels)[0].reshape(-1)
    if is_traced(owners):
        mask = owners.reshape(-1, *[1] * labels.ndim) == labels

        def masked(start: Any, u: Any) -> Any:
            own = jnp.where(mask, u.reshape(-1, *[1] * labels.ndim), -np.inf)
            return jnp.concatenate([start[None], own])

        found = mapped(masked, start, updates)
    else:
        (kept,), owners = np.nonzero(owners), np.asarray(owners, int)
        reads = Sparse.of_entries(owners[kept] - 1, kept, np.ones(len(kept)), (size, len(owners)))
        index = grouped([Sparse.diagonal(np.ones(size)), reads])[0]
        found = gathered([start, updates], index.reshape(-1, *node.shape))
    return Node("reduce_max", [found], node.shape, {"axes": (0,)}, lambda u: u.max(0))


@spelling("top_k")
def _top_k(node: Node, a: Node) -> Any:
    """The largest values are differences of their sums, which are convex. The last is linear."""
    if node.params["output"] != 0:
        return None
    axis = node.params.get("axis", -1) % len(a.shape)
    count = min(node.shape[axis], a.shape[axis] - 1)

    def sums(ordered: Any) -> Any:
        return jnp.cumsum(jax.lax.slice_in_dim(ordered, 0, count, axis=axis), axis)

    shape = (*a.shape[:axis], count, *a.shape[axis + 1 :])
    parts = [Node("sum_largest", [node], shape, apply=sums)] if count else []
    if count < node.shape[axis]:
        parts.append(mapped(lambda u: u.sum(axis, keepdims=True), a))

    def differences(*parts: Any) -> Any:
        # With no inner `jit`, which would hide that a weight is known to be 0.
        totals = jax.lax.concatenate(parts, axis)
        later = [(1, -1, 0) if i == axis else (0, 0, 0) for i in range(totals.ndim)]
        return jax.lax.sub(totals, jax.lax.pad(totals, np.zeros((), totals.dtype), later))

    return mapped(differences, *parts)


@spelling("sort")
def _sort(node: Node, a: Any, *others: Any) -> Any:
    if others:
        return None
    axis = node.params["dimension"]
    params = {"axis": axis, "output": 0}
    falling = Node("top_k", [a], node.shape, params, lambda u: jnp.sort(u, axis, descending=True))
    return mapped(lambda v: jax.lax.rev(v, (axis,)), respell(falling))
