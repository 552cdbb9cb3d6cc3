"""The Jacobian of each linear operation, as a SciPy matrix in which NaN stands for a traced number.

Products and sums of such matrices give an affine map's pattern and all its known coefficients, in
time that is linear in their entries, and without adding to the compiled program.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from uniclass_jax.core import is_traced
from uniclass_jax.structure._graph import Node, Reader, folded, like
from uniclass_jax.structure._unreadable import Unreadable

Blocks = dict[Node, Any]
"""A matrix for each source that a node depends on."""

# 240 MB in float64, of which a solver keeps a few copies. Beyond it the general path needs less.
MOST_ENTRIES = 30_000_000
_ALL = range(10**9)
MOVES: dict[str, Any] = {
    **dict.fromkeys(["broadcast_in_dim", "concatenate", "move", "pad", "reshape", "rev"], _ALL),
    **dict.fromkeys(["slice", "split", "squeeze", "stack", "tile", "transpose", "unstack"], _ALL),
    **dict.fromkeys(["dynamic_slice", "gather"], (0,)),
    "dynamic_update_slice": (0, 1),
    "scatter": (0, 2),
    "select_n": _ALL[1:],
}
"""The operations that only copy entries, and which of their operands hold those."""


def require_room(op: str, entries: int) -> None:
    if entries > MOST_ENTRIES:
        reason = f"needs a matrix of {entries:,} entries or more, and the limit is {MOST_ENTRIES:,}"
        raise Unreadable(op, reason)


def identity(size: int) -> Any:
    return _one_in_each_row(np.arange(size), np.ones(size), size)


def through(node: Node, *operands: Any) -> Blocks:
    """Return the matrices of a linear node, from those of its inputs and from its constants."""
    inputs = [operand for operand in operands if isinstance(operand, dict)]
    if not any(inputs):
        return {}
    if node.op == "linear":
        return _expanded(node, inputs)
    if node.op in ("cumsum", "recurrence"):
        return {source: _accumulated(node, block) for source, block in inputs[0].items()}
    total: Blocks = {}
    for local, blocks in zip(_RULES.get(node.op, _probed)(node), inputs, strict=True):
        for source, block in blocks.items():
            part = block if local is None else _product(node.op, local, block)
            total[source] = total[source] + part if source in total else part
    return total


def entries_of_product(left: Any, right: Any) -> int:
    """Return a bound on the number of entries of `left @ right`."""
    sums = np.concatenate([[0], np.cumsum(np.diff(right.indptr)[left.indices], dtype=np.int64)])
    used = np.count_nonzero(np.bincount(right.indices))
    return int(np.minimum(np.diff(sums[left.indptr]), used).sum())


def _product(op: str, left: Any, right: Any) -> Any:
    if left.shape[0] * right.shape[1] > MOST_ENTRIES:
        require_room(op, entries_of_product(left, right))
    if all(m.nnz == math.prod(m.shape) for m in (left, right)):
        return sparse.csr_array(left.toarray() @ right.toarray())
    return left @ right


def _accumulated(node: Node, block: Any) -> Any:
    """Return `(I - M)⁻¹ @ block` for the step `M`, by `(I - M)⁻¹ = (I + M)(I + M²)(I + M⁴)...`."""
    index = np.moveaxis(_numbered(node.shape), node.params.get("axis", 0), 0)
    index = index[::-1] if node.params.get("reverse") else index
    if node.size * block.shape[1] > MOST_ENTRIES:
        # A column stays in each later step of an entry that it has reached.
        found = block[index.ravel()].tocoo()
        steps, lines = np.divmod(found.row.astype(np.int64), node.size // len(index))
        firsts = np.unique(lines * block.shape[1] + found.col, return_index=True)[1]
        require_room(node.op, int((len(index) - steps[firsts]).sum()))
    if (step := node.params.get("step")) is None:
        step = _matrix(index[1:], index[:-1], 1.0, node.size, node.size)
    while step.nnz:
        block, step = block + _product(node.op, step, block), _product(node.op, step, step)
        require_room(node.op, block.nnz)
    return block


def _expanded(node: Node, inputs: list[Blocks]) -> Blocks:
    """Follow the derivative of a node's function, which holds only linear operations."""
    stubs = [Node("point", (), value.shape) for value in node.inputs]
    zeros = tuple(np.zeros(stub.shape, like(stub).dtype) for stub in stubs)
    (output,) = Reader().call(lambda *v: jax.jvp(_of_inputs(node), zeros, v)[1], *stubs)
    known = dict(zip(stubs, inputs, strict=True))
    return folded(output, known, through) if isinstance(output, Node) else {}


def _of_inputs(node: Node, args: Any = None) -> Callable[..., Any]:
    """Return a node's operation as a function of its inputs alone."""

    def function(*values: Any) -> Any:
        assert node.apply is not None
        given = iter(values)
        return node.apply(*(next(given) if isinstance(a, Node) else a for a in args or node.args))

    return function


