"""The linear operations: what lies behind them, and with which coefficients."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from uniclass_jax.core import Sparse
from uniclass_jax.structure._graph import Node
from uniclass_jax.structure._numbers import library
from uniclass_jax.structure._unreadable import Unreadable

_IN_ALL = """add add_any sub neg linear reduce_sum cumsum broadcast_in_dim concatenate pad reshape
rev slice split squeeze stack tile transpose unstack"""
_IN_ONE = frozenset({"mul", "dot_general", "conv_general_dilated"})
# For the others, the operands that may vary.
_POSITIONS: dict[str, Any] = {
    **dict.fromkeys(_IN_ALL.split(), range(10**9)),
    **dict.fromkeys(["div", "gather", "dynamic_slice"], (0,)),
    **dict.fromkeys(["scatter", "scatter-add"], (0, 2)),
    "dynamic_update_slice": (0, 1),
    "select_n": range(1, 10**9),
}
# A matrix of coefficients is dense. Beyond this many entries the general path needs less memory.
_MOST_ENTRIES = 30_000_000


class Affine(NamedTuple):
    """Flat affine values: for each variable that they read, its first column and a matrix."""

    matrices: dict[int, Any]
    offset: Any

    def dense(self, size: int) -> Any:
        xp = library(self.matrices)
        padded = (
            xp.pad(xp.asarray(matrix), [(0, 0), (start, size - start - matrix.shape[1])])
            for start, matrix in self.matrices.items()
        )
        return sum(padded, np.zeros((len(self.offset), size), jnp.result_type(float)))


def is_linear(node: Node) -> bool:
    """Tell whether `node` is an affine function of the nodes that it reads."""
    if node.op in _IN_ONE:
        return len(node.inputs) == 1
    varying = [i for i, arg in enumerate(node.args) if isinstance(arg, Node)]
    return node.op in _POSITIONS and all(i in _POSITIONS[node.op] for i in varying)


def behind(node: Node, stop: Callable[[Node], bool] = lambda node: False) -> list[Node]:
    """Return the nodes that `node` is an affine function of, found through linear operations."""
    found, seen, waiting = [], set(), [node]
    while waiting:
        if (here := waiting.pop()) in seen:
            continue
        seen.add(here)
        if is_linear(here) and not stop(here):
            waiting += here.inputs
        else:
            found.append(here)
    return sorted(found, key=lambda node: node.serial)


def is_affine(value: Any) -> bool:
    return not isinstance(value, Node) or all(n.op in ("point", "shift") for n in behind(value))


def gradient(node: Node, sources: list[Node]) -> tuple[Any, list[Any]]:
    """Return the constant term of a scalar `node`, and the weight of each entry of each source."""
    constant, pull = jax.vjp(_function(node, sources), *map(_zeros, sources))
    return constant, list(pull(np.ones((), constant.dtype)))


def constant_term(node: Node) -> Any:
    sources = behind(node)
    return _function(node, sources)(*map(_zeros, sources))


def jacobian(node: Node, sources: list[Node], wanted: list[Node]) -> tuple[Any, list[Any]]:
    """Return the constant term of `node`, flat, and a matrix for each source that is wanted."""
    function, zeros = _function(node, sources), [_zeros(source) for source in sources]
    if math.prod(node.shape) * sum(zero.size for zero in zeros) > _MOST_ENTRIES:
        raise Unreadable(node.op, f"has {math.prod(node.shape):,} entries, too many for a matrix")

    def matrix(i: int) -> Any:
        def of_one(value: Any) -> Any:
            return function(*zeros[:i], value, *zeros[i + 1 :])

        units = np.eye(zeros[i].size, dtype=zeros[i].dtype)
        if node is sources[i]:
            return units
        push = jax.vmap(lambda unit: jax.jvp(of_one, (zeros[i],), (unit,))[1], out_axes=-1)
        return push(units.reshape(-1, *zeros[i].shape)).reshape(-1, len(units))

    return function(*zeros).reshape(-1), [matrix(sources.index(source)) for source in wanted]


def coefficients(node: Node, sources: list[Node], wanted: list[Node]) -> tuple[Any, list[Sparse]]:
    """Return what `jacobian` does, with the pattern of each matrix."""
    offset, matrices = jacobian(node, sources, wanted)
    return offset, [Sparse.of(matrix) for matrix in matrices]


def _zeros(node: Node) -> Any:
    return np.zeros(node.shape, jnp.result_type(float))


def _function(output: Node, sources: list[Node]) -> Callable[..., Any]:
    def function(*arguments: Any) -> Any:
        values = dict(zip(sources, arguments, strict=True))

        def value(node: Any) -> Any:
            if isinstance(node, Node) and node not in values:
                assert node.apply is not None
                values[node] = node.apply(*map(value, node.args))
            return values[node] if isinstance(node, Node) else node

        return value(output)

    return function
