"""Products of two affine values, as quadratic terms of the cost."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from uniclass_jax.core import Sparse, is_traced
from uniclass_jax.structure._draft import Draft
from uniclass_jax.structure._forms import affine
from uniclass_jax.structure._graph import Node, mapped
from uniclass_jax.structure._lifting import common_cut
from uniclass_jax.structure._linear import SMALL, Affine, is_affine, jacobian
from uniclass_jax.structure._patterns import require_room
from uniclass_jax.structure._unreadable import Unreadable


class Product(NamedTuple):
    """The form `u @ matrix @ u / 2` in the flat entries of a node. The matrix is symmetric."""

    node: Node
    u: Affine
    matrix: Any


def add_product(draft: Draft, node: Node, weight: Any) -> None:
    """A product of two affine values is quadratic. Whether the whole is convex is checked later."""
    if not all(map(is_affine, node.args)):
        raise Unreadable(node.op, "multiplies values that are not affine")
    if draft.dim > SMALL:
        base, matrix, slope, level = form_of(node, weight)
    else:
        base, forms = next(iter(draft.columns)), [affine(draft, arg) for arg in node.args]
        left, right = (jnp.column_stack([u.dense(draft.dim), u.offset]) for u in forms)
        both = jax.vmap(functools.partial(_pulled, node, weight))(left.T) @ right
        both += both.T
        matrix, slope, level = both[:-1, :-1], both[:-1, -1], both[-1, -1] / 2
        matrix = matrix if is_traced(matrix) else np.asarray(matrix)
    u = affine(draft, base)
    draft.products.append(Product(base, u, matrix))
    draft.lines.append((u, slope))
    draft.constant += level


def form_of(product: Node, weight: Any) -> tuple[Node, Any, Any, Any]:
    """Write `sum(weight * product)` as `u @ matrix @ u / 2 + slope @ u + level`. Return the four.

    `u` is the nearest value that determines both factors, such as `f` in `f @ S @ f`.
    """
    cut, (a, b) = common_cut(product)[0], product.args
    u = mapped(lambda *values: jnp.concatenate([value.ravel() for value in values]), *cut)
    left = _in_terms_of(cut, mapped(functools.partial(_pulled, product, weight), a))
    right = _in_terms_of(cut, b)
    half = gram(product.op, left, right, u.size)
    slope = left.pulled(right.offset, u.size) + right.pulled(left.offset, u.size)
    return u, half + half.T, slope, left.offset @ right.offset


def _pulled(product: Node, weight: Any, value: Any) -> Any:
    """Return the weights that the second factor has in the sum, if the first has this value."""
    apply, (a, b) = product.apply, product.args
    assert apply is not None
    times = jax.grad(lambda v: jnp.sum(weight * apply(value.reshape(a.shape), v)))
    return times(jnp.zeros(b.shape)).reshape(-1)


def _in_terms_of(cut: list[Node], node: Node) -> Affine:
    offset, matrices = jacobian(node, cut, cut)
    starts = np.cumsum([0, *(source.size for source in cut)]).tolist()
    return Affine(dict(zip(starts, matrices, strict=False)), offset)


def gram(op: str, left: Affine, right: Affine, size: int) -> Any:
    """Return the transpose of one matrix times the other: a `Sparse`, unless that is more work."""
    work = int(left.widths() @ right.widths())
    if work < size * size:
        require_room(op, work)
        return left.sparse(size).T @ right.sparse(size)
    require_room(op, size * max(size, len(left.offset)))
    return left.dense(size).T @ right.dense(size)


def scaled(u: Affine, weight: Any) -> Affine:
    """Return `weight * u`."""

    def rows(matrix: Any) -> Any:
        sparse = isinstance(matrix, Sparse)
        return Sparse.diagonal(weight) @ matrix if sparse else weight[:, None] * matrix

    return Affine({start: rows(m) for start, m in u.matrices.items()}, weight * u.offset)
