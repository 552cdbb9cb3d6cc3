"""Linear algebra for one problem, or for a batch whose lanes lie along one more axis at the end.

With that axis, all is written in elementwise operations, which XLA vectorises. Its reductions and
LAPACK would each take one small problem at a time.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from uniclass_jax.lowering import store
from uniclass_jax.structure import Form

SMALL = 32
"""The most variables for which problems are solved side by side, and the longest written sum."""
_SLABS = 16
# Ten passes are usual (Stellato et al. 2020). A small matrix has short paths, and settles sooner.
_PASSES = {True: 3, False: 10}


def _itself(x: Array) -> Array:
    return x


def total(x: Array, axes: int = 1) -> Array:
    """Sum over the first axes."""
    return _fold(jnp.add, jnp.sum, x, axes)


def largest(x: Array, axes: int = 1) -> Array:
    """Take the maximum over the first axes."""
    return _fold(jnp.maximum, jnp.max, x, axes)


def flattened(arrays: list[Array], like: Array) -> Array:
    """Return the entries of all the arrays along one axis, for each lane of `like`."""
    return jnp.concatenate([array.reshape(-1, *like.shape) for array in arrays])


def mean(x: Array) -> Array:
    return total(x) / len(x)


def ratio(a: Any, b: Any) -> Array:
    """Return `a / b`, or 0 where `b` is 0."""
    return jnp.where(b != 0, a / b, 0)


@functools.partial(jax.jit, static_argnums=(0, 1, 3))
def _fold(pair: Any, whole: Any, x: Array, axes: int) -> Array:
    if x.ndim == axes:
        return whole(x)
    for _ in range(axes):
        while len(x) > SMALL:
            rows = len(x) // _SLABS
            slabs = x[: rows * _SLABS].reshape(_SLABS, rows, *x.shape[1:])
            x = jnp.concatenate([functools.reduce(pair, jnp.unstack(slabs)), x[rows * _SLABS :]])
        x = functools.reduce(pair, jnp.unstack(x))
    return x


@functools.partial(jax.jit, static_argnums=2)
def times(matrix: Array | None, z: Array, of: Any = _itself) -> Array:
    """Return `of(matrix) @ z`, for an elementwise `of`. `None` stands for the identity."""
    if matrix is None:
        return z
    return of(matrix) @ z if z.ndim == 1 else times_transposed(jnp.swapaxes(matrix, 0, 1), z, of)


@functools.partial(jax.jit, static_argnums=2)
def times_transposed(matrix: Array | None, y: Array, of: Any = _itself) -> Array:
    """Return `y @ of(matrix)`."""
    if matrix is None:
        return y
    if y.ndim == 1:
        return y @ of(matrix)
    if len(y) > SMALL:
        return total(of(matrix) * y[:, None])
    pairs = zip(jnp.unstack(matrix), jnp.unstack(y), strict=True)
    return functools.reduce(jnp.add, (of(row) * entry for row, entry in pairs))


def push(form: Form, z: Array, of: Any = _itself) -> Array:
    """Return `of(A) @ z` for the form `u = A @ z + b`, and an `of` such as `abs` or `square`."""
    return of(form.scale) * times(form.matrix, z, of)[None]


def pull(form: Form, y: Array, of: Any = _itself) -> Array:
    """Return `of(A).T @ y`."""
    return times_transposed(form.matrix, total(of(form.scale) * y), of)


def members(u: Array, groups: int) -> Array:
    """Return a form's values with one axis for a group's members, and one for the groups."""
    return u.reshape(-1, groups, *u.shape[2:])


def grouped_rows(form: Form, groups: int) -> Array:
    """Return `A` with axes for a group's members, the groups and the variables."""
    assert form.matrix is not None
    return members((form.matrix * form.scale[0][:, None])[None], groups)


def centred(form: Form, left: Array, right: Array) -> Array:
    """Return `(I - left @ right.T) @ A` within each group, for vectors from `members`."""
    rows = grouped_rows(form, left.shape[1])
    return (rows - left[:, :, None] * total(right[:, :, None] * rows)).reshape(-1, *rows.shape[2:])


def magnitudes(forms: Sequence[Form]) -> list[Array]:
    """Return `|A|` for each form whose rows tie variables together."""
    return [abs(m) * largest(abs(scale))[:, None] for m, scale, _ in forms if m is not None]


def equilibrated(matrix: Array) -> Array:
    """Return column scales with which, after its rows are scaled too, the mean entry is 1.

    This is the iteration of Sinkhorn and Knopp (1967), over the entries that are not 0. Unlike
    Ruiz's in the maximum norm, its limit does not depend on the units that it starts from.
    """
    matrix = store(matrix)
    in_row = store(times(matrix, jnp.ones_like(matrix[0]), jnp.sign))
    in_column = store(times_transposed(matrix, jnp.ones_like(in_row), jnp.sign))

    def one_pass(_: Array, columns: Array) -> Array:
        rows = store(ratio(in_row, times(matrix, columns)))
        return jnp.where(in_column > 0, in_column / times_transposed(matrix, rows), 1)

    return jax.lax.fori_loop(0, _PASSES[len(in_column) <= SMALL], one_pass, 1 + 0 * in_column)