def _numbered(shape: tuple[int, ...]) -> np.ndarray:
    return np.arange(math.prod(shape)).reshape(shape)


def marked(value: Any) -> np.ndarray:
    """Return a known array in NumPy, and a traced one as NaN."""
    return np.broadcast_to(np.nan, value.shape) if is_traced(value) else np.asarray(value)


def _matrix(rows: Any, columns: Any, values: Any, *shape: int) -> Any:
    rows, columns, values = (a.ravel() for a in np.broadcast_arrays(rows, columns, values))
    return sparse.csr_array((values.astype(float), (rows, columns)), shape=shape)


def _one_in_each_row(columns: np.ndarray, values: np.ndarray, width: int) -> Any:
    kept = values != 0
    parts = values[kept].astype(float), columns[kept], np.concatenate([[0], np.cumsum(kept)])
    return sparse.csr_array(parts, shape=(len(columns), width))


def _unknown(node: Node, value: Node) -> Any:
    require_room(node.op, node.size * value.size)
    return sparse.csr_array(np.full((node.size, value.size), np.nan))


def _scaled(node: Node, *factors: Any) -> list[Any]:
    """An elementwise operation, with a factor for each operand."""

    def local(value: Node, factor: Any) -> Any:
        if value.size == node.size and np.all(factor == 1):
            return None
        parts = (np.broadcast_to(a, node.shape).ravel() for a in (_numbered(value.shape), factor))
        return _one_in_each_row(next(parts), next(parts), value.size)

    return [local(a, f) for a, f in zip(node.args, factors, strict=True) if isinstance(a, Node)]


def _times(node: Node) -> list[Any]:
    factor = next(marked(arg) for arg in node.args if not isinstance(arg, Node))
    return _scaled(node, factor, factor)


def _labels(node: Node, start: int, shape: tuple[int, ...]) -> np.ndarray:
    """Return the numbers after `start` as floats, for an operation to carry along."""
    dtype = jnp.result_type(float)
    if start + math.prod(shape) > 2 ** (jnp.finfo(dtype).nmant + 1):
        raise Unreadable(node.op, f"has more entries than {dtype} can count")
    return (start + 1 + _numbered(shape)).astype(dtype)


def _found(labels: Any) -> np.ndarray:
    """Return the flat places that labels name, and a negative number for a filled-in value."""
    return np.rint(np.nan_to_num(np.asarray(labels).ravel())).astype(np.int64) - 1


def _without_data(node: Node, data: Any) -> list[Any]:
    """Return a node's operands, with zeros for the constants among its data."""
    return [
        np.zeros(np.shape(arg), like(node).dtype)
        if i in data and not isinstance(arg, Node)
        else arg
        for i, arg in enumerate(node.args)
    ]


def _moved(node: Node) -> list[Any]:
    """Run the operation on the entries' numbers, and see where each one goes."""
    if is_traced(args := _without_data(node, MOVES[node.op])):
        return _moved_at_run_time(node)
    starts = np.cumsum([0, *(value.size for value in node.inputs)])
    pairs = list(zip(starts, node.inputs, strict=False))
    found = _found(_of_inputs(node, args)(*(_labels(node, s, v.shape) for s, v in pairs)))
    return [
        _one_in_each_row(found - s, (s <= found) & (found < s + v.size), v.size) for s, v in pairs
    ]


def _sliced(node: Node) -> list[Any]:
    """In NumPy, since JAX would compile each slice of a Python loop anew."""
    (value,), params = node.args, node.params
    strides = params["strides"] or [1] * len(value.shape)
    index = tuple(map(slice, params["start_indices"], params["limit_indices"], strides))
    return [_one_in_each_row(_numbered(value.shape)[index].ravel(), np.ones(node.size), value.size)]


def _moved_at_run_time(node: Node) -> list[Any]:
    first, *rest = node.args
    if node.op == "select_n":
        return _scaled(node, *[np.nan] * len(node.args))
    if node.op not in ("gather", "dynamic_slice"):
        kept = [np.nan * identity(node.size)] * isinstance(first, Node)
        return kept + [_unknown(node, value) for value in rest if isinstance(value, Node)]
    # An entry may come from anywhere along the axes whose index is traced.
    gathers = node.op == "gather"
    traced = [axis for axis, start in enumerate(rest) if is_traced(start)]
    free = list(node.params["dimension_numbers"].start_index_map) if gathers else traced
    lines = np.moveaxis(_numbered(first.shape), free, range(len(free)))
    lines = lines.reshape(math.prod(lines.shape[: len(free)]), -1)
    require_room(node.op, node.size * len(lines))
    line_of = np.argsort(lines.ravel()) % lines.shape[1]
    args = [first, *(np.zeros(a.shape, a.dtype) if is_traced(a) else a for a in rest)]
    found = _found(_of_inputs(node, args)(_labels(node, 0, first.shape)))
    return [_matrix(np.arange(node.size), lines[:, line_of[found]], np.nan, node.size, first.size)]


