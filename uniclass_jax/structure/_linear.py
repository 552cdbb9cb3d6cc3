"""The linear operations: what lies behind them, and with which coefficients."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from uniclass_jax.core import Pattern, Sparse, is_traced, taken
from uniclass_jax.structure._colouring import entries
from uniclass_jax.structure._graph import Node, folded, ordered
from uniclass_jax.structure._numbers import is_zero, library
from uniclass_jax.structure._patterns import MOVES, Blocks, identity, require_room, through

SMALL = 32
"""The most columns of a matrix that is dense whatever its pattern: a gather would cost more."""
_IN_ALL = "add add_any cumsum fft linear neg opaque recurrence reduce_sum sub"
_IN_ONE = frozenset({"mul", "dot_general", "conv_general_dilated"})
# For the others, the operands that may vary.
_POSITIONS: dict[str, Any] = {
    **MOVES,
    **dict.fromkeys(_IN_ALL.split(), range(10**9)),
    "div": (0,),
    "scatter-add": (0, 2),
    "triangular_solve": (1,),
}


class Affine(NamedTuple):
    """Flat affine values: for each variable that they read, its first column and a matrix.

    Each matrix is an array or a `Sparse`.
    """

    matrices: dict[int, Any]
    offset: Any

    def dense(self, size: int) -> Any:
        xp = library(self.matrices)
        padded = (
            xp.pad(xp.asarray(dense(matrix)), [(0, 0), (start, size - start - matrix.shape[1])])
            for start, matrix in self.matrices.items()
        )
        return sum(padded, np.zeros((len(self.offset), size), jnp.result_type(float)))

    def sparse(self, size: int) -> Sparse:
        parts = [Sparse.of(matrix).placed(start, size) for start, matrix in self.matrices.items()]
        return sum(parts[1:], parts[0]) if parts else _empty(len(self.offset), size)

    def widths(self) -> np.ndarray:
        """Return how many coefficients of each value are not known to be 0."""
        total = np.zeros(len(self.offset), np.int64)
        for matrix in self.matrices.values():
            if isinstance(matrix, Sparse):
                total += np.bincount(matrix.pattern.rows, minlength=len(total))
            else:
                total += matrix.shape[1] if is_traced(matrix) else np.count_nonzero(matrix, 1)
        return total

    def pulled(self, weight: Any, size: int) -> Any:
        """Return `weight @ matrix`."""
        xp, total = library(self.matrices, weight), np.zeros(size)
        for start, matrix in self.matrices.items():
            part = matrix.T @ weight if isinstance(matrix, Sparse) else weight @ matrix
            total = total + xp.pad(xp.asarray(part), (start, size - start - len(part)))
        return total

    def empty_rows(self) -> Any:
        """Tell which values no variable moves."""
        empty: Any = np.ones(len(self.offset), bool)
        for matrix in self.matrices.values():
            if isinstance(matrix, Sparse):
                matrix = (matrix.with_values(abs(matrix.values)) @ np.ones(matrix.shape[1]))[
                    :, None
                ]
            empty = empty & (matrix == 0).all(1)
        return empty


def dense(matrix: Any) -> Any:
    return matrix.dense() if isinstance(matrix, Sparse) else matrix


def is_linear(node: Node) -> bool:
    """Tell whether `node` is an affine function of the nodes that it reads."""
    if node.op in _IN_ONE:
        return len(node.inputs) == 1
    varying = [i for i, arg in enumerate(node.args) if isinstance(arg, Node)]
    if node.op == "custom_linear_solve":  # the right-hand side follows the constants
        return min(varying) >= sum(node.params["const_lengths"])
    return node.op in _POSITIONS and all(i in _POSITIONS[node.op] for i in varying)


def behind(node: Node, stop: Callable[[Node], bool] = lambda node: False) -> list[Node]:
    """Return the nodes that `node` is an affine function of, found through linear operations."""
    found = []

    def is_source(here: Node) -> bool:
        if ends := not is_linear(here) or stop(here):
            found.append(here)
        return ends

    ordered(node, is_source)
    return sorted(found, key=lambda node: node.serial)


def is_affine(value: Any) -> bool:
    if not isinstance(value, Node):
        return True

    def rule(node: Node, *operands: Any) -> bool:
        return all(is_affine(arg) for arg in node.inputs)

    return _remembered("affine", value, (), lambda n: n.op in ("point", "shift", "state"), rule)


def gradient(node: Node, sources: list[Node]) -> tuple[Any, list[Any]]:
    """Return the constant term of a scalar `node`, and the weight of each entry of each source."""
    constant, pull = jax.vjp(_function(node, sources), *map(_zeros, sources))
    return constant, list(pull(np.ones((), constant.dtype)))


def constant_term(node: Node, sources: Any = ()) -> Any:
    def rule(node: Node, *operands: Any) -> Any:
        unmoved = node.op != "linear" and len(node.inputs) == len(operands)
        return (
            _zeros(node) if unmoved and all(map(is_zero, operands)) else _applied(node, *operands)
        )

    return _remembered("offset", node, sources, _zeros, rule)


def patterns(node: Node, sources: Any = ()) -> Blocks:
    """Return the SciPy matrix of each source. NaN stands for a coefficient that is traced."""
    return _remembered("pattern", node, sources, lambda n: {n: identity(n.size)}, through)


def jacobian(node: Node, sources: list[Node], wanted: list[Node]) -> tuple[Any, list[Any]]:
    """Return the constant term of `node`, flat, and a matrix for each source that is wanted.

    It is a `Sparse` unless it is full or the sources are small. Known numbers stay in NumPy.
    """
    blocks, dtype = _blocks(node, sources, wanted), jnp.result_type(float)
    small = sum(source.size for source in wanted) <= SMALL
    matrices = {}
    for source, block in blocks.items():
        if not np.isnan(block.data).any():
            matrices[source] = _sparse(block, block.data.astype(dtype))
        elif small:
            matrices[source] = _products(node, sources, [source])[0](np.arange(source.size))
    if traced := [source for source in wanted if source not in matrices]:
        whole = sparse.hstack([blocks[source] for source in traced], "csr")
        whole.sort_indices()
        values = entries(whole, *_products(node, sources, traced))
        owners = np.searchsorted(np.cumsum([s.size for s in traced]), whole.indices, "right")
        for i, source in enumerate(traced):
            own = values if len(traced) == 1 else taken(values, np.flatnonzero(owners == i))
            matrices[source] = _sparse(blocks[source], own)
    full = [small or blocks[source].nnz == node.size * source.size for source in wanted]
    found = [dense(matrices[s]) if f else matrices[s] for s, f in zip(wanted, full, strict=True)]
    return constant_term(node, sources).reshape(-1), found


def coefficients(node: Node, sources: list[Node], wanted: list[Node]) -> tuple[Any, list[Sparse]]:
    """Return what `jacobian` does, with the pattern of each matrix."""

    def tight(matrix: Any, block: Any) -> Sparse:
        if isinstance(matrix, Sparse):
            return matrix
        places = np.ravel_multi_index(block.tocoo().coords, block.shape)
        return _sparse(block, taken(matrix.reshape(-1), places))

    offset, matrices = jacobian(node, sources, wanted)
    return offset, list(map(tight, matrices, _blocks(node, sources, wanted).values()))


def _blocks(node: Node, sources: list[Node], wanted: list[Node]) -> Blocks:
    found = patterns(node, sources)
    blocks = {s: found[s] if s in found else sparse.csr_array((node.size, s.size)) for s in wanted}
    for block in blocks.values():
        block.sort_indices()
    return blocks


def _sparse(block: Any, values: Any) -> Sparse:
    rows, columns = block.tocoo().coords
    return Sparse(
        Pattern(rows, columns, block.shape), values if is_traced(values) else np.asarray(values)
    )


def _empty(*shape: int) -> Sparse:
    return _sparse(sparse.csr_array(shape), np.zeros(0, jnp.result_type(float)))


def _remembered(what: str, node: Node, sources: Any, start: Any, rule: Any) -> Any:
    """Return `rule` of a linear node and of what it reads, or `start` of a source, found once."""
    cut = frozenset(filter(is_linear, sources))
    key = what, cut
    for here in ordered(node, lambda n: key in n.memo or n in cut or not is_linear(n)):
        if key in here.memo:
            continue
        if here in cut or not is_linear(here):
            here.memo[key] = start(here)
        else:
            operands = (a.memo[key] if isinstance(a, Node) else a for a in here.args)
            here.memo[key] = rule(here, *operands)
    return node.memo[key]


def _products(node: Node, sources: list[Node], varied: list[Node]) -> tuple[Any, Any]:
    """Return the two functions that `_colouring` asks for, for the columns of some sources."""
    zeros = tuple(map(_zeros, varied))
    fixed = {source: _zeros(source) for source in sources if source not in varied}

    def seeds(colours: np.ndarray) -> np.ndarray:
        largest = max(n.size for n in ordered(node, set(sources).__contains__))
        require_room(node.op, (colours.max() + 1) * largest)
        return (np.arange(colours.max() + 1)[:, None] == colours).astype(zeros[0].dtype)

    def forward(colours: np.ndarray) -> Any:
        function = _function(node, varied, fixed)
        parts = np.split(
            seeds(colours), np.cumsum([zero.size for zero in zeros[:-1]], dtype=int), 1
        )
        tangents = tuple(p.reshape(len(p), *z.shape) for p, z in zip(parts, zeros, strict=True))
        push = jax.vmap(lambda tangent: jax.jvp(function, zeros, tangent)[1], out_axes=-1)
        return push(tangents).reshape(-1, len(parts[0]))

    def backward(colours: np.ndarray) -> Any:
        pull = jax.vjp(_function(node, varied, fixed, _applied_to_finite), *zeros)[1]
        parts = jax.vmap(pull)(seeds(colours).reshape(-1, *node.shape))
        return jnp.concatenate([part.reshape(len(part), -1) for part in parts], 1)

    return forward, backward


def _zeros(node: Node) -> Any:
    return np.zeros(node.shape, jnp.result_type(float))


def _applied(node: Node, *operands: Any) -> Any:
    assert node.apply is not None
    if node.op == "slice" and node.size <= SMALL < node.args[0].size and _is_contiguous(node):
        # Known values are computed now, and each start of a static slice would compile anew.
        starts = list(map(np.int32, node.params["start_indices"]))
        return jax.lax.dynamic_slice(operands[0], starts, node.shape)
    return node.apply(*operands)


def _is_contiguous(part: Node) -> bool:
    return all(stride == 1 for stride in part.params["strides"] or ())


def _applied_to_finite(node: Node, *operands: Any) -> Any:
    """In a transpose, NaN in a masked row would reach all rows. Its own offset still shows it."""
    if node.op not in _IN_ONE:
        return _applied(node, *operands)
    pairs = zip(node.args, operands, strict=True)
    return _applied(
        node, *(v if isinstance(a, Node) else jnp.where(jnp.isfinite(v), v, 0) for a, v in pairs)
    )


def _function(output: Node, sources: list[Node], fixed: Any = (), rule: Any = _applied) -> Any:
    return lambda *args: folded(output, dict(zip(sources, args, strict=True)) | dict(fixed), rule)
