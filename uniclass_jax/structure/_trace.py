"""From a jaxpr to the graph that the rules read."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from uniclass_jax.structure._complex import is_complex, split_outputs
from uniclass_jax.structure._graph import Node
from uniclass_jax.structure._inner import Regrouping, with_squares
from uniclass_jax.structure._lifting import lifted
from uniclass_jax.structure._scans import scanned
from uniclass_jax.structure._stages import batched


class _Reader(Regrouping):
    """Also looks into loops, complex arithmetic and JAX's own sparse products."""

    def outputs_of(self, equation: Any, operands: list[Any]) -> list[Any]:
        name, varies = equation.primitive.name, any(isinstance(v, Node) for v in operands)
        if is_complex(equation, operands):
            return split_outputs(self, equation, operands)
        if varies and name == "scan" and (outputs := scanned(self, equation, operands)):
            return outputs
        if varies and name in ("bcoo_dot_general", "bcsr_dot_general") and _is_plain(equation):
            return self.call(functools.partial(_sparse_product, equation.params), *operands)
        return super().outputs_of(equation, operands)


def _is_plain(product: Any) -> bool:
    """Tell whether a sparse product is that of one matrix, over one axis."""
    (summed, _), (batch, _) = product.params["dimension_numbers"]
    rank = len(product.params["lhs_spinfo"].shape)
    return (rank, product.invars[0].aval.ndim, len(summed), len(batch)) == (2, 1, 1, 0)


def _sparse_product(params: Any, values: Any, *rest: Any) -> Any:
    """Multiply by a matrix of `jax.experimental.sparse`, whose padding lies outside its shape."""
    *indices, other = rest
    ((mine,), (theirs,)), _ = params["dimension_numbers"]
    if len(indices) == 1:
        places = indices[0].T
    else:
        places = jnp.searchsorted(indices[1], jnp.arange(len(values)), "right") - 1, indices[0]
    picked = jnp.take(jnp.moveaxis(other, theirs, -1), places[mine], -1, fill_value=0)
    count = params["lhs_spinfo"].shape[1 - mine]
    return jax.ops.segment_sum(jnp.moveaxis(values * picked, -1, 0), places[1 - mine], count)


def graph(program: Any, point: Node, respell: Callable[[Node], Any]) -> Any:
    """Return the output of a closed jaxpr whose one argument is `point`.

    Programs of one point share the nodes of what they both compute.
    """
    reader = point.memo.setdefault(respell, _Reader(respell, point))
    if not isinstance(output := reader.visit(program, [point])[0], Node):
        return output
    return with_squares(batched(lifted(output, point)), reader)
