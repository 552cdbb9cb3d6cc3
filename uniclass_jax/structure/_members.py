"""Weighted sums as groups of members: what a norm, a mean or a `logsumexp` is taken of."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from uniclass_jax.core import Sparse, is_traced, taken
from uniclass_jax.structure._graph import Node, is_op, mapped
from uniclass_jax.structure._linear import behind, coefficients, is_linear
from uniclass_jax.structure._numbers import all_of, is_zero, library, plain, surely
from uniclass_jax.structure._scalar import is_whole

_EXPONENTS = {"square": 2.0, "sqrt": 0.5, "rsqrt": -0.5, "cbrt": 1 / 3}
_KEEP_NAN = frozenset(
    {
        *("add", "sub", "mul", "div", "neg"),
        "broadcast_in_dim",
        "concatenate",
        "dot_general",
        "linear",
        "reduce_sum",
        "reshape",
        "squeeze",
        "transpose",
    }
)
_PRODUCTS = ("mul", "div", "dot_general", "conv_general_dilated")


def summands(total: Node) -> list[Node]:
    """Return what `total` is a sum of. A difference counts as one, and is not taken apart."""
    return behind(total, lambda node: node.op in ("sub", "neg"))


def may_drop(value: Node, source: Node) -> bool:
    """Tell whether `value` may be a number where an entry of `source` is not, as under a mask."""
    return source not in behind(value, lambda node: node.op not in _KEEP_NAN or is_whole(node))


def members(
    total: Node,
    sources: list[Node],
    values: Sequence[Any],
    unit: float,
    factors: Sequence[Any] = (),
) -> tuple[Node, Any]:
    """Write each entry of `total` as a weighted sum over a first axis. Return members and weights.

    Each source is a function of its one of `values`, times its one of any `factors`. A constant is
    a member too: at `unit` that function is 1.
    """
    offset, matrices = coefficients(total, sources, sources)
    for i, factor in enumerate(factors):
        scaled = matrices[i].values * at_columns(matrices[i], factor, sources[i].shape)
        matrices = [*matrices[:i], matrices[i].with_values(scaled), *matrices[i + 1 :]]
    if not is_zero(offset) and (not is_traced(offset) or _holds_a_constant(total, sources)):
        matrices, values = [*matrices, Sparse.of(offset[:, None])], [*values, np.full(1, unit)]
    index, weights = grouped(matrices)
    return gathered(values, index), weights


def _holds_a_constant(total: Node, sources: list[Node]) -> bool:
    seen, waiting = set(sources), [total]
    while waiting:
        if (node := waiting.pop()) not in seen:
            seen.add(node)
            waiting += node.inputs
            data = [a for a in node.args if not isinstance(a, Node) and not is_zero(a)]
            numbers = any(jnp.issubdtype(jnp.result_type(a), jnp.floating) for a in data)
            if node.op == "linear" or (numbers and node.op not in _PRODUCTS):
                return True
    return False


def grouped(matrices: Sequence[Sparse]) -> tuple[np.ndarray, Any]:
    """Return the columns and the values of matrices side by side, each row as one column.

    A row with fewer entries than the longest is padded with weights of 0.
    """
    starts = np.cumsum([0, *(matrix.shape[1] for matrix in matrices)])
    placed = [m.placed(int(a), int(starts[-1])) for m, a in zip(matrices, starts, strict=False)]
    joined = sum(placed[1:], placed[0])
    rows, count = joined.pattern.rows, len(joined.values)
    ranks = np.arange(count) - np.searchsorted(rows, rows)
    slots = np.full((ranks.max(initial=0) + 1, len(joined)), count)
    slots[ranks, rows] = np.arange(count)
    columns = np.append(joined.pattern.columns, joined.pattern.columns[:1] if count else 0)
    values = (
        library(joined.values).append(joined.values, 0) if count < slots.size else joined.values
    )
    return columns[np.where(slots < count, slots, slots[0])], picked(values, slots)


def picked(values: Any, index: np.ndarray) -> Any:
    """Return the entries of flat `values` that a known index of any shape names."""
    return taken(values.reshape(-1), index.reshape(-1)).reshape(index.shape)


def gathered(values: Sequence[Any], index: np.ndarray) -> Node:
    """Return the node of some entries of `values`, which are counted one array after another."""
    return mapped(lambda *vs: picked(jnp.concatenate([v.reshape(-1) for v in vs]), index), *values)


def combined(offset: Any, terms: Sequence[tuple[Node, Sparse]], shape: tuple[int, ...]) -> Node:
    """Return the node of `offset + sum(matrix @ source)`."""

    def total(*values: Any) -> Any:
        products = (matrix @ v.reshape(-1) for (_, matrix), v in zip(terms, values, strict=True))
        return jnp.reshape(sum(products, offset), shape)

    return mapped(total, *(source for source, _ in terms))


def used_rows(*matrices: Sparse) -> Sparse:
    """Return the matrix that puts values back in those rows where any of these has entries."""
    rows = np.unique(np.concatenate([matrix.pattern.rows for matrix in matrices]))
    ones = np.ones(len(rows), jnp.result_type(float))
    return Sparse.of_entries(rows, np.arange(len(rows)), ones, (len(matrices[0]), len(rows)))


def row_sums(matrix: Sparse, values: Any) -> Any:
    """Return the sum, over each row, of one value for each entry of the matrix."""
    values = library(values).broadcast_to(values, matrix.pattern.rows.shape)
    dtype = jnp.result_type(float)
    return matrix.with_values(values.astype(dtype)) @ np.ones(matrix.shape[1], dtype)


def at_columns(matrix: Sparse, values: Any, shape: tuple[int, ...]) -> Any:
    """Return, for each entry of the matrix, the value of its column in a source of this shape."""
    if np.ndim(values) == 0:
        return values
    return picked(library(values).broadcast_to(values, shape), matrix.pattern.columns)


class Power(NamedTuple):
    """`factor * base ** exponent`, or that of the size of the base if it is `even`."""

    base: Node
    exponent: Any
    even: bool = False
    factor: Any = 1.0


def power_of(node: Node) -> Power | None:
    """Return a node as a power of one value, if it is one."""
    if node.op in _EXPONENTS:
        return Power(node.args[0], _EXPONENTS[node.op], node.op == "square")
    if is_op(node, "pow", "abs_power") and not isinstance(node.args[1], Node):
        p = plain(node.args[1])
        return Power(node.args[0], p, node.op == "abs_power" or surely(all_of(p % 2 == 0, p > 0)))
    if is_op(node, "div") and not isinstance(node.args[0], Node):
        return Power(node.args[1], -1.0, factor=plain(node.args[0]))
    return None


def peeled(value: Node) -> tuple[list[Node], Node]:
    """Return the steps that multiply a node entry by entry with numbers, and that node."""
    steps = []
    while is_op(value, "mul", "div", "neg") and is_linear(value):
        steps.append(value)
        (value,) = value.inputs
    return steps, value


def factor_of(steps: list[Node]) -> Any:
    """Return the number that these steps multiply with."""
    factor: Any = 1.0
    for step in steps:
        numbers = [plain(arg) for arg in step.args if not isinstance(arg, Node)]
        number = numbers[0] if numbers else -1.0
        factor = (
            library(factor, number).divide(factor, number) if step.op == "div" else factor * number
        )
    return factor
