"""Inner products of long affine values, as sums of few or of sparse squares.

`0.5 * x @ F @ S @ F.T @ x` is evaluated from the left, which would give it a square matrix. So a
scalar moves out of a product, and a thin matrix moves to the other side: `(F @ g) @ x` becomes
`g @ (x @ F)`. What is left is a form in `x @ F`, whose factor has as many rows as `F` has columns.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from uniclass_jax.core import is_traced
from uniclass_jax.structure._factors import diagonal_of, factors
from uniclass_jax.structure._graph import Node, Reader, fingerprint, folded, is_op, rebuilt
from uniclass_jax.structure._lifting import common_cut, is_product
from uniclass_jax.structure._linear import is_linear, patterns
from uniclass_jax.structure._products import form_of
from uniclass_jax.structure._quadratics import ALWAYS_DENSE

# A matrix is thin if one side is this many times the other.
_THIN = 4


class Regrouping(Reader):
    """Regroups the products of a large problem."""

    def __init__(self, respell: Callable[[Node], Any], point: Node) -> None:
        super().__init__(respell)
        self.size = point.size
        self._transposed: dict[int, tuple[Any, Any]] = {}
        """For the id of a traced transpose: itself, and the matrix that it was taken of."""
        self._thin: dict[Any, list[Any]] = {}
        """One node for `F.T @ x` and `x @ F`."""
        self._widened: dict[Node, tuple[Any, int, Node]] = {}
        """For `F @ g`: the matrix, its long axis, and `g`."""

    def outputs_of(self, equation: Any, operands: list[Any]) -> list[Any]:
        if self.size <= ALWAYS_DENSE:
            return super().outputs_of(equation, operands)
        name, ranks = equation.primitive.name, [v.aval.ndim for v in equation.invars]
        if name == "dot_general" and sorted(ranks) == [1, 2] and equation.outvars[0].aval.ndim == 1:
            side = ranks.index(1)
            summed = equation.params["dimension_numbers"][0][1 - side]
            if summed and [isinstance(v, Node) for v in operands] == [side == 0, side == 1]:
                return self._matrix_times(equation, operands, side, summed[0])
        outputs = super().outputs_of(equation, operands)
        if name == "transpose" and ranks == [2] and equation.params["permutation"] == (1, 0):
            self._transposed[id(outputs[0])] = outputs[0], operands[0]
        if len(outputs) == 1 and (product := _summed_product(outputs[0])):
            a, b = product.args
            long = len(a.shape) == 1 and not outputs[0].shape and a.size > ALWAYS_DENSE
            return (long and (self._moved(a, b) or self._moved(b, a))) or outputs
        return outputs

    def _matrix_times(self, equation: Any, operands: list[Any], side: int, axis: int) -> list[Any]:
        vector, matrix = operands[side], operands[1 - side]
        if (inner := _under_a_scalar(vector)) is not None:
            (product,) = self.outputs_of(equation, [inner if v is vector else v for v in operands])
            return self._scaled_like(vector, product)
        long = int(np.argmax(matrix.shape))
        if matrix.shape[long] < _THIN * matrix.shape[1 - long]:
            return super().outputs_of(equation, operands)
        if is_traced(matrix):
            name: Any = id(self._transposed.get(id(matrix), (None, matrix))[1])
        else:
            name = fingerprint(np.moveaxis(np.asarray(matrix), long, 0))
        if (key := (name, axis == long, vector)) not in self._thin:
            self._thin[key] = super().outputs_of(equation, operands)
            if axis != long:
                self._widened[self._thin[key][0]] = matrix, long, vector
        return self._thin[key]

    def _moved(self, a: Node, b: Node) -> list[Any] | None:
        """Return `a @ b` with the last operation of `a` moved out of it, if that helps."""
        if (inner := _under_a_scalar(a)) is not None:
            return self._scaled_like(a, *self.call(jnp.dot, inner, b))
        if a in self._widened:
            matrix, long, narrow = self._widened[a]
            return self.call(lambda m, g, v: g @ jnp.tensordot(m, v, (long, 0)), matrix, narrow, b)
        wide = (_under_a_scalar(part) or part for part in a.inputs)
        if is_op(a, "add", "sub") and len(a.inputs) == 2 and any(w in self._widened for w in wide):
            join = jnp.add if a.op == "add" else jnp.subtract
            return self.call(lambda p, q, v: join(p @ v, q @ v), *a.args, b)
        return None

    def _scaled_like(self, scaling: Node, value: Node) -> list[Any]:
        (number,) = (arg for arg in scaling.args if not isinstance(arg, Node))
        return self.call(jnp.multiply if scaling.op == "mul" else jnp.divide, value, number)


def with_squares(output: Node, reader: Regrouping) -> Node:
    """Write each quadratic form that has a sparse factor as a sum of squares.

    It then stays sparse under a weight that is traced, under a root, and in a constraint.
    """

    def rule(node: Node, *args: Any) -> Node:
        product = _summed_product(node := rebuilt(node, *args))
        if product is None:
            return node
        cut, passed = common_cut(product)
        if not all(map(_adds_no_constant, passed)) or (owners := _owners(node, cut)) is None:
            return node
        u, matrix = form_of(product, 0.5)[:2]
        if (diagonal := diagonal_of(matrix)) is not None:
            parts = [(u, diagonal)]
        elif found := factors(u, matrix, reader.size):
            # A weight of NaN fails each test of convexity.
            parts = [(rows, jnp.where(valid, 1.0, jnp.nan)) for rows, valid in found]
        else:
            return node

        def total(rows: Node, weight: Any) -> Any:
            reads = patterns(rows, [u]).get(u, sparse.csr_array((0, 0))).tocoo()
            sums = np.zeros(rows.size, np.int32)
            sums[reads.row] = owners[reads.col]
            return reader.call(functools.partial(_squares, sums, node.shape), rows, weight)[0]

        return reader.call(lambda *v: sum(v[1:], v[0]), *itertools.starmap(total, parts))[0]

    return folded(output, {}, rule) if reader.size > ALWAYS_DENSE else output


def _owners(sums: Node, cut: list[Node]) -> np.ndarray | None:
    """Return the one sum of products that reads each entry of the cut, or `None` if two do."""
    owners = [np.zeros(source.size, int) for source in cut]
    if sums.size > 1:
        (product,), pairs = sums.args, []
        rows = np.expand_dims(np.arange(sums.size).reshape(sums.shape), sums.params["axes"])
        rows = np.broadcast_to(rows, product.shape).ravel()
        for factor in product.args:
            for source, block in patterns(factor, cut).items():
                reads, own = block.tocoo(), owners[cut.index(source)]
                own[reads.col] = rows[reads.row]
                pairs.append((own, reads))
        if any(np.any(own[reads.col] != rows[reads.row]) for own, reads in pairs):
            return None
    return np.concatenate(owners)


def _squares(sums: np.ndarray, shape: tuple[int, ...], rows: Any, weight: Any) -> Any:
    squares = jnp.ravel(weight * jnp.square(rows))
    if not shape:
        return squares.sum()
    return jax.ops.segment_sum(squares, sums, math.prod(shape)).reshape(shape)


def _summed_product(value: Any) -> Node | None:
    """Return the product of affine values whose entries a value sums."""
    sums = is_op(value, "reduce_sum") and is_op(value.args[0], "mul")
    return value.args[0] if sums and is_product(value.args[0]) else None


def _under_a_scalar(node: Node) -> Node | None:
    scales = is_op(node, "mul", "div") and is_linear(node)
    return node.inputs[0] if scales and () in map(np.shape, node.args) and node.shape else None


def _adds_no_constant(node: Node) -> bool:
    if node.op in ("mul", "div", "dot_general", "conv_general_dilated"):
        return True
    return node.op != "linear" and len(node.inputs) == len(node.args)
