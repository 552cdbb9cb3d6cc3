"""The entries of a sparse Jacobian, from few products with it.

Columns that share no row get one colour, and one product with their sum gives all their entries
(Curtis, Powell and Reid 1974). A wide row would give each column its own colour, so wide rows are
coloured among themselves, and found by products with the transpose.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from uniclass_jax.core import taken


def entries(matrix: Any, forward: Callable[[Any], Any], backward: Callable[[Any], Any]) -> Any:
    """Return the values of a SciPy matrix, row after row, with the true ones in place of NaN.

    Each function takes the colours of the columns or of the rows, -1 for none. With `S` as their
    indicator matrix, `forward` returns `J @ S`, and `backward` returns `S.T @ J`.
    """
    height, width = matrix.shape
    rows, columns = np.repeat(np.arange(height), np.diff(matrix.indptr)), matrix.indices
    unknown = np.bincount(rows[np.isnan(matrix.data)], minlength=height) > 0
    wide = _wide_rows(matrix, unknown)
    known = ~unknown[rows]
    parts, slots = [matrix.data[known].astype(jnp.result_type(float))], np.cumsum(known) - 1
    if (narrow := unknown & ~wide).any():
        colours, here = _colours(matrix[narrow]), narrow[rows]
        products = forward(colours)
        slots[here] = len(parts[0]) + rows[here] * products.shape[1] + colours[columns[here]]
        parts.append(products.ravel())
    if wide.any():
        colours, here = np.full(height, -1), wide[rows]
        colours[wide] = _colours(matrix[wide].T)
        slots[here] = sum(map(len, parts)) + colours[rows[here]] * width + columns[here]
        parts.append(backward(colours).ravel())
    return taken(jnp.concatenate([part for part in parts if len(part)]), slots)


def _wide_rows(matrix: Any, unknown: np.ndarray) -> np.ndarray:
    """Choose the rows for the transpose, by a lower bound on the number of colours."""
    widths = np.diff(matrix.indptr) * unknown

    def colours(limit: int) -> int:
        crowding = np.bincount(matrix.indices[np.repeat(widths > limit, np.diff(matrix.indptr))])
        # A product with the transpose keeps more in memory, and a second pass has its own cost.
        return int(widths[widths <= limit].max(initial=0)) + 2 * crowding.max(initial=0)

    limits = [2**k for k in range(int(widths.max()).bit_length(), -1, -1)]
    return widths > min([*limits, 0], key=colours)


def _colours(matrix: Any) -> np.ndarray:
    """Give each column that has entries the first colour that none of its rows has seen."""
    matrix = matrix.tocsc()
    used = np.diff(matrix.indptr) > 0
    if 2 * np.bincount(matrix.indices).max() > used.sum():
        return np.where(used, np.cumsum(used) - 1, -1)
    colours, seen = np.full(len(used), -1), [0] * matrix.shape[0]  # a bit for each colour
    starts, indices = matrix.indptr.tolist(), matrix.indices.tolist()
    for column in np.flatnonzero(used).tolist():
        rows, taken = indices[starts[column] : starts[column + 1]], 0
        for row in rows:
            taken |= seen[row]
        free = ~taken & (taken + 1)
        colours[column] = free.bit_length() - 1
        for row in rows:
            seen[row] |= free
    return colours
