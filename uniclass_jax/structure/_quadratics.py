"""The quadratic part of a model: squares of rows where that keeps it sparse, else one dense matrix.

A solver checks the sum of a dense matrix and the squares for convexity. With no such matrix, each
square and each product must be convex alone, unless all their numbers are known. A round in which
one is not takes the general path.
"""

from typing import Any

import numpy as np
from scipy import sparse

from uniclass_jax.core import Sparse, is_traced
from uniclass_jax.structure._draft import Draft
from uniclass_jax.structure._factors import (
    cholesky,
    diagonal_of,
    factors,
    in_scipy,
    is_sparse,
    known_root,
)
from uniclass_jax.structure._forms import affine
from uniclass_jax.structure._linear import Affine, dense
from uniclass_jax.structure._model import Equations
from uniclass_jax.structure._numbers import library, rounding, surely
from uniclass_jax.structure._patterns import MOST_ENTRIES
from uniclass_jax.structure._products import Product, gram, scaled
from uniclass_jax.structure._unreadable import Unreadable

# A step with a dense matrix costs the cube of its size: nothing to speak of up to the first of
# these, and seconds beyond the second.
ALWAYS_DENSE, _MOST_DENSE = 64, 2000


def quadratic_of(draft: Draft) -> Any:
    """Return the dense matrix, or `None`. What can do without it moves to the draft's squares."""
    size = draft.size
    draft.products = [p for p in draft.products if not _as_squares(draft, p)]
    weights = [weight for _, weight in draft.squares]
    if not draft.products and all(surely(weight >= 0) for weight in weights):
        return None
    filled = 4 * sum(u.widths().sum() for u, _ in draft.squares) >= size * size
    if size > ALWAYS_DENSE and not (filled and size <= _MOST_DENSE) and _summed_if_known(draft):
        for _, weight in draft.squares:
            draft.require(weight >= 0, "square")
        # Beside other squares, one whose weight turns out negative may leave the sum convex.
        in_doubt = is_traced([weight for _, weight in draft.squares]) and len(draft.squares) > 1
        draft.provisional |= in_doubt and size <= _MOST_DENSE
        return None
    if size > _MOST_DENSE:
        reason = (
            f"and the products beside it need a dense matrix, in over {_MOST_DENSE:,} variables"
        )
        raise Unreadable("square", reason)
    draft.products = [_in_variables(draft, product) for product in draft.products]
    return sum((dense(p.matrix) for p in draft.products), np.zeros((size, size)))


def is_strictly_convex(draft: Draft, quadratic: Any) -> bool:
    """Tell whether the known quadratic parts fix the point.

    Raise if they are all the quadratic parts, and are not convex.
    """
    known = [(u, w) for u, w in draft.squares if not is_traced((u.matrices, w))]
    hidden = [w for u, w in draft.squares if is_traced((u.matrices, w))]
    if quadratic is None and draft.size > ALWAYS_DENSE:
        return _fix_the_point(draft, known)
    products = [p.matrix for p in draft.products if not is_traced(p.matrix)]
    matrix = sum(map(dense, products), np.zeros((draft.size, draft.size)))
    for u, weight in known:
        rows = np.asarray(u.dense(draft.size), float)
        matrix += rows.T @ (2 * weight[:, None] * rows)
    if not np.isfinite(matrix).all():
        return False
    norms = np.sqrt(np.maximum(abs(np.diagonal(matrix)), np.finfo(float).tiny))
    bends = np.linalg.eigvalsh(matrix / norms / norms[:, None]) if matrix.any() else np.zeros(1)
    complete = len(products) == len(draft.products)
    if complete and not hidden and bends[0] < -rounding() * abs(bends[-1]):
        raise Unreadable("square", "and the products beside it are not convex")
    rest_convex = complete and all(surely(weight >= 0) for weight in hidden)
    return bool(rest_convex and bends[0] > rounding() * abs(bends[-1]))


