"""Find, from patterns alone, an order in which rows are banded but for a few rows and columns.

The longest rows and the fullest columns are set apart, and the others are ordered by the method of
Cuthill and McKee (1969). Each threshold for "longest" and "fullest" is tried, unless a lower bound
on its work rules it out.
"""

import dataclasses
import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from uniclass_jax.core import Pattern

# Up to this reach, and this many dense rows, plain loops are faster on a CPU than LAPACK's blocks.
_WIDE, _MANY = 300, 48
# In a smaller block, to call LAPACK costs more than its arithmetic.
_LEAST_BLOCK = 32


class Shape(NamedTuple):
    """The sizes of an almost banded matrix."""

    columns: int
    """Those in the band."""
    reach: int
    """How far a row of the band goes beyond its first column."""
    rows: int
    """Those in the band."""
    dense: int
    """The dense rows."""
    border: int
    """The dense columns."""
    corner: int
    """The rows that have entries in the border alone."""

    def block(self, by_columns: bool) -> int:
        """Return how many columns to eliminate at a time."""
        is_light = self.reach <= _WIDE and self.dense <= _MANY
        if (by_columns and is_light) or self.rows == self.dense == 0:
            return 1
        return min(max(_LEAST_BLOCK, self.reach // 2, self.dense // 2), self.columns)

    @property
    def work(self) -> float:
        """About the operations of one factorization."""
        columns, reach, rows, dense, border, corner = map(float, self)
        band = 4 * (rows + columns * (rows > 0)) * (reach + 1) * (reach + 1 + border)
        fill = 8 * columns * dense * (reach + dense + border)
        return columns + band + fill + 2 * (rows + corner + dense + border) * border**2


@dataclasses.dataclass(frozen=True, eq=False)
class Plan:
    """Where each entry of the stacked patterns goes. An index past the last entry stands for 0."""

    shape: Shape
    order: np.ndarray
    """The columns of the band, and then those of the border."""
    entries: sparse.csr_array
    """The number of each entry, counted from 1, with the columns in that order."""
    band: np.ndarray
    """The rows of the band, by their first columns."""
    dense: np.ndarray
    corner: np.ndarray

    def slots(self, rows: np.ndarray, first: int = 0) -> np.ndarray:
        """Return the entries of whole rows, from a column on."""
        return self._counted_from_0(self.entries[rows][:, first:].toarray())

    def steps(self, block: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the entries of the rows that each step takes in, and each block's last step.

        A step's columns are its block's, those within reach of it, and the border. All steps take
        equally many rows, so a block in which unusually many rows start takes several.
        """
        columns, reach, _, _, border, _ = self.shape
        rows = self.entries[self.band]
        owners = rows.indices[rows.indptr[:-1]] // block
        counts = np.bincount(owners, minlength=-(-columns // block))

        def needed(height: int) -> np.ndarray:
            return np.maximum(-(-counts // height), 1)

        heights = np.unique(np.append(counts[counts > 0], -(-len(owners) // len(counts))))
        height = min(heights, key=lambda h: needed(h).sum() * (h + block + reach))
        ends = np.cumsum(needed(height))
        starts = (ends - needed(height)) * height - (np.cumsum(counts) - counts)
        places, found = starts[owners] + np.arange(len(owners)), rows.tocoo()
        shifts = np.where(found.col < columns, owners[found.row] * block, columns - block - reach)
        slots = np.zeros((ends[-1] * height, block + reach + border), np.int32)
        slots[places[found.row], found.col - shifts] = found.data
        return self._counted_from_0(slots).reshape(ends[-1], height, -1), ends - 1

    def _counted_from_0(self, slots: np.ndarray) -> np.ndarray:
        return np.where(slots > 0, slots - 1, self.entries.nnz)


@functools.lru_cache(maxsize=64)
def plan_for(patterns: tuple[Pattern, ...], dense: int, size: int, most: float) -> Plan | None:
    """Return the plan of least work, if that is below `most`. `dense` more rows have no pattern."""
    parts = [
        sparse.csr_array((np.ones(len(p.rows)), (p.rows, p.columns)), p.shape) for p in patterns
    ]
    matrix = sparse.vstack([*parts, sparse.csr_array((0, size))], "csr")
    best = None
    for least, inner, short in sorted(_splits(matrix, dense), key=lambda split: split[0].work):
        if least.work >= most:
            break
        order, reach = _narrowest(matrix[short][:, inner])
        if (shape := least._replace(reach=reach)).work < most:
            most, best = shape.work, (shape, np.flatnonzero(inner)[order], inner, short)
    if best is None:
        return None
    shape, order, inner, short = best
    order = np.concatenate([order, np.flatnonzero(~inner)])
    numbers = np.arange(1, matrix.nnz + 1, dtype=np.int32)
    entries = sparse.csr_array((numbers, matrix.indices, matrix.indptr), matrix.shape)[:, order]
    entries.sort_indices()
    band, within = np.flatnonzero(short), matrix @ inner > 0
    band = band[np.argsort(entries.indices[entries.indptr[band]], kind="stable")]
    corner = ~within & (np.diff(matrix.indptr) > 0)
    return Plan(
        shape, order, entries, band, np.flatnonzero(within & ~short), np.flatnonzero(corner)
    )


def _splits(matrix: sparse.csr_array, dense: int) -> Iterator[tuple[Shape, np.ndarray, np.ndarray]]:
    """Yield a shape with the least reach that it could have, and its band's columns and rows."""
    degrees, filled = matrix.sum(axis=0), np.diff(matrix.indptr) > 0
    for fullest in _thresholds(degrees):
        inner = degrees <= fullest
        lengths, columns = matrix @ inner, int(inner.sum())
        corner, border = int(np.sum(filled & (lengths == 0))), len(inner) - columns
        for longest in {0, *_thresholds(lengths)}:
            short, long = (lengths > 0) & (lengths <= longest), int(np.sum(lengths > longest))
            reach = max(longest - 1, 0)
            yield (
                Shape(columns, reach, int(short.sum()), dense + long, border, corner),
                inner,
                short,
            )


def _thresholds(counts: np.ndarray) -> list[int]:
    """Return the largest count below each power of 2."""
    distinct = np.unique(counts).astype(int)
    return list({int(count).bit_length(): int(count) for count in distinct}.values())


def _narrowest(rows: sparse.csr_array) -> tuple[np.ndarray, int]:
    """Return an order of the columns, and the reach of the rows in it."""
    given = np.arange(rows.shape[1])
    if rows.nnz == rows.shape[0]:
        return given, 0

    def reach(order: np.ndarray) -> int:
        places, starts = np.argsort(order)[rows.indices], rows.indptr[:-1]
        return int(
            np.max(np.maximum.reduceat(places, starts) - np.minimum.reduceat(places, starts))
        )

    graph = (rows.T @ rows).tocsr()
    first = csgraph.reverse_cuthill_mckee(graph, symmetric_mode=True)
    order = min(given, first, _from_far_ends(graph, first), key=reach)
    return order, reach(order)


def _from_far_ends(graph: sparse.csr_array, order: np.ndarray) -> np.ndarray:
    """Search each component again from where the search for `order` ended (George and Liu 1979).

    SciPy starts at a node of least degree. In the middle of a chain, that doubles the band.
    """
    size, labels = len(order), csgraph.connected_components(graph, directed=False)[1]
    ends = np.zeros((1, size))
    ends[0, order[np.unique(labels[order], return_index=True)[1]]] = 1
    by_degree = np.argsort(np.diff(graph.indptr), kind="stable")
    rooted = sparse.vstack([graph[by_degree], sparse.csr_array(ends)], "csr")[:, by_degree]
    rooted.resize(size + 1, size + 1)
    rooted.sort_indices()
    found = by_degree[csgraph.breadth_first_order(rooted, size, return_predecessors=False)[1:]]
    return found[np.argsort(labels[found], kind="stable")]
