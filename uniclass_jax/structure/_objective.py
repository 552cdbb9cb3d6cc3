"""The objective as a weighted sum of atoms, each of which adds its term to the draft."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from uniclass_jax.core import is_traced
from uniclass_jax.structure._composition import Composition
from uniclass_jax.structure._dormant import can_be_evaluated, has_kinks
from uniclass_jax.structure._forms import VARIABLES, affine
from uniclass_jax.structure._graph import Node, mapped
from uniclass_jax.structure._linear import behind, gradient, is_affine
from uniclass_jax.structure._members import may_drop
from uniclass_jax.structure._numbers import (
    all_of,
    any_of,
    is_zero,
    surely,
    weighted,
)
from uniclass_jax.structure._scalar import is_whole
from uniclass_jax.structure._shifts import require_shifts_to_cancel
from uniclass_jax.structure._unreadable import MASKED, blaming


def add(rule: Composition, node: Node, weight: Any) -> None:
    """Add `sum(weight * node)` to the objective."""
    draft, total = rule.draft, mapped(functools.partial(_weighted_sum, weight), node)
    sources = behind(total, is_whole)
    constant, weights = gradient(total, sources)
    draft.constant += constant
    pairs = zip(sources, weights, strict=True)
    shares = {s: w if is_traced(w) else np.asarray(w) for s, w in pairs if not is_zero(w)}
    with blaming(next((source for source in shares if source.op == "shift"), node)):
        require_shifts_to_cancel(draft, shares)
    for source, share in shares.items():
        if source.op in VARIABLES:
            draft.lines.append((affine(draft, source), share.reshape(-1)))
        elif source.op != "shift":
            with blaming(source):
                _add_atom(rule, total, source, share)


def _add_atom(rule: Composition, total: Node, node: Node, weight: Any) -> None:
    draft, atom, proof = rule.draft, rule.atom(node), rule.proof(node)
    direct = all(is_affine(argument.value) for argument in atom.arguments)
    convex, concave = atom.as_term if atom.as_term and direct else proof[:2]
    fits = any_of(all_of(weight >= 0, convex), all_of(weight <= 0, concave), weight == 0)
    draft.require(fits, node.op)
    draft.provisional |= proof.provisional
    bounded = not (direct and atom.has_term)
    if proof.limited and bounded and may_drop(total, node):
        draft.require(weight != 0, node.op, MASKED)
        draft.provisional |= is_traced(weight)
    if is_traced(weight) and (bounded or has_kinks(node)) and can_be_evaluated(node):
        draft.kinks.append((node, weight))
        weight = jnp.where(weight == 0, 0, weight)  # which leaves its derivative to `_dormant`
    for part, share in atom.add(draft, node, weight):
        add(rule, part, share)


def _weighted_sum(weight: Any, value: Any) -> Any:
    if not surely(weight != 0):
        return jnp.sum(weighted(weight, value))
    # With no inner `jit`, whose traced operand would hide the weights that are known.
    product = jax.lax.mul(np.full(value.shape, weight, value.dtype), value)
    return jax.lax.reduce(product, np.zeros((), value.dtype), jax.lax.add, range(value.ndim))