def _scattered(node: Node) -> list[Any]:
    first, indices, updates = node.args
    kept = [None] * isinstance(first, Node)
    if not isinstance(updates, Node):
        return kept
    if is_traced(indices):
        return [*kept, _unknown(node, updates)]
    labels = _labels(node, 0, node.shape)
    function = _of_inputs(node, [0 * labels, indices, updates])
    found = _found(jax.vjp(function, np.zeros(updates.shape, labels.dtype))[1](labels)[0])
    return [*kept, _one_in_each_row(found, found >= 0, node.size).T.tocsr()]


def _summed(node: Node) -> list[Any]:
    (value,) = node.args
    rows = np.expand_dims(_numbered(node.shape), tuple(node.params["axes"]))
    return [_matrix(rows, _numbered(value.shape), 1.0, node.size, value.size)]


def _contracted(node: Node) -> list[Any]:
    summed, batch = node.params["dimension_numbers"]

    def arranged(array: np.ndarray, side: int) -> np.ndarray:
        """Return an operand with three axes: those of the batch, the summed ones, its own."""
        own = [axis for axis in range(array.ndim) if axis not in (*batch[side], *summed[side])]
        groups = batch[side], summed[side], own
        shape = [math.prod(array.shape[axis] for axis in axes) for axes in groups]
        return array.transpose([axis for axes in groups for axis in axes]).reshape(shape)

    side = int(isinstance(node.args[1], Node))
    value = node.args[side]
    columns = arranged(_numbered(value.shape), side)
    numbers = arranged(marked(node.args[1 - side]), 1 - side)
    count = numbers.size if is_traced(node.args) else int(np.count_nonzero(numbers))
    require_room(node.op, count * columns.shape[2])
    sizes = numbers.shape[2], columns.shape[2]
    rows = _numbered((len(numbers), *(sizes if side else sizes[::-1])))
    rows = rows if side else rows.swapaxes(1, 2)
    b, i, k = np.nonzero(numbers.swapaxes(1, 2))
    return [_matrix(rows[b, i], columns[b, k], numbers[b, k, i, None], node.size, value.size)]


def _convolved(node: Node) -> list[Any]:
    """With a kernel that is 1 in one place, a convolution only copies entries."""
    side = int(isinstance(node.args[1], Node))
    value, numbers = node.args[side], marked(node.args[1 - side])
    if value.size < numbers.size:
        return _probed(node)
    require_room(node.op, numbers.size * max(node.size, numbers.size))
    labels = _labels(node, 0, value.shape)
    units = np.eye(numbers.size, dtype=labels.dtype).reshape(-1, *numbers.shape)
    names = "window_strides padding lhs_dilation rhs_dilation dimension_numbers"
    settings = {n: node.params[n] for n in f"{names} feature_group_count batch_group_count".split()}

    def copies(unit: Any) -> Any:
        left, right = (unit, jnp.asarray(labels))[:: 1 if side else -1]
        return jax.lax.conv_general_dilated(left, right, **settings, precision="highest")

    found = _found(jax.vmap(copies)(units)).reshape(numbers.size, -1)
    taps, rows = np.nonzero((found >= 0) & (numbers.reshape(-1, 1) != 0))
    return [_matrix(rows, found[taps, rows], numbers.ravel()[taps], node.size, value.size)]


def _probed(node: Node) -> list[Any]:
    """An operation such as a solve or a Fourier transform, whose matrix is found densely."""
    if is_traced(node.args):
        return [_unknown(node, value) for value in node.inputs]
    width = sum(value.size for value in node.inputs)
    require_room(node.op, width * max(width, node.size))
    zeros = [np.zeros(value.shape, like(value).dtype) for value in node.inputs]
    matrices = jax.jacfwd(_of_inputs(node), range(len(zeros)))(*zeros)
    return [sparse.csr_array(marked(m).reshape(node.size, -1).astype(float)) for m in matrices]


_RULES: dict[str, Callable[[Node], list[Any]]] = {
    **dict.fromkeys(MOVES, _moved),
    **dict.fromkeys(["add", "add_any"], lambda node: _scaled(node, 1, 1)),
    **dict.fromkeys(["convert_element_type", "copy", "squeeze"], lambda node: [None]),
    "conv_general_dilated": _convolved,
    "div": lambda node: _scaled(node, 1 / marked(node.args[1]), 0),
    "dot_general": _contracted,
    "mul": _times,
    "neg": lambda node: _scaled(node, -1),
    "reduce_sum": _summed,
    "reshape": lambda node: _moved(node) if node.params.get("dimensions", True) else [None],
    "scatter-add": _scattered,
    "slice": _sliced,
    "sub": lambda node: _scaled(node, 1, -1),
}
