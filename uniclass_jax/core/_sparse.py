"""A sparse matrix whose pattern is known at compile time, and whose values may be traced.

JAX's own sparse arrays trace their indices too, so no ordering could be chosen from them.
"""

import dataclasses
import functools
import hashlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from uniclass_jax.core._struct import is_traced

# The products of a row with up to this many entries are written out, and make one loop.
_SHORT = 8


class Pattern:
    """The places of a matrix's entries, row after row, each once. It compares by value."""

    def __init__(self, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> None:
        self.rows, self.columns, self.shape = rows.astype(np.int32), columns.astype(np.int32), shape
        self._key = shape, hashlib.blake2b(self.rows.tobytes() + self.columns.tobytes()).digest()

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Pattern) and self._key == other._key

    def __repr__(self) -> str:
        return f"Pattern({self.shape}, {len(self.rows)} entries)"

    def of_rows(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return, for each entry of these rows, the place of its row among them and its number."""
        starts = np.searchsorted(self.rows, np.arange(self.shape[0] + 1))
        counts = np.diff(starts)[rows]
        owners = np.repeat(np.arange(len(rows)), counts)
        return owners, np.arange(len(owners)) + (starts[rows] - np.cumsum(counts) + counts)[owners]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Sparse:
    """`values` has one number for each place of the `pattern`. Known values stay in NumPy."""

    pattern: Pattern = dataclasses.field(metadata={"static": True})
    values: Any

    @classmethod
    def of_entries(cls, rows: Any, columns: Any, values: Any, shape: tuple[int, int]) -> "Sparse":
        """Entries that share a place are added. Those known to be 0 are left out."""
        places = np.asarray(rows, np.int64) * shape[1] + columns
        if not is_traced(values):
            values = np.asarray(values)
            places, values = places[values != 0], values[values != 0]
        if np.any(np.diff(places) <= 0):
            places, slots = np.unique(places, return_inverse=True)
            values = _summed(values, slots, len(places))
        return cls(Pattern(places // shape[1], places % shape[1], shape), values)

    @classmethod
    def of(cls, matrix: Any) -> "Sparse":
        """Return any matrix as a sparse one. Each entry of a traced one counts."""
        if isinstance(matrix, Sparse):
            return matrix
        places = np.indices(matrix.shape).reshape(2, -1)
        return cls.of_entries(places[0], places[1], matrix.reshape(-1), matrix.shape)

    @classmethod
    def diagonal(cls, values: Any) -> "Sparse":
        index = np.arange(len(values))
        return cls.of_entries(index, index, values, (len(values), len(values)))

    @classmethod
    def stacked(cls, matrices: Sequence["Sparse"]) -> "Sparse":
        """Return the rows of one matrix after those of another."""
        starts = np.cumsum([0, *map(len, matrices)])
        rows = [m.pattern.rows + start for m, start in zip(matrices, starts, strict=False)]
        return _of_parts(rows, matrices, (int(starts[-1]), matrices[0].shape[1]))

    @property
    def shape(self) -> tuple[int, int]:
        return self.pattern.shape

    def __len__(self) -> int:
        return self.shape[0]

    def dense(self) -> Any:
        if len(self.values) == self.shape[0] * self.shape[1]:
            return self.values.reshape(self.shape)
        places = self.pattern.rows, self.pattern.columns
        if not is_traced(self.values):
            matrix = np.zeros(self.shape, self.values.dtype)
            matrix[places] = self.values
            return matrix
        numbers = jax.lax.ScatterDimensionNumbers((), (0, 1), (0, 1))
        zeros = jnp.zeros(self.shape, self.values.dtype)
        return jax.lax.scatter_add(
            zeros, np.stack(places, 1), self.values, numbers, mode="promise_in_bounds"
        )

    def with_values(self, values: Any) -> "Sparse":
        return Sparse(self.pattern, values)

    def placed(self, first: int, size: int) -> "Sparse":
        """Return a matrix of `size` columns, in which these start at column `first`."""
        rows, columns = self.pattern.rows, self.pattern.columns + first
        return Sparse(Pattern(rows, columns, (len(self), size)), self.values)

    @property
    def T(self) -> "Sparse":
        rows, columns = self.pattern.rows, self.pattern.columns
        return Sparse.of_entries(columns, rows, self.values, (self.shape[1], len(self)))

    def __getitem__(self, rows: Any) -> "Sparse":
        """Return the rows that a slice or known indices pick."""
        rows = np.arange(len(self))[rows]
        owners, entries = self.pattern.of_rows(rows)
        pattern = Pattern(owners, self.pattern.columns[entries], (len(rows), self.shape[1]))
        return Sparse(pattern, taken(self.values, entries))

    def times(self, z: Any, of: Callable[[Any], Any]) -> Any:
        """Return `of(self) @ z` inside a solver's loop, for an elementwise `of`."""
        if len(self.values) == self.shape[0] * self.shape[1]:
            return of(self.dense()) @ z
        return _gathered(_layout(self.pattern, False), self.values, z, of)

    def times_transposed(self, y: Any, of: Callable[[Any], Any]) -> Any:
        """Return `y @ of(self)` likewise."""
        if len(self.values) == self.shape[0] * self.shape[1]:
            return y @ of(self.dense())
        return _gathered(_layout(self.pattern, True), self.values, y, of)

    def __add__(self, other: "Sparse") -> "Sparse":
        return _of_parts([self.pattern.rows, other.pattern.rows], [self, other], self.shape)

    def __matmul__(self, other: Any) -> Any:
        """Multiply by a vector, or by another sparse matrix."""
        rows, columns = self.pattern.rows, self.pattern.columns
        if not isinstance(other, Sparse):
            return _summed(self.values * taken(other, columns), rows, len(self))
        mine, theirs = other.pattern.of_rows(columns)
        values = taken(self.values, mine) * taken(other.values, theirs)
        shape = len(self), other.shape[1]
        return Sparse.of_entries(rows[mine], other.pattern.columns[theirs], values, shape)


class _Slots(NamedTuple):
    """Rows padded to one length: each place's entry, its column, and whether it is no padding."""

    entries: np.ndarray
    columns: np.ndarray
    used: np.ndarray


class _Layout(NamedTuple):
    """The rows in ELLPACK's form. To gather is several times as fast as to scatter."""

    layers: list[_Slots]
    """The first entry of each short row, the second, and so on."""
    long: list[_Slots]
    """The other rows, in groups whose lengths differ at most fourfold."""
    places: np.ndarray
    """Where each row stands among those, counted from 1. A short one has 0."""


@functools.lru_cache(maxsize=128)
def _layout(pattern: Pattern, transposed: bool) -> _Layout:
    rows, columns = (pattern.rows, pattern.columns)[:: -1 if transposed else 1]
    order = np.argsort(rows, kind="stable")
    lengths = np.bincount(rows, minlength=pattern.shape[transposed])
    starts = np.cumsum(lengths) - lengths

    def slots(starts: np.ndarray, lengths: np.ndarray, ranks: Any) -> _Slots:
        entries = order[np.minimum(starts + ranks, len(order) - 1)]
        return _Slots(entries, columns[entries], ranks < lengths)

    short = np.where(lengths <= _SHORT, lengths, 0)
    layers = [slots(starts, short, rank) for rank in range(short.max(initial=0))]
    kinds = np.where(lengths > _SHORT, np.frexp(lengths)[1] // 2, 0)
    groups = [np.flatnonzero(kinds == kind) for kind in np.unique(kinds[kinds > 0])]
    long = [slots(starts[g, None], lengths[g, None], np.arange(lengths[g].max())) for g in groups]
    places, listed = np.zeros_like(lengths), np.concatenate([lengths[:0], *groups])
    places[listed] = 1 + np.arange(len(listed))
    return _Layout(layers, long, places)


def _gathered(layout: _Layout, values: Any, vector: Any, of: Callable[[Any], Any]) -> Any:
    def products(slots: _Slots) -> Any:
        found = of(jnp.asarray(taken(values, slots.entries))) * taken(vector, slots.columns)
        return found if slots.used.all() else jnp.where(slots.used, found, 0)

    zeros = jnp.zeros(len(layout.places), jnp.result_type(values, vector))
    parts = list(map(products, layout.layers))
    if layout.long:
        sums = [zeros[:1], *(products(slots).sum(axis=1) for slots in layout.long)]
        parts.append(taken(jnp.concatenate(sums), layout.places))
    return functools.reduce(jnp.add, parts or [zeros])


def _library(values: Any) -> Any:
    return jnp if is_traced(values) else np


def _of_parts(rows: list[Any], parts: Sequence[Sparse], shape: tuple[int, int]) -> Sparse:
    values = [part.values for part in parts]
    columns = np.concatenate([part.pattern.columns for part in parts])
    joined = _library(values).concatenate(values)
    return Sparse.of_entries(np.concatenate(rows), columns, joined, shape)


def taken(values: Any, index: np.ndarray) -> Any:
    """Return `values[index]` for known indices in range, with no arithmetic on them to fold."""
    if not index.size:
        return values[:0].reshape(index.shape + values.shape[1:])
    if index.ndim == 1 and np.array_equal(index, index[0] + np.arange(len(index))):
        return values[index[0] : index[0] + len(index)]
    if not is_traced(values):
        return np.asarray(values)[index]
    axes = tuple(range(index.ndim, index.ndim + values.ndim - 1))
    numbers, sizes = jax.lax.GatherDimensionNumbers(axes, (0,), (0,)), (1, *values.shape[1:])
    starts = index[..., None].astype(np.int32)
    return jax.lax.gather(values, starts, numbers, sizes, mode="promise_in_bounds")


def _summed(values: Any, slots: np.ndarray, count: int) -> Any:
    """Return the sum of the values in each of `count` slots."""
    if len(slots) == count == len(np.unique(slots)):
        return taken(values, np.argsort(slots))
    if is_traced(values):
        return jax.ops.segment_sum(values, slots, count)
    return np.bincount(slots, values, count).astype(values.dtype)
