"""One rule for each nonlinear operation: it adds `sum(weight * node)` to a draft."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from uniclass_jax.core import is_traced, safe_sqrt
from uniclass_jax.structure._bounds import affine, bound, is_whole
from uniclass_jax.structure._dormant import has_kinks
from uniclass_jax.structure._draft import Draft
from uniclass_jax.structure._graph import Node, is_op, mapped
from uniclass_jax.structure._identities import SMOOTH
from uniclass_jax.structure._kinks import add_piecewise
from uniclass_jax.structure._linear import behind, constant_term, gradient, is_affine, is_linear
from uniclass_jax.structure._model import LogSumExps, Norms, Unreadable
from uniclass_jax.structure._numbers import cleared, is_zero, library, plain, weighted
from uniclass_jax.structure._pieces import PIECEWISE
from uniclass_jax.structure._products import add_product
from uniclass_jax.structure._scalar import affine_base, bases, piecewise
from uniclass_jax.structure._shifts import members_first, members_of, require_shifts_to_cancel
from uniclass_jax.structure._smooth import add_curve
from uniclass_jax.structure._spellings import ARITHMETIC, entrywise


def add(draft: Draft, node: Node, weight: Any) -> None:
    """Add `sum(weight * node)`, by the rule of each operation that it is an affine function of."""
    total = mapped(lambda value: jnp.sum(weighted(weight, value)), node)
    sources = behind(total, is_whole)
    constant, weights = gradient(total, sources)
    draft.constant += constant
    pairs = zip(sources, weights, strict=True)
    shares = {s: w if is_traced(w) else np.asarray(w) for s, w in pairs if not is_zero(w)}
    require_shifts_to_cancel(draft, shares)
    for source, share in shares.items():
        if is_traced(share) and has_kinks(source):
            draft.kinks.append((source, share))
            share = jnp.where(share == 0, 0, share)  # which leaves its derivative to `_dormant`
        if source.op != "shift":
            _RULES.get(source.op, _elementwise)(draft, source, share)


def _variable(draft: Draft, node: Node, weight: Any) -> None:
    draft.lines.append((affine(draft, node), weight.reshape(-1)))


def _maximum(draft: Draft, node: Node, weight: Any) -> None:
    draft.require(bound(draft, node) * weight >= 0, node.op)
    _variable(draft, node, weight)


def _elementwise(draft: Draft, node: Node, weight: Any) -> None:
    if f := piecewise(node, affine_base(node, PIECEWISE)):
        add_piecewise(draft, node.op, f, weight)
    elif base := affine_base(node, SMOOTH):
        add_curve(draft, node, base, weight)
    elif node.op in ("max", "min") and all(map(is_affine, node.args)):
        _split(draft, node, weight)
    elif node.op == "mul":
        add_product(draft, node, weight)
    elif f := piecewise(node, next(bases(node, PIECEWISE), None)):
        add_piecewise(draft, node.op, f, weight)
    elif node.op in ("max", "min"):
        _maximum(draft, node, weight)
    elif node.op in ("exp", "softplus", "log") and len(node.inputs) == 1:
        add_curve(draft, node, node.args[0], weight)
    else:
        raise Unreadable(node.op)


def _split(draft: Draft, node: Node, weight: Any) -> None:
    """A maximum of two values, hard or soft, is `b + max(a - b, 0)`."""
    a, b = sorted(node.args, key=lambda arg: (is_affine(arg), not isinstance(arg, Node)))
    sign = -1 if node.op == "min" else 1
    draft.require(sign * weight >= 0, node.op)
    # Where `b` is infinite the excess over it means nothing, and one of the two wins outright.
    level = constant_term(b) if isinstance(b, Node) else plain(b)
    if not is_zero(gone := abs(level) == np.inf):
        b = b if isinstance(b, Node) else jnp.asarray(b, float)
        add(draft, mapped(lambda a, b: jnp.where(sign * level == -np.inf, a, b), a, b), weight)
    elif isinstance(b, Node):
        add(draft, b, weight)
    else:
        draft.constant += (weight * level).sum()
    excess = entrywise("sub", a, b)
    soft = node.op == "logaddexp"
    part = entrywise("softplus", excess) if soft else entrywise(node.op, excess, 0.0)
    add(draft, part, cleared(gone, weight))


def _logsumexp(draft: Draft, node: Node, weight: Any) -> None:
    draft.require(weight >= 0, node.op)
    members = affine(draft, members_of(node), shifted=True)
    draft.add_term(members, lambda form: LogSumExps(form, jnp.ravel(weight)))


def _root(draft: Draft, node: Node, weight: Any) -> None:
    """The root of a sum of squares is a norm."""
    if not _is_sum_of_squares(*node.args):
        return _elementwise(draft, node, weight)
    draft.require(weight >= 0, node.op)
    members = affine(draft, _members(draft, node.args[0], node.shape))
    draft.add_term(members, lambda form: Norms(form, jnp.ravel(weight)))


def _is_sum_of_squares(node: Node) -> bool:
    keeps = ("add", "mul", "div", "reduce_sum", "reshape", "broadcast_in_dim", "squeeze")
    summed = is_op(node, *keeps) and is_linear(node)
    return node.op == "square" or (summed and all(map(_is_sum_of_squares, node.inputs)))


def _members(draft: Draft, value: Any, shape: tuple[int, ...]) -> Any:
    """Return values whose squares, summed over a new first axis, make `value`."""
    if not isinstance(value, Node):
        draft.require(plain(value) >= 0, "sqrt")
        return safe_sqrt(jnp.full((1, *shape), value, float))
    if value.op == "square":
        return mapped(lambda u: u[None], *value.args)
    parts = [_members(draft, a, a.shape if isinstance(a, Node) else shape) for a in value.args]
    if value.op == "reduce_sum":
        axes = (0, *(axis + 1 for axis in value.params["axes"]))
        return mapped(lambda u: members_first(u, axes, shape), *parts)
    if value.op == "add":
        return mapped(lambda *members: jnp.concatenate(members), *parts)
    assert value.apply is not None
    return mapped(ARITHMETIC.get(value.op) or jax.vmap(value.apply), *parts)


def _top(draft: Draft, node: Node, weight: Any) -> None:
    """The sum of the `k` largest is the least `k level + sum(max(u - level, 0))` of any level."""
    if node.params["output"] != 0:
        raise Unreadable(node.op, "is used for its indices")
    axis, (u,) = node.params.get("axis", -1), node.args
    xp = library(weight)
    weight = xp.moveaxis(weight, axis, 0)
    drops = weight - xp.concatenate([weight[1:], 0 * weight[:1]])
    for k, drop in enumerate(drops, 1):
        if k == u.shape[axis]:
            add(draft, u, xp.expand_dims(drop, axis))
        elif not is_zero(drop):
            draft.require(drop >= 0, node.op)
            drop = xp.expand_dims(drop, axis)
            draft.add_variable(level := Node("level", (), drop.shape))
            add(draft, level, k * drop)
            add(draft, entrywise("max", mapped(jnp.subtract, u, level), 0.0), drop)


_RULES: dict[str, Callable[[Draft, Node, Any], None]] = {
    "dot_general": add_product,
    "level": _variable,
    "logaddexp": _split,
    "logsumexp": _logsumexp,
    "point": _variable,
    "reduce_max": _maximum,
    "sqrt": _root,
    "top_k": _top,
}
