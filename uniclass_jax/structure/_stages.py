"""The stage costs of a Python loop as one batch, since each term of a model is compiled on its own.

Two parts of a sum are stages of one loop if they apply the same operations to affine values.
"""

import collections
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from uniclass_jax.core import is_traced
from uniclass_jax.structure._graph import Node, fingerprint, folded, ordered, rebuilt
from uniclass_jax.structure._linear import is_affine, is_linear
from uniclass_jax.structure._scalar import written
from uniclass_jax.structure._spellings import ELEMENTWISE

_FEWEST = 4
# Fewer functions of one value may be the pieces of one function, which is convex only as a whole.
_FEWEST_OF_ONE_VALUE = 16
_REDUCTIONS = ("logsumexp", "reduce_max", "reduce_sum")


def batched(output: Node) -> Node:
    """Return `output`, in which each stage of a loop is a row of a node for all stages."""
    builds: dict[Any, int] = {}
    build_of: dict[Node, int] = {}
    for node in ordered(output, is_affine):
        build_of[node] = builds.setdefault(_build(node, build_of), len(builds))
    counts = collections.Counter(build_of.values())

    def is_part(node: Node) -> bool:
        stage = counts[build_of[node]] >= _FEWEST
        return stage or is_affine(node) or not (is_linear(node) or node.op == "reduce_max")

    nodes, loops = ordered(output, is_part), collections.defaultdict(list)
    for node in nodes:
        if is_part(node) and not is_affine(node):
            loops[build_of[node]].append(node)
    batches: dict[Any, Node] = {}
    rows: dict[Node, Any] = {}
    for stages in loops.values():
        if len(stages) >= _FEWEST_OF_ONE_VALUE or len(set(map(_argument, stages))) >= _FEWEST:
            batch = _batch(stages, batches)
            rows.update((stage, (batch, np.int32(k))) for k, stage in enumerate(stages))
    new: dict[Node, Node] = {}
    for node in nodes:  # in their order, which keeps a search back along the sum short
        if node in rows:
            batch, k = rows[node]
            row = functools.partial(jax.lax.dynamic_index_in_dim, index=k, keepdims=False)
            new[node] = Node("move", [batch], node.shape, apply=row)
        else:
            new[node] = node if is_part(node) else folded(node, new, rebuilt)
    return new[output]


def _build(node: Node, build_of: dict[Node, int]) -> Any:
    """Return a key that nodes share if they differ only in affine values and traced numbers."""
    if is_affine(node):
        return node.shape
    if not (node.op in ELEMENTWISE or node.op in _REDUCTIONS or is_linear(node)):
        return node

    def key(arg: Any) -> Any:
        if isinstance(arg, Node):
            return build_of[arg], node.inputs.index(arg)
        return jax.typeof(arg) if is_traced(arg) else fingerprint(arg)

    # All that a function made by a rule does is in its code and its closure, which may differ.
    whole: Any = node if node.op in ("linear", "move", "opaque", "recurrence") else None
    whole = "written" if written(node) is not node else whole
    settings = repr(node.params) if whole is None else None
    return node.op, node.shape, whole, settings, *map(key, node.args)


def _argument(node: Node) -> Node:
    """Return the value that a node may be an elementwise function of."""
    while node.op in ELEMENTWISE and (len(node.inputs) == 1 or not is_affine(node)):
        node = node.inputs[0]
    return node


def _batch(stages: list[Node], batches: dict[Any, Node]) -> Node:
    """Return the node of some stages with one more axis in front."""
    waiting, layers = [tuple(stages)], set()
    while waiting:
        if (layer := waiting.pop()) not in layers and layer not in batches:
            layers.add(layer)
            columns = () if is_affine(layer[0]) else zip(*(n.args for n in layer), strict=True)
            waiting += [column for column in columns if isinstance(column[0], Node)]
            waiting.append(tuple(map(written, layer)))
    for layer in sorted(layers, key=lambda layer: layer[0].serial):
        batches[layer] = _stacked(layer, batches)
    return batches[tuple(stages)]


def _stacked(layer: tuple[Node, ...], batches: dict[Any, Node]) -> Node:
    first = layer[0]
    shape, params = (len(layer), *first.shape), dict(first.params)
    if is_affine(first):
        return Node("stack", layer, shape, apply=lambda *values: jnp.stack(values))
    args, axes = [], []
    for column in zip(*(node.args for node in layer), strict=True):
        shared = not isinstance(column[0], Node) and (
            not is_traced(column[0]) or all(value is column[0] for value in column)
        )
        axes.append(None if shared else 0)
        if shared or isinstance(column[0], Node):
            args.append(column[0] if shared else batches[column])
        elif first.op in ELEMENTWISE:
            args.append(jnp.stack([jnp.broadcast_to(value, first.shape) for value in column]))
        else:
            args.append(jnp.stack(column))
    if written(first) is not first:
        params["written"] = batches[tuple(map(written, layer))]
    if first.op in _REDUCTIONS:
        params["axes"] = tuple(axis + 1 for axis in params["axes"])
    op = first.op if first.op in ELEMENTWISE or first.op in _REDUCTIONS else "linear"
    node = Node(op, args, shape, params, first.apply and jax.vmap(first.apply, tuple(axes)))
    node.origin = first.origin
    return node
