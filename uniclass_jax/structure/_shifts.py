"""What a `logsumexp` takes out of its members and puts back, behind a `stop_gradient`.

Such a shift is no variable of the model, so the cost must not depend on it. It does not if it moves
all members of a group alike, and its weights cancel under `logsumexp(u + s) = logsumexp(u) + s`.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np

from uniclass_jax.core import Sparse, taken
from uniclass_jax.structure._draft import Draft
from uniclass_jax.structure._graph import Node, mapped
from uniclass_jax.structure._linear import behind, coefficients
from uniclass_jax.structure._numbers import library, rounding, surely
from uniclass_jax.structure._scalar import is_whole
from uniclass_jax.structure._unreadable import Unreadable


def members_first(value: Any, axes: tuple[int, ...], shape: tuple[int, ...]) -> Any:
    """Return `value` with one first axis for all of `axes`, before axes of the given shape."""
    return jnp.moveaxis(value, axes, range(len(axes))).reshape(-1, *shape)


def members_of(logsumexp: Node) -> Node:
    axes, shape = logsumexp.params["axes"], logsumexp.shape
    return mapped(lambda u: members_first(u, axes, shape), *logsumexp.args)


def require_shifts_to_cancel(draft: Draft, shares: dict[Node, Any]) -> None:
    """Check a sum, given as the weight of each of its terms."""
    moves: dict[Node, list[Any]] = {}
    for node, weight in shares.items():
        if node.op == "logsumexp":
            sources = behind(members := members_of(node), is_whole)
            if shifts := [source for source in sources if source.op == "shift"]:
                offset, matrices = coefficients(members, sources, shifts)
                for shift, matrix in zip(shifts, matrices, strict=True):
                    rates = _common_rates(draft, matrix, offset.reshape(members.shape[0], -1))
                    moves.setdefault(shift, []).append((rates.T, weight.reshape(-1)))
    if any(node.op == "shift" and node not in moves for node in shares):
        raise Unreadable("stop_gradient")
    for shift, parts in moves.items():
        own = shares[shift].reshape(-1) if shift in shares else 0.0
        total = own + sum(rates @ weight for rates, weight in parts)
        size = abs(own) + sum(m.with_values(abs(m.values)) @ abs(weight) for m, weight in parts)
        draft.require(abs(total) <= rounding() * size, "stop_gradient")


def _common_rates(draft: Draft, matrix: Sparse, offset: Any) -> Sparse:
    """Return how fast each entry of a shift moves each group, whose members must agree."""
    (count, groups), width = offset.shape, matrix.shape[1]
    member, group = np.divmod(matrix.pattern.rows.astype(np.int64), groups)
    pairs, pair = np.unique(group * width + matrix.pattern.columns, return_inverse=True)
    rates = Sparse.of_entries(member, pair, matrix.values, (count, len(pairs))).dense()
    common = rates[0]
    if not surely(rates == common):
        # A member of minus infinity is left out.
        xp, absent = library(rates, offset), -np.inf == taken(offset.T, pairs // width).T
        common = xp.where(absent.all(0), 0.0, xp.where(absent, -np.inf, rates).max(0))
        draft.require(absent | (rates == common), "stop_gradient")
    return Sparse.of_entries(pairs // width, pairs % width, common, (groups, width))
