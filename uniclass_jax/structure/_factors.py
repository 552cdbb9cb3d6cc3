"""A quadratic form as a weighted sum of squares of sparse rows.

A known matrix is factored now. A traced one is factored at run time, if it falls into small blocks.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy import sparse
from scipy.sparse import csgraph, linalg

from uniclass_jax.core import Sparse, is_traced, taken
from uniclass_jax.structure._cholesky import semidefinite_root
from uniclass_jax.structure._graph import Node, mapped
from uniclass_jax.structure._numbers import library, rounding
from uniclass_jax.structure._patterns import MOST_ENTRIES


def diagonal_of(matrix: Any) -> Any:
    """Return the diagonal of a matrix that is known to have no other entries, or `None`."""
    if is_traced(matrix) and not isinstance(matrix, Sparse):
        return None
    matrix = Sparse.of(matrix)
    if np.array_equal(matrix.pattern.rows, matrix.pattern.columns):
        return _block(matrix, np.arange(len(matrix))[:, None]).ravel()
    return None


def is_sparse(entries: int, size: int) -> bool:
    """Tell whether a factor of so many entries is worth having, in place of a square matrix."""
    return 8 * entries <= size * size


def factors(node: Node, matrix: Any, size: int) -> list[tuple[Node, Any]] | None:
    """Return values whose squares add up to `u @ matrix @ u`, for the flat entries of `node`.

    Each comes with a flag, which fails if the matrix is not semidefinite. Return `None` if that is
    known already, or if the rows would not be sparse among `size` variables.
    """
    if not is_sparse((matrix.values if isinstance(matrix, Sparse) else matrix).size, size):
        return None
    if not is_traced(matrix):
        root = known_root(in_scipy(matrix))
        return None if root is None else [(mapped(lambda u: root @ u.ravel(), node), True)]
    matrix = Sparse.of(matrix)
    graph = in_scipy(matrix.with_values(np.ones(len(matrix.values))))
    labels = csgraph.connected_components(graph, directed=False)[1]
    widths, used = np.bincount(labels)[labels], graph.diagonal() != 0
    entries = widths.sum()
    # A cross term with no square beside it is convex only together with other terms.
    if not is_sparse(entries, size) or entries > MOST_ENTRIES or np.any((widths > 1) & ~used):
        return None
    order = np.argsort(labels, kind="stable")

    def blocks(width: int) -> tuple[Node, Any]:
        index = order[(used & (widths == width))[order]].reshape(-1, width)
        roots, valid = semidefinite_root(_block(matrix, index))
        rows = mapped(lambda u: jnp.einsum("bij,bj->bi", roots, taken(u.ravel(), index)), node)
        return rows, valid.all()

    return list(map(blocks, np.unique(widths[used])))


def _block(matrix: Sparse, index: np.ndarray) -> Any:
    """Return `matrix[i][:, i]` for each row `i` of `index`."""
    places = matrix.pattern.rows.astype(np.int64) * len(matrix) + matrix.pattern.columns
    wanted = index[:, :, None] * len(matrix) + index[:, None, :]
    slots = np.searchsorted(places, wanted)
    slots[np.append(places, -1)[slots] != wanted] = len(places)
    values = library(matrix.values).pad(matrix.values, (0, 1))
    return taken(values, slots.ravel()).reshape(slots.shape)


def in_scipy(matrix: Any) -> Any:
    if not isinstance(matrix, Sparse):
        return sparse.csr_array(np.asarray(matrix, float))
    places = matrix.pattern.rows, matrix.pattern.columns
    return sparse.csr_array((np.asarray(matrix.values, float), places), matrix.shape)


def cholesky(matrix: Any, shift: float) -> Any:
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


def known_root(matrix: Any) -> Sparse | None:
    """Return rows whose squares make a known matrix, or `None` if it is not semidefinite."""
    for shift in (4 * np.finfo(float).eps, rounding()):
        if (root := cholesky(matrix, shift)) is not None:
            # A direction in which the matrix is flat has a row that only the shift has made.
            sizes = root**2 @ (1 / np.maximum(matrix.diagonal(), np.finfo(float).tiny))
            root = root[np.flatnonzero(sizes > min(4 * shift * len(sizes), rounding()))].tocoo()
            values = root.data.astype(jnp.result_type(float))
            return Sparse.of_entries(root.row, root.col, values, root.shape)
    return None
