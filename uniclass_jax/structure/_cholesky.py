"""A factor `R` with `R.T @ R = S` of a matrix that may be singular, and its derivative.

The method is Cholesky's with complete pivoting on the matrix scaled to a unit diagonal. It ends
where only rounding is left (Higham 2002, section 10.3). It also gives `W` with `R @ W = I` on the
rows of `R` that are not 0. Then `R.T @ R` follows any change of `S` that keeps its rank, under

    dR = W.T @ dS @ (I - W @ R / 2),        dW = -W @ dR @ W.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from uniclass_jax.core import in_any_lane, usual_modes

# The roundings that a user's matrix may carry, by bytes a number. float32 has few to spare.
_ROUNDINGS = {4: 4, 8: 64}
# Up to this size a call of LAPACK costs more than the loop.
_SMALL = 32


@jax.jit
@jax.vmap
def semidefinite_root(matrix: Array) -> tuple[Array, Array]:
    """Return `R` for each of a stack of matrices, and whether it is positive semidefinite."""
    rows, _, excess = _factor(matrix)
    return rows, excess <= 1


@jax.custom_jvp
def _factor(matrix: Array) -> tuple[Array, Array, Array]:
    """Return `R`, `W`, and what is left of the matrix, where 1 is as much as rounding explains."""
    size, info = len(matrix), jnp.finfo(matrix.dtype)
    rounding = _ROUNDINGS[info.dtype.itemsize] * size**0.5 * float(info.eps)
    norms = jnp.maximum(jnp.sqrt(abs(jnp.diagonal(matrix))), info.tiny**0.25)

    def eliminate(state: tuple[Array, Array], _: None) -> tuple[Any, Any]:
        rest, basis = state
        best = jnp.argmax(jnp.diagonal(rest))
        scale = jnp.where(rest[best, best] > rounding, jax.lax.rsqrt(rest[best, best]), 0)
        row, column = scale * rest[best], scale * basis[best]
        return (rest - row[:, None] * row, basis - row[:, None] * column), (row, column)

    def pivoted() -> tuple[Array, Array, Array]:
        (rest, _), (rows, columns) = jax.lax.scan(eliminate, (scaled, identity), length=size)
        return rows, columns.T, jnp.max(abs(rest)) / (4 * size**0.5 * rounding)

    def plain() -> tuple[Array, Array, Array]:
        return upper, solve_triangular(upper, identity), jnp.zeros((), matrix.dtype)

    scaled, identity = matrix / norms / norms[:, None], jnp.eye(size, dtype=matrix.dtype)
    if size <= _SMALL:
        rows, inverse, excess = pivoted()
    else:  # LAPACK does not pivot, which a matrix that is clearly definite does not need
        upper = jax.lax.linalg.cholesky(scaled, symmetrize_input=False).T
        doubtful = ~(jnp.min(jnp.diagonal(upper)) > info.eps**0.125)
        rows, inverse, excess = jax.lax.cond(in_any_lane(doubtful), pivoted, plain)
    return rows * norms, inverse / norms[:, None], excess


@_factor.defjvp
@usual_modes()
def _factor_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    rows, inverse, excess = found = _factor(*primals)
    pulled = inverse.T @ tangents[0]
    change = pulled - pulled @ inverse @ rows / 2
    return found, (change, -inverse @ change @ inverse, jnp.zeros_like(excess))
