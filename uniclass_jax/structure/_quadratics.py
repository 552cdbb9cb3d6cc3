"""The quadratic part of a model: squares of rows where that keeps it sparse, else one dense matrix.

A solver checks the sum of a dense matrix and the squares for convexity. With no such matrix, each
square and each product must be convex alone, unless all their numbers are known.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy import sparse
from scipy.sparse import csgraph, linalg

from uniclass_jax.core import Sparse, is_traced, taken
from uniclass_jax.structure._cholesky import semidefinite_root
from uniclass_jax.structure._draft import Draft
from uniclass_jax.structure._forms import affine
from uniclass_jax.structure._graph import mapped
from uniclass_jax.structure._linear import Affine, dense
from uniclass_jax.structure._model import Equations
from uniclass_jax.structure._numbers import library, rounding, surely
from uniclass_jax.structure._patterns import MOST_ENTRIES
from uniclass_jax.structure._products import Product, gram, scaled
from uniclass_jax.structure._unreadable import Unreadable

# A step with a dense matrix costs the cube of its size: nothing to speak of up to the first of
# these, and seconds beyond the second.
_ALWAYS_DENSE, _MOST_DENSE = 64, 2000


def quadratic_of(draft: Draft) -> Any:
    """Return the dense matrix, or `None`. What can do without it moves to the draft's squares."""
    size = draft.size
    draft.products = [p for p in draft.products if not _as_squares(draft, p)]
    weights = [weight for _, weight in draft.squares]
    if not draft.products and all(surely(weight >= 0) for weight in weights):
        return None
    filled = 4 * sum(u.widths().sum() for u, _ in draft.squares) >= size * size
    if size > _ALWAYS_DENSE and not (filled and size <= _MOST_DENSE) and _summed_if_known(draft):
        for _, weight in draft.squares:
            draft.require(weight >= 0, "square")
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
    if quadratic is None and draft.size > _ALWAYS_DENSE:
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
            grams = (_in_scipy(gram("square", u, u, draft.size)) for u in chosen)
            matrix = sum(grams, sparse.csr_array((draft.size, draft.size)))
            if matrix.diagonal()[: draft.dim].all() and _factor(matrix, -rounding()) is not None:
                return True
    return False


def _work(u: Affine) -> int:
    return int(u.widths() @ u.widths())


def _as_squares(draft: Draft, product: Product) -> bool:
    """Add a product as squares and return `True`, if it is diagonal or has a sparse factor."""
    node, u, matrix = product
    small = draft.size <= _ALWAYS_DENSE
    if isinstance(matrix, Sparse) or not is_traced(matrix):
        matrix = Sparse.of(matrix)
        if np.array_equal(matrix.pattern.rows, matrix.pattern.columns):
            draft.squares.append((u, _block(matrix, np.arange(len(matrix))[:, None]).ravel() / 2))
            return True
    if small or 16 * (matrix.values if isinstance(matrix, Sparse) else matrix).size > draft.size**2:
        return False
    if not is_traced(matrix):
        rows = _root(_in_scipy(matrix))
        if rows is not None:
            _add_squares(draft, mapped(lambda v: rows @ v.ravel(), node))
        return rows is not None
    matrix = Sparse.of(matrix)
    graph = _in_scipy(matrix.with_values(np.ones(len(matrix.values))))
    labels = csgraph.connected_components(graph, directed=False)[1]
    sizes = np.bincount(labels)[labels]
    # A cross term with no square beside it is convex only together with other terms.
    if 16 * sizes.sum() > draft.size**2 or np.any((sizes > 1) & (graph.diagonal() == 0)):
        return False
    order = np.argsort(labels, kind="stable")
    for size in np.unique(sizes[graph.diagonal() != 0]):
        index = order[(sizes == size)[order]].reshape(-1, size)
        roots, convex = semidefinite_root(_block(matrix, index))
        draft.require(convex, "dot_general")

        def rows_of(v: Any, roots: Any = roots, index: Any = index) -> Any:
            return jnp.einsum(
                "bij,bj->bi", roots, taken(v.ravel(), index.ravel()).reshape(index.shape)
            )

        _add_squares(draft, mapped(rows_of, node))
    return True


