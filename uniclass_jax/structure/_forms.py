"""Values as affine functions of the variables, among which are bounds on atoms."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from uniclass_jax.structure._draft import Draft
from uniclass_jax.structure._graph import Node, mapped
from uniclass_jax.structure._linear import Affine, behind, jacobian
from uniclass_jax.structure._model import Cones, Curves, Equations, Inequalities
from uniclass_jax.structure._numbers import (
    all_of,
    any_of,
    cleared,
    either,
    is_finite,
    is_zero,
    library,
    none_of,
    weighted,
)
from uniclass_jax.structure._scalar import is_whole
from uniclass_jax.structure._smooth import Function
from uniclass_jax.structure._unreadable import Unreadable, blaming

VARIABLES = ("point", "level", "state")
"""The sources that are no atoms: the point, what an atom adds, and the state of a recurrence."""


def affine(draft: Draft, node: Node, shifted: bool = False) -> Affine:
    """Return `node` in terms of the variables, after adding those that it needs.

    Each atom in it has been read. If it may be `shifted`, its shifts are known to cancel.
    """
    sources = behind(node, is_whole)
    variables = [source for source in sources if source.op != "shift"]
    if len(variables) < len(sources) and not shifted:
        raise Unreadable("stop_gradient")
    for source in variables:
        if source not in draft.columns:
            with blaming(source):
                _define(draft, source)
    offset, matrices = jacobian(node, sources, variables)
    return Affine({draft.columns[s]: m for s, m in zip(variables, matrices, strict=True)}, offset)


def _define(draft: Draft, source: Node) -> None:
    if source.op == "state":
        source.params["define"](draft, source, affine)
    else:
        draft.add_variable(source)
        if source.op != "level":
            draft.atoms[source].bound(draft, source)


def add_limits(draft: Draft, excess: Node) -> None:
    """Add the constraints `excess <= 0`."""
    draft.add_term(affine(draft, excess), lambda form: Inequalities(form, 0 * form.scale))


def add_curves(draft: Draft, base: Node, function: Function, numbers: Any, weight: Any) -> None:
    """Add `sum(weight * function(base, numbers))`."""
    u, weight = affine(draft, base), weight.reshape(-1)
    pinned, offset = _pin(draft, base, u.offset, weight, function, numbers)
    fixed = any_of(pinned, _fixed(offset, u.empty_rows(), weight, function, numbers))
    values, scale, shift = _resting(fixed, offset, function, numbers)
    if not is_zero(fixed):
        draft.constant += weighted(weight, values).sum()
    weights = jnp.full((1, len(u.offset)), cleared(fixed, weight), float)
    u = u._replace(offset=cleared(fixed, u.offset))
    draft.add_term(u, lambda form: Curves(form, weights, numbers, function), scale, shift)


def add_cones(
    draft: Draft,
    t: Any,
    s: Any,
    v: Node,
    function: Function,
    weight: Any = 1.0,
    numbers: Any = (),
    shifted: bool = False,
) -> None:
    """Add the constraints `s * sum(weight * function(v / s, numbers), axis=0) <= t`.

    `v` has a first axis of members. `t` and `s` are nodes, or numbers, for each of its columns.
    """
    shape = v.shape[0], int(np.prod(v.shape[1:]))
    heads = [a if isinstance(a, Node) else jnp.full(shape[1], a, float) for a in (t, s)]
    rows = mapped(lambda *parts: jnp.concatenate([part.reshape(-1) for part in parts]), *heads, v)
    u, first = affine(draft, rows, shifted), 2 * shape[1]

    def flat(array: Any) -> Any:
        return library(array).broadcast_to(array, shape).reshape(-1)

    numbers = tuple(number.reshape(1, -1) for number in numbers)
    weight, offset, ones = flat(weight), u.offset[first:], np.ones(first)
    # Only a constant `s` keeps a constant member's value constant.
    empty = not isinstance(s, Node) and u.empty_rows()[first:]
    pinned, offset = _pin(draft, v, offset, weight, function, numbers)
    fixed = any_of(pinned, _fixed(offset, empty, weight, function, numbers))
    values, scale, shift = _resting(fixed, offset, function, numbers)
    if not is_zero(fixed):
        spent = weighted(weight, values).reshape(shape).sum(0)
        spent = [u.offset[: shape[1]] - spent, u.offset[shape[1] : first], cleared(fixed, offset)]
        u = u._replace(offset=jnp.concatenate(spent))
        scale, shift = (
            jnp.concatenate([head * ones, flat(1.0) * rest], dtype=float)
            for head, rest in ((1, scale), (0, shift))
        )
    weights = jnp.asarray(cleared(fixed, weight), float).reshape(shape)
    numbers = tuple(number.reshape(shape) for number in numbers)
    draft.add_term(u, lambda form: Cones(form, weights, numbers, function), scale, shift)


def _pin(
    draft: Draft, base: Node, offset: Any, weight: Any, function: Function, numbers: Any
) -> tuple[Any, Any]:
    """Add an equation for each entry whose domain is one point. Return those, and their places."""
    if not function.pinned:
        return False, offset
    low, high = (jnp.ravel(end) for end in function.domain(numbers))
    pinned = (low == high) & (weight != 0)
    draft.add_term(affine(draft, base), Equations, 1.0 * pinned, jnp.where(pinned, -low, 0))
    return pinned, jnp.where(pinned, low, offset)


def _fixed(offset: Any, empty: Any, weight: Any, function: Function, numbers: Any) -> Any:
    """Return the entries whose value no point can change, and which a solver could not take."""
    ends = [end for end in function.domain(numbers) if end is not None]
    # A row of zeros on the edge, as in `entr(mask * x)`, can never get inside.
    on_edge = all_of(empty, any_of(*((offset == end).ravel() for end in ends)))
    return any_of(abs(offset) == np.inf, all_of(weight == 0, none_of(is_finite(offset))), on_edge)


def _resting(fixed: Any, offset: Any, function: Function, numbers: Any) -> tuple[Any, Any, Any]:
    """Return the values of fixed entries, and a scale and a shift that rest them in the domain."""
    if is_zero(fixed):
        return 0.0, 1.0, 0.0
    values = function(*jax.lax.stop_gradient((offset[None], numbers))).reshape(-1)
    values = cleared(none_of(fixed), values)
    if not function.has_edges:
        return values, 1.0, 0.0
    low, high = function.domain(numbers)
    low, high = -np.inf if low is None else low, np.inf if high is None else high
    low = either(is_finite(low), low, either(is_finite(high), high - 2 - abs(high), -1.0))
    high = either(is_finite(high), high, low + 2 + abs(low))
    inside = jnp.ravel(jax.lax.stop_gradient((low + high) / 2))
    return values, either(fixed, 0.0, 1.0), either(fixed, inside, 0.0)
