"""Spellings of logarithms, and of `logsumexp`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from uniclass_jax.core import is_traced
from uniclass_jax.structure._branches import GUARDED
from uniclass_jax.structure._graph import Node, is_op, mapped
from uniclass_jax.structure._linear import is_affine
from uniclass_jax.structure._members import members, summands
from uniclass_jax.structure._numbers import fails, library, plain, shaped
from uniclass_jax.structure._scalar import bases
from uniclass_jax.structure._spellings._respell import RESHAPES, beside, entrywise, equals, spelling


@spelling("logaddexp")
def _logaddexp(node: Node, a: Any, b: Any) -> Any:
    if any(is_op(one, "neg") and one.args[0] is other for one, other in ((a, b), (b, a))):
        return entrywise("add", entrywise("log", entrywise("cosh", a)), np.log(2).item())
    other = beside(node, "logaddexp", 0)
    return None if other is None else entrywise("softplus", other)


@spelling("xlogy")
def _xlogy(node: Node, a: Any, b: Any) -> Any:
    log = entrywise("log", b) if isinstance(b, Node) else jnp.log(b)
    if is_op(log, "log") and not isinstance(a, Node):  # where `a` is 0, `b` may be anything
        log = Node("log", (b, a), log.shape, apply=lambda b, a: jnp.log(jnp.where(a == 0, 1, b)))
    return entrywise("mul", a, log)


@spelling("sub")
def _difference(node: Node, a: Any, b: Any) -> Any:
    """`u log u - u log v`, whose second term has become `u log u - rel_entr(u, v)`."""
    cancels = is_op(b, "sub") and b.args[0] is a and is_op(b.args[1], "rel_entr")
    return b.args[1] if cancels else None


@spelling("log1p")
def _log1p(node: Node, a: Any) -> Any:
    if is_op(a, "exp"):
        return entrywise("softplus", *a.args)
    return _log_of_sum(node, entrywise("add", a, 1.0)) if isinstance(a, Node) else None


@spelling("log")
def _log(node: Node, a: Node) -> Any:
    if is_op(a, "logistic"):
        return entrywise("neg", entrywise("softplus", entrywise("neg", *a.args)))
    if is_op(a, "sub") and equals(a.args[0], 1) and is_op(a.args[1], "logistic"):
        return entrywise("neg", entrywise("softplus", *a.args[1].args))
    if is_op(a, "reduce_sum") and is_op(a.args[0], "exp"):
        return _log_sum_exp(a.args[0].args[0], node.shape, a.params)
    if is_op(a, *RESHAPES) and is_op(inner := entrywise("log", a.args[0]), "logsumexp"):
        return Node(a.op, [inner], a.shape, a.params, a.apply)
    if is_op(a, "div") and len(a.inputs) == 1 and is_op(a.args[0], "reduce_sum"):  # of a mean
        count = a.args[1]
        if not is_traced(count) and np.all(plain(count) > 0):
            return entrywise("sub", entrywise("log", a.args[0]), library(count).log(count))
    return _log1p(node, beside(a, "add", 1)) or _log_of_sum(node, a)


def _log_of_sum(node: Node, a: Node) -> Any:
    """Any other sum of exponentials, with weights or a constant, unless it is of one value."""
    total = a.args[0] if is_op(a, "abs") else a
    sources = summands(total)
    if not all(is_op(source, "exp") for source in sources):
        return None
    found, weight = members(total, sources, [source.args[0] for source in sources], 0.0)
    if found.shape[0] == 1 or fails(weight >= 0) or any(map(is_affine, bases(total, GUARDED))):
        return None
    xp, on = library(weight), weight > 0
    logs = xp.where(on, xp.log(xp.where(on, weight, 1)), -np.inf)
    found = mapped(lambda u: (u + logs).reshape(-1, *node.shape), found)
    valid = shaped((weight >= 0).all(0), node.shape)
    return _log_sum_exp(found, node.shape, {"axes": (0,), "valid": valid, "total": total})


@spelling("cumlogsumexp")
def _running_log_sum_exp(node: Node, a: Node) -> Any:
    axis, count = node.params["axis"], a.shape[node.params["axis"]]
    before = np.tri(count, dtype=bool)
    mask = np.expand_dims(
        before if node.params["reverse"] else before.T,
        [i + 1 for i in range(len(a.shape)) if i != axis],
    )
    found = mapped(lambda u: jnp.where(mask, jnp.swapaxes(u[None], axis + 1, 0), -np.inf), a)
    return _log_sum_exp(found, node.shape, {"axes": (0,)})


def _log_sum_exp(u: Node, shape: tuple[int, ...], params: dict[str, Any]) -> Node:
    return Node("logsumexp", [u], shape, params, lambda u: jax.nn.logsumexp(u, params["axes"]))


@spelling("stop_gradient")
def _stop_gradient(node: Node, a: Node) -> Any:
    # `logsumexp` takes out the largest entry and puts it back. `_shifts` checks that it cancels.
    while is_op(a, "select_n", *RESHAPES):
        a = a.inputs[-1]
    if not is_op(a, "reduce_max"):
        return None
    return Node("shift", node.args, node.shape, apply=node.apply)
