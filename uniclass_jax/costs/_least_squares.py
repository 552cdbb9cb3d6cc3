"""The least-squares fit nearest to a point, whatever the features' units and origins.

It is `x + pinv(A) (y - A x)`. But a pseudoinverse drops singular values that are small beside the
largest, and a feature in a large unit, or a calendar year beside an intercept, makes such values.
Then one step of iterative refinement follows, with the columns scaled to one size.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from uniclass_jax.core import Flag, Point, Scalar, in_any_lane

Matrix = Float[Array, "rows dim"]


def least_squares(x: Point, a: Matrix, y: Float[Array, " rows"]) -> tuple[Point, Flag]:
    """Return the minimizer of `‖a @ z - y‖` nearest to `x`, and if the precision settles it."""
    eps = float(jnp.finfo(a.dtype).eps)
    cutoff = 2 * max(a.shape) ** 0.5 * eps

    def corrected(z: Point, scale: Point | float) -> tuple[Point, Matrix, Scalar]:
        """Also return the pseudoinverse, and the rank that it saw."""
        inverse = jnp.linalg.pinv(a / scale, rtol=cutoff)
        residual = y - jnp.matmul(a, z, precision="highest")
        step = jnp.matmul(inverse, residual, precision="highest") / scale
        return z + step, inverse, jnp.round(jnp.sum(inverse.T * (a / scale)))

    point, inverse, rank = corrected(x, 1.0)
    condition = jnp.linalg.norm(a) * jnp.linalg.norm(inverse)
    # Up to this condition number, three quarters of the digits are right.
    ill_posed = (rank < min(a.shape)) | (condition > eps**-0.25 * min(a.shape))

    def refine() -> tuple[Point, Flag]:
        fixed = jax.lax.stop_gradient(a)
        refined, _, scaled_rank = corrected(point, _sizes(fixed))
        # A scaled step is not the shortest, which matters if it is long and the fit is not unique.
        nearest = (scaled_rank == rank) | (scaled_rank == jnp.sum(jnp.any(fixed != 0, axis=0)))
        # Differences of rows are exact, and show a feature whose variation is in its last digits.
        changes = fixed - fixed[0]
        intercept = jnp.any(jnp.all(changes == 0, axis=0) & (fixed[0] != 0))
        least_rank = jnp.linalg.matrix_rank(changes / _sizes(changes), rtol=eps**0.5) + intercept
        settled = nearest & (scaled_rank >= least_rank)
        return jnp.where(ill_posed, refined, point), settled | ~ill_posed

    return jax.lax.cond(in_any_lane(ill_posed), refine, lambda: (point, jnp.array(True)))


def _sizes(a: Matrix) -> Point:
    largest = jnp.max(abs(a), axis=0)
    return jnp.where(largest > 0, largest, 1)