def _add_squares(draft: Draft, rows: Any) -> None:
    draft.squares.append((affine(draft, rows), np.full(rows.size, 0.5)))


def _block(matrix: Sparse, index: np.ndarray) -> Any:
    """Return `matrix[i][:, i]` for each row `i` of `index`."""
    places = matrix.pattern.rows.astype(np.int64) * len(matrix) + matrix.pattern.columns
    wanted = index[:, :, None] * len(matrix) + index[:, None, :]
    slots = np.searchsorted(places, wanted)
    slots[np.append(places, -1)[slots] != wanted] = len(places)
    values = library(matrix.values).pad(matrix.values, (0, 1))
    return taken(values, slots.ravel()).reshape(slots.shape)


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
    pairs = [(_in_scipy(u.sparse(size)), _in_scipy(m)) for u, m in parts]
    total = sparse.csr_array(sum(rows.T @ m @ rows for rows, m in pairs))
    if 16 * total.nnz > size**2 or (root := _root(total)) is None:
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


def _in_scipy(matrix: Any) -> Any:
    if not isinstance(matrix, Sparse):
        return sparse.csr_array(np.asarray(matrix, float))
    places = matrix.pattern.rows, matrix.pattern.columns
    return sparse.csr_array((np.asarray(matrix.values, float), places), matrix.shape)


def _factor(matrix: Any, shift: float) -> Any:
    """Return `R` with `R.T @ R = matrix + shift * its diagonal`, or `None` if there is none.

    After the ordering of Cuthill and McKee (1969), a factor stays inside the matrix's band.
    """
    diagonal = matrix.diagonal()
    used = np.flatnonzero(diagonal > 0)
    if not np.isfinite(matrix.data).all() or abs(matrix[np.flatnonzero(diagonal <= 0)]).sum():
        return None
    if not len(used):
        return matrix[used]
    scale = sparse.diags_array(diagonal[used] ** -0.5)
    unit = (scale @ matrix[used][:, used] @ scale + shift * sparse.eye_array(len(used))).tocsr()
    order = csgraph.reverse_cuthill_mckee(unit, symmetric_mode=True)
    unit = unit[order][:, order]
    firsts = np.minimum.reduceat(unit.indices, unit.indptr[:-1])
    if (np.arange(len(used)) - firsts).sum() > MOST_ENTRIES // 8:
        return None
    try:
        lu = linalg.splu(unit.tocsc(), "NATURAL", 0.0, options={"SymmetricMode": True})
    except RuntimeError:  # a pivot is 0
        return None
    pivots = lu.U.diagonal()
    if np.any(pivots <= 0) or np.any(lu.perm_r != lu.perm_c):
        return None
    columns = used[order][np.argsort(lu.perm_c)]
    back = sparse.csr_array(
        (diagonal[columns] ** 0.5, (np.arange(len(used)), columns)), (len(used), len(diagonal))
    )
    return (sparse.diags_array(pivots**-0.5) @ lu.U @ back).tocsr()


def _root(matrix: Any) -> Sparse | None:
    """Return rows whose squares make a known matrix, or `None` if it is not semidefinite."""
    for shift in (4 * np.finfo(float).eps, rounding()):
        if (root := _factor(matrix, shift)) is not None:
            # A direction in which the matrix is flat has a row that only the shift has made.
            sizes = root**2 @ (1 / np.maximum(matrix.diagonal(), np.finfo(float).tiny))
            root = root[np.flatnonzero(sizes > min(4 * shift * len(sizes), rounding()))].tocoo()
            values = root.data.astype(jnp.result_type(float))
            return Sparse.of_entries(root.row, root.col, values, root.shape)
    return None
