"""Affine values that become variables, where their matrices would otherwise fill in.

A level that is the `cumsum` of flows has a triangular matrix. As a variable it is tied to them by
the banded equations `level[k] - level[k - 1] = flow[k]`. The same goes for the states of a
recurrence or of a Python loop, and for a narrow value that is spread again, as in `x - mean(x)`.

Such a variable is a node with the op "state". Its `define` adds it and its equations to a draft,
and its `value` is the node that it stands for.
"""

import collections
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.sparse import csgraph

from uniclass_jax.structure._graph import Node, folded, mapped, ordered, rebuilt
from uniclass_jax.structure._linear import SMALL, is_affine, is_linear, patterns
from uniclass_jax.structure._model import Equations

# Up to this many variables a dense Newton step is the faster one. A rollout of 64 steps took 1.2 ms
# condensed and 1.7 ms lifted, and one of 100 steps took 2.9 ms and 2.2 ms.
MOST_CONDENSED = 90
# A value is lifted if that leaves this many times fewer entries.
_SAVING = 8
# A chain of more linear operations than this is a loop. Its states are lifted when their rows have
# `_WIDEST` entries, which is then about the width of the band.
_DEEPEST, _WIDEST = 64, 8
# An unstable system's condensed matrix loses the digits by which it grows.
_MOST_GROWTH = 1e3


def lifted(output: Node, point: Node) -> Node:
    """Return `output` in terms of the point and of states."""
    if point.size <= SMALL:
        return output
    nodes = ordered(output)
    uses = collections.Counter(value for node in nodes for value in set(node.inputs))
    kept = {n for node in nodes if is_product(node) for n in common_cut(node)[1]}
    largest = max(math.prod(np.shape(v)) for n in nodes for v in (n, *n.args))
    depth = folded(output, {}, lambda n, *a: is_affine(n) + max([0, *_of_nodes(n, a)]))
    large, stages = point.size > MOST_CONDENSED, {}

    def rule(node: Node, *args: Any) -> Node:
        new = rebuilt(node, *args)
        if node in kept or not (is_linear(new) and is_affine(new)):
            return new
        if new.op in ("cumsum", "recurrence"):
            return _recurrent(new, large)
        if large and (len(new.inputs) == 1 or new.op in ("add", "sub")):
            pairs = zip(node.args, args, strict=True)
            args = tuple(
                _narrow(v, new, largest) if isinstance(v, Node) and a not in kept else v
                for a, v in pairs
            )
            new = rebuilt(new, *args)
        repeats = large and depth > _DEEPEST and uses[node] > 1
        if repeats and _WIDEST < _entries(new) / max(new.size, 1) < point.size / 4:
            stages[stub := Node("state", (), new.shape)] = new, node
            return stub
        return new

    output = folded(output, {}, rule)
    return _joined(output, stages) if stages else output


def common_cut(product: Node) -> tuple[list[Node], list[Node]]:
    """Return the nearest node that determines both factors, or else their sources.

    Also return the nodes on the way. Were one of them a variable of its own, a product such as
    `x @ (F @ (F.T @ x))` would not be convex.
    """
    waiting, passed = set(product.inputs), []
    while len(waiting) > 1 and (linear := list(filter(is_linear, waiting))):
        passed.append(latest := max(linear, key=lambda node: node.serial))
        waiting = waiting - {latest} | set(latest.inputs)
    return sorted(waiting, key=lambda node: node.serial), passed


def is_product(node: Node) -> bool:
    both = node.op in ("mul", "dot_general") and len(node.inputs) == 2
    return both and all(map(is_affine, node.inputs))


def _of_nodes(node: Node, operands: Any) -> list[Any]:
    return [v for a, v in zip(node.args, operands, strict=True) if isinstance(a, Node)]


def _entries(node: Node) -> int:
    return sum(block.nnz for block in patterns(node).values())


def _state(value: Node, residual: Callable[[Node], Node]) -> Node:
    def define(draft: Any, source: Node, affine: Any) -> None:
        draft.add_variable(source)
        draft.add_term(affine(draft, residual(source)), Equations)

    if "state" not in value.memo:  # which a cost and a constraint then share
        value.memo["state"] = Node("state", (), value.shape, {"define": define, "value": value})
    return value.memo["state"]


def _narrow(value: Node, user: Node, largest: int) -> Node:
    """Lift a few wide rows that `user` would copy into many."""
    if user.size < _SAVING * value.size or not value.size:
        return value
    width = _entries(value) // value.size
    if width <= MOST_CONDENSED or user.size * width <= _SAVING * largest:
        return value
    return _state(value, lambda state: mapped(jnp.subtract, state, value))


def _recurrent(node: Node, large: bool) -> Node:
    """Lift `states = carried(states) + forcing`, if that pays."""
    (forcing,), axis = node.inputs, node.params.get("axis", 0)
    steps, blocks = node.shape[axis], patterns(forcing).values()
    if node.op == "cumsum":
        ties, mixing, unstable = node.size, 1, False
        pads = [(0, 0, 0)] * len(node.shape)
        pads[axis] = (-1, 1, 0) if node.params["reverse"] else (1, -1, 0)

        def carried(states: Any) -> Any:
            return jax.lax.pad(states, np.zeros((), states.dtype), pads)
    else:
        step, carried = node.params["step"], node.params["carried"]
        ties, unstable = step.nnz, _growth(step, node.shape) > _MOST_GROWTH
        # So many entries of a state are tied together, and may all come to read an input.
        mixing = np.bincount(csgraph.connected_components(step != 0)[1]).max() // steps or 1
    given, columns = _entries(forcing), sum(len(np.unique(block.indices)) for block in blocks)
    condensed = min(given * mixing * steps // 2, node.size * columns)
    if not (unstable or (large and condensed > _SAVING * (given + ties + node.size))):
        return node
    return _state(node, lambda state: mapped(lambda s, f: s - carried(s) - f, state, forcing))


def _growth(step: Any, shape: tuple[int, ...]) -> float:
    """Return the spectral radius of a typical step, to the power of the steps."""
    steps, width = shape
    if width > SMALL or steps < 3 or not np.isfinite(step.data).all():
        return 1.0
    middle = steps // 2 * width
    block = step[middle : middle + width, middle - width : middle].toarray()
    return float(abs(np.linalg.eigvals(block)).max() ** steps)


def _joined(output: Node, stages: dict[Node, tuple[Node, Node]]) -> Node:
    """Make one variable of the states of all stages, so that one matrix holds their equations."""

    def flat(values: Any) -> Node:
        return mapped(lambda *v: jnp.concatenate([a.ravel() for a in v]), *values)

    def residual(state: Node) -> Node:
        return mapped(jnp.subtract, state, flat(folded(n, known, rebuilt) for n in definitions))

    definitions, originals = zip(*stages.values(), strict=True)
    state, start = _state(flat(originals), residual), 0
    known: dict[Node, Any] = {}
    for stub in stages:

        def part(values: Any, start: int = start, stub: Node = stub) -> Any:
            return jax.lax.dynamic_slice(values, [np.int32(start)], [stub.size]).reshape(stub.shape)

        known[stub], start = Node("move", [state], stub.shape, apply=part), start + stub.size
    return folded(output, known, rebuilt)