def _fix_the_point(draft: Draft, squares: list[tuple[Affine, Any]]) -> bool:
    """Tell whether every move of the point changes one of these squares, or breaks an equation."""
    ties = [u for u, make, *_ in draft.terms if make is Equations and not is_traced(u.matrices)]
    parts = [scaled(u, np.sqrt(w)) for u, w in squares]
    for some in (parts, parts + ties)[: 1 + bool(ties)]:
        # A few wide rows would fill the matrix, and the rest show strict convexity without them.
        some = [u for u in some if draft.size <= _MOST_DENSE or _work(u) <= MOST_ENTRIES // 8]
        if sum(len(u.offset) for u in some) < draft.dim:
            continue
        for chosen in ([u for u in some if 4 * _work(u) < draft.size**2], some):
            grams = (in_scipy(gram("square", u, u, draft.size)) for u in chosen)
            matrix = sum(grams, sparse.csr_array((draft.size, draft.size)))
            if matrix.diagonal()[: draft.dim].all() and cholesky(matrix, -rounding()) is not None:
                return True
    return False


def _work(u: Affine) -> int:
    return int(u.widths() @ u.widths())


def _as_squares(draft: Draft, product: Product) -> bool:
    """Add a product as squares and return `True`, if it is diagonal or has a sparse factor."""
    node, u, matrix = product
    if (diagonal := diagonal_of(matrix)) is not None:
        draft.squares.append((u, diagonal / 2))
        return True
    parts = factors(node, matrix, draft.size) if draft.size > ALWAYS_DENSE else None
    for rows, valid in parts or ():
        draft.require(valid, "dot_general")
        draft.squares.append((affine(draft, rows), np.full(rows.size, 0.5)))
    return parts is not None


def _summed_if_known(draft: Draft) -> bool:
    """Factor the sum of the known parts, where one is not convex alone. Tell if none is left."""
    negative = any(not is_traced(w) and np.any(w < 0) for _, w in draft.squares)
    if not (negative or draft.products):
        return True
    size, hidden = draft.size, []
    parts = [(u, matrix) for _, u, matrix in draft.products]
    for u, weight in draft.squares:
        if is_traced((u.matrices, weight)) or (4 * _work(u) >= size**2 and surely(weight >= 0)):
            hidden.append((u, weight))
        else:
            parts.append((u, Sparse.diagonal(2 * weight)))
    if any(is_traced((u.matrices, m)) or 4 * _work(u) >= size**2 for u, m in parts):
        return False
    if any(not is_traced(w) and np.any(w < 0) for _, w in hidden):
        return False
    pairs = [(in_scipy(u.sparse(size)), in_scipy(m)) for u, m in parts]
    total = sparse.csr_array(sum(rows.T @ m @ rows for rows, m in pairs))
    if not is_sparse(total.nnz, size) or (root := known_root(total)) is None:
        return False
    for u, matrix in parts:
        _add_offset(draft, u, matrix)
    offset = np.zeros(len(root), root.values.dtype)
    draft.products = []
    draft.squares = [*hidden, (Affine({0: root}, offset), np.full(len(root), 0.5))]
    return True


def _add_offset(draft: Draft, u: Affine, matrix: Any) -> None:
    """Add what `u @ matrix @ u / 2` has beside its quadratic part."""
    if is_traced(u.offset) or np.any(u.offset):
        slope = matrix @ u.offset
        draft.lines.append((u._replace(offset=u.offset / 2), slope))


def _in_variables(draft: Draft, product: Product) -> Product:
    """Return the same form with a matrix for all the variables."""
    node, u, matrix = product
    _add_offset(draft, u, matrix)
    matrix, size = dense(matrix), draft.size
    first = u.matrices.get(0) if len(u.matrices) == 1 and len(matrix) == draft.dim else None
    if (
        first is not None
        and not is_traced(first)
        and np.array_equal(dense(first), np.eye(draft.dim))
    ):
        return Product(node, u, library(matrix).pad(matrix, (0, size - draft.dim)))
    return Product(node, u, u.dense(size).T @ (matrix @ u.dense(size)))
